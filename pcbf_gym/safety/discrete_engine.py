"""The engine for a finite set of actions: it fills the step's buffers, runs it, and reads its answer."""

from __future__ import annotations

import logging
import math
from functools import lru_cache
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.locks import give_lock
from pcbf_gym.compile.record import interpret, is_compiled
from pcbf_gym.compile.sweep import how_loops_run
from pcbf_gym.model.description import Model
from pcbf_gym.model.forecasts import without_repeats
from pcbf_gym.model.identity import Keyed, by_value
from pcbf_gym.model.terminal import TerminalChoice, has_backup
from pcbf_gym.safety.certify.scenarios.plans import NO_ACTION
from pcbf_gym.safety.certify.scenarios.rollout import ARRIVES, Rollout
from pcbf_gym.safety.design.discrete.design import Design, design
from pcbf_gym.safety.design.discrete.wording import doubt, terminal_of
from pcbf_gym.safety.design.planning_problem import as_they_shape_a_design
from pcbf_gym.safety.engine import Memory
from pcbf_gym.safety.options import MAX_HORIZON, Options
from pcbf_gym.safety.results import FilterResult, Plan
from pcbf_gym.safety.search.enumeration.planner import Enumeration
from pcbf_gym.safety.step import Step

logger = logging.getLogger("pcbf_gym")


class DiscreteEngine:
    """Its program has room for a number of forecast rows, and is built anew when a longer one comes."""

    lock: Any

    def __init__(self, design: Design, is_interpreted: bool, forecast_rows: int = 1) -> None:
        self.design, self.horizon, self.terminal = design, design.horizon, terminal_of(design)
        self.allowed_error, self._is_interpreted = design.allowed_error, is_interpreted
        give_lock(self)
        self._build(forecast_rows)

    def _build(self, forecast_rows: int) -> None:
        self._planner = Enumeration(self.design, forecast_rows)
        self.step = Step(self._planner)
        if self._is_interpreted:
            interpret(self.step)

    def decide(
        self,
        state: Array,
        proposal: Array,
        forecast: Array | None,
        memory: Memory,
        allowed: Mask | None = None,
    ) -> FilterResult:
        """Among the safe actions, one of the `allowed` is taken if there is any."""
        self._load(state, forecast, memory)
        step = self.step
        step.request.proposal[:], step.request.allowed[:] = proposal, 1.0 if allowed is None else allowed
        step.run()
        memory.data = step.memory[: self._planner.stored.size()].copy()
        memory.saw_nan |= step.answer.saw_nan
        return step.answer.result()

    def safe_actions(self, state: Array, forecast: Array | None, memory: Memory) -> Mask:
        self._load(state, forecast, memory)
        self._planner.mark_safe_actions()
        return self._planner.is_safest[self.design.actions.firsts] > 0

    def value(self, state: Array, forecast: Array | None) -> float:
        return self.decide(state, self.design.actions.at_rest, forecast, Memory()).value

    def is_safe(self, state: Array, forecast: Array | None) -> bool:
        self._load(state, forecast, Memory())
        return not (self._planner.needs_slack_now() or self.value(state, forecast))

    def plan(self, state: Array, forecast: Array | None) -> Plan | None:
        """That of a policy left to itself, if one will do. Cut at the horizon, or after the last slack."""
        self._load(state, forecast, Memory())
        planner = self._planner
        for policy in range(self.design.policy_count):
            planner.trial.candidate.hand_over(NO_ACTION, policy)
            if planner.reserved.run(0.0) == ARRIVES:
                return self._replayed(planner.reserved, 0.0)
        value = self.value(state, forecast)
        if value == math.inf:
            return None
        planner.trial.candidate.variables[:] = planner.chosen.variables
        planner.trial.script.copy(planner.plan)
        return self._replayed(planner.exact, value)

    def _replayed(self, rollout: Rollout, value: float) -> Plan:
        """The states and inputs with no errors, and the slacks of the worst scenario."""
        rollout.run(math.inf)
        steps, worst = max(self.horizon, rollout.last_slack * (value > 0)), rollout.costs.argmax()
        rollout.start()
        states, inputs, slacks = [rollout.state[:, 0].copy()], [], []
        for _ in range(steps):
            rollout.advance()
            states.append(rollout.state[:, 0].copy())
            inputs.append(rollout.action[:, 0].copy())
            slacks.append(rollout.slack[worst] * (value > 0))
        return Plan(np.array(states), np.array(inputs), np.array(slacks), value)

    def standing(self) -> str:
        return f"checked in {len(self.design.simulation.scenarios)} scenarios at every step, not proved"

    def how_it_runs(self) -> str:
        if self._is_interpreted:
            return "Its step runs as Python."
        return how_loops_run([is_compiled(self.step.run)])

    def horizon_note(self) -> str:
        return f" {note}" if (note := doubt(self.design)) else ""

    def _load(self, state: Array, forecast: Array | None, memory: Memory) -> None:
        if forecast is not None:
            self._load_forecast(without_repeats(forecast) if len(forecast) > 1 else forecast)
        step, stored = self.step, memory.data
        step.request.state[:] = state
        if stored is None:
            self._planner.stored.length = 0
        else:
            step.memory[: len(stored)] = stored

    def _load_forecast(self, forecast: Array) -> None:
        rows = len(forecast)
        if rows > MAX_HORIZON:
            raise ValueError(
                f"The forecast has {rows:,} rows, but the limit is {MAX_HORIZON:,}. Cut it short, and end it "
                "with a row that is as demanding as any that follows."
            )
        if rows > len(self._planner.trial.forecast):
            self._build(2 * rows)
        trial = self._planner.trial
        trial.forecast[:rows], trial.rows = forecast, rows

    def __reduce__(self) -> tuple[Any, ...]:
        # Machine code does not pickle, and its buffers hold nothing that an answer depends on.
        return DiscreteEngine, (self.design, self._is_interpreted, len(self._planner.trial.forecast))


