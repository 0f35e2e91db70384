"""Improving a plan by holding one action for a while, when no policy will do from the start."""

from __future__ import annotations

import itertools
import math

import numpy as np

from pcbf_gym.compile.record import Record
from pcbf_gym.safety.certify.scenarios.plans import Candidate, Trace, Trial
from pcbf_gym.safety.certify.scenarios.rollout import ARRIVES, Rollout
from pcbf_gym.safety.design.discrete.design import Design
from pcbf_gym.safety.design.discrete.feedback import FEW_ACTIONS

SAME_COST = 1 + 1e-9  # sums that differ by their rounding alone
_ROUNDS = 4
_DURATIONS, _STARTS = 9, 5  # of the held action that each round tries, spaced geometrically
_NUDGES = (0.65, 0.85, 1.0, 1.15, 1.5)  # fill the gaps between those
_WORK, _FEWEST = 200_000_000, 16  # instructions for a round, some tens of milliseconds; and plans in it
_WORTH_A_ROUND = 0.98  # of the cost before


def is_cheaper(grade: int, cost: float, other_grade: int, other_cost: float) -> bool:
    return grade < other_grade or (grade == other_grade and SAME_COST * cost < other_cost)


def cost_limit(grade: int, cost: float) -> float:
    """The slack beyond which a plan can neither beat nor match one of this price."""
    return SAME_COST * cost if grade == ARRIVES else math.inf


class LocalSearch(Record):
    """`best` is the cheapest plan so far, with its `first` action, `grade` and `cost`."""

    first: int
    grade: int
    cost: float
    improvements: int

    def __init__(self, design: Design, trial: Trial, best: Trace) -> None:
        self.trial, self.best, self.candidate = trial, best, Candidate()
        self.policy_count, self.nudges = design.policy_count, np.array(_NUDGES)
        variants = range(max(_STARTS, self.policy_count) + 1)
        moves = itertools.product(variants, design.actions.far_apart(FEW_ACTIONS), range(_DURATIONS))
        # Shuffled, so that a round which is cut short is a fair sample. Work is counted, so answers repeat.
        self.moves = np.random.default_rng(0).permutation(np.array(list(moves), np.int64))
        self.most_steps = _WORK // design.simulation.work_of_a_step

    def begin(self, rollout: Rollout) -> None:
        """From the trial's candidate."""
        self.grade = rollout.run(math.inf)
        self.first, self.cost = self.trial.candidate.first, rollout.cost
        self.best.copy(self.trial.trace)

    def improve(self, rollout: Rollout, last: int) -> bool:
        """With actions chosen up to the stage `last`. The trial's script is lost."""
        self.improvements = 0
        for turn in range(_ROUNDS):
            grade, cost, improvements = self.grade, self.cost, self.improvements
            self.trial.script.copy(self.best)
            self._try_moves(rollout, last, turn > 0)
            if self.improvements > improvements:
                self._retime(rollout, last)
            if self._is_free() or (
                turn > 0 and not is_cheaper(self.grade, self.cost, grade, _WORTH_A_ROUND * cost)
            ):
                break
        return self.improvements > 0

    def replay_best(self) -> None:
        """Make it the trial's candidate."""
        self.trial.script.copy(self.best)
        self.trial.candidate.replay(self.first, self.best, self.best.free_from)

    def _try_moves(self, rollout: Rollout, last: int, amends: bool) -> None:
        first, steps, tried = self.first, 0, 0
        for index in range(len(self.moves)):
            if self._is_free() or (steps > self.most_steps and tried >= _FEWEST):
                return
            variant, held, rung = self.moves[index, 0], self.moves[index, 1], self.moves[index, 2]
            start = self._start(variant, last) if amends else 0
            policy = self.trial.script.policy if amends else self._policy(variant)
            duration = _spaced(last - start, rung)
            is_new = rung == 0 or duration > _spaced(last - start, rung - 1)
            if is_new and policy >= 0 and 0 <= start < min(last, self.trial.script.length + 1):
                self.trial.candidate.amend(first if amends else held, start, held, start + duration, policy)
                self._offer(rollout)
                steps, tried = steps + rollout.steps, tried + 1

    def _start(self, variant: int, last: int) -> int:
        """Of an amendment: early or late, or where the script's policy took over. Else -1."""
        if variant < _STARTS - 1:
            return _spaced(last - 1, 2 * variant)
        return self.trial.script.free_from if variant == _STARTS - 1 else -1

    def _policy(self, variant: int) -> int:
        """Each of the usual ones, and the script's if it is a spare. Else -1."""
        own = self.trial.script.policy
        if variant < self.policy_count:
            return variant
        return own if variant == self.policy_count and own >= self.policy_count else -1

    def _retime(self, rollout: Rollout, last: int) -> None:
        """The same held action, from a little earlier or later, and for a little shorter or longer."""
        found = self.candidate
        start, duration = found.script_end, found.hold_end - found.script_end
        for i in range(len(self.nudges) if start > 0 else 1):
            begin = min(int(self.nudges[i] * start + 0.5), self.trial.script.length)
            for j in range(len(self.nudges)):
                end = begin + int(self.nudges[j] * duration + 0.5)
                if end <= last and not self._is_free():
                    self.trial.candidate.amend(found.first, begin, found.held, end, found.policy)
                    self._offer(rollout)

    def _offer(self, rollout: Rollout) -> None:
        grade = rollout.run(cost_limit(self.grade, self.cost))
        if is_cheaper(grade, rollout.cost, self.grade, self.cost):
            self.first, self.grade, self.cost = self.trial.candidate.first, grade, rollout.cost
            self.candidate.variables[:] = self.trial.candidate.variables
            self.best.copy(self.trial.trace)
            self.improvements += 1

    def _is_free(self) -> bool:
        return self.grade == ARRIVES and self.cost == 0


def _spaced(last: int, eighths: int) -> int:
    """`last` to the power `eighths / 8`, rounded."""
    ratio, number = math.sqrt(math.sqrt(math.sqrt(max(last, 1)))), 1.0
    for _ in range(eighths):
        number *= ratio
    return int(number + 0.5)
