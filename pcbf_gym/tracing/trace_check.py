"""Comparing a trace with plain calls of the function that it came from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.sets.convex import Ellipsoid, Polytope, working_bounds
from pcbf_gym.tracing.symbols.entries import as_column

_SAMPLES = 24
_RELATIVE = 1e-6  # lets a model keep its constants, and so some arithmetic, in float32
_OF_LARGEST = 1e-9  # for an entry that is what rounding leaves of larger terms
_NUDGE = 1e-12  # relative: far more than summing in another order moves an intermediate value
_OPEN_REACH = 1e6  # how far to look along an open side, should the model be defined only out there


def disagreement(
    f: Callable[..., Any], traced: ca.Function, domains: Sequence[Polytope | Ellipsoid], typical: Array | None
) -> str | None:
    """What is wrong with `traced`, as the rest of a sentence about `f`."""
    rng = np.random.default_rng(0)
    complaint: str | None = "gives NaN or infinity at every point tried within the bounds."
    samples = [sample_around(domain, rng) for domain in domains]
    if typical is not None:
        samples[-1][::3] = typical
    for arguments in zip(*samples, strict=True):
        try:
            plain = _call_plainly(f, arguments)
        except Exception as error:  # such as a singular matrix, which other points may not meet
            complaint = complaint and f"fails on plain numbers ({type(error).__name__}: {error!s:.200})."
            continue
        symbolic = traced(*arguments).full().ravel()
        if plain.shape != symbolic.shape or not _agree(plain, symbolic, traced, arguments):
            return f"gives {plain} at {', '.join(map(str, arguments))}, but its trace gives {symbolic}."
        if np.isfinite(plain).all():
            complaint = None
    return complaint


def _call_plainly(f: Callable[..., Any], arguments: Sequence[Array]) -> Array:
    try:
        result = f(*(argument.copy() for argument in arguments))
    except Exception as error:
        try:
            result = f(*map(ca.DM, arguments))  # written for CasADi vectors alone
        except Exception:
            raise error from None
    return np.ravel(ca.evalf(as_column(result)).full())


def _agree(plain: Array, symbolic: Array, traced: ca.Function, arguments: Sequence[Array]) -> bool:
    """Wherever the plain call is finite. CasADi's fmax drops a NaN that NumPy's maximum passes on."""
    is_finite = np.isfinite(plain)
    tolerance = _RELATIVE * np.abs(plain) + _OF_LARGEST * np.abs(plain[is_finite]).max(initial=0.0)
    excess = (np.abs(symbolic - plain) - tolerance)[is_finite]
    if (excess <= 0).all():
        return True
    # Far out, a result such as sin(a x + b) depends on the last digits of its argument.
    nudges = np.random.default_rng(0)
    nearby = [
        traced(*(each * nudges.normal(1, _NUDGE, len(each)) for each in arguments)).full().ravel()
        for _ in range(_SAMPLES)
    ]
    return bool((excess <= np.ptp(nearby, axis=0)[is_finite]).all())


def sample_around(domain: Polytope | Ellipsoid, rng: np.random.Generator) -> Array:
    """Points at distances of every size from the one nearest to zero, so that a far bound hides nothing."""
    low, high = working_bounds(domain)
    start = np.clip(0.0, low, high)
    unit = np.maximum(np.abs(start), 1.0)
    widest = np.where(np.isfinite(high - low), high - low, _OPEN_REACH * unit)
    outwards = np.linspace(-1, 2, _SAMPLES).clip(0, 1)[
        :, None
    ]  # a third near, a third between, a third anywhere
    reach = unit * np.maximum(widest / unit, 1.0) ** outwards
    return rng.uniform(np.maximum(low, start - reach), np.minimum(high, start + reach))
