"""Faults injected where the solver libraries answer, and states that no plan foresaw."""

import logging
import multiprocessing
import os
import signal
import sys
import time
from functools import partial

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest

from pcbf_gym import Polytope, SafetyFilter, UnrecoverableStateError, plants
from pcbf_gym.analysis.trials import AGENTS
from pcbf_gym.compile.record import Record
from pcbf_gym.safety import closed_form
from pcbf_gym.safety.search.qp import dense_qp
from pcbf_gym.safety.search.qp.active_set import ActiveSetSolver
from pcbf_gym.safety.search.qp.programme import BROKEN, SOLVED
from tests.safety.awkward_plants import AWKWARD, corner

KINDS = ["status", "exception", "nan", "wrong"]


class SpoiltQp(Record):
    """`spoiling` has what to add to an answer, whether to break down instead, and a count of such answers.

    It spares the search for a first plan, whose prices are all one.
    """

    def __init__(self, spoiling, programme, deadline):
        self.spoiling, self.programme, self.solver = spoiling, programme, ActiveSetSolver(programme, deadline)
        self.noise = np.random.default_rng(0).normal(size=programme.size + 97)

    def solve(self, has_new_matrices: bool) -> int:
        outcome, size = self.solver.solve(has_new_matrices), self.programme.size
        if self.spoiling[0] == 0 or (self.programme.prices == 1).all():
            return outcome
        self.spoiling[2] += 1
        first = int(self.spoiling[2]) % 97
        self.programme.point[:size] += self.spoiling[0] * self.noise[first : first + size]
        return BROKEN if self.spoiling[1] else SOLVED


class Faults:
    """While `kind` is set, the closed form and every solver (or all but the reference) fail so."""

    def __init__(self, monkeypatch):
        self.spoiling, self.only_fast, self.rng = np.zeros(3), False, np.random.default_rng(0)
        self.kind = None
        faults, real_solve, real_nlpsol = self, cp.Problem.solve, ca.nlpsol

        def solve(problem, *args, **kwargs):
            real_solve(problem, *args, **kwargs)
            if faults.kind is not None and not faults.only_fast:
                problem._status = cp.INFEASIBLE if faults.kind == "status" else cp.OPTIMAL
                for variable in problem.variables():
                    variable._value = faults.spoil(
                        np.zeros(variable.shape) if variable.value is None else variable.value
                    )

        class Ipopt:
            def __init__(self, *args):
                self.solver = real_nlpsol(*args)

            def __call__(self, **given):
                if faults.kind is None or faults.only_fast:
                    return self.solver(**given)
                return {"x": faults.spoil(np.array(given["x0"])), "f": 0.0}

            def stats(self):
                if faults.kind is None or faults.only_fast:
                    return self.solver.stats()
                return {
                    "return_status": "Restoration_Failed" if faults.kind == "status" else "Solve_Succeeded"
                }

        class ClosedForm(closed_form.Sweep):
            """It is proved when it is built, so it can break down but not be wrong."""

            def __init__(self, body, reads, writes):
                super().__init__(body, reads, writes)
                real_run = self.run

                def run():
                    real_run()
                    if faults.kind is not None:
                        writes["answer"][:] = np.nan

                self.run = run

        monkeypatch.setattr(dense_qp, "_solver_for", partial(SpoiltQp, self.spoiling))
        monkeypatch.setattr(cp.Problem, "solve", solve)
        monkeypatch.setattr(ca, "nlpsol", Ipopt)
        monkeypatch.setattr(closed_form, "Sweep", ClosedForm)

    def __setattr__(self, name, value):
        super().__setattr__(name, value)
        if name == "kind":
            self.spoiling[:2] = {None: 0.0, "nan": np.nan}.get(value, 1.0), value not in ("nan", "wrong")

    def spoil(self, answer):
        if self.kind == "exception":
            raise RuntimeError("injected")
        if self.kind == "bug":
            raise AttributeError("injected")
        if self.kind == "interrupt":
            raise KeyboardInterrupt
        return answer + (np.nan if self.kind == "nan" else self.rng.normal(size=np.shape(answer)))


@pytest.fixture
def faults(monkeypatch):
    return Faults(monkeypatch)


