"""Small versions of the scripts in agents/ and experiments/."""

import re

import gymnasium as gym
import pytest
from PIL import Image
from stable_baselines3 import PPO

from agents import deploy, deploy_in_c, train_shielded, train_taught, train_unshielded
from experiments import study, tune
from experiments.tasks import Task
from tests import needs
from tests.training.toy_studies import FIXTURE, TINY_PPO


@pytest.mark.skipif(gym.__version__ == "0.28.1", reason="its RescaleAction keeps the old action space")
def test_train_with_and_without_the_shield_then_deploy(tmp_path, capsys):
    model, violations = train_unshielded.train(steps=1, verbose=0)
    assert violations > 100
    for script in (train_shielded, train_taught):
        assert script.train(steps=1, verbose=0).logger.name_to_value["shield/violations"] == 0

    model.save(tmp_path / "model.zip")
    for path in (tmp_path / "model.zip", FIXTURE / "PCBFLinear-v0/ppo-unshielded-seed0"):
        deploy.deploy(path, episodes=1)
        assert re.fullmatch(r"return +[\d.]+, 0 violations, \d+ interventions\n", capsys.readouterr().out)


@needs.programs("cc")
def test_deploy_behind_the_exported_shield(tmp_path, capsys):
    agent = PPO("MlpPolicy", "PCBFLinear-v0", seed=0)
    agent.policy.action_net.bias.data += 1.0  # it always pushes
    deploy_in_c.deploy(agent, tmp_path, episodes=1)
    assert re.fullmatch(r"return +[\d.]+, 0 violations, [1-9]\d* corrections\n", capsys.readouterr().out)


def test_a_tuning_trial():
    trial = tune.trial(Task("Short-v0", 100, 1, 2, TINY_PPO), "taught", {"target_rate": 0.01})
    assert trial.late_violation_rate == 0 < trial.unshielded_violation_rate


def test_tuning_takes_the_best_return_within_each_limit_or_else_the_nearest_to_it():
    trials = {
        "penalty": {1: (0.02, 99, 0.02), 2: (0.009, 80, 0.004), 3: (0.001, 70, 0.0)},
        "lagrangian": {0.1: (0.03, 98, 0.03), 0.3: (0.02, 90, 0.02)},
        "taught": {1: (0, 97, 0.006), 3: (0, 95, 0.004), 10: (0, 93, 0.001)},
    }
    chosen = tune.choose({m: {v: tune.Trial(*row) for v, row in rows.items()} for m, rows in trials.items()})
    assert chosen == {"violation_penalty": 2, "multiplier_gain": 0.3, "pull": 3}


def test_every_method_has_as_many_trials_on_every_task():
    counts = [len(set(tune.VALUES[name][method])) for name in tune.TASKS for method in tune.KEY_OF]
    assert set(counts) == {3}


def test_the_readme_picture(tmp_path):
    study.save_picture(FIXTURE, tmp_path / "training.png")
    with Image.open(tmp_path / "training.png") as picture:
        colours = {colour[:3] for _, colour in picture.getcolors(10**6)}
    assert {(0xD5, 0x5E, 0x00), (0x00, 0x72, 0xB2)} <= colours
