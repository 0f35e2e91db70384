"""The barrier stage of the fast backend: a linear programme in `(step, slacks, stretch)` a linearisation.

The stretch widens the hard rows where a linearisation has no plan. That keeps the plan where the
linearisation holds, and lets the next one show that the true problem is feasible after all. With a soft
terminal constraint it widens the terminal rows instead.
"""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.lanes import Rows, padded
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.barrier_stage import Optimum, Slacks
from pcbf_gym.safety.search.qp.dense_qp import DenseQp
from pcbf_gym.safety.search.qp.programme import UNBOUNDED
from pcbf_gym.safety.search.sqp.condensing import Condenser
from pcbf_gym.safety.search.sqp.curvature import DAMPED_STEPS, LARGE, MOST_STEPS, Curvature, plain_steps
from pcbf_gym.safety.tolerances import NO_ROOM

_MOVE_PRICE = 1e-5  # turns the linear programme into a quadratic one with the same solution
_SETTLED = 1e-6  # relative error of the cost
_SMALL_PRICE = 5e-5  # relative: even if it were all error, the value would be as accurate as promised
_BINDING = 1e-2  # a multiplier far above what the price of moving can cause
_TIGHT = 2e-5  # a plan that moves on by a stage gains one stage of margin in every row
_CLEAR_STRETCH = 1e-3  # more than a solver's inaccuracy could explain
_STRETCH_PRICE = 1e3
_HOPELESS_STRETCH = (10.0, 1.0, 0.5, 0.1, 0.1, 0.0)  # in half-widths, after each stretched step
_SOFT_STEPS = 6  # a best effort goes on from its plan at the next step anyway
_HARD, _SOFT = range(2)  # the terminal constraint


