"""What `pcbf-gym check` finds out about an environment whose shield has a `SimulatedPlant`."""

from __future__ import annotations

import itertools
import textwrap
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety import Status
from pcbf_gym.shield import PCBFShield
from pcbf_gym.simulated.filter import TwinFilter
from pcbf_gym.simulated.hostile import drive, trials_for

_COUNTED = ("shield_intervened", "error_beyond_bound", "ended_under_correction")


@dataclass(frozen=True)
class TwinCheckup:
    """A row for each hostile step: the constraints' `values`, and how far they were above the prediction."""

    safety: TwinFilter
    values: Array
    errors: Array
    counts: Counter[str]

    @property
    def margin(self) -> Array:
        return np.broadcast_to(self.safety.plant.margin, self.values.shape[1:])

    @property
    def problems(self) -> list[str]:
        sentences = {
            "error_beyond_bound": "The twin's error is more than the margin covers on {:,} steps. "
            "pcbf_gym.calibrate(env, plant) measures a margin.",
            "escapes": "{:,} steps led from a safe state out of the constraints.",
            Status.UNRECOVERABLE.value: "{:,} steps were unrecoverable, so their actions were only a best "
            "effort. Start inside the constraints, or give backups that steer back.",
        }
        return [text.format(self.counts[key]) for key, text in sentences.items() if self.counts[key]]

    def __str__(self) -> str:
        counts, steps, calibration = self.counts, len(self.values), self.safety.plant.calibration
        entries = {
            "Plant": [self.safety.describe()],
            "Trial": [
                f"{steps:,} steps of hostile agents; episodes: {counts['episodes']:,}, ended under a "
                f"correction: {counts['ended_under_correction']:,}",
                f"violations: {(self.values.max(axis=1) > 0).sum():,}, "
                f"corrections: {counts['shield_intervened']:,}, "
                + ", ".join(f"{status}: {counts[status.value]:,}" for status in Status),
                "highest of each constraint: " + ", ".join(f"{top:.3g}" for top in self.values.max(axis=0)),
            ],
            "Plans end at": [", ".join(f"{name}: {count:,}" for name, count in self.safety.endings.items())],
            "Model error": [f"largest in a constraint: {np.abs(self.errors).max():.3g}"],
            "Calibration": str(calibration).splitlines() if calibration else [],
            "Twin steps": [f"{self.safety.twin_steps / steps:.1f} a step"],
            "Problems": self.problems or ["none found"],
        }
        return "\n".join(
            f"{title * (number == 0):<15}{line}"
            for title, texts in entries.items()
            for number, line in enumerate(line for text in texts for line in textwrap.wrap(text, 95))
        )


def check_twin(shield: PCBFShield, steps: int, seed: int = 0) -> TwinCheckup:
    safety: Any = shield.safety
    values, errors, counts = [], [], Counter[str]()
    for move in itertools.islice(
        drive(shield, shield.plant, np.random.default_rng(seed), trials_for(steps)), steps
    ):
        values.append(move.values)
        errors.append(move.values - safety.predicted)
        status = move.info["shield_status"]
        counts.update([status, *(key for key in _COUNTED if move.info[key])])
        counts["episodes"] += move.is_first
        counts["escapes"] += bool(status == Status.SAFE.value and move.values.max() > 0)
    return TwinCheckup(safety, np.array(values), np.array(errors), counts)
