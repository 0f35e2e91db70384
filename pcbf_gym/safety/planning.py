"""The engine for continuous inputs: it hands each call to the step, or to the closed form."""

from __future__ import annotations

import logging
from functools import cached_property, lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.jit import can_compile
from pcbf_gym.compile.locks import BUILDING, give_lock
from pcbf_gym.compile.record import is_compiled
from pcbf_gym.compile.sweep import how_loops_run
from pcbf_gym.model.forecasts import without_repeats, write_forecast
from pcbf_gym.safety import barrier
from pcbf_gym.safety.closed_form import safe_interval
from pcbf_gym.safety.design.horizon import HORIZONS
from pcbf_gym.safety.design.margins import RESERVE
from pcbf_gym.safety.design.planning_problem import horizon_note, shared_problem
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.design.weakening import Weakening
from pcbf_gym.safety.effort import is_worth_a_second_try
from pcbf_gym.safety.engine import Memory
from pcbf_gym.safety.options import horizon_limit
from pcbf_gym.safety.planner import ContinuousPlanner
from pcbf_gym.safety.results import SAFE, Answers, FilterResult, Plan
from pcbf_gym.safety.search.barrier_stage import BarrierStage
from pcbf_gym.safety.second_try import SecondTry
from pcbf_gym.safety.step import Step
from pcbf_gym.safety.workspace import Workspace

logger = logging.getLogger("pcbf_gym")

_IN_USE: WeakValueDictionary[Problem, Planning] = WeakValueDictionary()