class SlackProgramme(Record):
    """The first rows keep the slacks, one a block, and the stretch from going negative.

    Slack widens a two-sided row both ways, so each lower side that can get some is a row of its own. Those
    come next, and then the condenser's sides.
    """

    ending: int
    _is_loaded: bool

    def __init__(self, problem: Problem, condenser: Condenser, deadline: Deadline) -> None:
        self._condenser, self.size, self.signs = condenser, condenser.step_size, len(problem.block_starts) + 1
        self._number_rows(problem)
        rows = padded(self.signs + len(self._source), self.size + self.signs)
        rows[: self.signs, self.size : self.size + self.signs] = np.eye(self.signs)
        self.qp, self.stretch = (
            DenseQp(self.size + self.signs, rows, condenser.ball_rows, deadline),
            self.size + self.signs - 1,
        )
        self.programme = programme = self.qp.programme
        programme.cost[self.size : self.stretch], programme.lower[: self.signs] = problem.block_lengths, 0.0
        self._sides, self._multipliers = rows[self.signs :], programme.multipliers[self.signs :]
        self._widths, self._give = problem.soft_widths.copy(), np.zeros(problem.model.soft_count)
        self._row_count, self._slacks = problem.model.row_count, np.zeros(self.signs)
        self.of_sides, self.no_slack = np.zeros(len(condenser.upper)), self.qp.no_active_set.copy()
        self.no_slack[: self.signs] = -1.0

    def _number_rows(self, problem: Problem) -> None:
        sides, none = self._condenser.sides, problem.row_count
        every, is_split = np.arange(len(sides.upper)), sides.lower >= 0
        self._source, self._split = np.append(every[is_split], every), int(is_split.sum())
        in_stages, upper = self._source < sides.stage_count, np.append(sides.lower[is_split], sides.upper)
        is_copy, is_apart = (
            np.arange(len(upper)) < self._split,
            np.array([in_stages, np.ones_like(in_stages)]),
        )
        self._upper = np.where(is_copy & ~is_apart, none, upper)
        self._lower = np.where(is_copy | is_apart, none, self._condenser.lower[self._source])
        stage, row = np.divmod(upper, problem.model.row_count)
        is_relaxed = in_stages & (row < problem.model.soft_count)
        self._slack_of = np.where(is_relaxed, np.searchsorted(problem.block_starts, stage, "right") - 1, -1)
        self._stretches = -1.0 * np.array([in_stages & ~is_relaxed, ~in_stages])

    def one_stage_on(self, problem: Problem) -> Indices:
        """For each row, the same row of the next stage, or itself if there is none."""
        sides, starts = self._condenser.sides, problem.block_starts
        # By place, not by row: which obstacles a stage has changes with every linearisation.
        kinds = [(side, index < self._split) for index, side in enumerate(self._source.tolist())]
        place = {kind: self.signs + index for index, kind in enumerate(kinds)}
        last_stage = sides.stage_count - sides.per_stage
        later = [place[side + sides.per_stage * (side < last_stage), is_copy] for side, is_copy in kinds]
        return np.concatenate([np.searchsorted(starts, starts + 1, "right") - 1, [self.signs - 1], later])

    def begin(self, slacks: Slacks, ending: int) -> None:
        is_same = (
            ending == self.ending and not (self._give != slacks.rows * (-slacks.unit / self._widths)).any()
        )
        self._is_loaded, self.ending = self._is_loaded and is_same, ending
        self._give[:] = slacks.rows * (-slacks.unit / self._widths)

    def load(self, margins: Array) -> None:
        """After the condenser has linearised."""
        condenser, programme, upper = self._condenser, self.programme, self._upper[self.ending]
        upper[self._split :] = condenser.upper
        condenser.leave_room(margins)
        programme.upper[self.signs :] = condenser.room[upper]
        programme.lower[self.signs :] = -condenser.room[self._lower[self.ending]]
        self.qp.restart()
        programme.prices[:] = _MOVE_PRICE
        programme.prices[self.stretch] = _MOVE_PRICE * _STRETCH_PRICE
        programme.cost[: self.size] = 0.0
        if condenser.is_nonlinear or not self._is_loaded:
            self._load_rows()

    def _load_rows(self) -> None:
        self._is_loaded = self.qp.has_new_matrices = True
        for index in range(len(self._sides)):
            row, source = self._sides[index], self._condenser.jacobian[self._source[index], : self.size]
            row[: self.size] = source
            if index < self._split:
                row[: self.size] *= -1.0
            if self._slack_of[index] >= 0:
                row[self.size + self._slack_of[index]] = self._give[self._state_row(index)]
            row[self.stretch] = self._stretches[self.ending, index]

    def _state_row(self, index: int) -> int:
        return self._upper[self.ending, index] % self._row_count

    def allow_stretch(self, price: float) -> None:
        self.programme.upper[self.signs - 1] = UNBOUNDED if price > 0 else 0.0
        self.programme.cost[self.stretch] = price

    def mark_tight_rows(self, active_set: Array) -> None:
        """Those that the guess lies on, with the least slack. If it was optimal before, most still bind."""
        programme, slacks = self.programme, self._slacks
        slacks[:] = 0.0
        for index in range(len(self._sides)):
            block = self._slack_of[index]
            if block >= 0 and self._sides[index, self.size + block] < 0:
                needed = programme.upper[self.signs + index] / self._sides[index, self.size + block]
                slacks[block] = max(slacks[block], needed)
        for row in range(len(active_set)):
            value = programme.rows[row, self.size : self.stretch + 1] @ slacks
            is_at_lower = abs(programme.lower[row] - value) < _TIGHT
            active_set[row] = 1.0 if abs(programme.upper[row] - value) < _TIGHT else -1.0 * is_at_lower

    def gather_multipliers(self) -> None:
        self.of_sides[:] = self._multipliers[self._split :]
        for index in range(self._split):
            self.of_sides[self._source[index]] -= self._multipliers[index]

    def total_slack(self) -> float:
        prices = self.programme.cost[self.size : self.stretch]
        return float(prices @ self.programme.point[self.size : self.stretch])

    def price_of_margins(self) -> float:
        condenser, price = self._condenser, 0.0
        for index in range(len(self._sides)):
            if self._multipliers[index] != 0:
                row = self._upper[self.ending, index]
                price += abs(self._multipliers[index]) * (condenser.aimed[row] - condenser.exact[row])
        return price

    def mark_binding_rows(self, rows: Array) -> None:
        rows[:] = 0.0
        for index in range(len(self._sides)):
            block = self._slack_of[index]
            if (
                block >= 0
                and self.programme.point[self.size + block] > _SETTLED
                and self._multipliers[index] > _BINDING
            ):
                rows[self._state_row(index)] = 1.0


