"""Turning a function written with NumPy or CasADi into one with exact derivatives."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.sets.convex import Ellipsoid, Polytope
from pcbf_gym.tracing.symbols.entries import as_column, as_entries
from pcbf_gym.tracing.symbols.redirection import Redirection
from pcbf_gym.tracing.symbols.values import as_traced
from pcbf_gym.tracing.trace_check import disagreement

_ADVICE = (
    "It is run on symbols, which have no numeric value. Write np.sin for math.sin (likewise cos, exp, sqrt); "
    "np.where(condition, a, b) or casadi.if_else for an `if`; & and | for `and` and `or`; np.minimum and "
    "np.maximum, or casadi.fmin and casadi.fmax, for min and max; and no float(...), int(...) or random "
    "numbers. If an array refuses symbols, make it with like=x, as in np.array([0.0, 0.0], like=x)."
)


def trace(
    f: Callable[..., Any], domains: Sequence[Polytope | Ellipsoid], name: str, typical: Array | None = None
) -> ca.Function:
    """Trace `f`, which takes one vector a domain, and check the trace against plain calls.

    `typical` is a value of the last vector at which `f` is meant to work, though it may not nearby.
    """
    symbols = [ca.SX.sym("xup"[min(index, 2)], domain.dim) for index, domain in enumerate(domains)]
    failures: dict[Callable[..., Any], tuple[str, Exception | None]] = {}
    with _QUIET_CASADI, np.errstate(all="ignore"):
        for call in (_call_on_arrays, _call_redirected, _call_on_casadi_vectors):
            try:
                traced = ca.Function("f", symbols, [ca.cse(ca.densify(as_column(call(f, symbols))))])
            except Exception as error:
                failures[call] = _untraceable(error, domains), error
                continue
            _refuse_solvers(traced, name)
            if (complaint := disagreement(f, traced, domains, typical)) is None:
                return traced
            failures[call] = complaint, None
    complaint, cause = failures[_call_redirected]  # the call that gets furthest
    raise ValueError(f"{name} {complaint} {_ADVICE}") from cause


def _call_on_arrays(f: Callable[..., Any], symbols: list[ca.SX]) -> Any:
    return f(*(as_traced(as_entries(symbol, keep_columns=True).ravel()) for symbol in symbols))


def _call_redirected(f: Callable[..., Any], symbols: list[ca.SX]) -> Any:
    return _call_on_arrays(Redirection()(f), symbols)


def _call_on_casadi_vectors(f: Callable[..., Any], symbols: list[ca.SX]) -> Any:
    return f(*map(ca.SX, symbols))


def _untraceable(error: Exception, domains: Sequence[Polytope | Ellipsoid]) -> str:
    reason = "".join(str(error).strip().splitlines()[-1:])
    return (
        f"could not be traced ({type(error).__name__}: {reason:.200}). It gets vectors of "
        f"{' and '.join(str(domain.dim) for domain in domains)} entries."
    )


def _refuse_solvers(traced: ca.Function, name: str) -> None:
    for inner in traced.find_functions():
        if _is_solver(inner):
            raise ValueError(
                f"{name} calls the CasADi integrator or solver {inner.name()!r}, whose derivatives would "
                "take seconds a step. Give the right-hand side of the ODE to Plant.continuous(ode, dt), "
                "which handles stiff ones too, and write algebraic equations in solved form, as with "
                "np.linalg.solve."
            )


def _is_solver(function: ca.Function) -> bool:
    try:
        function.oracle()  # the equations that an integrator, a rootfinder or an optimiser works on
    except RuntimeError:
        return function.name_in() == ca.conic_in()
    return True


class _QuietCasadi:
    """CasADi warns when a NumPy function meets one of its own values, as in `np.sin(casadi.fabs(x[0]))`.

    Its silent mode gives the same results. The last thread to finish puts the mode back.
    """

    _WARNING, _SILENT = 0, -1

    def __init__(self) -> None:
        self._lock, self._tracers, self._switched = threading.Lock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            self._tracers += 1
            if ca.GlobalOptions.getNumpyMode() == self._WARNING:
                ca.GlobalOptions.setNumpyMode(self._SILENT)
                self._switched = True

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._tracers -= 1
            if self._switched and not self._tracers:
                self._switched = False
                if ca.GlobalOptions.getNumpyMode() == self._SILENT:
                    ca.GlobalOptions.setNumpyMode(self._WARNING)


_QUIET_CASADI = _QuietCasadi()
