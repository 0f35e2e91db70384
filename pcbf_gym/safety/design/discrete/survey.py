"""Choosing policies, and how their plans may end, by running them from sampled states."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array, Indices, Mask
from pcbf_gym.safety.certify.scenarios.rollout import ARRIVES, LOST, MOST_STEPS, TOO_COSTLY
from pcbf_gym.safety.design.discrete.sampling import BUDGET, Sampler
from pcbf_gym.safety.design.discrete.tuning import MIDDLE, Policy


class _Round(NamedTuple):
    steps: int
    policies: int  # the most that take part, beside those that add to them
    fewest_states: int  # that are run, whatever the budget
    share: float  # of the budget


_ROUNDS = (
    _Round(320, 1_000, 24, 1.0),
    _Round(1_536, 24, 16, 0.6),
    _Round(6_144, 8, 10, 0.4),
    _Round(MOST_STEPS, 3, 6, 0.2),
)
_ALL_BUT_A_FEW = 0.98  # of the samples that may be safe: once these arrive, longer runs would add little
_MOST_POLICIES, _MOST_SPARES = 4, 6
_LEAST_GAIN = 0.01  # of the safe samples, for a further policy that is no slower to arrive
_PRICE_OF_LENGTH = (
    0.08  # a policy that takes e times as long to arrive must make this share more samples safe
)
_GLANCE = 128  # steps in which most failures show
_PAIRS, _HALVINGS = 12, 6
_LATE_SHARE = 0.02  # of failures may come after the stopping time
_FEWEST_STEPS = 10


class Survey(NamedTuple):
    """`grades` and `steps` have a row for each policy, and a column for each of the states."""

    states: Array
    grades: Indices
    steps: Indices
    longest: int  # steps that were allowed

    @property
    def arrives(self) -> Mask:
        return np.asarray(self.grades == ARRIVES)

    @property
    def survives(self) -> Mask:
        return np.asarray(self.grades != TOO_COSTLY)

    @property
    def share_that_arrives(self) -> float:
        """Of the states from which some policy has not failed."""
        return float(self.arrives.any(axis=0).sum() / max(self.survives.any(axis=0).sum(), 1))


def surveyed(sampler: Sampler, states: Array, policies: list[Policy]) -> Survey:
    """Ever longer runs of ever fewer policies, from the states where none has arrived yet."""
    shape = (len(policies), len(states))
    survey = Survey(states, np.full(shape, LOST), np.zeros(shape, np.int64), 0)
    for each in _ROUNDS:
        survey = _continued(sampler, survey, _shortlist(survey, policies, each.policies), each)
        if not survey.survives.any() or survey.share_that_arrives >= _ALL_BUT_A_FEW:
            break
    _complete(sampler, survey)
    return survey


def _complete(sampler: Sampler, survey: Survey) -> None:
    """Let the best policies arrive from the states that a quicker one has covered, or both would be kept."""
    states, grades, steps, longest = survey
    limit, most_steps = sampler.work + BUDGET, max(longest, _ROUNDS[1].steps)
    for policy in _ranked(survey.survives, survey.arrives)[:_MOST_POLICIES]:
        for column in np.flatnonzero((grades[policy] == LOST) & survey.arrives.any(axis=0)).tolist():
            if sampler.work < limit:
                grades[policy, column], steps[policy, column] = sampler.outcome(
                    states[column], policy, most_steps
                )


def _continued(sampler: Sampler, survey: Survey, running: list[int], plan: _Round) -> Survey:
    """States beyond the budget are dropped, and so is what is still open of the other policies."""
    states, grades, steps, _ = survey
    is_running = np.isin(np.arange(len(grades)), running)
    is_open = ~survey.arrives.any(axis=0)
    is_dropped = np.outer(~is_running, is_open) & (grades == LOST)
    grades[is_dropped], steps[is_dropped] = TOO_COSTLY, 0
    count, limit = len(states), sampler.work + plan.share * BUDGET
    for done, column in enumerate(np.flatnonzero(is_open).tolist()):
        if sampler.work > limit and done >= plan.fewest_states:
            count = column
            break
        for policy in np.flatnonzero(is_running & (grades[:, column] == LOST)).tolist():
            grades[policy, column], steps[policy, column] = sampler.outcome(
                states[column], policy, plan.steps
            )
    return Survey(states[:count], grades[:, :count], steps[:, :count], plan.steps)


def _shortlist(survey: Survey, policies: list[Policy], count: int) -> list[int]:
    """Those that do best, the best for each purpose, and those that add most to each other."""
    ranked = _ranked(survey.survives, survey.arrives)
    by_purpose = {policies[index].purpose: index for index in reversed(ranked)}
    return [*ranked[:count], *by_purpose.values(), *_most_useful(survey.survives, np.ones(len(policies)))]


def _ranked(first: Mask, second: Mask) -> list[int]:
    """The policies with any of the first, by how many they have, and then by the second."""
    counts = first.sum(axis=1)
    return [index for index in np.lexsort((-second.sum(axis=1), -counts)).tolist() if counts[index]]


def chosen_policies(
    survey: Survey, is_safe: Mask, policies: list[Policy]
) -> tuple[list[int], list[int], list[int]]:
    """The most useful ones in order, one of each family, and spares for when none of those will do."""
    lengths = np.where(is_safe, survey.steps, 0).sum(axis=1) / np.maximum(is_safe.sum(axis=1), 1)
    useful = _most_useful(is_safe, lengths)
    families = [index for index in _one_of_each_family(survey, policies) if index not in useful]
    if all(policies[index].purpose != MIDDLE for index in useful + families):
        # A policy that stays by a bound chatters into it, and so would keep the agent from leaving.
        families = _best_to_the_middle(survey, policies) + families
    others = _most_useful(is_safe, np.ones(len(policies))) + _ranked(survey.survives, is_safe)
    spares = [index for index in dict.fromkeys(others) if index not in useful + families]
    return useful, families, spares[:_MOST_SPARES]


def _best_to_the_middle(survey: Survey, policies: list[Policy]) -> list[int]:
    ranked = _ranked(survey.survives, survey.arrives)
    return [index for index in ranked if policies[index].purpose == MIDDLE and survey.arrives[index].any()][
        :1
    ]


def _most_useful(is_safe: Mask, lengths: Array) -> list[int]:
    """Each next policy makes the most further samples safe, for the length of its plans."""
    total, covered = is_safe.any(axis=0).sum(), np.zeros(is_safe.shape[1], bool)
    chosen: list[int] = []
    while len(chosen) < _MOST_POLICIES and covered.sum() < total:
        so_far = max(lengths[chosen], default=lengths[is_safe.any(axis=1)].min())
        gains = (is_safe & ~covered).sum(axis=1) / total
        merits = {
            index: gains[index] - _PRICE_OF_LENGTH * max(math.log(lengths[index] / so_far), 0.0)
            for index in np.flatnonzero(gains).tolist()
        }
        if chosen and max(merits.values()) < _LEAST_GAIN:
            break
        chosen.append(max(merits, key=merits.__getitem__))
        covered |= is_safe[chosen[-1]]
    return chosen


def _one_of_each_family(survey: Survey, policies: list[Policy]) -> list[int]:
    """The first that does at least half as well as its family's best. Arriving counts before surviving."""
    merits = survey.arrives.sum(axis=1) + survey.survives.mean(axis=1)
    found = []
    for family in dict.fromkeys(policy.family for policy in policies if policy.family is not None):
        members = [index for index, policy in enumerate(policies) if policy.family == family]
        found += [index for index in members if 0 < merits[index] >= merits[members].max() / 2][:1]
    return found


