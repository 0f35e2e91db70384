"""Which actions are allowed at a state, and the plan that certifies each. Nothing here remembers anything."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcbf_gym.safety.finite.candidates import Candidate, Course
from pcbf_gym.safety.finite.design import Design
from pcbf_gym.safety.finite.rollouts import Rollouts, Situation
from pcbf_gym.safety.finite.search import FREE, Offer, Price, cheapest, improved, offers
from pcbf_gym.safety.finite.stage import COST
from pcbf_gym.safety.results import Status

_ROUNDS = 4  # of a search
_MOST_TO_CHECK = 32  # of the plans that lack the reserve; recovery would still find a safe one among the rest
_LONGER, _LONGEST = 3, 10_000  # a way back may take this many times the steps of a safe plan, and again
_SAME_COST = 1 + 1e-9  # sums that differ by their rounding alone
_RECOVERS, _LOST, _OVERFLOWS, _FORBIDDEN = range(4)  # the grades of a price


class Ruling(NamedTuple):
    """Where no action passes outright: the plan of each that is allowed all the same."""

    status: Status
    value: float
    plans: dict[int, Offer]


class Judge:
    """An action passes if a plan that starts with it keeps the reserve. If none does, a `Ruling` decides."""

    def __init__(self, design: Design) -> None:
        self._design, self._actions = design, design.menu.distinct
        self.reserved = Rollouts(design.simulator, design.reserved)
        self.exact = Rollouts(design.simulator, design.exact)

    def first_to_pass(self, situation: Situation, actions: Sequence[int]) -> Course | None:
        """The plan of the first of the actions that passes. Most steps end with the very first rollout."""
        rollouts, tried = self.reserved, 0
        candidates = self._candidates(situation, actions)
        while part := list(itertools.islice(candidates, min(tried, rollouts.capacity) or 1)):
            records = rollouts.run(situation, part)
            for index, costs in enumerate(records[:, :, -1, COST].tolist()):
                if not any(costs):
                    return rollouts.course(records[index], part[index])
            tried += len(part)
        return None

    def passing(self, situation: Situation) -> list[int]:
        """The same verdict for every action. Later candidates are tried only for actions that need them."""
        passed, left = [], {action: list(self._candidates(situation, [action])) for action in self._actions}
        for turn in (slice(1), slice(1, None)):
            if tried := [candidate for own in left.values() for candidate in own[turn]]:
                costs = self.reserved.costs(situation, tried).tolist()
                passed += [each.first for each, cost in zip(tried, costs, strict=True) if cost == 0]
                left = {action: left[action] for action in left.keys() - passed}
        return passed

    def _candidates(self, situation: Situation, actions: Sequence[int]) -> Iterator[Candidate]:
        script = situation.script
        for action in actions:
            for policy in range(self._design.policy_count):
                yield Candidate(action, policy)
            if script is not None:
                is_next = action == self._design.menu.number_of(script.actions[0])
                if is_next or script.free_from > 1:
                    yield script.resumed(action)
                if is_next:  # by rote, for a policy that rounding has sent another way
                    yield script.resumed(action, self._design.horizon)

    def rule(self, situation: Situation) -> Ruling:
        situation = situation._replace(steps=self._design.steps(situation.forecast, situation.script, True))
        candidates = list(self._candidates(situation, self._actions))
        spares = range(self._design.policy_count, len(self._design.simulator.policies))
        candidates += [Candidate(action, policy) for policy in spares for action in self._actions]
        return self._without_reserve(situation, candidates) or self._recovery(situation, candidates)

    def best_plan(self, situation: Situation) -> Offer | None:
        """That of a policy left to itself, if one will do. Its cost is the state's value."""
        if course := self.first_to_pass(situation, [-1, *self._actions]):
            return Offer(
                FREE, Candidate(self._design.menu.number_of(course.actions[0]), course.policy), situation
            )
        status, value, plans = self.rule(situation)
        best = cheapest(list(plans.values()))
        return None if status is Status.UNRECOVERABLE else best._replace(price=Price(_RECOVERS, value))

    def needs_slack_now(self, situation: Situation) -> bool:
        return bool(
            self.exact.costs(
                situation._replace(steps=0), [Candidate(action, 0) for action in self._actions]
            ).all()
        )

    def _without_reserve(self, situation: Situation, candidates: list[Candidate]) -> Ruling | None:
        """The safe plan that lacks the least of the reserve. A search is made only if none is at hand."""
        if self.needs_slack_now(situation):
            return None
        found = offers(self._reserve_prices, situation, candidates)
        return self._safest(found) or self._safest(
            improved(
                self._design,
                self.reserved,
                self._reserve_prices,
                cheapest(found),
                _ROUNDS,
                self._design.horizon,
            )
        )

    def _safest(self, found: list[Offer]) -> Ruling | None:
        if plans := _best_of_each(found, FREE):
            return Ruling(Status.SAFE, 0.0, plans)
        for offer in sorted(found, key=lambda offer: offer.price)[:_MOST_TO_CHECK]:
            if self.exact.costs(offer.situation, [offer.candidate])[0] == 0:
                return Ruling(Status.SAFE, 0.0, {offer.candidate.first: offer})
        return None

    def _reserve_prices(self, situation: Situation, candidates: Sequence[Candidate]) -> list[Price]:
        return [Price(0, cost) for cost in self.reserved.costs(situation, candidates).tolist()]

    def _recovery(self, situation: Situation, candidates: list[Candidate]) -> Ruling:
        """The stored plan is among the candidates, so the least cost falls by each step's slack."""
        while True:
            situation = situation._replace(steps=_LONGER * situation.steps)
            found = offers(self._recovery_prices, situation, candidates)
            best = cheapest(found)
            if (
                best.price.grade != _LOST
                or _LONGER * situation.steps > _LONGEST
                or not self._is_returning(best)
            ):
                break
        found += improved(
            self._design, self.exact, self._recovery_prices, best, _ROUNDS, _LONGER * self._design.horizon
        )
        grade, cost = cheapest(found).price
        plans = _best_of_each(found, Price(grade, _SAME_COST * cost))
        if grade != _RECOVERS:
            return Ruling(Status.UNRECOVERABLE, math.inf, plans)
        return Ruling(Status.RECOVERING if cost else Status.SAFE, cost, plans)

    def _is_returning(self, offer: Offer) -> bool:
        """Whether the last third of the plan needs clearly less slack than the third before."""
        thirds = np.arange(1, 4) * (offer.situation.steps // 3)
        middle, last = np.diff(
            self.exact.costs(offer.situation, [offer.candidate], thirds)[0].clip(max=1e300)
        )
        return bool(last < 0.99 * middle)

    def _recovery_prices(self, situation: Situation, candidates: Sequence[Candidate]) -> list[Price]:
        """A plan recovers if its tail needs no slack. One that overflows is judged by its next state."""
        stages = [1, 2, -1 - self._design.tail, -1]
        return [_graded(*row) for row in self.exact.costs(situation, candidates, stages).tolist()]


def _graded(first: float, next_too: float, before_tail: float, total: float) -> Price:
    if before_tail == total < math.inf:
        return Price(_RECOVERS, total)
    if total < math.inf:
        return Price(_LOST, total)
    return Price(_OVERFLOWS if first < math.inf else _FORBIDDEN, next_too)


def _best_of_each(found: list[Offer], limit: Price) -> dict[int, Offer]:
    """By first action, within the limit."""
    plans: dict[int, Offer] = {}
    for offer in sorted(found, key=lambda offer: offer.price):
        if offer.price <= limit:
            plans.setdefault(offer.candidate.first, offer)
    return plans
