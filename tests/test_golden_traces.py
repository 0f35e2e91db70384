"""The filter answers the states and proposals that release 1e755d9 met as that release did."""

from pathlib import Path

import numpy as np
import pytest

from tests.golden import CASES

# In half-widths of an input. Margins against rounding are about 1e-6 of a state's range, and near the edge
# of the safe set the nearest action moves by up to a thousand times that.
SAME_ACTION = 2e-3
SAME_VALUE = 1e-5  # the solvers stop at about 1e-6
MORE_CORRECTION = 1.02  # where the nearest action is not unique, a search may end at another


@pytest.fixture(scope="module")
def golden():
    with np.load(Path(__file__).parent / "fixtures" / "golden-1e755d9.npz") as arrays:
        return dict(arrays)


def replay(case, safety, steps, states, proposals):
    for step, state, proposal in zip(steps, states, proposals, strict=True):
        if step == 0:
            safety.reset()
        yield safety.filter(state, proposal, case.forecast(step))


@pytest.mark.parametrize("name", CASES)
def test_the_statuses_stay_and_the_actions_are_as_near(name, golden):
    then = {key.split("/")[1]: values for key, values in golden.items() if key.startswith(f"{name}/")}
    case, proposals = CASES[name], then["proposals"]
    safety = case.build()
    results = list(replay(case, safety, then["steps"], then["states"], proposals))
    assert [str(result.status) for result in results] == then["statuses"].tolist()

    safe, scale = then["statuses"] == "safe", safety.plant.input_scale
    actions = np.array([result.action for result in results])
    if case.is_convex:
        assert np.abs((actions - then["actions"]) / scale)[safe].max() <= SAME_ACTION
        assert [result.value for result in results] == pytest.approx(then["values"], abs=SAME_VALUE)
    elif safe.any():
        now, before = (
            np.linalg.norm((each - proposals) / scale, axis=1)[safe].mean()
            for each in (actions, then["actions"])
        )
        assert now <= MORE_CORRECTION * before


def test_the_traces_hold_every_status_and_a_correction_on_every_plant(golden):
    statuses = {status for name in CASES for status in golden[f"{name}/statuses"]}
    assert statuses == {"safe", "recovering", "unrecoverable"}
    assert all((golden[f"{name}/actions"] != golden[f"{name}/proposals"]).any() for name in CASES)
