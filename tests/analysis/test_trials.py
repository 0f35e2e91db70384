"""The evidence of docs/evidence.md, at a small size."""

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, PlantEnv, SafetyFilter, plants
from pcbf_gym.analysis.trials import (
    AGENTS,
    Recovery,
    compare_backends,
    random_linear_plant,
    run_recovery,
    run_trial,
)
from pcbf_gym.environments import ENV_IDS

PAPER_IDS, LARGER_IDS = ENV_IDS[:2], ENV_IDS[2:6]


@pytest.mark.parametrize("agent", ["constant", "random", "bang-bang", "edge-seeking"])
@pytest.mark.parametrize("env_id", PAPER_IDS)
def test_hostile_agents_violate_only_without_the_shield(env_id, agent):
    assert run_trial(gym.make(env_id), agent, 50).violations > 0
    trial = run_trial(PCBFShield(gym.make(env_id)), agent, 400)
    assert (trial.steps, trial.episodes, trial.violations, trial.not_safe) == (400, 4, 0, 0)
    assert trial.interventions > trial.steps / 10


@pytest.mark.parametrize("env_id", LARGER_IDS)
def test_the_larger_plants_stay_safe(env_id):
    assert run_trial(gym.make(env_id), "edge-seeking", 100).violations > 0
    trial = run_trial(PCBFShield(gym.make(env_id)), "edge-seeking", 150)
    assert (trial.violations, trial.not_safe) == (0, 0)


@pytest.mark.parametrize("seed", [1, 9])
def test_random_linear_plants_stay_safe_and_the_backends_agree(seed):
    plant = random_linear_plant(seed)
    assert run_trial(PCBFShield(PlantEnv(plant)), "bang-bang", 300).violations == 0
    agreement = compare_backends(PlantEnv(plant), 8)
    assert agreement.only_fast_is_safe == agreement.only_reference_is_safe == 0
    assert agreement.largest_gap < 1e-3


def test_only_the_robust_shield_withstands_disturbances():
    def violations(**options):
        env = gym.make("PCBFLinearShielded-v0", disturbance_set=0.03, disturbance="corners", **options)
        return run_trial(env, "bang-bang", 500).violations

    assert violations() == 0 < violations(plant=plants.linear())


@pytest.mark.parametrize("env_id", PAPER_IDS)
def test_recovery_keeps_to_the_budget(env_id):
    env = PCBFShield(gym.make(env_id))
    for seed in range(5):
        recovery = run_recovery(env, "edge-seeking", 40, seed)
        assert recovery.statuses[0] == "recovering" and recovery.steps_to_return > 0
        assert recovery.decrease_shortfall <= 1e-4 and recovery.budget_excess <= 1e-4


def test_a_broken_promise_would_show():
    recovery = Recovery(np.array([1.0, 0.5, 0.0, 2.0]), np.array([1.0, 0.5, 0.0]), ["recovering"] * 3)
    assert (recovery.decrease_shortfall, recovery.budget_excess) == (0.25, 1.25)
    assert recovery.steps_to_return is None
    assert Recovery(np.array([1.0, 0.0, 0.5, 0.0]), np.ones(3), []).steps_to_return == 3


def test_the_gentle_agent_needs_no_shield_near_the_equilibrium():
    assert run_trial(gym.make("PCBFCartPole-v0", start=[0.1, 0, 0.02, 0]), "gentle", 150).violations == 0


def test_the_edge_seeking_agent_rides_the_edge_of_the_safe_set():
    plant = plants.linear()
    safety, act = SafetyFilter(plant), AGENTS["edge-seeking"](plant, np.random.default_rng(0))
    states = [np.zeros(2)]
    for _ in range(300):
        states.append(plant.step(states[-1], safety.filter(states[-1], act(states[-1])).action))
    assert np.mean(~safety.is_safe(1.01 * np.array(states))) > 0.7
