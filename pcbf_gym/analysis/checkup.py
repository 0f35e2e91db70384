"""What `pcbf-gym check` finds out about a shielded environment."""

from __future__ import annotations

import itertools
import math
import textwrap
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from pcbf_gym.analysis.features import features_of
from pcbf_gym.analysis.forecasts import forecast_of, row_at
from pcbf_gym.analysis.hostile import AGENTS, as_proposal
from pcbf_gym.analysis.safe_set import draw_states
from pcbf_gym.analysis.tunnelling import crossable_rows
from pcbf_gym.arrays import Array
from pcbf_gym.environments.dialects import as_five_values
from pcbf_gym.model import FiniteSet, Plant
from pcbf_gym.safety import SafetyFilter, Status
from pcbf_gym.shield import PCBFShield
from pcbf_gym.shield.actions import as_inputs
from pcbf_gym.shield.filtering import shield_filter

_MAX_STEPS = 1_000_000
_WORTH_A_LONGER_HORIZON = 1.05
_COUNT = "episode_violations"  # unlike info["violation"], it leaves out the environment's own number

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Drive:
    """Hostile agents' steps behind the shield, a row each. Any `parameters` held at the `states`."""

    states: Array
    errors: Array
    seconds: Array
    statuses: NDArray[np.str_]
    is_first: Flags
    beyond: Flags
    violated: Flags
    fallbacks: Flags
    parameters: Array | None = None

    def count(self, status: Status, among: Flags | bool = True) -> int:
        return int(((self.statuses == status.value) & among).sum())


