"""A program's memory as named buffers: constants, scratch, and what lasts from one call to the next."""

from __future__ import annotations

import ctypes
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.c.names import Names, integer, real
from pcbf_gym.compile.c.nodes import WORD, Address, Ranges
from pcbf_gym.compile.program.tree import Kind

CONSTANT, MEMORY, SCRATCH = "constant", "memory", "scratch"
WIDTH = 110  # of a line of C


@dataclass(frozen=True, eq=False)
class Buffer:
    """Views that overlap share one. A whole number that lies among floats is kept as a float."""

    name: str
    group: str
    start: int
    values: Array  # at first
    is_int: bool
    is_scalar: bool

    @property
    def path(self) -> str:
        return self.name if self.group == CONSTANT else f"s->{self.group}.{self.name}"

    @property
    def size(self) -> int:
        """In bytes, where an int has four."""
        return len(self.values) * (4 if self.is_int else 8)

    @property
    def declaration(self) -> str:
        return f"{'int' if self.is_int else 'double'} {self.name}" + f"[{len(self.values)}]" * (
            not self.is_scalar
        )

    def literal(self, value: float) -> str:
        return integer(value) if self.is_int else real(value)


class Buffers:
    """For the `addresses` that a program uses. Equal constants are kept once."""

    def __init__(self, addresses: Iterable[Address], changing: Ranges, lasting: Ranges, names: Names) -> None:
        addresses = list(dict.fromkeys(addresses))
        self._ranges, self._names, self._members = Ranges(addresses), names, Names()
        self._constants: dict[tuple[bool, bytes], str] = {}
        self._definitions: list[Buffer] = []
        users = defaultdict(list)
        for address in addresses:
            users[self._ranges.index(address)].append(address)
        self._buffers = {}
        for index, found in users.items():
            group = CONSTANT
            if any(map(changing.meet, found)):
                group = MEMORY if any(map(lasting.meet, found)) else SCRATCH
            self._buffers[index] = self._buffer(found, group)

    def _buffer(self, users: list[Address], group: str) -> Buffer:
        start, stop = min(each.start for each in users), max(each.stop for each in users)
        words = np.frombuffer(ctypes.string_at(start, stop - start), np.int64)
        values = words.view(np.float64).copy()
        for user in (each for each in users if each.kind == Kind.INTS):
            part = slice((user.start - start) // WORD, (user.stop - start) // WORD)
            values[part] = words[part]
        is_int, wish = all(each.kind == Kind.INTS for each in users), max(users, key=_reach).name
        if group == CONSTANT:
            return Buffer(self._constant(wish, values, is_int), group, start, values, is_int, False)
        return Buffer(
            self._members.new(wish), group, start, values, is_int, all(each.is_entry for each in users)
        )

    def _constant(self, wish: str, values: Array, is_int: bool) -> str:
        key = is_int, values.tobytes()
        if key not in self._constants:
            is_uniform = (values == values[0]).all()  # such arrays are shared by many, so no one's name fits
            wish = {0.0: "zeros", 1.0: "ones"}.get(values[0], wish) if is_uniform else wish
            self._constants[key] = self._names.new(wish)
            self._definitions.append(Buffer(self._constants[key], CONSTANT, 0, values, is_int, False))
        return self._constants[key]

    @property
    def constant_names(self) -> list[str]:
        return list(self._constants.values())

    def locate(self, address: Address) -> tuple[Buffer, int]:
        buffer = self._buffers[self._ranges.index(address)]
        return buffer, (address.at - buffer.start) // WORD

    def members(self, group: str) -> list[Buffer]:
        """Single numbers come first, where short instructions reach them. Only the ints then need padding."""
        found = (each for each in self._buffers.values() if each.group == group)
        return sorted(
            found, key=lambda each: (not (each.is_int and each.is_scalar), not each.is_int, each.size)
        )

    def size(self, group: str) -> int:
        if group == CONSTANT:
            return sum(each.size for each in self._definitions)
        ints = sum(each.size for each in self.members(group) if each.is_int)
        return sum(each.size for each in self.members(group)) + ints % 8

    def constants(self) -> Iterator[str]:
        for each in self._definitions:
            yield f"static const {each.declaration} = {braced(map(each.literal, each.values))};"

    def initialisation(self) -> Iterator[str]:
        """Statements that give zeroed buffers their first values, which mostly repeat in each stage."""
        for buffer in (*self.members(MEMORY), *self.members(SCRATCH)):
            (set_entries,) = buffer.values.view(np.int64).nonzero()
            if buffer.is_scalar and len(set_entries):
                yield f"{buffer.path} = {buffer.literal(buffer.values[0])};"
            elif len(set_entries):
                first, values = set_entries[0], buffer.values[set_entries[0] : set_entries[-1] + 1]
                period = _period(values.view(np.int64))
                pattern = self._constant(f"first.{buffer.name}", values[:period], buffer.is_int)
                target = buffer.path + f" + {first}" * bool(first)
                yield f"repeat({target}, {len(values)}, {pattern}, {period}, sizeof *{pattern});"


def braced(items: Iterable[str]) -> str:
    lines = textwrap.wrap(", ".join(items), WIDTH - 4, break_on_hyphens=False)
    if len(lines) == 1 and len(lines[0]) < WIDTH // 2:
        return f"{{{lines[0]}}}"
    return "{\n" + "".join(f"    {line}\n" for line in lines) + "}"


def _reach(address: Address) -> int:
    return address.stop - address.start


def _period(words: np.ndarray) -> int:
    whole = words.tobytes()
    shifts = np.flatnonzero(words == words[0])[1:].tolist()
    return next(
        (shift for shift in shifts if whole.startswith(memoryview(whole)[shift * WORD :])), len(words)
    )
