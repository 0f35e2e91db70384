"""One round of collecting data, behind a shield or without one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.identification.explorers import Agent, working_point
from pcbf_gym.identification.simulator import Simulator
from pcbf_gym.learning.dynamics import driving_parameters
from pcbf_gym.learning.transitions import Transitions
from pcbf_gym.model.plant import rules_of
from pcbf_gym.safety import SafetyFilter, Status

_LONGEST_EPISODE = 300  # steps, for environments that never end one
_BRIEF_EPISODE = 20  # steps: only a reset may draw other parameters, and the error depends on them
_STEPS_TO_SETTLE = 30  # that a recovery may take from a start within the bounds
_RESETS, _RESETS_TO_JUDGE = (
    50,
    5,
)  # to find a start within the bounds, and how many of those to ask a filter about
# Steps that have lost their plan or their safety take up to a hundred times as long, and call for a new fit.
_MOST_TROUBLE_IN_AN_EPISODE, _MOST_TROUBLE_IN_A_ROUND = 3, 15


@dataclass
class Round:
    """`lapses` and `breaches` are the steps after a `safe` status that were not `safe`, and that violated.

    Those that follow a change of the parameters that was not forecast are `upsets` instead.
    """

    rows: list[tuple[Array, Array, Array, Array]] = field(default_factory=list)
    statuses: list[Status | None] = field(default_factory=list)
    lapses: int = 0
    breaches: int = 0
    upsets: int = 0
    trouble: int = 0
    starts: int = 0
    unsafe_starts: int = 0

    def count(self, status: Status | None, was_safe: bool, is_settling: bool, violated: bool) -> None:
        """`was_safe` is about the episode so far. `is_settling` excuses the recovery from an unsafe start."""
        self.lapses += was_safe and status is not Status.SAFE
        self.breaches += was_safe and violated
        self.trouble += status is not None and not is_settling and (violated or status is not Status.SAFE)

    @property
    def data(self) -> Transitions:
        return Transitions(*map(np.array, zip(*self.rows, strict=True)))

    @property
    def is_safe(self) -> Mask:
        return np.array([status is Status.SAFE for status in self.statuses])


class Collector:
    """Episodes end when the state leaves the bounds, since data from beyond them is of no use."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self._needs_resets = driving_parameters(rules_of(simulator.plant), simulator.plant.dynamics).any()
        self._has_seen_inside, self._failed_searches = False, 0

    def run(
        self,
        agent: Agent,
        safety: SafetyFilter | None,
        steps: int,
        is_settled: Callable[[Round], bool] = lambda _: False,
    ) -> Round:
        """At most that many steps. `is_settled` may end the round after any episode.

        If parameters move the plant, the first half of the steps goes to brief episodes.
        """
        result, end = Round(), self.simulator.steps + steps
        while self.simulator.steps < end and result.trouble < _MOST_TROUBLE_IN_A_ROUND:
            self._start(safety, result)
            left = end - self.simulator.steps
            longest = _BRIEF_EPISODE if self._needs_resets and 2 * left > steps else _LONGEST_EPISODE
            self._episode(agent, safety, min(left, longest), result)
            if result.rows and is_settled(result):
                break
        if not result.rows:
            raise ValueError("No step led to a finite state. Check state_fn, and where episodes start.")
        return result

    def _start(self, safety: SafetyFilter | None, result: Round) -> None:
        """Resets cost no steps, so look for a safe start. Where there is none, any will have to do."""
        for judged, _ in enumerate(self._starts_inside(result), 1):
            if safety is None or _is_safe_start(safety, self.simulator):
                break
            result.unsafe_starts += 1
            if judged == _RESETS_TO_JUDGE:
                break
        if safety is not None:
            safety.reset()

    def _starts_inside(self, result: Round) -> Iterator[None]:
        is_hopeless = self._failed_searches > 2 and not self._has_seen_inside
        for _ in range(1 if is_hopeless else _RESETS):
            self.simulator.reset()
            result.starts += 1
            if self.simulator.is_inside:
                self._has_seen_inside = True
                yield
            else:
                result.unsafe_starts += 1
        self._failed_searches += 1

    def _episode(self, agent: Agent, safety: SafetyFilter | None, steps: int, result: Round) -> None:
        simulator, was_safe, was_inside, earlier = self.simulator, False, False, result.trouble
        patience, surprised = _STEPS_TO_SETTLE if simulator.is_inside else steps, False
        for step in range(steps):
            state, parameters, status = simulator.state, simulator.forecast[0], None
            action = agent(state, parameters)
            if safety is not None:
                decision = safety.filter(simulator.with_pending, action, simulator.parameters)
                action, status = decision.action, decision.status
            if surprised and was_safe and status is not Status.SAFE:  # like a push: no fault of the model's
                result.upsets, was_safe, patience = result.upsets + 1, False, step + _STEPS_TO_SETTLE
            was_safe |= status is Status.SAFE
            was_inside |= simulator.is_inside
            is_settling = status is Status.RECOVERING and not was_safe and step < patience
            outcome = simulator.step(action)
            surprised = outcome.surprised
            is_upset = (
                surprised
                and was_safe
                and outcome.violated
                and simulator.plant.violation(simulator.state, parameters) == 0
            )
            result.upsets += is_upset
            result.count(status, was_safe, is_settling, outcome.violated and not is_upset)
            if np.isfinite(simulator.state).all():
                result.rows.append((state, outcome.acted, simulator.state, parameters))
                result.statuses.append(status)
            has_left = outcome.violated and was_inside and not is_settling
            if outcome.ended or has_left or result.trouble - earlier >= _MOST_TROUBLE_IN_AN_EPISODE:
                return


def _is_safe_start(safety: SafetyFilter, simulator: Simulator) -> bool:
    """By the status of a first step. `is_safe` also asks for the solvers' reserve."""
    safety.reset()
    return (
        safety.filter(simulator.with_pending, working_point(safety.plant)[1], simulator.parameters).status
        is Status.SAFE
    )
