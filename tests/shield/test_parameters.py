"""Plants with parameters and curved constraints, behind every form of the shield."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import (
    Ellipsoid,
    PCBFShield,
    Plant,
    PlantEnv,
    Polytope,
    Terminal,
    VectorPCBFShield,
    WithPlant,
    keep_out,
)
from pcbf_gym.shield.sensor import Sample
from pcbf_gym.shield.with_plant import parameter_fn_of
from tests.shield.test_every_form import KINDS, causes, shielded, step

UNIT = Polytope.box(-1, 1)
PLAIN = Plant.linear([[1]], [[0.1]], state_set=UNIT, input_set=UNIT, horizon=12)
# The parameters are a limit on the level, and an inflow.
TANK = Plant.discrete(
    lambda x, u, p: [x[0] + 0.1 * u[0] + p[1]],
    state_set=UNIT,
    input_set=UNIT,
    constraints=lambda x, p: [x[0] - p[0]],
    parameters=[1.0, 0.0],
    horizon=12,
)
STEPS = 12
TIMES = np.arange(STEPS + 1)
SCHEDULE = np.column_stack([np.where(TIMES < 8, 0.9, 0.4), 0.02 * (TIMES % 2)])


class Tank(gym.Env):
    """Episodes after the first have a limit of -0.5, which the first one's last state would break."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Box(-1, 1, (1,))

    def __init__(self, delay=0):
        self.delay, self.episodes, self.reads = delay, 0, 0

    def reset(self, *, seed=None, options=None):
        self.plan = SCHEDULE.copy() if self.episodes == 0 else np.tile([-0.5, 0.0], (STEPS + 1, 1))
        self.state, self.time = np.array([-0.8 if self.episodes else 0.5]), 0
        self.pending, self.episodes = [0.0] * self.delay, self.episodes + 1
        return 0, {}

    def step(self, action):
        self.pending.append(float(action[0]))
        self.state = self.state + 0.1 * self.pending.pop(0) + self.plan[self.time, 1]
        self.time += 1
        return 0, 0.0, False, self.time == STEPS, {}


def forecast(env):
    env.reads += 1
    return env.plan[env.time :]


def described(**options):
    return WithPlant(Tank(**options), TANK, parameter_fn=lambda env: forecast(env))


def episode(form, make, **options):
    shield = shielded(form, make, **options)
    shield.reset()
    infos = [step(shield, [1.0]) for _ in range(STEPS)]
    shield.close()
    return infos


def assert_follows_the_schedule(infos):
    assert np.array_equal([info["parameters"] for info in infos], SCHEDULE[1:])
    assert all(info["shield_status"] == "safe" and info["violation"] == 0 for info in infos)
    assert infos[-1]["episode_violations"] == infos[-1]["episode_errors_beyond_bound"] == 0
    assert max(info["model_error"] for info in infos) < 1e-12
    assert infos[2]["state"][0] > 0.55 and 0.3 < infos[-1]["state"][0] <= 0.4


def in_forms(trusted, asked):
    """Under a wrapper of the user's own, a shield asks for states and does not take them from `info`."""
    cases = [(form, lambda env: env) for form in trusted] + [(form, gym.Wrapper) for form in asked]
    return pytest.mark.parametrize(("form", "outer"), cases)


@in_forms([*KINDS, "sync NEXT_STEP", "sync DISABLED", "async NEXT_STEP"], [*KINDS, "subproc"])
def test_a_forecast_is_kept_to_and_each_state_is_judged_by_its_own_parameters(form, outer):
    assert_follows_the_schedule(episode(form, lambda: outer(described())))


@pytest.mark.parametrize("form", KINDS)
@pytest.mark.parametrize("options", [{"delay": 2}, {"state_error": 0.01}], ids=str)
def test_parameters_combine_with_a_delay_or_a_noisy_state(form, options):
    make = lambda: gym.Wrapper(Tank(options.get("delay", 0)))  # noqa: E731
    assert_follows_the_schedule(episode(form, make, plant=TANK, parameter_fn=forecast, **options))


@in_forms(["single", "dummy"], ["single", "sync SAME_STEP"])
def test_a_plant_env_needs_no_parameter_fn(form, outer):
    options = {"reward": lambda x, u: 0.0, "start": [0.5], "episode_steps": STEPS, "parameters": SCHEDULE}
    assert_follows_the_schedule(episode(form, lambda: outer(PlantEnv(TANK, **options))))


def test_a_delayed_action_keeps_the_input_limit_that_holds_when_it_acts():
    plant = TANK.replace(constraints=None, input_constraints=lambda x, u, p: [u[0] - 0.2 * p[0]])
    infos = episode("single", lambda: WithPlant(Tank(2), plant, parameter_fn=forecast), delay=2)
    sent, limits = np.ravel([info["shield_action"] for info in infos[:-1]]), 0.2 * SCHEDULE[2:, 0]
    assert (sent <= limits).all() and sent == pytest.approx(limits, abs=1e-2)


