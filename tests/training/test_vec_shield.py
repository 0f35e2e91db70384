"""Both shields among Stable-Baselines3's tools."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecMonitor,
    VecNormalize,
)

from pcbf_gym import PCBFShield, Plant, PlantEnv, Polytope
from pcbf_gym.training.vec_shield import VecPCBFShield

TOTALS = ("episode_violations", "episode_interventions")


def play(venv, steps=20):
    rng = np.random.default_rng(0)
    venv.seed(0)
    venv.reset()
    space = venv.action_space
    record = [venv.step(rng.uniform(space.low, space.high, (venv.num_envs, 1))) for _ in range(steps)]
    venv.close()
    return record


def assert_same_steps(actual, expected):
    for (*arrays, infos), (*expected_arrays, expected_infos) in zip(actual, expected, strict=True):
        for array, expected_array in zip(arrays, expected_arrays, strict=True):
            np.testing.assert_allclose(array, expected_array, atol=1e-5)
        for info, expected_info in zip(infos, expected_infos, strict=True):
            assert info.keys() == expected_info.keys()
            for key, value in expected_info.items():
                assert type(info[key]) is type(value) and info[key] == pytest.approx(value, abs=1e-5), key


@pytest.mark.parametrize(("stem", "start"), [("Linear", "unsafe"), ("Nonlinear", "safe")])
def test_gives_what_a_vector_of_single_shields_gives(stem, start, caplog):
    def make(env_id, **options):
        return DummyVecEnv([lambda n=n: gym.make(env_id, n, start=start, **options) for n in (3, 4, 6)])

    batched = VecPCBFShield(make(f"PCBF{stem}-v0"), correction_penalty=0.5)
    assert_same_steps(play(batched), play(make(f"PCBF{stem}Shielded-v0", correction_penalty=0.5)))
    assert not caplog.records


def test_a_plant_made_from_a_lambda_works_in_subprocesses():
    plant = Plant.discrete(
        lambda x, u: [x[0] + 0.5 * x[1], x[1] + 0.2 * np.sin(x[0]) + u[0]],
        state_set=Polytope.box([-1, -1], [1, 1]),
        input_set=Polytope.box(-1, 1),
        horizon=6,
    )

    def plain():
        return PlantEnv(plant, reward=lambda x, u: x[0], episode_steps=7)

    expected = play(DummyVecEnv([lambda: PCBFShield(plain())]))
    assert any(step[-1][0]["shield_intervened"] for step in expected)
    assert_same_steps(play(SubprocVecEnv([lambda: PCBFShield(plain())])), expected)
    assert_same_steps(play(VecPCBFShield(SubprocVecEnv([plain]))), expected)


def test_monitor_records_the_shields_totals(tmp_path):
    env = Monitor(gym.make("PCBFLinearShielded-v0"), str(tmp_path), info_keywords=TOTALS)
    env.reset(seed=0)
    interventions = sum(env.step([1.5])[-1]["shield_intervened"] for _ in range(100))
    env.close()
    assert (tmp_path / "monitor.csv").read_text().split()[-1].endswith(f",0,{interventions}")


def with_single_shields():
    return make_vec_env("PCBFLinearShielded-v0", 2, seed=0, monitor_kwargs={"info_keywords": TOTALS})


def with_a_vector_shield():
    venv = DummyVecEnv([lambda: gym.make("PCBFLinear-v0")] * 2)
    return VecMonitor(VecPCBFShield(venv), info_keywords=TOTALS)


@pytest.mark.parametrize("make", [with_single_shields, with_a_vector_shield])
def test_ppo_trains_with_normalisation_and_evaluation(make):
    evaluation = EvalCallback(
        VecNormalize(make(), training=False), n_eval_episodes=2, eval_freq=128, verbose=0
    )
    model = PPO("MlpPolicy", VecNormalize(make()), n_steps=128, batch_size=256, n_epochs=1, seed=0)
    model.learn(256, evaluation)
    assert [episode["episode_violations"] for episode in model.ep_info_buffer] == [0, 0]
    assert all(episode["episode_interventions"] > 0 for episode in model.ep_info_buffer)
    assert 0 < evaluation.last_mean_reward <= 100


def test_interventions_are_marked_as_by_a_single_shield():
    frames = []
    for venv in (VecPCBFShield(make_vec_env("PCBFLinear-v0", 2)), make_vec_env("PCBFLinearShielded-v0", 2)):
        play(venv, 5)
        frames.append(venv.render())
    np.testing.assert_array_equal(*frames)


class Doubling(VecEnvWrapper):
    def __init__(self, venv):
        super().__init__(venv, action_space=gym.spaces.Box(-3, 3, (1,)))

    reset = step_wait = None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: make_vec_env("PCBFLinear-v0", wrapper_class=gym.wrappers.ClipAction), "Put it outside"),
        (lambda: Doubling(make_vec_env("PCBFLinear-v0")), r"Doubling\(VecPCBFShield\(env\)\)"),
        (lambda: make_vec_env("PCBFLinearShielded-v0"), "already shielded"),
        (
            lambda: SubprocVecEnv([lambda: gym.wrappers.ClipAction(gym.make("PCBFLinear-v0"))], "fork"),
            "Put it outside",
        ),
    ],
)
def test_what_cannot_be_shielded_is_refused(make, message):
    venv = make()
    with pytest.raises(ValueError, match=message):
        VecPCBFShield(venv)
    venv.close()


def test_a_replay_buffer_gets_the_penalty_on_either_side_of_vec_normalize():
    def stored_rewards(arrange):
        venv = arrange(make_vec_env("PCBFLinear-v0", 2, seed=0))
        model = SAC("MlpPolicy", venv, learning_starts=99, buffer_size=40, seed=0).learn(40)
        return model.replay_buffer.rewards

    inside = stored_rewards(lambda venv: VecPCBFShield(VecNormalize(venv), correction_penalty=100.0))
    outside = stored_rewards(lambda venv: VecNormalize(VecPCBFShield(venv, correction_penalty=100.0)))
    np.testing.assert_array_equal(inside, outside)
    assert inside.mean() < -1


class Counting(VecEnvWrapper):
    """Pays an integer, and has its own idea of a state."""

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, _, dones, infos = self.venv.step_wait()
        return observations, np.ones(self.num_envs, int), dones, [info | {"state": 0} for info in infos]


def test_a_vector_wrapper_inside_may_change_rewards_and_info():
    venv = make_vec_env("PCBFLinear-v0", env_kwargs={"start": [0.0, 0.0]})
    venv = VecPCBFShield(Counting(venv), correction_penalty=0.5)
    venv.reset()
    _, rewards, _, (info,) = venv.step(np.array([[2.9]]))
    assert rewards == pytest.approx([0.5], abs=1e-2)
    assert info["state"] == pytest.approx([0.7, 0.7], abs=1e-2) and info["model_error"] == 0
