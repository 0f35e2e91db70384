"""The engine for continuous inputs: a problem, its solvers and its ladder."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.sweep import how_loops_run
from pcbf_gym.model.forecasts import without_repeats
from pcbf_gym.safety import barrier
from pcbf_gym.safety.closed_form import safe_interval
from pcbf_gym.safety.design.horizon import HORIZONS
from pcbf_gym.safety.design.margins import RESERVE
from pcbf_gym.safety.design.planning_problem import horizon_note, shared_problem
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.ladder import Ladder, TimedLadder
from pcbf_gym.safety.options import horizon_limit
from pcbf_gym.safety.results import Answers, FilterResult, Plan
from pcbf_gym.safety.search.bank import SolverBank, attempt
from pcbf_gym.safety.search.base import Memory

logger = logging.getLogger("pcbf_gym")

_IN_USE: WeakValueDictionary[Problem, Planning] = WeakValueDictionary()


class Planning:
    """A plan must reach the last row of a forecast, so a long one is handed to a longer problem.

    Its solvers hold nothing that an answer depends on, so filters can take turns at them.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.horizon, self.terminal = problem, problem.free_steps, problem.terminal
        self.interval, self.lock = safe_interval(problem), threading.RLock()
        self.solvers = SolverBank(problem)
        shortcut = self.interval.clip if self.interval else None
        ladder = Ladder if problem.options.time_limit is None else TimedLadder
        self._ladder, self._long_way = ladder(self.solvers, shortcut), ladder(self.solvers, None)
        self._longer: dict[int, Planning] = {}
        rounding = np.abs(problem.sources.rounding.segments).sum(axis=1) * problem.scaling.state_scale
        self.allowed_error = rounding + problem.options.margin + _misreading(problem)
        if self.terminal.kind in ("steady_state", "backup"):  # the other sets bound every state
            self.allowed_error[problem.model.counters] = np.inf

    def decide(self, state: Array, proposal: Array, forecast: Array | None, memory: Memory) -> FilterResult:
        if forecast is None:
            return self._ladder.decide(state, proposal, memory)
        stored_steps = 0 if memory.plan is None else len(memory.plan) - 1 - self.terminal.steps
        planning = self._foreseeing(forecast, stored_steps)
        if memory.plan is not None:
            if planning.horizon > stored_steps:
                memory.plan = np.pad(memory.plan, ((0, planning.horizon - stored_steps), (0, 0)), "edge")
            memory.plan[:, self.problem.model.size :] = planning.solvers.certificate.forecast
        if planning.horizon != stored_steps:
            memory.warm_start = memory.recovery_start = None
        return planning._ladder.decide(state, proposal, memory)

    def at_once(self, states: Array, proposals: Array, memories: Iterable[Memory]) -> Answers | None:
        """The ladder's shortcut for a batch, if there is one. Other rows are for `decide_the_long_way`."""
        if self.interval is not None:
            return attempt(self.interval.clip_many, states, proposals)
        return None

    def decide_the_long_way(
        self, state: Array, proposal: Array, forecast: Array | None, memory: Memory
    ) -> FilterResult:
        return self._long_way.decide(state, proposal, memory)

    def safe_actions(self, state: Array, forecast: Array | None, memory: Memory) -> Mask:
        raise ValueError(
            "Only a plant whose input_set is a FiniteSet has a list of safe actions. Use filter."
        )

    def value(self, state: Array, forecast: Array | None) -> float:
        return 0.0 if self._has_interval(state) else barrier.value(self._foreseeing(forecast).solvers, state)

    def is_safe(self, state: Array, forecast: Array | None) -> bool:
        return self._has_interval(state) or barrier.is_safe(self._foreseeing(forecast).solvers, state)

    def plan(self, state: Array, forecast: Array | None) -> Plan | None:
        return barrier.optimal_plan(self._foreseeing(forecast).solvers, state)

    def standing(self) -> str:
        if self.problem.scaling.is_nonholonomic:
            return "to first order along each plan; at rest, a push is covered for one horizon at a time"
        return "proved" if self.problem.model.is_linear else "to first order along each plan"

    def how_it_runs(self) -> str:
        loops = how_loops_run([self.solvers.certificate._state_test.is_compiled])
        if self.solvers.finder is None or self.solvers.finder.is_compiled:
            return loops
        return f"{loops} Its active-set solver could not be compiled, so DAQP stands in."

    def horizon_note(self) -> str:
        return self._horizon_note

    @cached_property
    def _horizon_note(self) -> str:
        return horizon_note(self.problem)

    def _has_interval(self, state: Array) -> bool:
        return self.interval is not None and self.interval.applies(state)

    def _foreseeing(self, forecast: Array | None, least_steps: int = 0) -> Planning:
        """The engine whose plans are long enough, with `forecast` loaded."""
        if forecast is None:
            return self
        if len(forecast) > self.horizon + 1:
            forecast = without_repeats(forecast)
        steps, planning = max(len(forecast) - 1, least_steps), self
        if steps > self.horizon:
            horizon = _horizon_for(steps, horizon_limit(self.problem.model))
            if horizon not in self._longer:
                logger.info("Plans grow to %d steps, to reach the end of the forecast.", horizon)
                self._longer[horizon] = Planning(_lengthened(self.problem, horizon))
            planning = self._longer[horizon]
        planning.solvers.foresee(forecast)
        return planning

    def __reduce__(self) -> tuple[Any, ...]:
        problem = self.problem  # solvers neither pickle nor copy
        return _unpickled, (problem.scaling, problem.free_steps, problem.terminal, problem.options)


def planning_for(problem: Problem) -> Planning:
    """Filters of one problem share its solvers' memory, unless they could then wait long for each other."""
    if problem.options.time_limit is not None or problem.options.backend != "fast":
        return Planning(problem)
    return _IN_USE.get(problem) or _IN_USE.setdefault(problem, Planning(problem))


def _unpickled(*design: Any) -> Planning:
    return planning_for(shared_problem(*design))


@lru_cache(maxsize=16)
def _lengthened(problem: Problem, horizon: int) -> Problem:
    return Problem(problem.scaling, horizon, problem.terminal, problem.options)


def _horizon_for(steps: int, limit: int) -> int:
    """One of a few lengths, so that forecasts of many lengths share their problems."""
    if steps > limit:
        raise ValueError(
            f"The forecast has {steps + 1:,} rows, but plans are limited to {limit:,} steps. Cut it short, "
            "and end it with a row that is as demanding as any that follows."
        )
    thousands = -(-steps // HORIZONS[-1]) * HORIZONS[-1]
    return min(next((each for each in HORIZONS if each >= steps), thousands), limit)


def _misreading(problem: Problem) -> Array:
    """The most that `state_error` can add to the model's apparent error in each state."""
    bound, steepest = problem.options.state_error, problem.scaling.steepest_state_jacobians
    # The samples can miss the steepest point. The reserve has room for that.
    return bound + (1.0 if problem.model.is_linear else 1 + RESERVE / 2) * steepest @ bound
