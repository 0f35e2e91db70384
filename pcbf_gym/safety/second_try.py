"""The reference solvers' turn, in Python, after the fast step has fallen back or found no plan."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pcbf_gym.compile.locks import BUILDING
from pcbf_gym.safety.planner import ContinuousPlanner
from pcbf_gym.safety.results import FilterResult, Status
from pcbf_gym.safety.step import Step
from pcbf_gym.safety.workspace import Workspace

_MOST_ITERATIONS = 250  # of IPOPT, after which it begins no further problem
_INSISTENT = 1e4  # a price for missing the terminal set at which a plan that can reach it does
_NEARLY_REACHED = 1e-3  # near enough for the hard constraint to be worth a try


class SecondTry:
    def __init__(self, space: Workspace) -> None:
        self._space = space

    def improved(self, result: FilterResult, restore_memory: Callable[[], None]) -> FilterResult:
        """The better of the two answers. The workspace's memory is left as that answer has it."""
        space, is_lost = self._space, result.status is Status.UNRECOVERABLE
        # IPOPT cannot be interrupted, so under a time limit it is only for a step with no answer.
        if not (is_lost or (result.fallback and space.problem.options.time_limit is None)):
            return result
        with space.reference.at_most(_MOST_ITERATIONS):
            return self._tried_again(result, restore_memory)

    def _tried_again(self, result: FilterResult, restore_memory: Callable[[], None]) -> FilterResult:
        space, is_lost = self._space, result.status is Status.UNRECOVERABLE
        first_memory = space.memory.data.copy()
        restore_memory()
        if not is_lost or (not space.memory.is_lost and self._stores_a_promising_plan()):
            self._step.run()
            second = space.answer.result()
            if (
                not (second.fallback and result.fallback)
                and second.value <= result.value
                and second.value < np.inf
            ):
                return second
        space.memory.data[:] = first_memory
        return result

    @cached_property
    def _step(self) -> Step:
        with BUILDING:
            return Step(ContinuousPlanner(self._space, self._space.reference, self._space.reference))

    @np.errstate(all="ignore")  # the state may be huge
    def _stores_a_promising_plan(self) -> bool:
        """A soft problem comes first, since IPOPT is slow to find that a hard one has no solution."""
        space, starts, reference = self._space, self._space.starts, self._space.reference
        starts.for_recovery()
        reference.soften(starts.plan, _INSISTENT * space.problem.soft_widths.max())
        if not reference.has_next_iterate():
            return False
        space.certifier.attempt(reference.iterate, starts.own, starts.own)
        space.memory.plan[:], space.memory.has_plan = reference.iterate, True
        return bool(space.certifier.plan.miss < _NEARLY_REACHED)
