"""The tables of `casadi.interpolant`, as their grids and values."""

from __future__ import annotations

import math
import re
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.saved.entries import Entry, plain_number

_LOOKUP_MODES = ("linear", "exact", "binary")  # how a cell is found, in the order of CasADi's numbers
_HIGHEST_DEGREE = 20
_LOADED_SPLINE = (
    "saved_spline"  # an interpolant cannot be made from its coefficients, so a function stands in
)


def plain_table(table: ca.Function) -> dict[str, Any]:
    kind = table.class_name()
    if kind == "MXFunction" and table.name() == _LOADED_SPLINE:
        kind = "BSplineInterpolant"
    if kind not in ("LinearInterpolant", "BSplineInterpolant") or table.n_in() != 1:
        raise ValueError(
            f"it calls the CasADi function {table.name()!r}, which is neither plain arithmetic nor a "
            "casadi.interpolant with fixed values. Write that part with NumPy or casadi.SX operations"
        )
    if kind == "LinearInterpolant":
        _, _, points, starts, values, _, modes, *_ = _arguments(table, "interpn")
        shape: dict[str, Any] = {"type": "linear"}
    else:
        _, _, points, starts, degrees, _, values, _, _, modes, *_ = _arguments(table, "nd_boor_eval")
        shape = {"type": "bspline", "degrees": degrees.astype(int).tolist()}
    return shape | {
        "grids": [grid.tolist() for grid in np.split(points, starts[1:-1].astype(int))],
        "lookup": [_LOOKUP_MODES[int(mode)] for mode in modes],
        "outputs": table.numel_out(0),
        "values": [plain_number(value) for value in values],
    }


def read_table(entry: Entry) -> ca.Function:
    is_spline = entry["type"].one_of(["linear", "bspline"]) == "bspline"
    entry.allow_only("type", "grids", "lookup", "outputs", "values", *["degrees"] * is_spline)
    if not (axes := entry["grids"].items()):
        raise entry["grids"].fault("is empty")
    degrees = [0] * len(axes)
    if is_spline:
        degrees = [degree.whole(0, _HIGHEST_DEGREE) for degree in entry["degrees"].items(len(axes))]
    grids = [_grid(axis, 2 * degree + 2) for axis, degree in zip(axes, degrees, strict=True)]
    counts = [len(grid) - (degree + 1) * is_spline for grid, degree in zip(grids, degrees, strict=True)]
    outputs = entry["outputs"].whole(1)
    values = entry["values"].vector(outputs * math.prod(counts)).tolist()
    options = {"lookup_mode": [mode.one_of(_LOOKUP_MODES) for mode in entry["lookup"].items(len(axes))]}
    with entry.blamed():
        if not is_spline:
            return ca.interpolant("table", "linear", grids, values, options)
        x = ca.MX.sym("x", len(grids))
        spline = ca.bspline(x, ca.DM(values), grids, degrees, outputs, options)
        return ca.Function(_LOADED_SPLINE, [x], [spline], {"never_inline": True})


def _grid(entry: Entry, least: int) -> list[float]:
    points = entry.vector()
    if len(points) < least or not np.isfinite(points).all() or (np.diff(points) < 0).any():
        raise entry.fault(f"must be at least {least} finite numbers in rising order")
    return points.tolist()


def _arguments(table: ca.Function, routine: str) -> list[Array]:
    """The arrays that the table hands to this routine, and empty ones for its other arguments.

    CasADi has no way to ask a table for its data, but writes them in full into the C that it generates.
    """
    generator = ca.CodeGenerator("table")
    generator.add(table)
    source = generator.dump()
    arrays = {
        name: _padded_numbers(items, int(size))
        for name, size, items in re.findall(r"static const \w+ (\w+)\[(\d+)\] =\s*\{([^}]*)\}", source)
    }
    call = re.search(rf"^ +(?:casadi_{routine}|CASADI_PREFIX\({routine}\))\((.*)\);", source, re.MULTILINE)
    if call is None:
        raise ValueError(f"the data of the table {table.name()!r} cannot be read with this version of CasADi")
    return [arrays.get(argument.strip(), np.zeros(0)) for argument in call[1].split(",")]


def _padded_numbers(items: str, size: int) -> Array:
    """C fills the rest of an array with zeros."""
    numbers = [float(item.replace("casadi_", "")) for item in items.split(",")]
    return np.pad(numbers, (0, size - len(numbers)))
