"""The smooth terms that a fitted model is a sum of."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array

Term = tuple[int, ...]  # the factors to multiply; none for the constant

_MOST_CANDIDATES = 1_400  # of each kind, which keeps a fit to about a second
_HIGHEST_DEGREE = 5
_VEHICLES_DEGREE = 4  # beside a sine: a speed times a curve in the steering
_WIDE_ANGLE = 2.0  # radians: over less, a cubic is as good as a sine
_MOST_TURNS = 200  # a state that spans more is hardly an angle
_TRUSTED = 1.2  # half-ranges of the data, past which powers level off


@dataclass(frozen=True)
class Factors:
    """Each entry of `(x, u, p)` scaled to the data's range, then a sine and cosine of each possible angle.

    In products a factor levels off smoothly beyond the data, so that far away the model is linear.
    """

    centre: Array
    half_range: Array
    frequencies: dict[int, float]
    straight: tuple[int, ...]  # the entries that may appear outside a sine
    degree_beside_waves: int = 2

    @classmethod
    def of(cls, points: Array, periods: Array, left_out: Collection[int] = ()) -> Factors:
        """`periods` has a full turn for each state that is known to be periodic, and 0 for the others.

        The entries `left_out` appear only inside a sine, if at all.
        """
        low, high = points.min(axis=0), points.max(axis=0)
        span = high - low
        frequencies = {
            index: 2 * math.pi / period if period else 1.0
            for index, period in enumerate(periods.tolist())
            if period or _WIDE_ANGLE < span[index] < 2 * math.pi * _MOST_TURNS
        }
        curled = {*np.flatnonzero(periods).tolist(), *left_out}
        straight = tuple(index for index in range(len(span)) if index not in curled)
        return cls((low + high) / 2, np.where(span > 0, span / 2, 1.0), frequencies, straight)

    def of_vehicle(self, headings: Collection[int]) -> Factors:
        """Only headings are angles. Factors count from zero, so terms with a speed vanish at rest."""
        frequencies = {index: each for index, each in self.frequencies.items() if index in headings}
        centre = np.where(np.abs(self.centre) < _TRUSTED * self.half_range, 0.0, self.centre)
        half_range = self.half_range + np.abs(self.centre - centre)
        return Factors(centre, half_range, frequencies, self.straight, _VEHICLES_DEGREE)

    def linear_terms(self) -> list[Term]:
        return [(), *((index,) for index in self.straight)]

    def curved_terms(self) -> list[Term]:
        """Products up to the degree that is affordable, and those of low degree times a sine or a cosine."""
        waves = range(len(self.centre), len(self.centre) + 2 * len(self.frequencies))
        products = [term for term in self._products(_HIGHEST_DEGREE, _MOST_CANDIDATES) if len(term) > 1]
        beside_waves = self._products(self.degree_beside_waves, _MOST_CANDIDATES // max(4 * len(waves), 1))
        pairs = list(itertools.combinations_with_replacement(waves, 2))[:_MOST_CANDIDATES]
        return products + [(*term, wave) for term in beside_waves for wave in waves] + [*pairs]

    def complexity(self, term: Term) -> int:
        """A sine counts as a cube, the least power that could stand in for it."""
        return sum(1 if factor < len(self.centre) else 3 for factor in term)

    def columns(self, terms: Sequence[Term], points: Array) -> Array:
        """Each term's value at each point."""
        return np.array(self._values(terms, list(points.T), np, np.ones(len(points)))).T

    def symbols(self, terms: Sequence[Term], point: ca.SX) -> ca.SX:
        return ca.vertcat(*self._values(terms, ca.vertsplit(point), ca, ca.SX(1)))

    def _products(self, degree: int, most: int) -> list[Term]:
        while degree > 0 and math.comb(len(self.straight) + degree, degree) > most:
            degree -= 1
        return [
            term
            for order in range(degree + 1)
            for term in itertools.combinations_with_replacement(self.straight, order)
        ]

    def _values(self, terms: Sequence[Term], entries: list[Any], library: Any, one: Any) -> list[Any]:
        scaled = [
            (entry - centre) * (1 / half)
            for entry, centre, half in zip(
                entries, self.centre.tolist(), self.half_range.tolist(), strict=True
            )
        ]
        factors = [_levelled(each, library) for each in scaled]
        for index, frequency in self.frequencies.items():
            factors += [library.sin(frequency * entries[index]), library.cos(frequency * entries[index])]
        linear = {(index,): each for index, each in enumerate(scaled)}
        return [
            linear[term] if term in linear else reduce(lambda value, k: value * factors[k], term, one)
            for term in terms
        ]


def _levelled(value: Any, library: Any) -> Any:
    """`value` where it is trusted, and at most 1 further out. Two derivatives are continuous."""
    inside = library.fmin(library.fmax(value, -_TRUSTED), _TRUSTED)
    beyond = value - inside
    return inside + beyond / library.sqrt(1 + beyond * beyond)
