"""Arrays while a method is parsed: views of memory, and whole-array expressions, which become loops."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.layout import Type
from pcbf_gym.compile.program.tree import Expression, Kind, Local, binary, constant

_INDEX, _COUNT = Local(Kind.INT, "index"), Local(Kind.INT, "count")

Capture = Callable[[Expression], Expression]  # from what a loop's caller knows, to a parameter of the loop


class Words(NamedTuple):
    """A record, a sweep or an array, by the words that stand for it."""

    type: Type
    words: tuple[Expression, ...]

    @property
    def size(self) -> Expression:
        return functools.reduce(functools.partial(binary, "*"), self.words[1:])

    def address(self, entries: Expression) -> Expression:
        """Nothing checks the index, and a negative one does not count from the end."""
        return tree.Offset(self.words[0].kind, self.words[0], tree.widened(entries, Kind.INT))

    def entry(self, index: Expression) -> tree.Load:
        return _load(self.address(index))

    def row(self, index: Expression) -> Words:
        address, _, width = self.words
        return Words((address.kind, Kind.INT), (self.address(binary("*", index, width)), width))

    def part(self, first: Expression, stop: Expression | None) -> Words:
        """Along the first axis."""
        _, length, *width = self.words
        start = self.address(binary("*", first, width[0]) if width else first)
        return Words(self.type, (start, binary("-", stop or length, first), *width))


class Elementwise(NamedTuple):
    """An array that is not stored. Its operands all have `size` entries, or are numbers."""

    entry: Callable[[Capture], Expression]
    size: Expression


Value = Expression | Words | Elementwise


def mapped(operation: Callable[..., Expression], *operands: Value) -> Value:
    """`operation` of numbers, or of each entry of arrays."""
    sizes = [each.size for each in operands if not isinstance(each, Expression)]
    if not sizes:
        return operation(*operands)
    return Elementwise(lambda capture: operation(*(_entry(each, capture) for each in operands)), sizes[0])


def gathered(source: Words, indices: Words) -> Elementwise:
    def entry(capture: Capture) -> Expression:
        address = capture(source.words[0])
        return _load(tree.Offset(address.kind, address, _entry(indices, capture)))

    return Elementwise(entry, indices.size)


def filled(target: Words, value: Value) -> tree.Statement:
    """Entry by entry, so only a plain copy may overlap its target at other places."""
    if isinstance(value, Words) and value.words[0].kind == target.words[0].kind:
        return tree.Move(target.words[0], value.words[0], target.size)

    def body(capture: Capture) -> tree.Block:
        place = _entry(target, capture)
        assert isinstance(place, tree.Load)
        return (_each(tree.Assign(place, tree.widened(_entry(value, capture), place.kind))),)

    return tree.Evaluate(_loop("fill", body, target.size))


def reduced(name: str, array: Words | Elementwise) -> Expression:
    """`sum`, `max`, `min`, `any` or `all`. Of no entries, `max` is minus infinity."""

    def body(capture: Capture) -> tree.Block:
        entry = _entry(array, capture)
        if name in ("any", "all"):
            settles = (
                tree.truth(entry)
                if name == "any"
                else tree.Operation(Kind.TRUTH, "not", (tree.truth(entry),))
            )
            found = tree.If(settles, (tree.Return(constant(name == "any")),), ())
            return _each(found), tree.Return(constant(name == "all"))
        total = Local(max(entry.kind, Kind.INT) if name == "sum" else Kind.FLOAT, "total")
        first = tree.widened(constant({"sum": 0, "max": -math.inf, "min": math.inf}[name]), total.kind)
        joined = binary("+", total, entry) if name == "sum" else extreme(name, total, entry)
        return tree.Assign(total, first), _each(tree.Assign(total, joined)), tree.Return(total)

    return _loop(name, body, array.size)


def extreme(name: str, first: Expression, second: Expression) -> Expression:
    """NumPy's `maximum` or `minimum`, which keep a NaN."""
    beyond = tree.choice("select", binary(">" if name == "max" else "<", second, first), second, first)
    return tree.choice("select", binary("!=", second, second), second, beyond)


def _load(address: Expression) -> tree.Load:
    return tree.Load(Kind.FLOAT if address.kind == Kind.FLOATS else Kind.INT, address)


def _entry(value: Value, capture: Capture) -> Expression:
    if isinstance(value, Elementwise):
        return value.entry(capture)
    if isinstance(value, Words):
        return _load(tree.Offset(value.words[0].kind, capture(value.words[0]), _INDEX))
    return value if isinstance(value, tree.Constant) else capture(value)


def _each(statement: tree.Statement) -> tree.For:
    return tree.For(_INDEX, constant(0), _COUNT, 1, (statement,))


def _loop(name: str, body: Callable[[Capture], tree.Block], count: Expression) -> tree.Call:
    """A function of its own, so that a loop can stand wherever an expression can."""
    captured: dict[Expression, Local] = {}
    block = body(lambda value: captured.setdefault(value, Local(value.kind, f"operand{len(captured)}")))
    function = _function(name, (_COUNT, *captured.values()), block)
    return tree.Call(function.returns, function, (count, *captured))


@functools.cache
def _function(name: str, parameters: tuple[Local, ...], body: tree.Block) -> tree.Function:
    last = body[-1]
    returns = last.value.kind if isinstance(last, tree.Return) and last.value else Kind.NOTHING
    return tree.Function(name, parameters, returns, body)
