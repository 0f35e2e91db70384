"""Studies of plants with obstacles, parameters, discrete actions or no rest."""

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure

from pcbf_gym import FiniteSet, PCBFShield, Terminal, keep_out
from pcbf_gym.environments.window import state_window
from pcbf_gym.model.comparison import plant_numbers
from pcbf_gym.report import portraits, tables
from pcbf_gym.report.comparison import group
from pcbf_gym.training import load_agent, load_study
from pcbf_gym.training.study.evaluation import FIRST_HELD_OUT_SEED, PHASES
from pcbf_gym.training.study.mpc import TaskMPC
from pcbf_gym.training.study.replay import replay
from pcbf_gym.training.study.subject import Subject
from tests.analysis.toy_worlds import GLIDER, RADIUS, STEPPER, WALKER, Field
from tests.training.toy_studies import tiny_study


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr("pcbf_gym.training.scaling._SAMPLE_EPISODES", 3)


def test_a_study_among_obstacles_draws_the_episodes_own(tmp_path):
    stored = tiny_study("Field-v0", steps=100).run(tmp_path, progress=False)
    (comparison,) = group(stored.runs)
    assert not stored.failures and not any(each.violations for each in comparison.first.episodes["training"])
    assert "Field-v0 has no MPC: it plans within fixed polytopes" in tables.results([comparison]).note

    axes = Figure().subplots()
    portraits.phase_portrait(axes, comparison.first)
    puddle = Field().reset(seed=FIRST_HELD_OUT_SEED)[0][2:]
    drawn = axes.patches[0].get_path().get_extents().get_points()
    assert drawn == pytest.approx(puddle + np.array([[-RADIUS], [RADIUS]]), abs=0.01)
    assert (len(axes.lines), len(axes.collections)) == (1, 0)  # nothing from other episodes

    (tmp_path / comparison.first.settings.folder / "scenes.json").unlink()
    assert "damaged" in load_study(tmp_path).failures["Field-v0/ppo-shielded-seed0"]


def test_dqn_and_ppo_train_replay_and_resume_on_discrete_actions(tmp_path):
    options = {"n_envs": 2, "ppo.n_steps": 25, "batch_size": 10, "n_epochs": 1, "learning_starts": 40}
    study = tiny_study("Board-v0", algos=["dqn", "ppo"], steps=50, eval_episodes=1, hyperparameters=options)
    stored = study.run(tmp_path, progress=False)
    assert not stored.failures and study.run(tmp_path, progress=False) == stored
    for run in (run for run in stored.runs if run.settings.algo):
        assert not any(each.violations for each in run.episodes["training"] + run.episodes["shield_on"])
        assert run.scenes["shield_on"].is_shared
        folder, env = tmp_path / run.settings.folder, gym.make("Board-v0")
        assert env.action_space.contains(load_agent(folder, env)(env.reset(seed=0)[0]))
        assert replay(folder, PHASES["shield_on"], 1) == run.episodes["shield_on"]


@pytest.mark.parametrize(
    ("env_id", "algo", "choices"), [("Board-v0", "sac", "ppo, dqn"), ("Field-v0", "dqn", "ppo, sac, td3")]
)
def test_an_algorithm_for_other_actions_is_refused_before_anything_is_written(
    tmp_path, env_id, algo, choices
):
    with pytest.raises(ValueError, match=f"{algo} cannot act in {env_id}.*Choose from {choices}"):
        tiny_study(env_id, algos=["ppo", algo], hyperparameters={}).run(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_registered_shield_leaves_its_parameter_fn_behind(register):
    register("Guarded-v0", lambda: PCBFShield(Field(), WALKER, parameter_fn=lambda env: env.puddle))
    observation, info = Subject.named("Guarded-v0").unshielded().reset(seed=0)
    assert info["parameters"].tolist() == observation[2:].tolist()


@pytest.mark.parametrize(
    ("plant", "changes"),
    [
        (WALKER, {"constraints": lambda x, p: [keep_out.circle(x, p, 0.31)]}),
        (WALKER, {"input_constraints": lambda x, u: [u[0] * u[1] - 0.5]}),
        (WALKER, {"parameters": [0.5, 0.1]}),
        (STEPPER, {"input_set": FiniteSet(STEPPER.input_set.points[::-1])}),
        (GLIDER, {"terminal": Terminal(backup=lambda x: [-1.0])}),
    ],
)
def test_a_changed_plant_has_another_fingerprint(plant, changes):
    before, same, after = (
        [np.ravel(part).tolist() for part in plant_numbers(each, each.terminal, state_window(each))]
        for each in (plant, plant.replace(), plant.replace(**changes))
    )
    assert before == same != after


@pytest.mark.parametrize(("plant", "reason"), [(WALKER, "constraints"), (GLIDER, "has none")])
def test_the_mpc_refuses_what_it_would_ignore(plant, reason):
    with pytest.raises(ValueError, match=reason):
        TaskMPC(plant)


def test_maskable_ppo_needs_no_correction():
    pytest.importorskip("sb3_contrib")
    from agents import train_masked

    logged = train_masked.train(steps=1, verbose=0).logger.name_to_value
    assert (logged["shield/violations"], logged["shield/intervention_rate"]) == (0, 0)
