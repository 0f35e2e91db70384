"""Every step collected so far, and which of them a model is fitted to and measured on."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Mask
from pcbf_gym.identification.rounds import Round
from pcbf_gym.learning.transitions import Transitions, fewest_steps
from pcbf_gym.model import Plant
from pcbf_gym.model.plant import rules_of

_PLENTY = 6  # times the fewest steps that a fit needs


class Archive:
    def __init__(self, plant: Plant) -> None:
        n, m = plant.state_dim, plant.input_dim
        self._rules, self._fewest = rules_of(plant), fewest_steps(n, m)
        self._all = Transitions(
            np.zeros((0, n)), np.zeros((0, m)), np.zeros((0, n)), np.zeros((0, plant.parameter_dim))
        )
        self._is_vouched_for, self._is_shielded = np.zeros((2, 0), bool)
        self.periods = np.zeros(n)

    def __len__(self) -> int:
        return len(self._all)

    def add(self, new: Round, is_test: bool) -> None:
        """An early shield may leave the bounds and hit what lies beyond. A test's steps always count."""
        data = new.data
        self._all += data
        counts = new.is_safe & (is_test | data.allowed(self._rules)[1])
        self._is_vouched_for = np.append(self._is_vouched_for, counts)
        self._is_shielded = np.append(self._is_shielded, [status is not None for status in new.statuses])
        self.periods = self._all.periods()

    @property
    def has_safe_steps(self) -> bool:
        return bool(self._is_vouched_for.any())

    @property
    def has_steps_within_bounds(self) -> bool:
        return bool(self._within_bounds()[1].any())

    @property
    def to_fit(self) -> Transitions:
        """With no shield, many states are doomed though within the bounds. They would only waste terms."""
        within, starts_within = self._within_bounds()
        if (within & self._is_shielded).sum() >= _PLENTY * self._fewest:
            within &= self._is_shielded
        return self._first_with_enough(within, starts_within)

    @property
    def to_measure(self) -> Transitions:
        """The steps that a shield called safe. Others may be much wilder than any that it will allow."""
        return self._first_with_enough(self._is_vouched_for, *self._within_bounds())

    def _within_bounds(self) -> tuple[Mask, Mask]:
        starts, ends = self._all.allowed(self._rules)
        return (starts & ends) | self._is_vouched_for, starts

    def _first_with_enough(self, *choices: Mask) -> Transitions:
        enough = (self._all[rows] for rows in choices if 2 * rows.sum() >= self._fewest)
        return next(enough, self._all).unwrapped(self.periods)
