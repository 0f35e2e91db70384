"""What an engine does in Python around its step, for a forecast of one fixed length."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import cast

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Indices
from pcbf_gym.compile.c.nodes import UnprintableError
from pcbf_gym.compile.jit import can_compile
from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record, is_compiled
from pcbf_gym.safety.between_steps import BetweenSteps
from pcbf_gym.safety.certify.rollout import round_action
from pcbf_gym.safety.closed_form import DOES_NOT_APPLY
from pcbf_gym.safety.discrete_engine import DiscreteEngine
from pcbf_gym.safety.engine import Engine
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.planning import Planning
from pcbf_gym.safety.results import SAFE_CODE
from pcbf_gym.safety.search.enumeration.planner import Enumeration


class Stepping(Record, ABC):
    """`foresee`, fill the step's request, and `decide`. That returns the status of the step's answer."""

    def __init__(self, engine: Planning | DiscreteEngine) -> None:
        self.engine, self.step = engine, engine.step
        self.at_rest = np.zeros(0)  # an allowed input, for a step that knows nothing
        self.may_be_too_short = False  # whether Python would lengthen the horizon for some parameters
        self.sources: Indices | None = None  # if its forecast is not the caller's: where each entry is from

    @abstractmethod
    def foresee(self, forecast: Rows) -> None: ...

    def decide(self) -> int:
        self.step.run()
        return int(self.step.answer.status)


class Continuous(Stepping):
    """Its horizon is fixed, since each horizon is a program of its own."""

    def __init__(self, engine: Planning) -> None:
        super().__init__(engine)
        model = engine.problem.model
        self._stages = engine.space.forecast
        self.at_rest = engine.problem.scaling.rest.point[model.state_dim :].copy()
        round_action(self.at_rest, *(bound.astype(float) for bound in model.input_bounds_float32))
        if engine.problem.options.may_lengthen and not engine.terminal.steps:
            z, own = model.symbol(), model.unswitched or model
            effect = ca.jacobian(own.successor(z), z[model.state_dim : model.size])
            self.may_be_too_short = bool(ca.depends_on(effect, z[model.size :]))

    def foresee(self, forecast: Rows) -> None:
        for stage in range(len(self._stages)):
            self._stages[stage, :] = forecast[min(stage, len(forecast) - 1)]


class ClosedForm(Continuous):
    """The step runs only where the closed form does not apply. A clip leaves no stored plan."""

    _may_have_plan: bool

    def __init__(self, engine: Planning) -> None:
        super().__init__(engine)
        assert engine.interval is not None
        self._clip = engine.interval.one

    def decide(self) -> int:
        step, clip = self.step, self._clip
        clip.state[:] = step.request.state
        clip.action[:] = step.request.proposal
        if clip.run() == DOES_NOT_APPLY:
            step.run()
            self._may_have_plan = True
            return int(step.answer.status)
        step.answer.action[:] = clip.action
        if self._may_have_plan:
            step.memory[:], self._may_have_plan = 0.0, False
        return SAFE_CODE


class Discrete(Stepping):
    def __init__(self, engine: DiscreteEngine) -> None:
        super().__init__(engine)
        actions = engine.design.actions
        self._planner, self._firsts = cast(Enumeration, engine.step.planner), actions.firsts
        self.at_rest = actions.points[actions.far_apart(1)[0]].copy()

    def foresee(self, forecast: Rows) -> None:
        """Rows at the end that only repeat do not count."""
        trial = self._planner.trial
        trial.forecast[:], trial.rows = forecast, 1
        for row in range(1, len(forecast)):
            if (forecast[row] != forecast[row - 1]).any():
                trial.rows = row + 1

    def mark_safe_actions(self, is_safe: Indices) -> int:
        self._planner.mark_safe_actions()
        is_safe[: len(self._firsts)] = self._planner.is_safest[self._firsts] > 0
        return int(is_safe[: len(self._firsts)].sum())


def fresh_engine(engine: Engine, options: Options, forecast_rows: int) -> Stepping:
    """With buffers of its own, so that the export does not depend on what the filter has done."""
    _refuse_options(options)
    if not can_compile():
        raise UnprintableError("this system does not let Python compile the step. Export on another")
    stepping: Stepping
    if isinstance(engine, BetweenSteps):
        count = engine.plant.parameter_dim
        places = np.arange(forecast_rows * count, dtype=float).reshape(forecast_rows, count)
        sources = np.asarray(engine.segments.forecast(places), np.int64)
        stepping = fresh_engine(engine.inner, options, len(sources))
        stepping.sources = sources
    elif isinstance(engine, DiscreteEngine):
        stepping = Discrete(DiscreteEngine(engine.design, False, forecast_rows))
    elif isinstance(engine, Planning):
        planning = engine.afresh(forecast_rows)
        if planning.space.barrier is None:
            raise UnprintableError(
                f"plans of {planning.horizon:,} steps are too large for the fast solver. Shorten the horizon"
            )
        stepping = Continuous(planning) if planning.interval is None else ClosedForm(planning)
    else:
        raise UnprintableError("its model is not a set of equations. Learn some with identify or Plant.fit")
    if not is_compiled(stepping.step.run):
        raise UnprintableError(
            "part of its step does not compile, as with a lookup table, over 100,000 operations a stage, or "
            "a nonlinear plant with over 48 states and inputs. Write tables as formulas, or simplify it"
        )
    return stepping


def _refuse_options(options: Options) -> None:
    needs_reference = {
        "backend='reference'": options.backend != "fast",
        "slack_norm": options.slack_norm != math.inf,
        "terminal_weight": options.terminal_weight is not None,
        "lyapunov": options.lyapunov is not None,
    }
    for option, is_given in needs_reference.items():
        if is_given:
            raise UnprintableError(
                f"{option} needs the reference solvers, which run only in Python. Leave it out"
            )
    if options.time_limit is not None:
        raise UnprintableError("time_limit needs a clock. Leave it out: in C every loop has a fixed cap")
