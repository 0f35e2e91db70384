"""A filter for actions that act late: its plant has the pending actions as further states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, as_numbers, as_rows
from pcbf_gym.model import Ellipsoid, FiniteSet, Plant, Polytope, Terminal
from pcbf_gym.model.delay import delayed, delayed_backup, padded
from pcbf_gym.model.terminal import has_backup
from pcbf_gym.safety.options import for_each_state


def with_delay(plant: Plant, delay: int, options: dict[str, Any]) -> tuple[Plant, dict[str, Any]]:
    """The plant with its pending actions as states, and a filter's options for that plant."""
    if not delay:
        return plant, options
    late, options = delayed(plant, delay), dict(options)
    if has_backup(options.get("terminal")):
        options["terminal"] = delayed_backup(options["terminal"], plant, delay)
    _check_options_fit(late, delay, options)
    for name in {"margin", "state_error"} & options.keys():  # pending actions are known exactly
        options[name] = padded(for_each_state(options[name], name, plant), late.state_dim - plant.state_dim)
    return late, options


class PendingActions:
    """For each environment, the actions that were given and have yet to act, oldest first."""

    def __init__(self, plant: Plant, delay: int) -> None:
        self._own_size, self._input_size = plant.state_dim, plant.input_dim
        self._at_start = pending_at_start(plant, delay)
        self._rows: dict[int, Array] = {}

    def appended_to(self, x: ArrayLike, row: int = 0) -> Array:
        """One state, or an array of them, of one environment. Those that have theirs stay as they are."""
        states = np.atleast_1d(as_numbers(x, "The state"))
        if states.shape[1:] == (1,) and self._own_size > 1:  # a column
            states = states[:, 0]
        if self._has_them(states):
            return states
        pending = self._rows.get(row, self._at_start)
        return np.concatenate([states, np.broadcast_to(pending, (*states.shape[:-1], len(pending)))], -1)

    def appended_to_each(self, states: ArrayLike, rows: Sequence[int] | None) -> Array:
        """One state of each environment."""
        states = as_numbers(states, "states")
        if states.ndim != 2:
            states = as_rows(states, self._own_size, "states")
        rows = range(len(states)) if rows is None else rows
        if len(set(rows)) != len(rows):
            raise ValueError(f"With a delay, a batch takes each environment once, but rows is {rows}.")
        if self._has_them(states):
            return states
        if len(rows) != len(states):
            raise ValueError(f"There are {len(states)} states but {len(rows)} rows.")
        pending = [self._rows.get(row, self._at_start) for row in rows]
        return np.hstack([states, np.reshape(pending, (len(rows), len(self._at_start)))])

    def give(self, row: int, state: Array, action: Array) -> None:
        """The oldest action at the end of `state` has acted, and this one waits."""
        self._rows[row] = np.concatenate([state[self._own_size + self._input_size :], action])

    def reset(self, rows: Sequence[int] | None) -> None:
        for row in list(self._rows) if rows is None else rows:
            self._rows.pop(row, None)

    def _has_them(self, states: Array) -> bool:
        full_size = self._own_size + len(self._at_start)
        if states.shape[-1] not in (self._own_size, full_size):
            raise ValueError(
                f"A state must have {self._own_size} entries, or {full_size} with the pending actions after "
                f"them, oldest first; got shape {states.shape}."
            )
        return bool(states.shape[-1] == full_size)


def pending_at_start(plant: Plant, delay: int) -> Array:
    """The input nearest to zero is taken to act until the first action arrives."""
    inputs, zero = plant.input_set, np.zeros(plant.input_dim)
    if isinstance(inputs, FiniteSet):
        return np.tile(inputs.points[inputs.nearest(zero)], delay)
    return np.tile(np.clip(zero, *inputs.bounding_box), delay)


def _check_options_fit(late: Plant, delay: int, options: dict[str, Any]) -> None:
    horizon = options.get("horizon")
    if isinstance(horizon, int | np.integer) and horizon <= delay:
        raise ValueError(
            f"horizon={horizon} ends before an action acts, with delay={delay}. Lengthen it, or leave it out."
        )
    for name in ("terminal", "lyapunov"):
        if _dimension(options.get(name)) not in (None, late.state_dim):
            raise ValueError(
                f"With delay={delay}, {name} must be given for {late.state_dim} states: the plant's own, "
                "then the pending actions, oldest first. Or leave it out, or give delay=0."
            )


def _dimension(option: Any) -> int | None:
    region = option.set if isinstance(option, Terminal) else option
    if region is None or isinstance(region, str):  # a backup has no set
        return None
    return region.dim if isinstance(region, Polytope | Ellipsoid) else len(np.atleast_1d(region))
