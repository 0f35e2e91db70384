"""When a search must stop: by the clock behind `time_limit`, or by a count of its work."""

from __future__ import annotations

import math
from time import perf_counter

from pcbf_gym.compile.record import Record, routine


class Deadline(Record):
    """Searches ask `is_up` once a round. Time never ends a search that has nothing to fall back on.

    Work does, but each part of a step gets its own allowance, so that a failed one starves no other.
    """

    is_running: bool
    has_fallback: bool
    was_met: bool
    work_ran_out: bool  # in any part of this step
    _counts_work: bool
    _work: float  # as a share of the allowance
    _end: float
    _asked: float

    def __init__(self, seconds: float | None = None) -> None:
        self._seconds = math.inf if seconds is None else float(seconds)
        self._work_of_a_round = self._work_of_pivots = 0.0

    def limit_work(self, of_a_round: float, of_pivots: float) -> None:
        """Shares of an allowance, for each call of `is_up` and of `has_passed`."""
        self._work_of_a_round, self._work_of_pivots = float(of_a_round), float(of_pivots)

    @routine
    def start(self) -> None:
        self.is_running, self.has_fallback, self.was_met = self._seconds < math.inf, False, False
        self._counts_work, self.work_ran_out, self._work = True, False, 0.0
        if self.is_running:
            self._asked = perf_counter()
            self._end = self._asked + self._seconds

    def renew_allowance(self) -> None:
        self._work = 0.0

    def lift(self) -> None:
        self.is_running = self.was_met = self._counts_work = False

    @routine
    def has_passed(self) -> bool:
        """For a solver that can stop at any moment, and then has no answer."""
        self.was_met = self.was_met or (self.is_running and self.has_fallback and perf_counter() > self._end)
        return self.was_met or self._is_spent(self._work_of_pivots)

    @routine
    def is_up(self, has_answer: bool) -> bool:
        """Whether to stop: the work is spent, or another round as long as the last would end too late."""
        return self.is_late(has_answer) or self._is_spent(self._work_of_a_round)

    def is_late(self, has_answer: bool) -> bool:
        if not self.is_running:
            return False
        now = perf_counter()
        last_round, self._asked = now - self._asked, now
        stops = (self.was_met or now + last_round > self._end) and (has_answer or self.has_fallback)
        self.was_met = self.was_met or stops
        return stops

    def _is_spent(self, more: float) -> bool:
        is_spent = self._counts_work and self._work >= 1.0
        self._work, self.work_ran_out = self._work + more, self.work_ran_out or is_spent
        return is_spent
