"""The stages of the step, for a simulator's twin."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import Record
from pcbf_gym.safety.results import RECOVERING_CODE, SAFE_CODE, UNRECOVERABLE_CODE
from pcbf_gym.safety.step import Answer, Request
from pcbf_gym.simulated.certifier import Certifier, Ending, Plan, Verdict
from pcbf_gym.simulated.search import Search

# The memory has these numbers, then the stored plan's action, then the action that it holds.
_HAS_PLAN, _TAIL, _HELD_STEPS, _TOPPLES, _IS_SAFE, _CORRECTION, _HEADER = range(7)


class TwinPlanner(Record):
    """It runs as Python, as the simulator does. The state is in the environment, so the request has none.

    Set `violation`, that of the present state, before a step. Afterwards `chosen` is the plan that won.
    """

    def __init__(self, certifier: Certifier) -> None:
        self._certifier, self._search, self._actions = certifier, Search(certifier), certifier.twin.actions
        size = self._actions.size
        self.request, self.answer, self.memory = Request(0, size), Answer(size), np.zeros(_HEADER + 2 * size)
        self.violation = 0.0

    def begin(self) -> None:
        proposal, actions = self.request.proposal, self._actions
        self.answer.saw_nan = math.isnan(sum(np.abs(proposal).tolist()))
        self._wanted = actions.nearest(np.where(np.isnan(proposal), actions.rest, proposal))
        self._search.stored, self._search.may_topple = self._stored_plan(), bool(self.memory[_TOPPLES])
        self._escape: Verdict | None = None
        self._kept: Verdict | None = None  # the stored plan, judged anew

    def accept(self) -> bool:
        self.chosen = self._search.plan_for(self._wanted)
        return self.chosen.arrives

    def correct(self) -> bool:
        search, refused = self._search, self.chosen
        if self._actions.is_discrete:
            found = search.by_enumeration(self._wanted) or self._safe_plan([])
        else:
            found = self._nearest_continuous(refused)
        self.chosen = found or refused
        return found is not None

    def recover(self) -> bool:
        if self._escape is None or self._has_a_plan_to_follow():
            return False
        with_proposal = self._certifier.judge(
            self._escape.plan._replace(action=self._wanted), self._escape.slack
        )
        is_as_good = with_proposal.arrives and with_proposal.topples <= self._escape.topples
        self.chosen = with_proposal if is_as_good else self._escape
        return True

    def follow(self) -> bool:
        if not self._has_a_plan_to_follow():
            return False
        assert self._kept is not None
        self.chosen, self.answer.fallback = self._kept, True
        return True

    def best_effort(self) -> None:
        self.chosen = self._search.least_harm(self._wanted)._replace(slack=math.inf)

    def commit(self) -> None:
        chosen, answer, memory = self.chosen, self.answer, self.memory
        plan = chosen.plan
        answer.action[:], answer.value = plan.action, self.violation + chosen.slack
        answer.intervened = bool((plan.action != self.request.proposal).any())
        is_lost = chosen.slack == math.inf
        answer.status = UNRECOVERABLE_CODE if is_lost else RECOVERING_CODE if answer.value else SAFE_CODE
        if is_lost or chosen.next_action is None:
            memory[:] = 0.0
            return
        correction = (
            self._actions.distance(plan.action, self._wanted) if answer.intervened else memory[_CORRECTION]
        )
        header = 1.0, plan.tail, max(plan.held_steps - 1, 0), chosen.topples, not chosen.slack, correction
        memory[:] = np.concatenate([header, chosen.next_action, plan.held])

    def _stored_plan(self) -> Plan | None:
        if not self.memory[_HAS_PLAN]:
            return None
        action, held = self.memory[_HEADER:].reshape(2, -1).copy()
        return Plan(action, held, int(self.memory[_HELD_STEPS]), int(self.memory[_TAIL]))

    def _nearest_continuous(self, refused: Verdict) -> Verdict | None:
        """Newton's method, and where that fails, a line search towards an action that has a plan."""
        search, stored, warm_start = self._search, self._search.stored, float(self.memory[_CORRECTION])
        descended = search.by_newton(refused)
        if search.corrects(descended):
            return descended
        # The stored plan is most likely still safe, so it is judged only if nothing nearer is.
        if stored is not None and (found := search.along_line(self._wanted, stored.action, warm_start)):
            return found
        safe = self._safe_plan([descended.plan.action])
        if safe is None or safe is self._kept:
            return safe
        search.stored, search.may_topple = safe.plan, safe.topples
        return search.along_line(self._wanted, safe.plan.action, warm_start) or safe

    def _safe_plan(self, hints: list[Array]) -> Verdict | None:
        """The stored plan if it needs no slack, or else any other. The least slack found is kept."""
        if self._search.stored is not None:
            self._kept = self._certifier.judge(self._search.stored, math.inf)
        incumbent = self._kept if self._kept and self._kept.arrives else None
        self._escape = self._search.least_slack(incumbent, hints)
        return self._escape if self._escape and not self._escape.slack else None

    def _has_a_plan_to_follow(self) -> bool:
        """One that had reached its ending, and from here keeps the constraints without reaching it again."""
        kept = self._kept
        is_clear = kept is not None and kept.ending is Ending.NONE and not kept.slack
        return is_clear and bool(self.memory[_IS_SAFE]) and self._certifier.trusts_termination
