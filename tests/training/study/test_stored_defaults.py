"""A stored study keeps its settings when the defaults change."""

import dataclasses
import shlex
import shutil

import gymnasium as gym
import pytest

from experiments import study as published
from pcbf_gym.cli import main
from pcbf_gym.training import Study, load_agent, load_study
from pcbf_gym.training.hyperparameters import ALGO_DEFAULTS, DEFAULT_STEPS, METHOD_DEFAULTS
from pcbf_gym.training.study.stored.runs import load_run
from pcbf_gym.training.study.subject import Subject
from pcbf_gym.training.study.train import train
from tests.training.toy_studies import FIXTURE, tiny_study

# Release 19a7c80 made this folder with this command. Never regenerate it.
BASELINES = FIXTURE.with_name("study-v2-baselines")
COMMAND = (
    "compare --env PCBFLinear-v0 --methods penalty lagrangian --steps 2000 --seeds 1 --eval-episodes 2 "
    "--set n_envs=4 n_steps=125 'policy_kwargs={\"net_arch\": [8]}'"
)
# The first with a defaults.json: that command, with the methods lagrangian and taught. Never regenerate it.
WITH_DEFAULTS = FIXTURE.with_name("study-v2-defaults")


def change_defaults(monkeypatch):
    ppo = ALGO_DEFAULTS["ppo"] | {"gamma": 0.5, "clip_range": 0.05}
    ppo["policy_kwargs"] = ppo["policy_kwargs"] | {"log_std_init": -3.0, "ortho_init": False}
    monkeypatch.setitem(ALGO_DEFAULTS, "ppo", ppo)
    monkeypatch.setitem(DEFAULT_STEPS, "ppo", 777)
    for method, key in (
        ("penalty", "violation_penalty"),
        ("lagrangian", "cost_limit"),
        ("shielded", "correction_penalty"),
    ):
        monkeypatch.setitem(METHOD_DEFAULTS[method], key, 0.77)
    for name, value in (("methods", ["penalty"]), ("seeds", 7), ("eval_episodes", 7)):
        monkeypatch.setattr(Study, name, type(getattr(Study, name))(value))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The released study, under other defaults."""
    change_defaults(monkeypatch)
    monkeypatch.setattr("pcbf_gym.cli.report.write_and_print", lambda folder: 0)
    return shutil.copytree(BASELINES, tmp_path / "study")


def compare(command, folder):
    return main([*shlex.split(command), "--out", str(folder)])


def asked_for(command, folder):
    """The settings of the command's runs, by the name of their folders. Nothing is trained."""
    asked = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "pcbf_gym.training.study.planning.missing_jobs", lambda runs, *_: asked.extend(runs) or []
        )
        patch.setattr("pcbf_gym.cli.report.write_and_print", lambda folder: 0)
        assert compare(command, folder) == 0
    return {run.folder.as_posix(): run for run in asked}


def test_the_released_command_extends_its_study_and_trains_as_the_release_did(folder):
    lost = "PCBFLinear-v0/ppo-lagrangian-seed0"
    # The study keeps a run of the method, so repeating seed 0 can be checked against the release.
    header = (folder / lost).rename(folder / lost.replace("seed0", "seed1")) / "run.json"
    header.write_text(header.read_text().replace('"seed": 0', '"seed": 1'))
    assert compare(f"{COMMAND} --seeds 2", folder) == 0

    stored = load_study(folder)
    assert not stored.failures
    assert len(stored.runs) == 6
    for run in (run for run in stored.runs if run.settings.algo):
        settings = dataclasses.replace(run.settings, seed=0)
        assert settings == load_run(BASELINES / settings.folder).settings
    repeated, released = load_run(folder / lost), load_run(BASELINES / lost)
    # Another machine's rounding moves this a little; another rule or rate moves it by far more.
    assert repeated.training["final_multiplier"] == pytest.approx(released.training["final_multiplier"], 0.05)


@pytest.mark.parametrize(
    "command",
    [
        COMMAND,
        f"{COMMAND} multiplier_rate=0.01 cost_limit=0.01 violation_penalty=0.3",
        "compare --env PCBFLinear-v0 --methods penalty lagrangian --seeds 1",
    ],
)
def test_what_a_command_leaves_out_comes_from_the_stored_runs(folder, command):
    stored = {run.settings.folder.as_posix(): run.settings for run in load_study(folder).runs}
    assert asked_for(command, folder) == {name: run for name, run in stored.items() if run.algo}


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ("violation_penalty=0.77", "violation_penalty=0.3"),
        ("gamma=0.5", "gamma=0.9"),
        ("--eval-episodes 50", "eval_episodes=2"),
        ("--steps 4000", "steps=2000"),
    ],
)
def test_a_given_setting_that_differs_is_refused_even_if_it_is_a_default(folder, option, named, capsys):
    assert compare(f"{COMMAND} {option}", folder) == 2
    assert named in capsys.readouterr().err
    assert [path.name for path in folder.iterdir()] == ["PCBFLinear-v0"]


