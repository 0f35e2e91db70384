"""A model with a bound on its error, and the filters that are built on it."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.identification.explorers import working_point
from pcbf_gym.learning.error_bound import ErrorBound
from pcbf_gym.learning.error_cost import HOPELESS_SHARE, ErrorCost
from pcbf_gym.learning.transitions import Transitions
from pcbf_gym.model import FiniteSet, Plant, Terminal
from pcbf_gym.model.plant import rules_of
from pcbf_gym.model.terminal import has_backup
from pcbf_gym.safety import SafetyFilter
from pcbf_gym.safety.room import room_lost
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
    cost: ErrorCost

    def room_lost(self) -> Array:
        """A filter of finite actions has no margins to tell, so then it is an estimate."""
        if isinstance(self.plant.input_set, FiniteSet):
            return self.cost.room_lost(self.bound.half_edges)
        return room_lost(self.safety)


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
        (state, action), rules = working_point(plant), rules_of(plant)
        states = state + np.outer([0.0, -0.5, 0.5], plant.state_scale)
        typical = Transitions(states, np.tile(action, (3, 1)), states, np.tile(rules.parameters, (3, 1)))
        cost = ErrorCost.of(np.nan_to_num(typical.jacobians(plant.dynamics)[0]), rules, typical[1:])
        weights = np.maximum(cost.weights, 1 / plant.state_scale)
        bound = ErrorBound(np.diag(weights), np.zeros(plant.state_dim), np.ones(plant.state_dim))
        return cls(
            plant, bound.times(_GUESSED_SHARE / _CAUTION / bound.share(cost)), cost, delay, state_error
        )

    @property
    def share(self) -> float:
        return self.bound.share(self.cost)

    @cached_property
    def is_hopeless(self) -> bool:
        """The estimate follows a regulator. A backup does not, so there the filter has the last word."""
        return self.share >= HOPELESS_SHARE and not (self._backup and self._leaves_room())

    def _leaves_room(self) -> bool:
        if self._whole_shield is None:
            return False
        safety = self._whole_shield.safety
        return safety.is_safe(working_point(safety.plant)[0], self.plant.parameters)

    @cached_property
    def _whole_shield(self) -> Shield | None:
        with contextlib.suppress(ValueError):
            return self._shield(self.bound)
        return None

    @property
    def _backup(self) -> Terminal | None:
        """It stays whatever the error: nothing else could take its place."""
        return self.plant.terminal if has_backup(self.plant.terminal) else None

    def designed_like(self, shield: Shield) -> Candidate:
        """With that shield's horizon and terminal set, which take seconds to choose."""
        return replace(
            self, plant=self.plant.replace(horizon=shield.plant.horizon, terminal=shield.plant.terminal)
        )

    def robust_shield(self) -> Shield | None:
        """For the whole bound, if that can be withstood."""
        if self.is_hopeless or self._whole_shield is None:
            return None
        with contextlib.suppress(ValueError):
            # Built again from what is stored, so that the filter under test is the one that users will get.
            return self._built(self._whole_shield.plant, self.bound)
        return None

    def cautious_shield(self) -> Shield:
        """To collect data with. Raises the filter's own refusal if even a tiny error is too much."""
        factor = min(_CAUTION, _MOST_CAUTIOUS_SHARE / max(self.share, np.finfo(float).tiny))
        if self.is_hopeless:
            bound = self.bound.times(factor / 4)
            quick = self.plant.replace(
                disturbance_set=bound.polytope(),
                horizon=_QUICK_HORIZON,
                terminal=self._backup or "steady_state",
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
        return self._built(plant.replace(horizon=None, terminal=self._backup), bound, margin)

    def _built(self, plant: Plant, bound: ErrorBound, margin: Array | float = 0.0) -> Shield:
        safety = shield_filter(plant, self.delay, state_error=self.state_error, margin=margin)
        terminal = (
            plant.terminal if safety.terminal.kind in ("given", "point", "backup") else safety.terminal.kind
        )
        return Shield(
            plant.replace(horizon=max(safety.horizon - self.delay, 1), terminal=terminal),
            safety,
            bound,
            self.cost,
        )
