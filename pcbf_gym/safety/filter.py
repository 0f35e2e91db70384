"""The safety filter: the public face of the barrier problem and the filter stage."""

from __future__ import annotations

import copy
import dataclasses
import logging
import math
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, Mask, as_numbers, as_rows, as_vector, require_finite
from pcbf_gym.compile.locks import BUILDING
from pcbf_gym.model import Plant
from pcbf_gym.model.backup import traced_backup
from pcbf_gym.model.forecasts import as_forecasts, checked_forecast
from pcbf_gym.model.obstacles.between_steps import segments_of
from pcbf_gym.model.plant import model_of, require_polygons
from pcbf_gym.model.rows.angles import WrappedReadings, check_bounds_on_angles
from pcbf_gym.model.terminal import Terminal, TerminalChoice, has_backup
from pcbf_gym.safety.between_steps import BetweenSteps, options_for
from pcbf_gym.safety.delay import PendingActions, with_delay
from pcbf_gym.safety.design.planning_problem import design
from pcbf_gym.safety.design.terminal.choice import suits_disturbances
from pcbf_gym.safety.discrete_engine import discrete_engine
from pcbf_gym.safety.engine import Engine, Memory
from pcbf_gym.safety.options import Options, check_horizon, given_or_measured
from pcbf_gym.safety.planning import Planning, planning_for
from pcbf_gym.safety.released import released_arguments
from pcbf_gym.safety.results import Answers, BatchResult, FilterResult, Plan, Status, UnrecoverableStateError
from pcbf_gym.sets.disturbances import is_within

logger = logging.getLogger("pcbf_gym")

_WARNINGS = {
    "nan": "The agent proposed a NaN action, so the shield chose a safe one. The policy may have diverged.",
    "fallback": "Every solver failed, so the shield followed its stored plan, which is still certified.",
    "unrecoverable": "No plan reaches the terminal set from this state, so the action is only a best effort.",
}


