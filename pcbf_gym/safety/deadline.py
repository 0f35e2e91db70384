"""The clock behind `time_limit`."""

from __future__ import annotations

import math
from time import perf_counter

from pcbf_gym.compile.record import Record, routine


class Deadline(Record):
    """Searches ask `is_up` once a round. Time never ends a search that has nothing to fall back on."""

    is_running: bool
    has_fallback: bool
    was_met: bool
    _end: float
    _asked: float

    def __init__(self, seconds: float | None = None) -> None:
        self._seconds = math.inf if seconds is None else float(seconds)

    @routine
    def start(self) -> None:
        self.is_running, self.has_fallback, self.was_met = self._seconds < math.inf, False, False
        if self.is_running:
            self._asked = perf_counter()
            self._end = self._asked + self._seconds

    def lift(self) -> None:
        self.is_running = self.was_met = False

    @routine
    def has_passed(self) -> bool:
        """For a solver that can stop at any moment, and then has no answer."""
        self.was_met = self.was_met or (self.is_running and self.has_fallback and perf_counter() > self._end)
        return self.was_met

    @routine
    def is_up(self, has_answer: bool) -> bool:
        """Whether to stop, since another round as long as the last would end too late."""
        if not self.is_running:
            return False
        now = perf_counter()
        last_round, self._asked = now - self._asked, now
        stops = (self.was_met or now + last_round > self._end) and (has_answer or self.has_fallback)
        self.was_met = self.was_met or stops
        return stops
