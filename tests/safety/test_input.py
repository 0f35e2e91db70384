import logging
import threading
import tracemalloc
import warnings

import numpy as np
import pytest

from pcbf_gym import SafetyFilter, plants

STATE = np.array([0.05, 0.1])


@pytest.fixture(params=["linear", "nonlinear"])
def safety(request):
    return SafetyFilter(getattr(plants, request.param)())


def read_only(values):
    array = np.array(values, float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("value", [-1, 3])
def test_every_form_of_an_action_gives_one_result(safety, value):
    expected = safety.filter(STATE, np.array([float(value)]))
    strided = np.array([value, 9.0])[::2]
    forms = [value, float(value), [value], (value,), np.float32(value), np.array([value]), read_only([value])]
    for action in [*forms, np.array([value], np.float32), strided]:
        safety.reset()
        result = safety.filter(np.repeat(STATE, 2)[::2], action)
        assert (result.action, result.intervened) == (expected.action, expected.intervened)
        assert result.action.dtype == np.float64 and result.action.shape == (1,)
        assert np.all(np.asarray(action) == value)


def test_the_callers_arrays_are_neither_changed_nor_kept(safety):
    states, actions = np.array([STATE]), np.array([[3.0]])
    first = safety.filter_batch(states, actions)
    kept = first.action.copy()
    safety.filter_batch(-states, -actions)
    assert actions == 3.0 and (states == STATE).all() and first.action == kept


@pytest.mark.parametrize("far", [1e3, 1e300, np.inf])
def test_far_actions_are_projected(safety, far):
    for sign in (1, -1):
        expected = safety.filter(STATE, sign * safety.plant.input_scale).action
        assert safety.filter(STATE, sign * far).action == pytest.approx(expected, abs=1e-4)


def test_far_actions_are_projected_with_several_inputs():
    safety = SafetyFilter(plants.car())
    result = safety.filter(np.zeros(4), [0.25, np.inf])
    assert result.intervened and result.action == pytest.approx([0.25, 2.0], abs=1e-6)


def test_nan_actions_get_safe_ones_and_one_warning(safety, caplog):
    state = STATE
    with caplog.at_level(logging.WARNING, "pcbf_gym"):
        for _ in range(20):
            result = safety.filter(state, np.nan)
            state = safety.plant.step(state, result.action)
            assert result.intervened and result.status == "safe" and safety.plant.state_set.contains(state)
    assert len(caplog.records) == 1 and "NaN" in caplog.text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda safety: safety.filter(STATE, [1, 2]), r"action has shape \(2,\)"),
        (lambda safety: safety.filter([0, 0, 0], 1), r"state has shape \(3,\)"),
        (lambda safety: safety.filter([np.nan, 0], 1), "state must be finite"),
        (lambda safety: safety.filter([0, -np.inf], 1), "state must be finite"),
        (lambda safety: safety.filter(STATE, "left"), "real numbers"),
        (lambda safety: safety.filter(STATE, None), "real numbers"),
        (lambda safety: safety.value([np.nan, 0]), "finite"),
        (lambda safety: safety.value(np.zeros((4, 3))), "2 entries"),
        (lambda safety: safety.filter_batch([STATE, STATE], [[1]]), "2 states but 1 actions"),
        (lambda safety: safety.filter_batch([STATE, [np.nan, 0]], [1, 1]), "finite"),
        (lambda safety: safety.filter_batch([STATE], [1], rows=[-1]), "rows"),
    ],
)
def test_bad_calls_name_the_cause_and_leave_the_filter_working(safety, call, message):
    before = safety.filter(STATE, 3)
    with pytest.raises(ValueError, match=message):
        call(safety)
    assert safety.filter(STATE, 3).action == pytest.approx(before.action, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "at least 1"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": True}, "whole number"),
        ({"backend": "gurobi"}, "'fast', 'reference'"),
        ({"terminal": "cone"}, "steady_state"),
        ({"tightening": -1}, "tightening"),
        ({"tightening": 0.5}, "no room"),
        ({"margin": [0.1] * 3}, "margin has shape"),
        ({"margin": np.nan}, "margin"),
        ({"slack_norm": 3}, "slack_norm"),
        ({"hard_rows": [4]}, "from 0 to 3"),
        ({"terminal_weight": 0}, "terminal_weight"),
        ({"lyapunov": np.eye(3)}, "2 states"),
        ({"lyapunov_rate": 2}, "from 0 to 1"),
        ({"on_unrecoverable": "pray"}, "'raise'"),
        ({"horizn": 5}, "horizn"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SafetyFilter(plants.linear(), **options)


def test_an_absurd_horizon_is_refused_before_memory_is_taken():
    plant = plants.linear()
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit of 10,000"):
        SafetyFilter(plant, horizon=10_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_a_column_is_one_state(safety):
    column = STATE[:, None]
    assert (
        safety.is_safe(column) is True and safety.value(column) == 0.0 and safety.covers(0 * column) is True
    )


def test_threads_leave_the_warning_filters_alone():
    def work():
        safety = SafetyFilter(plants.linear(), backend="reference")
        results.extend(safety.filter([0.5, 0.0], [1.5]).action[0] for _ in range(10))

    results = []
    work()  # imports add filters of their own
    before, threads = list(warnings.filters), [threading.Thread(target=work) for _ in range(3)]
    for act in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            act(thread)
    assert warnings.filters == before and results == pytest.approx([0.5] * 40, abs=1e-4)
