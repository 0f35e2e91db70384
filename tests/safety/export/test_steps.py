"""The exported step: in closed loop beside Python's, and on bad input."""

import ctypes
import itertools

import numpy as np
import pytest

from experiments.exported.closed_loop import closed_loop
from experiments.exported.library import Library
from experiments.exported.rigs import GeneratedRig, ModelRig
from experiments.exported.targets import sanitized
from experiments.generated.families import Tank
from experiments.generated.world import World
from pcbf_gym import Plant, Polytope, SafetyFilter, keep_out, plants
from tests import needs

pytestmark = needs.programs("cc")

NOT_FINITE = [np.nan, np.inf, -np.inf]


def built(safety, folder, forecast_rows=1):
    safety.export_c(folder, forecast_rows=forecast_rows)
    return Library(folder, flags=("-O0",))


def tank_with(features):
    worlds = (World(np.random.default_rng(seed), Tank) for seed in itertools.count())
    return next(each for each in worlds if each.features == features and each.family.steps < 11)


@pytest.fixture(scope="module", params=["closed form", "discrete delay forecast", "backup noise forecast"])
def exported(request, tmp_path_factory):
    if request.param == "closed form":
        rig = ModelRig(plants.linear())
        rig.episode_steps = 15  # so that one starts outside
    else:
        rig = GeneratedRig(tank_with(set(request.param.split())))
    folder = tmp_path_factory.mktemp("export")
    return rig, built(rig.safety, folder, rig.forecast_rows), folder


def test_alone_it_keeps_the_constraints_and_answers_as_python_does(exported):
    rig, library, _ = exported
    run = closed_loop(rig, library, steps=150)
    assert (run.violations, run.disagreements, run.other_horizon) == (0, 0, 0)
    assert run.corrections > 20 and run.statuses.count(0) > 120


def test_any_numbers_get_an_allowed_action_and_the_sanitizers_find_nothing(exported):
    rig, library, folder = exported
    plant, rng = rig.safety.plant, np.random.default_rng(0)
    rows = np.array(closed_loop(rig, library, steps=40).rows)
    wild = rows[:20].copy()
    huge = [1e308, -1e40] + [1e3] * (
        rig.safety.terminal.kind == "ellipsoid"
    )  # from there a tail takes seconds
    for row in wild[::2]:
        row[rng.integers(1, 1 + plant.state_dim + plant.input_dim + plant.parameter_dim)] = rng.choice(
            NOT_FINITE + huge
        )
    rows = np.vstack([rows, wild])
    answers = sanitized(folder, rows, optimisation="-O0")
    given = np.delete(rows, 1 + plant.state_dim + np.arange(plant.input_dim), axis=1)
    assert ((answers.statuses < 0) == ~np.isfinite(given).all(axis=1)).all()
    assert {-1, 0} <= set(answers.statuses) and plant.input_set.contains(answers.actions).all()


def test_it_stays_safe_on_its_model_with_no_proposal_and_then_with_no_state(exported):
    rig, library, _ = exported
    rig.reset(np.random.default_rng(0), 0)
    library.reset()
    for step in range(90):
        x, u, p = rig.request()
        x = x + NOT_FINITE[step % 3] if 60 <= step < 70 else x
        status, action = library.filter(x, u + NOT_FINITE[step % 3] if 40 <= step < 46 else u, p)
        assert status == (0 if np.isfinite(x).all() else -1) and not rig.violates_after(action)


def test_the_mask_is_pythons_and_is_no_step(exported):
    rig, library, _ = exported
    if "discrete" not in rig.name:
        assert not hasattr(library.code, "shield_safe_actions")
        return
    rig.reset(np.random.default_rng(0), 0)
    library.reset()
    rig.safety.reset()
    counts = set()
    for _ in range(60):
        x, u, p = rig.request()
        fault, none = library.safe_actions(x * np.nan, p)
        count, mask = library.safe_actions(x, p)
        assert mask.tolist() == rig.safety.safe_actions(x, p).tolist() and count == mask.sum()
        assert fault == -1 and not none.any()
        counts.add(count)
        action = library.filter(x, u, p)[1]
        assert action == rig.safety.filter(x, u, p).action and not rig.violates_after(action)
    assert len(counts) > 1


def test_bad_data_get_the_stored_plans_actions_or_else_the_input_at_rest(tmp_path):
    """A wall that the forecast moves, before a mass that needs a force of 0.25 to rest."""
    plant = Plant.discrete(
        lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.2 * (u[0] - 0.25)],
        state_set=Polytope.box([-1, -1], [1, 1]),
        input_set=Polytope.box(-1, 1),
        constraints=lambda x, p: [x[0] - p[0]],
        parameters=[0.9],
        horizon=8,
    )
    safety, x, wall = SafetyFilter(plant), np.zeros(2), [[0.9], [0.8]]
    library = built(safety, tmp_path, forecast_rows=2)
    for reading, forecast, fault in ([0, np.nan], wall, -1), (x, [[0.9], [np.inf]], -2), (x, None, -2):
        status, action = library.filter(reading, [1.0], forecast)
        assert (status, action.tolist()) == (fault, [0.25])
    for step in range(9):
        action = library.filter(x, [1.0], wall if step == 0 else [wall[1]] * 2)[1]
        assert action == safety.filter(x, [1.0], wall if step == 0 else wall[1]).action
        x = plant.step(x, action, wall[1])
    planned, saved = safety._engine.space.memory.plan[:6, 2], bytes(library.state)
    assert planned.min() < -0.5  # it has to brake
    blind = [library.filter([np.nan, 0], [1.0], [wall[1]] * 2) for _ in planned]
    np.testing.assert_allclose([each[1][0] for each in blind], planned, atol=1e-5)

    ctypes.memmove(library.state, saved, len(saved))  # a copy of the struct is the same shield
    for _ in range(30):
        status, action = library.filter(x, [1.0], None)
        x = plant.step(x, action, wall[1])
        assert status == -2 and x[0] <= 0.8
    assert {each[0] for each in blind} == {-1} and x[0] > 0.7


def test_a_thin_moving_wall_holds_between_steps_and_its_corners_must_form_a_polygon(tmp_path):
    wall, bounds = np.array([[1, -2], [1.02, -2], [1.02, 2], [1, 2]]), Polytope.box([-1.9, -1.9], [1.9, 1.9])
    plant = Plant.discrete(
        lambda x, u: x + 0.3 * u,
        state_set=bounds,
        input_set=Polytope.box([-1, -1], [1, 1]),
        constraints=lambda x, p: [keep_out.polygon(x, [p[k : k + 2] for k in range(0, 8, 2)])],
        parameters=wall.ravel(),
        between_steps=True,
        horizon=4,
    )
    safety, x, moved = SafetyFilter(plant, delay=1), np.zeros(2), (wall - [0.1, 0]).ravel()
    library, pending = built(safety, tmp_path, forecast_rows=2), np.zeros(2)
    for step in range(8):
        forecast = [moved if step else wall.ravel(), moved]
        status, action = library.filter(x, [1.0, 0.0], forecast)
        assert (status, action.tolist()) == (0, safety.filter(x, [1.0, 0.0], forecast).action.tolist())
        x, pending = x + 0.3 * pending, action
    assert 0.8 < x[0] <= 0.9
    assert library.filter(x, [1.0, 0.0], [moved, wall[[0, 2, 1, 3]].ravel()])[0] == -2
