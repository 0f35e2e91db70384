"""The plants that a study's environments measured, kept beside their runs."""

import logging
from pathlib import Path

from pcbf_gym.model import Plant
from pcbf_gym.model.measurements import Measurements

logger = logging.getLogger("pcbf_gym")

_PREFIX = "plant-"


def load_plants(folder: Path) -> Measurements:
    """`folder` holds the runs of one environment."""
    paths = sorted(folder.glob(f"{_PREFIX}*.json"))
    return Measurements({path.stem.removeprefix(_PREFIX): Plant.load(path) for path in paths})


def save_plants(folder: Path, measurements: Measurements) -> None:
    for name, plant in measurements.plants.items():
        path = folder / f"{_PREFIX}{name}.json"
        if isinstance(plant, Plant) and not path.exists():  # a SimulatedPlant is code, and is measured again
            try:
                plant.save(path)
            except ValueError as refusal:
                logger.warning("%s The study goes on, but must measure it again to resume.", refusal)
