"""The report says whether each baseline met its limit, and knows every method."""

import csv
import dataclasses
import json
import shutil

import pytest

from pcbf_gym.report import prose, tables, write_report
from pcbf_gym.report.comparison import group
from pcbf_gym.report.style import COLOURS
from pcbf_gym.training import load_study
from pcbf_gym.training.hyperparameters import MEANINGS, METHOD_DEFAULTS
from pcbf_gym.training.study.episodes import Episode
from pcbf_gym.training.study.stored.runs import load_run
from tests.training.toy_studies import FIXTURE

BASELINES = FIXTURE.with_name("study-v2-baselines")


def made_up(method, violations, seed=0, env="A", inherited=0, **hyperparameters):
    """A run of 2,000 steps that always violates at first, and that often in its last 200."""
    run = load_run(BASELINES / f"PCBFLinear-v0/ppo-{method}-seed0")
    options = run.settings.hyperparameters | hyperparameters
    training = [
        Episode(end_step=1800, length=1800, violations=1800),
        Episode(end_step=2000, length=200, violations=violations, inherited_violations=inherited),
    ]
    settings = dataclasses.replace(run.settings, seed=seed, env=env, hyperparameters=options)
    return dataclasses.replace(run, settings=settings, episodes=run.episodes | {"training": training})


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ([made_up("penalty", 2)], ["yes", 0.01, 0.01, 1, 1, 200]),
        ([made_up("penalty", 3)], ["no", 0.015, 0.01, 0, 1, 200]),
        ([made_up("penalty", 0, inherited=200)], ["no", 1.0, 0.01, 0, 1, 200]),
        ([made_up("penalty", 3), made_up("penalty", 0, seed=1)], ["yes", 0.0075, 0.01, 1, 2, 400]),
        ([made_up("penalty", 8), made_up("lagrangian", 0, cost_limit=0.05)], ["yes", 0.04, 0.05, 1, 1, 200]),
    ],
)
def test_the_last_tenth_of_training_is_held_to_the_studys_limit(runs, expected):
    assert tables.limits(group(runs)).rows[0] == ["A", "PPO", "penalty", *expected]


def test_the_answer_says_where_a_limit_was_met():
    runs = [made_up("penalty", 1), made_up("penalty", 50, env="B"), made_up("lagrangian", 0)]
    assert " ".join(prose.findings(group(runs))) == (
        "The penalty baseline met its limit of 1.00% in 1 of 2 comparisons, ending with 0.50% to 25.00% of "
        "steps in violation. The lagrangian baseline met its limit of 1.00%, ending with 0.00% of steps in "
        "violation."
    )


def test_the_answer_gives_the_violations_with_the_shield_off():
    paths = FIXTURE.glob("*/ppo-shielded-seed*/episodes.json")
    played = [json.loads(path.read_text())["shield_off"] for path in paths]
    violations, steps = (sum(sum(each[key]) for each in played) for key in ("violations", "length"))
    (answer,) = prose.findings(group(load_study(FIXTURE).runs))
    assert f"shielded agents violated on {violations / steps:.2%} of held-out steps" in answer


def test_every_form_of_a_released_studys_report_gives_the_verdict(tmp_path, monkeypatch):
    monkeypatch.setattr("pcbf_gym.report.write.galleries", lambda comparison: [])  # they take seconds
    folder = shutil.copytree(BASELINES, tmp_path / "study")
    stored = json.loads((folder / "PCBFLinear-v0/ppo-lagrangian-seed0/episodes.json").read_text())["training"]
    late = [index for index, end in enumerate(stored["end_step"]) if end > 1800]
    rate = sum(stored["violations"][i] for i in late) / sum(stored["length"][i] for i in late)

    report = write_report(folder)
    for text in (" ".join(report.text.split()), report.path.read_text()):
        assert f"lagrangian baseline missed its limit of 1.00%, ending with {rate:.2%}" in text
        assert "Baselines against their limit" in text
    assert f"| lagrangian | no | {rate:.2%} | 1.00% |" in (folder / "tables/limits.md").read_text()
    row = list(csv.DictReader((folder / "summary.csv").read_text().splitlines()))[-1]
    assert (float(row["final_violation_rate"]), row["cost_limit"], row["met_limit"]) == (rate, "0.01", "no")


def test_every_method_has_a_meaning_and_a_colour_of_its_own():
    assert METHOD_DEFAULTS.keys() <= MEANINGS.keys() <= COLOURS.keys()
    assert len(set(COLOURS.values())) == len(COLOURS)
