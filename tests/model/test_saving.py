"""Saved plants come back the same, and a file that is not right says what is wrong with it."""

import json
import os
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from pcbf_gym import Ellipsoid, Plant, Polytope, SafetyFilter, Terminal, plants
from pcbf_gym.learning.calibration import Calibration
from pcbf_gym.model.comparison import fingerprint
from pcbf_gym.model.saved import functions

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "plant-v1.json"  # never regenerate it
BOX, INPUT = Polytope.box([-1, -1], [1, 1]), Polytope.box(-1, 1)
GRID = [[-2, -1, 0, 0.7, 2], [-2, -0.5, 0, 1, 2]]
VALUES = np.sin(np.arange(50.0))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant.json"


def reloaded(plant, path):
    """Saved and loaded twice over, since a loaded plant must save too."""
    for _ in range(2):
        plant.save(path)
        json.loads(path.read_text(), parse_constant=pytest.fail)
        plant = Plant.load(path)
    return plant


def assert_same_steps(plant, other):
    rng = np.random.default_rng(1)
    x, u = rng.uniform(-3, 3, (200, plant.state_dim)), rng.uniform(-1, 1, (200, plant.input_dim))
    np.testing.assert_array_equal(other.step(x, u), plant.step(x, u))


def assert_same_actions(plant, other):
    filters, state = (SafetyFilter(plant), SafetyFilter(other)), plant.equilibrium[0]
    for _ in range(12):
        ours, theirs = (each.filter(state, plant.input_set.bounding_box[1]) for each in filters)
        assert (ours.action.tobytes(), ours.status) == (theirs.action.tobytes(), theirs.status)
        state = plant.step(state, ours.action)


@pytest.mark.parametrize(
    "name", ["linear", "nonlinear", "cartpole", "car", "quadrotor_2d", "quadrotor_linear"]
)
def test_built_in_plants_take_the_same_steps_and_actions(name, path):
    plant = getattr(plants, name)()
    other = reloaded(plant, path)
    assert_same_steps(plant, other)
    assert (other.name, other.state_names, other.horizon) == (plant.name, plant.state_names, plant.horizon)
    if plant.state_dim == 2:
        assert_same_actions(plant, other)


def test_every_operation_and_every_number_survives(path):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    results = [ca.SX.unary(functions._CODES[name], x[0]) for name in functions._UNARY]
    results += [ca.SX.binary(functions._CODES[name], x[1], u) for name in functions._BINARY]
    results += [ca.if_else(x[0] > 0, number, u) for number in (np.inf, -np.inf, np.nan, 5e-324, 0.1 + 0.2)]
    state = ca.vertcat(x, ca.SX.sym("rest", len(results) - 2))
    high = np.r_[1.0, np.full(len(results) - 1, np.inf)]
    plant = Plant(ca.Function("f", [state, u], [ca.vertcat(*results)]), Polytope.box(-high, high), INPUT)
    assert_same_steps(plant, reloaded(plant, path))


@pytest.mark.parametrize("method", ["linear", "bspline"])
def test_tables_survive(method, path):
    pair = ca.interpolant("pair", method, GRID, VALUES)
    single = ca.interpolant("single", method, GRID[:1], VALUES[:5])

    def f(x, u):
        both = pair(ca.vertcat(x[0], x[1]))
        return [
            x[0] + 0.1 * x[1] + 0.01 * pair(ca.vertcat(x[1], u[0]))[1],
            x[1] + u[0] / 5 + both[0] * both[1] * single(x[0]) / 50,
        ]

    plant = Plant.discrete(f, state_set=BOX, input_set=INPUT, horizon=8)
    other = reloaded(plant, path)
    assert_same_steps(plant, other)
    assert_same_actions(plant, other)


@pytest.mark.parametrize(
    "changes",
    [
        {"terminal": "steady_state", "horizon": np.int64(5)},
        {"terminal": [0, 0]},
        {"terminal": Polytope.box([-0.1, -0.1], [0.1, 0.1])},
        {"terminal": Ellipsoid([[2, 1], [1, 2]], 0.1, [0.01, 0])},
        {"terminal": Terminal(BOX)},
        {"terminal": Terminal(Ellipsoid(np.eye(2)), [[-1, 0.5]])},
        {"state_set": Polytope.box([-1, -np.inf], [np.inf, 2])},
        {"state_set": Polytope([[0, -2], [3, 0]], [1, 1])},
        {"state_set": Polytope.hull(np.random.default_rng(0).normal(size=(30, 2)))},
        {"disturbance_set": Polytope.box([0, 0.01], [0, 0.02])},
        {"disturbance_set": Polytope([[1, 1], [1, -1], [-1, -1], [-1, 1]], [0.01] * 4)},
        {"disturbance_set": np.random.default_rng(0).normal(0, 0.001, (30, 2))},
    ],
)
def test_every_kind_of_set_and_terminal_survives(changes, path):
    plant = plants.linear().replace(**changes)
    assert fingerprint(reloaded(plant, path))[:3] == fingerprint(plant)[:3]


