"""The errors that one step can add to a state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import Matrix, absolute, constant, largest_products


@dataclass(frozen=True)
class ErrorSet:
    """Errors around zero: `segments @ t` with every `|t| <= 1`, plus the hull of `corners`' columns."""

    segments: Array
    corners: Array

    @classmethod
    def of_segments(cls, segments: Array) -> ErrorSet:
        return cls(segments[:, segments.any(axis=0)], np.zeros((len(segments), 0)))

    @property
    def is_zero(self) -> bool:
        return not (self.segments.size or self.corners.size)

    def in_units(self, scale: Array) -> ErrorSet:
        return ErrorSet(self.segments / scale[:, None], self.corners / scale[:, None])

    def support(self, rows: Matrix) -> Matrix:
        """The most that an error can add to each row, as a column."""
        most = rows @ constant(np.zeros((len(self.segments), 1)), rows)
        if self.segments.size:
            ones = constant(np.ones((self.segments.shape[1], 1)), rows)
            most = most + absolute(rows @ constant(self.segments, rows)) @ ones
        if self.corners.size:
            most = most + largest_products(rows, self.corners)
        return most
