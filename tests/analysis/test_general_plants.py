"""Trials, the check-up and the set tools, on plants with more than polytopes and a steady state."""

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import Ellipsoid, FiniteSet, PCBFShield, Plant, Polytope, SafetyFilter
from pcbf_gym.analysis import Outline, maximal_invariant_set, outline, viability_kernel
from pcbf_gym.analysis.checkup import check_shield
from pcbf_gym.analysis.figures.checkup import plot_checkup
from pcbf_gym.analysis.scenes import plane_states, scene_of
from pcbf_gym.analysis.trials import AGENTS, run_trial
from pcbf_gym.benchmark.baseline import Design
from tests.analysis.toy_worlds import GLIDER, RADIUS, STEPPER, WALKER, make_field

PUDDLE_AREA = np.pi * RADIUS**2


@pytest.mark.parametrize("env_id", ["Field-v0", "Board-v0", "Glider-v0"])
def test_the_constraint_seeker_violates_only_without_the_shield(env_id):
    assert run_trial(gym.make(env_id), "constraint-seeking", 50).violations > 0
    trial = run_trial(PCBFShield(gym.make(env_id)), "constraint-seeking", 60)
    assert (trial.violations, trial.not_safe) == (0, 0)
    assert -0.1 < max(trial.closest) <= 0


def test_violations_and_closeness_are_measured_at_each_episodes_parameters():
    assert run_trial(gym.make("Field-v0"), "constraint-seeking", 100).closest[-1] > 0.7 * RADIUS
    assert -0.01 < run_trial(PCBFShield(gym.make("Field-v0")), "constraint-seeking", 100).closest[-1] <= 0


@pytest.mark.parametrize("name", AGENTS)
def test_every_agent_acts_on_every_kind_of_plant(name):
    rng = np.random.default_rng(0)
    assert STEPPER.input_set.contains(AGENTS[name](STEPPER, rng)(np.array([0.2, 0.1])))
    assert GLIDER.input_set.contains(AGENTS[name](GLIDER, rng)(np.zeros(3)))
    assert WALKER.input_set.contains(AGENTS[name](WALKER, rng)(np.zeros(2), np.array([0.0, 0.6])))


def test_the_constraint_seeker_steers_at_any_relative_degree():
    bounds = np.array([1.0, *[np.inf] * 9])
    chain = Plant.linear(
        np.eye(10, k=1),
        np.eye(10)[-1],
        state_set=Polytope.box(-bounds, bounds),
        input_set=Polytope.box(-2, 2),
    )
    for side in (-1, 1):
        act = AGENTS["constraint-seeking"](chain, np.random.default_rng(0))
        assert act(0.5 * side * np.eye(10)[0]) == 2 * side


def test_a_check_up_draws_the_obstacle_of_its_episode():
    checkup = check_shield(PCBFShield(gym.make("Field-v0")), steps=40, samples=5, seed=0)
    assert not checkup.problems and "constraint-seeking and a bang-bang" in str(checkup)
    patches = [each for ax in plot_checkup(checkup, "").axes for each in ax.patches]
    (drawn,) = (each.get_path().get_extents() for each in patches if each.get_label() == "forbidden")
    assert drawn.get_points() == pytest.approx(checkup.drive.parameters[0] + [[-RADIUS], [RADIUS]], abs=0.01)


def test_a_check_up_finds_a_wrong_model_among_obstacles():
    env = make_field()
    env.unwrapped.stride = 0.2
    checkup = check_shield(PCBFShield(env), steps=40, samples=1, seed=0)
    assert "from a safe state out of the state set or the constraints" in " ".join(checkup.problems)


@pytest.mark.parametrize("env_id", ["Board-v0", "Glider-v0"])
def test_a_check_up_with_discrete_actions_or_a_backup(env_id):
    checkup = check_shield(PCBFShield(gym.make(env_id)), steps=20, samples=3, seed=0)
    assert not checkup.problems and np.abs(checkup.drive.errors).max() < 1e-12
    assert all(isinstance(share, float) for share in checkup.shares.values())


def test_a_moving_obstacle_is_drawn_where_it_was_at_the_first_violation():
    states = np.array([[-0.5, 0.0], [-0.2, 0.0], [0.0, 0.0]])
    scene = scene_of(WALKER, [0, 1], states, np.array([[0.6, 0.6], [-0.2, 0.2], [0.0, 0.0]]))
    assert scene.moment == [-0.2, 0.0] and not scene.is_shared
    assert Outline(tuple(map(np.array, scene.loops))).area == pytest.approx(PUDDLE_AREA, rel=0.02)
    assert np.mean(scene.loops[0], axis=0) == pytest.approx([-0.2, 0.2], abs=0.02)


def test_a_larger_ellipsoid_is_drawn_as_its_shadow():
    tilted = Ellipsoid([[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]], 1.0)  # reaches 1 / 0.6 along the first state
    plant = Plant.linear(0.5 * np.eye(3), np.ones(3), state_set=tilted, input_set=Polytope.box(-1, 1))
    scene = scene_of(plant, [0, 1], np.array([[0.0, 0.0, 0.9]]), None)
    allowed = np.prod(np.subtract(scene.high, scene.low)) - Outline(tuple(map(np.array, scene.loops))).area
    assert scene.is_shared and allowed == pytest.approx(np.pi / 0.6, rel=0.01)


def test_the_plane_is_that_of_the_obstacles():
    plant = GLIDER.replace(constraints=lambda x: [x[0] ** 2 - 3, 1 - x[1] ** 2 - x[2] ** 2], terminal=None)
    assert plane_states(plant, [0]) == [1, 2]
    assert scene_of(GLIDER, [0, 1], np.zeros((1, 3)), None) is None


def test_the_safe_set_has_a_hole_where_the_parameters_put_it():
    safety, window = SafetyFilter(WALKER), ((-0.9, 0.0), (-0.9, 0.0))
    assert outline(safety, window=window, points=3).area == pytest.approx(0.81, rel=0.01)
    holed = outline(safety, window=window, points=3, parameters=[-0.45, -0.45])
    assert holed.area == pytest.approx(0.81 - PUDDLE_AREA, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "parameters", "edge"),
    [
        ({}, None, 1.0),
        ({"input_set": FiniteSet([[-0.5], [-0.25], [0.25], [0.5]])}, None, 0.5),
        ({"input_constraints": lambda x, u: [u[0] ** 2 - 0.36]}, None, 0.6),
        ({"constraints": lambda x, p: [x[0] ** 2 - p[0] ** 2], "parameters": [0.9]}, [0.7], 0.7),
        ({"state_set": Ellipsoid([[1.0]], 0.64)}, None, 0.8),
    ],
)
def test_the_viability_kernel_keeps_every_kind_of_constraint(changes, parameters, edge):
    plant = Plant.linear([[2.0]], [[1.0]], state_set=Polytope.box(-2, 2), input_set=Polytope.box(-1, 1))
    kernel = viability_kernel(plant.replace(**changes), points=401, parameters=parameters)
    assert kernel.volume() == pytest.approx(2 * edge, abs=0.03)


def test_tools_for_polytopes_refuse_the_rest():
    with pytest.raises(ValueError, match="an Ellipsoid as its state set and discrete actions"):
        maximal_invariant_set(STEPPER)
    with pytest.raises(ValueError, match="would ignore constraints beside its state set and parameters"):
        Design.of(SafetyFilter(WALKER))
    with pytest.raises(ValueError, match="not a forecast"):
        viability_kernel(WALKER, parameters=[[0, 0], [1, 1]])
