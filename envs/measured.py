"""What the examples with a measured plant share: keeping it on disk, and a short demonstration."""

from collections.abc import Callable
from pathlib import Path

import gymnasium as gym

from pcbf_gym import PCBFShield, Plant
from pcbf_gym.analysis.trials import run_trial

FOLDER = Path(__file__).parents[1] / "runs" / "plants"


def stored(name: str, measure: Callable[[], Plant]) -> Plant:
    """Measures only the first time. Delete the file after changing the simulator, the model or the bounds."""
    path = FOLDER / f"{name}.json"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        measure().save(path)
    return Plant.load(path)


def demonstrate(env: gym.Env, steps: int = 500) -> None:
    """For an environment with a measured plant, whether or not it comes with its shield."""
    shielded = env if isinstance(env, PCBFShield) else PCBFShield(env)
    print(shielded.plant.calibration)
    print(f"unshielded: {run_trial(shielded.env, 'edge-seeking', steps)}")
    print(f"shielded: {run_trial(shielded, 'edge-seeking', steps)}")
