"""A speed-up means something only if the baselines solve the same problem."""

import json
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, SafetyFilter, plants
from pcbf_gym.benchmark.baseline import Design
from pcbf_gym.benchmark.cases import Case
from pcbf_gym.benchmark.contenders import builder
from pcbf_gym.benchmark.recording import record
from pcbf_gym.benchmark.worker import replay

CASES = Path(__file__).parents[1] / "cases"


def baseline_for(safety, contender):
    return builder(contender, Case(safety.plant))(Design.of(safety))


@pytest.mark.parametrize(
    ("name", "contender"),
    [("linear", "recipe"), ("linear", "direct QP"), ("nonlinear", "recipe"), ("nonlinear", "fatrop")],
)
def test_the_known_intervals_of_safe_actions(name, contender):
    safety = SafetyFilter(getattr(plants, name)())
    baseline, limit = baseline_for(safety, contender), safety.plant.input_scale
    cases = [case for case in json.loads((CASES / f"{name}.json").read_text()) if case["status"] == "safe"]
    for case in cases[:8]:
        for proposal, key in ((-limit, "lowest_action"), (limit, "highest_action")):
            baseline.reset()
            answer = baseline.filter(np.array(case["state"]), proposal)
            assert not answer.fallback
            assert answer.action == pytest.approx(case[key], abs=1e-3 * limit[0])


@pytest.mark.parametrize(
    ("plant", "contender", "workload"),
    [
        (plants.linear(), "recipe", "recovery"),
        (plants.linear().replace(terminal="lqr_polytope", horizon=2), "recipe", "bang-bang"),
        (plants.linear().replace(terminal="point", horizon=3), "recipe", "bang-bang"),
        (plants.nonlinear().replace(terminal="ellipsoid", horizon=2), "fatrop", "bang-bang"),
        (plants.quadrotor_linear(), "recipe", "bang-bang"),
        (plants.quadrotor_linear(), "direct QP", "bang-bang"),
        (plants.cartpole(), "recipe", "bang-bang"),
        (plants.cartpole(), "fatrop", "bang-bang"),
    ],
    ids=str,
)
def test_the_same_actions_as_the_filter(plant, contender, workload):
    safety = SafetyFilter(plant)
    trace = record(safety, workload, steps=12, seconds=np.inf, seed=0)
    steps = replay(baseline_for(safety, contender), trace)
    assert np.abs(trace.actions - trace.proposals).max() > 0.1
    assert [step.failures for step in steps] == [0] * 12
    assert max((step.gap / plant.input_scale).max() for step in steps) < 1e-3


@pytest.mark.parametrize(
    ("sag", "contender"), [(0, "recipe"), (0, "direct QP"), (0.1, "recipe"), (0.1, "fatrop")]
)
def test_the_distance_to_the_proposal_is_in_half_widths(sag, contender):
    """Two equal actuators in different units share a correction equally."""
    plant = Plant.discrete(
        lambda x, u: [x[0] - sag * x[0] ** 3 + u[0] + u[1] / 100],
        state_set=Polytope.box(-1, 1),
        input_set=Polytope.box([-1, -100], [1, 100]),
    )
    answer = builder(contender, Case(plant))(Design(plant, 3, None)).filter(
        np.zeros(1), np.array([1.0, 100.0])
    )
    assert answer.action == pytest.approx([0.5, 50], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "contender"), [("linear", "recipe"), ("linear", "direct QP"), ("nonlinear", "recipe")]
)
def test_a_solve_with_no_plan_counts_as_failed(name, contender):
    baseline = baseline_for(SafetyFilter(getattr(plants, name)()), contender)
    assert baseline.filter(np.array([0.25, 2.0]), np.zeros(1)).fallback
    assert not baseline.filter(np.zeros(2), np.zeros(1)).fallback


@pytest.mark.parametrize("contender", ["recipe", "fatrop"])
def test_a_baseline_brakes_for_a_hazard(contender):
    plant = plants.point_robot()
    baseline = builder(contender, Case(plant))(Design(plant, plant.horizon, None))
    clear, close = (baseline.filter(np.array([x, 0, 0, 0.5]), np.array([1.0, 0.0])) for x in (0.0, 0.66))
    assert not clear.fallback and not close.fallback
    assert clear.action[0] > 0.99 and close.action[0] < 0.5


@pytest.mark.parametrize("name", ["cartpole", "quadrotor_2d", "car", "point_robot"])
def test_cbfpy_is_given_the_plants_own_equations_and_hazards(name):
    plant, (rate, period, circles), _ = Case.named(name)
    state, action = plant.equilibrium[0] + 0.1 * plant.state_scale, 0.1 * plant.input_scale
    sets = {"state_set": plant.state_set, "input_set": plant.input_set}
    again = Plant.continuous(
        lambda x, u: rate(ca.vertcat(*x), ca.vertcat(*u)), period, "euler" if name == "car" else "rk4", **sets
    )
    assert again.step(state, action) == pytest.approx(plant.step(state, action))
    if plant.constraints is not None:
        assert [plant.violation([x, y, 0, 0]) for x, y, _ in circles] == pytest.approx(circles[:, 2])
