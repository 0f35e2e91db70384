import re

import gymnasium as gym

from experiments import safety_evidence, soak
from pcbf_gym import PCBFShield
from pcbf_gym.analysis.trials import run_trial


def test_the_soak_reports_every_round(capsys):
    assert soak.main(["--steps", "500"]) == 0
    assert len(re.findall(r": 0 violations in 50 steps .* MB", capsys.readouterr().out)) == 20


def test_the_evidence_script_reports_attacks_and_recoveries(capsys):
    safety_evidence.main(["--scale", "0.001", "--only", "paper_plants", "recovery"])
    output = capsys.readouterr().out
    assert output.count(", shielded: 0 violations in 100 steps") == 8
    assert "unshielded: 0 violations" not in output and output.count("1 of 1 end inside") == 2


def test_the_evidence_script_sets_robust_shields_against_nominal_ones(capsys):
    safety_evidence.main(["--scale", "0.004", "--only", "nonlinear_disturbances", "mujoco"])
    output = capsys.readouterr().out
    assert len(re.findall(r"robust: 0 violations in 20 steps .* 0 not safe, .* 0 uncovered", output)) == 16
    assert len(re.findall(r"nominal: .* in 2 steps .* 2 uncovered", output)) == 16


def test_a_trial_reports_the_goal_states_and_takes_no_credit_for_its_start():
    def bounds_used(start, agent, steps):
        return run_trial(PCBFShield(gym.make("PCBFCartPole-v0", start=start)), agent, steps).bounds_used

    assert bounds_used([1.9, 0, 0, 0], "gentle", 2) == {"p": 0.0}
    assert 0.9 < bounds_used([0, 0, 0, 0], "constant", 100)["p"] <= 1
