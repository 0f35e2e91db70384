"""A plant's calibration, field by field as its class declares them."""

from __future__ import annotations

import dataclasses
import types
import typing
from typing import Any

import numpy as np

from pcbf_gym.learning.calibration import Calibration
from pcbf_gym.model.saved.entries import Entry, plain_number


def plain_calibration(calibration: Calibration) -> dict[str, Any]:
    return {name: _plain(value) for name, value in dataclasses.asdict(calibration).items()}


def read_calibration(entry: Entry) -> Calibration:
    """A field that has a default may be missing, as it is from files that are older than it."""
    hints = typing.get_type_hints(Calibration)
    entry.allow_only(*hints)
    names = [
        field.name
        for field in dataclasses.fields(Calibration)
        if field.name in entry.value or field.default is field.default_factory is dataclasses.MISSING
    ]
    return Calibration(**{name: _read(entry[name], hints[name]) for name in names})


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return plain_number(value) if isinstance(value, float) else value


def _read(entry: Entry, hint: Any) -> Any:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is types.UnionType:  # `something | None`
        return None if entry.value is None else _read(entry, parts[0])
    if origin is tuple:
        hints = parts[:1] * len(entry.items()) if parts[-1] is Ellipsis else parts
        return tuple(map(_read, entry.items(len(hints)), hints))
    readers = {int: entry.whole, float: entry.number, str: entry.text}
    return readers[hint]() if hint in readers else entry.value
