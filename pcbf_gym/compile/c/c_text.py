"""A specialised function as C's text."""

from __future__ import annotations

import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, cast

from pcbf_gym.compile.c.buffers import CONSTANT, WIDTH, Buffers
from pcbf_gym.compile.c.effects import POINTERS, effects, reads, writes
from pcbf_gym.compile.c.folding import folded
from pcbf_gym.compile.c.names import Names, integer, real
from pcbf_gym.compile.c.nodes import Address, SideBySide, UnprintableError, assigned, walk
from pcbf_gym.compile.lanes import LANES
from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.tree import Expression, Function, Kind, Local, constant


class Binding(IntEnum):
    """From the tightest. Compilers warn of `&&` within `||`, so the two count as one."""

    ATOM, PREFIX, PRODUCT, SUM, COMPARISON, LOGIC, CHOICE = range(7)


class Text(NamedTuple):
    text: str
    binding: Binding = Binding.ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding <= binding else f"({self.text})"


class Callee(NamedTuple):
    name: str
    takes_state: bool  # the pointer `s` to all buffers that change


_TYPES = dict.fromkeys((Kind.TRUTH, Kind.INT, Kind.INTS), "int") | {Kind.NOTHING: "void"}
_TYPES |= dict.fromkeys((Kind.FLOAT, Kind.PACK, Kind.FLOATS), "double")
_ARITHMETIC = dict.fromkeys(("*", "/", "//", "%"), Binding.PRODUCT) | dict.fromkeys("+-", Binding.SUM)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_FUNCTIONS = {"abs": "fabs", "fmin": "least", "fmax": "greatest", "float32": "in_float32"}
_FUNCTIONS |= {"sum": "sum_of_lanes", "any": "any_lane"}
_LANE = Local(Kind.INT, "lane")
_GLUE = "\N{NO-BREAK SPACE}"


