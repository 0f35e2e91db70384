"""What the filter returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcbf_gym.arrays import Array


class Status(str, Enum):
    """What the filter can promise from a state."""

    SAFE = "safe"
    """`V* = 0`: no later state leaves the state set, whatever the agent does."""
    RECOVERING = "recovering"
    """`0 < V* < inf`: all violation still to come sums to at most `V*`."""
    UNRECOVERABLE = "unrecoverable"
    """No plan that reaches the terminal set was found: the action is a best effort."""

    def __str__(self) -> str:
        return self.value


SAFE = Status.SAFE  # looking up an enum's member would take a twentieth of a quick step
STATUSES = tuple(Status)
SAFE_CODE, RECOVERING_CODE, UNRECOVERABLE_CODE = range(3)  # as compiled code has them


class Answers(NamedTuple):
    """The rows of a batch that one compiled call has found `safe`, and their actions."""

    is_answered: NDArray[np.bool_]
    actions: Array


class UnrecoverableStateError(RuntimeError):
    """Raised for an unrecoverable state when `on_unrecoverable="raise"`."""


@dataclass(slots=True)
class FilterResult:
    """The action to apply, and the status and `V*` of the state.

    `intervened` says that the action is not the proposal; `fallback` that it came from the stored plan
    because every solver failed; `cut_short` that `time_limit` or the cap on work ended a search.
    """

    action: Array
    status: Status
    value: float
    intervened: bool
    fallback: bool
    cut_short: bool = False


@dataclass(slots=True)
class BatchResult:
    """The fields of `FilterResult` as arrays, one entry a state."""

    action: Array
    status: NDArray[np.str_]
    value: Array
    intervened: NDArray[np.bool_]
    fallback: NDArray[np.bool_]
    cut_short: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))


@dataclass(frozen=True)
class Plan:
    """An optimal plan: `N + 1` states, `N` inputs and `N` slacks (rows of them with `slack_norm` 1 or 2)."""

    states: Array
    inputs: Array
    slacks: Array
    value: float

    @property
    def action(self) -> Array:
        """The paper's safe MPC input, `u*_0(x)`."""
        return self.inputs[0].copy()
