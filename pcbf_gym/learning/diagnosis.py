"""Why recorded steps do not make a good model, in sentences that name the cause and the fix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from pcbf_gym.arrays import Array
from pcbf_gym.learning.error_bound import ErrorBound
from pcbf_gym.learning.error_cost import ErrorCost
from pcbf_gym.learning.regression import Fit, sparse_fit, unexplained
from pcbf_gym.learning.terms import Factors
from pcbf_gym.learning.transitions import Transitions, fewest_steps

_NOTABLE = 0.05  # of a state's usual move: less is left by any fit of a smooth plant
_EXPLAINED = 0.4  # of an error may remain. With noisy readings alone, the past leaves 0.7 or more
_LONGEST_DELAY = 5  # steps, that are looked for
_FEW_VALUES = 3
_CHANCE = 1e-4  # that a useless input seems as useful
_JUMP = 25.0  # times the error of nine steps in ten; smooth plants gave up to 15
_SMALLEST_JUMP = 0.5  # of a state's usual move


class Diagnosis:
    """Asks what the best smooth model of the steps leaves unexplained, whichever model is in use."""

    def __init__(self, data: Transitions, factors: Factors, state_names: Sequence[str]) -> None:
        self._data, self._factors, self._names = data, factors, list(state_names)
        self._has_enough = len(data) >= fewest_steps(len(state_names), data.actions.shape[1])
        self._chosen = np.hstack([data.states, data.actions])
        self._moves = data.next_states - data.states
        self._usual_move = np.sqrt(np.mean(self._moves**2, axis=0)) + 100 * data.resolution
        self._fit = sparse_fit(
            factors,
            data,
            self._moves,
            np.diag(1 / self._usual_move),
            _largest_share(self._usual_move),
            _NOTABLE / 10,
        )
        self._columns = factors.columns(self._fit.terms, data.points)

    def findings(self) -> list[str]:
        """Each cause would also show as those after it, so only the first is named."""
        if not self._has_enough:
            return []
        if late := self._late_actions():
            return late
        return (self._hidden_parameter() or self._missing_state() or self._jumps()) + self._idle_inputs()

    def require_effective_inputs(self) -> None:
        if self._has_enough and len(self._idle) == self._data.actions.shape[1]:
            raise ValueError(" ".join(["No action can keep this plant safe.", *self.findings()]))

    @cached_property
    def _idle(self) -> list[int]:
        """The inputs without which a fit is as good, by an F-test."""
        n, points = len(self._names), self._data.points
        scaled = (points - self._factors.centre) / self._factors.half_range
        idle = []
        for entry in range(n, n + self._data.actions.shape[1]):
            others = self._columns[:, [entry not in term for term in self._fit.terms]]
            own = np.hstack([scaled[:, [entry]] ** [1, 2, 3], scaled[:, [entry]] * scaled[:, :n]])
            without, within = (
                np.sum(unexplained(columns, self._moves) ** 2, axis=0)
                + len(points) * self._data.resolution**2
                for columns in (others, np.hstack([others, own]))
            )
            spare = len(points) - others.shape[1] - own.shape[1]
            ratio = np.max(without / within - 1) * spare / own.shape[1]
            idle += [entry - n] * bool(fdtrc(own.shape[1], spare, max(ratio, 0.0)) > _CHANCE)
        return idle

    def _idle_inputs(self) -> list[str]:
        return [
            f"Entry {index} of the action has no measurable effect on any state. Check that it reaches the "
            "plant and varies independently of the state, and that the state includes what it moves."
            for index in self._idle
        ]

    def _late_actions(self) -> list[str]:
        """One earlier action explains nearly all of the error."""
        left = {lag: self._left_by(self._data.actions, lag).min() for lag in range(1, _LONGEST_DELAY + 1)}
        lag = min(left, key=left.__getitem__)
        if left[lag] > _EXPLAINED / 2:
            return []
        return [
            f"Actions seem to act {lag} step{'s' * (lag > 1)} later than assumed. Add {lag} to delay, here "
            "and in the shield; in logs, pair each step with the action that acted in it."
        ]

    def _hidden_parameter(self) -> list[str]:
        """One that is taken to move constraints alone explains the error, with what it may multiply."""
        data, first = self._data, self._chosen.shape[1]
        partners = np.hstack([np.ones((len(data), 1)), self._chosen])
        for index, values in enumerate(data.parameters.T):
            # Any three values fit a line nearly as well, so they would explain whatever varies by episode.
            if first + index in self._factors.straight or len(np.unique(values)) <= _FEW_VALUES:
                continue
            left = self._left_by(values[:, None] * partners, 0)
            if left.min() <= _EXPLAINED:
                return [
                    f"p[{index}] explains {1 - left.min():.0%} of the error in {self._names[left.argmin()]}, "
                    "but only constraints read it. Put it in the equations, if only roughly in a prior's, or "
                    "give it a second time as a parameter that no constraint reads."
                ]
        return []

    def _missing_state(self) -> list[str]:
        left = self._left_by(self._chosen, 1)
        if left.min() > _EXPLAINED:
            return []
        return [
            f"The state seems incomplete: the step before explains {1 - left.min():.0%} of the error in "
            f"{self._names[left.argmin()]}. Add what is missing, such as a speed or an actuator's state, to "
            "state_fn or the logs, and to the bounds, where it may be left open."
        ]

    def _left_by(self, earlier: Array, lag: int) -> Array:
        """The share of each state's notable error that remains, given these values of `lag` steps before."""
        data = self._data
        breaks = np.append(0, np.cumsum((data.states[1:] != data.next_states[:-1]).any(axis=1)))
        rows = lag + np.flatnonzero(breaks[lag:] == breaks[: max(len(breaks) - lag, 0)])
        columns = np.hstack([self._columns[rows], earlier[rows - lag]])
        if len(rows) < 3 * columns.shape[1]:  # so few would be explained by chance
            return np.ones(len(self._names))
        before, after = (
            unexplained(each, self._moves[rows]).std(axis=0) for each in (self._columns[rows], columns)
        )
        return np.where(before > _NOTABLE * self._usual_move, after / np.maximum(before, 1e-300), 1.0)

    def _jumps(self) -> list[str]:
        """A few steps are far off a fit of all the others."""
        data, fit = self._data, self._fit
        for _ in range(3):
            sizes = np.abs((self._moves - fit(data.points)) / self._usual_move).max(axis=1)
            usual = sizes <= np.quantile(sizes, 0.9)
            fit = Fit.of(self._factors, fit.terms, data[usual], self._moves[usual])
        errors = np.abs(self._moves - fit(data.points))
        limit = np.maximum(_JUMP * np.quantile(errors, 0.9, axis=0), _SMALLEST_JUMP * self._usual_move)
        jumps = (errors > limit).any(axis=1)
        if not jumps.any():
            return []
        row, state = np.unravel_index(np.argmax(errors / limit), errors.shape)
        return [
            f"{self._names[state]} jumps in {jumps.sum():,} of {len(data):,} steps, by up to "
            f"{errors[:, state].max():.3g}, as from the state {_short(data.states[row])}. No smooth model "
            "follows a contact, a limit stop or a reset within a step: put the bounds short of the contact, "
            "and keep resets out of the steps."
        ]


def too_large(
    bound: ErrorBound, cost: ErrorCost, state_names: Sequence[str], causes: Sequence[str]
) -> ValueError:
    """`causes` are sentences on what to try."""
    verdict = "The model's error is too large to withstand."
    return ValueError(" ".join([verdict, blame(bound, cost, state_names), *causes]))


def blame(bound: ErrorBound, cost: ErrorCost, state_names: Sequence[str]) -> str:
    state = int(np.argmax(bound.largest * cost.weights))
    return (
        f"The error in {state_names[state]} costs most: its bound is ±{bound.largest[state]:.3g} a step, and "
        f"all errors together take about {bound.share(cost):.0%} of the room in the bounds or the inputs."
    )


def _largest_share(units: Array) -> Callable[[Array], float]:
    return lambda errors: float(np.sqrt(np.mean((errors / units) ** 2, axis=0)).max())


def _short(state: Array) -> str:
    return "[" + ", ".join(f"{value:.3g}" for value in state) + "]"