class Body:
    """There is a method for each node. A statement's yields lines, and an expression's returns a `Text`."""

    def __init__(
        self, function: Function, buffers: Buffers, callee: Callable[[Function], Callee], names: Names
    ) -> None:
        self._function, self._buffers, self._callee, self._names = function, buffers, callee, names
        self.locals: dict[Local, str] = {}
        self.takes_state, self._lane = False, cast(Expression, _LANE)
        self._counters = _plain_counters(function) | {_LANE}
        for parameter in function.parameters:
            self._name(parameter)
        self._lines = list(self._block(function.body))

    def text(self, name: str, state_type: str) -> str:
        function = self._function
        parameters = [f"{state_type} *s"] * self.takes_state
        parameters += [self._type(each) + self._declarator(each) for each in function.parameters]
        head = f"static {_TYPES[function.returns]} {name}({', '.join(parameters) or 'void'})"
        lines = [head, "{", *_indented(self._declarations()), *_indented(self._lines), "}"]
        return "\n".join(part for line in lines for part in _wrapped(line))

    def _declarations(self) -> Iterator[str]:
        """Each starts at zero, because compilers cannot always see that it is set before it is used."""
        by_type = defaultdict(list)
        for local in self.locals:
            if local not in self._function.parameters and local not in self._counters:
                zero = {Kind.PACK: "{0.0}", Kind.FLOAT: "0.0"}.get(
                    local.kind, "NULL" if local.kind in POINTERS else "0"
                )
                by_type[self._type(local)].append(f"{self._declarator(local)} = {zero}")
        return (f"{type_}{', '.join(declarators)};" for type_, declarators in by_type.items())

    def _type(self, local: Local) -> str:
        found = effects(self._function)
        is_read_only = local.kind in POINTERS and not found.origins(local) <= found.written
        return f"{'const ' * is_read_only}{_TYPES[local.kind]} "

    def _declarator(self, local: Local) -> str:
        return "*" * (local.kind in POINTERS) + self.locals[local] + f"[{LANES}]" * (local.kind == Kind.PACK)

    def _temporary(self, kind: Kind, wish: str) -> Local:
        local = Local(kind, f"{wish}.temporary{len(self.locals)}")
        self._name(local)
        return local

    def _emit(self, node: Any) -> Any:
        return getattr(self, type(node).__name__)(node)

    def _plain(self, node: Expression) -> str:
        return str(self._emit(node).text)

    def _block(self, statements: tree.Block) -> Iterator[str]:
        for statement in statements:
            yield from self._emit(statement)

    def _braced(self, head: str, statements: tree.Block) -> list[str]:
        return [f"{head} {{", *_indented(self._block(statements)), "}"]

    # Statements

    def Assign(self, node: tree.Assign) -> Iterator[str]:
        target, value = node.target, node.value
        if target.kind == Kind.PACK:
            yield from self._assign_lanes(target, value)
            return
        if isinstance(target, tree.Load) and reads(target.address) and writes(value):
            value = self._temporary(value.kind, "value")
            yield from self.Assign(tree.Assign(value, node.value))
        place = self._place(target) if isinstance(target, tree.Load) else self._plain(target)
        if isinstance(value, tree.Operation) and _is_update(target, value):
            yield f"{place} {value.operator}= {self._plain(value.operands[1])};"
        else:
            yield f"{place} = {self._plain(value)};"

    def _assign_lanes(self, target: Local | tree.Load, value: Expression) -> Iterator[str]:
        """All lanes are read before any is stored, which also lets a compiler take them at once."""
        lanes = target if isinstance(target, Local) else self._temporary(Kind.PACK, "lanes")
        lane = self._plain(_LANE)
        yield f"EACH_LANE({lane}) {self._plain(lanes)} = {self._plain(value)};"
        if isinstance(target, tree.Load):
            yield f"EACH_LANE({lane}) {self._plain(target)} = {self._plain(lanes)};"

    def Evaluate(self, node: tree.Evaluate) -> Iterator[str]:
        call = self._emit(node.call)
        yield f"{call.text};" if node.call.kind == Kind.NOTHING else f"(void){call.within(Binding.ATOM)};"

    def Move(self, node: tree.Move) -> Iterator[str]:
        name = "copy" if node.target.kind == Kind.FLOATS else "copy_ints"
        yield self._function_call(name, (node.target, node.source, node.count)).text + ";"

    def If(self, node: tree.If) -> Iterator[str]:
        lines = self._braced(f"if ({self._plain(node.test)})", node.then)
        if len(node.otherwise) == 1 and isinstance(node.otherwise[0], tree.If):
            first, *others = self.If(node.otherwise[0])
            lines[-1:] = [f"}} else {first}", *others]
        elif node.otherwise:
            lines[-1:] = self._braced("} else", node.otherwise)
        yield from lines

    def While(self, node: tree.While) -> Iterator[str]:
        if isinstance(node.test, tree.Constant):
            raise UnprintableError(f"a loop in {self._function.name} has no cap")
        yield from self._braced(f"while ({self._plain(node.test)})", node.body)

    def For(self, node: tree.For) -> Iterator[str]:
        """As in Python, the end is worked out once, and the body cannot change the count."""
        index, stop, body = node.index, node.stop, node.body
        if index not in self._counters:
            index = self._temporary(Kind.INT, "counter")
            self._counters.add(index)
            body = (tree.Assign(node.index, index), *body)
        name = self._plain(index)
        start = f"int {name} = {self._plain(node.first)}"
        changed = {index, *assigned(body)}
        if reads(stop) or any(each in changed for each in walk(stop) if isinstance(each, Local)):
            stop = self._temporary(Kind.INT, "end")
            self._counters.add(stop)
            start += f", {self._plain(stop)} = {self._plain(node.stop)}"
        goes_on = self._plain(tree.binary("<" if node.step > 0 else ">", index, stop))
        step = {1: f"++{name}", -1: f"--{name}"}.get(node.step, f"{name} += {node.step}")
        yield from ["SIDE_BY_SIDE"] * isinstance(node, SideBySide)
        yield from self._braced(f"for ({start}; {goes_on}; {step})", body)

    SideBySide = For

    def Jump(self, node: tree.Jump) -> Iterator[str]:
        yield "break;" if node.is_break else "continue;"

    def Return(self, node: tree.Return) -> Iterator[str]:
        yield f"return {self._plain(node.value)};" if node.value else "return;"

    # Expressions

    def Constant(self, node: tree.Constant) -> Text:
        text = integer(node.value) if node.kind <= Kind.INT else real(node.value)
        return Text(text, Binding.PREFIX if text[0] in "-(" else Binding.ATOM)

    def Local(self, node: tree.Local) -> Text:
        name = self._name(node)
        return Text(f"{name}[{self._plain(self._lane)}]" if node.kind == Kind.PACK else name)

    def _name(self, local: tree.Local) -> str:
        if local not in self.locals:
            stem, _, word = local.name.partition(".")  # an array's words are its address and its shape
            self.locals[local] = self._names.new(stem + {"1": ".length", "2": ".width"}.get(word, ""))
        return self.locals[local]

    def _parts(self, pointer: Expression) -> tuple[Text, Expression]:
        """An array, and an index into it."""
        if isinstance(pointer, tree.Offset):
            array, index = self._parts(pointer.address)
            return array, folded(Kind.INT, "+", (index, pointer.entries))
        if not isinstance(pointer, Address):
            return self._emit(pointer), constant(0)
        buffer, entry = self._buffers.locate(pointer)
        self.takes_state |= buffer.group != CONSTANT
        return Text(buffer.path), constant(entry)

    def Offset(self, node: Expression) -> Text:
        array, index = self._parts(node)
        if index == constant(0):
            return array
        return Text(
            f"{array.within(Binding.ATOM)} + {self._emit(index).within(Binding.PRODUCT)}", Binding.SUM
        )

    Address = Offset

    def _place(self, node: tree.Load) -> str:
        if node.kind == Kind.PACK:  # clang sees that these are neighbours only with the lane apart
            return f"{self._emit(node.address).within(Binding.ATOM)}[{self._plain(self._lane)}]"
        array, index = self._parts(node.address)
        if isinstance(node.address, Address) and self._buffers.locate(node.address)[0].is_scalar:
            return array.text
        return f"{array.within(Binding.ATOM)}[{self._plain(index)}]"

    def Load(self, node: tree.Load) -> Text:
        place, address = self._place(node), node.address
        is_among_floats = isinstance(address, Address) and not self._buffers.locate(address)[0].is_int
        return (
            Text(f"(int){place}", Binding.PREFIX)
            if node.kind == Kind.INT and is_among_floats
            else Text(place)
        )

    def Call(self, node: tree.Call) -> Text:
        callee = self._callee(node.function)
        self.takes_state |= callee.takes_state
        return self._function_call(callee.name, node.arguments, ["s"] * callee.takes_state)

    def _function_call(self, name: str, arguments: Sequence[Expression], first: Sequence[str] = ()) -> Text:
        return self._in_order(
            arguments, lambda *given: Text(f"{name}({', '.join([*first, *(each.text for each in given)])})")
        )

    def _in_order(self, operands: Sequence[Expression], join: Callable[..., Text]) -> Text:
        """C leaves the order of operands open. That matters where one writes what another may read."""
        if sum(map(reads, operands)) < 2 or not writes(*operands):
            return join(*map(self._emit, operands))
        held = [self._temporary(each.kind, "operand") if reads(each) else each for each in operands]
        steps = [
            f"{self._plain(a)} = {self._plain(b)}" for a, b in zip(held, operands, strict=True) if a is not b
        ]
        return Text(f"({', '.join([*steps, join(*map(self._emit, held)).text])})")

    def Operation(self, node: tree.Operation) -> Text:
        operator, operands = node.operator, node.operands
        if operator == "clock":
            raise UnprintableError("it reads a clock")
        if operator in _ARITHMETIC or operator in _COMPARISONS:
            return self._in_order(operands, lambda left, right: _binary(operator, left, right))
        if operator in ("sum", "any"):
            return Text(f"{_FUNCTIONS[operator]}({self._lanes(operands[0])})")
        if operator in ("and", "or", "if", "select", "not", "neg", "convert"):
            return _joined(node, [*map(self._emit, operands)])
        return self._function_call(_FUNCTIONS.get(operator, operator), operands)

    def _lanes(self, pack: Expression) -> str:
        """As an array."""
        if isinstance(pack, Local):
            return self._name(pack)
        outer, entries = self._lane, []
        for lane in range(LANES):
            self._lane = constant(lane)
            entries.append(self._plain(pack))
        self._lane = outer
        return f"(const double[]){{{', '.join(entries)}}}"


