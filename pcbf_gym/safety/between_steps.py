"""The engine of a plant with `between_steps`: another engine, whose plant also knows its last step."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.model import Plant
from pcbf_gym.model.obstacles.between_steps import Segments, segments_of
from pcbf_gym.safety.engine import Engine, Memory
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.results import FilterResult, Plan


class BetweenSteps:
    """An `Engine` for `plant`. The `inner` one is for its `segments.plant`."""

    def __init__(self, plant: Plant, inner: Engine) -> None:
        segments = segments_of(plant)
        assert segments is not None
        self.plant, self.segments, self.inner = plant, segments, inner
        self.horizon, self.terminal = inner.horizon, inner.terminal
        self.allowed_error = inner.allowed_error[: plant.state_dim]

    @property
    def lock(self) -> Any:
        return self.inner.lock

    def decide(self, state: Array, proposal: Array, forecast: Array | None, memory: Memory) -> FilterResult:
        return self.inner.decide(
            self.segments.state(state), proposal, self.segments.forecast(forecast), memory
        )

    def safe_actions(self, state: Array, forecast: Array | None, memory: Memory) -> Mask:
        return self.inner.safe_actions(self.segments.state(state), self.segments.forecast(forecast), memory)

    def value(self, state: Array, forecast: Array | None) -> float:
        return self.inner.value(self.segments.state(state), self.segments.forecast(forecast))

    def is_safe(self, state: Array, forecast: Array | None) -> bool:
        return self.inner.is_safe(self.segments.state(state), self.segments.forecast(forecast))

    def plan(self, state: Array, forecast: Array | None) -> Plan | None:
        plan = self.inner.plan(self.segments.state(state), self.segments.forecast(forecast))
        return plan and replace(plan, states=plan.states[:, : len(state)])

    def standing(self) -> str:
        return self.inner.standing()

    def how_it_runs(self) -> str:
        return self.inner.how_it_runs()

    def horizon_note(self) -> str:
        return f" Obstacles also hold between steps.{self.inner.horizon_note()}"

    def __reduce__(self) -> tuple[Any, ...]:
        return BetweenSteps, (self.plant, self.inner)


def options_for(segments: Segments, options: Options) -> Options:
    """An error in a reading moves both ends of a step, so the way back has none of its own."""
    if options.lyapunov is not None:
        raise ValueError("lyapunov does not work with between_steps=True. Leave one of them out.")
    hard_rows = (*options.hard_rows, *segments.rows_that_follow(options.hard_rows))
    errors = {name: np.array(segments.state(getattr(options, name))) for name in ("margin", "state_error")}
    return replace(options, hard_rows=hard_rows, **errors)  # type: ignore[arg-type]
