"""What was measured about a plant's model, and what measuring it cost."""

from __future__ import annotations

from dataclasses import dataclass

from scipy.special import betaincinv

_DOUBT = 0.05


@dataclass(frozen=True)
class Calibration:
    """The evidence behind a plant's `disturbance_set`. Every field is plain JSON, or a tuple of such.

    - `method`: `"calibrate"`, `"identify"` or `"fit"`.
    - `steps`, `violations`: simulator steps spent on collecting data, and those that ended outside the
      bounds. Logs cost none.
    - `held_out_steps`, `held_out_beyond`: steps that played no part in choosing the model or the error bound,
      and those among them whose error exceeded it.
    - `confidence_bound`: with 95% confidence, at most this share of such steps exceeds the bound, if steps
      are taken as independent.
    - `room_lost`: for each row of `state_set` and then of `constraints`, how far inside it a plan at rest
      must end, in that row's units. With `fit`, which builds no filter, or a `FiniteSet`, it is an estimate.
    - `error`: for each state, the half-width of the bound on one step's error.
    - `delay`, `state_error`: what the measurement assumed. Filters and shields default to the same.
    - `periods`: for each state, the full turn at which it was seen to wrap, or 0.
    - `notes`: what else was found, in sentences.
    """

    method: str
    steps: int
    violations: int
    held_out_steps: int
    held_out_beyond: int
    confidence_bound: float
    room_lost: tuple[float, ...]
    error: tuple[float, ...] = ()
    delay: int = 0
    state_error: tuple[float, ...] = ()
    periods: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [
            f"Model error measured by {self.method}, not proved.",
            f"cost: {self.steps:,} simulator steps, {self.violations:,} of them violations",
            f"held out: {self.held_out_beyond:,} of {self.held_out_steps:,} steps beyond the bound; "
            f"at most {self.confidence_bound:.2%} with 95% confidence, taking steps as independent",
            f"room lost in each row of the state set: {_listed(self.room_lost)}",
        ]
        lines += [f"bound on one step's error in each state: {_listed(self.error)}"] * bool(self.error)
        lines += [f"measured with delay={self.delay}"] * bool(self.delay)
        lines += [f"measured with state_error=[{_listed(self.state_error)}]"] * any(self.state_error)
        return "\n".join([*lines, *self.notes])


def confidence_bound(beyond: int, steps: int, doubt_share: float = 1.0) -> float:
    """Clopper and Pearson's upper bound on a share. Each of several attempts gets a share of the doubt."""
    return 1.0 if beyond >= steps else float(betaincinv(beyond + 1, steps - beyond, 1 - _DOUBT * doubt_share))


def _listed(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)
