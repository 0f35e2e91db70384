"""The planner for a finite set of actions. Its answers depend on the request and the stored plan alone."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.certify.scenarios.plans import NO_ACTION, Candidate
from pcbf_gym.safety.certify.scenarios.rollout import ARRIVES, HORIZONS_TO_RETURN, TOO_COSTLY, Rollout
from pcbf_gym.safety.design.discrete.design import Design
from pcbf_gym.safety.results import RECOVERING_CODE, SAFE_CODE, UNRECOVERABLE_CODE
from pcbf_gym.safety.search.enumeration.local_search import LocalSearch, cost_limit, is_cheaper
from pcbf_gym.safety.search.enumeration.ranking import Ranking
from pcbf_gym.safety.step import Answer, Request

# The tails that can follow an action are numbered: the usual policies, then these, then the spare policies.
_RESUMED, _BY_ROTE, _REPEATED, _HELD, _OTHER_TAILS = range(5)
_REPEATS = 4  # steps of one action: enough to get clear of a bound, next to which a policy could not chatter
_SEARCHED = -1  # the local search's own plan


class Enumeration(Record):
    """An action passes if a plan that starts with it keeps the reserve.

    If none does, `is_safest` marks the actions whose plans do best, and `tails` has the tail of each.
    """

    action: int  # that the chosen `plan` starts with
    grade: int
    cost: float

    def __init__(self, design: Design, forecast_rows: int) -> None:
        simulation, (count, inputs) = design.simulation, design.actions.points.shape
        self.request, self.answer = Request(design.state_dim, inputs, count), Answer(inputs)
        self.trial = trial = simulation.trial(self.request.state, forecast_rows)
        self.reserved = Rollout(simulation, design.reserved, trial)
        self.exact = Rollout(simulation, design.exact, trial)
        self.ranking = Ranking(design.actions, self.request)
        self.search = LocalSearch(design, trial, trial.new_trace())
        self.stored, self.plan, self.chosen = trial.new_trace(), trial.new_trace(), Candidate()
        self.memory = self.stored.buffer
        self.distinct, self.horizon, self.policy_count = (
            design.actions.distinct,
            design.horizon,
            design.policy_count,
        )
        self.usual_tails = design.policy_count + _OTHER_TAILS
        self.all_tails = len(simulation.policies) + _OTHER_TAILS
        self.is_safest, self.costs = np.zeros((2, count))
        self.tails, self.grades = np.zeros((2, count), np.int64)

    # The step

    def begin(self) -> None:
        self._recall()
        self.ranking.read_proposal()
        self.answer.saw_nan = bool((self.request.proposal != self.request.proposal).any())

    def accept(self) -> bool:
        return self._is_tried_first(self.ranking.proposed) and self._passes(
            self.ranking.proposed, 0, self.usual_tails
        )

    def correct(self) -> bool:
        order = self.ranking.order
        self.ranking.sort(self.stored)
        for place in range(len(order)):
            if not self._is_tried_first(order[place]) and self._passes(order[place], 0, self.usual_tails):
                return True
        for place in range(len(order)):
            if self._passes(order[place], self.usual_tails, self.all_tails):
                return True
        if not self._mark_nearest_to_reserve():
            return False
        self._choose_among_marked()
        return True

    def recover(self) -> bool:
        self._mark_least_slack()
        self._choose_among_marked()
        return self.grade == ARRIVES

    def follow(self) -> bool:
        """Never: the stored plan is a candidate of every earlier search, and those have no solver to fail."""
        return False

    def best_effort(self) -> None:
        """`recover` has chosen the least slack of all plans, which include holding the proposal."""

    def commit(self) -> None:
        answer = self.answer
        answer.action[:] = self.ranking.points[self.action]
        answer.intervened = self.action != self.ranking.proposed
        if self.grade == ARRIVES:
            answer.status, answer.value = RECOVERING_CODE if self.cost > 0 else SAFE_CODE, self.cost
        else:
            answer.status, answer.value = UNRECOVERABLE_CODE, math.inf
        self.stored.shift(self.plan)

    # Questions that leave the memory as it is

    @routine
    def mark_safe_actions(self) -> None:
        """`is_safest` becomes the actions that a step would pass, with a repeated row by its first number."""
        self._recall()
        if not (
            self._mark_passing(0, self.usual_tails)
            or self._mark_passing(self.usual_tails, self.all_tails)
            or self._mark_nearest_to_reserve()
        ):
            self._mark_least_slack()

    @routine
    def needs_slack_now(self) -> bool:
        for index in range(len(self.distinct)):
            self.trial.candidate.hand_over(self.distinct[index], 0)
            self.exact.run_for(1)
            if self.exact.cost == 0:
                return False
        return True

    # Plans at hand

    def _recall(self) -> None:
        self.trial.script.copy(self.stored)
        self.grade, self.cost = ARRIVES, 0.0

    def _is_tried_first(self, action: int) -> bool:
        return action != NO_ACTION and action == self.ranking.proposed and self.ranking.is_allowed(action)

    def _set_candidate(self, action: int, tail: int) -> bool:
        """Whether there is such a plan."""
        candidate, stored, kind = self.trial.candidate, self.stored, tail - self.policy_count
        if kind < 0 or kind >= _OTHER_TAILS:
            candidate.hand_over(action, tail if kind < 0 else tail - _OTHER_TAILS)
            return True
        if kind == _REPEATED:
            candidate.amend(action, 1, action, min(_REPEATS, self.horizon), 0)
            return True
        if kind == _HELD:
            candidate.hold(action)
            return True
        if stored.length == 0:
            return False
        is_next = (stored.actions[0] == self.ranking.points[action]).all()
        # By rote for the horizon, in case rounding has sent the policy another way.
        stages = min(self.horizon, stored.length) if kind == _BY_ROTE else stored.free_from
        candidate.replay(action, stored, stages)
        candidate.resumes = True
        return bool(is_next and stages > stored.free_from if kind == _BY_ROTE else is_next or stages > 1)

    def _passes(self, action: int, first_tail: int, end_of_tails: int) -> bool:
        for tail in range(first_tail, end_of_tails):
            if self._set_candidate(action, tail) and self.reserved.run(0.0) == ARRIVES:
                self._choose(action)
                return True
        return False

    def _choose(self, action: int) -> None:
        """The plan that was rolled out last."""
        self.action = action
        self.chosen.variables[:] = self.trial.candidate.variables
        self.plan.copy(self.trial.trace)

    def _mark_passing(self, first_tail: int, end_of_tails: int) -> bool:
        for index in range(len(self.distinct)):
            action = self.distinct[index]
            self.is_safest[action] = self._passes(action, first_tail, end_of_tails)
        return bool(self.is_safest.any())

    # Where no action passes

    def _mark_nearest_to_reserve(self) -> bool:
        """The one safe plan at hand that lacks the least of the reserve. Spares come second, being slow."""
        self.is_safest[:] = 0.0
        return self._mark_least_lacking(0, self.usual_tails) or self._mark_least_lacking(
            self.usual_tails, self.all_tails
        )

    def _mark_least_lacking(self, first_tail: int, end_of_tails: int) -> bool:
        least = math.inf
        for tail in range(first_tail, end_of_tails):
            for index in range(len(self.distinct)):
                if self._set_candidate(self.distinct[index], tail):
                    lack = self.reserved.early_slack(least)
                    if (lack < least or not self.is_safest.any()) and self.exact.run(0.0) == ARRIVES:
                        least = lack
                        self._mark_only(self.distinct[index], tail)
        return bool(self.is_safest.any())

    def _mark_least_slack(self) -> None:
        """The stored plan is among the candidates, so the least cost falls by each step's slack."""
        search, best = self.search, self._price_plans_at_hand()
        self._set_candidate(best, self.tails[best])
        search.begin(self.exact)
        if search.improve(self.exact, HORIZONS_TO_RETURN * self.horizon + self.trial.rows - 1):
            self.grade, self.cost = search.grade, search.cost
            if self.grade == ARRIVES and self.cost == 0:
                self._seek_reserve()
            self._mark_only(search.first, _SEARCHED)
            return
        for index in range(len(self.distinct)):
            action = self.distinct[index]
            self.is_safest[action] = not is_cheaper(
                self.grade, self.cost, self.grades[action], self.costs[action]
            )

    def _price_plans_at_hand(self) -> int:
        """The cheapest for each action, as far as it could be the cheapest of all. Returns whose that is."""
        best = self.distinct[0]
        self.grade, self.cost = TOO_COSTLY, math.inf
        self.grades[:] = TOO_COSTLY
        self.costs[:] = math.inf
        for tail in range(self.all_tails):
            for index in range(len(self.distinct)):
                action = self.distinct[index]
                if not self._set_candidate(action, tail):
                    continue
                grade = self.exact.run(cost_limit(self.grade, self.cost))
                if is_cheaper(grade, self.exact.cost, self.grades[action], self.costs[action]):
                    self.grades[action], self.costs[action], self.tails[action] = grade, self.exact.cost, tail
                if is_cheaper(grade, self.exact.cost, self.grade, self.cost):
                    best, self.grade, self.cost = action, grade, self.exact.cost
        return int(best)

    def _seek_reserve(self) -> None:
        """Move the search's safe plan towards the reserve, unless that makes it unsafe."""
        search, first = self.search, self.search.first
        self.plan.copy(search.best)
        search.replay_best()
        search.begin(self.reserved)
        search.improve(self.reserved, HORIZONS_TO_RETURN * self.horizon + self.trial.rows - 1)
        search.replay_best()
        if self.exact.run(0.0) != ARRIVES:
            search.first = first
            search.best.copy(self.plan)

    def _mark_only(self, action: int, tail: int) -> None:
        self.is_safest[:] = 0.0
        self.is_safest[action], self.tails[action] = 1.0, tail

    def _choose_among_marked(self) -> None:
        order = self.ranking.order
        for place in range(len(order)):
            action = order[place]
            if self.is_safest[action] > 0:
                if self.tails[action] == _SEARCHED:
                    self.search.replay_best()
                else:
                    self.trial.script.copy(self.stored)
                    self._set_candidate(action, self.tails[action])
                self.exact.run(math.inf)
                self._choose(action)
                return
