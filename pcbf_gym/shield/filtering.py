"""The filter of a shield, whose states are the plant's own followed by any pending actions."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array
from pcbf_gym.model import Ellipsoid, Plant, Polytope, Terminal
from pcbf_gym.model.delay import checked_delay, delayed, delayed_backup, padded
from pcbf_gym.model.terminal import has_backup
from pcbf_gym.safety import SafetyFilter
from pcbf_gym.safety.options import for_each_state

_MOST_READINGS = 16  # of one start that are tried: each costs a solve


def shield_filter(plant: Plant, delay: int = 0, **options: Any) -> SafetyFilter:
    """`SafetyFilter(plant, **options)`, on the delayed plant if there is a delay."""
    if checked_delay(delay, plant) == 0:
        return SafetyFilter(plant, **options)
    late = delayed(plant, delay)
    if has_backup(options.get("terminal")):
        options["terminal"] = delayed_backup(options["terminal"], plant, delay)
    _check_options_fit(late, delay, options)
    for name in {"margin", "state_error"} & options.keys():  # pending actions are known exactly
        options[name] = padded(for_each_state(options[name], name, plant), late.state_dim - plant.state_dim)
    return SafetyFilter(late, **options)


class AtStart:
    """A shield's filter, asked about the plant's own states as an episode begins.

    The actions `pending` act first. A state is safe if the corners of its possible readings are.
    """

    def __init__(self, safety: SafetyFilter, pending: Array, state_error: Array) -> None:
        self._safety, self._pending, self.horizon = safety, pending, safety.horizon
        self._misreadings = _corners(state_error)

    def is_safe(self, x: ArrayLike, parameters: ArrayLike | None = None) -> bool:
        readings = self.with_pending(self._misreadings + np.asarray(x))
        return all(self._safety.is_safe(reading, parameters) for reading in readings)

    def value(self, x: ArrayLike, parameters: ArrayLike | None = None) -> float:
        return float(self._safety.value(np.append(x, self._pending), parameters))

    def with_pending(self, states: Array) -> Array:
        """Rows of the plant's own states as the filter takes them."""
        return np.hstack([states, np.tile(self._pending, (len(states), 1))])


def _corners(half_widths: Array) -> Array:
    """Of the box around zero: all of them, or a fixed choice where they are too many."""
    if 2 ** int(np.count_nonzero(half_widths)) <= _MOST_READINGS:
        return np.array(list(itertools.product(*(np.unique([-half, half]) for half in half_widths))))
    signs = np.random.default_rng(0).choice([-1, 1], (_MOST_READINGS // 2, len(half_widths)))
    return np.vstack([signs, -signs]) * half_widths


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
                "then the pending actions, oldest first. Or leave it out."
            )


def _dimension(option: Any) -> int | None:
    region = option.set if isinstance(option, Terminal) else option
    if region is None or isinstance(region, str):  # a backup has no set
        return None
    return region.dim if isinstance(region, Polytope | Ellipsoid) else len(np.atleast_1d(region))
