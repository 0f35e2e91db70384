import re
import runpy

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env

from pcbf_gym import PCBFShield
from pcbf_gym.analysis.trials import run_trial

IDS = [
    "envs.pendulum:UprightPendulum-v0",
    "envs.mountain_car:CarefulMountainCar-v0",
    "envs.cruise_control:CruiseControl-v0",
    "envs.inverted_pendulum:TemptedInvertedPendulum-v0",
]


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("env_id", IDS)
def test_each_script_violates_only_without_the_shield(env_id, capsys, caplog, monkeypatch):
    monkeypatch.setattr(gym, "register", lambda *args, **kwargs: None)
    runpy.run_module(env_id.split(":")[0], run_name="__main__")
    output = capsys.readouterr().out
    counts = {name: int(count) for name, count in re.findall(r"(\w+): (\d+) violations", output)}
    assert counts["shielded"] == 0 < counts["unshielded"]
    assert "flag: False" not in output and not caplog.records


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|infinity|different from the unwrapped)")
@pytest.mark.parametrize("env_id", IDS)
def test_each_id_is_a_sound_environment_that_the_shield_keeps_safe(env_id):
    env = gym.make(env_id)
    check_env(env, skip_render_check=True)
    assert type(gym.make(env.spec).unwrapped) is type(env.unwrapped)
    trial = run_trial(PCBFShield(env), "bang-bang", 200)
    assert (trial.violations, trial.not_safe, trial.uncovered) == (0, 0, 0)
    assert trial.largest_model_error < 1e-6 or env.get_wrapper_attr("plant").disturbance_set is not None
