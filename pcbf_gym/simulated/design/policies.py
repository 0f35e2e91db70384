"""The policies that are tried as tails where the user gives none, fitted to a little random play."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.simulated.actions import Actions
from pcbf_gym.simulated.hostile import AGENTS
from pcbf_gym.simulated.tails import Constant, Damper, Policy, Regulator
from pcbf_gym.simulated.twin.twin import PRIVATE_SEED, Twin

_PLAY_STEPS, _EPISODE_STEPS = 600, 50
_STILL = 1e-9  # of an entry's size: a change that varies by less is a clock's, or rounding
_LAGS = 4  # earlier actions that the fit sees, or it would put a motor's lag down to the state
_RIDGE = 1e-6  # against observations that repeat each other
_RICCATI_STEPS, _DISCOUNT = 300, 0.99  # discounted, since a clock or a drift never stops


class Manner(NamedTuple):
    braking: float  # the extra weight of an entry that the action does not move at once, such as a position
    significance: float  # the standard errors from zero that a term of the fit must be


# Hard braking leaves the most room. Gentle braking, on the plainest terms, suits a plant that fits badly.
_MANNERS = {"hard": Manner(100.0, 4.0), "gently": Manner(1.0, 10.0)}


class Play(NamedTuple):
    """Random steps, a row each. `speeds` are those of MuJoCo's actuators, and empty without it."""

    actions: Array
    earlier_actions: Array  # the few before each, side by side
    state_changes: Array
    observations: Array
    observation_changes: Array
    speed_changes: Array


def random_play(player: Twin, rng: np.random.Generator) -> Play:
    def seen(state: Array) -> list[Array]:
        speeds = np.zeros(0) if player.data is None else player.data.actuator_velocity.copy()
        return [state, player.flat(player.observation), speeds]

    rows, agent = [], AGENTS["random"](player.actions, rng)
    for episode in range(_PLAY_STEPS):
        player.reset(PRIVATE_SEED + episode)
        before, earlier = None, [player.actions.rest] * _LAGS
        for action in itertools.islice(agent, _EPISODE_STEPS):
            outcome = player.step(action)
            after = seen(outcome.state)
            if before is not None and not outcome.terminated and np.isfinite(outcome.state).all():
                state, observation, speeds = (new - old for new, old in zip(after, before, strict=True))
                rows.append((action, np.concatenate(earlier), state, before[1], observation, speeds))
            before, earlier = after, [*earlier[1:], action]
            if outcome.terminated or outcome.truncated:
                break
        if len(rows) >= _PLAY_STEPS:
            break
    if not rows:
        raise ValueError("Every episode of the twin ended at its first step, so there is nothing to plan.")
    return Play(*map(np.array, zip(*rows, strict=True)))


def motion_weights(changes: Array) -> Array:
    """Under random play, the weighted change of a state has a length of about one."""
    size = np.sqrt(np.square(changes).mean(axis=0))
    moves = changes.std(axis=0) > _STILL * np.maximum(size, np.median(size))
    return np.divide(1.0, size * np.sqrt(max(moves.sum(), 1)), out=np.zeros_like(size), where=moves)


def calming_policies(play: Play, actions: Actions) -> list[Policy]:
    """The simplest first."""
    found: list[Policy] = [Constant(actions.rest)]
    if play.speed_changes.shape == play.actions.shape and not actions.is_discrete:
        found.append(_damper(play))
    if play.observations.size and motion_weights(play.observation_changes).any():
        found += [_regulator(play, actions, manner) for manner in _MANNERS]
    return found


def _damper(play: Play) -> Damper:
    effects = np.linalg.lstsq(play.actions - play.actions.mean(axis=0), play.speed_changes, rcond=None)[0]
    # By Gershgorin's theorem, no mix of the speeds then loses more than all of itself in one step.
    reach = np.abs(effects).sum(axis=1)
    return Damper(np.divide(-1.0, reach, out=np.zeros_like(reach), where=reach > 0))


def _regulator(play: Play, actions: Actions, manner: str) -> Regulator:
    """An LQR on a linear fit, whose cost is the observation's change. So it stops wherever it can."""
    (braking, significance), weights = _MANNERS[manner], motion_weights(play.observation_changes)
    moves, count = weights > 0, len(play.actions)
    spread = np.sqrt(np.square(play.observations[:, moves]).mean(axis=0))
    spread = np.where(spread > 0, spread, 1.0)
    # The last state is a constant one, for offsets.
    states = np.column_stack([play.observations[:, moves] / spread, np.ones(count)])
    inputs = (play.actions - actions.middle) / actions.half_width
    known, n = np.hstack([states, inputs]), states.shape[1]
    changes = play.observation_changes[:, moves] / spread
    earlier = (play.earlier_actions - np.tile(actions.middle, _LAGS)) / np.tile(actions.half_width, _LAGS)
    fit, late = np.hsplit(_sparse_fit(np.hstack([known, earlier]), changes, significance), [known.shape[1]])
    fit[:, n:] += late.reshape(len(fit), _LAGS, -1).sum(axis=1)  # as if a lagging action acted at once

    sizes = np.square(changes).mean(axis=0)
    driven_share = np.square(inputs @ fit[:, n:].T).mean(axis=0) / sizes
    cost = fit.T @ (fit / (sizes * (driven_share + 1 / braking))[:, None])
    cost[n:, n:] += np.eye(actions.size) / braking
    step = np.eye(n, known.shape[1]) + np.vstack([fit, np.zeros(known.shape[1])])
    to_go = np.zeros((n, n))
    for _ in range(_RICCATI_STEPS):
        total = cost + _DISCOUNT * step.T @ to_go @ step
        feedback = -np.linalg.lstsq(total[n:, n:], total[n:, :n], rcond=None)[0]
        to_go = total[:n, :n] + total[:n, n:] @ feedback
        to_go = np.clip((to_go + to_go.T) / 2, -1e100, 1e100)  # a mode that no action reaches may grow

    gain = np.zeros((actions.size, len(weights)))
    gain[:, moves] = actions.half_width[:, None] * feedback[:, :-1] / spread
    return Regulator(gain, actions.middle + actions.half_width * feedback[:, -1], manner)


def _sparse_fit(known: Array, changes: Array, significance: float) -> Array:
    """Least squares with only the terms that stand out from the noise. A stray offset makes a tail creep."""
    gram, moments = known.T @ known + _RIDGE * len(known) * np.eye(known.shape[1]), known.T @ changes
    inverse = np.linalg.inv(gram)
    full = inverse @ moments
    errors = np.outer(np.sqrt(np.diag(inverse)), (changes - known @ full).std(axis=0))
    fit = np.zeros_like(full.T)
    for row, kept in enumerate((np.abs(full) > significance * errors).T):
        fit[row, kept] = np.linalg.solve(gram[np.ix_(kept, kept)], moments[kept, row])
    return fit