class BarrierSqp(Record):
    _soft_steps_left: int

    def __init__(
        self, problem: Problem, condenser: Condenser, certifier: Certifier, deadline: Deadline
    ) -> None:
        self._condenser, self._certifier, self._deadline = condenser, certifier, deadline
        self._lp = lp = SlackProgramme(problem, condenser, deadline)
        self.one_stage_on, self.iterate = lp.one_stage_on(problem), condenser.plan
        self.optimum, self._active_set = Optimum(problem, len(lp.no_slack)), lp.no_slack.copy()
        self._curvature = Curvature(lp.programme, lp.size, lp.signs)
        self._low, self._high = (
            bound[problem.model.state_dim :].copy() for bound in (problem.model.low, problem.model.high)
        )
        self._action, self._hopeless = self._low.copy(), np.array(_HOPELESS_STRETCH)
        self._is_blocked = problem.horizon > len(problem.block_starts)
        self._on_every_row = Slacks(problem, 0)
        self._on_every_row.rows[:], self._on_every_row.unit = 1.0, problem.soft_widths.max()

    @routine
    def least_slack(self, guess: Rows, slacks: Slacks) -> bool:
        condenser, lp = self._condenser, self._lp
        self._begin(guess, slacks, _HARD)
        is_rough = (
            slacks.with_margins and lp.size > LARGE
        )  # `value` asks without margins, and gets every step
        plain, stretched_steps, is_found = plain_steps(condenser.bends, is_rough), 0, False
        for count in range(1, MOST_STEPS):
            if self._deadline.is_up(is_found) or not self._step(slacks, count == 1):
                break
            stretch = lp.programme.point[lp.stretch]
            if stretch > NO_ROOM:
                has_settled = (
                    not condenser.is_nonlinear or np.abs(lp.programme.point[: lp.size]).max() < stretch / 10
                )
                if has_settled or stretch > self._hopeless[stretched_steps]:
                    break
                stretched_steps, self._curvature.is_active = stretched_steps + 1, False
                continue
            if condenser.is_nonlinear and count >= plain:
                self._curvature.note_step(is_rough)
            if self._certify(slacks):
                plan = self._certifier.plan
                if (is_rough and count >= plain + DAMPED_STEPS) or self._has_converged(plan, slacks):
                    self._take_with_multipliers(plan, slacks)
                    return True
                if not is_found or plan.cost < self.optimum.plan.cost:
                    self.optimum.take_plan(plan)
                is_found = True
        return is_found

    @routine
    def soften(self, guess: Rows, terminal_weight: float) -> None:
        self._begin(guess, self._on_every_row, _SOFT)
        self._lp.allow_stretch(terminal_weight / self._on_every_row.unit)
        self._soft_steps_left = _SOFT_STEPS if self._condenser.is_nonlinear else 1

    @routine
    def has_next_iterate(self) -> bool:
        if self._soft_steps_left == 0 or self._deadline.is_up(True):  # braking is an answer
            return False
        self._soft_steps_left -= 1
        self._condenser.linearise(self._condenser.first_input)
        self._lp.load(self._condenser.aimed)
        is_solved = self._lp.qp.solve_in_box(self._lp.no_slack)
        if is_solved:
            self._condenser.advance(self._lp.programme.point)
        return is_solved

    def _begin(self, guess: Rows, slacks: Slacks, ending: int) -> None:
        self._condenser.begin(guess)
        self._lp.begin(slacks, ending)
        self._curvature.is_active = False

    def _step(self, slacks: Slacks, is_first: bool) -> bool:
        condenser, lp = self._condenser, self._lp
        condenser.linearise(condenser.first_input)
        lp.load(condenser.aimed if slacks.with_margins else condenser.exact)
        if self._curvature.is_active:
            self._curvature.learn()
            self._curvature.add_to_programme()
        condenser.add_bending(lp.programme)
        lp.allow_stretch(0.0)
        if is_first and slacks.has_start:
            self._active_set[:] = slacks.start
        elif is_first:
            lp.mark_tight_rows(self._active_set)
        if not (lp.qp.solve(self._active_set) or self._solve_with_stretch()):
            return False
        self._active_set[:] = np.sign(lp.programme.multipliers)
        lp.gather_multipliers()
        condenser.note_multipliers(lp.of_sides)
        condenser.advance(lp.programme.point)
        return True

    def _solve_with_stretch(self) -> bool:
        lp = self._lp
        lp.allow_stretch(_STRETCH_PRICE)
        if self._deadline.was_met or not lp.qp.solve_in_box(lp.no_slack):
            return False
        # A plan that needs stretching even to reach an ellipsoid's box is not worth refining.
        return lp.programme.point[lp.stretch] > _CLEAR_STRETCH or lp.qp.confine()

    def _certify(self, slacks: Slacks) -> bool:
        condenser = self._condenser
        self._action[:] = np.minimum(np.maximum(condenser.first_input, self._low), self._high)
        margins = condenser.certified if slacks.with_margins else condenser.exact
        return self._certifier.check(self._action, condenser.plan, margins, math.inf)

    def _has_converged(self, plan: CheckedPlan, slacks: Slacks) -> bool:
        """Whether the plan costs what was predicted, and another step would gain next to nothing."""
        lp, cost = self._lp, (plan.padded_cost if slacks.with_margins else plan.cost) / slacks.unit
        predicted = lp.total_slack()
        doubt = max(cost - predicted, 0.0) + lp.programme.weighted_square(0, lp.size) / 10
        if self._condenser.is_nonlinear:
            doubt += self._condenser.cost_of_error(lp.of_sides, plan.values)
        return cost == 0.0 or doubt <= _SETTLED * (1 + predicted)

    def _take_with_multipliers(self, plan: CheckedPlan, slacks: Slacks) -> None:
        """They give the cost without margins, which saves a solve, unless the margins matter much."""
        optimum, lp = self.optimum, self._lp
        optimum.take_plan(plan)
        optimum.has_multipliers = True
        optimum.active_set[:] = self._active_set
        lp.mark_binding_rows(optimum.binding_rows)
        cost, price = lp.total_slack(), lp.price_of_margins()
        if slacks.with_margins and not self._is_blocked and price < _SMALL_PRICE * min(1 + cost, 1e3 * cost):
            optimum.value = slacks.unit * (cost - price)
