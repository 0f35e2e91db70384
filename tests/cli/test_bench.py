import re
import sys

import pytest

from pcbf_gym.benchmark import recording, results
from pcbf_gym.cli import bench, main
from pcbf_gym.environments.registration import ENV_IDS


def test_a_short_run_of_every_section(tmp_path, capsys, quick_spawn):
    out = tmp_path / "new" / "bench.md"
    assert main(["bench", "--plants", "linear", "--length", "0.01", "--out", str(out)]) == 0
    text = capsys.readouterr().out
    assert out.read_text(encoding="utf-8") == text
    assert "target" not in text.lower() and "## Construction and memory" in text
    for workload in (*recording.WORKLOADS, "batch of 256"):
        assert f"| linear | {workload} | filter |" in text
        assert float(re.search(rf"\| {workload} \| recipe \|.* / (\S+) \|", text)[1]) <= 1e-3
    assert "| linear | 10 × horizon | 2 | 100 |" in text
    assert "| linear | 10 × states | 20 | 10 |" in text
    assert "## PPO on 8 environments" in text


def test_training_is_skipped_without_the_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert main(["bench", "--sections", "training"]) == 0
    assert "pcbf-gym[train]" in capsys.readouterr().out


@pytest.mark.parametrize("length", ["0", "nan", "1e9"])
def test_a_bad_length_is_refused(length, capsys):
    assert main(["bench", "--length", length]) == 2
    assert "--length" in capsys.readouterr().err


def test_the_choices_are_those_of_the_benchmark():
    """The command lists them itself, so that `--help` need not import the benchmark."""
    assert (bench._SECTIONS, bench._WORKLOADS) == (results.SECTIONS, recording.WORKLOADS)
    assert bench._PLANTS == results.PAPER_PLANTS + results.LARGER_PLANTS
    assert [f"pcbf{name.replace('_', '')}-v0" for name in bench._PLANTS] == [*map(str.lower, ENV_IDS[:6])]
