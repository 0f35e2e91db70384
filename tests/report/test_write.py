import csv
import json
import re
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

from pcbf_gym.report import curves, write_report
from pcbf_gym.report.comparison import group
from pcbf_gym.report.style import COLOURS
from pcbf_gym.training import load_study
from pcbf_gym.training.study.stored.runs import save_failure
from tests.training.toy_studies import FIXTURE

NAME = "=<b>$my_{env$</b>"


def stored_columns(run, phase):
    return json.loads((FIXTURE / "PCBFLinear-v0" / run / "episodes.json").read_text())[phase]


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """The fixture with awkward names, one failed run, and a summary that a spreadsheet has saved."""
    folder = shutil.copytree(FIXTURE, tmp_path_factory.mktemp("report") / "study")
    for path in folder.glob("*/*/run.json"):
        header = json.loads(path.read_text())
        header["settings"]["env"] = header["environment"]["plane"]["names"][0] = NAME
        path.write_text(json.dumps(header))
    save_failure(folder / "PCBFLinear-v0/ppo-shielded-seed2", "seed <2>", "OSError: <disk> full\n\ndetails")
    (folder / "summary.csv").write_text("sep=;\r\nenv;steps\r\nx;2,0E+03\r\n", encoding="utf-16")
    return folder, write_report(folder)


def test_the_summary_has_a_row_for_each_run(reported):
    with (reported[0] / "summary.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 4
    for row in rows:
        run = f"{row['algo']}-{row['method']}-seed{row['seed']}"
        held_out = stored_columns(run, "shield_on" if row["method"] == "shielded" else "shield_off")
        assert (row["env"], row["steps"]) == ("'" + NAME, "2000")
        assert int(row["train_violations"]) == sum(stored_columns(run, "training")["violations"])
        assert int(row["eval_violations"]) == sum(held_out["violations"])
        assert float(row["eval_return"]) == pytest.approx(np.mean(held_out["task_return"]))
        assert float(row["steps_per_second"]) > 0


def test_the_page_answers_first_stands_alone_and_names_the_failure(reported):
    page = reported[1].path.read_text(encoding="utf-8")
    violations = sum(sum(stored_columns(f"ppo-unshielded-seed{s}", "training")["violations"]) for s in (0, 1))
    answer = page.index("had 0 violations in 4,000 steps (40 episodes)")
    assert answer < page.index(f"had {violations:,} violations") < page.index("<table") < page.index("<img")
    assert "<b>seed &lt;2&gt;</b>: OSError: &lt;disk&gt; full" in page
    assert list(reported[1].failures) == ["seed <2>"]
    assert NAME not in page
    assert not re.search(r'<script|<link|href=|src="(?!data:)|url\(', page)
    assert "stable-baselines3 2." in page


def test_tables_and_figures_are_files_too(reported):
    folder, report = reported
    names = ("results", "limits", "training", "evaluation", "recovery", "time")
    expected = {f"{name}.{suffix}" for name in names for suffix in ("csv", "md", "tex")}
    assert {path.name for path in (folder / "tables").iterdir()} == expected
    shown = report.path.read_text(encoding="utf-8").count("<img")
    assert len(list(folder.glob("figures/*.png"))) == len(list(folder.glob("figures/*.pdf"))) == shown == 9


@pytest.mark.parametrize("seeds", [1, 2])
def test_curves_end_at_the_totals_and_have_bands_only_with_several_seeds(seeds):
    (comparison,) = group(run for run in load_study(FIXTURE).runs if run.settings.seed < seeds)
    axes = Figure().subplots()
    curves.cumulative_violations(axes, comparison)
    assert len(axes.collections) == (2 if seeds > 1 else 0)
    assert [line.get_label() for line in axes.lines] == ["unshielded", "shielded"]
    for line in axes.lines:
        runs = [f"ppo-{line.get_label()}-seed{seed}" for seed in range(seeds)]
        totals = [sum(stored_columns(run, "training")["violations"]) for run in runs]
        assert line.get_xydata()[-1].tolist() == [2000, np.mean(totals)]
        assert line.get_color() == COLOURS[line.get_label()]


def test_a_study_in_which_everything_failed_still_has_a_report(tmp_path):
    save_failure(tmp_path / "Env-v0/ppo-shielded-seed0", "Env-v0 ppo shielded seed 0", "MemoryError: ")
    page = write_report(tmp_path).path.read_text(encoding="utf-8")
    assert "No training run has finished." in page
    assert "MemoryError" in page
