"""A study measures its plant once, and reports what that cost."""

import csv
import pickle
import shutil
import sys

import gymnasium as gym
import pytest

from pcbf_gym import PCBFShield
from pcbf_gym.cli import main
from pcbf_gym.report import write_report
from pcbf_gym.training import load_study
from pcbf_gym.training.study.stored.runs import load_run, save_run
from pcbf_gym.training.study.subject import Subject
from tests.shield.test_delay_and_noise import CART, NOISE, Late, Rig, noisy
from tests.training.toy_studies import FIXTURE, make_measured, tiny_study

VERSION_2 = FIXTURE.with_name("study-v2")  # never regenerate it
ENV = "Measured-v0"


@pytest.fixture
def calls(tmp_path, monkeypatch):
    log = tmp_path / "calls"
    log.touch()
    monkeypatch.setenv("MEASURED_LOG", str(log))
    return lambda: len(log.read_text().splitlines())


def test_a_worker_a_resumed_study_and_a_replay_all_get_the_one_plant(calls, tmp_path, capsys):
    out, study = tmp_path / "study", tiny_study(ENV, steps=100, eval_episodes=1)
    study._prepare(out)
    job = pickle.loads(pickle.dumps(study._prepare(out)[-1]))  # as it reaches a worker on resuming
    save_run(folder := out / job.settings.folder, job(lambda steps: None))
    assert main(["evaluate", str(folder), "--shield", "on"]) == 0
    assert calls() == 1 and len(list(out.glob(f"{ENV}/plant-*.json"))) == 1
    episodes = load_run(folder).episodes
    assert 8 < sum(episode.errors_beyond_bound for episode in episodes["training"]) < 35  # 1 - 0.9² of them
    assert int(capsys.readouterr().out.split()[-1]) == episodes["shield_on"][0].errors_beyond_bound


def test_a_module_that_measures_on_import_does_so_once(calls, tmp_path, monkeypatch):
    (tmp_path / "on_import.py").write_text(
        "import gymnasium, pcbf_gym\n"
        "from tests.training.toy_studies import PLANT, make_short, measure\n"
        "plant = measure(PLANT, 0.002)\n"
        "def make(): return pcbf_gym.WithPlant(make_short(), plant)\n"
        "gymnasium.register('OnImport-v0', 'on_import:make')\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    __import__("on_import")
    study = tiny_study("on_import:OnImport-v0")
    for _ in range(2):  # a study, and the same in a new process
        jobs = study._prepare(tmp_path / "study")
        del sys.modules["on_import"], gym.registry["OnImport-v0"]
    assert calls() == 1 and len(jobs[0].measurements.plants) == 1


def test_other_arguments_are_refused_before_measuring_again(calls, tmp_path, monkeypatch):
    out = shutil.copytree(VERSION_2, tmp_path / "study")
    assert tiny_study(ENV)._prepare(out) == []
    monkeypatch.setattr(gym.spec(ENV), "entry_point", lambda: make_measured(0.02))
    with pytest.raises(ValueError, match=r"has changed.*other arguments"):
        tiny_study(ENV).run(out)
    assert calls() == 0


@pytest.mark.usefixtures("draft_figures")
def test_every_form_of_the_report_gives_the_cost_and_the_errors_beyond_the_bound(tmp_path):
    out = shutil.copytree(VERSION_2, tmp_path / "study")
    report = write_report(out)
    (row,) = csv.DictReader((out / "summary.csv").read_text().splitlines())
    assert (row["calibration_violations"], row["calibration_steps"]) == ("17", "4321")
    assert row["train_errors_beyond_bound"] == "45"
    for text in (" ".join(report.text.split()), report.path.read_text()):
        assert "cost 17 violations in 4,321 steps" in text and "beyond its bound on 45 steps" in text
    for name, cells in (("csv", ",17,4321,"), ("md", "| 17 | 4,321 |"), ("tex", "& 17 & 4,321 &")):
        assert cells in (out / f"tables/results.{name}").read_text()


def test_version_1_has_no_calibration_and_no_count_rather_than_zero():
    for run in load_study(FIXTURE).runs:
        assert run.environment["calibration"] is None
        assert {episode.errors_beyond_bound for each in run.episodes.values() for episode in each} == {None}


def test_a_delay_and_noise_hold_with_and_without_the_shield(register):
    def make():
        return PCBFShield(Late(Rig(start=(0.999, 0.0)), 1), CART, noisy, delay=1, state_error=NOISE)

    subject = Subject.named(register("LateAndNoisy-v0", make))
    assert subject.shielded().safety.plant.state_dim == 3 and subject.judge().is_safe([0.5, 0.0])
    env = subject.unshielded()
    env.reset(seed=0)
    assert not any(env.step([0.0])[-1]["violation"] for _ in range(20))
