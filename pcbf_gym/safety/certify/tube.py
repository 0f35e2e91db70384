"""The tube of a nonlinear plan, carried along that plan's own linearisation and feedback."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import Matrix, constant, row_products, stack, symmetric, transpose
from pcbf_gym.compile.matrix_sweep import matrix_sweep
from pcbf_gym.compile.sweep import Run, Sweep, each_index, in_turn, side_by_side
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.pair_sums import PairSums
from pcbf_gym.safety.design.margins import Margins, margins_from


class Tube:
    """`update()` sets `margins` to those of the tangent's plan. A linear plant's never change."""

    def __init__(self, linearisation: Linearisation) -> None:
        problem = linearisation.problem
        self.margins, self.update = problem.margins, in_turn([])
        if problem.model.is_linear:
            return
        sums = (
            RoundingBound(linearisation) if problem.scaling.disturbance.is_zero else PairSums(linearisation)
        )
        fixed = problem.fixed_margins.copy()
        self.margins = Margins(*(each.copy() for each in problem.margins))

        def levels(
            total: ca.SX, least: ca.SX, has_tube: ca.SX, latest: ca.SX, **others: ca.SX
        ) -> dict[str, ca.SX]:
            at_least = ca.if_else(total < least, least, total)  # unlike fmax, it keeps a NaN
            return margins_from(*(ca.if_else(has_tube, each, 0) for each in (at_least, latest)), **others)

        reads = {
            "total": sums.total,
            "least": sums.least,
            "latest": sums.latest,
            "fixed": fixed,
            "has_tube": side_by_side(problem.has_tube),
        }
        reads |= {"floor": side_by_side(problem.floors.T), "terms": side_by_side(problem.terms.T)}
        self.update = in_turn(
            [
                *sums.steps,
                *_curved_row_margins(linearisation, fixed),
                each_index(levels, reads, self.margins._asdict()),
            ]
        )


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


class RoundingBound:
    """Rounding alone is so small that a bound on its sum will do, and that takes one pass along the plan.

    By Cauchy and Schwarz, `k` terms add up to at most `sqrt(k)` times the root of their squares' sum.
    """

    def __init__(self, linearisation: Linearisation) -> None:
        problem, n = linearisation.problem, linearisation.problem.model.state_dim
        segments, squares = problem.sources.rounding.segments, np.zeros((problem.row_count, 1))
        self.total, self.latest = (each.T for each in np.zeros((2, 2, problem.row_count)))
        # Landing can take more than the plan's own feedback shows, and a ball has no other margin.
        self.least = side_by_side(problem.total_growth.T)
        has_margin = ~problem.is_equality & (not problem.terminal.is_ball)

        def stage(
            spread: Matrix, gain: Matrix, jacobians: Matrix, row_jacobians: Matrix = None
        ) -> dict[str, Matrix]:
            closing = stack(constant(identity, gain), gain)
            rows, loop = linearisation.rows_of(closing, row_jacobians), jacobians @ closing
            later = symmetric(loop @ spread @ transpose(loop)) + constant(one_step, gain)
            return {"spread": later, "squares": row_products(rows @ spread, rows)}

        def end(spread: Matrix, rows: Matrix) -> dict[str, Matrix]:
            rows = rows @ constant(last_closing, rows)
            return {"squares": row_products(rows @ spread, rows)}

        def bound(squares: ca.SX, terms: ca.SX) -> dict[str, ca.SX]:
            twice = 2 * ca.sqrt(ca.fabs(squares))  # as in `Sources.growth`
            return {"total": twice * ca.sqrt(terms), "latest": twice * (terms > 0)}

        identity = np.eye(n)
        one_step = segments @ segments.T
        last_closing = np.vstack([np.eye(n), problem.gain])
        spreads, terms = np.zeros((problem.horizon + 1, n, n)), segments.shape[1] * problem.terms[0]
        problem.terminal_part(terms)[~has_margin] = 0.0
        reads = {
            "spread": spreads[:-1],
            "gain": linearisation.gains,
            "jacobians": linearisation.jacobians,
            **linearisation.changing_row_jacobians(),
        }
        last = {"spread": spreads[-1:], "rows": linearisation.terminal_jacobian[None]}
        self.steps = [
            matrix_sweep(n)(
                stage, reads, {"spread": spreads[1:], "squares": problem.stage_part(squares)}
            ).run,
            matrix_sweep(n)(end, last, {"squares": problem.terminal_part(squares)[None]}).run,
            each_index(
                bound,
                {"squares": squares, "terms": terms},
                {"total": self.total[:, 1], "latest": self.latest[:, 1]},
            ),
        ]