@dataclass(frozen=True)
class Checkup:
    """`shares` has the safe share of the state set by horizon, or why no filter could be built."""

    plant: Plant
    safety: SafetyFilter  # with a delay, of a larger plant
    shares: dict[int, float | str]
    samples: int
    drive: Drive
    crossable: tuple[int, ...] = ()  # the constraints that one step can jump over

    @property
    def error_bounds(self) -> Array:
        """The lowest and the highest error of each state that the guarantee covers, in two rows."""
        disturbances, n = self.plant.disturbance_set, self.plant.state_dim
        box = np.zeros((2, n)) if disturbances is None else np.array(disturbances.bounding_box)
        return box + np.outer([-1, 1], self.safety._engine.allowed_error[:n])

    @property
    def problems(self) -> list[str]:
        """What voids the guarantee on this environment, and what to do about it."""
        drive, found = self.drive, []
        if uncovered := int(drive.beyond.sum()):
            found.append(
                f"The model's error is more than the guarantee covers on {uncovered:,} steps. "
                + self._how_to_calibrate()
            )
        limits = "state set" if self.plant.constraints is None else "state set or the constraints"
        if escapes := drive.count(Status.SAFE, drive.violated):
            found.append(f"{escapes:,} steps led from a safe state out of the {limits}.")
        if lost := drive.count(Status.UNRECOVERABLE):
            found.append(
                f"{lost:,} steps were unrecoverable, so their actions were only a best effort. "
                "Start nearer the steady states, or lengthen the horizon."
            )
        return found

    def __str__(self) -> str:
        safety, plant, drive = self.safety, self.plant, self.drive
        is_open = not np.isfinite(plant.state_set.bounding_box).all()
        largest = np.abs(drive.errors).max(axis=0)
        unsafe_starts = drive.is_first.sum() - drive.count(Status.SAFE, drive.is_first)
        agents = " and a ".join(_agents(plant)[: drive.is_first.sum()])
        micros = 1e6 * drive.seconds
        entries = {
            "Plant": [
                f"{plant.name}: {'linear' if plant.is_linear else 'nonlinear'}; "
                f"states: {plant.state_dim}, inputs: {plant.input_dim}",
                *textwrap.wrap(
                    f"it has {', '.join(features)}" if (features := features_of(plant)) else "", 95
                ),
            ],
            "Terminal set": [str(safety.terminal)],
            "Horizon": [str(safety.horizon)],
            "Safe share": [
                f"of {self.samples:,} states drawn from the state set"
                + (", its open sides closed at plant.state_scale" if is_open else ""),
                *["less what the constraints forbid"] * (plant.constraints is not None),
                *["at the parameters of one episode's start"] * (plant.parameter_dim > 0),
                *(self._share_line(horizon) for horizon in self.shares),
            ],
            "Trial": [
                f"{len(micros):,} steps of a {agents} agent; episodes: {drive.is_first.sum():,}, "
                f"starts that were not safe: {unsafe_starts:,}",
                f"violations: {drive.violated.sum():,}, fallbacks: {drive.fallbacks.sum():,}, "
                + ", ".join(f"{status}: {drive.count(status):,}" for status in Status),
            ],
            "Model error": [
                "largest in one step: "
                + ", ".join(
                    f"{name} {error:.2g}" for name, error in zip(plant.state_names, largest, strict=True)
                )
                if largest.any()
                else "none: the environment follows the model exactly",
                f"steps beyond the bound: {drive.beyond.sum():,}",
            ],
            "Calibration": str(plant.calibration).splitlines() if plant.calibration else [],
            "Time per step": [
                f"mean {micros.mean():,.1f} µs, median {np.median(micros):,.1f} µs, "
                f"worst {micros.max():,.1f} µs in the filter"
            ],
            "Advice": self._advice(),
            "Warning": textwrap.wrap(
                f"One step can cross the obstacle in constraints {list(self.crossable)}, since they hold "
                "only at the steps. Give the plant between_steps=True." * bool(self.crossable),
                95,
            ),
            "Problems": [
                line for each in self.problems or ["none found"] for line in textwrap.wrap(each, 95)
            ],
        }
        return "\n".join(
            f"{'' if index else title:<15}{line}"
            for title, lines in entries.items()
            for index, line in enumerate(lines)
        )

    def _how_to_calibrate(self) -> str:
        if self.plant.calibration is None:
            return (
                "The model needs calibrating: plant = pcbf_gym.calibrate(env, plant) measures the error and "
                "allows for it. Check state_fn, delay and state_error first."
            )
        return (
            f"Its calibration expects at most {self.plant.calibration.confidence_bound:.2%} of steps. "
            "If it is more, or the simulator has changed, run pcbf_gym.calibrate(env, plant) again."
        )

    def _share_line(self, horizon: int) -> str:
        share = self.shares[horizon]
        if isinstance(share, str):
            return f"horizon {horizon:>3}: {share}"
        # Agresti and Coull's 95% interval, which does not collapse at 0 and 1.
        adjusted = (share * self.samples + 2) / (self.samples + 4)
        half_width = 2 * math.sqrt(adjusted * (1 - adjusted) / (self.samples + 4))
        in_use = "  (in use)" if horizon == self.safety.horizon else ""
        return f"horizon {horizon:>3}: {share:6.1%} ± {half_width:.1%}{in_use}"

    def _advice(self) -> list[str]:
        shares = {horizon: share for horizon, share in self.shares.items() if isinstance(share, float)}
        best = max(shares, key=shares.__getitem__)
        if shares[best] > _WORTH_A_LONGER_HORIZON * shares[self.safety.horizon]:
            return [f"horizon={best} makes more of the state set safe."]
        return []


def check_shield(shield: PCBFShield, steps: int, samples: int, seed: int) -> Checkup:
    if steps > _MAX_STEPS:
        raise ValueError(f"{steps:,} steps is past the limit of {_MAX_STEPS:,}.")
    safety = shield.safety
    horizons = sorted({max(int(safety.horizon * factor), 1) for factor in (0.25, 0.5, 1, 2)})
    if shield.plant.parameter_dim:
        shield.reset(seed=seed)
    forecast = forecast_of(shield)
    states = shield.start_judge.with_pending(draw_states(shield.plant, samples, seed, forecast))
    shares: dict[int, float | str] = {}
    for horizon in tqdm(horizons, desc="safe share", unit="horizon", disable=None, leave=False):
        try:
            other = safety if horizon == safety.horizon else _with_horizon(shield, horizon)
        except ValueError as error:  # a long horizon can leave a robust filter no room
            shares[horizon] = str(error)
        else:
            shares[horizon] = float(other.is_safe(states, forecast).mean())
    drive, plant = _drive(shield, steps, seed), shield.plant
    long_steps = _long_steps(plant, states[:, : plant.state_dim], row_at(forecast), drive)
    return Checkup(plant, safety, shares, samples, drive, tuple(crossable_rows(plant, *long_steps)))


