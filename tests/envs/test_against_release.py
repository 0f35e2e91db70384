import re

import pytest

from experiments import against_release
from experiments.release import safe_states
from experiments.release.checkout import HERE
from pcbf_gym import plants


def test_a_checkout_corrects_as_much_as_itself(tmp_path, capsys):
    plants.linear().save(tmp_path / "linear.json")  # saves starting a third process
    choice = ["--plant", "linear", "--workload", "bang-bang", "recovery"]
    against_release.main([str(HERE), *choice, "--quick", "--steps=20", f"--cache={tmp_path}"])
    output = capsys.readouterr().out
    assert len(re.findall(r"mean × [\d.]+.* correction × 1.000 \(\d+ steps, 0 no longer safe", output)) == 2
    assert re.search(r"linear, construction: [\d.]+ s", output)


@pytest.mark.parametrize("source", ["envs.pendulum", "filter.md"])
def test_a_checkout_keeps_its_own_safe_states(source):
    assert source in safe_states.sources()
    rows = safe_states.kept(safe_states.sampled(source, 10))
    assert rows and all(0 < then == now for _, then, now in rows)


def test_a_folder_that_is_no_checkout_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        against_release.main([str(tmp_path)])
    assert "git worktree add" in capsys.readouterr().err
