"""A plant whose model is the simulator itself."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, as_numbers
from pcbf_gym.environments.portable import Portable
from pcbf_gym.learning.calibration import Calibration

Snapshot = tuple[Callable[[Any], Any], Callable[[Any, Any], None]]

# Stands in for an infinite constraint value, so that differences of values stay numbers.
_HUGE = 1e100


class SimulatedPlant:
    """A plant with no equations. The shield tries each action, and a way to stop after it, on a private twin.

    Args:
        make_env: An id, or a function that makes a new environment like the one to be shielded.
        constraints: `constraints(sim, info)` gets an unwrapped environment after a step, and that step's
            `info`. It returns a sequence, and the state is allowed where every entry is `<= 0`.
        backups: Policies that end a plan, each `policy(sim) -> action`. By default the shield finds its own.
        snapshot: `(save(sim), restore(sim, saved))`, for a state that is neither MuJoCo's nor attributes.
        margin: Plans keep this far inside the constraints: one number, or one for each, in its units.
            It is for noise, or a twin that differs from the environment. `calibrate` measures it.
    """

    def __init__(
        self,
        make_env: str | Callable[[], gym.Env[Any, Any]],
        constraints: Callable[[Any, dict[str, Any]], ArrayLike],
        backups: Sequence[Callable[[Any], Any]] | None = None,
        snapshot: Snapshot | None = None,
        margin: ArrayLike = 0.0,
    ) -> None:
        if not (isinstance(make_env, str) or callable(make_env)):
            raise TypeError(
                "make_env must be an id, or a function that makes a new environment, as in "
                f"lambda: gym.make(id); not {type(make_env).__name__}. The twin must be the shield's own."
            )
        self.make_env = make_env if isinstance(make_env, str) else Portable(make_env, "make_env")
        self.constraints = Portable(constraints, "constraints")
        self.backups = _checked_backups(backups)
        self.snapshot = _checked_snapshot(snapshot)
        self.margin = _checked_margin(margin)
        self.calibration: Calibration | None = None
        self._designs: dict[str, Any] = {}  # by the environment's settings; no margin changes one

    def _with_margin(self, margin: ArrayLike, calibration: Calibration | None = None) -> SimulatedPlant:
        plant = copy.copy(self)
        plant._designs = self._designs
        plant.margin, plant.calibration = _checked_margin(margin), calibration
        return plant

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_designs": {}}  # they are found again, so that a pickle holds only arguments

    def __deepcopy__(self, memo: dict[int, Any]) -> SimulatedPlant:
        return self  # it never changes, and a wrapper's spec copies its arguments

    def __eq__(self, other: object) -> bool:
        """`gym.make(spec)` compares a wrapper's arguments with those that were recorded."""
        return isinstance(other, SimulatedPlant) and self._arguments() == other._arguments()

    def _arguments(self) -> tuple[Any, ...]:
        return self.make_env, self.constraints, self.backups, self.snapshot, self.margin.tolist()

    def __repr__(self) -> str:
        twin = repr(self.make_env) if isinstance(self.make_env, str) else "make_env"
        return f"SimulatedPlant({twin}, constraints, margin={self.margin.tolist()})"


def constraint_values(plant: SimulatedPlant, sim: Any, info: Mapping[str, Any]) -> Array:
    """A new flat array. NaN is passed on: whether it is an error depends on the state."""
    returned = plant.constraints.function(sim, info)
    try:
        values = np.array(returned, ndmin=1).ravel()
    except ValueError:  # ragged
        values = np.array([])
    if values.dtype.kind not in "fiu" or not values.size:
        raise TypeError(
            f"constraints must return one or more numbers, each <= 0 where the state is allowed, as in "
            f"[speed - limit]; it returned {returned!r}."
        )
    return np.minimum(np.maximum(values, -_HUGE, dtype=float), _HUGE)


def _checked_backups(backups: Any) -> tuple[Portable, ...] | None:
    if backups is None:
        return None
    policies = [backups] if callable(backups) else backups
    if not isinstance(policies, Sequence) or not policies:
        raise TypeError(
            f"backups must list one or more policies, as in [lambda sim: action], not {backups!r}. "
            "With None, the shield finds its own."
        )
    return tuple(Portable(policy, "Each backup") for policy in policies)


def _checked_snapshot(snapshot: Any) -> tuple[Portable, Portable] | None:
    if snapshot is None:
        return None
    if not (isinstance(snapshot, Sequence) and len(snapshot) == 2 and all(map(callable, snapshot))):
        raise TypeError(
            f"snapshot must be two functions, (save(sim), restore(sim, saved)), not {snapshot!r}."
        )
    return Portable(snapshot[0], "save"), Portable(snapshot[1], "restore")


def _checked_margin(margin: ArrayLike) -> Array:
    sizes = np.array(as_numbers(margin, "margin"))
    if sizes.ndim > 1 or not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise ValueError(f"margin must be one number >= 0, or one for each constraint, not {margin!r}.")
    sizes.flags.writeable = False
    return sizes
