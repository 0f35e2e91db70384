"""The engine for a finite set of actions: the nearest allowed action, and the plan that is kept."""

from __future__ import annotations

import threading
from functools import cached_property
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.sweep import how_loops_run
from pcbf_gym.model.forecasts import without_repeats
from pcbf_gym.safety.engine import Memory
from pcbf_gym.safety.finite.candidates import Course
from pcbf_gym.safety.finite.design import Design
from pcbf_gym.safety.finite.judge import Judge
from pcbf_gym.safety.finite.rollouts import Situation
from pcbf_gym.safety.finite.stage import COST, STATE
from pcbf_gym.safety.options import MAX_HORIZON
from pcbf_gym.safety.results import SAFE, FilterResult, Plan

_NO_FORECAST = np.zeros((1, 0))


class Choosing:
    """An answer depends on the state, the forecast and the stored plan alone, so masks and steps agree."""

    def __init__(self, design: Design) -> None:
        self.design, self.horizon, self.terminal = design, design.horizon, design.terminal
        self.allowed_error, self._menu = design.allowed_error, design.menu
        self.lock = threading.RLock()

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self.design)

    def decide(self, state: Array, proposal: Array, forecast: Array | None, memory: Memory) -> FilterResult:
        situation, menu = self._situation(state, forecast, memory.course), self._menu
        proposed = menu.number_of(proposal)
        if proposed < 0:
            memory.saw_nan |= bool(np.isnan(proposal).any())
            order = menu.nearest_to(proposal, None if memory.course is None else memory.course.actions[0])
        else:
            order = menu.neighbours[proposed]
        status, value, course = SAFE, 0.0, self._judge.first_to_pass(situation, order)
        if course is None:
            status, value, plans = self._judge.rule(situation)
            action = next(action for action in order if action in plans)
            course = plans[action].course(self._judge.exact)
        else:
            action = menu.number_of(course.actions[0])
        memory.course = course.shifted()
        return FilterResult(menu.points[action].copy(), status, value, action != proposed, False)

    def safe_actions(self, state: Array, forecast: Array | None, memory: Memory) -> Mask:
        situation = self._situation(state, forecast, memory.course)
        return self._menu.mask(self._judge.passing(situation) or list(self._judge.rule(situation).plans))

    def value(self, state: Array, forecast: Array | None) -> float:
        situation = self._situation(state, forecast)
        if self._judge.first_to_pass(situation, self._menu.distinct) is not None:
            return 0.0
        return self._judge.rule(situation).value

    def is_safe(self, state: Array, forecast: Array | None) -> bool:
        return not (
            self._judge.needs_slack_now(self._situation(state, forecast)) or self.value(state, forecast)
        )

    def plan(self, state: Array, forecast: Array | None) -> Plan | None:
        """Cut at the horizon, or after the last stage that needs slack."""
        found = self._judge.best_plan(self._situation(state, forecast))
        if found is None:
            return None
        records = self._judge.exact.run(found.situation, [found.candidate])[0]
        sums = records[records[:, -1, COST].argmax(), :, COST]
        slacks = np.diff(sums) * (found.price.cost > 0)
        steps = max(self.horizon, int(np.flatnonzero(slacks).max(initial=0)) + 1)
        states = records[0, : steps + 1, STATE : STATE + len(state)].copy()
        inputs = self._judge.exact.course(records, found.candidate).actions[:steps]
        return Plan(states, inputs, slacks[:steps], found.price.cost)

    def standing(self) -> str:
        return f"checked in {len(self.design.exact.pushes)} scenarios at every step, not proved"

    def how_it_runs(self) -> str:
        return how_loops_run([self._judge.reserved.is_compiled, self._judge.exact.is_compiled])

    def horizon_note(self) -> str:
        return self.design.doubt

    def _situation(self, state: Array, forecast: Array | None, script: Course | None = None) -> Situation:
        forecast = _NO_FORECAST if forecast is None else forecast
        if len(forecast) > 1:
            forecast = without_repeats(forecast)
            if len(forecast) > MAX_HORIZON:
                raise ValueError(
                    f"The forecast has {len(forecast):,} rows, but the limit is {MAX_HORIZON:,}. Cut it "
                    "short, and end it with a row that is as demanding as any that follows."
                )
        return Situation(state, forecast, self.design.steps(forecast, script), script)

    def __reduce__(self) -> tuple[Any, ...]:
        # Machine code does not pickle, and its memory holds nothing that an answer depends on.
        return Choosing, (self.design,)
