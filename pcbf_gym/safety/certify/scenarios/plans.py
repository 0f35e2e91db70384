"""A plan of allowed actions: as a few numbers to try, and as it was rolled out."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import Record

NO_ACTION = -1
FOR_EVER = 2**30  # stages; it fits the int of exported C


class Candidate(Record):
    """The action `first`, the script up to stage `script_end`, `held` up to `hold_end`, and then the policy.

    One that `resumes` the script inherits its policy's state, and follows it wherever the policy is all but
    indifferent. That hysteresis keeps rounding from flipping a switch.
    """

    first: int
    script_end: int
    held: int
    hold_end: int
    policy: int
    resumes: bool

    def amend(self, first: int, script_end: int, held: int, hold_end: int, policy: int) -> None:
        self.first, self.script_end, self.held, self.hold_end = first, script_end, held, hold_end
        self.policy, self.resumes = policy, False

    def hand_over(self, first: int, policy: int) -> None:
        """With `NO_ACTION`, the policy chooses the first action too."""
        self.amend(first, 1, NO_ACTION, 1, policy)

    def hold(self, action: int) -> None:
        self.amend(action, 1, action, FOR_EVER, 0)

    def replay(self, first: int, script: Trace, stages: int) -> None:
        self.amend(first, stages, NO_ACTION, stages, script.policy)


class Trace(Record):
    """The first `length` actions of a rollout with no errors. Its policy took over at stage `free_from`.

    All of it lies in `buffer`, and zeros there mean that there is no plan.
    """

    length: int
    free_from: int
    policy: int

    def __init__(self, policy_state_dim: int, input_dim: int, capacity: int) -> None:
        self.head, self.width = len(self.variables) + policy_state_dim, input_dim
        self.buffer: Array = np.zeros(self.head + capacity * input_dim)
        self.policy_state = self.buffer[len(self.variables) : self.head]  # after the first stage
        self.variables = self.buffer[: len(self.variables)]
        self.actions = self.buffer[self.head :].reshape(capacity, input_dim)

    def size(self) -> int:
        """How much of the buffer is in use."""
        return self.head + self.length * self.width

    def copy(self, other: Trace) -> None:
        size = other.size()
        self.buffer[:size] = other.buffer[:size]

    def shift(self, other: Trace) -> None:
        """Become what is left of `other` after its first action."""
        self.length, self.free_from = other.length - 1, max(other.free_from - 1, 1)
        self.policy = other.policy
        self.policy_state[:] = other.policy_state
        self.buffer[self.head : self.size()] = other.buffer[self.head + self.width : other.size()]


class Trial(Record):
    """What a rollout is asked, and its trace. The first `rows` of the forecast count."""

    rows: int

    def __init__(
        self, state: Array, forecast: Array, policy_state_dim: int, inputs: int, stages: int
    ) -> None:
        self.state, self.forecast, self.rows = state, forecast, 1
        self.candidate = Candidate()
        self._trace_sizes = policy_state_dim, inputs, stages
        self.script, self.trace = self.new_trace(), self.new_trace()

    def new_trace(self) -> Trace:
        return Trace(*self._trace_sizes)
