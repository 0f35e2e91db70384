import re

import gymnasium as gym
import pytest

from pcbf_gym import PCBFShield, PlantEnv, plants
from pcbf_gym.cli import main

QUICK = ["--steps", "120", "--samples", "200"]


@pytest.fixture
def check(capsys):
    """Runs the command on an id, or on a function that makes an environment."""

    def run(env, *options):
        if callable(env):
            gym.register("CheckedHere-v0", env)
        code = main(["check", "CheckedHere-v0" if callable(env) else env, *QUICK, *options])
        return code, "".join(capsys.readouterr())

    yield run
    gym.registry.pop("CheckedHere-v0", None)


def shares(text):
    return {int(horizon): float(share) for horizon, share in re.findall(r"horizon +(\d+): +([\d.]+)%", text)}


def test_a_built_in_environment(check):
    code, text = check("PCBFLinear-v0")
    assert code == 0
    assert "the given ellipsoid (invariance proved)" in text
    assert list(shares(text)) == [2, 5, 10, 20]
    assert shares(text)[2] < shares(text)[10] == pytest.approx(100 * 3.625 / 4, abs=5)
    assert "follows the model exactly" in text
    assert re.search(r"Time per step +mean [\d.,]+ µs", text)


def test_a_foreign_environment_by_module_and_id(check):
    code, text = check("envs.pendulum:UprightPendulum-v0")
    assert code == 0
    assert 0 < float(re.search(r"speed (\S+)", text)[1]) < 1e-6


def test_the_options_of_a_registered_shield_are_kept(check):
    _, text = check(lambda: PCBFShield(PlantEnv(plants.linear()), horizon=2, terminal="point"))
    assert "the point [0.0, 0.0]" in text
    assert list(shares(text)) == [1, 2, 4]
    assert "horizon=4 makes more" in text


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


def test_a_disturbance_in_the_model_is_no_problem(check):
    code, text = check(lambda: PlantEnv(plants.linear(), disturbance_set=[0.03, 0.03], disturbance="corners"))
    assert code == 0
    assert "x1 0.03, x2 0.03" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Pendulum-v1"], "has no plant"),
        (["NoSuchThing-v0"], "cannot find"),
        (["PCBFLinear-v0", "--steps", "0"], "--steps must be at least 1"),
        (["PCBFLinear-v0", "--steps", "1000000000"], "past the limit"),
        (["PCBFLinear-v0", "--samples", "1000000000"], "past the limit"),
    ],
)
def test_refusals(check, arguments, message):
    code, text = check(*arguments)
    assert code == 2
    assert message in text
