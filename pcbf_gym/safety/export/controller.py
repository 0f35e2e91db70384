"""The routines behind the C interface. They do what `SafetyFilter` does around a step, but cannot raise."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Run, Sweep, in_turn
from pcbf_gym.model import Plant
from pcbf_gym.model.obstacles.corners import CornerCheck
from pcbf_gym.model.plant import model_of
from pcbf_gym.safety.delay import pending_at_start
from pcbf_gym.safety.export.engines import Stepping

NO_FAULT, BAD_STATE, BAD_PARAMETERS = 0, -1, -2


class Controller(Record):
    """The model's prediction stands in for a state that is not finite, and the last forecast for such a one.

    The arrays in `memory` are all that lasts from one step to the next.
    """

    _has_last_step: bool

    def __init__(self, plant: Plant, delay: int, stepping: Stepping, forecast_rows: int) -> None:
        self.plant, self.delay, self.stepping, self._step = plant, delay, stepping, stepping.step
        n, m, count = plant.state_dim, plant.input_dim, plant.parameter_dim
        self._state, self._queue, _ = np.split(self._step.request.state, [n, n + delay * m])
        self._pending, self._last_stage = pending_at_start(plant, delay), np.zeros(n + m + count)
        self.forecast, self._last_forecast = np.zeros((2, forecast_rows, count))
        self._flat_forecast = self.forecast.reshape(-1)
        own = np.arange(self.forecast.size, dtype=np.int64).reshape(self.forecast.shape)
        sources = own if stepping.sources is None else stepping.sources
        self._sources, self._foreseen = sources.flatten(), np.zeros(sources.shape)
        self._flat_foreseen = self._foreseen.reshape(-1)
        self._convexity, self._judge_polygons = _polygon_check(plant, self.forecast)
        self._predict = Sweep(self._successor, {"z": self._last_stage[None]}, {"x": self._state[None]})
        self.memory = [self._step.memory, self._pending, self._last_stage, self._last_forecast]
        self.memory += [self.variables, stepping.variables]
        self._at_start = [each.copy() for each in self.memory]

    def reset(self) -> None:
        """C has a reset of its own, which also gives the scratch its first values."""
        for array, values in zip(self.memory, self._at_start, strict=True):
            array[...] = values

    def _successor(self, z: ca.SX) -> dict[str, ca.SX]:
        return {"x": model_of(self.plant).successor(z)}

    @routine
    def filter(self, x: Array, u: Array, p: Array, has_p: bool, safe_u: Array) -> int:
        step, fault = self._step, self._read(x, p, has_p)
        step.request.proposal[:] = u
        self._has_last_step = fault == NO_FAULT or (self._has_last_step and self._go_by_the_model())
        if self._has_last_step:
            self._foresee()
            status = self.stepping.decide()
        else:
            status, step.memory[:] = fault, 0.0
            step.answer.action[:] = self.stepping.at_rest
        self._remember(step.answer.action)
        safe_u[: len(step.answer.action)] = step.answer.action
        return status if fault == NO_FAULT else fault

    @routine
    def safe_actions(self, x: Array, p: Array, has_p: bool, is_safe: Indices) -> int:
        """Only for a finite set of actions."""
        fault = self._read(x, p, has_p)
        if fault != NO_FAULT:
            is_safe[: len(self._step.request.allowed)] = 0
            return fault
        self._foresee()
        return self.stepping.mark_safe_actions(is_safe)  # type: ignore[attr-defined]

    def _read(self, x: Array, p: Array, has_p: bool) -> int:
        self._state[:] = x
        self._queue[:] = self._pending
        if has_p:
            self._flat_forecast[:] = p
        else:
            self._flat_forecast[:] = math.nan
        if not _is_finite(self._state):
            return BAD_STATE
        return NO_FAULT if self._has_good_forecast() else BAD_PARAMETERS

    def _has_good_forecast(self) -> bool:
        self._judge_polygons()
        return _is_finite(self._flat_forecast) and bool(self._convexity.all())

    def _foresee(self) -> None:
        self._flat_foreseen[:] = self._flat_forecast[self._sources]
        self.stepping.foresee(self._foreseen)

    def _go_by_the_model(self) -> bool:
        """False if the prediction has overflowed."""
        self._step.request.proposal[:] = math.nan  # which asks for the stored plan's next action
        if not self._has_good_forecast():
            for row in range(len(self.forecast)):
                self.forecast[row, :] = self._last_forecast[min(row + 1, len(self.forecast) - 1)]
        if not _is_finite(self._state):
            self._predict.run()
        return _is_finite(self._state)

    def _remember(self, action: Array) -> None:
        """With a delay, the oldest pending action acts now, and this one waits."""
        stage, pending, n, m = self._last_stage, self._pending, len(self._state), len(action)
        stage[:n] = self._state
        stage[n : n + m] = pending[:m] if self.delay else action
        stage[n + m :] = self.forecast[0]
        self._last_forecast[:] = self.forecast
        if self.delay:
            pending[: len(pending) - m] = pending[m:]
            pending[len(pending) - m :] = action


def _polygon_check(plant: Plant, forecast: Array) -> tuple[Array, Run]:
    """An array that has a zero where a row's corners form no convex polygon, and the step that fills it."""
    check = CornerCheck.of(plant.constraints, plant.state_set)
    if check is None or not forecast.size:
        return np.ones(1), in_turn([])
    found, convexity = np.zeros((len(forecast), check.convexity.numel_out(0))), check.convexity
    return found, Sweep(lambda p: {"found": convexity(p)}, {"p": forecast}, {"found": found}).run


def _is_finite(values: Array) -> bool:
    return bool((np.abs(values) < math.inf).all())
