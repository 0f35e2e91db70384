"""Invariant sets, safe sets and their plots, for any plant. Only `figures` imports matplotlib."""

import importlib
from typing import TYPE_CHECKING, Any

from pcbf_gym.analysis.invariant_set import maximal_invariant_set
from pcbf_gym.analysis.outlines import Outline
from pcbf_gym.analysis.safe_set import outline, safe_share
from pcbf_gym.analysis.viability import ViabilityKernel, viability_kernel

if TYPE_CHECKING:
    from pcbf_gym.analysis.figures.barrier import plot_recovery, plot_value

__all__ = [
    "Outline",
    "ViabilityKernel",
    "maximal_invariant_set",
    "outline",
    "plot_recovery",
    "plot_value",
    "safe_share",
    "viability_kernel",
]


def __getattr__(name: str) -> Any:
    if name not in ("plot_recovery", "plot_value"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.figures.barrier"), name)
