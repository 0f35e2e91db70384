"""How the simulator steps that may be spent are shared among the rounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from pcbf_gym.learning.transitions import fewest_steps
from pcbf_gym.model import Plant

_DEFAULT_STEPS = 20_000
_ROUNDS_OF_FEWEST = 6  # two to explore, two to warm up, and the rest to test


@dataclass(frozen=True)
class Schedule:
    """Steps in all, with no shield where there is no model, behind cautious shields, and in each test."""

    steps: int
    unshielded: int
    warm_ups: tuple[int, ...]
    test: int

    @classmethod
    def of(cls, steps: int | None, plant: Plant, action_sizes: Sequence[int] = ()) -> Schedule:
        """`action_sizes` are those of a discrete action's entries, if the effect of each value is unknown."""
        inputs = max(plant.input_dim, sum(size - 1 for size in action_sizes))
        fewest = fewest_steps(plant.state_dim, inputs)
        least = _ROUNDS_OF_FEWEST * fewest
        steps = max(_DEFAULT_STEPS, least) if steps is None else steps
        if isinstance(steps, bool) or not isinstance(steps, Integral):
            raise ValueError(f"steps must be a whole number or None, not {steps!r}.")
        if steps < least:
            raise ValueError(
                f"steps={steps} gives too little data for {plant.state_dim} states and {inputs} "
                f"inputs. Allow at least {least:,}, or leave it out for up to {_DEFAULT_STEPS:,}."
            )
        steps = int(steps)
        warm_ups = (max(fewest, steps // 50), max(fewest, steps // 16))
        return cls(steps, max(2 * fewest, steps // 40), warm_ups, steps * 3 // 20)