def test_a_vector_goes_on_while_one_environment_resets():
    limits = [gym.wrappers.TimeLimit(described(), steps) for steps in (3, STEPS)]
    shield = shielded("sync NEXT_STEP", iter(limits).__next__)
    shield.reset()
    assert_follows_the_schedule([step(shield, [1.0]) for _ in range(STEPS)])


@pytest.mark.parametrize("form", KINDS)
def test_parameter_fn_is_called_once_before_and_once_after_a_step(form):
    shield = shielded(form, described)
    shield.reset()
    step(shield, [0.0])
    assert (shield if form == "single" else shield.unwrapped.envs[0]).unwrapped.reads == 3


@pytest.mark.parametrize("form", KINDS)
@pytest.mark.parametrize(("limit", "violates"), [(0.55, False), (0.2, True)])
def test_a_change_between_steps_is_seen_and_named_if_it_came_too_late(form, limit, violates, caplog):
    shield = shielded(form, described)
    shield.reset()
    step(shield, [0.0])
    (shield if form == "single" else shield.unwrapped.envs[-1]).unwrapped.plan[:, 0] = limit
    infos = [step(shield, [1.0]) for _ in range(6)]
    assert infos[0]["shield_status"] == ("recovering" if violates else "safe")
    assert infos[-1]["episode_violations"] == sum(info["state"][0] > limit for info in infos)
    assert (infos[0]["cost"], infos[-1]["cost"]) == (violates, 0)
    assert ["parameter changed by 0.7" in cause for cause in causes(caplog)] == [True] * violates


def test_a_change_during_a_step_is_named(caplog):
    shield = PCBFShield(Tank(), TANK, parameter_fn=lambda env: env.plan[env.time])
    shield.reset()
    infos = [shield.step([1.0])[-1] for _ in range(8)]
    assert infos[-1]["shield_status"] == "safe" and infos[-1]["violation"] > 0
    assert ["parameter changed by 0.5" in cause for cause in causes(caplog)] == [True]


def test_a_push_is_not_blamed_on_a_forecast_that_held(caplog):
    shield = PCBFShield(described())
    shield.reset()
    shield.step([0.0])
    shield.unwrapped.state = np.array([1.5])
    assert shield.step([0.0])[-1]["violation"] > 0
    assert ["pushed" in cause for cause in causes(caplog)] == [True]


