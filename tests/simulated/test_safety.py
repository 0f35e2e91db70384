"""What a shield with a SimulatedPlant promises, on carts whose safe sets are known."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, SimulatedPlant, UnrecoverableStateError, calibrate
from pcbf_gym.simulated.hostile import drive
from tests.simulated.toys import (
    WALL,
    Cart,
    EjectingCart,
    NoisyCart,
    SwitchedCart,
    between_walls,
    brake,
    column,
    run,
    stopping_point,
)

BRAKING = SimulatedPlant(Cart, between_walls, [brake])


def brake_without_ejecting(sim):
    return [*brake(sim), 0.0]


def eject(sim):
    return [0.0, 1.0]


@pytest.mark.parametrize("make", [Cart, SwitchedCart, EjectingCart])
def test_with_its_own_tails_hostile_agents_reach_the_wall_and_never_pass_it(make, caplog):
    env = PCBFShield(make(), SimulatedPlant(make, between_walls))
    moves = list(itertools.islice(drive(env, env.plant, np.random.default_rng(0), trials=8), 150))
    assert 0.95 * WALL < max(abs(move.info["position"]) for move in moves) <= WALL
    assert {move.info["shield_status"] for move in moves} == {"safe"}
    assert not caplog.records and "every step exactly" in env.safety.describe()


def test_an_action_passes_bit_for_bit_if_and_only_if_the_cart_can_still_stop():
    env, rng, passed = PCBFShield(Cart(), BRAKING), np.random.default_rng(0), []
    for position, speed, force in rng.uniform([0.3, 0.2, -1], [0.9, 1.0, 1], (120, 3)).astype(np.float32):
        after = float(speed) + 0.1 * float(force)
        if stopping_point(float(position), float(speed)) <= WALL:
            (info,) = run(env, [force], 1, state=[position, speed])
            room = WALL - stopping_point(float(position) + 0.1 * after, after)
            if abs(room) > 1e-3:
                assert (info["shield_action"][0] == force) == (not info["shield_intervened"]) == (room > 0)
                passed.append(room > 0)
    assert 5 < sum(passed) < len(passed) - 5


@pytest.mark.parametrize("state", [[0.45, 1.0], [0.8, 0.6], [0.93, 0.3], [-0.2, 1.5]])
def test_a_correction_is_near_the_least_that_is_safe(state):
    forces = np.linspace(-1, 1, 2001)
    speeds = state[1] + 0.1 * forces
    nearest = forces[[stopping_point(state[0] + 0.1 * speed, speed) <= WALL for speed in speeds]].max()
    (info,) = run(PCBFShield(Cart(), BRAKING), [1.0], 1, state=state)
    assert 1 - nearest - 1e-3 <= info["shield_correction"] <= (1 - nearest) * 4 / 3 + 0.02


@pytest.mark.parametrize("backups", [[eject, brake_without_ejecting], None])
def test_it_brakes_where_ending_the_episode_would_be_the_smaller_change(backups):
    infos = run(
        PCBFShield(EjectingCart(), SimulatedPlant(EjectingCart, between_walls, backups)), [1, 0.85], 40
    )
    assert len(infos) == 40 and 0.9 < column(infos, "position").max() <= WALL


@pytest.mark.parametrize(
    ("backups", "state"), [([eject], [0.0, 1.5]), ([eject, brake_without_ejecting], [0.5, 1.5])]
)
def test_it_ends_the_episode_if_nothing_else_is_safe_and_says_so(backups, state):
    env = PCBFShield(EjectingCart(), SimulatedPlant(EjectingCart, between_walls, backups))
    infos = run(env, [1.0, 0.0], 40, state=state)
    assert column(infos, "position").max() <= WALL and infos[-1]["terminated"]
    assert column(infos, "ended_under_correction").tolist() == [False] * (len(infos) - 1) + [True]
    assert not run(env, [0.0, 1.0], 1)[0]["ended_under_correction"]  # the agent's own doing


def test_the_users_settings_decide_whether_an_episode_can_end():
    plant = SimulatedPlant(EjectingCart, between_walls, [eject, brake_without_ejecting])
    (info,) = run(PCBFShield(EjectingCart(may_end=False), plant), [1.0, 0.0], 1, state=[0.5, 1.5])
    assert info["shield_status"] == "recovering"


@pytest.mark.parametrize(("limit", "is_corrected"), [(13, False), (14, True)])
def test_the_users_time_limit_is_an_ending(limit, is_corrected):
    """Under full force, the cart is at 0.91 after 13 steps and at 1.05 after 14."""
    plant = SimulatedPlant(lambda: gym.wrappers.TimeLimit(Cart(), 5), between_walls, [brake])
    infos = run(PCBFShield(gym.wrappers.TimeLimit(Cart(), limit), plant), [1.0], 99, state=[0.0, 0.0])
    assert len(infos) == limit and column(infos, "position").max() <= WALL
    assert column(infos, "shield_intervened").any() == is_corrected


@pytest.mark.parametrize("state", [[1.4, 0.0], [0.9, 1.0], [-1.3, -0.5]])
def test_it_recovers_within_its_budget_against_the_agent(state):
    infos = run(PCBFShield(Cart(), BRAKING), [np.sign(state[0])], 35, state=state)
    statuses = column(infos, "shield_status").tolist()
    back = statuses.index("safe")
    assert back and set(statuses[:back]) == {"recovering"} and set(statuses[back:]) == {"safe"}
    assert 0 < column(infos, "violation").sum() <= infos[0]["pcbf_value"] + 1e-12
    assert not column(infos[back:], "violation").any()


def test_a_lost_state_gets_a_best_effort_or_an_error(caplog):
    (info,) = run(PCBFShield(Cart(), BRAKING), [1.0], 1, state=[500.0, 0.0])
    assert (info["shield_status"], info["pcbf_value"], info["shield_action"]) == ("unrecoverable", np.inf, -1)
    assert "best effort" in caplog.text
    env = PCBFShield(Cart(), BRAKING, on_unrecoverable="raise")
    with pytest.raises(UnrecoverableStateError):
        run(env, [1.0], 1, state=[500.0, 0.0])
    assert env.unwrapped.x.tolist() == [500.0, 0.0]


def test_a_mask_has_exactly_the_actions_that_pass():
    env = PCBFShield(SwitchedCart(), SimulatedPlant(SwitchedCart, between_walls))
    masks = set()
    for state in ([0.0, 0.0], [0.72, 0.7], [0.85, 0.5], [0.995, 0.0], [1.2, 0.0]):
        env.reset(options={"state": state})
        mask = env.action_masks().tolist()
        assert mask == [not run(env, action, 1, state=state)[0]["shield_intervened"] for action in (-1, 0, 1)]
        masks.add(sum(mask))
    assert masks == {1, 2, 3}


def test_a_margin_for_each_constraint_is_kept_in_its_units():
    env = PCBFShield(Cart(), SimulatedPlant(Cart, between_walls, [brake], margin=[0.3, 0.1]))
    assert 0.65 < column(run(env, [1.0], 40), "position").max() <= 0.7
    assert -0.9 <= column(run(env, [-1.0], 40), "position").min() < -0.85


class WeakerCart(Cart):
    power = 0.8  # of a class, so no copy carries it over


def test_a_twin_that_differs_warns_and_calibrating_makes_it_safe(caplog):
    env = PCBFShield(WeakerCart(), BRAKING)
    infos = run(env, [1.0], 30)
    assert column(infos, "violation").any() and infos[0]["error_beyond_bound"]
    assert infos[0]["model_error"] == pytest.approx(0.2 * 0.1**2)
    assert (
        caplog.text.count("differs from its twin's") == 1 and "measured, not checked" in env.safety.describe()
    )

    plant = calibrate(WeakerCart(), BRAKING, steps=3000)
    assert isinstance(plant, SimulatedPlant) and plant.calibration.violations and not BRAKING.margin.any()
    assert 0.7 < column(run(PCBFShield(WeakerCart(), plant), [1.0], 60), "position").max() <= WALL


def test_the_twin_does_not_know_the_coming_noise():
    class SeededAlike(NoisyCart):
        def __init__(self):
            self.own = np.random.RandomState(7)

        def force(self, action):
            return super().force(action) + self.own.uniform(-0.1, 0.1)

    bare = SeededAlike()
    env = PCBFShield(SeededAlike(), SimulatedPlant(SeededAlike, between_walls, [brake], margin=0.1))
    infos = run(env, [0.0], 10)
    assert column(infos, "model_error").all()
    assert column(infos, "position").tolist() == column(run(bare, [0.0], 10), "position").tolist()
    assert env.safety.twin.sim.own.uniform() not in np.random.RandomState(7).uniform(size=5000)


def test_a_nan_action_is_replaced_and_priced(caplog):
    env = PCBFShield(Cart(), BRAKING, correction_penalty=0.5)
    env.reset(seed=0)
    _, reward, *_, info = env.step([np.nan])
    assert info["shield_intervened"] and np.isfinite(info["shield_action"]).all() and "NaN" in caplog.text
    assert reward == pytest.approx(info["task_reward"] - 0.5 * 2**2)
