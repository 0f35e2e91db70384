"""Environments with the `step` of Safety-Gymnasium, and with the `step` and `reset` of safe-control-gym."""

import functools

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, Plant, Polytope, WithPlant, calibrate, identify
from pcbf_gym.analysis.checkup import check_shield
from pcbf_gym.analysis.trials import run_trial
from pcbf_gym.environments.dialects import as_five_values
from pcbf_gym.training.study.subject import Subject

UNIT = Polytope.box(-1, 1)
TANK = Plant.linear([[1]], [[0.25]], state_set=UNIT, input_set=UNIT, horizon=2)
OWN_COST = np.float32(0.5)


class FiveValues(gym.Env):
    """Its episodes run out after 20 steps, and it refuses to go on."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.state, self.age, self.options = np.zeros(1), 0, options
        return np.float32(self.state), {}

    def step(self, action):
        assert self.age < 20
        self.state, self.age = self.state + 0.25 * action.astype(float), self.age + 1
        return np.float32(self.state), 1.0, False, self.age == 20, {}


class SixValues(FiveValues):
    cost = OWN_COST

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward, self.cost, *rest


class NoOptions(FiveValues):
    def reset(self, seed=None):
        return super().reset(seed=seed)


class FourValues(NoOptions):
    def step(self, action):
        observation, reward, _, done, _ = super().step(action)
        return observation, reward, done, {"TimeLimit.truncated": done}


WRAPPINGS = {
    "shield": lambda env: PCBFShield(env, TANK, correction_penalty=1.0),
    "both": lambda env: PCBFShield(WithPlant(env, TANK), correction_penalty=1.0),
}


def episode(env):
    env.reset(seed=0)
    return [env.step(np.float32([1])) for _ in range(20)]


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_six_values_come_back_with_the_environments_own_cost(wrapping):
    six, five = (episode(WRAPPINGS[wrapping](kind())) for kind in (SixValues, FiveValues))
    for (observation, reward, cost, *flags, info), usual in zip(six, five, strict=True):
        assert cost is OWN_COST
        np.testing.assert_equal((observation, reward, *flags, info), (*usual[:4], usual[4] | {"cost": 0.5}))
    _, reward, _, terminated, truncated, info = six[-1]
    assert (terminated, truncated, info["episode_violations"]) == (False, True, 0)
    assert reward == pytest.approx(0, abs=1e-3) and info["state"] == pytest.approx([1], abs=1e-3)


def test_a_cost_of_zero_is_passed_on_but_hides_no_violation_in_info():
    env = SixValues()
    env.cost = 0.0
    _, _, cost, _, _, info = episode(WithPlant(env, TANK))[-1]
    assert (cost, info["cost"], info["violation"]) == (0.0, 1.0, 4.0)


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_four_values_come_back(wrapping):
    steps = episode(WRAPPINGS[wrapping](FourValues()))
    assert [done for _, _, done, _ in steps] == [False] * 19 + [True]
    assert steps[-1][-1]["episode_violations"] == 0 < steps[-1][-1]["episode_interventions"]


@pytest.mark.parametrize(
    ("done", "info", "flags"),
    [
        (False, {}, (False, False)),
        (True, {}, (True, False)),
        (True, {"TimeLimit.truncated": 1}, (False, True)),
    ],
)
def test_one_done_is_split_into_terminated_and_truncated(done, info, flags):
    assert as_five_values((0, 1.0, done, info))[2:4] == flags


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_a_reset_without_options_gets_none_and_refuses_some(wrapping):
    env = gym.Wrapper(WRAPPINGS[wrapping](NoOptions()))  # which passes options=None
    with pytest.raises(TypeError, match=r"given options=.*NoOptions.*takes no options. Leave them out"):
        env.reset(options={"state": [0.5]})
    assert env.reset(options={})[1]["state"] == [0.0]
    assert episode(env)[-1][-1]["episode_violations"] == 0


def test_options_reach_a_reset_that_takes_them_and_its_errors_stay_its_own():
    class Broken(FiveValues):
        def reset(self, *, seed, options):
            return abs(options=options)

    env = PCBFShield(SixValues(), TANK)
    env.reset(options={"level": 2})
    assert env.unwrapped.options == {"level": 2}
    with pytest.raises(TypeError, match=r"abs\(\) takes no keyword"):
        PCBFShield(Broken(), TANK).reset()


def test_an_inner_wrapper_that_passes_options_on_is_named():
    with pytest.raises(TypeError, match="other wrappers outside"):
        PCBFShield(gym.Wrapper(NoOptions()), TANK).reset()


def test_other_forms_are_refused():
    env = PCBFShield(FiveValues(), TANK)
    env.reset()
    env.unwrapped.step, env.unwrapped.reset = lambda action: (0, 0, {}), lambda **_: np.zeros(2)
    with pytest.raises(ValueError, match="step returned 3 values"):
        env.step([0.0])
    with pytest.raises(ValueError, match=r"must return \(observation, info\)"):
        env.reset()


@functools.cache
def measured(measure, kind):
    return measure(kind(), TANK if measure is calibrate else UNIT, steps=1000)


@pytest.mark.parametrize("kind", [SixValues, FourValues])
@pytest.mark.parametrize("measure", [calibrate, identify])
def test_measuring_gives_the_same_plant_in_every_form(measure, kind):
    plant = measured(measure, kind)
    assert plant.calibration == measured(measure, FiveValues).calibration
    assert plant.step([0.5], [-1.0]) == pytest.approx([0.25], abs=1e-3)


@pytest.mark.parametrize("kind", [SixValues, FourValues])
def test_trials_checks_and_studies_take_them_too(kind):
    shield = PCBFShield(kind(), TANK)
    trial = run_trial(shield, "bang-bang", 50)
    assert (trial.steps, trial.episodes, trial.violations) == (50, 3, 0)
    assert not check_shield(shield, 25, 5, 0).problems
    spec = gym.envs.registration.EnvSpec("Tank-v0", lambda: WithPlant(kind(), TANK))
    _, _, terminated, truncated, info = episode(Subject.of(spec).shielded())[-1]
    assert (terminated, truncated, info["episode_violations"]) == (False, True, 0)
