"""The tube of a nonlinear plan, carried along that plan's own linearisation and feedback."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import Matrix, constant, row_products, stack
from pcbf_gym.compile.lanes import with_slack
from pcbf_gym.compile.matrix_sweep import matrix_sweep
from pcbf_gym.compile.record import as_step
from pcbf_gym.compile.sweep import Run, Sweep, each_index, in_turn, repeated, side_by_side
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.pair_sums import PairSums
from pcbf_gym.safety.certify.propagation import covariance_step, rounding_growth
from pcbf_gym.safety.certify.tail import Tail
from pcbf_gym.safety.certify.tail_tube import TailTube
from pcbf_gym.safety.design.margins import Margins, margins_from


class Tube:
    """`update()` sets `margins` to those of the linearisation's plan. A linear plant's never change.

    `growth` then has what the disturbances and what rounding can add to each row. With a backup,
    `follow_tail()` comes first, and both set the terminal rows of `values`.
    """

    def __init__(self, linearisation: Linearisation, values: Array | None = None) -> None:
        self._linearisation, self._problem = linearisation, (problem := linearisation.problem)
        self.margins, self.growth = problem.margins, problem.total_growth
        self.update = self.follow_tail = in_turn([])
        if problem.model.is_linear:
            return
        self.margins = Margins(*map(side_by_side, problem.margins))
        self.growth, self._latest, self._least = with_slack(3, 2, problem.row_count)
        # Landing can take more than the plan's own feedback shows, and a ball has no other margin.
        self._least[1] = problem.total_growth[1]
        covariance, steps = self._rounding()
        errors, fixed = np.zeros((0, 0)), side_by_side(problem.fixed_margins)
        if not problem.scaling.disturbance.is_zero:
            sums = PairSums(linearisation, self.growth[0], self._latest[0], self._least[0])
            errors, steps = sums.errors, [*steps, sums.run]
        steps += [*_curved_row_margins(linearisation, fixed), self._levels(fixed)]
        if (check := problem.terminal.check) is not None:
            ending = problem.terminal_part(linearisation.values if values is None else values)
            self.tail = Tail(problem.scaling, problem.terminal.steps, check, linearisation.plan[-1], ending)
            self.of_tail = TailTube(linearisation, self.tail, ending, self.margins, covariance, errors)
            self.follow_tail, steps = as_step(self.tail.follow), [*steps, as_step(self.of_tail.update)]
        self.update = in_turn(steps)

    def _rounding(self) -> tuple[Array, list[Run]]:
        """The covariance at the last stage, and the steps that bound the roundings' sum."""
        linearisation, problem, n = self._linearisation, self._problem, self._problem.model.state_dim
        covariances, squares = np.zeros((problem.horizon + 1, n, n)), with_slack(problem.row_count, 1)
        counts = problem.sources.rounding.segments.shape[1] * problem.terms[0]
        problem.terminal_part(counts)[problem.is_equality | problem.terminal.is_ball] = 0.0

        def stage(
            covariance: Matrix, gain: Matrix, jacobians: Matrix, row_jacobians: Matrix = None
        ) -> dict[str, Matrix]:
            closing = stack(constant(np.eye(n), gain), gain)
            return covariance_step(
                problem, covariance, jacobians @ closing, linearisation.rows_of(closing, row_jacobians)
            )

        def end(covariance: Matrix, rows: Matrix) -> dict[str, Matrix]:
            rows = rows @ constant(np.vstack([np.eye(n), problem.gain]), rows)
            return {"squares": row_products(rows @ covariance, rows)}

        reads = {
            "covariance": covariances[:-1],
            "gain": linearisation.gains,
            "jacobians": linearisation.jacobians,
        }
        writes = {"covariance": covariances[1:], "squares": problem.stage_part(squares)}
        steps = [matrix_sweep(n)(stage, reads | linearisation.changing_row_jacobians(), writes).run]
        if not problem.terminal.steps and problem.terminal_part(counts).any():
            # Row by row, so that the code does not grow with a polytope's faces.
            last, rows = problem.terminal_part(squares), linearisation.terminal_jacobian[:, None]
            reads = {"covariance": repeated(covariances[-1], len(rows)), "rows": rows}
            steps.append(Sweep(end, reads, {"squares": last}).run)
        results = {"total": self.growth[1], "latest": self._latest[1]}
        return covariances[-1], [
            *steps,
            each_index(rounding_growth, {"squares": squares, "terms": side_by_side(counts)}, results),
        ]

    def _levels(self, fixed: Array) -> Run:
        def levels(
            total: ca.SX, least: ca.SX, has_tube: ca.SX, latest: ca.SX, saturates: ca.SX, **others: ca.SX
        ) -> dict[str, ca.SX]:
            at_least = ca.if_else(total < least, least, total)  # unlike fmax, it keeps a NaN
            found = margins_from(*(ca.if_else(has_tube, each, 0) for each in (at_least, latest)), **others)
            return found | {"exact": ca.if_else(saturates, others["fixed"], found["exact"])}

        # A backup's feedback saturates, in its tail and in the stages that come from there. So room for it is
        # asked of new plans, and its lack costs no stored plan its status.
        problem = self._problem
        saturates = problem.joined(~problem.model.tail_rows & bool(problem.terminal.steps), 0.0)
        reads = {"total": self.growth.T, "least": self._least.T, "latest": self._latest.T, "fixed": fixed}
        constants = {"has_tube": problem.has_tube, "floor": problem.floors.T, "terms": problem.terms.T}
        constants["saturates"] = saturates
        reads |= {name: side_by_side(each) for name, each in constants.items()}
        return each_index(levels, reads, self.margins._asdict())


def _curved_row_margins(linearisation: Linearisation, fixed: Array) -> list[Run]:
    """Steps that add to `fixed` how far `margin` and `state_error` move each curved row along the plan."""
    problem, model = linearisation.problem, linearisation.problem.model
    errors = (problem.options.margin + problem.options.state_error) / problem.scaling.state_scale
    if model.has_linear_rows or not errors.any():
        return []

    def moved(asked: ca.SX, applies: ca.SX, jacobians: ca.SX) -> dict[str, ca.SX]:
        return {"fixed": asked + applies * (ca.fabs(jacobians[:, : model.state_dim]) @ errors)}

    is_given = (np.arange(problem.horizon)[:, None] == 0) & (np.arange(model.row_count) < model.soft_count)
    applies = problem.has_tube[:, 0] * problem.joined(~model.linear_rows & ~is_given, problem.repeats >= 0)
    parts = (
        (problem.stage_part, linearisation.row_jacobians),
        (lambda rows: problem.terminal_part(rows)[None], linearisation.terminal_jacobian[None]),
    )
    return [
        Sweep(
            moved,
            {"asked": part(problem.fixed_margins), "applies": part(applies), "jacobians": jacobians},
            {"fixed": part(fixed)},
        ).run
        for part, jacobians in parts
    ]
