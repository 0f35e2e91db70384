"""Finding where a model divides by zero, as a tyre model does at rest and Euler angles do at the vertical."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array

_LINES, _POINTS = 3, 33  # along each axis of the box, and on each of those
_DIP = 0.1  # of a divisor's largest size on a line: it is not nearly zero between points unless it gets here
_ZOOMS = 9  # each a sixteenth as wide, to 1e-12 of the line
_NEAR, _NEARER = 1e-5, 1e-9  # of the line
_BLOW_UP = 1e3  # between those two: a simple pole gives ten times this, and a finite value about 1


class Pole(NamedTuple):
    point: Array  # `(x, u)`
    entry: int  # of the point, along which it was met
    beside: Array  # the points a hair to either side, within the box


def divisors_of(model: ca.Function) -> ca.Function | None:
    """From `(x, u)` to all that the model divides by, if that is anything but constants."""
    found = [_divisor(node) for node in model.instructions_sx().elements()]
    varying = [divisor for divisor in found if divisor is not None and not divisor.is_constant()]
    return ca.Function("divisors", [ca.vertcat(*model.sx_in())], [ca.vertcat(*varying)]) if varying else None


def poles_of(model: ca.Function, divisors: ca.Function, low: Array, high: Array) -> Iterator[Pole]:
    """Those that lie across some lines through a box of `(x, u)`. Others can be missed."""
    whole = ca.Function("model", [ca.vertcat(*model.sx_in())], [model(*model.sx_in())])
    starts = low + (high - low) * np.random.default_rng(0).uniform(0.2, 0.8, (_LINES, len(low)))
    for entry in sorted(set(divisors.jac_sparsity(0, 0).get_col())):
        for start in starts:
            line = _Line(start, entry, low[entry], high[entry])
            for share in line.zeros_of(divisors):
                if line.blows_up(whole, share):
                    beside = line.at(np.clip(share + np.array([-_NEARER, _NEARER]), 0, 1))
                    yield Pole(line.at(np.array([share]))[0], entry, beside)


class _Line(NamedTuple):
    """Places on it are shares of the way from `low` to `high`."""

    start: Array
    entry: int
    low: float
    high: float

    def at(self, shares: Array) -> Array:
        points = np.tile(self.start, (len(shares), 1))
        points[:, self.entry] = (1 - shares) * self.low + shares * self.high
        return points

    def sizes(self, function: ca.Function, shares: Array) -> Array:
        return np.abs(function(self.at(shares).T).full())

    def zeros_of(self, divisors: ca.Function) -> Iterator[float]:
        """Where each divisor that dips is smallest."""
        whole = np.linspace(0, 1, _POINTS)
        sizes = self.sizes(divisors, whole)
        for divisor in np.flatnonzero(sizes.min(axis=1) < _DIP * sizes.max(axis=1)):
            share, width = whole[sizes[divisor].argmin()], whole[1]
            for _ in range(_ZOOMS):
                shares = np.clip(share + width * (2 * whole - 1), 0, 1)
                share, width = shares[self.sizes(divisors, shares)[divisor].argmin()], 2 * width * whole[1]
            yield float(share)

    @np.errstate(all="ignore")
    def blows_up(self, model: ca.Function, share: float) -> bool:
        """Not so `sin(x) / x`, a division inside `arctan`, or one in a branch that is not taken."""
        near, nearer = self.sizes(model, share + np.copysign([_NEAR, _NEARER], 0.5 - share)).T
        return bool(((nearer > _BLOW_UP * near) & (near > 0)).any())


def _divisor(node: ca.SX) -> ca.SX | None:
    if node.is_op(ca.OP_DIV) or node.is_op(ca.OP_INV):
        return node.dep(node.n_dep() - 1)
    if node.is_op(ca.OP_TAN):
        return ca.cos(node.dep(0))
    is_power = (node.is_op(ca.OP_POW) or node.is_op(ca.OP_CONSTPOW)) and node.dep(1).is_constant()
    return node.dep(0) if is_power and float(node.dep(1)) < 0 else None
