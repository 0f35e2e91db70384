"""The tube along a plan's tail, and the Jacobian of the terminal rows that stand for that tail."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import padded, summed
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Sweep, repeated
from pcbf_gym.safety.certify.carried_errors import CarriedErrors
from pcbf_gym.safety.certify.linearisation import Linearisation, backup_gain
from pcbf_gym.safety.certify.propagation import covariance_step, error_step, rounding_growth
from pcbf_gym.safety.certify.settling import MOST_STEPS, next_look, rise_within
from pcbf_gym.safety.certify.tail import ARRIVAL_RESERVE, Tail, tail_rows
from pcbf_gym.safety.design.margins import Margins, margins_from

_NEARLY_GROWN = 0.03  # of a margin, in a quarter of the tail: well within its reserve


class TailTube(Record):
    """After the tail was followed, `update()` sets the terminal rows' values, margins and Jacobian.

    It goes on from the free stages' tube: from the `covariance` of their roundings, and from what each of
    their disturbances has become, in `errors`. A tail has arrived only once its tube has settled too.
    """

    length: int

    def __init__(
        self,
        linearisation: Linearisation,
        tail: Tail,
        values: Array,
        margins: Margins,
        covariance: Array,
        errors: Array,
    ) -> None:
        self._problem = problem = linearisation.problem
        check, n, most, rows = (
            problem.terminal.check,
            problem.model.state_dim,
            tail.most,
            tail_rows(problem.model),
        )
        assert check is not None
        self.tail, self._is_disturbed = tail, errors.size > 0
        self._must_settle = self._is_disturbed and check.must_settle and not check.is_creeping
        self._creep, self._drifts = float(check.creep), np.isin(rows, check.drifting_rows).astype(float)
        self._values, self._jacobian, self._n = values, linearisation.terminal_jacobian, n
        self._exact, self._certified, self._aimed = map(problem.terminal_part, margins)
        self._first_covariance, self._first_errors = covariance.reshape(-1), errors
        self._covariance, self._transition = np.zeros((2, n * n))
        self._identity = np.eye(n).reshape(-1)

        loops, closed_rows = np.zeros((most, n, n)), np.zeros((most, len(rows), n))
        self._gradients, squares = np.zeros((most * len(rows), n)), np.zeros((most, len(rows)))
        self._offsets = np.zeros((most, len(rows)))
        carried = {"covariance": self._covariance, "transition": self._transition}
        carried = {name: repeated(each.reshape(n, n), most) for name, each in carried.items()}
        writes = {"loop": loops, "rows": closed_rows, "gradients": self._gradients.reshape(closed_rows.shape)}
        writes |= {"squares": squares, "offsets": self._offsets}
        reads = {"z": tail.stages, **carried}
        reads |= {"gain": linearisation.tail_gains[:most]} if problem.model.has_clock else {}
        self._linearise = Sweep(self._linearised, reads, writes | carried)

        count = (problem.horizon + most) * self._is_disturbed
        self._errors, self._growth = CarriedErrors(n, count), padded(len(rows), count)
        self._carry = self._carrying(loops, closed_rows) if self._is_disturbed else self._linearise
        self._counts = self._carry.inner_counts
        self._totals, self._latest = np.zeros((2, most, len(rows)))
        self._ages = np.zeros(most)
        self._squares, self._levels = squares, np.zeros((most, 3 * len(rows)))
        reads = {"values": tail.values, "total": self._totals, "latest": self._latest, "squares": squares}
        reads |= {"offsets": self._offsets, "age": self._ages}
        self._add_up = Sweep(self._with_margins, reads, {"levels": self._levels})

    @routine
    def update(self) -> None:
        self._covariance[:] = self._first_covariance
        self._transition[:] = self._identity
        if self._is_disturbed:
            self._errors.begin(self._first_errors)
        self.length = 0
        self._extend(self.tail.covered)
        while self._must_settle and self.tail.has_arrived and not self._has_settled():
            if self.length >= MOST_STEPS:
                self.tail.set_arrival(False)
            else:
                self._extend(next_look(self.length))
        self._add_up.run_range(0, self.length)
        for span in range(len(self.tail.starts)):
            for row in range(len(self._drifts)):
                self._write_peak(span, row)
        arrival = len(self._values) - 1
        self._certified[arrival] = self._aimed[arrival] = ARRIVAL_RESERVE
        self._values[arrival], self._exact[arrival] = self.tail.arrival_row(), 0.0

    def _extend(self, stop: int) -> None:
        first, covered = self.length, self.tail.covered
        self.tail.extend(stop)
        self._linearise.run_range(first, stop)
        for stage in range(first, stop):
            self._ages[stage] = min(stage, covered - 1)
            if stage >= covered:  # roundings never die out along a direction in which the backup is neutral
                self._squares[stage, :] = self._squares[stage - 1]
            if self._is_disturbed:
                self._add_disturbances(stage)
        self.length = stop

    def _add_disturbances(self, stage: int) -> None:
        count = self._counts[stage] = self._errors.count
        self._carry.run_range(stage, stage + 1)
        self._errors.add_fresh()
        for row in range(len(self._drifts)):
            is_frozen = self._drifts[row] > 0 and stage >= self.tail.covered
            self._totals[stage, row] = (
                self._totals[stage - 1, row] if is_frozen else summed(self._growth[row], count)
            )
            self._latest[stage, row] = self._latest[stage - 1, row] if is_frozen else self._growth[row, 0]

    def _has_settled(self) -> bool:
        """The tail itself has. What its margins may yet grow by is added to them."""
        for row in range(len(self._drifts)):
            if self._rise(row) == math.inf:
                return False
        for row in range(len(self._drifts)):
            rise = self._rise(row)
            for stage in range(self.length - self.length // 4, self.length):
                self._totals[stage, row] += rise
        return True

    def _rise(self, row: int) -> float:
        if self._drifts[row] > 0:
            return 0.0
        tolerance = _NEARLY_GROWN * self._totals[self.length - 1, row]
        return rise_within(self._totals, row, 1.0, self.length, self._creep, tolerance)

    def margin_for_errors(self, place: int) -> float:
        """Of a terminal row, after an `update`."""
        return float(self._totals[self.tail.peak_stages[place], place % len(self._drifts)])

    def rows_that_drift(self) -> list[int]:
        """After an `update` with no row yet known to."""
        rows = [] if self.tail.has_arrived else tail_rows(self._problem.model).tolist()
        return [row for index, row in enumerate(rows) if self._rise(index) == math.inf]

    def _write_peak(self, span: int, row: int) -> None:
        """Each margin is set so that it gives the span's worst stage by its own measure."""
        count, levels = len(self._drifts), self._levels
        exact, certified, aimed, top = -math.inf, -math.inf, -math.inf, self.tail.starts[span]
        highest, total, place = -math.inf, 0.0, span * count + row
        for stage in range(top, self.tail.span_stop(span, self.length)):
            highest = max(highest, self.tail.values[stage, row])
            exact, certified = max(exact, levels[stage, row]), max(certified, levels[stage, count + row])
            total += levels[stage, 2 * count + row]
            if levels[stage, 2 * count + row] > aimed:
                aimed, top = levels[stage, 2 * count + row], stage
        # The tube may end where the rows are all but at their peaks. What they still rise by is added.
        value = self.tail.values[top, row] + 0 * total  # unlike max, the sum keeps a NaN
        self._values[place] = value + max(self._values[place] - highest, 0.0)
        self._exact[place], self._certified[place], self._aimed[place] = (
            exact - value,
            certified - value,
            aimed - value,
        )
        self._jacobian[place, : self._n] = self._gradients[top * count + row]
        self.tail.peak_stages[place] = top

    def _linearised(
        self, z: ca.SX, covariance: ca.SX, transition: ca.SX, gain: ca.SX = None
    ) -> dict[str, ca.SX]:
        """Errors meet the `gain`, if there is one. Another last state only meets the backup itself."""
        problem, scaling, model = self._problem, self._problem.scaling, self._problem.model
        rows, own = tail_rows(model).tolist(), ca.vertcat(ca.SX.eye(self._n), backup_gain(scaling, z))
        closing = own if gain is None else ca.vertcat(ca.SX.eye(self._n), gain)
        _, jacobian, _, row_jacobian = model.local_function(z)
        jacobian = jacobian * (scaling.scale / scaling.state_scale[:, None])
        row_jacobian = (row_jacobian * (scaling.scale / scaling.widths[:, None]))[rows, :]
        loop, closed = jacobian @ closing, row_jacobian @ closing
        errors = (problem.options.margin + problem.options.state_error) / scaling.state_scale
        is_moved = (~model.linear_rows & (np.arange(model.row_count) < model.soft_count))[rows]
        return {
            **covariance_step(problem, covariance, loop, closed),
            "transition": jacobian @ own @ transition,
            "loop": loop,
            "rows": closed,
            "gradients": row_jacobian @ own @ transition,
            "offsets": ca.fabs(row_jacobian[:, : self._n]) @ errors * is_moved,
        }

    def _carrying(self, loops: Array, closed_rows: Array) -> Sweep:
        n, most, count = self._n, len(loops), self._growth.shape[1]
        errors = repeated(np.moveaxis(self._errors.matrices.reshape(n, n, count), -1, 0), most)

        def stage(error: ca.SX, loop: ca.SX, rows: ca.SX) -> dict[str, ca.SX]:
            return error_step(self._problem, loop @ error, rows @ error)

        reads = {"error": errors, "loop": repeated(loops, count, 1), "rows": repeated(closed_rows, count, 1)}
        writes = {"error": errors, "growth": repeated(self._growth.T, most)}
        return Sweep(stage, reads, writes, np.zeros(most))

    def _with_margins(
        self, values: ca.SX, total: ca.SX, latest: ca.SX, squares: ca.SX, offsets: ca.SX, age: ca.SX
    ) -> dict[str, ca.SX]:
        problem, terms = self._problem, self._problem.tail_terms(age)
        rounding = rounding_growth(
            squares, problem.sources.rounding.segments.shape[1] * (problem.horizon + age)
        )
        totals, latests = (
            [terms.has_tube[:, source] * part for source, part in enumerate(parts)]
            for parts in ((total, rounding["total"]), (latest, rounding["latest"]))
        )
        margins = margins_from(totals, latests, terms.fixed + offsets, terms.floor, terms.terms)
        return {"levels": ca.vertcat(*(values + margins[name] for name in Margins._fields))}
