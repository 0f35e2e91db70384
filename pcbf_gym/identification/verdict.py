"""A round behind a shield that was fixed before it, and what it shows about that shield."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pcbf_gym.identification.candidates import Shield
from pcbf_gym.identification.rounds import Round
from pcbf_gym.model.delay import padded

_MOST_LAPSES = 2  # too few to end an episode, which would hide more of them
_LEAST_SAFE_SHARE = 0.25  # of the steps planned: the others may be recoveries from unsafe starts


@dataclass(frozen=True)
class Verdict:
    """`beyond` counts the `safe` steps whose error the shield does not cover. `planned` is a full test."""

    shield: Shield
    round: Round
    beyond: int
    planned: int

    @classmethod
    def on(cls, shield: Shield, result: Round, planned: int) -> Verdict:
        data, pending = result.data, shield.safety.plant.state_dim - shield.plant.state_dim
        errors = data.unwrapped(data.periods()).errors(shield.plant.dynamics)[result.is_safe]
        return cls(shield, result, int(np.sum(~shield.safety.covers(padded(errors, pending)))), planned)

    @property
    def safe_steps(self) -> int:
        return int(self.round.is_safe.sum())

    @property
    def has_faults(self) -> bool:
        return bool(self.beyond or self.round.breaches or self.round.lapses > _MOST_LAPSES)

    @property
    def has_passed(self) -> bool:
        return not self.has_faults and self.safe_steps >= _LEAST_SAFE_SHARE * self.planned

    def caveats(self) -> Iterator[str]:
        result = self.round
        if not self.has_passed:
            yield (
                f"No test was passed. Of the last one's {len(result.rows):,} steps, {self.beyond:,} were "
                f"beyond the bound, {len(result.rows) - self.safe_steps:,} were not 'safe', and "
                f"{result.breaches:,} violated after a 'safe' status. Allow more steps, and check that the "
                "simulator does not change over time."
            )
        if result.upsets:
            yield (
                f"{result.upsets:,} times in the last test, the parameters changed other than forecast, and "
                "the plant was then not safe. No error bound covers that: have parameter_fn forecast it."
            )
        if result.unsafe_starts:
            yield (
                f"{result.unsafe_starts:,} of {result.starts:,} resets started outside the safe set, where "
                "the shield can only try to recover. Make reset() start nearer to rest."
            )
