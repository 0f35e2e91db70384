"""Reading a JSON document so that every complaint says where in it the fault is."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pcbf_gym.arrays import Array

_NOT_FINITE = ("inf", "-inf", "nan")
_T = TypeVar("_T")


class EntryError(ValueError):
    """An entry is not what the format asks for."""


def plain_number(value: float) -> float | str:
    """JSON has no number that is not finite, so those are written as text."""
    return float(value) if math.isfinite(value) else str(float(value))


@dataclass(frozen=True)
class Entry:
    value: Any
    place: str = ""

    def fault(self, complaint: str) -> EntryError:
        return EntryError(f"{self.place or 'it'} {complaint}")

    def __getitem__(self, key: str) -> Entry:
        if key not in self._of_type(dict, "an object"):
            raise self.fault(f"has no entry {key!r}")
        return Entry(self.value[key], f"{self.place}.{key}".lstrip("."))

    def allow_only(self, *keys: str) -> None:
        """An unknown entry may be a constraint, and to skip that would be unsafe."""
        if unknown := sorted(self._of_type(dict, "an object").keys() - set(keys)):
            raise self.fault(f"has the unknown entry {unknown[0]!r:.60}, perhaps from a later release")

    def items(self, count: int | None = None) -> list[Entry]:
        values = self._of_type(list, "a list")
        if count not in (None, len(values)):
            raise self.fault(f"has {len(values)} items, but needs {count}")
        return [Entry(item, f"{self.place}[{index}]") for index, item in enumerate(values)]

    def or_none(self, read: Callable[[Entry], _T]) -> _T | None:
        return None if self.value is None else read(self)

    def text(self) -> str:
        return self._of_type(str, "text")

    def flag(self) -> bool:
        return self._of_type(bool, "true or false")

    def one_of(self, choices: Collection[str]) -> str:
        if self.text() not in choices:
            raise self.fault(f"is the unknown {self.value!r:.60}, perhaps from a later release")
        return self.text()

    def whole(self, low: int = 0, high: float = math.inf) -> int:
        if not (self.number().is_integer() and low <= self.number() <= high):
            limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
            raise self.fault(f"must be a whole number {limits}, not {self.value!r:.60}")
        return int(self.number())

    def number(self) -> float:
        with contextlib.suppress(OverflowError):
            if type(self.value) in (int, float) or self.value in _NOT_FINITE:
                return float(self.value)
        raise self.fault(f"must be a number, not {self.value!r:.60}")

    def vector(self, size: int | None = None) -> Array:
        return np.array([item.number() for item in self.items(size)])

    def matrix(self) -> Array:
        rows = self.items()
        return np.array([row.vector(len(rows[0].items())) for row in rows])

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """For a constructor that checks what was read from this entry."""
        try:
            yield
        except EntryError:
            raise
        except (ValueError, TypeError, RuntimeError) as error:
            reason = "".join(str(error).strip().splitlines()[-1:]).rstrip(".")
            raise self.fault(f"is not valid: {reason}") from error

    def _of_type(self, kind: type, description: str) -> Any:
        if not isinstance(self.value, kind):
            raise self.fault(f"must be {description}, not {self.value!r:.60}")
        return self.value
