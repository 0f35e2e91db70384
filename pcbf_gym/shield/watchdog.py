"""Warnings that the environment has left what the guarantee covers, and why a `safe` status did not hold."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.safety import SafetyFilter, Status
from pcbf_gym.shield.surprises import Surprises

logger = logging.getLogger("pcbf_gym")

Rows = int | slice | np.ndarray

# Relative to the smallest state scale. An error below it is float64 rounding, and skips the filter's check.
_ROUNDING = 1e-13
# Relative to a reading, which often passes through a float32 observation.
_READING_ROUNDING = float(np.finfo(np.float32).eps)

_SAFE = Status.SAFE.value
_CHECK_THE_MODEL = (
    "Check the model, state_fn, delay and any wrapper inside the shield, or allow for the error: "
    "pcbf_gym.calibrate(env, plant) measures it and makes it the plant's disturbance_set."
)
_CAUSES = {
    "push": "the state was pushed by {push:.3g} between two steps, which no shield can foresee. If nothing "
    "moves it on purpose, check that state_fn has no noise, or bound that with state_error.",
    "misreading": "state_fn has been further from the true state than state_error allows. Raise that bound.",
    "change": "a parameter changed by {change:.3g} from what parameter_fn had forecast, which no shield can "
    "foresee. Return a forecast that announces such changes: row k holds k steps from now.",
    "model": "a model error of {error:.3g} in one step, which the guarantee does not cover. "
    + _CHECK_THE_MODEL,
    "margin": "a model error of {error:.3g} in one step. That is within the margin, but errors add up and a "
    "margin proves nothing. Allow for the error with the plant's disturbance_set, which "
    "pcbf_gym.calibrate(env, plant) measures.",
    "first order": "a disturbance of {error:.3g} on a nonlinear plant, where disturbance_set is allowed for "
    "only to first order. Enlarge the set, or add a margin.",
    "backup": "the backup was checked for only so many steps, and did not go on safely after them. Give "
    "Terminal(backup=policy, steps=...) more steps, or a policy that settles sooner.",
    "sampled terminal": "the terminal set's invariance was only sampled. Try terminal='steady_state'.",
    "none": "none was found, since the environment kept to the model. Please report this as a bug.",
}


class Watchdog:
    """Follows each environment from its last `safe` status. Each kind of warning is logged once."""

    def __init__(self, safety: SafetyFilter, margin: ArrayLike, env_count: int) -> None:
        self._safety = safety
        self._has_margin = bool(np.any(margin))
        self._rounding = _ROUNDING * float(safety.plant.state_scale.min())
        nudges = self._rounding * np.eye(safety.plant.state_dim)
        # A disturbance set need not contain zero.
        self._covers_rounding = bool(np.all(safety.covers(np.vstack([nudges, -nudges]))))
        self._warned: set[str] = set()

        self._env_numbers = np.arange(env_count)
        self._promised = np.zeros(env_count, dtype=bool)
        self._last_states = np.zeros((env_count, len(nudges)))
        # The worst of each since the promise was last made.
        self._errors, self._pushes = np.zeros_like(self._last_states), np.zeros(env_count)
        self._surprises = Surprises(env_count)

    def begin_episodes(self, rows: Rows) -> None:
        self._promised[rows] = False

    def watch(
        self,
        rows: Rows,
        states: np.ndarray,
        status: Any,
        forecasts: Sequence[np.ndarray],
        errors: np.ndarray,
        reached: np.ndarray,
    ) -> Any:
        """Note a step from `states`, which had that status, to `reached`, which is `errors` off the model.

        `forecasts` are those that the rows were filtered on, if the plant has parameters. Returns whether
        each error is beyond the bound, or just `False` if all are mere rounding.
        """
        is_exact = self._covers_rounding and length(errors) <= self._rounding
        beyond = False if is_exact else self._check_errors(errors)
        statuses = status.tolist() if isinstance(status, np.ndarray) else [status]
        if forecasts:
            for env, each, forecast in zip(self._numbers(rows), statuses, forecasts, strict=True):
                self._surprises.note(env, forecast, has_lapsed=each != _SAFE and self._promised[env])
        if statuses.count(_SAFE) == len(statuses):
            self._promised[rows], self._errors[rows], self._pushes[rows] = True, errors, 0.0
        else:
            for step in zip(self._numbers(rows), statuses, *np.atleast_2d(states, errors), strict=True):
                self._note(*step)
        self._last_states[rows] = reached
        return beyond

    def check_readings(self, readings: np.ndarray, gaps: np.ndarray, bound: np.ndarray) -> Any:
        """Whether each reading, which is known to be `gaps` from the true state, is beyond `bound`."""
        beyond = (np.abs(gaps) > bound + _READING_ROUNDING * (np.abs(readings) + bound)).any(axis=-1)
        if any_of(beyond) and self._first_time("misread state"):
            logger.warning(
                "state_fn is %.3g from the environment's own state, which is more than state_error allows. "
                "Raise that bound. If the environment's `state` is not the plant's, give the true one with "
                "WithPlant(env, plant, true_state_fn) inside the shield. This warning is not repeated.",
                _size(gaps),
            )
        return beyond

    def report_violations(self, rows: Rows, violated: Any, parameters: np.ndarray | None) -> None:
        """Call after `watch`, with a flag for each of its rows, and the parameters that it was judged by."""
        numbers = self._numbers(rows)
        for index in np.flatnonzero(violated & self._promised[rows]):
            env = numbers[index]
            self._promised[env] = False
            error, push = self._errors[env], self._pushes[env]
            change = (
                0.0 if parameters is None else self._surprises.worst(env, np.atleast_2d(parameters)[index])
            )
            cause = self._likely_cause(error, push, change)
            if self._first_time(cause):
                logger.warning(
                    "The state left the state set or its constraints after a 'safe' status. Likely cause: %s "
                    "info['violation'] reports every step; this warning is not repeated for this cause.",
                    _CAUSES[cause].format(error=_size(error), push=push, change=change),
                )

    def _numbers(self, rows: Rows) -> list[int]:
        return [rows] if isinstance(rows, int) else self._env_numbers[rows].tolist()

    def _first_time(self, kind: str) -> bool:
        """Whether this kind of warning is still to be given. From now on it counts as given."""
        is_new = kind not in self._warned
        self._warned.add(kind)
        return is_new

    def _check_errors(self, errors: np.ndarray) -> Any:
        beyond = np.logical_not(self._safety.covers(errors))
        if any_of(beyond) and self._first_time("uncovered error"):
            logger.warning(
                "The environment's state is %.3g from the plant's prediction, which the shield's guarantee "
                "does not cover. %s info['model_error'] has each step's error, and "
                "info['error_beyond_bound'] marks such steps; this warning is not repeated.",
                _size(errors),
                _CHECK_THE_MODEL,
            )
        return beyond

    def _note(self, env: int, status: str, state: np.ndarray, error: np.ndarray) -> None:
        if status == _SAFE:
            self._promised[env], self._errors[env], self._pushes[env] = True, error, 0.0
        elif self._promised[env]:
            self._pushes[env] = max(self._pushes[env], _size(state - self._last_states[env]))
            worst = self._errors[env]
            if _size(error) > _size(worst) and (self._covers(worst) or not self._covers(error)):
                self._errors[env] = error

    def _likely_cause(self, error: np.ndarray, push: float, change: float) -> str:
        plant, is_covered, is_exact = self._safety.plant, self._covers(error), length(error) <= self._rounding
        terminal = self._safety.terminal
        suspects = {
            "push": push > (0.0 if is_covered else _size(error)),
            "misreading": "misread state" in self._warned,
            "change": change > 0,
            "model": not is_covered,
            "margin": self._has_margin and not is_exact,
            "first order": plant.disturbance_set is not None and not plant.is_linear,
            "backup": terminal.steps > 0 and not terminal.proved,
            "sampled terminal": not terminal.proved,
        }
        return next((cause for cause, applies in suspects.items() if applies), "none")

    def _covers(self, errors: np.ndarray) -> bool:
        return math.isfinite(length(errors)) and bool(np.all(self._safety.covers(errors)))


def any_of(flags: Any) -> bool:
    """For one flag or an array of them, several times quicker than `np.any`."""
    return True in flags.tolist() if isinstance(flags, np.ndarray) else bool(flags)


def length(array: np.ndarray) -> float:
    """A bound on every entry, NaN if any is. On small arrays it is several times quicker than `max`."""
    return math.sqrt(np.vdot(array, array))


def _size(array: np.ndarray) -> float:
    return float(np.abs(array).max())
