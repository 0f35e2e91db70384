"""Tracing the functions of a plant, which may or may not take its parameters as a last argument."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.sets.convex import InputSet, Polytope, outer_polytope
from pcbf_gym.tracing.trace import trace

_NAMES_OF_PARAMETERS = ("p", "params", "parameters")
_NEARBY = 0.1  # a trace is checked with parameters within this share of the typical ones


def trace_with_parameters(
    f: Any, regions: Sequence[InputSet], parameters: Array | None, name: str
) -> ca.Function:
    """A function of one vector a region and then `p`, which has no entries if the plant has none."""
    if isinstance(f, list | tuple) and f and all(map(callable, f)):
        parts = [trace_with_parameters(each, regions, parameters, name) for each in f]
        return _joined(parts, _symbols(regions, parameters))
    if not callable(f):
        example = "lambda x: [...]" if len(regions) == 1 else "lambda x, u: [...]"
        raise TypeError(f"{name} must be a function, such as {example}, not {type(f).__name__}.")
    symbols, takes_parameters = _symbols(regions, parameters), _takes_one_more(f, len(regions), parameters)
    if _is_traced(f, symbols):
        return f
    domains = [outer_polytope(region) for region in regions]
    if takes_parameters:
        if parameters is None:
            raise ValueError(
                f"{name} takes parameters as its last argument, but the plant has none. Give the plant their "
                "typical values with parameters=[...]."
            )
        reach = _NEARBY * np.where(parameters == 0, 1.0, np.abs(parameters))
        domains.append(Polytope.box(parameters - reach, parameters + reach))
    return _joined([trace(f, domains, name, parameters if takes_parameters else None)], symbols)


def _symbols(regions: Sequence[InputSet], parameters: Array | None) -> list[ca.SX]:
    vectors = [ca.SX.sym(name, region.dim) for name, region in zip("xu", regions, strict=False)]
    return [*vectors, ca.SX.sym("p", 0 if parameters is None else len(parameters))]


def _joined(parts: list[ca.Function], symbols: list[ca.SX]) -> ca.Function:
    return ca.Function("f", symbols, [ca.vertcat(*(part(*symbols[: part.n_in()]) for part in parts))])


def _is_traced(f: Callable[..., Any], symbols: list[ca.SX]) -> bool:
    """Whether it already has the form that a plant keeps, as when it comes from another plant."""
    return (
        isinstance(f, ca.Function)
        and f.is_a("SXFunction")
        and [f.size_in(index) for index in range(f.n_in())] == [symbol.shape for symbol in symbols]
        and f.n_out() == 1
        and f.size2_out(0) == 1
    )


def _takes_one_more(f: Callable[..., Any], count: int, parameters: Array | None) -> bool:
    """An argument with a default, such as `dt=0.1`, is not taken for the parameters unless so named."""
    if isinstance(f, ca.Function):
        return bool(f.n_in() > count)
    try:
        arguments = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):  # a built-in function need not have a signature
        return False
    positional = [each for each in arguments if each.kind <= each.POSITIONAL_OR_KEYWORD]
    if len(positional) <= count:
        return parameters is not None and any(each.kind is each.VAR_POSITIONAL for each in arguments)
    last = positional[count]
    return last.default is last.empty or (parameters is not None and last.name in _NAMES_OF_PARAMETERS)
