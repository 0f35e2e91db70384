"""From an ODE to a discrete model: the schemes, and how many substeps a stiff ODE needs."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pcbf_gym.arrays import Array
from pcbf_gym.sets.convex import Polytope
from pcbf_gym.tracing.modes import Modes, sample_modes

logger = logging.getLogger("pcbf_gym")

_MOST_AUTOMATIC = 1_000  # substeps: each is a copy of the ODE in every stage of every plan
_MOST_REQUESTED = 100_000  # beyond this, building the model alone takes minutes and gigabytes
_GROSS_ERROR = 0.1  # of a mode's size in a step; RK4 gets there at 60% of its stability limit
_STRONG_DAMPING = math.log(0.5)  # the ODE halves the mode within a step
_ROUNDING = 1e-9  # so that a mode exactly at the stability limit gets one verdict in any units

Rate = Callable[[ca.SX], ca.SX]


class Scheme(NamedTuple):
    slope: Callable[[Rate, ca.SX, float], ca.SX]  # (rate, x, dt) -> the mean rate in a step
    growth: Callable[[Modes], Modes]  # what a step multiplies a mode by, where the ODE gives exp(mode)
    mishandles: Callable[[Modes], NDArray[np.bool_]]  # which modes one step gets wrong enough to act
    longest: float  # mode per substep: half the stability limit, leaving room for states not sampled
    accuracy: float  # of a mode's size, over all the substeps: what the scheme's order makes affordable


def _rk4_slope(rate: Rate, x: ca.SX, dt: float) -> ca.SX:
    k1 = rate(x)
    k2 = rate(x + dt / 2 * k1)
    k3 = rate(x + dt / 2 * k2)
    return (k1 + 2 * k2 + 2 * k3 + rate(x + dt * k3)) / 6


def _rk4_growth(modes: Modes) -> Modes:
    return np.asarray(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], modes))


def _rk4_mishandles(modes: Modes) -> NDArray[np.bool_]:
    decays_or_oscillates = modes.real < np.abs(modes.imag)
    return decays_or_oscillates & ~(_error(_rk4_growth(modes), modes) <= _GROSS_ERROR)


def _euler_mishandles(modes: Modes) -> NDArray[np.bool_]:
    """A coarse Euler step is often the model by definition, so only a blow-up that the ODE lacks counts."""
    own_growth = 1 + modes.real.max(axis=-1, keepdims=True, initial=0.0)
    return (modes.real < _STRONG_DAMPING) & (np.abs(1 + modes) >= own_growth - _ROUNDING)


_SCHEMES = {
    "euler": Scheme(lambda rate, x, dt: rate(x), lambda modes: 1 + modes, _euler_mishandles, 1.0, 2e-2),
    "rk4": Scheme(_rk4_slope, _rk4_growth, _rk4_mishandles, 1.4, 1e-3),
}


def discretise(
    rate: ca.Function,
    dt: float,
    method: str,
    substeps: int | None,
    state_set: Polytope,
    input_set: Polytope,
    parameters: Array | None,
    check: Callable[[bool], None],
) -> ca.Function:
    """The state after `dt` of `dx/dt = rate(x, u)`, or `rate(x, u, p)`, with the input and `p` held.

    `check` may refuse the ODE first. It is told whether that was found to be stiff.
    """
    dt = checked_time_step(dt)
    if method not in tuple(_SCHEMES):
        raise ValueError(f"Unknown method {method!r}: use 'euler' or 'rk4'.")
    x, u = ca.SX.sym("x", state_set.dim), ca.SX.sym("u", input_set.dim)
    p = [] if parameters is None else [ca.SX.sym("p", len(parameters))]
    if substeps is None:
        typical = rate if parameters is None else ca.Function("f", [x, u], [rate(x, u, parameters)])
        substeps = _choose_substeps(typical, dt, method, state_set, input_set, check)
    else:
        check(False)
    substeps = _checked_substeps(substeps)
    successor, substep = x, dt / substeps
    for _ in range(substeps):
        successor = successor + substep * _SCHEMES[method].slope(lambda x: rate(x, u, *p), successor, substep)
    return ca.Function("f", [x, u, *p], [ca.cse(successor)])


def checked_time_step(dt: Any) -> float:
    if not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
        raise ValueError(f"dt must be a positive number, not {dt!r}.")
    return float(dt)


def _checked_substeps(substeps: Any) -> int:
    if (
        isinstance(substeps, bool)
        or not isinstance(substeps, Integral)
        or not 1 <= int(substeps) <= _MOST_REQUESTED
    ):
        raise ValueError(
            f"substeps must be a whole number from 1 to {_MOST_REQUESTED:,}, or None to have it chosen, "
            f"not {substeps!r}."
        )
    return int(substeps)


def _choose_substeps(
    rate: ca.Function,
    dt: float,
    method: str,
    state_set: Polytope,
    input_set: Polytope,
    check: Callable[[bool], None],
) -> int:
    scheme = _SCHEMES[method]
    with np.errstate(all="ignore"):  # the ODE, or a scheme's growth, may overflow
        local, secants = sample_modes(rate, dt, state_set, input_set)
        # A Jacobian is fooled by a singular slope and a secant by a jump, so both must find a state stiff.
        needs = np.minimum(_substeps_needed(scheme, local), _substeps_needed(scheme, secants))
    substeps = int(needs.max(initial=1))
    check(substeps > 1)
    if substeps == 1:
        return 1
    fastest = dt / np.abs(local[needs > 1]).max()
    finding = (
        f"The ODE is stiff: within the bounds it has a time scale of {fastest:.2g}, against dt = {dt:g}."
    )
    if substeps > _MOST_AUTOMATIC:
        raise ValueError(
            f"{finding} That needs more than {_MOST_AUTOMATIC:,} {method} substeps. Shorten dt, replace the "
            "fastest states by their steady values, or tighten the bounds. Plant.from_state_space is exact "
            "for a linear ODE, and substeps=... overrides this check."
        )
    logger.warning(
        f"{finding} One {method} step would be unstable or far off, so the model takes {substeps} substeps. "
        f"Pass substeps={substeps} to Plant.continuous to silence this, or another number to overrule it."
    )
    return substeps


def _substeps_needed(scheme: Scheme, modes: Modes) -> NDArray[np.int_]:
    """For each row of modes; one above the limit if there is no such number."""
    modes = np.where(scheme.mishandles(modes), modes, 0.0)
    needs = np.ones(len(modes), int)
    pending = np.flatnonzero(modes.any(axis=1))
    for count in range(2, _MOST_AUTOMATIC + 2):
        if not len(pending):
            break
        needs[pending], each = count, modes[pending] / count
        is_accurate = _error(scheme.growth(each) ** count, modes[pending]) <= scheme.accuracy
        pending = pending[~(is_accurate & (np.abs(each) <= scheme.longest + _ROUNDING)).all(axis=1)]
    return needs


def _error(growth: Modes, modes: Modes) -> NDArray[np.float64]:
    exact = np.exp(modes)
    return np.asarray(np.abs(growth - exact) / np.maximum(np.abs(exact), 1.0))
