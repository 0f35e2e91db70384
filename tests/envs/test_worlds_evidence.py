import re
import runpy

import gymnasium as gym
import numpy as np
import pytest

from experiments import worlds_evidence
from experiments.episodes import Episode
from experiments.worlds import CASES, nearest_approach


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("example", ["cartpole", "arena", "battery"])
def test_each_script_violates_only_without_the_shield(example, capsys, caplog, monkeypatch):
    monkeypatch.setattr(gym, "register", lambda *args, **kwargs: None)
    runpy.run_module(f"envs.{example}", run_name="__main__")
    counts = dict(re.findall(r"(\w+): (\d+) violations", capsys.readouterr().out))
    assert int(counts["shielded"]) == 0 < int(counts["unshielded"])
    assert not caplog.records


def test_the_battery_is_charged_ahead_of_the_peak_whatever_the_agent_does(capsys):
    worlds_evidence.main(["--only", "battery", "--steps", "10"])
    row = capsys.readouterr().out.splitlines()[-1]
    assert row.startswith("| battery | 576 | 0 | 576 `safe` |")
    assert float(re.search(r"gains (\S+) to", row)[1]) > 5


def test_violations_come_from_the_states_and_from_the_simulators_verdict():
    def count(charges, ended=False):
        infos = [{"state": np.array([charge]), "cost": 0.0} for charge in charges]
        return worlds_evidence.violations(CASES["battery"], Episode(infos, 0.0, ended, []))

    assert count([5, 2, 20]) == 0
    assert count([5, np.nextafter(2, 0), np.nan]) == 2
    assert count([5, 5], ended=True) == 1


def test_a_start_at_the_edge_is_no_approach():
    assert nearest_approach([np.array([0.01, 0.5, 1.0, 0.3])]) == 0.3
