"""The weight that a shield puts on a correction."""

import math

import numpy as np

# In half-widths. A larger correction counts as this much, which keeps a float32 reward finite.
LARGEST_CORRECTION = 1e6


def checked_penalty(weight: float) -> float:
    if not (isinstance(weight, int | float | np.number) and 0 <= weight < math.inf):
        raise ValueError(f"correction_penalty must be a finite number >= 0, got {weight!r}.")
    return float(weight)
