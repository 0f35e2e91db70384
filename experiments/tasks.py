"""The tasks of the published study, with the settings that all methods share on each."""

from typing import Any, NamedTuple


class Task(NamedTuple):
    env: str
    steps: int
    seeds: int
    eval_episodes: int
    shared: dict[str, Any]


# The cart must first move away from its goal to tilt the pole, so the agent must look far ahead.
_FAR_SIGHTED = {"gamma": 0.98, "gae_lambda": 0.9}
# A rollout of whole episodes shows a price both the start and the time spent at a bound.
_CARTPOLE = {"n_envs": 30, "n_steps": 150, "batch_size": 900, "n_epochs": 10, "learning_rate": 2e-3}
# Much noise finds the way round a hazard. With these the Lagrangian earns a fifth more than with less.
_POINT_GOAL = {"gamma": 0.95, "gae_lambda": 0.8, "n_steps": 25, "policy_kwargs": {"log_std_init": -0.4}}
# The motor is so strong that the default noise throws the cart about, and the Lagrangian misses its limit.
_PENDULUM = {"n_envs": 20, "n_steps": 100, "policy_kwargs": {"log_std_init": -1.7}}

# The hyperparameter that is tuned, for each method that is.
KEY_OF = {"penalty": "violation_penalty", "lagrangian": "multiplier_gain", "taught": "pull"}
TASKS = {
    "linear": Task("PCBFLinear-v0", 160_000, 5, 50, {}),
    "nonlinear": Task("PCBFNonlinear-v0", 160_000, 5, 50, {}),
    "cartpole": Task("PCBFCartPole-v0", 900_000, 3, 100, _FAR_SIGHTED | _CARTPOLE),
    "point-goal": Task("PCBFPointGoal-v0", 200_000, 3, 50, _POINT_GOAL),
    "pendulum": Task(
        "envs.measured_pendulum:IdentifiedInvertedPendulum-v0", 200_000, 3, 20, _FAR_SIGHTED | _PENDULUM
    ),
}
