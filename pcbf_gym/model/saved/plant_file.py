"""Between a file and the arguments of `Plant`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pcbf_gym.model.identity import probed_values
from pcbf_gym.model.saved import document
from pcbf_gym.model.saved.entries import Entry
from pcbf_gym.model.saved.files import write_atomically
from pcbf_gym.model.saved.functions import plain_function, read_function
from pcbf_gym.model.saved.records import plain_calibration, read_calibration
from pcbf_gym.model.saved.regions import (
    plain_set,
    plain_terminal,
    read_input_set,
    read_polytope,
    read_set,
    read_terminal,
)

_WRITERS: dict[str, Callable[[Any], Any]] = {
    "name": str,
    "state_names": lambda names: [str(name) for name in names],
    "horizon": lambda horizon: np.asarray(horizon).tolist(),
    "calibration": plain_calibration,
    "state_set": plain_set,
    "input_set": plain_set,
    "disturbance_set": plain_set,
    "parameters": lambda parameters: parameters.tolist(),
    "between_steps": bool,
    "terminal": plain_terminal,
    "constraints": lambda rows: plain_function(rows, ["x", "p"]),
    "input_constraints": lambda rows: plain_function(rows, ["x", "u", "p"]),
    "dynamics": lambda dynamics: plain_function(dynamics, ["x", "u", "p"][: dynamics.n_in()]),
}
_SINCE_VERSION_2 = ("parameters", "constraints", "input_constraints")
_FIRST_VERSIONS = dict.fromkeys(_SINCE_VERSION_2, 2) | {"between_steps": 3}
_T = TypeVar("_T")


def save(arguments: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    data = _encode(arguments)
    try:
        write_atomically(Path(path).expanduser().resolve(), data)  # through a link, not over it
    except OSError as error:
        advice = f"Cannot save the plant as {path}: {error.strerror}. Choose another path."
        raise type(error)(advice) from error


def load(path: str | os.PathLike[str], constructor: Callable[..., _T]) -> _T:
    def build(entry: Entry, version: int) -> _T:
        with entry.blamed():
            return constructor(**_read_arguments(entry, version))

    return document.decode(Path(path).expanduser().read_bytes(), str(path), build)


def _encode(arguments: Mapping[str, Any]) -> bytes:
    """The file's content, once it is seen to give the same values: the plant may be gone by loading time."""
    try:
        content = {
            key: None if arguments[key] is None else _WRITERS[key](arguments[key]) for key in arguments
        }
        version = _least_version(content)
        content = {key: content[key] for key in _entries(version)}
        _check_values(arguments, _read_arguments(Entry(content), version))
        return document.encode(content, version)
    except ValueError as error:
        raise ValueError(f"This plant cannot be saved: {str(error).rstrip('.')}.") from error


def _entries(version: int) -> list[str]:
    return [key for key in _WRITERS if version >= _FIRST_VERSIONS.get(key, 1)]


def _least_version(content: Mapping[str, Any]) -> int:
    """The first that can hold the plant, so that earlier releases read the same file."""
    if content["between_steps"]:
        return 3
    kinds = {content[key]["type"] for key in ("state_set", "input_set")}
    has_backup = content["terminal"] is not None and content["terminal"]["type"] == "backup"
    has_new_entry = any(content[key] is not None for key in _SINCE_VERSION_2)
    return 2 if has_new_entry or has_backup or kinds & {"ellipsoid", "finite"} else 1


def _read_arguments(entry: Entry, version: int) -> dict[str, Any]:
    entry.allow_only(*_entries(version))
    state_set, input_set = read_set(entry["state_set"]), read_input_set(entry["input_set"])
    parameters = entry["parameters"].or_none(Entry.vector) if version > 1 else None
    n, m, q = state_set.dim, input_set.dim, 0 if parameters is None else len(parameters)
    optional: dict[str, Callable[[Entry], Any]] = {
        "horizon": lambda horizon: horizon.whole(1),
        "calibration": read_calibration,
        "disturbance_set": read_polytope,
        "terminal": lambda terminal: read_terminal(terminal, n, m, q),
        "constraints": lambda rows: read_function(rows, {"x": n, "p": q}, None),
        "input_constraints": lambda rows: read_function(rows, {"x": n, "u": m, "p": q}, None),
    }
    return {
        "dynamics": read_function(entry["dynamics"], {"x": n, "u": m} | ({"p": q} if q else {}), n),
        "state_set": state_set,
        "input_set": input_set,
        "parameters": parameters,
        "between_steps": version > 2 and entry["between_steps"].flag(),
        "name": entry["name"].text(),
        "state_names": [name.text() for name in entry["state_names"].items(n)],
        **{key: entry[key].or_none(read) for key, read in optional.items() if key in _entries(version)},
    }


def _check_values(arguments: Mapping[str, Any], rebuilt: Mapping[str, Any]) -> None:
    theirs = probed_values(rebuilt)
    for name, values in probed_values(arguments).items():
        if not np.array_equal(values, theirs[name], equal_nan=True):
            raise ValueError(f"written out, its {name} would give other values. Please report this as a bug")
