"""A recovery that takes longer than the horizon, such as turning round and driving out of an obstacle.

It holds one input for some steps, and then another until no row is broken. From there it needs a safe plan.
The whole is run through the true model, so its slack bounds the violation to come, as any plan's does.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Sweep, in_turn
from pcbf_gym.safety.certify.verdict import slack_of
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.effort import affordable_steps, needs_ways_out
from pcbf_gym.safety.search.escapes import extreme_inputs
from pcbf_gym.safety.search.known_plans import KnownPlans

# Steps. Short ways come first, since most inputs lead nowhere and are followed for the whole length.
_LENGTHS = (60, 250, 1_000)
_FINEST = 60  # the first input is held for multiples of at least the length over this
_LONGER = 1.2  # each time that the first input is held for, against the last that was tried
_MOST_ENDINGS = 4  # second inputs that may turn out to end where no plan is safe


class WayOut(Record):
    """Input number `first` for `steps` steps, and then `second`. `cost` is its slack, and `action` its start.

    `parameters` has a row for each stage of a plan.
    """

    first: int
    second: int
    steps: int
    cost: float
    _length: int
    _longest: int
    _steps_left: int

    def __init__(self, problem: Problem, state: Array, parameters: Array, known: KnownPlans) -> None:
        model, options = problem.model, problem.options
        self._state, self._parameters, self._known = state, parameters, known
        self.is_possible = bool(
            needs_ways_out(problem, model) and options.terminal_weight is None and model.applied is None
        )
        middle, at_rest = model.inner_point[model.state_dim :], problem.scaling.rest.point[model.state_dim :]
        inputs = np.vstack([extreme_inputs(model), middle, at_rest]).astype(np.float32)
        self._inputs = np.unique(inputs.clip(*model.input_bounds_float32), axis=0).astype(float)
        self._is_ruled_out, self._costs = np.zeros((2, len(self._inputs)))
        self._reached = np.zeros((len(self._inputs), model.state_dim))
        (self._x, self._end, self._own_state), self._slack = np.zeros((3, model.state_dim)), np.zeros(1)
        self._u, self.action = np.zeros((2, model.input_dim))
        self._p, self._own_parameters = parameters[0].copy(), parameters.copy()
        self._given, self._lengths = len(model.parameters) - model.has_clock, np.array(_LENGTHS)
        self._most_steps = affordable_steps(model) // len(_LENGTHS)
        reads = {"x": self._x[None], "u": self._u[None], "p": self._p[None]}
        writes = {"x": self._x[None], "slack": self._slack[None]}
        self._judge_and_step = in_turn([])
        if self.is_possible:
            self._judge_and_step = Sweep(lambda **z: _stage(problem, **z), reads, writes).run

    @routine
    def search(self) -> bool:
        """The one with the least slack, of those that there is work for."""
        for index in range(len(self._lengths) * self.is_possible):
            self._longest, self._steps_left = self._lengths[index], self._most_steps
            self._is_ruled_out[:] = 0.0
            while self._is_ruled_out.sum() < _MOST_ENDINGS and self._find_cheapest():
                if self.holds():
                    return True
                self._is_ruled_out[self.second] = 1.0
        return False

    @routine
    def holds(self) -> bool:
        """Whether it leads from the state to one with a safe plan."""
        self._x[:], self.cost = self._state, 0.0
        for step in range(self.steps):
            self.cost += self._take_step(self.first, step)
        self.cost = self._cost_of_leaving(
            self.second, self.steps, self._lengths[len(self._lengths) - 1], self.cost, math.inf
        )
        self.action[:] = self._inputs[self.first if self.steps > 0 else self.second]
        return self.cost < math.inf and self._ends_safely()

    def _find_cheapest(self) -> bool:
        self.cost, self._costs[:], next_branch = math.inf, 0.0, 0
        for first in range(len(self._inputs)):
            self._reached[first, :] = self._state
        for steps in range(self._longest):
            if self._steps_left <= 0 or self._costs.min() >= self.cost:
                break
            if steps == next_branch:
                next_branch = int(_LONGER * steps) + self._longest // _FINEST
                self._try_second_inputs(steps)
            for first in range(len(self._inputs)):
                self._x[:] = self._reached[first]
                slack = self._take_step(first, steps)
                self._costs[first] += slack if slack > 0 else math.inf  # it has no need of a second input
                self._reached[first, :] = self._x
        return self.cost < math.inf

    def _try_second_inputs(self, steps: int) -> None:
        for first in range(len(self._inputs) if steps > 0 else 1):
            for second in range(len(self._inputs)):
                is_new = steps == 0 or second != first
                if is_new and self._is_ruled_out[second] == 0 and self._steps_left > 0:
                    self._x[:] = self._reached[first]
                    cost = self._cost_of_leaving(second, steps, self._longest, self._costs[first], self.cost)
                    if cost < self.cost:
                        self.first, self.second, self.steps, self.cost = first, second, steps, cost

    def _cost_of_leaving(self, second: int, start: int, stop: int, cost: float, most: float) -> float:
        """With the `cost` so far; infinite from `most` on. The state that is clear is left in `_end`."""
        for step in range(start, stop):
            self._end[:], self._length = self._x, step
            slack = self._take_step(second, step)
            if slack == 0.0:
                return cost
            cost += slack
            if not (cost < most and (self._x != self._end).any()):
                break
        return math.inf

    def _take_step(self, index: int, step: int) -> float:
        """Returns the slack of the state that it leaves."""
        self._u[:] = self._inputs[index]
        self._p[:] = self._parameters[min(step, len(self._parameters) - 1)]
        self._judge_and_step()
        self._steps_left -= 1
        return self._slack[0]

    def _ends_safely(self) -> bool:
        """The search for a plan is lent the state and the forecast as they will be then."""
        parameters, given = self._parameters, self._given
        self._own_state[:] = self._state
        self._own_parameters[:] = parameters
        self._state[:] = self._end
        for stage in range(len(parameters)):
            later = min(stage + self._length, len(parameters) - 1)
            parameters[stage, :given] = self._own_parameters[later, :given]
        is_safe = self._known.find_safe_plan()
        self._state[:] = self._own_state
        parameters[:] = self._own_parameters
        return is_safe


def _stage(problem: Problem, x: ca.SX, u: ca.SX, p: ca.SX) -> dict[str, ca.SX]:
    """The slack is infinite where a hard row is broken, or anything is not a number."""
    model, z = problem.model, ca.vertcat(x, u, p)
    values = model.rows(z) / problem.scaling.widths
    hard = [*problem.options.hard_rows, *range(model.soft_count, model.row_count)]
    excess = values + problem.stage_part(problem.margins.exact)[0]
    is_valid = ca.logic_all(excess[hard] <= 0) * (ca.sum1(ca.fabs(values)) < np.inf)
    return {"x": model.successor(z), "slack": ca.if_else(is_valid, slack_of(problem, values), np.inf)}
