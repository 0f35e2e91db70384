"""What the benchmark times: the filter, and the baselines beside it."""

from collections.abc import Callable
from typing import Any

from pcbf_gym.benchmark.baseline import Design
from pcbf_gym.model import Plant
from pcbf_gym.safety import SafetyFilter

FILTER, RECIPE, FATROP = "filter", "recipe", "fatrop"


def builder(contender: str, plant: Plant) -> Callable[[Design], Any]:
    """What builds an object with `filter` and `reset`. Each contender imports only what it needs."""
    if contender == FILTER:
        return lambda design: SafetyFilter(design.plant)
    if plant.is_linear:
        from pcbf_gym.benchmark.cvxpy_baseline import CvxpyRecipe

        return CvxpyRecipe
    from pcbf_gym.benchmark.casadi_baselines import FatropFilter, IpoptRecipe

    return IpoptRecipe if contender == RECIPE else FatropFilter
