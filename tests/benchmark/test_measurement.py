"""What is recorded and counted. No test here depends on how fast anything is."""

import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from experiments.benchmark import DOCS, rewritten
from pcbf_gym import SafetyFilter, plants
from pcbf_gym.benchmark import worker
from pcbf_gym.benchmark.baseline import Answer, Design
from pcbf_gym.benchmark.cases import Case
from pcbf_gym.benchmark.closed_loop import Outcome, drive
from pcbf_gym.benchmark.comparison import Comparison, Timing
from pcbf_gym.benchmark.contenders import LIMITED
from pcbf_gym.benchmark.growth import enlarged
from pcbf_gym.benchmark.raw_rows import write_csv
from pcbf_gym.benchmark.recording import record
from pcbf_gym.benchmark.results import Results
from pcbf_gym.benchmark.tables import markdown
from pcbf_gym.benchmark.worker import Step, Worker, replay


class NeverReturns:
    """Hangs the process that unpickles it."""

    def __reduce__(self):
        return time.sleep, (3600,)


def timing(*microseconds, failed=0, hung=0):
    steps = [Step(1e-6 * each, index < failed, np.zeros(1)) for index, each in enumerate(microseconds)]
    return Timing.of([steps, *[None] * hung], plants.linear())


def results_of(filter_timing, recipe_timing):
    timings = {
        "bang-bang": {"filter": filter_timing, "recipe": recipe_timing},
        "recovery": {"filter": timing(1000), "recipe": timing(5000)},
    }
    flags = np.array([[True, True], [False, True]])
    outcome = Outcome(
        np.array([[1e-3, 2.9e-3], [3.1e-3, 1e-3]]), np.full((2, 2), 0.25), flags, ~flags, np.ones((2, 1))
    )
    outcomes = {"filter": outcome, LIMITED: outcome}
    comparison = Comparison(
        plants.linear(), 10, timings, outcomes, {}, {"filter": 0.1}, {"filter": 60.0}, 0.3
    )
    runs = {"unshielded": [(600, 6.0)] * 2, "calm": [(600, 0.6)] * 2, "shielded": [(600, 1.0), (600, 0.5)]}
    return Results(1.0, {"linear": comparison}, training={"linear": runs})


def test_a_recording_follows_the_plant_and_recovery_holds_no_safe_state():
    safety = SafetyFilter(plants.linear())
    trace = record(safety, "recovery", steps=30, seconds=np.inf, seed=1)
    assert len(trace) == 30
    assert not safety.is_safe(trace.states).any()
    goes_on = ~trace.starts[1:]
    assert 0 < goes_on.sum() < 29
    assert (safety.plant.step(trace.states, trace.actions)[:-1] == trace.states[1:])[goes_on].all()


def test_failed_steps_are_timed_and_counted(tmp_path):
    results = results_of(timing(28, 1, 1, failed=1), timing(3000, 5100, hung=2))
    assert "| linear | 10† | 4,050† (405) | 1,000 (5) | 997 | 2 of 2 |" in markdown(results)
    write_csv(results, tmp_path / "rows.csv")
    rows = (tmp_path / "rows.csv").read_text().splitlines()
    assert rows[1].startswith("linear,bang-bang,filter,2,10,3,10,1,27.46,27.95,28,1,0,")
    assert rows[2].startswith("linear,bang-bang,recipe,2,10,2,4050,4050,5079,5098,5100,0,2,")


def test_the_costs_the_time_limit_and_the_share_of_unshielded_speed():
    text = markdown(results_of(timing(10), timing(4050)))
    assert "| linear | 0.1 | 0.3 | 60 | 0.2500 |" in text
    assert "75.00% of 4 steps took at most 3 ms and 25.0% were cut short, with 3 violations" in text
    assert "| 100 | 1,000 | 800 | 80.0% |" in text


def test_the_page_is_rewritten_between_its_markers():
    page = (DOCS / "performance.md").read_text(encoding="utf-8")
    slower = rewritten(page, results_of(timing(30), timing(10)))
    assert "**recipe** is faster on linear (3.0 times)" in slower and "80% on linear" in slower
    faster = results_of(timing(10), timing(30))
    assert rewritten(slower, faster) == rewritten(page, faster)
    with pytest.raises(ValueError, match="markers"):
        rewritten(page.replace("<!-- /losses -->", ""), faster)


def test_the_closed_loop_counts_what_the_true_state_does():
    case = Case(plants.linear())
    careless = SimpleNamespace(reset=lambda: None, filter=lambda state, proposal: Answer(proposal, False))
    lost, kept = drive(careless, case, range(2)), drive(SafetyFilter(case.plant), case, range(2))
    assert (lost.unsafe_episodes, lost.corrections.max()) == (2, 0)
    assert kept.unsafe_episodes == 0 and kept.corrections.mean() > 0.1
    assert 0.5 < kept.room_used < lost.room_used
    elsewhere = case._replace(simulator=lambda state, action: np.array([1 + 1e-12, -0.5]))
    assert drive(SafetyFilter(case.plant), elsewhere, [0]).violations.all()


def test_a_worker_that_hangs_is_replaced(monkeypatch, quick_spawn):
    safety = SafetyFilter(plants.linear())
    trace = record(safety, "random", steps=5, seconds=np.inf, seed=0)
    with closing(Worker("filter", Case(safety.plant), Design.of(safety))) as process:
        with monkeypatch.context() as patch:
            patch.setattr(worker, "_PATIENCE_SECONDS", 0.1)
            assert process.run(replay, NeverReturns(), 0.0) is None
        assert [step.gap[0] for step in process.run(replay, trace, np.inf)] == [0] * 5


def test_the_enlarged_plants():
    longer, wider = enlarged(plants.nonlinear()).values()
    assert (longer.horizon, longer.state_dim, longer.terminal) == (100, 2, (0.0, 0.0))
    assert (wider.horizon, wider.state_dim, wider.input_dim) == (10, 20, 10)
    alone = plants.nonlinear().step([0.1, -0.2], [1.0])
    assert wider.step(np.tile([0.1, -0.2], 10), np.ones(10)) == pytest.approx(np.tile(alone, 10))
    assert np.count_nonzero(wider.step(0.1 * np.eye(20)[0], np.zeros(10))[2:]) == 1
