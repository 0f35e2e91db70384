"""The safety filter: the public face of the barrier problem and the filter stage."""

from __future__ import annotations

import copy
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.model import Plant
from pcbf_gym.model.arrays import Array, as_numbers, as_rows, as_vector, require_finite
from pcbf_gym.model.disturbances import is_within
from pcbf_gym.model.plant import model_of
from pcbf_gym.model.sweep import traced_once
from pcbf_gym.model.terminal import TerminalChoice
from pcbf_gym.safety import barrier
from pcbf_gym.safety.closed_form import safe_interval
from pcbf_gym.safety.design import design, horizon_note
from pcbf_gym.safety.ladder import Ladder
from pcbf_gym.safety.options import Options, check_horizon
from pcbf_gym.safety.problem import Problem
from pcbf_gym.safety.results import BatchResult, FilterResult, Plan, Status, UnrecoverableStateError
from pcbf_gym.safety.solvers.bank import SolverBank, attempt
from pcbf_gym.safety.solvers.base import Memory
from pcbf_gym.safety.terminal.choice import suits_disturbances
from pcbf_gym.safety.tube import RESERVE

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
        state_error: a bound on the error of each state that the filter is given. The true state stays safe.
        slack_norm: "inf" for one slack a stage; 1 or 2 for that norm of one slack a constraint row.
        hard_rows: rows of `plant.state_set` that get no slack.
        terminal_weight: the price of missing the terminal set, which is otherwise a hard constraint.
        lyapunov, lyapunov_rate: a matrix `P` asks that `x' P x`, about `plant.equilibrium`, fall by this
            share each step, as far as safety allows.
        on_unrecoverable: "best_effort", or "raise" for an `UnrecoverableStateError`.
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
        state_error: ArrayLike = 0.0,
        slack_norm: str | float = "inf",
        hard_rows: Sequence[int] = (),
        terminal_weight: float | None = None,
        lyapunov: ArrayLike | None = None,
        lyapunov_rate: float = 0.1,
        on_unrecoverable: str = "best_effort",
    ) -> None:
        if not isinstance(plant, Plant):
            raise TypeError(f"plant must be a Plant, such as plants.linear(), not {type(plant).__name__}.")
        options = Options.checked(
            plant,
            backend=backend,
            tightening=tightening,
            margin=margin,
            state_error=state_error,
            slack_norm=slack_norm,
            hard_rows=hard_rows,
            terminal_weight=terminal_weight,
            lyapunov=lyapunov,
            lyapunov_rate=lyapunov_rate,
            on_unrecoverable=on_unrecoverable,
        )
        horizon = plant.horizon if horizon is None else horizon
        horizon = None if horizon is None else check_horizon(horizon, plant)
        self._build(
            plant, design(model_of(plant), _terminal_choice(plant, terminal, options), horizon, options)
        )
        self._memories: defaultdict[int, Memory] = defaultdict(Memory)
        self._warned: set[str] = set()
        if logger.isEnabledFor(logging.INFO):
            logger.info(self.describe())

    def _build(self, plant: Plant, problem: Problem) -> None:
        self.plant, self.horizon, self.terminal = plant, problem.horizon, problem.terminal
        with traced_once(problem.library):
            self._problem, self._solvers = problem, SolverBank(problem)
        self._interval = safe_interval(problem)
        self._ladder = Ladder(self._solvers, self._interval)
        self._state_shape, self._action_shape = (plant.state_dim,), (plant.input_dim,)
        rounding = np.abs(problem.sources.rounding.segments).sum(axis=1) * problem.frame.state_scale
        self._allowed_error = rounding + problem.options.margin + _misreading(problem)
        self._horizon_note: str | None = None

    def describe(self) -> str:
        """What was chosen, what is proved of it, and whether the horizon is what limits the safe set."""
        if self._horizon_note is None:
            self._horizon_note = horizon_note(self._problem)
        return self._summary() + self._horizon_note

    def _summary(self) -> str:
        standing = "proved" if self.plant.is_linear else "to first order along each plan"
        sources = ["the disturbance set"] * (self.plant.disturbance_set is not None)
        sources += ["the state error"] * bool(self._problem.options.state_error.any())
        robust = f", robust to {' and '.join(sources)} ({standing})" if sources else ""
        backend = self._problem.options.backend
        return f"Horizon {self.horizon}, {backend} backend{robust}. Plans end in {self.terminal}."

    def filter(self, x: ArrayLike, u: ArrayLike) -> FilterResult:
        """The action nearest to the proposal `u` that keeps the promise of the state's status."""
        state = _vector(x, self._state_shape, "The state")
        if not math.isfinite(sum(state.tolist())):
            require_finite(state, "The state")
        return self._filter(0, state, _vector(u, self._action_shape, "The action"))

    def filter_batch(
        self, states: ArrayLike, actions: ArrayLike, rows: ArrayLike | None = None
    ) -> BatchResult:
        """`filter` for one state and action a row. Each row is an environment with its own stored plan.

        `rows` numbers the environments when only some of them are passed.
        """
        states = as_rows(states, self.plant.state_dim, "states")
        actions = as_rows(actions, self.plant.input_dim, "actions")
        count = len(states)
        if len(actions) != count:
            raise ValueError(f"There are {count} states but {len(actions)} actions.")
        names = range(count) if rows is None else _row_numbers(rows)
        if len(names) != count:
            raise ValueError(f"There are {count} states but {len(names)} rows.")
        result = BatchResult(
            actions,
            np.full(count, "safe", "U13"),
            np.zeros(count),
            np.zeros(count, bool),
            np.zeros(count, bool),
        )
        pending: Sequence[int] = range(count)
        answers = attempt(self._interval.answers, states, actions) if self._interval and count else None
        if answers is not None:  # the ladder's first rung, for all rows in one call
            applies, clipped = answers[:, 0] == 1.0, answers[:, 2].astype(np.float32)
            result.intervened = applies & (answers[:, 1] != 1.0)
            np.copyto(actions[:, 0], clipped, where=result.intervened)
            pending = np.flatnonzero(~applies).tolist()
        if pending:
            require_finite(states, "Every state")  # before any stored plan moves on
        for index in pending:
            one = self._filter(names[index], states[index], actions[index])
            actions[index], result.intervened[index] = one.action, one.intervened
            if one.fallback or one.value:
                result.status[index] = one.status
                result.value[index] = one.value
                result.fallback[index] = one.fallback
        return result

    def _filter(self, row: int, state: Array, proposal: Array) -> FilterResult:
        memory = self._memories[row]
        result = self._ladder.decide(state, proposal, memory)
        if result.value or result.fallback or memory.saw_nan:
            self._report(result, state, memory)
        return result

    def _report(self, result: FilterResult, state: Array, memory: Memory) -> None:
        if memory.saw_nan:
            self._warn_once("nan")
        if result.fallback:
            self._warn_once("fallback")
        if result.status is Status.UNRECOVERABLE:
            if self._problem.options.on_unrecoverable == "raise":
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
        """Forget the warm start and the stored plan, of every environment or of the given rows of a batch."""
        if rows is None:
            self._memories.clear()
        else:
            for row in _row_numbers(rows):
                self._memories.pop(row, None)

    def value(self, x: ArrayLike) -> Any:
        """The barrier `V*(x)`: a float, `inf` with no plan. Rows of states give an array."""
        return self._for_each(
            x, lambda state: 0.0 if self._has_interval(state) else barrier.value(self._solvers, state), float
        )

    def is_safe(self, x: ArrayLike) -> Any:
        """Whether a plan with no slack exists, with room for rounding. Rows of states give an array."""
        return self._for_each(
            x, lambda state: self._has_interval(state) or barrier.is_safe(self._solvers, state), bool
        )

    def plan(self, x: ArrayLike) -> Plan | None:
        """The paper's safe MPC: the optimal plan from `x` with the smallest inputs, or None."""
        state = as_vector(x, self.plant.state_dim, "The state")
        require_finite(state, "The state")
        return barrier.optimal_plan(self._solvers, state)

    def covers(self, error: ArrayLike) -> Any:
        """Whether a one-step model error (or each row) is one that the filter allows for."""
        errors = self._without_column_axis(np.asarray(error, np.float64))
        if errors.shape[-1:] != self._state_shape:
            raise ValueError(f"The error has shape {errors.shape}, but needs {self.plant.state_dim} entries.")
        if self.plant.disturbance_set is None:
            covered = (np.abs(errors) <= self._allowed_error).all(axis=-1)
        else:
            covered = is_within(self.plant.disturbance_set, errors, self._allowed_error)
        return covered if errors.ndim > 1 else bool(covered)

    def _without_column_axis(self, states: Array) -> Array:
        """A column is one state. With a single state, it is rows of states."""
        return states[:, 0] if states.shape == (self.plant.state_dim, 1) and len(states) > 1 else states

    def _has_interval(self, state: Array) -> bool:
        return self._interval is not None and self._interval.applies(state)

    def _for_each(self, x: ArrayLike, evaluate: Callable[[Array], Any], dtype: type) -> Any:
        states, n = self._without_column_axis(as_numbers(x, "The state")), self.plant.state_dim
        require_finite(states, "The state")
        if states.ndim < 2:
            return evaluate(as_vector(states, n, "The state"))
        if states.shape[-1] != n:
            raise ValueError(
                f"The states have shape {states.shape}, but the last axis must have {n} entries."
            )
        return np.array([evaluate(state) for state in states.reshape(-1, n)], dtype).reshape(
            states.shape[:-1]
        )

    def __getstate__(self) -> dict[str, Any]:
        # Solvers neither pickle nor copy, and hold nothing that an answer depends on.
        problem = self._problem
        design = (problem.frame, problem.horizon, problem.terminal, problem.options)
        return {"plant": self.plant, "design": design, "memory": (self._memories, self._warned)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._build(state["plant"], Problem(*state["design"]))
        self._memories, self._warned = copy.deepcopy(state["memory"])

    def __repr__(self) -> str:
        return f"<SafetyFilter for {self.plant.name!r}. {self._summary()}>"


def _misreading(problem: Problem) -> Array:
    """The most that `state_error` can add to the model's apparent error in each state."""
    bound, n = problem.options.state_error, problem.model.state_dim
    steepest = np.max([np.abs(local.successor_slope[:, :n]) for local in problem.frame.samples], axis=0)
    # The samples can miss the steepest point. The reserve has room for that.
    return bound + (1.0 if problem.model.is_linear else 1 + RESERVE / 2) * steepest @ bound


def _terminal_choice(plant: Plant, terminal: TerminalChoice | None, options: Options) -> TerminalChoice:
    if terminal is not None:
        return terminal
    # A plant's own set was not made for disturbances, unless it is of a kind that adapts or is checked.
    is_disturbed = plant.disturbance_set is not None or options.state_error.any()
    if plant.terminal is None or (is_disturbed and not suits_disturbances(plant.terminal, plant.is_linear)):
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
