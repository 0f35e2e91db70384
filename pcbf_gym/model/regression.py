"""Fitting a sum of few terms: they are added greedily, and held-out data says when to stop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import lstsq, orth

from pcbf_gym.model.arrays import Array
from pcbf_gym.model.terms import Factors, Term
from pcbf_gym.model.transitions import Transitions

_MOST_TERMS = 40  # curved ones: each adds to every step's time
_ROWS_PER_TERM = 15
_MOST_ROWS = 3_000  # to choose terms by; coefficients come from all
_AS_GOOD = 1.15  # times the least held-out error: not worth more terms
_NEW_SHARE = 1e-5  # of a term's length, that those chosen must not explain: less gives huge coefficients
_RANK = 1e-9  # relative singular values below this are collinear data, not information


@dataclass(frozen=True)
class Fit:
    factors: Factors
    terms: list[Term]
    coefficients: Array  # a row for each term

    @classmethod
    def of(cls, factors: Factors, terms: list[Term], data: Transitions, targets: Array) -> Fit:
        coefficients = lstsq(factors.columns(terms, data.points), targets, cond=_RANK)[0]
        # What is lost in rounding must be exactly zero, or every state would seem to depend on every other.
        return cls(factors, terms, coefficients * (np.abs(coefficients) > data.resolution / 10))

    def __call__(self, points: Array) -> Array:
        return self.factors.columns(self.terms, points) @ self.coefficients

    def added_to(self, dynamics: ca.Function) -> ca.Function:
        x, u = ca.SX.sym("x", dynamics.numel_in(0)), ca.SX.sym("u", dynamics.numel_in(1))
        added = ca.sparsify(ca.DM(self.coefficients.T)) @ self.factors.symbols(self.terms, ca.vertcat(x, u))
        return ca.Function("f", [x, u], [ca.cse(dynamics(x, u) + added)])


def sparse_fit(
    factors: Factors,
    data: Transitions,
    targets: Array,
    weights: Array,
    size_of: Callable[[Array], float] | None = None,
    negligible: float = 0.0,
) -> Fit:
    """The fewest terms whose held-out errors are `negligible`, or about as small as with any more.

    `weights` makes the targets' columns comparable. `size_of` judges errors, by default by their mean square.
    """
    steps = list(_forward_selection(factors, data, targets, weights))
    sizes = np.array([size_of(errors) if size_of else np.linalg.norm(errors * weights) for _, errors in steps])
    is_rounding = [(np.abs(errors) <= 4 * data.resolution).all() for _, errors in steps]  # of both states
    enough = (sizes <= max(_AS_GOOD * sizes.min(), negligible)) | is_rounding
    return Fit.of(factors, steps[int(np.argmax(enough))][0], data, targets)


def _forward_selection(
    factors: Factors, data: Transitions, targets: Array, weights: Array
) -> Iterator[tuple[list[Term], Array]]:
    """Orthogonal least squares. Gives ever more terms, the linear ones first, with their held-out errors."""
    is_held = data.every(4)
    train, held = (_thinned(np.flatnonzero(rows)) for rows in (~is_held, is_held))
    terms, curved, count = factors.linear_terms(), factors.curved_terms(), len(train)
    points = data.points[np.concatenate([train, held])]
    # Held-out rows ride along below the others: they undergo each projection, but play no part in it.
    left = np.hstack([factors.columns(curved, points).reshape(len(points), -1), targets[np.append(train, held)]])
    lengths = np.linalg.norm(left[:count, : len(curved)], axis=0)
    linear = factors.columns(terms, points)
    left -= linear @ lstsq(linear[:count], left[:count], cond=_RANK)[0]
    candidates, errors = left[:, : len(curved)], left[:, len(curved) :]
    yield terms, errors[count:].copy()
    for _ in range(min(_MOST_TERMS, count // _ROWS_PER_TERM - len(terms), len(curved))):
        squares = np.einsum("ij,ij->j", candidates[:count], candidates[:count])
        is_new = squares > (_NEW_SHARE * lengths) ** 2
        if not is_new.any():
            return
        gains = ((errors[:count] * weights).T @ candidates[:count]) ** 2
        best = int(np.argmax(gains.sum(axis=0) / np.where(is_new, squares, np.inf)))
        column = candidates[:, best] / np.sqrt(squares[best])
        left -= np.outer(column, column[:count] @ left[:count])
        terms = [*terms, curved[best]]
        yield terms, errors[count:].copy()


def unexplained(columns: Array, targets: Array) -> Array:
    """What least squares on the columns and a constant leaves of the targets."""
    centred = columns - columns.mean(axis=0)
    basis = orth(centred / np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny), _RANK)
    targets = targets - targets.mean(axis=0)
    return targets - basis @ (basis.T @ targets)


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)]
