import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from pcbf_gym.training.shield_callback import ShieldCallback


class Recorder(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.infos = []

    def step(self, action):
        step = self.env.step(action)
        self.infos.append(step[-1])
        return step


def logged(folder):
    events = EventAccumulator(str(next(folder.iterdir()))).Reload()
    tags = [tag for tag in events.Tags()["scalars"] if tag.startswith("shield/")]
    return {tag.removeprefix("shield/"): events.Scalars(tag)[-1].value for tag in tags}


def test_tensorboard_gets_totals_and_the_latest_shares(tmp_path):
    env = Recorder(gym.make("PCBFLinearShielded-v0", start="unsafe", max_episode_steps=16))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0, tensorboard_log=str(tmp_path))
    model.learn(128, ShieldCallback())
    latest = env.infos[64:]
    expected = {
        "violations": sum(info["cost"] for info in env.infos),
        "interventions": sum(info["shield_intervened"] for info in env.infos),
        "fallbacks": 0,
        "errors_beyond_bound": 0,
        "violation_rate": np.mean([info["cost"] for info in latest]),
        "intervention_rate": np.mean([info["shield_intervened"] for info in latest]),
    }
    for status in ("safe", "recovering", "unrecoverable"):
        expected[f"{status}_share"] = np.mean([info["shield_status"] == status for info in latest])
    assert logged(tmp_path) == pytest.approx(expected)
    assert expected["violations"] > 0 and expected["recovering_share"] > 0


def test_an_unshielded_off_policy_run_logs_violations_alone(tmp_path):
    env, callback = Recorder(gym.make("PCBFLinear-v0")), ShieldCallback()
    SAC("MlpPolicy", env, buffer_size=100, seed=0, tensorboard_log=str(tmp_path)).learn(80, callback)
    assert logged(tmp_path).keys() == {"violations", "violation_rate"}
    assert callback.violations == sum(info["cost"] for info in env.infos) > 0


def test_an_environment_with_no_constraints_is_refused():
    with pytest.raises(ValueError, match="WithPlant"):
        PPO("MlpPolicy", "Pendulum-v1", n_steps=64).learn(64, ShieldCallback())
