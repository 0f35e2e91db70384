"""A model with a bound on its error, and the filters that are built on it."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from pcbf_gym.model import Plant
from pcbf_gym.model.arrays import Array
from pcbf_gym.model.error_bound import ErrorBound
from pcbf_gym.model.error_cost import HOPELESS_SHARE, ErrorCost
from pcbf_gym.model.transitions import Transitions
from pcbf_gym.safety import SafetyFilter
from pcbf_gym.shield.filtering import shield_filter

_QUICK_HORIZON = 20  # for a model so poor that a long design and long plans would be wasted on it
_GUESSED_SHARE = 0.2  # of the room, that is set aside before anything is measured
# Early errors come from few and tame steps, so a cautious shield allows for several times as much.
_CAUTION, _MOST_CAUTIOUS_SHARE = 3.0, 0.3
_CAUTIOUS_MARGIN = 0.04  # of each state's size: a surprise then costs a lapse, not a violation


@dataclass(frozen=True)
class Shield:
    """`plant` has the bound as its `disturbance_set`, and the horizon and terminal set of `safety`."""

    plant: Plant
    safety: SafetyFilter
    bound: ErrorBound


@dataclass(frozen=True)
class Candidate:
    plant: Plant
    bound: ErrorBound
    cost: ErrorCost
    delay: int
    state_error: Array

    @classmethod
    def guessed(cls, plant: Plant, delay: int, state_error: Array) -> Candidate:
        """Before any data: errors that cost the same in every state."""
        state, action = plant.equilibrium
        slopes = Transitions(state[None], action[None], state[None]).slopes(plant.dynamics)[0]
        typical = state + np.outer([-0.5, 0.5], plant.state_scale)
        cost = ErrorCost.of(np.nan_to_num(slopes), plant.state_set, plant.input_set, typical)
        weights = np.maximum(cost.weights, 1 / plant.state_scale)
        bound = ErrorBound(np.diag(weights), np.zeros(plant.state_dim), np.ones(plant.state_dim))
        return cls(
            plant, bound.times(_GUESSED_SHARE / _CAUTION / bound.share(cost)), cost, delay, state_error
        )

    @property
    def share(self) -> float:
        return self.bound.share(self.cost)

    @property
    def is_hopeless(self) -> bool:
        return self.share >= HOPELESS_SHARE

    def designed_like(self, shield: Shield) -> Candidate:
        """With that shield's horizon and terminal set, which take seconds to choose."""
        return replace(
            self, plant=self.plant.replace(horizon=shield.plant.horizon, terminal=shield.plant.terminal)
        )

    def robust_shield(self) -> Shield | None:
        """For the whole bound, if that can be withstood."""
        if self.is_hopeless:
            return None
        with contextlib.suppress(ValueError):
            plant = self._shield(self.bound).plant
            # Built again from what is stored, so that the filter under test is the one that users will get.
            return self._built(plant, self.bound)
        return None

    def cautious_shield(self) -> Shield:
        """To collect data with. Raises the filter's own refusal if even a tiny error is too much."""
        factor = min(_CAUTION, _MOST_CAUTIOUS_SHARE / max(self.share, np.finfo(float).tiny))
        if self.is_hopeless:
            bound = self.bound.times(factor / 4)
            quick = self.plant.replace(
                disturbance_set=bound.polytope(), horizon=_QUICK_HORIZON, terminal="steady_state"
            )
            return self._built(quick, bound)
        with contextlib.suppress(ValueError):
            return self._shield(self.bound.times(factor), _CAUTIOUS_MARGIN * self.cost.scale)
        with contextlib.suppress(ValueError):
            return self._shield(self.bound.times(factor / 4))
        return self._shield(self.bound.times(factor / 100))

    def _shield(self, bound: ErrorBound, margin: Array | float = 0.0) -> Shield:
        """A horizon or a terminal set that was chosen stays, unless it cannot withstand the error."""
        plant = self.plant.replace(disturbance_set=bound.polytope())
        if plant.horizon is not None or plant.terminal is not None:
            with contextlib.suppress(ValueError):
                return self._built(plant, bound, margin)
        return self._built(plant.replace(horizon=None, terminal=None), bound, margin)

    def _built(self, plant: Plant, bound: ErrorBound, margin: Array | float = 0.0) -> Shield:
        safety = shield_filter(plant, self.delay, state_error=self.state_error, margin=margin)
        terminal = plant.terminal if safety.terminal.kind in ("given", "point") else safety.terminal.kind
        return Shield(
            plant.replace(horizon=max(safety.horizon - self.delay, 1), terminal=terminal), safety, bound
        )