class Planning:
    """A plan must reach the last row of a forecast, so a long one is handed to a longer problem.

    Its workspace holds nothing that an answer depends on, so filters can take turns at it.
    """

    lock: Any

    def __init__(self, problem: Problem) -> None:
        self.problem, self.horizon, self.terminal = problem, problem.horizon, problem.terminal
        self.interval = safe_interval(problem)
        self._longer: dict[int, Planning] = {}
        self.space = space = Workspace(problem)
        self.planner = ContinuousPlanner(
            space, space.nearest or space.reference, space.barrier or space.reference
        )
        self.step = Step(self.planner)
        self._run = self.step.run
        self._second_try = SecondTry(space) if space.nearest and is_worth_a_second_try(problem) else None
        self._state, self._proposal, self._memory = (
            space.request.state,
            space.request.proposal,
            space.memory.data,
        )
        self._answer = space.answer
        is_open = problem.options.may_lengthen and not problem.terminal.steps
        self._weakening = Weakening(problem) if is_open else None
        give_lock(self)
        rounding = np.abs(problem.sources.rounding.segments).sum(axis=1) * problem.scaling.state_scale
        self.allowed_error = rounding + problem.options.margin + _misreading(problem)
        if self.terminal.kind in ("steady_state", "backup"):  # the other sets bound every state
            self.allowed_error[problem.model.counters] = np.inf
        if space.barrier is not None and not is_compiled(self._run):
            logger.warning(self.how_it_runs())

    def decide(self, state: Array, proposal: Array, forecast: Array | None, memory: Memory) -> FilterResult:
        if forecast is not None:
            return self._foreseeing(forecast, memory.horizon).take_step(state, proposal, memory)
        if self.interval is not None and (result := self.interval.clip(state, proposal)):
            memory.data = None
            return result
        return self.take_step(state, proposal, memory)

    def take_step(self, state: Array, proposal: Array, memory: Memory) -> FilterResult:
        self._state[...], self._proposal[...] = state, proposal
        self._load(memory)
        self._run()
        result = self._answer.result()
        if (result.fallback or result.status is not SAFE) and self._second_try is not None:
            result = self._second_try.improved(result, lambda: self._load(memory))
        if result.intervened and self._answer.saw_nan:
            memory.saw_nan = True
        memory.data, memory.horizon = self._memory.copy(), self.horizon
        return result

    def _load(self, memory: Memory) -> None:
        if memory.data is not None and memory.horizon != self.horizon:
            self.space.memory.load_shorter(memory.data, memory.horizon)
        elif memory.data is not None and len(memory.data) == len(self._memory):
            self._memory[...] = memory.data
        else:  # an episode begins, or another release pickled the memory
            self._memory[...] = 0.0

    def at_once(self, states: Array, proposals: Array) -> Answers | None:
        """The closed form's answers for a batch, if there is one."""
        return None if self.interval is None else self.interval.clip_many(states, proposals)

    def safe_actions(self, state: Array, forecast: Array | None, memory: Memory) -> Mask:
        raise ValueError(
            "Only a plant whose input_set is a FiniteSet has a list of safe actions. Use filter."
        )

    def value(self, state: Array, forecast: Array | None) -> float:
        return 0.0 if self._has_interval(state) else barrier.value(*self._asked(state, forecast))

    def is_safe(self, state: Array, forecast: Array | None) -> bool:
        return self._has_interval(state) or barrier.is_safe(*self._asked(state, forecast))

    def plan(self, state: Array, forecast: Array | None) -> Plan | None:
        return barrier.optimal_plan(*self._asked(state, forecast))

    def standing(self) -> str:
        return "proved" if self.problem.model.is_linear else "to first order along each plan"

    def how_it_runs(self) -> str:
        return how_loops_run([is_compiled(self._run)]) + " DAQP stands in for its own solver." * (
            not can_compile()
        )

    def horizon_note(self) -> str:
        return self._horizon_note

    @cached_property
    def _horizon_note(self) -> str:
        with BUILDING:
            return horizon_note(self.problem)

    def afresh(self, forecast_rows: int) -> Planning:
        """An unused engine of its own, whose plans reach the end of every forecast of this length."""
        if forecast_rows - 1 <= self.horizon:
            return Planning(self.problem)
        horizon = _horizon_for(forecast_rows - 1, horizon_limit(self.problem.model))
        return Planning(_lengthened(self.problem, horizon))

    def _has_interval(self, state: Array) -> bool:
        return self.interval is not None and self.interval.applies(state)

    def _asked(self, state: Array, forecast: Array | None) -> tuple[Workspace, BarrierStage]:
        planning = self if forecast is None else self._foreseeing(forecast)
        planning.space.request.state[...] = state
        planning.space.parameters.start_at(0.0)
        planning.space.deadline.lift()  # a step may have been interrupted
        return planning.space, planning.planner.barrier

    def _foreseeing(self, forecast: Array, least_steps: int = 0) -> Planning:
        """The engine whose plans are long enough, with `forecast` loaded."""
        if len(forecast) > self.horizon + 1:
            forecast = without_repeats(forecast)
        steps, planning = max(len(forecast) - 1, least_steps), self
        if self._weakening is not None:
            steps = max(steps, self._weakening.steps_for(forecast[-1]))
        if steps > self.horizon:
            horizon = _horizon_for(steps, horizon_limit(self.problem.model))
            if horizon not in self._longer:
                logger.info("Plans grow to %d steps, to reach the end of the forecast.", horizon)
                with BUILDING:
                    self._longer[horizon] = Planning(_lengthened(self.problem, horizon))
            planning = self._longer[horizon]
        write_forecast(forecast, planning.space.forecast)
        return planning

    def __reduce__(self) -> tuple[Any, ...]:
        problem = self.problem  # solvers neither pickle nor copy
        return _unpickled, (problem.scaling, problem.horizon, problem.terminal, problem.options)


def planning_for(problem: Problem) -> Planning:
    """Filters of one problem share its solvers' memory, unless they could then wait long for each other."""
    if problem.options.time_limit is not None or problem.options.backend != "fast":
        return Planning(problem)
    return _IN_USE.get(problem) or _IN_USE.setdefault(problem, Planning(problem))


def _unpickled(*design: Any) -> Planning:
    with BUILDING:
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
