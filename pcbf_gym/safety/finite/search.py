"""Improving a plan by holding one action for a while, when no policy will do from the start."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pcbf_gym.safety.finite.candidates import Candidate, Course
from pcbf_gym.safety.finite.design import Design
from pcbf_gym.safety.finite.policies import FEW_ACTIONS
from pcbf_gym.safety.finite.rollouts import Rollouts, Situation

_DURATIONS, _STARTS = 7, 4  # of the held action that each round tries, spaced geometrically
_NUDGES = (0.65, 0.85, 1.0, 1.15, 1.5)  # fill the gaps between those
_WORK, _FEWEST = 200_000_000, 16  # instructions for a round, some tens of milliseconds; and plans in it
_WORTH_A_ROUND = 0.98  # of the cost before


class Price(NamedTuple):
    """Plans compare by `grade` first. Only one of grade zero has a cost that bounds anything."""

    grade: int
    cost: float


FREE = Price(0, 0.0)
Pricing = Callable[[Situation, Sequence[Candidate]], list[Price]]


class Offer(NamedTuple):
    """A candidate, and the situation whose script it refers to."""

    price: Price
    candidate: Candidate
    situation: Situation

    def course(self, rollouts: Rollouts) -> Course:
        return rollouts.course(rollouts.run(self.situation, [self.candidate])[0], self.candidate)


def offers(pricing: Pricing, situation: Situation, candidates: Sequence[Candidate]) -> list[Offer]:
    return list(map(Offer, pricing(situation, candidates), candidates, itertools.repeat(situation)))


def cheapest(found: Sequence[Offer]) -> Offer:
    return min(found, key=lambda offer: offer.price)


def improved(
    design: Design, rollouts: Rollouts, pricing: Pricing, best: Offer, rounds: int, horizon: int
) -> list[Offer]:
    """Every plan tried. The first round holds an action from the start; later ones amend the best plan."""
    found: list[Offer] = []
    last = horizon + len(best.situation.forecast) - 1
    for index in range(rounds):
        script = best.course(rollouts)
        starts = _spaced(last - 1, _STARTS, script.free_from) if index else [0]
        amendments = [each for start in starts for each in _holds(design, script, start, last)]
        amendments = _affordable(design, amendments, best.situation.steps)
        found += offers(pricing, best.situation._replace(script=script), amendments) if amendments else []
        before, best = best.price, cheapest([best, *found])
        if best.price != FREE and (nearby := _retimed(best.candidate, last)):
            found += offers(pricing, best.situation, nearby)
            best = cheapest([best, *found])
        if best.price == FREE or (index and best.price >= Price(before.grade, _WORTH_A_ROUND * before.cost)):
            break
    return found


def _holds(design: Design, script: Course, start: int, last: int) -> list[Candidate]:
    """The script up to `start`, then each action held for each duration, then each policy."""
    first = design.menu.number_of(script.actions[0])
    policies = [script.policy] if start else sorted({script.policy, *range(design.policy_count)})
    return [
        Candidate(first if start else held, policy, start, held, start + duration)
        for held, duration, policy in itertools.product(
            design.menu.spread(FEW_ACTIONS), _spaced(last - start, _DURATIONS), policies
        )
    ]


def _affordable(design: Design, candidates: list[Candidate], steps: int) -> list[Candidate]:
    """A fixed sample of them, if all would take too long. Work is counted, not timed, so answers repeat."""
    each = design.simulator.stage.n_instructions() * len(design.exact.pushes) * steps
    order = np.random.default_rng(0).permutation(len(candidates))[: max(_WORK // each, _FEWEST)]
    return [candidates[index] for index in sorted(order.tolist())]


def _retimed(candidate: Candidate, last: int) -> list[Candidate]:
    """The same held action, from a little earlier or later, and for a little shorter or longer."""
    start, duration = candidate.script_end, candidate.hold_end - candidate.script_end
    times = {(round(a * start), round(b * duration)) for a, b in itertools.product(_NUDGES, repeat=2)}
    return [
        candidate._replace(script_end=begin, hold_end=begin + steps)
        for begin, steps in sorted(times)
        if steps and begin + steps <= last
    ]


def _spaced(last: int, count: int, *further: int) -> list[int]:
    numbers = {*np.geomspace(1, max(last, 1), count).round().astype(int).tolist(), *further}
    return sorted(number for number in numbers if number <= last)
