import shutil

import gymnasium as gym
import numpy as np
import pytest
import torch

from pcbf_gym import PCBFShield, PlantEnv
from pcbf_gym.training import Study, load_agent, load_study, store
from pcbf_gym.training.study.evaluation import FIRST_HELD_OUT_SEED
from tests.training.toy_studies import PLANT, TINY_PPO, Fragile, Witness, make_short, outcomes, tiny_study


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_records_agree_with_what_the_environment_saw(tmp_path, register):
    env, seen = register("Witnessed-v0", Witness), Witness.seen
    for method in ("penalty", "shielded"):
        seen.clear()
        stored = tiny_study(env, methods=[method], seeds=2, eval_episodes=1).run(tmp_path, progress=False)
        (run,) = (run for run in stored.runs if (run.settings.method, run.settings.seed) == (method, 1))
        episodes = run.episodes["training"]
        rewards, violated = np.transpose(seen)
        assert sum(episode.length for episode in episodes) == 200
        assert sum(episode.violations for episode in episodes) == violated.sum()
        assert sum(episode.task_return for episode in episodes) == pytest.approx(rewards.sum(), rel=1e-5)
        assert violated.any() == (method == "penalty")


def test_an_interrupted_study_resumes_to_the_same_results(tmp_path, unbroken, monkeypatch):
    write = store.write_through

    def interrupted_in_the_second_run(path, content):
        if path.name == "traces.json" and "seed1" in path.parent.name:
            raise KeyboardInterrupt
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store, "write_through", interrupted_in_the_second_run)
        tiny_study(seeds=2).run(tmp_path, progress=False)
    assert {path.name for path in tmp_path.glob("*/*")} == {"mpc", "random", "ppo-shielded-seed0"}
    first = snapshot(tmp_path)

    resumed = tiny_study(seeds=2).run(tmp_path, progress=False)
    assert outcomes(resumed) == outcomes(unbroken[1])
    assert first.items() <= snapshot(tmp_path).items()
    assert outcomes(resumed)["ppo-shielded-seed0"] != outcomes(resumed)["ppo-shielded-seed1"]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"steps": 300}, "steps=200"),
        ({"steps": 300, "methods": ["unshielded"]}, "steps=200"),
        ({"start": "unsafe"}, "start=safe"),
        ({"eval_episodes": 3}, "eval_episodes=2"),
        ({"hyperparameters": TINY_PPO | {"clip_range": 0.1}}, "clip_range=the default"),
        ({"hyperparameters": TINY_PPO | {"correction_penalty": 9}}, "correction_penalty=9"),
    ],
)
def test_other_settings_are_refused_and_change_nothing(unbroken, change, named):
    folder, _ = unbroken
    before = snapshot(folder)
    with pytest.raises(ValueError, match=named):
        tiny_study(**change).run(folder, progress=False)
    assert snapshot(folder) == before


def test_a_changed_environment_is_refused(unbroken, monkeypatch):
    edited = gym.envs.registration.EnvSpec("Short-v0", lambda: PlantEnv(PLANT, "regulate", episode_steps=20))
    monkeypatch.setitem(gym.registry, "Short-v0", edited)
    with pytest.raises(ValueError, match="Short-v0 has changed"):
        tiny_study(seeds=3).run(unbroken[0], progress=False)


def test_more_methods_and_algorithms_extend_a_study(tmp_path, unbroken):
    shutil.copytree(unbroken[0], tmp_path, dirs_exist_ok=True)
    before, threads = snapshot(tmp_path / "Short-v0"), torch.get_num_threads()
    tiny_study(methods=["shielded", "shielded-no-penalty"]).run(tmp_path, progress=False)
    small = {"learning_starts": 20, "batch_size": 8, "gradient_steps": 1}
    stored = tiny_study(algos=["sac", "td3"], steps=80, hyperparameters=small).run(tmp_path, progress=False)

    assert before.items() <= snapshot(tmp_path).items()
    assert not stored.failures
    trained = [run for run in stored.runs if run.settings.algo]
    assert [run.settings.algo for run in trained] == ["ppo", "ppo", "ppo", "sac", "td3"]
    assert not any(episode.violations for run in trained for episode in run.episodes["training"])
    assert torch.get_num_threads() == threads
    for name in ("sac-shielded-seed0", "td3-shielded-seed0"):
        assert_replays_its_first_episode(tmp_path / "Short-v0" / name)


def assert_replays_its_first_episode(folder):
    env = PCBFShield(make_short())
    agent = load_agent(folder, env)
    observation, _ = env.reset(seed=FIRST_HELD_OUT_SEED)
    episode_return = 0.0
    for _ in range(20):
        observation, reward, *_ = env.step(agent(observation))
        episode_return += reward
    assert episode_return == pytest.approx(store.load_run(folder).episodes["shield_on"][0].task_return)


