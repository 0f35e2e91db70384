"""What is recorded and counted. No test here depends on how fast anything is."""

import time
from contextlib import closing

import numpy as np
import pytest

from pcbf_gym import SafetyFilter, plants
from pcbf_gym.benchmark import worker
from pcbf_gym.benchmark.baseline import Design
from pcbf_gym.benchmark.comparison import Comparison, Timing
from pcbf_gym.benchmark.growth import enlarged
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


def report(filter_timing, recipe_timing):
    timings = {"bang-bang": {"filter": filter_timing, "recipe": recipe_timing}}
    comparison = Comparison(plants.linear(), 10, "given", timings, {"filter": 0.1}, {"filter": 60.0})
    speeds = {"unshielded": [100, 100], "calm": [1000, 1000], "shielded": [600, 1200]}
    return markdown(Results(1.0, {"linear": comparison}, training={"linear": speeds}))


def test_a_recording_follows_the_plant_and_recovery_holds_no_safe_state():
    safety = SafetyFilter(plants.linear())
    trace = record(safety, "recovery", steps=30, seconds=np.inf, seed=1)
    assert len(trace) == 30
    assert not safety.is_safe(trace.states).any()
    goes_on = ~trace.starts[1:]
    assert 0 < goes_on.sum() < 29
    assert (safety.plant.step(trace.states, trace.actions)[:-1] == trace.states[1:])[goes_on].all()


def test_failed_steps_are_timed_and_counted():
    text = report(timing(28, 1, 1, failed=1), timing(3000, 5100, hung=2))
    assert "| linear | bang-bang | filter | 3 | 10 | 1 | 27.5 | 28 | 1 | 1 | – |" in text
    assert "| 0 + 2 hung | 405 |" in text


def test_the_footprint_and_the_share_of_unshielded_speed():
    text = report(timing(10), timing(4050))
    assert "| linear | 10 | given | filter | 0.10 | 60 |" in text
    assert "| 800 (600 – 1,200) | 80.0% |" in text


def test_a_worker_that_hangs_is_replaced(monkeypatch):
    safety = SafetyFilter(plants.linear())
    trace = record(safety, "random", steps=5, seconds=np.inf, seed=0)
    with closing(Worker("filter", Design.of(safety))) as process:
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