def _is_update(target: Expression, value: tree.Operation) -> bool:
    return value.operator in ("+", "-", "*") and value.operands[0] == target and not writes(value)


def _binary(operator: str, left: Text, right: Text) -> Text:
    if operator in _COMPARISONS:
        return Text(f"{left.within(Binding.SUM)} {operator} {right.within(Binding.SUM)}", Binding.COMPARISON)
    binding = _ARITHMETIC[operator]
    return Text(f"{left.within(binding)} {operator[0]} {right.within(binding - 1)}", binding)


def _joined(node: tree.Operation, operands: list[Text]) -> Text:
    operator, first = node.operator, operands[0]
    if operator in ("and", "or"):
        parts = (each.within(Binding.COMPARISON) for each in operands)
        return Text((" && " if operator == "and" else " || ").join(parts), Binding.LOGIC)
    if operator in ("if", "select"):
        return Text(
            "{} ? {} : {}".format(*(each.within(Binding.COMPARISON) for each in operands)), Binding.CHOICE
        )
    if operator == "convert" and node.kind == Kind.PACK and node.operands[0].kind == Kind.FLOAT:
        return first
    if operator == "convert" and node.kind > Kind.INT and node.operands[0].kind == Kind.TRUTH:
        # GCC cannot vectorise a cast from a truth.
        return Text(f"{first.within(Binding.COMPARISON)} ? 1.0 : 0.0", Binding.CHOICE)
    if operator == "convert":
        return Text(f"({_TYPES[node.kind]}){first.within(Binding.PREFIX)}", Binding.PREFIX)
    return Text({"not": "!", "neg": "-"}[operator] + first.within(Binding.ATOM), Binding.PREFIX)


def _plain_counters(function: Function) -> set[Local]:
    """The indices that are never assigned, nor used outside their loops. Those can be C's own counters."""
    loops = [node for node in walk(function.body) if isinstance(node, tree.For)]
    uses = Counter(node for node in walk(function.parameters, function.body) if isinstance(node, Local))
    for loop in loops:
        if loop.index not in assigned(loop.body):
            uses[loop.index] -= 1 + sum(
                node == loop.index for node in walk(loop.body) if isinstance(node, Local)
            )
    return {loop.index for loop in loops if uses[loop.index] == 0}


def _indented(lines: Any) -> list[str]:
    return [f"    {line}" for line in lines]


def _wrapped(line: str) -> list[str]:
    """It breaks after a comma or a loosely binding operator."""
    if len(line) <= WIDTH:
        return [line]
    indent = " " * (len(line) - len(line.lstrip()) + 8)
    glued = re.sub(r"(?<![-+,;?:&|]) ", _GLUE, line)
    parts = textwrap.wrap(
        glued, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return [part.replace(_GLUE, " ") for part in parts]