def run(safety, faults, schedule, start=None):
    plant = safety.plant
    agent, results = AGENTS["bang-bang"](plant, np.random.default_rng(3)), []
    state, violation = plant.equilibrium[0] if start is None else np.array(start), 0.0
    for faults.kind in schedule:
        violation += plant.state_set.violation(state)
        results.append(safety.filter(state, agent(state)))
        state = plant.step(state, results[-1].action)
    return results, violation + plant.state_set.violation(state)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_no_fault_lets_a_safe_state_violate(name, kind, faults, caplog, capfd):
    coin = np.random.default_rng(1).random(40) < 0.5
    once, at_random, three_horizons = (
        [kind] + [None] * 4,
        [kind if hit else None for hit in coin],
        [kind] * 30,
    )
    schedule = [None] * 6 + once + at_random + three_horizons + [None] * 5
    safety = SafetyFilter(getattr(plants, name)())
    caplog.clear()
    with caplog.at_level(logging.WARNING, "pcbf_gym"):
        results, violation = run(safety, faults, schedule)
    assert violation == 0 and all(result.status == "safe" for result in results)
    assert not any(result.fallback for result, fault in zip(results, schedule, strict=True) if fault is None)
    if kind != "wrong":  # a wrong answer may happen to be a safe one
        faulty = [result for result, fault in zip(results, schedule, strict=True) if fault]
        assert all(result.fallback == result.intervened for result in faulty)
    assert any(result.fallback for result in results)
    assert len(caplog.records) == 1
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["cartpole", "quadrotor_2d", "quadrotor_linear"])
def test_the_stored_plan_holds_a_larger_plant_for_three_horizons(name, faults):
    safety = SafetyFilter(getattr(plants, name)())
    results, violation = run(safety, faults, [None] * 40 + ["exception"] * 3 * safety.horizon)
    assert violation == 0 and all(result.status == "safe" for result in results)
    assert sum(result.fallback for result in results) > safety.horizon / 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "edge"), [("linear", (0.9, 0.3)), ("nonlinear", (0.1583, -0.4427))])
def test_the_reference_solver_stands_in_from_the_first_step(name, edge, kind, faults):
    faults.only_fast = True
    results, violation = run(SafetyFilter(getattr(plants, name)()), faults, [kind] * 10, edge)
    assert faults.spoiling[2] and violation == 0
    assert all(result.status == "safe" and not result.fallback for result in results)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "start"), [("linear", (2.2592, -0.1685)), ("nonlinear", (-0.2278, 1.2003))])
def test_faults_during_recovery_keep_the_budget(name, start, kind, faults):
    results, violation = run(SafetyFilter(getattr(plants, name)()), faults, [None] + [kind] * 14, start)
    assert violation <= results[0].value * (1 + 1e-4)
    assert results[-1].status == "safe"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["linear", "nonlinear", "cartpole"])
def test_faults_from_the_first_step_find_no_stored_plan_and_still_no_violation(name, kind, faults):
    safety = SafetyFilter(getattr(plants, name)())
    candidates = (
        np.random.default_rng(0).uniform(-1, 1, (100, safety.plant.state_dim)) * safety.plant.state_scale
    )
    safe = candidates[safety.is_safe(candidates)]
    # The starts that feedback alone handles worst.
    for start in sorted(
        safe,
        key=lambda x: (
            -np.abs(safety._engine.problem.gain @ (x / safety._engine.problem.scaling.state_scale)).max()
        ),
    )[:2]:
        safety.reset()
        results, violation = run(safety, faults, [kind] * 4, start)
        assert violation == 0 and all(result.status == "safe" for result in results)


def test_the_closed_form_needs_no_solver(request):
    safety = SafetyFilter(plants.linear())  # built before the faults, so its closed form stays sound
    results, violation = run(safety, request.getfixturevalue("faults"), KINDS * 10)
    assert violation == 0 and any(result.intervened for result in results)
    assert not any(result.fallback for result in results)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_survives_faults_in_the_closed_form(kind, faults):
    safety, states = SafetyFilter(plants.linear()), np.array([[0.5, 0.0], [-0.2, 0.3]])
    for faults.kind in [None, kind, kind, None] * 3:
        result = safety.filter_batch(states, [1.5, -1.5])
        states = safety.plant.step(states, result.action)
        assert (result.status == "safe").all() and safety.plant.state_set.contains(states).all()


