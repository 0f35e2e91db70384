"""What a function writes. That tells constants from variables, and which calls must keep their order."""

from __future__ import annotations

from collections import defaultdict
from typing import Any
from weakref import WeakKeyDictionary

from pcbf_gym.compile.c.nodes import Address, walk
from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.tree import Expression, Function, Kind, Local

Origin = Address | Local  # a local here is a parameter

POINTERS = (Kind.FLOATS, Kind.INTS)


class Effects:
    """`written` has the origin of every pointer that the function writes through, or has others write."""

    def __init__(self, function: Function) -> None:
        self._origins: defaultdict[Local, set[Origin]] = defaultdict(set)
        self._origins.update({each: {each} for each in function.parameters})
        nodes = list(walk(function.body))
        self._follow(
            [each for each in nodes if isinstance(each, tree.Assign) and each.target.kind in POINTERS]
        )
        self.written: set[Origin] = set()
        for node in nodes:
            if isinstance(node, tree.Assign) and isinstance(node.target, tree.Load):
                self.written |= self.origins(node.target.address)
            elif isinstance(node, tree.Move):
                self.written |= self.origins(node.target)
            elif isinstance(node, tree.Call):
                given = dict(zip(node.function.parameters, node.arguments, strict=True))
                for origin in effects(node.function).written:
                    self.written |= self.origins(given[origin]) if isinstance(origin, Local) else {origin}

    def origins(self, pointer: Expression) -> set[Origin]:
        if isinstance(pointer, Address):
            return {pointer}
        if isinstance(pointer, Local):
            return self._origins[pointer]
        if isinstance(pointer, tree.Offset):
            return self.origins(pointer.address)
        assert isinstance(pointer, tree.Operation)  # a choice between two
        return self.origins(pointer.operands[1]) | self.origins(pointer.operands[2])

    def _follow(self, assignments: list[Any]) -> None:
        """A pointer may pass through every assignment, in any order."""
        for _ in assignments:
            for each in assignments:
                self._origins[each.target] |= self.origins(each.value)


_EFFECTS: WeakKeyDictionary[Function, Effects] = WeakKeyDictionary()


def effects(function: Function) -> Effects:
    if function not in _EFFECTS:
        _EFFECTS[function] = Effects(function)
    return _EFFECTS[function]


def writes(*values: Expression) -> bool:
    """Whether working these out changes memory."""
    return any(isinstance(node, tree.Call) and effects(node.function).written for node in walk(*values))


def reads(value: Expression) -> bool:
    """Whether it may depend on memory."""
    return any(isinstance(node, tree.Load | tree.Call) for node in walk(value))
