"""What `pcbf-gym check` finds out about a shielded environment."""

from __future__ import annotations

import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from pcbf_gym.analysis.safe_set import safe_share
from pcbf_gym.analysis.trials import AGENTS
from pcbf_gym.model.arrays import Array
from pcbf_gym.safety import SafetyFilter, Status
from pcbf_gym.shield import PCBFShield
from pcbf_gym.shield.state_keys import true_violation

_MAX_STEPS = 1_000_000
_WORTH_A_LONGER_HORIZON = 1.05


@dataclass(frozen=True)
class Drive:
    """A bang-bang agent's steps behind the shield, a row each."""

    errors: Array
    seconds: Array
    statuses: Counter[str]
    fallbacks: int
    violations_from_safe: int
    violations: int
    episodes: int
    unsafe_starts: int


@dataclass(frozen=True)
class Checkup:
    """`shares` has the safe share of the state set by horizon, or why no filter could be built."""

    safety: SafetyFilter
    shares: dict[int, float | str]
    samples: int
    drive: Drive

    @property
    def problems(self) -> list[str]:
        """What voids the guarantee on this environment, and what to do about it."""
        drive, found = self.drive, []
        if uncovered := int((~self.safety.covers(drive.errors)).sum()):
            found.append(
                f"The model's error is more than the guarantee covers on {uncovered:,} steps. "
                "Correct the model or state_fn, or allow for the error with a disturbance_set."
            )
        if drive.violations_from_safe:
            found.append(f"{drive.violations_from_safe:,} steps led from a safe state out of the state set.")
        if lost := drive.statuses[Status.UNRECOVERABLE]:
            found.append(
                f"{lost:,} steps were unrecoverable, so their actions were only a best effort. "
                "Start nearer the steady states, or lengthen the horizon."
            )
        return found

    def __str__(self) -> str:
        safety, plant, drive = self.safety, self.safety.plant, self.drive
        is_open = not np.isfinite(plant.state_set.bounding_box).all()
        largest = np.abs(drive.errors).max(axis=0)
        micros = 1e6 * drive.seconds
        entries = {
            "Plant": [
                f"{plant.name}: {'linear' if plant.is_linear else 'nonlinear'}; "
                f"states: {plant.state_dim}, inputs: {plant.input_dim}"
            ],
            "Terminal set": [str(safety.terminal)],
            "Horizon": [str(safety.horizon)],
            "Safe share": [
                f"of {self.samples:,} states drawn from the state set"
                + (", its open sides closed at plant.state_scale" if is_open else ""),
                *(self._share_line(horizon) for horizon in self.shares),
            ],
            "Trial": [
                f"{len(micros):,} steps of a bang-bang agent; episodes: {drive.episodes:,}, "
                f"starts that were not safe: {drive.unsafe_starts:,}",
                f"violations: {drive.violations:,}, fallbacks: {drive.fallbacks:,}, "
                + ", ".join(f"{status}: {drive.statuses[status]:,}" for status in Status),
            ],
            "Model error": [
                "largest in one step: "
                + ", ".join(
                    f"{name} {error:.2g}" for name, error in zip(plant.state_names, largest, strict=True)
                )
                if largest.any()
                else "none: the environment follows the model exactly"
            ],
            "Time per step": [
                f"mean {micros.mean():,.1f} µs, median {np.median(micros):,.1f} µs, "
                f"worst {micros.max():,.1f} µs in the filter"
            ],
            "Advice": self._advice(),
            "Problems": self.problems or ["none found"],
        }
        return "\n".join(
            f"{'' if index else title:<15}{line}"
            for title, lines in entries.items()
            for index, line in enumerate(lines)
        )

    def _share_line(self, horizon: int) -> str:
        share = self.shares[horizon]
        if isinstance(share, str):
            return f"horizon {horizon:>3}: {share}"
        # Agresti and Coull's 95% interval, which does not collapse at 0 and 1.
        adjusted = (share * self.samples + 2) / (self.samples + 4)
        spread = 2 * math.sqrt(adjusted * (1 - adjusted) / (self.samples + 4))
        in_use = "  (in use)" if horizon == self.safety.horizon else ""
        return f"horizon {horizon:>3}: {share:6.1%} ± {spread:.1%}{in_use}"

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
    shares: dict[int, float | str] = {}
    for horizon in tqdm(horizons, desc="safe share", unit="horizon", disable=None, leave=False):
        try:
            other = safety if horizon == safety.horizon else _with_horizon(shield, horizon)
        except ValueError as error:  # a long horizon can leave a robust filter no room
            shares[horizon] = str(error)
        else:
            shares[horizon] = safe_share(other, samples, seed)
    return Checkup(safety, shares, samples, _drive(shield, steps, seed))


def _with_horizon(shield: PCBFShield, horizon: int) -> SafetyFilter:
    """The shield's filter with another horizon, and the same kind of terminal set even if it was chosen."""
    options: dict[str, Any] = {**shield.filter_options, "horizon": horizon}
    if shield.safety.terminal.kind not in ("given", "point"):
        options["terminal"] = shield.safety.terminal.kind
    return SafetyFilter(shield.plant, **options)


def _drive(shield: PCBFShield, steps: int, seed: int) -> Drive:
    plant, rng = shield.plant, np.random.default_rng(seed)
    timed = _with_horizon(shield, shield.safety.horizon)  # asked the same, apart from the environment's time
    errors, seconds, infos, first_statuses = [], [], [], []
    ended = True
    for _ in tqdm(range(steps), desc="trial", unit="step", disable=None, leave=False):
        if is_first := ended:
            _, info = shield.reset(seed=int(rng.integers(2**31)))
            agent = AGENTS["bang-bang"](plant, rng)
            timed.reset()
        state = info["state"]
        proposal = agent(state)
        _, _, terminated, truncated, info = shield.step(proposal)
        ended = terminated or truncated
        began = time.perf_counter()
        timed.filter(state, proposal)
        seconds.append(time.perf_counter() - began)
        errors.append(info["state"] - plant.step(state, info["shield_action"].ravel()))
        violated = true_violation(plant, info["state"]) > 0
        infos.append((info["shield_status"], info["shield_fallback"], violated))
        if is_first:
            first_statuses.append(info["shield_status"])
    return Drive(
        errors=np.array(errors),
        seconds=np.array(seconds),
        statuses=Counter(status for status, _, _ in infos),
        fallbacks=sum(fallback for _, fallback, _ in infos),
        violations_from_safe=sum(violated and status == Status.SAFE for status, _, violated in infos),
        violations=sum(violated for _, _, violated in infos),
        episodes=len(first_statuses),
        unsafe_starts=sum(status != Status.SAFE for status in first_statuses),
    )
