import json
import shlex
import shutil
import subprocess
import sys

import pytest
from PIL import Image

from pcbf_gym.cli import main
from pcbf_gym.report import prose
from pcbf_gym.report.comparison import group
from pcbf_gym.training import load_study
from pcbf_gym.training.study.stored.runs import save_failure
from tests.training.toy_studies import FIXTURE

RUN = str(FIXTURE / "PCBFLinear-v0/ppo-shielded-seed0")


@pytest.mark.usefixtures("draft_figures")
def test_compare_then_evaluate_on_an_environment_in_the_current_folder(tmp_path, monkeypatch, capsys):
    (tmp_path / "my_own_env.py").write_text(
        "import gymnasium, pcbf_gym\n"
        "options = {'plant': pcbf_gym.plants.linear(), 'episode_steps': 10}\n"
        "gymnasium.register('Mine-v0', 'pcbf_gym:PlantEnv', kwargs=options)\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    command = (
        "compare --env my_own_env:Mine-v0 --methods lagrangian --steps 6e2 --seeds 1 --eval-episodes 2 "
        "--set n_envs=5 n_steps=60 batch_size=100 normalize_reward=False 'policy_kwargs={\"net_arch\": [8]}'"
    )
    assert main(shlex.split(command)) == 0
    printed = capsys.readouterr()
    assert "lagrangian" in printed.out
    assert "3/3 runs: 100%" in printed.err
    assert (tmp_path / "runs/compare/report.html").exists()

    (folder,) = tmp_path.glob("runs/compare/*/ppo-lagrangian-seed0")
    header = json.loads((folder / "run.json").read_text())
    assert header["settings"]["hyperparameters"]["policy_kwargs"]["net_arch"] == [8]
    assert header["training"]["final_multiplier"] > 0

    assert main(["evaluate", str(folder), "--gif", "films/agent.gif"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[4:6]]
    stored = json.loads((folder / "episodes.json").read_text())
    for side, mean_return, *_, violations in rows:
        assert float(mean_return) == pytest.approx(
            sum(stored[f"shield_{side}"]["task_return"]) / 2, abs=0.051
        )
        assert int(violations) == sum(stored[f"shield_{side}"]["violations"])
    with Image.open("films/agent.gif") as film:
        assert film.n_frames == 2 * 11


def test_the_fixtures_agent_still_recovers(capsys):
    assert main(["evaluate", RUN, "--start", "unsafe", "--shield", "on", "--episodes", "2"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].count("100.0%") == 2


def test_the_reports_command_asks_for_the_stored_runs(tmp_path, monkeypatch):
    stored, asked = load_study(FIXTURE).runs, []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "pcbf_gym.training.study.planning.missing_jobs", lambda runs, *_: asked.extend(runs) or []
    )
    monkeypatch.setattr("pcbf_gym.cli.report.write_and_print", lambda folder: 0)
    for command in prose.commands(group(stored)):
        assert main(shlex.split(command)[1:]) == 0
    expected = {run.settings.label: run.settings for run in stored if run.settings.algo}
    assert {settings.label: settings for settings in asked} == expected


def test_without_torch_report_works_and_compare_says_what_to_install(tmp_path):
    study = shutil.copytree(FIXTURE, tmp_path / "study")
    save_failure(study / "PCBFLinear-v0/ppo-shielded-seed2", "the third seed", "MemoryError: ")
    script = (
        "import sys; sys.modules.update(torch=None, stable_baselines3=None)\n"
        "from matplotlib.figure import Figure\n"
        "Figure.savefig = lambda *arguments, **options: None  # the rest is matplotlib's, and slow\n"
        "from pcbf_gym.cli import main\n"
        "print([main(['report', 'study']), main(['compare']), main(['evaluate', sys.argv[1]])])"
    )
    done = subprocess.run([sys.executable, "-c", script, RUN], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.endswith("[1, 2, 2]\n"), done.stderr
    assert "failed: the third seed: MemoryError" in done.stderr
    assert done.stderr.count('pip install "pcbf-gym[train]"') == 2
    assert (study / "report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["report", "missing"], "holds no runs"),
        (["report", RUN], "This is one run"),
        (["evaluate", str(FIXTURE)], "try " + RUN),
        (["evaluate", RUN, "--episodes", "0"], "at least 1"),
        (["evaluate", RUN, "--gif", "film.mp4"], "ends in .gif"),
        (["compare", "--env", "PCBFLinaer-v0"], "Did you mean"),
        (["compare", "--jobs", "0"], "jobs must be"),
        (["compare", "--env", "PCBFLinear-v0", "--out", "file"], "cannot store runs in file"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_code_2(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("pcbf-gym: error: ")
    assert message in line
