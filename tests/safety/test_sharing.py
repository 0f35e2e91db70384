"""Filters of equal plants share their solvers, and must not notice."""

import copy
import gc
import logging
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pcbf_gym import SafetyFilter, plants
from pcbf_gym.analysis.trials import AGENTS
from pcbf_gym.safety import planning
from tests.safety.worlds import drive

STARTS = {
    "linear": [[0, 0], [1.5, 0], [0.5, 0.1]],
    "cartpole": [[0, 0, 0, 0], [0, 0, 0.25, 0], [0.5, 0, 0, 0]],
    "point_robot": [[0, 0, 0, 0], [0.1, 0, 1, 0], [0, 0.1, 2, 0]],
}


@pytest.fixture
def restless_threads():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(usual)


@pytest.mark.parametrize("name", STARTS)
def test_filters_in_threads_answer_as_each_would_alone(name, fresh_solvers, restless_threads):
    plant = getattr(plants, name)()

    def run(safety, seed):
        agent = AGENTS["bang-bang"](plant, np.random.default_rng(seed))
        forecast = None if plant.parameters is None else plant.parameters + 0.01 * seed
        return drive(safety, STARTS[name][seed], agent, 60, lambda k: forecast)[0].tolist()

    alone = []
    for seed in range(3):
        alone.append(run(SafetyFilter(plant), seed))
        fresh_solvers()
    first = SafetyFilter(plant)
    filters = [first, SafetyFilter(getattr(plants, name)()), copy.deepcopy(first)]
    assert all(each._engine is first._engine for each in filters)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, filters, range(3))) == alone


def test_solvers_go_with_their_last_filter_and_a_timed_one_has_its_own():
    first, second = (SafetyFilter(plants.nonlinear(), time_limit=1.0) for _ in range(2))
    assert first._engine is not second._engine
    third = SafetyFilter(plants.nonlinear())
    assert len(planning._IN_USE) == 1
    del third
    gc.collect()
    assert not planning._IN_USE


def test_a_first_recovery_late_in_a_filters_life_is_the_same_as_an_early_one(fresh_solvers, caplog):
    """By then the nearest obstacles may differ from stage to stage."""
    plant, answers = plants.point_robot(), []
    inside_a_hazard = [*(plant.parameters[:2] + 0.05), 0, 0]
    for is_late in (False, True):
        fresh_solvers()
        safety = SafetyFilter(plant)
        if is_late:
            model = safety._engine.space.nearest._condenser
            model.plan[:, 0] = np.linspace(-1, 1, len(model.plan))  # an earlier plan across the field
            model.linearise(model.first_input)
        with caplog.at_level(logging.DEBUG, "pcbf_gym"):
            states, _ = drive(safety, inside_a_hazard, lambda x: [1, 1], 3, lambda k: plant.parameters)
        answers.append(states.tolist())
    assert "A solver failed" not in caplog.text and answers[0] == answers[1]
