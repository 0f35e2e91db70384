"""The barrier stage of the fast backend: a linear programme in `(step, slacks, stretch)` a linearisation.

The stretch widens the hard rows where a linearisation has no plan. That keeps the plan where the
linearisation holds, and lets the next one show that the true problem is feasible after all. With a soft
terminal constraint it widens the terminal rows instead.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from pcbf_gym.arrays import Array, Indices, Mask
from pcbf_gym.safety.certify.certifier import Certificate, CertifiedPlan
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.base import Slacks, SolverError
from pcbf_gym.safety.search.condensing import Condenser
from pcbf_gym.safety.search.curvature import DAMPED_STEPS, LARGE, MOST_STEPS, Curvature, Damping, plain_steps
from pcbf_gym.safety.search.qp.dense_qp import DenseQp
from pcbf_gym.safety.search.qp.programme import UNBOUNDED, ActiveSet
from pcbf_gym.safety.tolerances import NO_ROOM

_MOVE_PRICE = 1e-5  # turns the linear programme into a quadratic one with the same solution
_SETTLED = 1e-6  # relative error of the cost
_SMALL_PRICE = 5e-5  # relative: even if it were all error, the value would be as accurate as promised
_BINDING = 1e-2  # a multiplier far above what the price of moving can cause
_CLEAR_STRETCH = 1e-3  # more than a solver's inaccuracy could explain
_STRETCH_PRICE = 1e3
_HOPELESS_STRETCH = (10.0, 1.0, 0.5, 0.1, 0.1, 0.0)  # in half-widths, after each stretched step
_SOFT_STEPS = 6  # a best effort goes on from its plan at the next step anyway


class BarrierSqp:
    def __init__(
        self,
        problem: Problem,
        model: Condenser,
        certificate: Certificate,
        deadline: Deadline,
        soft_terminal: bool,
    ) -> None:
        self._deadline = deadline
        self._problem, self._model, self._certificate = problem, model, certificate
        self._is_nonlinear, self._size = not problem.model.is_linear, model.step_size
        self._split_sides(soft_terminal)
        blocks = len(problem.free_blocks)
        # The first rows keep the slacks, one a block, and the stretch from going negative.
        self._signs = blocks + 1
        rows = np.zeros((self._signs + len(self._upper), self._size + self._signs))
        rows[: self._signs, self._size :] = np.eye(self._signs)
        self._jacobians, self._give = np.hsplit(rows[self._signs :], [self._size])
        self._jacobians[:] = model.jacobians[self._source] * self._flip

        stage, row = np.divmod(self._upper, problem.model.row_count)
        in_stages = self._upper < problem.free_steps * problem.model.row_count
        self._relaxed = np.flatnonzero(in_stages & (row < problem.model.soft_count))
        self._slack_of = np.searchsorted(problem.block_starts, stage[self._relaxed], "right") - 1
        self._loaded = b""
        self._row_multipliers: Array | None = None
        self._give[:, -1] = -1.0 * (
            ~in_stages if soft_terminal else in_stages & (row >= problem.model.soft_count)
        )

        self._hessian = np.diag(
            np.append(np.full(self._size + blocks, _MOVE_PRICE), _MOVE_PRICE * _STRETCH_PRICE)
        )
        self._qp = DenseQp(self._hessian, rows, 0, 0 if soft_terminal else model.ball_rows, deadline)
        self._qp.cost[self._size : -1], self._qp.lower[: self._signs] = problem.block_lengths[:blocks], 0.0
        self._no_slack = self._qp.no_active_set.copy()
        self._no_slack[: self._signs] = -1.0

        self._one_stage_on = self._rows_one_stage_on()

    def _rows_one_stage_on(self) -> Indices:
        """For each row of the programme, the same row of the next stage, or itself if there is none."""
        problem, sides, signs = self._problem, self._model.sides, self._signs
        # By place, not by row: which obstacles a stage has changes with every linearisation.
        kinds = list(zip(self._source.tolist(), self._flip.ravel().tolist(), strict=True))
        place = {kind: signs + index for index, kind in enumerate(kinds)}
        last_stage = sides.stage_count - sides.per_stage
        later = [place[side + sides.per_stage * (side < last_stage), flip] for side, flip in kinds]
        next_blocks = np.searchsorted(problem.free_blocks, problem.free_blocks + 1, "right") - 1
        return np.concatenate([next_blocks, [signs - 1], later])

    def _split_sides(self, soft_terminal: bool) -> None:
        """Slack widens a two-sided row both ways, so a lower side that can get some is its own row."""
        sides, every = self._model.sides, np.arange(len(self._model.sides.upper))
        is_split = (sides.lower >= 0) & ((every < sides.stage_count) | soft_terminal)
        self._source = np.append(every[is_split], every)
        self._flip = np.append(-np.ones(is_split.sum()), np.ones(len(every)))[:, None]
        self._upper = np.append(sides.lower[is_split], sides.upper)
        self._lower = np.append(np.full(is_split.sum(), -1), np.where(is_split, -1, sides.lower))

    @property
    def _state_row(self) -> Indices:
        """The row of the model that each relaxed side is."""
        return self._upper[self._relaxed] % self._problem.model.row_count

    def solve(self, state: Array, guess: Array, slacks: Slacks) -> CertifiedPlan | None:
        model, qp, size = self._model, self._qp, self._size
        has_new_rows = self._begin(state, guess, slacks)
        is_rough = slacks.with_margins and size > LARGE  # `value` asks without margins, and gets every step
        plain = plain_steps(model.bends, is_rough)
        start, stretched_steps, curvature, best = slacks.start, 0, None, None
        for count in range(1, MOST_STEPS):
            if self._deadline.is_up(best is not None):
                return best
            margins = self._linearise(slacks)
            self._add_curvature(curvature)
            start = self._tight_rows() if start is None else start
            solution, has_new_rows = self._solve_or_stretch(start, has_new_rows), self._is_nonlinear
            if solution is None:
                return best
            start, step, stretch = qp.active_set(), solution[:size], solution[-1]
            self._row_multipliers = model.on_plan_rows(self._side_multipliers()) if model.bends else None
            model.advance(step)
            if stretch > NO_ROOM:
                has_settled = not self._is_nonlinear or np.abs(step).max() < stretch / 10
                if has_settled or stretch > _HOPELESS_STRETCH[stretched_steps]:
                    return best
                stretched_steps, curvature = stretched_steps + 1, None
                continue
            if self._is_nonlinear and count >= plain:
                curvature = curvature or (Damping if is_rough else Curvature)(size)
                curvature.note_step(step, qp.multipliers, qp.rows[:, :size])
            if plan := self._certify(state, margins):
                if (is_rough and count >= plain + DAMPED_STEPS) or self._has_converged(
                    plan, solution, slacks
                ):
                    plan.value = self._value(solution, slacks)
                    plan.active_set, plan.next_active_set = start, start[self._one_stage_on]
                    plan.binding_rows = partial(self._binding_rows, qp.multipliers, solution, self._state_row)
                    return plan
                best = plan if best is None or plan.cost < best.cost else best
        if best is None:
            raise SolverError("the barrier stage did not converge")
        return best

    def iterates(self, state: Array, guess: Array, terminal_weight: float) -> Iterator[Array]:
        """The plans under a soft terminal constraint, one a linearisation."""
        problem, model, qp = self._problem, self._model, self._qp
        slacks = Slacks(np.ones_like(problem.soft_rows), float(problem.soft_widths.max()), with_margins=True)
        self._begin(state, guess, slacks)
        qp.cost[-1] = terminal_weight / slacks.unit
        for _ in range(_SOFT_STEPS if self._is_nonlinear else 1):
            if self._deadline.is_up(has_answer=True):  # braking is one
                return
            self._linearise(slacks)
            solution = qp.solve(self._no_slack, True)
            if solution is None:
                return
            model.advance(solution[: self._size])
            yield model.plan.copy()

    def _begin(self, state: Array, guess: Array, slacks: Slacks) -> bool:
        """Returns whether the solver has yet to see the rows."""
        self._model.begin(state, guess)
        self._qp.hessian, self._qp.cost[: self._size] = self._hessian, 0.0
        self._row_multipliers = None
        self._row_give = give = slacks.rows * (-slacks.unit / self._problem.soft_widths)
        if give.tobytes() == self._loaded:
            return self._is_nonlinear
        self._give[self._relaxed, self._slack_of], self._loaded = give[self._state_row], give.tobytes()
        return True

    def _linearise(self, slacks: Slacks) -> Array:
        """Load the problem about the current plan, and return the margins to clip the next plan to."""
        qp, model = self._qp, self._model
        model.linearise()
        if model.sides.slots:
            self._upper[-len(model.sides.upper) :] = model.sides.upper
            self._give[self._relaxed, self._slack_of] = self._row_give[self._state_row]
        aim = slacks.aim(model.margins)
        room = model.room(aim.kept)
        qp.upper[self._signs :] = room[self._upper]
        np.negative(room[self._lower], qp.lower[self._signs :])
        if self._is_nonlinear:
            np.multiply(model.jacobians[self._source], self._flip, self._jacobians)
        return aim.clipped

    def _tight_rows(self) -> ActiveSet:
        """Those that the guess lies on, with the least slack. If it was optimal before, most still bind."""
        qp, slacks = self._qp, np.zeros(self._signs)
        room, give = qp.upper[self._signs :][self._relaxed], self._give[self._relaxed, self._slack_of]
        np.maximum.at(slacks, self._slack_of, np.divide(room, give, np.zeros(len(give)), where=give < 0))
        return qp.tight_rows(np.append(np.zeros(self._size), slacks))

    def _add_curvature(self, curvature: Curvature | None) -> None:
        qp, size = self._qp, self._size
        if curvature is not None:
            curvature.learn(qp.rows[:, :size])
            qp.hessian = self._hessian + np.pad(curvature.matrix, (0, self._signs))
        elif self._model.bends:
            qp.hessian = self._hessian
        if self._row_multipliers is not None:
            hessian, qp.cost[:size] = self._model.bending(self._row_multipliers) or (None, 0.0)
            qp.hessian = qp.hessian if hessian is None else qp.hessian + np.pad(hessian, (0, self._signs))

    def _side_multipliers(self) -> Array:
        return np.bincount(self._source, self._flip.ravel() * self._qp.multipliers[self._signs :]).astype(
            float
        )

    def _solve_or_stretch(self, start: ActiveSet, has_new_rows: bool) -> Array | None:
        qp, stretch_row = self._qp, self._signs - 1
        qp.upper[stretch_row] = qp.cost[-1] = 0.0
        solution = qp.solve(start, has_new_rows)
        if solution is not None or self._deadline.was_met:
            return solution
        qp.upper[stretch_row], qp.cost[-1] = UNBOUNDED, _STRETCH_PRICE
        solution = qp.solve_in_box(self._no_slack, False)
        # A plan that needs stretching even to reach an ellipsoid's box is not worth refining.
        return solution if solution is None or solution[-1] > _CLEAR_STRETCH else qp.confined(solution)

    def _certify(self, state: Array, margins: Array) -> CertifiedPlan | None:
        description, plan = self._problem.model, self._model.plan
        first = np.minimum(np.maximum(plan[0, : description.size], description.low), description.high)
        return self._certificate.check(state, first[len(state) :], plan, margins)

    def _binding_rows(self, multipliers: Array, solution: Array, state_rows: Indices) -> Mask:
        has_slack = solution[self._size + self._slack_of] > _SETTLED
        binds = has_slack & (multipliers[self._signs + self._relaxed] > _BINDING)
        return np.bincount(state_rows[binds], minlength=self._problem.model.soft_count) > 0

    def _value(self, solution: Array, slacks: Slacks) -> float:
        """The multipliers give the cost without margins, which saves a solve. NaN if those matter much."""
        if not slacks.with_margins or self._problem.horizon > len(self._problem.block_starts):
            return math.nan
        qp, (exact, _, aimed) = self._qp, self._model.margins
        price = np.abs(qp.multipliers[self._signs :]).dot((aimed - exact)[self._upper])
        cost = qp.cost[self._size : -1].dot(solution[self._size : -1])
        return (
            float(slacks.unit * (cost - price))
            if price < _SMALL_PRICE * min(1 + cost, 1e3 * cost)
            else math.nan
        )

    def _has_converged(self, plan: CertifiedPlan, solution: Array, slacks: Slacks) -> bool:
        """Whether the plan costs what was predicted, and another step would gain next to nothing."""
        qp, size, step = self._qp, self._size, solution[: self._size]
        cost = (plan.padded_cost if slacks.with_margins else plan.cost) / slacks.unit
        predicted = qp.cost[size:-1].dot(solution[size:-1])
        doubt = max(cost - predicted, 0.0) + step.dot(qp.hessian[:size, :size].dot(step)) / 10
        if self._is_nonlinear:
            doubt += self._model.cost_of_error(self._side_multipliers(), plan.values)
        return cost == 0.0 or doubt <= _SETTLED * (1 + predicted)
