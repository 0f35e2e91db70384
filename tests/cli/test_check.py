import re

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, Plant, PlantEnv, Polytope, keep_out, plants
from pcbf_gym.analysis.checkup import check_shield
from pcbf_gym.analysis.figures.checkup import plot_checkup
from pcbf_gym.analysis.tunnelling import crossable_rows
from pcbf_gym.cli import main
from tests.model.test_obstacles import walker
from tests.model.test_plant_calibration import RECORD
from tests.shield.test_delay_and_noise import CART, NOISE, Late, Rig, noisy

QUICK = ["--steps", "120", "--samples", "200"]


@pytest.fixture
def check(capsys, tmp_path, monkeypatch):
    """Runs the command on an id, or on a function that makes an environment."""
    monkeypatch.chdir(tmp_path)

    def run(env, *options):
        if callable(env):
            gym.register("CheckedHere-v0", env)
        code = main(["check", "CheckedHere-v0" if callable(env) else env, *QUICK, *options])
        return code, "".join(capsys.readouterr())

    yield run
    gym.registry.pop("CheckedHere-v0", None)


def shares(text):
    return {int(horizon): float(share) for horizon, share in re.findall(r"horizon +(\d+): +([\d.]+)%", text)}


def test_a_built_in_environment(check, tmp_path):
    code, text = check("PCBFLinear-v0")
    assert code == 0
    assert "the given ellipsoid (invariance proved)" in text
    assert list(shares(text)) == [2, 5, 10, 20]
    assert shares(text)[2] < shares(text)[10] == pytest.approx(100 * 3.625 / 4, abs=5)
    assert "follows the model exactly" in text
    assert re.search(r"Time per step +mean [\d.,]+ µs", text)
    assert "calibrat" not in text.lower() and "runs/check/PCBFLinear-v0.png" in text
    assert (tmp_path / "runs/check/PCBFLinear-v0.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("draft_figures")
def test_a_foreign_environment_by_module_and_id(check):
    code, text = check("envs.pendulum:UprightPendulum-v0")
    assert code == 0
    # Gymnasium multiplies the float32 action by a Python float, which only NumPy 2 does in float32.
    if (3.0 * np.float32(1)).dtype == np.float32:
        assert 0 < float(re.search(r"speed (\S+)", text)[1]) < 1e-6
    else:
        assert "follows the model exactly" in text


@pytest.mark.usefixtures("draft_figures")
def test_the_options_of_a_registered_shield_are_kept(check):
    _, text = check(lambda: PCBFShield(PlantEnv(plants.linear()), horizon=2, terminal="point"))
    assert "the point [0.0, 0.0]" in text
    assert list(shares(text)) == [1, 2, 4]
    assert "horizon=4 makes more" in text


@pytest.mark.usefixtures("draft_figures")
def test_a_model_that_misses_a_disturbance_is_a_problem(check):
    code, text = check(
        lambda: PCBFShield(
            PlantEnv(plants.nonlinear(), disturbance_set=[0.0, 0.01], disturbance="corners"),
            plants.nonlinear(),
        ),
        "--steps",
        "10",
    )
    assert code == 1
    assert "x1 0, x2 0.01" in text
    assert "more than the guarantee covers on 10 steps" in text
    assert "needs calibrating: plant = pcbf_gym.calibrate(env, plant)" in " ".join(text.split())


def test_a_calibrated_delayed_and_noisy_plant(check, tmp_path):
    plant = CART.replace(calibration=RECORD)
    code, text = check(
        lambda: PCBFShield(Late(Rig(), 1), plant, noisy, delay=1, state_error=NOISE),
        *("--samples", "10", "--out", "plots/cart.pdf"),
    )
    assert code == 0 and "states: 2" in text and "steps beyond the bound: 0" in text
    assert all(line in text for line in str(RECORD).splitlines())
    assert (tmp_path / "plots/cart.pdf").read_bytes().startswith(b"%PDF")


def test_the_plot_marks_the_steps_beyond_the_bound_and_the_violations():
    weak = Plant.linear(CART.A, CART.B / 2, state_set=CART.state_set, input_set=CART.input_set, horizon=4)
    plant = weak.replace(disturbance_set=Polytope.box([-0.001, -0.002], [0.001, 0.003]))
    checkup = check_shield(PCBFShield(Rig(start=(0.9, 1.0)), plant), steps=15, samples=1, seed=0)
    drive, (_, position, speed_errors, _) = checkup.drive, plot_checkup(checkup, "cart").axes
    patch = speed_errors.patches[0]
    band = patch.get_path().get_extents(patch.get_patch_transform())
    assert (band.y0, band.y1) == pytest.approx((-0.002, 0.003), abs=1e-5)
    assert (
        drive.beyond.any()
        and speed_errors.lines[-1].get_xdata().tolist() == drive.beyond.nonzero()[0].tolist()
    )
    lower, upper, marks = position.lines[1:]
    assert (lower.get_ydata()[0], upper.get_ydata()[0]) == (-1, 1)
    assert marks.get_ydata().tolist() == [x for x in drive.states[:, 0] if abs(x) > 1] != []


@pytest.mark.usefixtures("draft_figures")
def test_a_disturbance_in_the_model_is_no_problem(check):
    code, text = check(lambda: PlantEnv(plants.linear(), disturbance_set=[0.03, 0.03], disturbance="corners"))
    assert code == 0
    assert "x1 0.03, x2 0.03" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Pendulum-v1"], "has no plant"),
        (["NoSuchThing-v0"], "cannot find"),
        (["PCBFLinear-v0", "--out", "plot.txt"], "ends in one of .png"),
        (["PCBFLinear-v0", "--steps", "0"], "--steps must be at least 1"),
        (["PCBFLinear-v0", "--steps", "1000000000"], "past the limit"),
        (["PCBFLinear-v0", "--samples", "1000000000"], "past the limit"),
    ],
)
def test_refusals(check, arguments, message):
    code, text = check(*arguments)
    assert code == 2
    assert message in text


@pytest.mark.parametrize(
    ("shape", "between_steps", "warns"),
    [
        (lambda x: keep_out.polygon(x, [[1, -1], [1.1, -1], [1.1, 1], [1, 1]]), False, True),
        (lambda x: keep_out.polygon(x, [[1, -1], [1.1, -1], [1.1, 1], [1, 1]]), True, False),
        (lambda x: keep_out.ellipse(x, [1, 0], [1, 0.1]), False, True),
        (lambda x: keep_out.circle(x, [1, 0], 0.1), False, True),
        (lambda x: keep_out.circle(x, [1, 0], 0.1) + 0.2, False, False),
        (lambda x: -keep_out.circle(x, [0, 0], 0.1), False, False),
    ],
)
def test_a_shape_is_crossable_if_it_is_thinner_than_a_step(shape, between_steps, warns):
    plant = walker(lambda x: [x[0] - 4, shape(x)], between_steps=between_steps)
    assert crossable_rows(plant, np.zeros((1, 2)), np.array([[0.3, 0.3]])) == [1] * warns


@pytest.mark.usefixtures("draft_figures")
def test_it_warns_of_a_wall_that_one_step_can_cross(check):
    plant = walker(lambda x: [keep_out.circle(x, [1, 0], 0.1)], horizon=2)
    code, text = check(lambda: PlantEnv(plant))
    assert (
        code == 0 and re.search(r"Warning +One step can cross.*\[0\]", text) and "between_steps=True" in text
    )
