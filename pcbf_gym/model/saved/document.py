"""The file around a saved plant: strict JSON with a format name, a version and a checksum."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

from pcbf_gym.model.saved.entries import Entry, EntryError

FORMAT, FORMAT_VERSION = "pcbf-gym plant", 3

_RESTORE = "Restore it from a copy, or save the plant again."
_T = TypeVar("_T")


def encode(content: dict[str, Any], version: int) -> bytes:
    header = {"format": FORMAT, "format_version": version, "checksum": _checksum(content)}
    return (_laid_out(header | content) + "\n").encode()


def decode(data: bytes, name: str, build: Callable[[Entry, int], _T]) -> _T:
    """What `build` makes of the content and its version. `name` is the file's, for messages."""
    document = _parsed(data, name)
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise ValueError(
            f'{name} is JSON, but not a saved plant: it lacks "format": "{FORMAT}". '
            "Give a file that plant.save wrote."
        )
    try:
        _check_version(version := Entry(document)["format_version"].whole(1), name)
        content = {key: value for key, value in document.items() if key not in ("format_version", "checksum")}
        built = build(Entry(content), version)  # before the checksum, which cannot say where a fault is
    except EntryError as error:
        raise ValueError(f"{name} is damaged: {error}. {_RESTORE}") from None
    if "checksum" in document and document["checksum"] != _checksum(content):
        raise ValueError(
            f"{name} is damaged or was edited: it does not match its checksum. {_RESTORE} "
            'If you changed it on purpose, delete its "checksum" line.'
        )
    return built


def _check_version(version: int, name: str) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade pcbf-gym."
        )


def _parsed(data: bytes, name: str) -> Any:
    # The encoding is found as json.loads finds it: UTF-8, -16 or -32, with or without a byte-order mark.
    text = data.decode(json.detect_encoding(data), errors="replace").strip()
    if not text:
        raise ValueError(f"{name} is empty. {_RESTORE}")
    if not text.startswith(("{", "[")):
        raise ValueError(
            f"{name} is not a saved plant: it is not JSON, and begins with {text[:20]!a}. "
            "Give a file that plant.save wrote."
        )
    try:
        return json.loads(data, parse_constant=_refuse_constant, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        fault = "cut short" if text.count("{") > text.count("}") else "damaged"
        raise ValueError(f"{name} is {fault}: it is not valid JSON ({error}). {_RESTORE}") from None


def _refuse_constant(literal: str) -> NoReturn:
    raise ValueError(f'it holds {literal}, where the format has "inf", "-inf" and "nan" in quotes')


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"the entry {key!r:.60} appears twice")
        entries[key] = value
    return entries


def _checksum(content: dict[str, Any]) -> str:
    """Of the values alone, so that layout, encoding, the order of entries and 1 for 1.0 do not matter."""

    def as_float(number: str) -> float:
        return float(number) + 0.0  # makes -0.0 into 0.0

    values = json.loads(json.dumps(content), parse_int=as_float, parse_float=as_float)
    return hashlib.sha256(json.dumps(values, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _laid_out(value: Any, indent: str = "") -> str:
    """A line for each row or operation, which people can read and compare."""
    parts = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    if not any(isinstance(part, dict | list) for part in parts):
        return json.dumps(value, allow_nan=False)
    labels = [f"{json.dumps(key)}: " for key in value] if isinstance(value, dict) else [""] * len(parts)
    inner, (opening, closing) = indent + "  ", "{}" if isinstance(value, dict) else "[]"
    lines = (inner + label + _laid_out(part, inner) for label, part in zip(labels, parts, strict=True))
    return opening + "\n" + ",\n".join(lines) + "\n" + indent + closing