class SafetyFilter:
    """Changes an action as little as safety allows, and steers back from unsafe states.

    >>> from pcbf_gym import SafetyFilter, plants
    >>> safety = SafetyFilter(plants.linear())
    >>> result = safety.filter([0.5, 0.0], [1.5])
    >>> result.action.round(3), str(result.status), result.intervened
    (array([0.5]), 'safe', True)
    >>> round(safety.value([1.5, 0.0]), 4)
    1.125

    Args:
        horizon, terminal: default to the plant's own, else to automatic choices; see `describe`.
            `terminal` is "auto", "steady_state", "lqr_polytope", "tracking", "ellipsoid", "point", a point,
            a set or a `Terminal`.
        backend: "fast", or "reference" for the paper's own tools.
        tightening: stage `i` of a plan keeps `i * tightening` inside every state constraint.
        margin: planned states keep this far inside the bounds, against model error. It proves nothing.
        delay: an action acts this many steps after it is given, and zeros until then. The filter keeps the
            pending actions until `reset`. A state may also be given with them after it, oldest first.
        state_error: a bound on the error of each state that the filter is given. The true state stays safe.
            It and `delay` default to what the plant was measured with, else to 0.
        slack_norm: "inf" for one slack a stage; 1 or 2 for that norm of one slack a constraint row.
        hard_rows: state rows that get no slack: those of `plant.state_set`, then the `constraints`.
        terminal_weight: the price of missing the terminal set, which is otherwise a hard constraint.
        lyapunov, lyapunov_rate: a matrix `P` asks that `x' P x`, about `plant.equilibrium`, fall by this
            share each step, as far as safety allows.
        on_unrecoverable: "best_effort", or "raise" for an `UnrecoverableStateError`.
        time_limit: seconds for one call. The answer is then the best action certified so far.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int | None = None,
        terminal: TerminalChoice | None = None,
        backend: str = "fast",
        tightening: float = 0.0,
        *,
        margin: ArrayLike = 0.0,
        delay: int | None = None,
        state_error: ArrayLike | None = None,
        slack_norm: str | float = "inf",
        hard_rows: Sequence[int] = (),
        terminal_weight: float | None = None,
        lyapunov: ArrayLike | None = None,
        lyapunov_rate: float = 0.1,
        on_unrecoverable: str = "best_effort",
        time_limit: float | None = None,
    ) -> None:
        if not isinstance(plant, Plant):
            raise TypeError(f"plant must be a Plant, such as plants.linear(), not {type(plant).__name__}.")
        delay, state_error = given_or_measured(plant, delay, state_error)
        given: dict[str, Any] = {
            "horizon": horizon,
            "terminal": terminal,
            "backend": backend,
            "tightening": tightening,
            "margin": margin,
            "state_error": state_error,
            "slack_norm": slack_norm,
            "hard_rows": hard_rows,
            "terminal_weight": terminal_weight,
            "lyapunov": lyapunov,
            "lyapunov_rate": lyapunov_rate,
            "on_unrecoverable": on_unrecoverable,
            "time_limit": time_limit,
        }
        with BUILDING:
            check_bounds_on_angles(plant)
            planned, given = with_delay(plant, delay, given)
            options = Options.checked(planned, **given)
            self._build(plant, delay, options, _engine(planned, given["terminal"], given["horizon"], options))
        self._memories: defaultdict[int, Memory] = defaultdict(Memory)
        self._pending = PendingActions(plant, delay) if delay else None
        self._warned: set[str] = set()
        if logger.isEnabledFor(logging.INFO):
            logger.info(self.describe())

    def _build(self, plant: Plant, delay: int, options: Options, engine: Engine) -> None:
        self.plant, self.delay, self.horizon, self.terminal = plant, delay, engine.horizon, engine.terminal
        self._options, self._engine, self._readings = options, engine, WrappedReadings.of(plant)
        self._state_size = plant.state_dim + delay * plant.input_dim  # the engine's, with the pending actions
        self._state_shape, self._action_shape = (self._state_size,), (plant.input_dim,)

    def describe(self) -> str:
        """What was chosen and what is proved of it, whether the horizon limits it, and what is compiled."""
        return f"{self._summary()}{self._engine.horizon_note()} {self._engine.how_it_runs()}"

    def _summary(self) -> str:
        sources = ["the disturbance set"] * (self.plant.disturbance_set is not None)
        sources += ["the state error"] * bool(self._options.state_error.any())
        robust = f", robust to {' and '.join(sources)} ({self._engine.standing()})" if sources else ""
        late = f", delay {self.delay}" * bool(self.delay)
        backend = self._options.backend
        return f"Horizon {self.horizon}{late}, {backend} backend{robust}. Plans end in {self.terminal}."

    def filter(self, x: ArrayLike, u: ArrayLike, parameters: ArrayLike | None = None) -> FilterResult:
        """The action nearest to the proposal `u` that keeps the promise of the state's status.

        A plant with `parameters` needs them at every call: a vector, or a forecast whose row `k` holds `k`
        steps from now, and whose last row holds for ever.
        """
        pending = self._pending
        state = _vector(x if pending is None else pending.appended_to(x), self._state_shape, "The state")
        if not math.isfinite(sum(state.tolist())):
            require_finite(state, "The state")
        proposal = _vector(u, self._action_shape, "The action")
        forecast = self._forecast(parameters) if self.plant.parameter_dim or parameters is not None else None
        if self._readings is not None:
            self._readings.check(0, state)
        engine, memory = self._engine, self._memories[0]
        with engine.lock:
            result = engine.decide(state, proposal, forecast, memory)
        if result.value or result.fallback or memory.saw_nan:
            self._report(result, state, memory)
        if pending is not None:
            pending.give(0, state, result.action)
        return result

    def safe_actions(self, x: ArrayLike, parameters: ArrayLike | None = None, row: int = 0) -> Mask:
        """For a `FiniteSet`: which of its rows `filter` would pass now. At least one is."""
        forecast, (number,) = self._forecast(parameters), _row_numbers(row)
        with self._engine.lock:
            return self._engine.safe_actions(self._state(x, number), forecast, self._memories[number])

    def filter_batch(
        self,
        states: ArrayLike,
        actions: ArrayLike,
        rows: ArrayLike | None = None,
        parameters: ArrayLike | Sequence[ArrayLike] | None = None,
    ) -> BatchResult:
        """`filter` for one state and action a row. Each row is an environment with its own stored plan.

        `rows` numbers the environments when only some of them are passed. `parameters` are one vector for
        all, or a vector or a forecast for each state.
        """
        numbers, pending = None if rows is None else _row_numbers(rows), self._pending
        if pending is not None:
            states = pending.appended_to_each(states, numbers)
        states = as_rows(states, self._state_size, "states")
        actions = as_rows(actions, self.plant.input_dim, "actions")
        count = len(states)
        if len(actions) != count:
            raise ValueError(f"There are {count} states but {len(actions)} actions.")
        names = range(count) if numbers is None else numbers
        if len(names) != count:
            raise ValueError(f"There are {count} states but {len(names)} rows.")
        forecasts = as_forecasts(parameters, self.plant.parameter_dim, count)
        require_finite(states, "Every state")  # before any stored plan moves on
        for forecast in forecasts if self.plant.parameter_dim else ():
            require_polygons(self.plant, forecast)
        if self._readings is not None:
            for row, state in zip(names, states, strict=True):
                self._readings.check(row, state)
        with self._engine.lock:
            result = self._decide_rows(names, states, actions, forecasts)
        if pending is not None:
            for row, state, action in zip(names, states, result.action, strict=True):
                pending.give(row, state, action)
        return result

    def _decide_rows(
        self, names: Sequence[int], states: Array, proposals: Array, forecasts: Sequence[Array | None]
    ) -> BatchResult:
        engine, count = self._engine, len(states)
        found = engine.at_once(states, proposals) if isinstance(engine, Planning) else None
        decide, answers = engine.decide, found or Answers(np.zeros(count, bool), proposals)
        intervened, fallback, cut_short = np.zeros((3, count), bool)
        (answers.actions != proposals).any(axis=1, out=intervened)
        actions, statuses = answers.actions.copy(), np.full(count, "safe", "U13")
        result = BatchResult(actions, statuses, np.zeros(count), intervened, fallback, cut_short)
        for index in np.flatnonzero(~answers.is_answered).tolist():
            memory = self._memories[names[index]]
            one = decide(states[index], proposals[index], forecasts[index], memory)
            self._report(one, states[index], memory)
            actions[index], intervened[index] = one.action, one.intervened
            if one.fallback or one.value or one.cut_short:
                statuses[index], result.value[index] = one.status.value, one.value
                fallback[index], cut_short[index] = one.fallback, one.cut_short
        return result

    def _report(self, result: FilterResult, state: Array, memory: Memory) -> None:
        if memory.saw_nan:
            self._warn_once("nan")
        if result.fallback:
            self._warn_once("fallback")
        if result.status is Status.UNRECOVERABLE:
            if self._options.on_unrecoverable == "raise":
                raise UnrecoverableStateError(
                    f"No plan reaches the terminal set from {state}. Reset the environment, lengthen the "
                    "horizon, or use on_unrecoverable='best_effort'."
                )
            self._warn_once("unrecoverable")

    def _warn_once(self, condition: str) -> None:
        if condition not in self._warned:
            self._warned.add(condition)
            logger.warning(
                "%s This is logged once; the filter's result reports every step.", _WARNINGS[condition]
            )

    def reset(self, rows: ArrayLike | None = None) -> None:
        """Forget the warm start, the stored plan and any pending actions, of all rows or of those given."""
        numbers = None if rows is None else _row_numbers(rows)
        for row in list(self._memories) if numbers is None else numbers:
            self._memories.pop(row, None)
        if self._pending is not None:
            self._pending.reset(numbers)

    def value(self, x: ArrayLike, parameters: ArrayLike | None = None) -> Any:
        """The barrier `V*(x)`: a float, `inf` with no plan. Rows of states give an array."""
        with self._engine.lock:
            return self._for_each(x, parameters, self._engine.value, float)

    def is_safe(self, x: ArrayLike, parameters: ArrayLike | None = None) -> Any:
        """Whether a plan with no slack exists, with room for rounding. Rows of states give an array."""
        with self._engine.lock:
            return self._for_each(x, parameters, self._engine.is_safe, bool)

    def plan(self, x: ArrayLike, parameters: ArrayLike | None = None) -> Plan | None:
        """The paper's safe MPC: the optimal plan from `x` with the smallest inputs, or None."""
        with self._engine.lock:
            plan = self._engine.plan(self._state(x), self._forecast(parameters))
        if plan is None or not self.delay:
            return plan
        return dataclasses.replace(plan, states=plan.states[:, : np.size(x)])

    def covers(self, error: ArrayLike) -> Any:
        """Whether a one-step model error (or each row) is one that the filter allows for."""
        errors = self._without_column_axis(np.asarray(error, np.float64))
        n = self.plant.state_dim
        if errors.shape[-1:] != (n,):
            raise ValueError(f"The error has shape {errors.shape}, but needs {n} entries.")
        allowed, disturbances = self._engine.allowed_error[:n], self.plant.disturbance_set
        if disturbances is None:
            covered = (np.abs(errors) <= allowed).all(axis=-1)
        else:
            covered = is_within(disturbances, errors, allowed)
        return covered if errors.ndim > 1 else bool(covered)

    def _forecast(self, parameters: ArrayLike | None) -> Array | None:
        forecast = checked_forecast(parameters, self.plant.parameter_dim)
        require_polygons(self.plant, forecast)
        return forecast

    def export_c(self, folder: str | os.PathLike[str], name: str = "shield", forecast_rows: int = 1) -> None:
        """Write this filter as C99 into `folder`: `name.h`, `name.c`, an example, a self-test and a Makefile.

        In C, `p` has `forecast_rows` rows of parameters. Only files of an earlier export are replaced.
        """
        from pcbf_gym.safety.export import export  # few programs need the printer

        export(self.plant, self.delay, self._options, self._engine, Path(folder), name, forecast_rows)

    def _with_pending(self, x: ArrayLike, row: int = 0) -> ArrayLike:
        return x if self._pending is None else self._pending.appended_to(x, row)

    def _state(self, x: ArrayLike, row: int = 0) -> Array:
        state = as_vector(self._with_pending(x, row), self._state_size, "The state")
        require_finite(state, "The state")
        return state

    def _without_column_axis(self, states: Array) -> Array:
        """A column is one state. With a single state, it is rows of states."""
        return states[:, 0] if states.shape == (self.plant.state_dim, 1) and len(states) > 1 else states

    def _for_each(
        self,
        x: ArrayLike,
        parameters: ArrayLike | None,
        evaluate: Callable[[Array, Array | None], Any],
        dtype: type,
    ) -> Any:
        states = self._without_column_axis(as_numbers(self._with_pending(x), "The state"))
        n = self._state_size
        forecast = self._forecast(parameters)
        if states.ndim < 2:
            return evaluate(self._state(states), forecast)
        require_finite(states, "The state")
        if states.shape[-1] != n:
            raise ValueError(
                f"The states have shape {states.shape}, but the last axis must have {n} entries."
            )
        answers = [evaluate(state, forecast) for state in states.reshape(-1, n)]
        return np.array(answers, dtype).reshape(states.shape[:-1])

    def __getstate__(self) -> dict[str, Any]:
        design = self.plant, self.delay, self._options, self._engine
        return {"design": design, "memory": (self._memories, self._pending, self._warned)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "parts" in state:
            SafetyFilter.__init__(self, **released_arguments(*state["parts"]))
            return
        self._build(*state["design"])
        self._memories, self._pending, self._warned = copy.deepcopy(state["memory"])

    def __repr__(self) -> str:
        return f"<SafetyFilter for {self.plant.name!r}. {self._summary()}>"


def _engine(plant: Plant, terminal: TerminalChoice | None, horizon: int | None, options: Options) -> Engine:
    horizon = plant.horizon if horizon is None else horizon
    horizon = None if horizon is None else check_horizon(horizon, plant)
    terminal = _terminal_choice(plant, terminal, options)
    if (segments := segments_of(plant)) is not None:
        inner = _engine(segments.plant, segments.terminal(terminal), horizon, options_for(segments, options))
        return BetweenSteps(plant, inner)
    if model_of(plant).actions is not None:
        return discrete_engine(model_of(plant), terminal, horizon, options)
    options = dataclasses.replace(options, may_lengthen=horizon is None and model_of(plant).is_driven)
    return planning_for(design(model_of(plant), terminal, horizon, options))


def _terminal_choice(plant: Plant, terminal: TerminalChoice | None, options: Options) -> TerminalChoice:
    if has_backup(terminal):
        return Terminal(backup=traced_backup(terminal, plant), steps=terminal.steps)
    if terminal is not None:
        return terminal
    # A plant's own set was not made for disturbances, unless it is of a kind that adapts or is checked.
    is_disturbed = plant.disturbance_set is not None or options.state_error.any()
    if plant.terminal is None or (
        is_disturbed and not suits_disturbances(plant.terminal, model_of(plant).is_linear)
    ):
        return "auto"
    return plant.terminal


def _vector(value: Any, shape: tuple[int], name: str) -> Array:
    """Like `as_vector`, but an array of floats that already fits is not copied."""
    if type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f":
        return value
    return as_vector(value, shape[0], name)


def _row_numbers(rows: ArrayLike) -> list[int]:
    numbers = np.atleast_1d(rows)
    if numbers.ndim != 1 or (numbers.size and (numbers.dtype.kind not in "iu" or numbers.min() < 0)):
        raise ValueError(f"rows must list environment numbers from 0 up, not {rows!r}.")
    return numbers.tolist()
