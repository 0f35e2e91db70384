"""What one run is asked to do, and which runs may stand side by side in a report."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pcbf_gym.training.hyperparameters import METHOD_KEYS, SHIELDED_METHODS

RANDOM, MPC = "random", "mpc"


@dataclass(frozen=True)
class RunSettings:
    """One agent to train and evaluate or, with no `algo`, a reference controller to evaluate."""

    env: str
    method: str
    eval_episodes: int
    algo: str | None = None
    seed: int = 0
    steps: int = 0
    start: str = "safe"
    hyperparameters: dict[str, Any] = field(default_factory=dict)

    @property
    def shielded(self) -> bool:
        return self.method in SHIELDED_METHODS

    @property
    def folder(self) -> Path:
        """Where the run is stored, relative to the study's folder."""
        name = f"{self.algo}-{self.method}-seed{self.seed}" if self.algo else self.method
        return Path(file_name(self.env), name)

    @property
    def label(self) -> str:
        details = f"{self.algo} {self.method} seed {self.seed}" if self.algo else self.method
        return f"{self.env} {details}"


def file_name(name: str) -> str:
    """A portable file name; different names never share one."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:80]
    return plain if plain == name else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def first_conflict(runs: Iterable[RunSettings]) -> str | None:
    """Describe the first setting that would make these runs an unfair comparison, if there is one."""
    first_seen: dict[tuple[str | None, ...], RunSettings] = {}
    for run in runs:
        for scope, values in _comparable(run).items():
            other = first_seen.setdefault(scope, run)
            others = _comparable(other)[scope]
            for key in sorted(values.keys() | others.keys()):
                if values.get(key) != others.get(key):
                    return (
                        f"{other.label} has {key}={others.get(key, 'the default')}, "
                        f"but {run.label} has {key}={values.get(key, 'the default')}"
                    )
    return None


def _comparable(run: RunSettings) -> dict[tuple[str | None, ...], dict[str, Any]]:
    """The settings that all runs must share, by environment, by algorithm and by method."""
    own = {key: value for key, value in run.hyperparameters.items() if key in METHOD_KEYS}
    shared = {key: value for key, value in run.hyperparameters.items() if key not in own}
    return {
        (run.env,): {"eval_episodes": run.eval_episodes},
        (run.env, run.algo): {"steps": run.steps, "start": run.start, **shared},
        (run.env, run.algo, run.method): own,
    }
