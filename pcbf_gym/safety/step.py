"""The step: from a state and a proposal to a certified action. It is one program, whatever the plant.

A plan is an action, some more inputs, and then a policy. Its action is applied only once the whole plan is
certified, and the rest of it is kept.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.results import STATUSES, FilterResult


class Request(Record):
    """What a step is asked. With a finite set of actions, `allowed` has a 1 for each that may come first."""

    def __init__(self, state_dim: int, input_dim: int, action_count: int = 0) -> None:
        self.state, self.proposal = np.zeros(state_dim), np.zeros(input_dim)
        self.allowed = np.ones(action_count)


class Answer(Record):
    """The fields of a `FilterResult`, with the status by its code, and whether the proposal had a NaN."""

    status: float
    value: float
    intervened: bool
    fallback: bool
    cut_short: bool
    saw_nan: bool

    def __init__(self, input_dim: int) -> None:
        self.action = np.zeros(input_dim)

    def result(self) -> FilterResult:
        status, value, intervened, fallback, cut_short, _ = self.variables.tolist()
        flags = intervened > 0, fallback > 0, cut_short > 0
        return FilterResult(self.action.copy(), STATUSES[int(status)], value, *flags)


class Planner(Protocol):
    """A `Record` that finds plans for one kind of plant. A method that returns true has chosen one."""

    request: Request
    answer: Answer
    memory: Array  # all that lasts from one step to the next; zeros when an episode begins

    def begin(self) -> None: ...

    def accept(self) -> bool:
        """The proposal, followed by a plan at hand."""

    def correct(self) -> bool:
        """The nearest action that has a plan with no slack."""

    def recover(self) -> bool:
        """The paper's barrier stage: the nearest action among those with the least slack."""

    def follow(self) -> bool:
        """The stored plan, certified anew."""

    def best_effort(self) -> None:
        """A plan that promises nothing."""

    def commit(self) -> None:
        """Answer with the chosen plan's action, and keep the rest of it in the memory."""


class Step(Record):
    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.request, self.answer, self.memory = planner.request, planner.answer, planner.memory

    @routine
    def run(self) -> None:
        planner = self.planner
        self.answer.variables[:] = 0.0
        planner.begin()
        if not (planner.accept() or planner.correct() or planner.recover() or planner.follow()):
            planner.best_effort()
        planner.commit()
