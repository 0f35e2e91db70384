"""How users name the set that every plan must end in."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeAlias, TypeGuard

import casadi as ca
import cloudpickle
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, as_matrix
from pcbf_gym.sets.convex import Ellipsoid, Polytope
from pcbf_gym.tracing.trace import trace

MOST_BACKUP_STEPS = 1_000  # each is a stage of every plan


class Terminal:
    """Where plans end: in your own set, or wherever your `backup` policy goes on safely.

    With a `set`, the filter checks that `controller` keeps the plant in it. That is a gain `K`, for
    `u = K x`, or a function `u(x)` written like a plant's model. Without one, the LQR controller is tried.

    A `backup` is a function `u(x)` or `u(x, p)`, for plants that never rest. Every plan is checked for
    `steps` more steps under it; left out, they are chosen by simulation.
    """

    def __init__(
        self,
        set: Polytope | Ellipsoid | None = None,
        controller: ArrayLike | Callable[[Any], Any] | None = None,
        *,
        backup: Callable[..., Any] | None = None,
        steps: int | None = None,
    ) -> None:
        self.set, self.backup, self.steps = set, backup, steps
        self.controller: Array | ca.Function | None = None
        if backup is not None:
            _check_backup(backup, steps, has_set=set is not None or controller is not None)
            return
        if not isinstance(set, Polytope | Ellipsoid):
            raise TypeError(
                f"A terminal set must be a Polytope or an Ellipsoid, not {type(set).__name__}. "
                "For a policy alone, write Terminal(backup=policy)."
            )
        if steps is not None:
            raise ValueError("steps belongs to a backup. A terminal set is invariant for ever: leave it out.")
        if callable(controller):
            self.controller = trace(controller, [set], "The terminal controller")
        elif controller is not None:
            self.controller = as_matrix(controller, "The terminal gain")

    def __getstate__(self) -> dict[str, Any]:
        """A backup is traced only once its plant is known, and until then may be a lambda."""
        is_untraced = not isinstance(self.backup, ca.Function | None)
        return vars(self) | ({"backup": cloudpickle.dumps(self.backup)} if is_untraced else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        backup = state.get("backup")
        vars(self).update({"steps": None} | state)
        self.backup = pickle.loads(backup) if isinstance(backup, bytes) else backup

    def __repr__(self) -> str:
        if self.backup is not None:
            return f"Terminal(backup={self.backup!r}, steps={self.steps!r})"
        return f"Terminal({self.set!r}, {self.controller!r})"


def has_backup(choice: object) -> TypeGuard[Terminal]:
    return isinstance(choice, Terminal) and choice.backup is not None


def _check_backup(backup: object, steps: object, has_set: bool) -> None:
    if has_set:
        raise ValueError("Give Terminal either a set and its controller, or a backup; not both.")
    if not callable(backup):
        raise TypeError(f"backup must be a function, such as lambda x: [...], not {type(backup).__name__}.")
    is_whole = isinstance(steps, Integral) and not isinstance(steps, bool)
    if steps is not None and not (is_whole and steps in range(1, MOST_BACKUP_STEPS + 1)):
        raise ValueError(
            f"steps must be a whole number from 1 to {MOST_BACKUP_STEPS:,}, or None to have it chosen; not "
            f"{steps!r}. A longer time step needs fewer."
        )


TerminalChoice: TypeAlias = str | Terminal | Polytope | Ellipsoid | ArrayLike