@pytest.mark.parametrize(
    "name", ["cubic", "quintic", "no reverse", "speed from zero", "dead zone", "dry friction"]
)
def test_the_stored_plan_holds_at_the_edge_of_an_awkward_plant(name, faults):
    plant = AWKWARD[name]()
    safety = SafetyFilter(plant)
    for pushes in (2, 9, 40):
        safety.reset()
        state = plant.equilibrium[0]
        for faults.kind in [None] * pushes + ["exception"] * 3 * safety.horizon:
            result = safety.filter(state, corner(plant, 1))
            state = plant.step(state, result.action)
            assert result.status == "safe" and plant.state_set.contains(state)


def test_the_stored_plan_withstands_disturbances_without_a_solver(faults):
    bound, rng = np.array([0.001, 0.01, 0.0005, 0.01]), np.random.default_rng(0)
    plant = plants.cartpole().replace(disturbance_set=Polytope.box(-bound, bound))
    safety, state = SafetyFilter(plant), np.zeros(4)
    for faults.kind in [None] * 30 + ["exception"] * 75:
        result = safety.filter(state, -10)
        state = plant.step(state, result.action) + bound * rng.choice([-1, 1], 4)
        assert result.status == "safe" and plant.state_set.contains(state)


@pytest.mark.parametrize("backend", ["fast", "reference"])
@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_a_programming_error_is_raised(name, backend, faults):
    with pytest.raises(AttributeError, match="injected"):
        run(SafetyFilter(getattr(plants, name)(), backend=backend), faults, ["bug"] * 10)


def test_ctrl_c_is_not_taken_for_a_fault(faults):
    with pytest.raises(KeyboardInterrupt):
        run(SafetyFilter(plants.nonlinear()), faults, ["interrupt"] * 5)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_stops_a_run_that_is_inside_ipopt():
    safety, context = SafetyFilter(plants.car(), backend="reference"), multiprocessing.get_context("fork")
    is_solving, interrupted = context.Event(), 130

    def solve_on_and_on():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            for _ in range(2000):
                safety.filter([30, 0.7, 0.3, 4], [0, 0])
                is_solving.set()
        except KeyboardInterrupt:
            sys.exit(interrupted)

    child = context.Process(target=solve_on_and_on)
    child.start()
    try:
        assert is_solving.wait(120)
        time.sleep(0.1)
        os.kill(child.pid, signal.SIGINT)
        child.join(30)
        assert child.exitcode == interrupted
    finally:
        child.kill()


@pytest.mark.parametrize(("name", "kicked"), [("linear", (1.5, 0.0)), ("nonlinear", (-0.2118, 0.852))])
def test_a_push_is_noticed_and_recovered_from(name, kicked, faults):
    safety = SafetyFilter(getattr(plants, name)())
    run(safety, faults, [None] * 10)
    results, violation = run(safety, faults, [None] * 15, kicked)
    assert results[0].status == "recovering" and results[-1].status == "safe"
    assert results[0].value == pytest.approx(safety.value(kicked), abs=1e-4)
    assert violation <= results[0].value + 1e-4


def test_a_stale_plan_is_not_trusted_when_the_solvers_fail_too(faults):
    safety = SafetyFilter(plants.nonlinear())
    run(safety, faults, [None] * 10)
    (result,), _ = run(safety, faults, ["exception"], (0.25, 0.5))
    assert result.status == "unrecoverable" and not result.fallback


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["fast", "reference"])
@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_unrecoverable_states_get_an_admissible_action(name, backend, caplog, capfd):
    safety = SafetyFilter(getattr(plants, name)(), backend=backend)
    with caplog.at_level(logging.WARNING, "pcbf_gym"):
        for state in ([0, 2], [1e6, 1e6], [-1e6, 3], [1e300, -1e300]):
            result = safety.filter(state, 0.5)
            assert (result.status, result.value) == ("unrecoverable", np.inf)
            assert safety.plant.input_set.contains(result.action)
    assert len(caplog.records) == 1 and capfd.readouterr() == ("", "")
    assert safety.filter([0, 0], 0.1).status == "safe"


def test_the_best_effort_brakes():
    assert SafetyFilter(plants.linear()).filter([0, 2], 1.5).action == pytest.approx([-1.5], abs=1e-4)


def test_raising_on_unrecoverable_states_leaves_the_filter_working():
    safety = SafetyFilter(plants.linear(), on_unrecoverable="raise")
    with pytest.raises(UnrecoverableStateError, match="No plan"):
        safety.filter([0, 2], 0)
    assert safety.filter([1.5, 0], 0).status == "recovering"
