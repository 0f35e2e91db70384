"""A SimulatedPlant in vector environments, pickles, commands and studies."""

import copy
import csv
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from pcbf_gym import PCBFShield, SimulatedPlant, VectorPCBFShield, WithPlant
from pcbf_gym.cli import main
from tests.needs import vector_api
from tests.simulated.toys import WALL, Cart, NoisyCart, between_walls, brake, column, run

PLANT = SimulatedPlant(Cart, lambda sim, info: between_walls(sim, info), [brake])
TINY = [
    "--steps",
    "200",
    "--seeds",
    "1",
    "--eval-episodes",
    "1",
    "--set",
    "n_envs=2",
    "n_steps=50",
    "batch_size=50",
]


class CostlyCart(Cart):
    def step(self, action):
        *outcome, info = super().step(action)
        return *outcome, info | {"cost": float(abs(info["position"]) > 0.3)}


def limited():
    return gym.wrappers.TimeLimit(Cart(), 20)


def shielded():
    return PCBFShield(limited(), PLANT, correction_penalty=1.0)


@pytest.fixture
def registered(monkeypatch):
    for name, make in (("Twin-v0", lambda: WithPlant(Cart(), PLANT)), ("Costly-v0", CostlyCart)):
        monkeypatch.setitem(
            gym.registry, name, gym.envs.registration.EnvSpec(name, make, max_episode_steps=20)
        )


@pytest.mark.filterwarnings("ignore")
def test_a_noisy_shield_is_a_sound_environment():
    check_env(
        PCBFShield(NoisyCart(), SimulatedPlant(NoisyCart, between_walls, [brake])), skip_render_check=True
    )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike(clone):
    env = shielded()
    run(env, [1.0], 10)
    other = clone(env)
    for _ in range(8):
        assert other.step([1.0])[1] == env.step([1.0])[1]


def test_a_twin_is_not_exported(tmp_path):
    with pytest.raises(ValueError, match="not a set of equations"):
        shielded().safety.export_c(tmp_path)
    assert not list(tmp_path.iterdir())


@vector_api
@pytest.mark.parametrize("kind", ["vector shield", "subprocesses"])
def test_vector_environments_answer_as_single_shields(kind):
    if kind == "subprocesses":
        envs = gym.vector.AsyncVectorEnv([shielded] * 2, context="fork")
    else:
        envs = VectorPCBFShield(gym.vector.SyncVectorEnv([limited] * 2), PLANT)
        envs.correction_penalty = 1.0
    single = shielded()
    for each in (envs, single):
        each.reset(seed=0)
    for _ in range(20):
        assert envs.step(np.ones((2, 1)))[1][0] == single.step([1.0])[1]
    assert not any(envs.step(np.ones((2, 1)))[-1]["violation"].any() for _ in range(22))
    envs.close()


@vector_api
def test_a_vector_shield_names_the_way_to_shield_subprocesses():
    envs = gym.vector.AsyncVectorEnv([limited], context="fork")
    with pytest.raises(ValueError, match=r"Make each one as PCBFShield\(env, plant\)"):
        VectorPCBFShield(envs, PLANT)
    envs.close()


def test_with_plant_only_counts_and_gives_the_shield_its_plant(registered):
    infos = run(gym.make("Twin-v0"), [1.0], 20)
    assert column(infos, "violation") == pytest.approx(np.maximum(column(infos, "position") - WALL, 0))
    assert column(infos, "cost").any()
    rebuilt = gym.make(PCBFShield(gym.make("Twin-v0")).spec)
    assert not column(run(rebuilt, [1.0], 20), "cost").any()


def test_check(registered, tmp_path, capsys, draft_figures):
    assert main(["check", "Twin-v0", "--steps", "80", "--out", str(tmp_path / "check.png")]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "violations: 0" in text and "backups[0], until it settles" in text and "none found" in text
    assert (tmp_path / "check.png").exists()


def test_compare_runs_a_simulated_plant_and_baselines_with_only_a_cost(
    registered, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("pcbf_gym.report.figures._saved", lambda figure: (b"", b""))
    out = ["--out", str(tmp_path), *TINY]
    assert main(["compare", "--env", "Costly-v0", "--methods", "shielded", *out]) == 2
    assert "has no plant, which the method shielded needs" in capsys.readouterr().err
    assert main(["compare", "--env", "Costly-v0", "--methods", "lagrangian", *out]) == 0
    assert main(["compare", "--env", "Twin-v0", "--methods", "shielded", *out]) == 0
    costly, twin = csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())
    assert int(costly["train_violations"]) > 0 and costly["eval_return_shield_on"] == ""
    assert twin["train_violations"] == twin["train_ended_under_correction"] == "0"
    assert "ended under a correction" in (tmp_path / "report.html").read_text(encoding="utf-8")
