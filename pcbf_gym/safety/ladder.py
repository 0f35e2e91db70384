"""The order in which the filter looks for an action. The first rung that answers decides."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from pcbf_gym.arrays import Array
from pcbf_gym.safety.best_effort import best_effort
from pcbf_gym.safety.ladder_step import Step
from pcbf_gym.safety.recovery import recover, recover_by_reference
from pcbf_gym.safety.results import FilterResult
from pcbf_gym.safety.search.bank import SolverBank
from pcbf_gym.safety.search.base import Memory, note_failure
from pcbf_gym.safety.staying_safe import (
    as_proposed,
    as_proposed_afresh,
    nearest,
    nearest_by_reference,
    nearest_to_backup,
    stored_plan,
)

Rung = Callable[[Step], FilterResult | None]  # None, or any failure, passes the step on


class Ladder:
    def __init__(self, solvers: SolverBank, shortcut: Rung | None) -> None:
        """A `shortcut` answers the common cases as the later rungs would, but sooner."""
        fast, fast_barrier = solvers.fast, solvers.fast_barrier
        escapes, is_nearest = solvers.guesses.escapes, solvers.problem.options.lyapunov is None
        rungs: list[Rung | None] = [
            shortcut,
            as_proposed if is_nearest else None,
            partial(as_proposed_afresh, fast or solvers.reference, escapes)
            if escapes and is_nearest
            else None,
            partial(nearest, fast) if fast else None,
            partial(nearest_to_backup, fast) if fast else None,
            nearest_by_reference,
            partial(recover, fast_barrier) if fast_barrier else None,
            recover_by_reference,
            stored_plan,
        ]
        self._solvers, self._rungs = solvers, [rung for rung in rungs if rung]

    def decide(self, state: Array, proposal: Array, memory: Memory) -> FilterResult:
        return self._climb(Step(self._solvers, state, proposal, memory), self._rungs)

    def _climb(self, step: Step, rungs: Iterable[Rung]) -> FilterResult:
        for rung in rungs:
            try:
                if result := rung(step):
                    return result
            except BaseException as error:  # a panic in Clarabel is no Exception
                note_failure(error)
        return best_effort(step)


class TimedLadder(Ladder):
    """Stops at `time_limit`. Behind the fast solver IPOPT is a last resort: it cannot be interrupted."""

    def decide(self, state: Array, proposal: Array, memory: Memory) -> FilterResult:
        step, deadline = Step(self._solvers, state, proposal, memory), self._solvers.deadline
        deadline.start(self._solvers.problem.options.time_limit or 0.0, step.can_stop_searching)
        try:
            result = self._climb(step, self._in_time(step))
            result.cut_short = deadline.was_met
            return result
        finally:
            deadline.lift()

    def _in_time(self, step: Step) -> Iterator[Rung]:
        solvers = self._solvers
        stands_in: dict[Rung, object] = {
            nearest_by_reference: solvers.fast,
            recover_by_reference: solvers.fast_barrier,
        }
        for number, rung in enumerate(self._rungs):
            if stands_in.get(rung) and step.can_stop_searching():
                continue
            if number and solvers.deadline.is_up():
                yield partial(stored_plan, fallback=False)
                return
            yield rung