def test_a_stored_agent_acts_as_it_did_when_evaluated(unbroken):
    folder = unbroken[0] / "Short-v0" / "ppo-shielded-seed1"
    assert_replays_its_first_episode(folder)
    with pytest.raises(ValueError, match=r"with 3 observations, but this environment has 2"):
        load_agent(folder, make_short(task="regulate"))
    with pytest.raises(ValueError, match="not a trained agent"):
        load_agent(folder.with_name("mpc"), make_short())


def test_a_failing_run_is_named_loses_nothing_and_is_tried_again(tmp_path, register, unbroken):
    study = tiny_study(register("Fragile-v0", Fragile), seeds=2)
    stored = study.run(tmp_path, progress=False)
    assert list(stored.failures) == ["Fragile-v0 ppo shielded seed 1"]
    assert "simulator" in stored.failures["Fragile-v0 ppo shielded seed 1"].splitlines()[0]
    assert set(outcomes(stored)) == {"ppo-shielded-seed0", "mpc", "random"}

    register("Fragile-v0", make_short)
    mended = study.run(tmp_path, progress=False)
    assert not mended.failures
    assert outcomes(mended) == outcomes(unbroken[1])


def test_violations_after_unsafe_starts_are_inherited_and_within_budget(tmp_path):
    stored = tiny_study(start="unsafe", eval_episodes=6).run(tmp_path, progress=False)
    run = next(run for run in stored.runs if run.settings.algo)
    training = run.episodes["training"]
    assert all(episode.total_violation > 0 for episode in training)
    assert sum(episode.inherited_violations for episode in training) > 0
    assert sum(episode.violations for episode in training) == 0
    for episode in run.episodes["recovery_shield_on"]:
        assert episode.steps_to_safety >= 1
        assert 0 < episode.total_violation <= episode.budget + 1e-4 * (1 + episode.budget)


def test_a_foreign_environment_has_no_ceiling_and_no_unsafe_starts(tmp_path):
    pendulum = "envs.pendulum:UprightPendulum-v0"
    with pytest.raises(ValueError, match="only a PlantEnv"):
        tiny_study(pendulum, start="unsafe").run(tmp_path, progress=False)
    tiny_study(pendulum, methods=["unshielded", "shielded"], eval_episodes=1).run(tmp_path, progress=False)
    runs = {run.settings.method: run for run in load_study(tmp_path).runs}
    assert set(runs) == {"unshielded", "shielded", "random"}
    assert set(runs["shielded"].episodes) == {"training", "shield_on", "shield_off"}
    assert sum(episode.violations for episode in runs["shielded"].episodes["training"]) == 0
    assert sum(episode.violations for episode in runs["unshielded"].episodes["training"]) > 0


def test_a_shielded_agent_learns_with_the_default_hyperparameters(tmp_path):
    study = Study(["PCBFLinear-v0"], methods=["shielded"], steps=20_000, seeds=1, eval_episodes=4)
    runs = {run.settings.method: run.episodes for run in study.run(tmp_path, progress=False).runs}
    floor, learned = (
        np.mean([e.task_return for e in runs[name]["shield_on"]]) for name in ("random", "shielded")
    )
    assert learned > 3 * floor
    assert sum(episode.violations for episode in runs["shielded"]["training"]) == 0
    for agent, mpc in zip(runs["shielded"]["shield_on"], runs["mpc"]["shield_off"], strict=True):
        assert agent.task_return <= mpc.task_return + 0.1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"methods": ["shield"]}, "choose from unshielded"),
        ({"algos": []}, "one or more"),
        ({"steps": 0}, "steps must be"),
        ({"seeds": [0, 1]}, "seeds must be"),
        ({"seeds": 10**9}, "at most"),
        ({"start": "random"}, "start must be"),
        ({"hyperparameters": {"gama": 0.9}}, "Did you mean 'gamma'"),
        ({"hyperparameters": {"violation_penalty": 1}}, "no run of this study"),
        ({"hyperparameters": {"gamma": 1.5}}, "between 0 and 1"),
        ({"hyperparameters": {"n_steps": 2.5}}, "whole number"),
        ({"hyperparameters": {"learning_rate": "fast"}}, "a number"),
        ({"hyperparameters": {"learning_rate": lambda left: left}}, "cannot be stored"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, message):
    with pytest.raises(ValueError, match=message):
        Study(**settings)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (tiny_study("Nowhere-v0"), "cannot find the environment"),
        (tiny_study("no_such_module:Id-v0"), "no_such_module"),
        (tiny_study("Pendulum-v1"), "WithPlant"),
        (tiny_study(hyperparameters={"policy_kwargs": {"layers": 3}}), "layers"),
        (tiny_study(hyperparameters={"policy_kwargs": {"activation_fn": "Rely"}}), "torch.nn"),
    ],
)
def test_what_cannot_run_is_refused_before_a_folder_is_made(tmp_path, study, message):
    with pytest.raises(ValueError, match=message):
        study.run(tmp_path / "out")
    assert not (tmp_path / "out").exists()
