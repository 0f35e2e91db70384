import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from pcbf_gym import PCBFShield, Plant, PlantEnv, Polytope
from pcbf_gym.training import ShieldTeacher, Study, VecPCBFShield
from pcbf_gym.training.corrections import Corrections, edges_between
from tests.training.toy_studies import TINY_PPO, tiny_study

# The next state is the action, so the safe actions are those up to 0.5, of a range from -1 to 3.
FOLLOWER = Plant.linear(
    [[0.0]], [[1.0]], state_set=Polytope.box(-2, 0.5), input_set=Polytope.box(-1, 3), horizon=1
)


def tempted(scale=1.0):
    return PlantEnv(FOLLOWER, reward=lambda state, action: scale * (1 + state[0]), episode_steps=25)


def rescaled(env):
    env = gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))
    env.action_space = gym.spaces.Box(-1, 1, (1,))  # Gymnasium 0.28.1 leaves the old one
    return env


def ppo(venv, policy="MlpPolicy", **options):
    network = {"net_arch": [], "log_std_init": -1.0}
    settings = {"n_steps": 50, "batch_size": 50, "n_epochs": 4, "learning_rate": 0.02, "gamma": 0.0}
    return PPO(policy, venv, policy_kwargs=network, seed=0, **settings | options)


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach().numpy()


@pytest.fixture(autouse=True)
def update_after_each_rollout(monkeypatch):
    monkeypatch.setattr("pcbf_gym.training.teacher._STEPS_BETWEEN_UPDATES", 100)


def test_the_agent_stops_just_short_of_the_edge_where_it_would_otherwise_lean():
    def learnt_action(callback):
        model = ppo(VecPCBFShield(DummyVecEnv([tempted] * 4))).learn(1600, callback=callback)
        return model.predict(np.float32([0.4]), deterministic=True)[0].item()

    assert learnt_action(None) > 0.5
    assert -0.1 < learnt_action(ShieldTeacher()) < 0.5


@pytest.mark.parametrize("normalize", [False, True])
def test_the_scale_of_the_reward_changes_nothing(normalize):
    def trained(scale):
        venv = DummyVecEnv([lambda: rescaled(PCBFShield(tempted(scale)))] * 2)
        return weights(ppo(VecNormalize(venv) if normalize else venv).learn(300, callback=ShieldTeacher()))

    usual = trained(1.0)
    np.testing.assert_allclose(trained(1000.0), usual, atol=1e-4)
    np.testing.assert_allclose(trained(0.001), usual, atol=1e-4)


def test_an_edge_passes_through_the_applied_action_and_faces_the_proposal():
    edges = edges_between(np.array([[0.5, 0.9]]), np.array([[0.2, 0.5]]))
    np.testing.assert_allclose(edges, [[0.6, 0.8, 0.52]])


@pytest.mark.parametrize(
    ("mean", "leans", "loss"), [(2.0, True, 0.8), (0.45, False, 0.025), (-0.5, False, 0.0)]
)
def test_only_a_mean_beyond_the_edge_or_within_its_margin_is_pulled(mean, leans, loss):
    policy = ppo(tempted()).policy
    torch.nn.init.constant_(policy.action_net.bias, mean)
    corrections = Corrections(policy, kept=10, margin=0.05)
    seen, edge = np.float32([[0.0]]), np.array([[1.0, -0.25]])
    corrections.add(seen, edge)
    assert corrections.is_beyond(seen, edge).tolist() == [leans]
    assert corrections.loss().item() == pytest.approx(loss, abs=1e-6)


def frozen_at(mean, noise, teacher):
    """After one rollout of two episodes by a policy that cannot learn."""
    model = ppo(PCBFShield(tempted()), learning_rate=0.0)
    torch.nn.init.zeros_(model.policy.action_net.weight)
    torch.nn.init.constant_(model.policy.action_net.bias, mean)
    torch.nn.init.constant_(model.policy.log_std, np.log(noise))
    return model.learn(50, callback=teacher)


class Watched(ShieldTeacher):
    steps = ()

    def _charge(self, charges):
        proposed, applied = self.locals["clipped_actions"], self.locals["infos"][0]["shield_action"]
        self.steps += ((proposed.item(), applied.item(), charges.item()),)
        super()._charge(charges)


