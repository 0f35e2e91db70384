"""What was measured about a plant's model, and what measuring it cost."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Calibration:
    """The evidence behind a plant's `disturbance_set`. Every field is plain JSON, or a tuple of such.

    - `method`: `"calibrate"`, `"identify"` or `"fit"`.
    - `steps`, `violations`: simulator steps spent on collecting data, and those that ended outside the bounds.
    - `held_out_steps`, `held_out_beyond`: steps that played no part in choosing the model or the error bound,
      and those among them whose error exceeded it.
    - `confidence_bound`: with 95% confidence, at most this share of such steps exceeds the bound.
    - `room_lost`: for each row of `state_set`, how far inside it plans must end, in that row's units.
    """

    method: str
    steps: int
    violations: int
    held_out_steps: int
    held_out_beyond: int
    confidence_bound: float
    room_lost: tuple[float, ...]

    def __str__(self) -> str:
        return "\n".join(
            [
                f"Model error measured by {self.method}, not proved.",
                f"cost: {self.steps:,} simulator steps, {self.violations:,} of them violations",
                f"held out: {self.held_out_beyond:,} of {self.held_out_steps:,} steps beyond the bound; "
                f"at most {self.confidence_bound:.2%} with 95% confidence",
                "room lost: " + ", ".join(f"{room:.3g}" for room in self.room_lost),
            ]
        )
