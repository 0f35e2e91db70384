"""The tree of one particular record. Its sizes and switches become constants, and its arrays addresses.

Machine code serves every record of a layout, through tables. C is printed for one record, and has no tables.
"""

from __future__ import annotations

import ctypes
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from pcbf_gym.compile.c import loops
from pcbf_gym.compile.c.effects import effects, reads, writes
from pcbf_gym.compile.c.folding import folded, pruned, used_locals
from pcbf_gym.compile.c.nodes import WORD, Address, Known, Ranges, UnprintableError, assigned, walk
from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.layout import Variable, described, kinds_of, linked
from pcbf_gym.compile.program.parser import parsed
from pcbf_gym.compile.program.tree import Constant, Expression, Function, Kind, Local, constant
from pcbf_gym.compile.sweep import ALL_INDICES, CompiledRun, Loop, Sweep

_OBJECTS = (Kind.TABLE, Kind.CODE)
_WHOLE = tuple(map(constant, ALL_INDICES))


def specialised(calls: Sequence[tree.Call]) -> tuple[list[Expression], Ranges]:
    """These calls on known records, and the memory that they can change.

    At first all memory is taken for constant. Each round finds writes that this hid, until none is new.
    """
    written: set[Address] = set()
    loop_functions: dict[Any, Function] = {}
    while True:
        program = _Program(Ranges(written), loop_functions)
        results = [program.call(call.function, call.arguments) for call in calls]
        functions = (node.function for node in walk(*results) if isinstance(node, tree.Call))
        found = {
            each for function in functions for each in effects(function).written if isinstance(each, Address)
        }
        if found <= written:
            return results, program.changing
        written |= found


class _Program:
    def __init__(self, changing: Ranges, loop_functions: dict[Any, Function]) -> None:
        self.changing, self._loop_functions = changing, loop_functions
        self._functions: dict[Any, Function] = {}

    def call(self, function: Function, arguments: Sequence[Expression]) -> Expression:
        given = dict(zip(function.parameters, arguments, strict=True))
        known = {local: value for local, value in given.items() if local.kind in _OBJECTS}
        key = (function, *known.values())
        if key not in self._functions:
            body = pruned(_Body(self, function, known).block(function.body))
            used = used_locals(body) | set(assigned(body))
            parameters = tuple(each for each in function.parameters if each in used)
            self._functions[key] = Function(function.name, parameters, function.returns, body)
        result = self._functions[key]
        call = tree.Call(result.returns, result, tuple(map(given.pop, result.parameters)))
        if writes(*given.values()):
            raise UnprintableError(f"{function.name} ignores an argument that has an effect")
        return _plain_result(result) or call

    def run(self, run: CompiledRun, name: str, first: Expression, stop: Expression) -> Expression:
        source = run.source
        if isinstance(source, Loop):
            return self._loop(source, run.code.address, name, first, stop)
        if not isinstance(source, list):
            python, record = vars(source)["python"], vars(source)["owner"]
            return self.call(parsed(python, (linked(record)[0],)), [Known.of(record, name)])
        if len(source) > 1 and (first, stop) != _WHOLE:
            raise UnprintableError("it runs only a range of several sweeps at once")
        if id(run) not in self._functions:
            steps = tuple(tree.Evaluate(self.run(each, name, first, stop)) for each in source)
            self._functions[id(run)] = Function(f"run.{name}", (), Kind.NOTHING, pruned(steps))
        return tree.Call(Kind.NOTHING, self._functions[id(run)], ())

    def _loop(self, loop: Loop, code: int, name: str, first: Expression, stop: Expression) -> Expression:
        counts, distinct = Address.of(loop.counts, f"{name}.counts", Kind.INTS), set(loop.counts.tolist())
        inner_count = distinct.pop() if len(distinct) == 1 and not self.changing.meet(counts) else None
        key = (code, inner_count, *(view.strides[0] * (len(view) > 1) for view in loop.views))
        if key not in self._loop_functions:
            self._loop_functions[key] = loops.loop_function(loop, inner_count)
        length = constant(len(loop.counts))
        stop = folded(Kind.INT, "select", (folded(Kind.TRUTH, "<", (stop, length)), stop, length))
        given = {loops.FIRST: first, loops.STOP: stop, loops.COUNTS: counts}
        for pointer, view in zip(loops.pointers(loop), loop.views, strict=True):
            given[pointer] = Address.of(view, f"{name}.{pointer.name[:-2].removeprefix('new_')}", Kind.FLOATS)
        function = self._loop_functions[key]
        return tree.Call(Kind.NOTHING, function, tuple(given[each] for each in function.parameters))


