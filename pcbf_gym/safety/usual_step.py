"""The rungs `as_proposed` and `nearest` in one compiled call, for one environment or for a batch.

It gives their answer where the last step was safe and a few linearisations settle this one. Anything else
it passes on, with the memory as it was.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.lanes import copy
from pcbf_gym.compile.methods import compiled
from pcbf_gym.compile.sweep import CompiledRun
from pcbf_gym.safety.certify.certifier import has_no_slack
from pcbf_gym.safety.results import SAFE, Answers, FilterResult
from pcbf_gym.safety.search.bank import SolverBank
from pcbf_gym.safety.search.base import Memory
from pcbf_gym.safety.search.plain_sqp import PlainSqp
from pcbf_gym.safety.step import Step

_CHUNK = 64  # rows a call
_PASSED_ON, _AS_PROPOSED = -1, 0  # any other outcome is a number of linearisations


class UsualStep:
    def __init__(self, solvers: SolverBank) -> None:
        problem, fast = solvers.problem, solvers.fast
        self.corrects = fast is not None and fast.begins_plainly and not solvers.guesses.escapes
        self._rows = rows = _Correcting(solvers) if self.corrects else _Checking(solvers)
        self._decide, self._n = compiled(rows.decide), problem.model.state_dim
        self._plans = rows.plans.reshape(_CHUNK, problem.horizon + 1, -1)
        self._state, self._action = np.split(rows.pairs[0], [self._n])
        self._plan, self._warm_start = self._plans[0], rows.warm_starts[0]

    @classmethod
    def suited_to(cls, solvers: SolverBank) -> UsualStep | None:
        """None where the nearest action is not the goal, or some loop runs outside machine code."""
        usual = cls(solvers) if solvers.problem.options.lyapunov is None else None
        return usual if usual and isinstance(usual._decide, CompiledRun) else None

    def answer(self, step: Step) -> FilterResult | None:
        """The ladder's rung."""
        memory, rows = step.memory, self._rows
        if memory.was is not SAFE:
            return None
        self._state[...], self._action[...], self._plan[...] = step.state, step.proposal, memory.plan
        self._warm_start[...] = 0.0 if memory.warm_start is None else memory.warm_start
        rows.steps[0] = memory.steps_needed
        intervened = self._decide(1)
        outcome = rows.steps.item(0)
        if outcome == _PASSED_ON:
            return None
        memory.plan = self._plan.copy()
        if outcome != _AS_PROPOSED:
            memory.warm_start, memory.steps_needed = self._warm_start.copy(), outcome
        return FilterResult(self._action.copy(), SAFE, 0.0, intervened > 0, False)

    def answers(self, states: Array, proposals: Array, memories: Sequence[Memory]) -> Answers:
        pairs, is_answered = np.concatenate([states, proposals], axis=1), np.zeros(len(states), bool)
        were_safe = [row for row, memory in enumerate(memories) if memory.was is SAFE]
        for first in range(0, len(were_safe), _CHUNK):
            chunk = were_safe[first : first + _CHUNK]
            self._rows.pairs[: len(chunk)] = pairs[chunk]
            is_answered[chunk] = self._move_on([memories[row] for row in chunk])
            pairs[chunk] = self._rows.pairs[: len(chunk)]
        return Answers(is_answered, pairs[:, self._n :])

    def _move_on(self, memories: list[Memory]) -> Mask:
        rows, plans, count = self._rows, self._plans, len(memories)
        plans[:count], rows.steps[:count] = [m.plan for m in memories], [m.steps_needed for m in memories]
        if self.corrects:
            cold = np.zeros_like(self._warm_start)
            rows.warm_starts[:count] = [cold if m.warm_start is None else m.warm_start for m in memories]
        self._decide(count)
        for row, (memory, outcome) in enumerate(zip(memories, rows.steps.tolist(), strict=False)):
            if outcome != _PASSED_ON:
                memory.plan = plans[row].copy()
            if outcome > _AS_PROPOSED:
                memory.warm_start, memory.steps_needed = rows.warm_starts[row].copy(), outcome
        return rows.steps[:count] != _PASSED_ON


class _Checking:
    """Compiled methods. Each row of the public arrays is an environment's, and is updated in place.

    `steps` holds the linearisations that it needed last time, and afterwards the outcome.
    """

    def __init__(self, solvers: SolverBank) -> None:
        problem, ports = solvers.problem, solvers.for_proposals.ports
        self.pairs, self.plans = np.zeros((_CHUNK, len(ports.pair))), np.zeros((_CHUNK, len(ports.plan)))
        self.warm_starts, self.steps = np.zeros((_CHUNK, 0)), np.zeros(_CHUNK, np.int64)
        self._n, self._certified = problem.model.state_dim, problem.margins.certified
        self._low, self._high = np.array(problem.plain_low), np.array(problem.plain_high)
        self._pair, self._plan, self._margins, self._check, self._verdict, _, self._shifted = ports

    def decide(self, count: int) -> int:
        """Returns how many entries of the proposals it changed."""
        changed = 0
        for row in range(count):
            if not self._is_in_range(self.pairs[row]):
                self.steps[row] = _PASSED_ON
            elif self._passes(row):
                self.steps[row] = _AS_PROPOSED
            else:
                changed += self._correct(row)
        return changed

    def _is_in_range(self, pair: Array) -> bool:
        in_range = 0
        for i in range(len(self._low)):
            in_range += self._low[i] <= pair[self._n + i] and pair[self._n + i] <= self._high[i]
        return in_range == len(self._low)

    def _passes(self, row: int) -> bool:
        copy(self._pair, self.pairs[row])
        copy(self._plan, self.plans[row])
        copy(self._margins, self._certified)
        self._check()
        if has_no_slack(self._verdict):
            copy(self.plans[row], self._shifted)
        return has_no_slack(self._verdict)

    def _correct(self, row: int) -> int:
        self.steps[row] = _PASSED_ON
        return 0


class _Correcting(_Checking):
    def __init__(self, solvers: SolverBank) -> None:
        super().__init__(solvers)
        assert solvers.fast is not None
        sqp, ports = PlainSqp(solvers.fast), solvers.certificate.ports
        self._solve, self._wanted, self._guess = compiled(sqp.solve), sqp.pair, sqp.plan
        self._answer, self._rest_of_plan = ports.pair, ports.shifted
        self._warm_start, self._plain_steps = solvers.fast.warm_start.record, solvers.fast.plain_steps
        self.warm_starts = np.zeros((_CHUNK, len(self._warm_start)))

    def _correct(self, row: int) -> int:
        needed, pair = self.steps[row], self.pairs[row]
        self.steps[row] = _PASSED_ON
        if needed > self._plain_steps:  # this step is likely to be a slow one too
            return 0
        copy(self._wanted, pair)
        copy(self._guess, self.plans[row])
        copy(self._warm_start, self.warm_starts[row])
        needed = self._solve(needed - 1)
        if needed == 0:
            return 0
        changed = 0
        for i in range(self._n, len(pair)):
            changed += pair[i] != self._answer[i]
        copy(pair, self._answer)
        copy(self.plans[row], self._rest_of_plan)
        copy(self.warm_starts[row], self._warm_start)
        self.steps[row] = needed
        return changed
