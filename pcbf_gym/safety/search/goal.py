"""What the searches of one step share: the action that is wanted, and what lasts between steps."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import Record
from pcbf_gym.safety.certify.rollout import round_action
from pcbf_gym.safety.design.problem import Problem

_FARTHEST_TARGET = 1e3  # in half-widths; an infinite action is taken for one this far out


class Goal(Record):
    """The filter stage minimises the distance to `target`. `wanted` is that within the input bounds: the
    answer, if it is safe."""

    def __init__(self, problem: Problem) -> None:
        model, scaling, n = problem.model, problem.scaling, problem.model.state_dim
        self.target, self.wanted, self.scale = *np.zeros((2, model.input_dim)), scaling.input_scale.copy()
        # With one input, a target beyond every useful action is as good as any further one.
        farthest = (2.0 if model.input_dim == 1 else _FARTHEST_TARGET) * self.scale
        self._lowest, self._highest = scaling.rest.point[n:] - farthest, scaling.rest.point[n:] + farthest
        self._low, self._high = (
            np.maximum(model.low[n:], self._lowest),
            np.minimum(model.high[n:], self._highest),
        )
        self._low32, self._high32 = (bound.astype(float) for bound in model.input_bounds_float32)

    def aim_at(self, action: Array) -> None:
        self.target[:] = action
        self.wanted[:] = action
        if (action < self._low).any() or (action > self._high).any():
            round_action(self.wanted, self._low32, self._high32)
            if len(action) == 1:
                self.target[:] = self.wanted
            self.target[:] = np.minimum(np.maximum(self.target, self._lowest), self._highest)

    def square_distance(self, action: Array) -> float:
        return (((action - self.wanted) / self.scale) * ((action - self.wanted) / self.scale)).sum()


class StepMemory(Record):
    """An environment's, in one flat `data`. It is all zeros when an episode begins."""

    has_plan: bool
    was_safe: bool
    was_recovering: bool
    is_lost: bool
    has_recovery_start: bool
    steps_needed: int  # linearisations, the last time
    has_way_out: bool  # and then what is left of that `WayOut`
    first_input: int
    second_input: int
    steps_of_first: int

    def __init__(self, problem: Problem, warm_start_size: int, active_set_size: int) -> None:
        shape = (problem.horizon + 1, len(problem.scaling.stage))
        sizes = [len(self.variables), shape[0] * shape[1], warm_start_size, active_set_size]
        self.data = np.zeros(sum(sizes))
        self.variables, plan, self.warm_start, self.recovery_start = np.split(
            self.data, np.cumsum(sizes[:-1])
        )
        self.plan = plan.reshape(shape)  # what is left of the last one; without `has_plan`, only a guess

    def load_shorter(self, data: Array, horizon: int) -> None:
        """From the memory of a shorter problem. Its plan rests at the end, and its warm starts are lost."""
        count, width = len(self.variables), len(self.plan[0])
        plan = data[count : count + (horizon + 1) * width].reshape(-1, width)
        self.data[:], self.variables[:] = 0.0, data[:count]
        self.plan[:], self.has_recovery_start = (
            np.pad(plan, ((0, len(self.plan) - len(plan)), (0, 0)), "edge"),
            False,
        )
