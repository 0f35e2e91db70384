"""What each status promises, on plants where that is hard."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import brentq

from pcbf_gym import Plant, Polytope, SafetyFilter, plants
from pcbf_gym.analysis.trials import AGENTS
from pcbf_gym.safety.search.reference import casadi_ipopt
from tests.safety.awkward_plants import AWKWARD, ONE, TWO, corner

on_both_backends = pytest.mark.parametrize("backend", ["fast", "reference"])
STARTS = {"drain only": [0.5], "bilinear": [0.3]}


def closed_loop(safety, state, agent, steps):
    """The states reached, and the results that led there."""
    safety.reset()
    states, results = [np.array(state, float)], []
    for _ in range(steps):
        results.append(safety.filter(states[-1], agent(states[-1])))
        states.append(safety.plant.step(states[-1], results[-1].action))
    return np.array(states[1:]), results


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", AWKWARD)
def test_safe_stays_safe_up_to_a_bound_with_the_fast_solver_alone(name, monkeypatch, capfd):
    plant, slow_solves = AWKWARD[name](), []
    monkeypatch.setattr(casadi_ipopt.IpoptSolver, "_solve", lambda *arguments: slow_solves.append(1))
    safety, nearest = SafetyFilter(plant), -np.inf
    bang_bang = AGENTS["bang-bang"](plant, np.random.default_rng(0))
    for agent in (lambda x: corner(plant, 1), lambda x: corner(plant, -1), bang_bang):
        states, results = closed_loop(safety, STARTS.get(name, plant.equilibrium[0]), agent, 70)
        assert plant.state_set.contains(states).all()
        assert {(result.status, result.fallback) for result in results} == {("safe", False)}
        nearest = max(nearest, (states @ plant.state_set.H.T - plant.state_set.h).max())
    assert nearest > -0.02 or name in ("cubic", "quintic", "exponential")  # those end short of their bounds
    assert not slow_solves and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["quintic", "no reverse", "speed from zero"])
def test_safe_stays_safe_in_a_float32_environment(name):
    plant = AWKWARD[name]()
    safety, state = SafetyFilter(plant), plant.equilibrium[0]
    agent = AGENTS["bang-bang"](plant, np.random.default_rng(1))
    for _ in range(300):
        result = safety.filter(state, agent(state))
        state = plant.step(state, result.action).astype(np.float32)
        assert result.status == "safe" and plant.state_set.contains(state)


@on_both_backends
@pytest.mark.parametrize(("name", "power", "gain"), [("cubic", 3, 5), ("quintic", 5, 20)])
def test_a_steep_plant_is_let_to_the_last_state_that_it_can_hold(name, power, gain, backend):
    edge = brentq(lambda x: x**power - gain - x, 1, 3)
    states, results = closed_loop(SafetyFilter(AWKWARD[name](), backend=backend), [0.0], lambda x: [1.0], 6)
    assert all(result.status == "safe" and not result.fallback for result in results)
    assert states.ravel() == pytest.approx(edge, abs=1e-3) and states.max() < edge


@pytest.mark.parametrize(
    "drift",
    [lambda x: 1e-7 * x, lambda x: 1e-7 * x**3, lambda x: 1e-10 * np.sin(x), lambda x: 1e-9 + 0 * x],
)
def test_a_slow_drift_that_no_input_stops_is_not_called_safe(drift):
    plant = Plant.discrete(lambda x, u: [x[0] + 0.1 * u[0], x[1] + drift(x[1])], state_set=TWO, input_set=ONE)
    try:
        safety = SafetyFilter(plant)
    except ValueError as error:
        assert "cannot be made safe" in str(error)
    else:
        assert not safety.is_safe([0, 0.99999]) and safety.filter([0, 0.99999], 0).status != "safe"


@on_both_backends
@pytest.mark.parametrize("slack_norm", ["inf", 2])
@pytest.mark.parametrize("coupling", [0.0, 1e-3])
def test_a_recovery_lets_the_agent_past_no_other_bound(backend, slack_norm, coupling):
    def f(x, u):
        return [x[0] + 0.2 * u[0], x[1] + 0.5 * u[1] + (coupling * np.sin(x[0]) if coupling else 0)]

    plant = Plant.discrete(f, state_set=Polytope.box([-100, -0.1], [100, 0.1]), input_set=TWO)
    safety = SafetyFilter(plant, horizon=10, backend=backend, slack_norm=slack_norm)
    states, results = closed_loop(safety, [101.0, 0.0], lambda x: [1.0, 1.0], 7)
    assert results[0].value == pytest.approx(1 + 0.8 + 0.6 + 0.4 + 0.2, abs=1e-3)
    assert states[:, 1].min() > 0.099 and states[:, 1].max() <= 0.1  # up to the bound it is free
    assert results[-1].status == "safe"


def test_a_recovery_crosses_a_bound_where_it_has_to():
    states, results = closed_loop(SafetyFilter(plants.linear()), [2.0, -0.5], lambda x: [1.5], 12)
    assert states[:, 1].min() < -1 and results[-1].status == "safe"


@on_both_backends
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_recovery_works_in_rows_of_very_different_sizes(backend, unit):
    bounds = Polytope.box([-1, -unit], [1, unit])
    plant = Plant.linear(np.eye(2), np.diag([0.2, 0.2 * unit]), state_set=bounds, input_set=TWO)
    safety = SafetyFilter(plant, horizon=10, backend=backend)
    for start, scale in (([1.5, 0.0], 1.0), ([0.0, 1.5 * unit], unit)):
        states, results = closed_loop(safety, start, lambda x: [1.0, 1.0], 4)
        assert results[0].status == "recovering" and results[-1].status == "safe"
        assert results[0].value == pytest.approx((0.5 + 0.3 + 0.1) * scale, rel=1e-3)
        assert plant.state_set.contains(states[2:]).all()


@on_both_backends
@pytest.mark.parametrize("drag", [0.0, 0.01])
def test_a_best_effort_is_no_worse_than_braking(backend, drag):
    """Too fast to stop within the horizon. It must not trade the speed limit for getting back sooner."""
    plant = Plant.discrete(
        lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0] - (drag * np.tanh(x[1]) if drag else 0)],
        state_set=Polytope.box([-1e3, -2], [1, 2]),
        input_set=ONE,
    )
    for terminal in ("steady_state", (-500.0, 0.0)):
        safety = SafetyFilter(plant, horizon=5, terminal=terminal, backend=backend)
        states, results = closed_loop(safety, [-1.0, 1.9], lambda x: [1.0], 45)
        assert results[0].status == "unrecoverable"
        assert plant.state_set.contains(states).all()


def test_nothing_is_imported_once_the_filter_is_built():
    program = """
import sys
from pcbf_gym import SafetyFilter, plants
cases = [(plants.nonlinear(), {}), (plants.linear(), {}), (plants.linear(), {"backend": "reference"})]
for plant, options in cases:
    safety, before = SafetyFilter(plant, **options), set(sys.modules)
    for state in ([0.05, 0.1], [-0.2, 0.85], [1.5, 0], [0, 2], [0.9, 0.9]):
        safety.filter(state, 9), safety.filter(state, float("nan")), safety.value(state), safety.plan(state)
    assert set(sys.modules) == before, (options, set(sys.modules) - before)
    assert options or "cvxpy" not in sys.modules
"""
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