def _plain_result(function: Function) -> Expression | None:
    """What it returns, if that can stand in place of a call."""
    first = function.body[0] if function.body and not function.parameters else None
    is_plain = not any(isinstance(node, tree.Call) for node in walk(first))
    return first.value if isinstance(first, tree.Return) and is_plain else None


class _Body:
    """There is a method for each node of the tree. That of a statement yields what is left of it."""

    def __init__(self, program: _Program, function: Function, known: dict[Local, Expression]) -> None:
        self._program, self._name, self._known = program, function.name, dict(known)
        self._numbers = itertools.count()
        times = Counter([*function.parameters, *assigned(function.body)])
        self._reassigned = {local for local, count in times.items() if count > 1}

    def block(self, statements: tree.Block) -> tree.Block:
        result: list[tree.Statement] = []
        for index, node in enumerate(statements):
            if isinstance(node, tree.If) and self._changes_records(node):
                return (*result, *self._apart(node, statements[index + 1 :]))
            result += self._visit(node)
            if result and isinstance(result[-1], tree.Return | tree.Jump):
                break
        return tuple(result)

    def _visit(self, node: Any) -> Any:
        return getattr(self, type(node).__name__)(node)

    def _changes_records(self, node: tree.Statement) -> bool:
        return any(each.kind in _OBJECTS and each in self._reassigned for each in assigned(node))

    def _apart(self, node: tree.If, rest: tree.Block) -> tree.Block:
        """Each branch gets its own copy of what follows, in which it is known which record a local is."""
        test, before, branches = self._visit(node.test), self._known, []
        for branch in (node.then, node.otherwise):
            self._known = dict(before)
            branches.append(self.block(branch + rest))
        return branches[not test.value] if isinstance(test, Constant) else (tree.If(test, *branches),)

    def _loop_body(self, node: tree.For | tree.While) -> tree.Block:
        if self._changes_records(node):
            raise UnprintableError(f"a loop in {self._name} changes which record a local stands for")
        return self.block(node.body)

    # Statements

    def Assign(self, node: tree.Assign) -> Iterator[tree.Statement]:
        target, value = node.target, self._visit(node.value)
        if isinstance(target, tree.Load):
            # To store what a place holds anyway keeps it constant. As text, NaN is NaN and -0.0 is not 0.0.
            if not isinstance(value, Constant) or repr(self.Load(target)) != repr(value):
                yield tree.Assign(self._place(target), value)
        elif isinstance(value, Known) or (_is_fixed(value) and target not in self._reassigned):
            self._known[target] = value
        elif value != target:
            yield tree.Assign(target, value)

    def Evaluate(self, node: tree.Evaluate) -> Iterator[tree.Statement]:
        call = node.call
        if not (isinstance(call, tree.Call) and call.function.name == "fill"):
            yield tree.Evaluate(self._visit(call))
            return
        # An assignment to a whole array reads better as a loop in place.
        known: dict[Local, Expression] = {}
        for parameter, value in zip(call.function.parameters, map(self._visit, call.arguments), strict=True):
            known[parameter] = value
            if reads(value):  # the loop may change what it reads
                known[parameter] = held = Local(value.kind, f"operand.held{next(self._numbers)}")
                yield tree.Assign(held, value)
        yield from _Body(self._program, call.function, known).block(call.function.body)

    def Move(self, node: tree.Move) -> Iterator[tree.Statement]:
        if (count := self._visit(node.count)) != constant(0):
            yield tree.Move(self._visit(node.target), self._visit(node.source), count)

    def RunSweep(self, node: tree.RunSweep) -> Iterator[tree.Statement]:
        run = self._visit(node.code)
        yield tree.Evaluate(
            self._program.run(run.thing, run.name, *map(self._visit, (node.first, node.stop)))
        )

    def If(self, node: tree.If) -> Iterator[tree.Statement]:
        if isinstance(test := self._visit(node.test), Constant):
            yield from self.block(node.then if test.value else node.otherwise)
        else:
            yield tree.If(test, self.block(node.then), self.block(node.otherwise))

    def For(self, node: tree.For) -> Iterator[tree.Statement]:
        first, stop = self._visit(node.first), self._visit(node.stop)
        if folded(Kind.TRUTH, "<" if node.step > 0 else ">", (first, stop)) != constant(False):
            yield tree.For(node.index, first, stop, node.step, self._loop_body(node))

    def While(self, node: tree.While) -> Iterator[tree.Statement]:
        if (test := self._visit(node.test)) != constant(False):
            yield tree.While(test, self._loop_body(node))

    def Jump(self, node: tree.Jump) -> Iterator[tree.Statement]:
        yield node

    def Return(self, node: tree.Return) -> Iterator[tree.Statement]:
        yield tree.Return(node.value and self._visit(node.value))

    # Expressions

    def Constant(self, node: tree.Constant) -> Expression:
        return folded(node.kind, "convert", (node,)) if node.kind != Kind.PACK else node

    def Local(self, node: tree.Local) -> Expression:
        return self._known.get(node, node)

    def Field(self, node: tree.Field) -> Expression:
        record = self._visit(node.table)
        for attribute, (first, type_) in linked(record.thing)[0].fields.items():
            if first <= node.slot < first + len(kinds_of(type_)):
                value = vars(record.thing)[attribute]
                break
        if node.kind in _OBJECTS:
            is_run = isinstance(value, Sweep | CompiledRun)
            name = f"{type(record.thing).__name__}.{attribute}" if is_run else attribute
            return Known.of(value.run if isinstance(value, Sweep) else value, name)
        if node.kind in (Kind.FLOATS, Kind.INTS):
            return Address.of(value, f"{record.name}.{attribute}", node.kind)
        _, words = described(value)  # type: ignore[misc]
        return self.Constant(Constant(node.kind, words[node.slot - first]))

    def Offset(self, node: tree.Offset) -> Expression:
        address, entries = self._visit(node.address), self._visit(node.entries)
        if isinstance(address, tree.Offset):
            entries, address = folded(Kind.INT, "+", (address.entries, entries)), address.address
        if isinstance(address, Address) and isinstance(entries, Constant):
            return address.moved(int(entries.value))
        return address if entries == constant(0) else tree.Offset(node.kind, address, entries)

    def Load(self, node: tree.Load) -> Expression:
        place = self._place(node)
        address = place.address
        if isinstance(address, Address) and address.is_entry and not self._program.changing.meet(address):
            number: Any = ctypes.c_int64 if node.kind == Kind.INT else ctypes.c_double
            return Constant(node.kind, number.from_address(address.at).value)
        return place

    def _place(self, node: tree.Load) -> tree.Load:
        address = self._visit(node.address)
        if (
            isinstance(address, Address)
            and node.kind != Kind.PACK
            and address.start <= address.at < address.stop
        ):
            address = address.entry(self._entry_name(node, address))
        return tree.Load(node.kind, address)

    def _entry_name(self, node: tree.Load, address: Address) -> str:
        owner, _, attribute = address.name.rpartition(".")
        index, array = (address.at - address.start) // WORD, getattr(node.address, "address", None)
        if attribute != "variables" or not isinstance(array, tree.Field):
            return f"{address.name}.{index}"
        members = (
            each for owner in type(self._visit(array.table).thing).__mro__ for each in vars(owner).items()
        )
        return next(
            f"{owner}.{name}" for name, each in members if isinstance(each, Variable) and each.slot == index
        )

    def Call(self, node: tree.Call) -> Expression:
        return self._program.call(node.function, [*map(self._visit, node.arguments)])

    def Operation(self, node: tree.Operation) -> Expression:
        value = folded(node.kind, node.operator, tuple(map(self._visit, node.operands)))
        if value.kind in _OBJECTS and not isinstance(value, Known):
            raise UnprintableError(f"{self._name} chooses between records in an expression, not a statement")
        return value


def _is_fixed(value: Expression) -> bool:
    return isinstance(value, Constant | Address) and value.kind != Kind.PACK