@pytest.mark.parametrize(("mean", "leaning_price"), [(0.3, 0.0), (0.7, 0.3)])
def test_the_charge_is_for_leaning_nearness_and_size_and_noise_is_no_leaning(mean, leaning_price):
    frozen_at(mean, 0.4, teacher := Watched(clearance=0.2))
    proposed, applied, charges = np.transpose(teacher.steps)
    # Half-widths: 1.25 of the state, so the clearance begins at 0.25, and 2 of the action.
    near, size = np.maximum(applied - 0.25, 0) / 0.25, (proposed - applied) / 2
    assert 10 < (size > 0).sum() < 40
    np.testing.assert_allclose(charges, leaning_price * (size > 0) + 0.3 * near + 3 * size**2, atol=1e-6)


def test_a_run_of_corrections_shows_one_edge_and_each_episode_begins_another():
    frozen_at(2.0, 0.01, teacher := ShieldTeacher())
    assert teacher._corrections._memory.size() == 2


def test_a_wider_clearance_keeps_the_agent_further_from_the_bound():
    def learnt_action(clearance):
        env = PlantEnv(FOLLOWER, reward=lambda state, action: 5 + state[0], episode_steps=25)
        model = ppo(VecPCBFShield(DummyVecEnv([lambda: copy.deepcopy(env)] * 4)))
        model.learn(1600, callback=ShieldTeacher(clearance=clearance))
        return model.predict(np.float32([0.0]), deterministic=True)[0].item()

    assert learnt_action(0.6) < 0.0 < learnt_action(0.0)


def test_one_teacher_can_teach_a_second_agent():
    teacher = ShieldTeacher()
    ppo(PCBFShield(tempted())).learn(100, callback=teacher)
    never_corrected = frozen_at(-0.5, 0.01, teacher)
    assert never_corrected.num_timesteps == 50 and teacher._corrections._memory.size() == 0


class InDict(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Dict(state=env.observation_space)

    def observation(self, observation):
        return {"state": observation}


def test_dict_observations_a_second_call_and_saving(tmp_path):
    model = ppo(InDict(PCBFShield(tempted())), "MultiInputPolicy")
    torch.nn.init.constant_(model.policy.action_net.bias, 2.0)  # it leans, so the price must leave its floor
    teacher = ShieldTeacher()
    first_price = teacher.price
    model.learn(100, callback=teacher).learn(100, callback=teacher)
    assert teacher.price != first_price
    assert teacher._loss_weight > 0
    assert not model.policy.optimizer._optimizer_step_pre_hooks
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(weights(PPO.load(tmp_path / "model")), weights(model))


class Halved(gym.ActionWrapper):
    def action(self, action):
        return action / 2


@pytest.mark.parametrize(
    ("make_model", "message"),
    [
        (lambda: ppo(tempted()), "needs a shield"),
        (lambda: ppo(Halved(PCBFShield(tempted()))), "changes actions"),
        (lambda: ppo(gym.make("CartPole-v1")), "needs PPO and continuous actions, got PPO with Discrete"),
        (lambda: SAC("MlpPolicy", PCBFShield(tempted()), buffer_size=10), "got SAC"),
    ],
)
def test_what_it_cannot_teach_is_refused(make_model, message):
    with pytest.raises(ValueError, match=message):
        make_model().learn(50, callback=ShieldTeacher())


@pytest.mark.parametrize("name", ["target_rate", "clearance"])
@pytest.mark.parametrize("share", [-0.1, 2, float("nan"), "low"])
def test_what_is_no_share_is_refused(name, share):
    with pytest.raises(ValueError, match=f"{name} is a share .* between 0 and 1"):
        ShieldTeacher(**{name: share})


@pytest.mark.parametrize("pull", [-1, float("inf"), None])
def test_a_pull_that_is_no_weight_is_refused(pull):
    with pytest.raises(ValueError, match="pull must be a finite number"):
        ShieldTeacher(pull)


def test_a_study_trains_by_it_behind_the_shield(tmp_path):
    study = tiny_study(methods=["taught"], hyperparameters=TINY_PPO | {"target_rate": 0.0})
    (run,) = (run for run in study.run(tmp_path, progress=False).runs if run.settings.algo)
    assert sum(episode.violations for episode in run.episodes["training"]) == 0
    assert run.training["final_multiplier"] > ShieldTeacher().price


def test_a_study_refuses_other_algorithms_and_discrete_actions_before_it_writes(tmp_path):
    with pytest.raises(ValueError, match="taught needs ppo, got sac"):
        Study(algos=["ppo", "sac"], methods=["taught"])
    with pytest.raises(ValueError, match="taught needs continuous actions"):
        Study(["PCBFCartPoleDiscrete-v0"], methods=["taught"]).run(tmp_path / "study")
    assert not (tmp_path / "study").exists()
