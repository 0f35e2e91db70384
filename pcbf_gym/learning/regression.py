"""Fitting a sum of few terms: many are added greedily, and held-out data says how many to drop again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import lstsq, orth

from pcbf_gym.arrays import Array
from pcbf_gym.learning.terms import Factors, Term
from pcbf_gym.learning.transitions import Transitions

_MOST_TRIED, _MOST_KEPT = 100, 60  # curved terms: each one kept adds to every step's time
_ROWS_PER_TERM = 6
_MOST_ROWS = 2_000  # to choose terms by; coefficients come from all
_PER_FACTOR = 0.6  # a term must gain this much more for each factor, or high powers stand in for low ones
_AS_GOOD = 1.15  # times the least held-out error: not worth more terms
_NEW_SHARE = 1e-5  # of a term's length, that those chosen must not explain: less gives huge coefficients
_ROUNDING = 2.0  # steps of float32: an error takes in the rounding of two states
_FAINT = 2.0  # times the error: a term that does less mostly stands in for those that are missing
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

    def without_faint_terms(self, data: Transitions, targets: Array) -> Fit:
        """Each state is fitted again with only those terms that do more than its error."""
        columns, coefficients = (
            self.factors.columns(self.terms, data.points),
            np.zeros_like(self.coefficients),
        )
        sizes, errors = np.sqrt(np.mean(columns**2, axis=0)), (targets - self(data.points)).std(axis=0)
        for state, least in enumerate(np.maximum(_FAINT * errors, data.resolution)):
            kept = np.abs(self.coefficients[:, state]) * sizes > least
            if kept.any():
                coefficients[kept, state] = lstsq(columns[:, kept], targets[:, state], cond=_RANK)[0]
        return Fit(self.factors, self.terms, coefficients)

    def __call__(self, points: Array) -> Array:
        return self.factors.columns(self.terms, points) @ self.coefficients

    def added_to(self, dynamics: ca.Function) -> ca.Function:
        parts = [ca.SX.sym("xup"[index], dynamics.numel_in(index)) for index in range(dynamics.n_in())]
        added = ca.sparsify(ca.DM(self.coefficients.T)) @ self.factors.symbols(self.terms, ca.vertcat(*parts))
        return ca.Function("f", parts, [ca.cse(dynamics(*parts) + added)])


def sparse_fit(
    factors: Factors,
    data: Transitions,
    targets: Array,
    metric: Array,
    size_of: Callable[[Array], float] | None = None,
    negligible: float = 0.0,
) -> Fit:
    """The fewest terms whose held-out errors are `negligible`, or about as small as with any more.

    Terms are chosen to shorten `errors @ metric`, which also judges them unless there is a `size_of`.
    """
    is_held = data.every(4)
    train, held = (_thinned(np.flatnonzero(rows)) for rows in (~is_held, is_held))
    rows, linear = np.append(train, held), factors.linear_terms()
    known = _Columns(factors.columns(linear, data.points[rows]), len(train))
    errors = known.left_of(targets[rows])

    def size(held_out: Array) -> float:
        if (np.abs(held_out) <= _ROUNDING * data.resolution).all():
            return 0.0
        return size_of(held_out) if size_of else float(np.linalg.norm(held_out @ metric))

    sizes: dict[tuple[Term, ...], float] = {(): size(errors[len(train) :])}
    if sizes[()] > negligible and (curved := factors.curved_terms()):
        candidates = factors.columns(curved, data.points[rows])
        candidates /= np.maximum(np.linalg.norm(candidates[: len(train)], axis=0), np.finfo(float).tiny)
        candidates = known.left_of(candidates)
        worth = _PER_FACTOR ** np.array([factors.complexity(term) for term in curved])
        tried = _added_greedily(candidates[: len(train)], errors[: len(train)] @ metric, worth)
        for kept, held_out in _dropped_greedily(_Columns(candidates[:, tried], len(train)), errors, metric):
            if len(kept) <= _MOST_KEPT:
                sizes[tuple(curved[tried[index]] for index in kept)] = size(held_out)
    enough = max(_AS_GOOD * min(sizes.values()), negligible)
    chosen = min((terms for terms, own in sizes.items() if own <= enough), key=len)
    return Fit.of(factors, [*linear, *chosen], data, targets)


class _Columns(NamedTuple):
    """The first `count_fitted` rows are fitted. The others are held out."""

    values: Array
    count_fitted: int

    def left_of(self, targets: Array) -> Array:
        count = self.count_fitted
        return targets - self.values @ lstsq(self.values[:count], targets[:count], cond=_RANK)[0]


def _added_greedily(candidates: Array, errors: Array, worth: Array) -> list[int]:
    """Orthogonal least squares. No candidate is longer than 1."""
    most = min(_MOST_TRIED, len(errors) // _ROWS_PER_TERM)
    basis, chosen = np.zeros((len(errors), most)), list[int]()
    squares, products, start = np.sum(candidates**2, axis=0), errors.T @ candidates, np.sum(errors**2)
    for count in range(most):
        is_new = squares > _NEW_SHARE**2
        gains = np.sum(products**2, axis=0) / np.where(is_new, squares, np.inf)
        if gains.max() <= np.finfo(float).eps * start:
            break
        chosen.append(int(np.argmax(gains * worth)))
        column = candidates[:, chosen[-1]]
        for _ in range(2):  # once leaves rounding errors that build up
            column = column - basis @ (column @ basis)
        basis[:, count] = column = column / np.linalg.norm(column)
        overlaps = column @ candidates
        squares, products = squares - overlaps**2, products - np.outer(column @ errors, overlaps)
    return chosen


def _dropped_greedily(columns: _Columns, targets: Array, metric: Array) -> Iterator[tuple[list[int], Array]]:
    """Ever fewer columns, with their held-out errors. Early picks are often made needless by later ones."""
    values, count = columns
    kept = list(range(values.shape[1]))
    basis, triangle = np.linalg.qr(values[:count])
    projected = basis.T @ targets[:count]
    while kept:
        inner_basis, inner_triangle = np.linalg.qr(triangle[:, kept])
        inverse = np.linalg.inv(inner_triangle)
        coefficients = inverse @ (inner_basis.T @ projected)
        yield kept.copy(), targets[count:] - values[count:, kept] @ coefficients
        del kept[np.argmin(np.sum((coefficients @ metric) ** 2, axis=1) / np.sum(inverse**2, axis=1))]


def unexplained(columns: Array, targets: Array) -> Array:
    """What least squares on the columns and a constant leaves of the targets."""
    centred = columns - columns.mean(axis=0)
    basis = orth(centred / np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny), _RANK)
    targets = targets - targets.mean(axis=0)
    return targets - basis @ (basis.T @ targets)


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)]
