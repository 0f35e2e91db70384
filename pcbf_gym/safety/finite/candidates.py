"""Plans to try, each described by a few numbers, and the plan that is kept from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from pcbf_gym.arrays import Array


class Candidate(NamedTuple):
    """The action `first`, the script up to stage `script_end`, `held` up to `hold_end`, and then the policy.

    A loyal candidate goes on with the script wherever its policy is all but indifferent, and inherits the
    script's debt. A `first` of -1 leaves that action to the policy too.
    """

    first: int
    policy: int
    script_end: int = 1
    held: int = -1
    hold_end: int = 1
    is_loyal: bool = False


@dataclass(frozen=True, slots=True)
class Course:
    """A plan as it was rolled out: its policy takes over at stage `free_from`."""

    actions: Array  # a row for each stage
    policy: int
    free_from: int
    debts: Array  # the policy's, at the first stage or stages

    def shifted(self) -> Course:
        return Course(self.actions[1:], self.policy, max(self.free_from - 1, 1), self.debts[1:])

    def resumed(self, first: int, at_least: int = 1) -> Candidate:
        """After another first action, if need be, and by rote for `at_least` stages."""
        end = max(self.free_from, at_least)
        return Candidate(first, self.policy, end, -1, end, True)
