"""The tail of a plan under a backup: followed from the plan's last state until it has settled.

To the rest of the filter it is a terminal constraint on that state. The tail is cut into a few spans, and
each has a terminal row for each of the model's: its peak there. One more row is broken until it has arrived.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Sweep, repeated
from pcbf_gym.model.description import Model
from pcbf_gym.safety.certify.linearisation import ages, backed_up_later
from pcbf_gym.safety.certify.settling import FIRST_LOOK, MOST_STEPS, has_settled, next_look, rise_to_come
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import BackupCheck
from pcbf_gym.safety.tolerances import FLOAT64_NOISE, SOLVER_EXCESS

SPAN_STARTS = (0.0, 0.04, 0.12, 0.25, 0.5, 0.75)  # as shares of the usual steps; the last span has no end
SPARE_STEPS = 1.25  # times those that the rows took to reach their peaks
AT_ITS_PEAK = 0.01  # of a row's rise, or of a unit if that is more
# The miss of a tail that keeps every row but has not arrived. No certificate overlooks so much, and a best
# effort prefers it to a tail that violates.
NOT_ARRIVED = 10 * SOLVER_EXCESS
# A manoeuvre's speeds may differ by this share of a unit from one lap to the next. A new plan gets a tenth of
# that, so that errors on the way do not undo its arrival.
_ON_THE_ORBIT, ARRIVAL_RESERVE = 1e-2, 0.9 * NOT_ARRIVED
_CLEARLY_BROKEN = 0.01  # a solver must mend this much anyway, before what follows matters


def tail_rows(model: Model) -> Indices:
    return np.flatnonzero(model.tail_rows)


def span_starts(steps: int) -> Indices:
    return np.unique((np.array(SPAN_STARTS) * steps).astype(np.int64))


class Tail(Record):
    """`follow()` starts at the stage `last`, and sets the `terminal` rows' values.

    `stages` and `values` then have the path, for `length` stages. Errors that never die out are covered for
    the first `covered` of them: the usual `steps`, or more if the rows take longer to reach their peaks.
    """

    length: int
    covered: int
    has_arrived: bool
    _off_the_orbit: float  # in tolerances
    _rolled: int

    def __init__(
        self, scaling: Scaling, steps: int, check: BackupCheck, last: Array, terminal: Array
    ) -> None:
        model, n, rows = scaling.model, scaling.model.state_dim, tail_rows(scaling.model)
        self._steps, self._must_settle = int(steps) + 1, check.must_settle
        self._creep, self._is_creeping = float(check.creep), check.is_creeping
        self._last, self._terminal, self.starts = last, terminal, span_starts(steps)
        self.most = max(MOST_STEPS, self._steps) if check.must_settle else self._steps + check.spare_steps
        self._states, self.stages = np.zeros((self.most + 1, n)), np.zeros((self.most, len(last)))
        self.values, self.rises = np.zeros((self.most, len(rows))), np.zeros(len(rows))
        self.signals = np.zeros((self.most, _signals(scaling, ca.SX.sym("x", n)).numel()))
        self._signal_count, self._is_watched = self.signals.shape[1], scaling.rest.settled.astype(float)
        self.peak_stages = np.zeros(len(self.starts) * len(rows), np.int64)  # one for each terminal row
        self._period, repeats = int(check.period), np.isin(np.arange(n), check.repeating_states)
        self._per_tolerance = repeats / (_ON_THE_ORBIT * scaling.state_scale)

        def stage(x: ca.SX, last: ca.SX, age: ca.SX) -> dict[str, ca.SX]:
            z = backed_up_later(model, x, last, age)
            # As at any later stage, an input can be a rounding error over.
            values = (model.rows(z) / scaling.widths)[rows.tolist()] - FLOAT64_NOISE * (
                rows >= model.soft_count
            )
            return {"x": model.successor(z), "z": z, "values": values, "signals": _signals(scaling, x)}

        reads = {"x": self._states[:-1], "last": repeated(last, self.most), "age": ages(model, self.most)}
        writes = {"x": self._states[1:], "z": self.stages, "values": self.values, "signals": self.signals}
        self._roll = Sweep(stage, reads, writes)

    @routine
    def follow(self) -> None:
        self._states[0, :] = self._last[: len(self._is_watched)]
        self._rolled, self.has_arrived, self.covered = 0, True, self._steps
        self.rises[:] = 0.0
        self.length = self._settle() if self._must_settle else self._steps
        if self._must_settle:
            self.covered = min(max(self._steps, int(SPARE_STEPS * self._steps_to_peak())), self.most)
        self.length = self.covered if self._is_creeping else max(self.length, self.covered)
        self.extend(self.length)
        if self._period:
            self._join_the_orbit()
        self._write_peaks()

    def extend(self, stop: int) -> None:
        if stop > self._rolled:
            self._roll.run_range(self._rolled, stop)
            self._rolled = stop

    def span_stop(self, span: int, length: int) -> int:
        return self.starts[span + 1] if span + 1 < len(self.starts) else length

    def set_arrival(self, has_arrived: bool) -> None:
        self.has_arrived = has_arrived
        self._terminal[len(self._terminal) - 1] = self.arrival_row()

    def arrival_row(self) -> float:
        if not self.has_arrived:
            return NOT_ARRIVED
        return NOT_ARRIVED * (self._off_the_orbit - 1) if self._period else -1.0

    def _join_the_orbit(self) -> None:
        """The tail grows for as long as its speeds do not yet repeat."""
        for length in range(self._steps, self.most + 1):
            self.extend(length)
            now, before = self._states[length], self._states[length - self._period]
            self.length, self._off_the_orbit = length, (np.abs(now - before) * self._per_tolerance).max()
            if self._off_the_orbit <= 1 - ARRIVAL_RESERVE / NOT_ARRIVED:
                break
        self.covered, self.has_arrived = self.length, self._off_the_orbit <= 1.0

    def _settle(self) -> int:
        """The steps after which nothing new happens, or after which there is no point in going on."""
        steps, worst = FIRST_LOOK, -math.inf
        while self._rolled < MOST_STEPS:
            first = self._rolled
            self.extend(steps)
            worst = np.maximum(worst, self.values[first:steps].max())
            if not worst < math.inf or (worst > _CLEARLY_BROKEN and steps >= self._steps):
                return steps
            if self._is_at_rest(steps) or self._has_settled(steps):
                return steps
            steps = next_look(steps)
        self.has_arrived = False
        return steps

    def _is_at_rest(self, steps: int) -> bool:
        """Exactly, which needs no further evidence."""
        return not ((self._states[steps] != self._states[steps - 1]) * self._is_watched).any()

    def _has_settled(self, steps: int) -> bool:
        for column in range(self._signal_count):
            if not has_settled(self.signals, column, steps, self._creep):
                return False
        for row in range(len(self.rises)):
            self.rises[row] = rise_to_come(self.values, row, 1.0, steps, self._creep)
            if self.rises[row] == math.inf:
                self.rises[:] = 0.0
                return False
        for stage in range(steps - steps // 4, steps):
            self.values[stage, :] += self.rises
        return True

    def _steps_to_peak(self) -> int:
        """Until every row is as good as at its peak, if creeping does not count."""
        values, slowest = self.values, 0
        for row in range(len(self.rises)):
            peak = values[0, row]
            for stage in range(self.length):
                peak = max(peak, values[stage, row] - self._creep * stage)
            near = peak - AT_ITS_PEAK * max(peak - values[0, row], 1.0)
            for stage in range(self.length):
                if not values[stage, row] - self._creep * stage < near:
                    slowest = max(slowest, stage)
                    break
        return slowest

    def _write_peaks(self) -> None:
        count = len(self.rises)
        for span in range(len(self.starts)):
            for row in range(count):
                peak, top = -math.inf, self.starts[span]
                for stage in range(top, self.span_stop(span, self.length)):
                    if not self.values[stage, row] <= peak:
                        peak, top = self.values[stage, row], stage
                self._terminal[span * count + row], self.peak_stages[span * count + row] = peak, top
        self.set_arrival(self.has_arrived)


def _signals(scaling: Scaling, x: ca.SX) -> ca.SX:
    """Each state that matters, in scaled units, and an angle as its sine and cosine."""
    signals = []
    for index in np.flatnonzero(scaling.rest.settled).tolist():
        if period := scaling.model.periods[index]:
            signals += [ca.sin(math.tau / period * x[index]), ca.cos(math.tau / period * x[index])]
        else:
            signals.append(x[index] / scaling.state_scale[index])
    return ca.vertcat(*signals)
