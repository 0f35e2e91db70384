"""Copying a state into the twin, and the errors for what cannot work."""

import collections
import dataclasses
import types

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, SimulatedPlant, calibrate
from pcbf_gym.simulated.twin.attributes import Copier, plain_values
from tests.simulated.toys import WALL, Cart, SecretiveCart, between_walls, brake, column, run


@dataclasses.dataclass(frozen=True)
class Mode:
    gain: float


@dataclasses.dataclass(slots=True)
class Motor:
    force: float = 0.0

    def drive(self, wanted):
        self.force += 0.7 * (wanted - self.force)
        return self.force


MODES = Mode(1.0), Mode(0.8)


class TangledCart(Cart):
    """Its state lies in an object, a view, a queue, a module's constant and an attribute made on the way."""

    def reset(self, **arguments):
        outcome = super().reset(**arguments)
        self.motor, self.mode = Motor(), MODES[self.np_random.integers(2)]
        self.drive, self.speed = self.motor.drive, self.x[1:]
        self.log = {"forces": collections.deque([0.0], 2)}
        vars(self).pop("has_moved", None)
        return outcome

    def force(self, action):
        self.log["forces"].append(self.drive(float(action[0])))
        friction = 0.1 * self.speed[0] * hasattr(self, "has_moved")
        self.has_moved = True
        return self.mode.gain * np.mean(self.log["forces"]) - friction


class Counting(gym.Wrapper):
    calls = 0

    def step(self, action):
        self.calls += 1
        return super().step(action)


def test_a_tangled_state_is_copied_and_the_environment_is_only_read(caplog):
    env, bare = PCBFShield(Counting(TangledCart()), SimulatedPlant(TangledCart, between_walls)), TangledCart()
    for seed in range(2):
        for each in (env, bare):
            each.reset(seed=seed)
        for _ in range(25):
            info = env.step([1.0])[-1]
            bare.step(info["shield_action"])
            assert plain_values(env.unwrapped) == plain_values(bare) and info["position"] <= WALL
    assert info["episode_interventions"] and env.env.calls == 50 and not caplog.records
    assert [mode.gain for mode in MODES] == [1.0, 0.8]


def test_objects_that_change_places_are_copied_and_not_shared():
    def world(order):
        parts = [types.SimpleNamespace(at=np.array([float(number)]), act=print) for number in order]
        return types.SimpleNamespace(chosen=parts[order[0]], parts=parts, grid=np.array(parts[::-1]))

    target, source = world([0, 1]), world([2, 1, 0])
    Copier().copy([(target, source)], np.random.default_rng(0))
    assert [part.at[0] for part in target.parts] == [2, 1, 0]
    assert target.chosen is target.parts[2] is target.grid[0]
    assert not {id(part.at) for part in target.parts} & {id(part.at) for part in source.parts}


def test_a_hidden_state_is_refused_with_what_differed_and_a_snapshot_serves(caplog):
    with pytest.raises(ValueError, match=r"differed in the observation.*sim\.x.*snapshot="):
        PCBFShield(SecretiveCart(), SimulatedPlant(SecretiveCart, between_walls))

    def restore(sim, saved):
        sim.x, sim.motor()[0] = saved  # with no copy, which the shield must make

    plant = SimulatedPlant(
        SecretiveCart, between_walls, snapshot=(lambda sim: (sim.x, sim.motor()[0]), restore)
    )
    infos = run(PCBFShield(SecretiveCart(), plant), [1.0], 40)
    assert 0.9 < column(infos, "position").max() <= WALL and not caplog.records


def test_a_wrapper_that_rescales_actions_must_be_in_the_twin_too():
    def make():
        return gym.wrappers.RescaleAction(Cart(), np.float32(-1), np.float32(1))

    with pytest.raises(ValueError, match="RescaleAction changes actions"):
        PCBFShield(make(), SimulatedPlant(Cart, between_walls, [brake]))
    assert not column(
        run(PCBFShield(make(), SimulatedPlant(make, between_walls, [brake])), [1], 30), "cost"
    ).any()


IN_USE = Cart()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"make_env": Cart()}, "make_env must be an id"),
        ({"make_env": lambda: None}, "must return one Gymnasium environment"),
        ({"make_env": lambda: IN_USE}, "a new environment at each call"),
        ({"make_env": "Pendulum-v1"}, "it is a PendulumEnv, not a Cart"),
        ({"make_env": lambda: PCBFShield(Cart(), SimulatedPlant(Cart, between_walls))}, "makes a shield"),
        ({"constraints": [0.0]}, "constraints must be a function"),
        ({"constraints": lambda sim, info: [np.nan]}, "constraints returned NaN"),
        ({"constraints": lambda sim, info: [sim.x[0] < 1]}, "must return one or more numbers"),
        ({"constraints": lambda sim, info: None}, "must return one or more numbers"),
        ({"constraints": lambda sim, info: [info["speed"]]}, r"no key 'speed'.*\['position'\]"),
        ({"constraints": lambda sim, info: [1.0]}, "found no policy"),
        ({"backups": []}, "one or more policies"),
        ({"backups": [lambda sim: [0, 0]]}, r"backups\[0\] must have shape \(1,\), got \(2,\)"),
        ({"backups": [lambda sim: [np.nan]]}, r"backups\[0\] has a NaN"),
        ({"snapshot": print}, "snapshot must be two functions"),
        ({"margin": -1}, "margin must be one number >= 0"),
        ({"margin": [0, 0, 0], "backups": [brake]}, "margin has 3 entries, but constraints returns 2"),
    ],
)
def test_bad_input_is_refused_before_the_environment_is_touched(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        PCBFShield(IN_USE, SimulatedPlant(**{"make_env": Cart, "constraints": between_walls, **arguments}))
    assert "x" not in vars(IN_USE)


@pytest.mark.parametrize("option", [{"horizon": 5}, {"margin": 0.1}, {"state_fn": print}, {"delay": 1}])
def test_options_for_equations_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} does not apply to a SimulatedPlant"):
        PCBFShield(Cart(), SimulatedPlant(Cart, between_walls), **option)


def test_calibrate_checks_its_steps():
    with pytest.raises(ValueError, match="steps must be a whole number"):
        calibrate(Cart(), SimulatedPlant(Cart, between_walls), steps=3)