@pytest.mark.parametrize("form", KINDS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plant": TANK}, "Pass parameter_fn"),
        ({"plant": PLAIN, "parameter_fn": forecast}, "plant has no parameters"),
        ({"plant": TANK, "parameter_fn": [1.0, 0.0]}, "parameter_fn must be a function"),
        ({"plant": TANK, "parameter_fn": lambda env: [1.0]}, r"parameter_fn has shape \(1,\)"),
        ({"plant": TANK, "parameter_fn": lambda env: [1.0, np.nan]}, "parameter_fn must be finite"),
    ],
)
def test_a_missing_or_bad_parameter_fn_is_named(form, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        shielded(form, Tank, **options).reset()


def test_workers_need_their_own_parameter_fn():
    envs = gym.vector.AsyncVectorEnv([lambda: WithPlant(Tank(), PLAIN)], context="fork")
    with pytest.raises(ValueError, match=r"WithPlant\(env, plant, state_fn, parameter_fn\)"):
        VectorPCBFShield(envs, TANK)
    envs.close()


def test_a_bad_forecast_before_a_step_loses_nothing():
    shield = PCBFShield(described(delay=2), delay=2)
    shield.reset()
    infos = []
    for _ in range(STEPS):
        shield.unwrapped.plan[-1] = np.nan
        with pytest.raises(ValueError, match="NaN"):
            shield.step([1.0])
        shield.unwrapped.plan[-1] = SCHEDULE[-1]
        infos.append(shield.step([1.0])[-1])
    assert_follows_the_schedule(infos)


def test_lambdas_survive_copies_and_specs():
    backup = Terminal(backup=lambda x, p: [np.clip(-10 * (x[0] + 0.7 + p[1]), -1, 1)], steps=20)
    base = gym.make(gym.envs.registration.EnvSpec("Tank-v0", Tank), delay=1, disable_env_checker=True)
    shield = PCBFShield(base, TANK, parameter_fn=lambda env: forecast(env), terminal=backup, delay=1)
    for twin in (pickle.loads(pickle.dumps(shield)), copy.deepcopy(shield), gym.make(shield.spec)):
        assert twin.safety.terminal.kind == "backup"
        twin.reset()
        assert_follows_the_schedule([twin.step([1.0])[-1] for _ in range(STEPS)])


def test_parameter_fn_of_is_none_without_parameters():
    env = described()
    env.reset()
    assert np.array_equal(parameter_fn_of(gym.Wrapper(env))(env.unwrapped), SCHEDULE)
    assert parameter_fn_of(WithPlant(env, PLAIN)) is parameter_fn_of(Tank()) is None
    assert "parameters" not in WithPlant(Tank(), PLAIN).reset()[1]


def test_a_backup_that_fails_after_its_steps_is_named(caplog):
    sets = {"state_set": UNIT, "input_set": UNIT, "horizon": 2}
    runaway = Plant.discrete(lambda x, u: [x[0] + 0.1 * u[0] + 0.4 * x[0] ** 3], **sets)
    env = PlantEnv(runaway, reward=lambda x, u: 0.0, start=[0.0])
    shield = PCBFShield(env, terminal=Terminal(backup=lambda x: [-x[0]], steps=1))
    shield.reset()
    assert any(shield.step([1.0])[-1]["cost"] for _ in range(30))
    assert ["backup was checked" in cause for cause in causes(caplog)] == [True]


PLANE = {"A": np.eye(2) / 2, "B": np.eye(2), "horizon": 2}
SQUARE, WIDE = Polytope.box([-1, -1], [1, 1]), Polytope.box([-5, -5], [5, 5])


@pytest.mark.parametrize(
    ("details", "reading", "plain", "certain"),
    [
        ({"state_set": SQUARE}, [1.3, 0.0], 0.3, 0.2),
        ({"state_set": Ellipsoid(np.eye(2))}, [1.08, 0.0], 0.1664, 0.0),
        ({"state_set": Ellipsoid(np.eye(2))}, [2.0, 0.0], 3.0, 2.6),
        # The state (0.99, 0.1) is possible and outside, though the tangent does not say so.
        (
            {"state_set": WIDE, "constraints": lambda x: [0.985 - x[0] ** 2 - x[1] ** 2]},
            [0.89, 0],
            0.1929,
            0.0,
        ),
        (
            {"state_set": WIDE, "constraints": lambda x: [keep_out.circle(x, [0, 0], 1)]},
            [np.nan, 0],
            np.inf,
            np.inf,
        ),
    ],
)
def test_a_reading_violates_only_by_what_its_error_cannot_explain(details, reading, plain, certain):
    plant, readings = Plant.linear(**PLANE, input_set=SQUARE, **details), np.array([reading] * 2)
    rows = Sample(readings, readings, np.array([[0.0, 0.0], [0.1, 0.1]]))
    assert rows.violation(plant) == pytest.approx([plain, certain])
    assert Sample(*(part[1] for part in rows)).violation(plant) == pytest.approx(certain)


@pytest.mark.parametrize("form", ["single", "dummy"])
@pytest.mark.parametrize(
    "limit",
    [
        {"input_set": Ellipsoid(np.eye(2))},
        {"input_set": SQUARE, "input_constraints": lambda x, u: [u[0] ** 2 + u[1] ** 2 - 1]},
    ],
)
def test_an_action_on_a_curved_limit_is_not_corrected_for_its_rounding(form, limit):
    plant = Plant.linear(**PLANE, state_set=WIDE, **limit)
    shield = shielded(form, lambda: PlantEnv(plant, task="regulate", start=[0.0, 0.0]))
    shield.reset()
    actions = np.float32([[np.cos(angle), np.sin(angle)] for angle in np.arange(12) / 2])
    assert (np.square(actions.astype(float)).sum(axis=1) > 1).any()
    for action in actions:
        info = step(shield, action)
        assert not info["shield_intervened"] and np.square(info["shield_action"].astype(float)).sum() <= 1
    assert step(shield, 1.001 * actions[1])["shield_intervened"]


class Wheel(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Box(-1, 1, (1,))

    @staticmethod
    def model(x, u):
        return [x[0] + x[1], 0.5 * x[1] + 0.5 * u[0] + 0.01 * np.sin(x[0])]

    def reset(self, *, seed=None, options=None):
        self.state = np.array([2.5, 0.5])
        return 0, {}

    def step(self, action):
        angle, speed = self.model(self.state, action.astype(float))
        self.state = np.array([(angle + np.pi) % (2 * np.pi) - np.pi, speed])
        return 0, 0.0, False, False, {}


def test_an_angle_that_wraps_is_no_model_error(caplog):
    plant = Plant.discrete(Wheel.model, state_set=Polytope.box([-np.inf, -1], [np.inf, 1]), input_set=UNIT)
    shield = PCBFShield(Wheel(), plant)
    shield.reset()
    infos = [shield.step([0.5])[-1] for _ in range(3)]
    assert infos[-1]["state"][0] < 0 and max(info["model_error"] for info in infos) < 1e-12
    assert not caplog.records