def test_a_controller_function_names_and_the_calibration_survive(path):
    record = Calibration("identify", np.int64(3000), 7, 1000, 1, np.float64(0.005), (0.1, np.inf))
    terminal = Terminal(BOX, lambda x: [np.tanh(x[0]) - x[1]])
    plant = plants.linear().replace(terminal=terminal, calibration=record, name="Öl", state_names=["θ", "ω"])
    other = reloaded(plant, path)
    assert (other.calibration, other.name, other.state_names) == (record, "Öl", ("θ", "ω"))
    assert float(other.terminal.controller([0.3, 0.1])) == float(terminal.controller([0.3, 0.1]))


def test_a_version_1_file_gives_the_right_numbers():
    plant = Plant.load(VERSION_1)
    friction = np.interp(0.5, [-2, 0, 2], [-0.3, 0, 0.4])
    expected = [0.2 + 0.1 * 0.5, 0.5 + 0.1 * (np.sin(0.2) - friction + 2 * -0.4)]
    assert plant.step([0.2, 0.5], [-0.4]) == pytest.approx(expected, abs=1e-15)
    assert np.array(plant.state_set.bounding_box).tolist() == [[-0.5, -np.inf], [0.5, 2.0]]
    assert plant.disturbance_set.support([1.0, 1.0]) == 0.002
    assert (plant.state_names, plant.horizon, plant.terminal) == (("θ", "ω"), 15, "steady_state")
    assert (plant.calibration.steps, plant.calibration.violations) == (3000, 7)
    assert SafetyFilter(plant).filter([0.4, 0.5], [1.0]).intervened


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_another_encoding_and_layout_make_no_difference(encoding, path):
    text = json.dumps(json.loads(VERSION_1.read_bytes()), indent="\t", sort_keys=True, ensure_ascii=False)
    path.write_bytes(text.replace("2.0", "2").replace("\n", "\r\n").encode(encoding))
    assert Plant.load(path).state_names == ("θ", "ω")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 99', "version 99.*Upgrade"),
        ('"pcbf-gym plant"', '"other"', "not a saved plant"),
        ('"horizon": 15,', "", "no entry 'horizon'"),
        ('"horizon": 15,', '"horizon": 15, "horizon": 5,', "'horizon' appears twice"),
        ('"horizon": 15', '"horizon": 1.5', "horizon must be a whole number"),
        ('"horizon": 15', '"horizon": 15, "constraints": []', "unknown entry 'constraints'"),
        ('"sin"', '"system"', r"dynamics.operations\[\d+\]\[0\] is the unknown 'system'"),
        ('["sin", 0]', '["sin", 99]', r"dynamics.operations\[\d+\]\[1\] must be a whole number from 0"),
        ('"-inf"', "-Infinity", "holds -Infinity"),
        ("[-0.5, ", "[0.75, ", "state_set is not valid: The box is empty"),
        ("[-0.5, ", "[-0.6, ", "does not match its checksum"),
        ('"steps": 3000', '"steps": "many"', "calibration.steps must be a number"),
        ("[-0.3, 0.0, 0.4]", "[-0.3, 0.0]", "values has 2 items, but needs 3"),
    ],
)
def test_a_fault_is_named(old, new, message, path):
    path.write_text(VERSION_1.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=f"plant.json.*{message}"):
        Plant.load(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (VERSION_1.read_bytes()[:900], "cut short"),
        (b"\x80\x04K.", "not JSON"),
        (b"[]", "not a saved"),
    ],
    ids=["empty", "truncated", "pickle", "list"],
)
def test_something_else_is_named(data, message, path):
    path.write_bytes(data)
    with pytest.raises(ValueError, match=message):
        Plant.load(path)


def test_an_edit_on_purpose_loads_without_the_checksum(path):
    document = json.loads(VERSION_1.read_bytes()) | {"horizon": 9}
    del document["checksum"]
    path.write_text(json.dumps(document))
    assert Plant.load(path).horizon == 9


def test_a_failed_save_loses_nothing(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path.write_text("before")
    x = ca.SX.sym("x")
    opaque = ca.Function("opaque", [x], [x**3], {"never_inline": True})
    plant = Plant.discrete(lambda x, u: [opaque(x[0]) + u[0]], state_set=INPUT, input_set=INPUT)
    with pytest.raises(ValueError, match=r"cannot be saved.*'opaque'"):
        plant.save(path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"plant\.json: No space left"):
        plants.linear().save(path)
    assert path.read_text() == "before" and list(path.parent.iterdir()) == [path]
