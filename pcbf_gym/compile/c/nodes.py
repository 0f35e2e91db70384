"""What the tree gains once it is about one record: known objects, and known places in memory."""

from __future__ import annotations

import bisect
import functools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.tree import Expression, Kind

WORD = 8  # bytes of an entry, in NumPy's memory
_NOTHING = {Kind.FLOATS: np.zeros(1), Kind.INTS: np.zeros(1, np.int64)}  # C has no empty arrays


class UnprintableError(ValueError):
    """The program has something that plain C cannot."""


@dataclass(frozen=True)
class Known(Expression):
    """A record or a compiled run, and the attribute that held it."""

    identity: int
    thing: Any = field(compare=False)
    name: str = field(compare=False)

    @classmethod
    def of(cls, thing: Any, name: str) -> Known:
        return cls(Kind.TABLE, id(thing), thing, name)


@dataclass(frozen=True)
class Address(Expression):
    """The byte `at`. Whatever is reached from it lies between the bytes `start` and `stop`."""

    at: int
    start: int
    stop: int
    name: str = field(compare=False)
    is_entry: bool = False  # only this one entry is used

    @classmethod
    def of(cls, view: np.ndarray[Any, Any], name: str, kind: Kind) -> Address:
        if not view.size:
            return cls.of(_NOTHING[kind], "nothing", kind)
        reaches = [(size - 1) * stride for size, stride in zip(view.shape, view.strides, strict=True)]
        at, below = view.ctypes.data, sum(min(reach, 0) for reach in reaches)
        return cls(kind, at, at + below, at + sum(reaches) - below + WORD, name)

    def moved(self, entries: int) -> Address:
        return replace(self, at=self.at + WORD * entries)

    def entry(self, name: str) -> Address:
        return Address(self.kind, self.at, self.at, self.at + WORD, name, is_entry=True)


@dataclass(frozen=True)
class SideBySide(tree.For):
    """No index depends on another, and neighbours are neighbours in memory."""


class Ranges:
    """The bytes that some addresses reach, as sorted ranges that do not overlap."""

    def __init__(self, addresses: Iterable[Address]) -> None:
        self.starts: list[int] = []
        self.stops: list[int] = []
        for start, stop in sorted({(each.start, each.stop) for each in addresses}):
            if self.stops and start < self.stops[-1]:
                self.stops[-1] = max(self.stops[-1], stop)
            else:
                self.starts.append(start)
                self.stops.append(stop)

    def index(self, address: Address) -> int:
        """Of the last range that begins before the address's reach ends."""
        return bisect.bisect_left(self.starts, address.stop) - 1

    def meet(self, address: Address) -> bool:
        index = self.index(address)
        return index >= 0 and self.stops[index] > address.start


def walk(*roots: Any) -> Iterator[Any]:
    """These nodes or blocks, and all nodes within them, in order. It does not enter the functions called."""
    waiting = list(reversed(roots))
    while waiting:
        node = waiting.pop()
        if type(node) is tuple:
            waiting += node[::-1]
        elif node is not None:
            yield node
            for name in _children(node.__class__):
                waiting.append(getattr(node, name))


@functools.cache
def _children(node_type: Any) -> list[str]:
    """The fields that hold nodes, last first."""
    return [
        each.name for each in fields(node_type)[::-1] if re.search("Expression|Local|Block", str(each.type))
    ]


def assigned(*statements: Any) -> Iterator[tree.Local]:
    """Each local, as often as these statements or blocks give it a value."""
    for node in statements:
        if isinstance(node, tuple):
            yield from assigned(*node)
        elif isinstance(node, tree.Assign) and isinstance(node.target, tree.Local):
            yield node.target
        elif isinstance(node, tree.If):
            yield from assigned(node.then, node.otherwise)
        elif isinstance(node, tree.For | tree.While):
            yield from [node.index] if isinstance(node, tree.For) else []
            yield from assigned(node.body)