def rescuers(sampler: Sampler, states: Array, usual: list[int], count: int, most_steps: int) -> list[int]:
    """Those of the `count` policies that arrive from most states where the usual ones fail.

    Failing is quick, so this can look at the many states that a survey had to drop.
    """
    survives, limit = np.zeros((count, len(states)), bool), sampler.work + BUDGET / 2
    for column, state in enumerate(states):
        if sampler.work < limit and all(sampler.outcome(state, i, _GLANCE).fails for i in usual):
            for policy in range(count):
                survives[policy, column] = not sampler.outcome(state, policy, _GLANCE).fails
    found = _most_useful(survives, np.ones(count))
    return [i for i in found if sampler.outcome(states[survives[i].argmax()], i, most_steps).arrives]


def stopping_time(sampler: Sampler, survey: Survey, policy: int, beyond: Array, most_steps: int) -> int:
    """By when the policy has failed, if it ever will. That takes longest on the edge, found by halving.

    `beyond` are states outside the bounds, since every sample may be safe.
    """
    has_failed, limit = ~survey.survives[policy], sampler.work + BUDGET / 2
    times = survey.steps[policy, has_failed]
    latest_first = survey.states[has_failed][np.argsort(-times, kind="stable")]
    outer = [
        state for pair in itertools.zip_longest(beyond, latest_first) for state in pair if state is not None
    ]
    seen = times.tolist()
    for inside, outside in zip(itertools.cycle(survey.states[~has_failed]), outer[:_PAIRS], strict=False):
        for _ in range(_HALVINGS * (sampler.work < limit)):
            middle = (inside + outside) / 2
            outcome = sampler.outcome(middle, policy, most_steps)
            inside, outside = (inside, middle) if outcome.fails else (middle, outside)
            seen += [outcome.steps] * outcome.fails
    late = np.quantile([time - 1 for time in seen if 1 < time <= most_steps] or [0], 1 - _LATE_SHARE)
    return max(int(late), _FEWEST_STEPS)