def test_a_released_study_keeps_the_released_defaults_where_its_runs_do_not_say(folder):
    asked = asked_for("compare", folder).values()
    assert {(run.method, run.seed) for run in asked} == {
        (method, seed) for method in ("unshielded", "shielded") for seed in range(3)
    }
    other = asked_for("compare --methods penalty shielded", folder)
    penalty, shielded = (other[f"PCBFNonlinear-v0/ppo-{name}-seed0"] for name in ("penalty", "shielded"))
    assert (penalty.steps, penalty.eval_episodes) == (160_000, 50)
    assert penalty.hyperparameters["violation_penalty"] == 0.3
    assert shielded.hyperparameters["gamma"] == 0.9
    assert "clip_range" not in shielded.hyperparameters
    assert shielded.hyperparameters["correction_penalty"] == 0.77  # it has no run yet


def test_the_published_study_extends_a_released_folder_in_its_own_settings(folder, tmp_path, monkeypatch):
    asked, (study,) = [], published.PARTS["linear"]
    monkeypatch.setattr(
        "pcbf_gym.training.study.planning.missing_jobs", lambda runs, *_: asked.extend(runs) or []
    )
    assert published.keeping_stored_settings(study, tmp_path / "new") is study
    published.keeping_stored_settings(study, folder).run(folder, progress=False)
    last = {run.method: run for run in asked if run.seed == 4}
    assert {run.steps for run in last.values()} == {2000}
    assert last["lagrangian"].hyperparameters["multiplier_rate"] == 0.01
    assert last["taught"].hyperparameters["pull"] == published.TUNED["linear"]["pull"]


def test_a_stored_study_with_its_own_defaults_file_opens_and_extends(tmp_path, monkeypatch):
    change_defaults(monkeypatch)
    folder = shutil.copytree(WITH_DEFAULTS, tmp_path / "study")
    stored = load_study(folder)
    assert len(stored.runs) == 4 and not stored.failures
    asked = asked_for(f"{COMMAND.replace('penalty lagrangian', 'lagrangian taught')} --seeds 2", folder)
    for run in (run.settings for run in stored.runs if run.settings.algo):
        second = dataclasses.replace(run, seed=1)
        assert asked[second.folder.as_posix()] == second
    other = asked_for("compare --env Other-v0 --methods lagrangian", folder)["Other-v0/ppo-lagrangian-seed0"]
    assert (other.hyperparameters["cost_limit"], other.hyperparameters["gamma"]) == (0.01, 0.9)
    assert "multiplier_gain" in other.hyperparameters


def test_a_stored_taught_run_without_a_clearance_trains_as_its_release_did():
    folder = WITH_DEFAULTS / "PCBFLinear-v0/ppo-taught-seed0"
    released = load_run(folder)
    repeated = train(released.settings, Subject.named("PCBFLinear-v0"))
    stored = load_agent(folder, gym.make("PCBFLinear-v0"))
    ours, theirs = (each.model.policy.state_dict() for each in (repeated.agent, stored))
    # Another machine's rounding moves a weight by far less than this, and today's rule by 0.006.
    assert max((ours[name] - theirs[name]).abs().max() for name in ours) < 1e-3
    assert repeated.facts["final_multiplier"] == pytest.approx(released.training["final_multiplier"], 0.01)


def test_a_new_study_records_its_defaults(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        change_defaults(patch)
        tiny_study().run(tmp_path, progress=False)
    asked = asked_for("compare --env Other-v0", tmp_path)
    assert list(asked) == [f"Other-v0/ppo-penalty-seed{seed}" for seed in range(7)]
    run = asked_for("compare --env Other-v0 --methods shielded", tmp_path)["Other-v0/ppo-shielded-seed0"]
    assert (run.steps, run.eval_episodes, run.hyperparameters["correction_penalty"]) == (777, 7, 0.77)


@pytest.mark.parametrize(
    ("content", "message"),
    [("{", "is damaged"), ("[]", "is damaged"), ('{"format_version": 2}', "upgrade pcbf-gym")],
)
def test_unreadable_defaults_are_named(folder, content, message, capsys):
    (folder / "defaults.json").write_text(content)
    assert compare(COMMAND, folder) == 2
    assert message in capsys.readouterr().err
