"""The defaults of every study that was made before a study's folder recorded them. Never edit these."""

from typing import Any

_NETWORK = {"net_arch": [64, 64]}
_OFF_POLICY = {
    "steps": 20_000,
    "n_envs": 4,
    "gamma": 0.9,
    "learning_rate": 1e-3,
    "anneal_learning_rate": False,
    "learning_starts": 400,
    "batch_size": 256,
    "train_freq": 1,
    "gradient_steps": 2,
    "tau": 0.02,
    "policy_kwargs": _NETWORK,
}
_ALGOS: dict[str, dict[str, Any]] = {
    "ppo": {
        "steps": 160_000,
        "n_envs": 40,
        "gamma": 0.9,
        "learning_rate": 1.5e-3,
        "anneal_learning_rate": True,
        "normalize_reward": True,
        "n_steps": 50,
        "batch_size": 250,
        "n_epochs": 5,
        "gae_lambda": 0.6,
        "policy_kwargs": {**_NETWORK, "activation_fn": "ReLU", "log_std_init": -1.0},
    },
    "sac": {**_OFF_POLICY, "ent_coef": "auto_0.1"},
    "td3": {**_OFF_POLICY, "action_noise_std": 0.1},
    "dqn": {
        "steps": 50_000,
        "n_envs": 8,
        "gamma": 0.98,
        "learning_rate": 1e-3,
        "anneal_learning_rate": True,
        "learning_starts": 1000,
        "batch_size": 128,
        "train_freq": 1,
        "gradient_steps": 1,
        "n_steps": 5,
        "target_update_interval": 500,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.05,
        "policy_kwargs": _NETWORK,
    },
}
_METHODS: dict[str, dict[str, Any]] = {
    "penalty": {"violation_penalty": 0.3},
    "lagrangian": {"multiplier_rate": 0.01, "cost_limit": 0.01},
    "shielded": {"correction_penalty": 1.0},
}
RELEASED_DEFAULTS: dict[str, dict[str, Any]] = {
    "study": {
        "envs": ["PCBFLinear-v0", "PCBFNonlinear-v0"],
        "algos": ["ppo"],
        "methods": ["unshielded", "shielded"],
        "seeds": 3,
        "start": "safe",
        "eval_episodes": 50,
    },
    **_ALGOS,
    **{f"{algo} {method}": own for algo in _ALGOS for method, own in _METHODS.items()},
}
