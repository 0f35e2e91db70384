"""An orthonormal basis of the rows that bind, kept up to date as they come and go, by compiled methods."""

from __future__ import annotations

import math

from pcbf_gym.arrays import Array
from pcbf_gym.compile.lanes import add, assign, clear, dot, multiply, padded, rotate, subtract_rows
from pcbf_gym.compile.record import Record

# Gram and Schmidt lose the digits that cancel, so a remainder below this share of the squared length is
# split again.
_CANCELLED = 1e-2


class Basis(Record):
    """Member `i` of the `count` is `parts[i] @ axes`, and `parts` is lower triangular.

    One more row holds a candidate: `parts[count]` along the axes, and the remainder `axes[count]`.
    """

    count: int

    def __init__(self, size: int) -> None:
        self.axes, self.parts = padded(size + 1, size), padded(size + 1, size + 1)
        self.shares, self._work = padded(size + 1), padded(size + 1)

    def split_candidate(self) -> float:
        """Split the vector in `axes[count]` into parts and remainder. Returns that remainder's square."""
        rest, parts, products = self.axes[self.count], self.parts[self.count], self._work
        clear(parts)
        square = dot(rest, rest, len(rest))
        for _ in range(2):
            multiply(products, self.axes, self.count, rest)
            subtract_rows(rest, products, self.axes, self.count)
            for i in range(self.count):
                parts[i] += products[i]
            before, square = square, dot(rest, rest, len(rest))
            if square > _CANCELLED * before:
                break
        return square

    def choose_candidate(self, products: Array) -> None:
        """The shortest vector that has these products with the members."""
        parts = self.parts[self.count]
        clear(parts)
        clear(self.axes[self.count])
        for i in range(self.count):
            parts[i] = (products[i] - dot(self.parts[i], parts, i)) / self.parts[i, i]

    def find_shares(self) -> None:
        """Set `shares` to the combination of the members that is the candidate less its remainder."""
        left = self._work
        assign(left, 1.0, self.parts[self.count], self.count)
        for i in range(self.count - 1, -1, -1):
            self.shares[i] = left[i] * (1.0 / self.parts[i, i])  # the division need not wait for `left`
            add(left, -self.shares[i], self.parts[i], i)

    def admit_candidate(self) -> None:
        rest = self.axes[self.count]
        length = math.sqrt(dot(rest, rest, len(rest)))
        assign(rest, 1.0 / length, rest, len(rest))
        self.parts[self.count, self.count] = length
        self.count += 1

    def remove_member(self, member: int) -> None:
        """Later members and the candidate move up a row. Givens rotations keep `parts` triangular."""
        parts, last = self.parts, self.count - 1
        for i in range(member, last):
            kept, extra = parts[i + 1, i], parts[i + 1, i + 1]
            length = math.sqrt(kept * kept + extra * extra)
            cosine, sine = kept / length, extra / length
            for row in range(i + 1, self.count + 1):
                kept, extra = parts[row, i], parts[row, i + 1]
                parts[row, i], parts[row, i + 1] = cosine * kept + sine * extra, cosine * extra - sine * kept
            parts[i + 1, i + 1] = 0.0
            rotate(self.axes[i], self.axes[i + 1], cosine, sine)
        # No member needs the last axis now, so the candidate's part along it joins the remainder.
        freed = self.axes[last]
        assign(freed, parts[self.count, last], freed, len(freed))
        add(freed, 1.0, self.axes[self.count], len(freed))
        parts[self.count, last] = 0.0
        for row in range(member, self.count):
            assign(parts[row], 1.0, parts[row + 1], row + 2)
        self.count = last