def _long_steps(plant: Plant, states: Array, parameters: Array | None, drive: Drive) -> tuple[Array, Array]:
    """`(x, p)` before and after: extreme inputs at these states, and the drive's steps, where shapes move."""
    inputs, rng = plant.input_set, np.random.default_rng(0)
    if isinstance(inputs, FiniteSet):
        extremes = rng.choice(inputs.points, len(states))
    else:
        extremes = np.where(rng.random((len(states), inputs.dim)) < 0.5, *inputs.bounding_box)
    held = np.tile(np.zeros(0) if parameters is None else parameters, (len(states), 1))
    driven = drive.states[:, : plant.state_dim]
    driven = driven if drive.parameters is None else np.hstack([driven, drive.parameters])
    goes_on = ~drive.is_first[1:]
    return (
        np.vstack([np.hstack([states, held]), driven[:-1][goes_on]]),
        np.vstack([np.hstack([plant.step(states, extremes, parameters), held]), driven[1:][goes_on]]),
    )


def _with_horizon(shield: PCBFShield, horizon: int) -> SafetyFilter:
    """The shield's filter with another horizon, and the same kind of terminal set even if it was chosen."""
    options: dict[str, Any] = {**shield.filter_options, "horizon": horizon}
    if shield.safety.terminal.kind not in ("given", "point", "backup"):
        options["terminal"] = shield.safety.terminal.kind
    return shield_filter(shield.plant, **options)


def _agents(plant: Plant) -> list[str]:
    """They take turns by episode. A bang-bang agent alone may never meet an obstacle."""
    return ["bang-bang"] if plant.constraints is None else ["constraint-seeking", "bang-bang"]


def _drive(shield: PCBFShield, steps: int, seed: int) -> Drive:
    plant, rng = shield.plant, np.random.default_rng(seed)
    timed = _with_horizon(shield, shield.safety.horizon)  # asked the same, apart from the environment's time
    rows, ended, names = [], True, itertools.cycle(_agents(plant))
    for _ in tqdm(range(steps), desc="trial", unit="step", disable=None, leave=False):
        if is_first := ended:
            _, info = shield.reset(seed=int(rng.integers(2**31)))
            agent = AGENTS[next(names)](plant, rng)
            timed.reset()
        state, forecast, violations = shield._filtered_state(), forecast_of(shield), info.get(_COUNT, 0)
        proposal = agent(info["state"], row_at(forecast))
        _, _, terminated, truncated, info = as_five_values(shield.step(as_proposal(shield, proposal)))
        ended = terminated or truncated
        began = time.perf_counter()
        timed.filter(state, proposal, forecast)
        seconds = time.perf_counter() - began
        applied = as_inputs(info["shield_action"], shield.action_space, plant)
        predicted = timed.plant.step(state, applied, row_at(forecast))
        error = shield._books.model_errors(shield._filtered_state(), predicted)
        rows.append(
            {
                "states": info["state"],
                "errors": error[: plant.state_dim],
                "seconds": seconds,
                "statuses": info["shield_status"],
                "is_first": is_first,
                "beyond": info["error_beyond_bound"],
                "violated": info[_COUNT] > violations,
                "fallbacks": info["shield_fallback"],
            }
            | ({"parameters": info["parameters"]} if plant.parameter_dim else {})
        )
    return Drive(**{key: np.array([row[key] for row in rows]) for key in rows[0]})
