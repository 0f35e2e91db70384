"""Constraints, parameters, round and finite sets and backups come back from a file as they were."""

import json
from pathlib import Path

import numpy as np
import pytest

from pcbf_gym import Ellipsoid, FiniteSet, Plant, Polytope, Terminal, keep_out
from pcbf_gym.model.measurements import Measurements, measured_once
from pcbf_gym.model.plant import rules_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSION_2 = FIXTURES / "plant-v2.json"  # never regenerate it
CART = Plant.linear(
    [[1, 0.2], [0, 1]], [0, 0.2], state_set=Polytope.box([-1, -1], [1, 1]), input_set=Polytope.box(-1, 1)
)
NEW = {
    "constraints": {"constraints": lambda x: [keep_out.circle(x, [0.5, 0.5], 0.1), x[0] * x[1] - 0.9]},
    "open": {"constraints": lambda x: [x @ x - 1], "state_set": Polytope.box([-np.inf] * 2, [np.inf] * 2)},
    "input_constraints": {"input_constraints": lambda x, u: [x[1] * u[0] - 0.5]},
    "parameters": {"parameters": [0.7, 0.0]},
    "moving_bound": {"parameters": [0.7], "constraints": lambda x, p: [x[0] - p[0]]},
    "round_states": {"state_set": Ellipsoid([[2, 0.3], [0.3, 1]], 0.9, [0.1, 0])},
    "round_inputs": {"input_set": Ellipsoid([[4.0]])},
    "finite": {"input_set": FiniteSet([1, -1, 0.1])},
    "backup": {"terminal": Terminal(backup=lambda x: [-np.tanh(x[1])])},
    "backup_steps": {"terminal": Terminal(backup=lambda x: [-np.tanh(x[1])], steps=np.int64(12))},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant.json"


@pytest.mark.parametrize("name", NEW)
def test_each_new_feature_survives_and_asks_for_version_2(name, path):
    plant = CART.replace(**NEW[name])
    plant.save(path)
    written, other = path.read_text(), Plant.load(path)
    other.save(path)
    assert json.loads(written)["format_version"] == json.loads(path.read_text())["format_version"] == 2
    x, u, p = np.split(np.random.default_rng(0).uniform(-2, 2, (50, 3 + plant.parameter_dim)), [2, 3], axis=1)
    ours, theirs = rules_of(plant), rules_of(other)
    np.testing.assert_array_equal(theirs.state_values(x, p), ours.state_values(x, p))
    np.testing.assert_array_equal(theirs.input_values(x, u, p), ours.input_values(x, u, p))
    for part in ("state_set", "input_set", "parameters"):
        assert repr(getattr(other, part)) == repr(getattr(plant, part))
    if plant.terminal is not None:
        assert other.terminal.steps == plant.terminal.steps
        assert float(other.terminal.backup([0.3, 0.4], [])) == pytest.approx(-np.tanh(0.4), abs=1e-15)


def test_a_plant_with_nothing_new_is_still_written_as_version_1(path):
    Plant.load(FIXTURES / "plant-v1.json").save(path)
    ours, released = (json.loads(each.read_bytes()) for each in (path, FIXTURES / "plant-v1.json"))
    assert ours["format_version"] == 1 and list(ours) == list(released)


def test_a_version_2_file_gives_the_right_numbers():
    plant = Plant.load(VERSION_2)
    assert plant.parameters.tolist() == [2.0, 0.8] and plant.input_set.points.tolist() == [[0], [1], [-1]]
    assert plant.step([0.2, 0.5], [1], [4.0, 0.8]) == pytest.approx([0.25, 0.525], abs=1e-15)
    assert plant.violation([0.9, 0.0]) == pytest.approx(0.1) and plant.violation([0.9, 0.0], [2, 1]) == 0
    assert plant.violation([0.0, 3.0]) == pytest.approx(1.25)
    assert float(plant.input_constraints([0, 1.5], [1], [2, 0.8])) == pytest.approx(0.5)
    assert [float(plant.terminal.backup([0, speed], [2, 0.8])) for speed in (-1, 0, 1)] == [1, 0, -1]
    assert (plant.terminal.steps, plant.horizon, plant.state_names) == (40, 10, ("x", "ẋ"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 2', '"format_version": 1', "unknown entry 'constraints'"),
        ('"parameters": [2.0, 0.8],', "", "no entry 'parameters'"),
        ("[2.0, 0.8]", "[2.0]", r"dynamics.inputs must be .*'p': 1"),
        ("[2.0, 0.8]", '[2.0, "nan"]', "parameters.*finite"),
        ("[2.0, 0.8]", "[2.0, 0.9]", "does not match its checksum"),
        ('"steps": 40', '"steps": 0', "terminal.steps must be a whole number"),
        ('"type": "ellipsoid"', '"type": "finite"', "state_set.type is the unknown 'finite'"),
        ("[-1.0]", "[-2.0]", "The backup breaks the input set"),
    ],
)
def test_a_fault_is_named(old, new, message, path):
    path.write_text(VERSION_2.read_text("utf-8").replace(old, new, 1), "utf-8")
    with pytest.raises(ValueError, match=f"plant.json.*{message}"):
        Plant.load(path)


def test_a_study_tells_apart_plants_that_differ_in_a_new_feature():
    measure, known = measured_once(lambda plant: plant), Measurements()
    others = [{}, {"input_set": FiniteSet([1, -1, 0.2])}, {"constraints": lambda x: [x[0] - 0.5, x[1] - 1]}]
    with known.in_use():
        for changes in 2 * [*NEW.values(), *others]:
            measure(CART.replace(**changes))
    assert len(known.plants) == len(NEW) + len(others)