def discrete_engine(
    model: Model, terminal: TerminalChoice, horizon: int | None, options: Options
) -> DiscreteEngine:
    """A backup must be traced already."""
    _refuse_continuous_options(options)
    if has_backup(terminal):
        backup, steps = terminal.backup, terminal.steps
    elif isinstance(terminal, str) and terminal in ("auto", "steady_state"):
        backup, steps = None, None
    else:
        raise ValueError(
            f"terminal={terminal!r} does not suit a FiniteSet, whose actions cannot land on a point or "
            "follow a linear controller. Use terminal='auto', or your own Terminal(backup=policy)."
        )
    found = _shared_design(model, as_they_shape_a_design(options), by_value(backup), horizon, steps)
    return DiscreteEngine(found, is_interpreted=options.backend != "fast")


@lru_cache(maxsize=16)
def _shared_design(
    model: Model, options: Keyed[Options], backup: Keyed[Any], horizon: int | None, steps: int | None
) -> Design:
    """The many filters of one plant share it, and its warnings."""
    found = design(model, options.value, backup.value, horizon, steps)
    if warning := doubt(found):
        logger.warning(warning)
    if not is_compiled(Step(Enumeration(found, 1)).run):  # which also keeps compiling out of the first step
        logger.warning(how_loops_run([False]))
    return found


def _refuse_continuous_options(options: Options) -> None:
    instead = {
        "tightening": (options.tightening, "Use margin to keep away from the bounds."),
        "slack_norm": (options.slack_norm != math.inf, "A stage's slack is that of its worst row."),
        "hard_rows": (options.hard_rows, "Rule actions out with input_constraints."),
        "terminal_weight": (options.terminal_weight is not None, "Plans have no terminal set to miss."),
        "lyapunov": (options.lyapunov is not None, "Put the wish to settle into the reward."),
        "time_limit": (
            options.time_limit is not None,
            "A mask could not agree with a step that it cut short.",
        ),
    }
    for name, (is_given, advice) in instead.items():
        if is_given:
            raise ValueError(
                f"{name} does not apply when the input_set is a FiniteSet: leave it out. {advice}"
            )
