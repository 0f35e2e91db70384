"""Between a file and the arguments of `Plant`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.model.files import write_atomically
from pcbf_gym.model.saved import document
from pcbf_gym.model.saved.entries import Entry
from pcbf_gym.model.saved.functions import plain_function, read_function
from pcbf_gym.model.saved.records import plain_calibration, read_calibration
from pcbf_gym.model.saved.regions import plain_set, plain_terminal, read_polytope, read_terminal
from pcbf_gym.model.sets import Polytope

_WRITERS: dict[str, Callable[[Any], Any]] = {
    "name": str,
    "state_names": lambda names: [str(name) for name in names],
    "horizon": lambda horizon: np.asarray(horizon).tolist(),
    "calibration": plain_calibration,
    "state_set": plain_set,
    "input_set": plain_set,
    "disturbance_set": plain_set,
    "terminal": plain_terminal,
    "dynamics": lambda dynamics: plain_function(dynamics, ["x", "u"]),
}
_PROBES = 64
_T = TypeVar("_T")


def save(arguments: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    data = _encode(arguments)
    try:
        write_atomically(Path(path).expanduser().resolve(), data)  # through a link, not over it
    except OSError as error:
        advice = f"Cannot save the plant as {path}: {error.strerror}. Choose another path."
        raise type(error)(advice) from error


def load(path: str | os.PathLike[str], constructor: Callable[..., _T]) -> _T:
    def build(entry: Entry) -> _T:
        with entry.blamed():
            return constructor(**_read_arguments(entry))

    return document.decode(Path(path).expanduser().read_bytes(), str(path), build)


def _encode(arguments: Mapping[str, Any]) -> bytes:
    """The file's content, once it is seen to give the same steps: the plant may be gone when it is loaded."""
    try:
        content = {
            key: None if arguments[key] is None else _WRITERS[key](arguments[key]) for key in arguments
        }
        _check_steps(arguments, _read_arguments(Entry(content))["dynamics"])
        return document.encode({key: content[key] for key in _WRITERS})
    except ValueError as error:
        raise ValueError(f"This plant cannot be saved: {str(error).rstrip('.')}.") from error


def _read_arguments(entry: Entry) -> dict[str, Any]:
    entry.allow_only(*_WRITERS)
    state_set, input_set = read_polytope(entry["state_set"]), read_polytope(entry["input_set"])
    n, m = state_set.dim, input_set.dim
    optional: dict[str, Callable[[Entry], Any]] = {
        "horizon": lambda horizon: horizon.whole(1),
        "calibration": read_calibration,
        "disturbance_set": read_polytope,
        "terminal": lambda terminal: read_terminal(terminal, n, m),
    }
    return {
        "dynamics": read_function(entry["dynamics"], {"x": n, "u": m}, n),
        "state_set": state_set,
        "input_set": input_set,
        "name": entry["name"].text(),
        "state_names": [name.text() for name in entry["state_names"].items(n)],
        **{key: None if entry[key].value is None else read(entry[key]) for key, read in optional.items()},
    }


def _check_steps(arguments: Mapping[str, Any], rebuilt: ca.Function) -> None:
    points = [rows.T for rows in probes(arguments["state_set"], arguments["input_set"])]
    if not np.array_equal(arguments["dynamics"](*points).full(), rebuilt(*points).full(), equal_nan=True):
        raise ValueError("its model, once written out, takes other steps. Please report this as a bug")


def probes(*regions: Polytope) -> list[Array]:
    """Rows of points in each, always the same, at which two models can be compared."""
    rng = np.random.default_rng(0)
    return [_points_in(region, rng) for region in regions]


def _points_in(region: Polytope, rng: np.random.Generator) -> Array:
    """Rows over its bounding box, and a unit or so along its open sides."""
    low, high = region.bounding_box
    start = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 2)
    end = np.where(np.isfinite(high), high, start + 2)
    shares = rng.random((_PROBES, region.dim))
    return (1 - shares) * start + shares * end
