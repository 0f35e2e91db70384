"""Small versions of what measures a SimulatedPlant."""

import gymnasium as gym
import pytest

from experiments import simulator_evidence
from pcbf_gym import SimulatedPlant, WithPlant
from pcbf_gym.benchmark import results, simulators, tables
from tests.simulated.toys import WALL, Cart, between_walls, brake

PLANT = SimulatedPlant(Cart, between_walls, [brake])


def test_the_evidence_counts_from_the_environment(monkeypatch):
    case = simulator_evidence.Case(Cart, PLANT, lambda sim, info: abs(info["position"]) / WALL)
    monkeypatch.setitem(simulator_evidence.CASES, "cart", case)
    _, _, unshielded, shielded, used, *_ = simulator_evidence.row("cart", 60, trials=4)
    assert int(unshielded) > 0 == int(shielded) and 90 < float(used.rstrip("%")) <= 100


def test_the_benchmark_counts_the_twins_steps(monkeypatch):
    spec = gym.envs.registration.EnvSpec("Twin-v0", lambda: WithPlant(Cart(), PLANT))
    monkeypatch.setitem(gym.registry, spec.id, spec)
    timing = simulators.time_twin(spec.id, 0.02)
    assert timing.twin_steps >= 3 * timing.steps == 120  # it takes two steps of a tail to tell its motion
    assert "| twin steps a step |" in tables.markdown(results.Results(1.0, simulators={"cart": timing}))


def test_the_study_keeps_a_row_a_run_and_sums_over_seeds(tmp_path, monkeypatch):
    from experiments import velocity_study

    pytest.importorskip("mujoco")
    monkeypatch.setattr(velocity_study, "PPO", {"n_envs": 1, "n_steps": 50, "batch_size": 50, "n_epochs": 1})
    row, path = velocity_study.run("Hopper:lagrangian:0", steps=50, episodes=1), tmp_path / "results.csv"
    for seed, violations in enumerate((3, 4)):
        velocity_study.append(path, row | {"run": f"Hopper:lagrangian:{seed}", "violations": violations})
    assert "| Hopper | lagrangian | 2 × 50 | 7 |" in velocity_study.table(velocity_study.stored(path))


def test_the_animation_draws_the_torso_where_it_is():
    from experiments import robot_animation

    pytest.importorskip("mujoco")
    film = robot_animation.record(gym.make("PCBFHalfCheetahVelocity-v0"), 3)
    assert film.limbs.shape == (3, 8, 2, 2) and film.limbs[0, 0, :, 1] == pytest.approx(0.7, abs=0.2)
