"""The typed tree as LLVM's text. Pointers are typed, which every supported version of LLVM reads."""

from __future__ import annotations

import itertools
import time
from collections.abc import Mapping
from typing import Any

from pcbf_gym.compile.instructions import float_literal
from pcbf_gym.compile.lanes import LANES
from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.tree import Expression, Function, Kind

_PACK, _SWEEP = f"<{LANES} x double>", "void (i64*, i64, i64)*"
_TYPES = dict(
    zip(Kind, ("i1", "i64", "double", _PACK, "double*", "i64*", "i64*", _SWEEP, "void"), strict=True)
)
_ON_INTS = {"+": "add", "-": "sub", "*": "mul", "//": "sdiv", "%": "srem"}
_ON_INTS |= {
    "<": "icmp slt",
    "<=": "icmp sle",
    ">": "icmp sgt",
    ">=": "icmp sge",
    "==": "icmp eq",
    "!=": "icmp ne",
}
_ON_FLOATS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "==": "fcmp oeq", "!=": "fcmp une"}
_ON_FLOATS |= {"<": "fcmp olt", "<=": "fcmp ole", ">": "fcmp ogt", ">=": "fcmp oge"}
_CONVERSIONS = {(Kind.TRUTH, Kind.INT): "zext", (Kind.TRUTH, Kind.FLOAT): "uitofp"}
_CONVERSIONS |= {(Kind.INT, Kind.FLOAT): "sitofp", (Kind.FLOAT, Kind.INT): "fptosi"}
_DECLARATIONS = """declare double @llvm.fabs.f64(double)
declare double @llvm.sqrt.f64(double)
declare i8* @memmove(i8*, i8*, i64)
!0 = !{}
"""
# Each reads two int64s: seconds and nanoseconds, or on Windows ticks and their frequency.
_POSIX_CLOCK = (
    "declare i32 @clock_gettime(i32, i64*)",
    f"call i32 @clock_gettime(i32 {getattr(time, 'CLOCK_MONOTONIC', 0)}, i64* %first)",
    "%part = fdiv double %b, 1.0e9\n%seconds = fadd double %a, %part",
)
_WINDOWS_CLOCK = (
    "declare i32 @QueryPerformanceCounter(i64*)\ndeclare i32 @QueryPerformanceFrequency(i64*)",
    "call i32 @QueryPerformanceCounter(i64* %first)\ncall i32 @QueryPerformanceFrequency(i64* %second)",
    "%seconds = fdiv double %a, %b",
)
_CLOCK = """{}
define internal double @seconds() alwaysinline {{
%first = alloca i64, i32 2
%second = getelementptr i64, i64* %first, i64 1
{}
%i = load i64, i64* %first
%j = load i64, i64* %second
%a = sitofp i64 %i to double
%b = sitofp i64 %j to double
{}
ret double %seconds
}}""".format(*(_POSIX_CLOCK if hasattr(time, "CLOCK_MONOTONIC") else _WINDOWS_CLOCK))


class Module:
    """A function and all that it calls, apart from those that are `linked` at an address already."""

    def __init__(self, entry: Function, linked: Mapping[Function, int]) -> None:
        self._entry, self._linked, self._texts = entry, linked, [_DECLARATIONS, _CLOCK]
        self._names: dict[Function, str] = {}
        self.exported: dict[Function, str] = {}
        self.callee(entry)
        self.text = "\n".join(self._texts)

    def callee(self, function: Function) -> str:
        is_inlined = function.is_small and function is not self._entry
        if function in self._linked and not is_inlined:
            parameters = ", ".join(_TYPES[each.kind] for each in function.parameters)
            return f"inttoptr (i64 {self._linked[function]} to {_TYPES[function.returns]} ({parameters})*)"
        if function not in self._names:
            name = self._names[function] = f"{function.name}.{len(self._names)}"
            self.exported |= {} if is_inlined else {function: name}
            self._texts.append(_Body(self, function).text(name, is_inlined))
        return f'@"{self._names[function]}"'


class _Body:
    """There is a method for each node of the tree. That of an expression returns its register."""

    def __init__(self, module: Module, function: Function) -> None:
        self._module, self._function, self._numbers = module, function, itertools.count()
        self._prologue: list[str] = []
        self._lines: list[str] = []
        self._slots: dict[tree.Local, str] = {}
        self._loops: list[tuple[str, str]] = []  # where each continues, and where it ends

    def text(self, name: str, is_inlined: bool) -> str:
        function = self._function
        parameters = [f"{_TYPES[each.kind]} %given{index}" for index, each in enumerate(function.parameters)]
        for local, given in zip(function.parameters, parameters, strict=True):
            self._lines.append(f"store {given}, {self._place(local)}")
        self._block(function.body)
        self._lines.append("ret void" if function.returns == Kind.NOTHING else "unreachable")
        head = f'{_TYPES[function.returns]} @"{name}"({", ".join(parameters)}) nounwind'
        head = f"define internal {head} alwaysinline" if is_inlined else f"define {head}"
        return "\n".join([head + " {", *self._prologue, *self._lines, "}"])

    def _emit(self, node: Any) -> Any:
        return getattr(self, type(node).__name__)(node)

    def _typed(self, node: Expression) -> str:
        return f"{_TYPES[node.kind]} {self._emit(node)}"

    def _register(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _labels(self, count: int) -> list[str]:
        return [f"b{next(self._numbers)}" for _ in range(count)]

    def _end_block(self, terminator: str, following: str) -> None:
        self._lines += [terminator, f"{following}:"]

    def _branch(self, test: str, then: str, otherwise: str) -> None:
        self._end_block(f"br i1 {test}, label %{then}, label %{otherwise}", then)

    def _block(self, statements: tree.Block) -> None:
        for statement in statements:
            self._emit(statement)

    def _temporary(self, kind: Kind) -> tree.Local:
        return tree.Local(kind, str(next(self._numbers)))

    def _place(self, node: tree.Local | tree.Load) -> str:
        pointer = _TYPES[node.kind] + "*"
        if isinstance(node, tree.Load):
            is_pack = node.kind == Kind.PACK
            address = self._typed(node.address)
            address = f"{pointer} {self._register(f'bitcast {address} to {pointer}')}" if is_pack else address
            return f"{address}, align 8"  # that of one entry, so that a pack may start anywhere
        if node not in self._slots:
            self._slots[node] = f"%local{len(self._slots)}"
            self._prologue.append(f"{self._slots[node]} = alloca {_TYPES[node.kind]}")
        return f"{pointer} {self._slots[node]}"

    # Statements

    def Assign(self, node: tree.Assign) -> None:
        self._lines.append(f"store {self._typed(node.value)}, {self._place(node.target)}")

    def Evaluate(self, node: tree.Evaluate) -> None:
        self._emit(node.call)

    def Move(self, node: tree.Move) -> None:
        target, source = (
            self._register(f"bitcast {self._typed(e)} to i8*") for e in (node.target, node.source)
        )
        size = self._register(f"shl {self._typed(node.count)}, 3")
        self._register(f"call i8* @memmove(i8* {target}, i8* {source}, i64 {size})")

    def RunSweep(self, node: tree.RunSweep) -> None:
        arguments = ", ".join(map(self._typed, (node.table, node.first, node.stop)))
        self._lines.append(f"call void {self._emit(node.code)}({arguments})")

    def If(self, node: tree.If) -> None:
        then, otherwise, after = self._labels(3)
        self._branch(self._emit(node.test), then, otherwise)
        self._block(node.then)
        self._end_block(f"br label %{after}", otherwise)
        self._block(node.otherwise)
        self._end_block(f"br label %{after}", after)

    def While(self, node: tree.While) -> None:
        test, body, after = self._labels(3)
        self._end_block(f"br label %{test}", test)
        self._branch(self._emit(node.test), body, after)
        self._loops.append((test, after))
        self._block(node.body)
        self._loops.pop()
        self._end_block(f"br label %{test}", after)

    def For(self, node: tree.For) -> None:
        following, stop = self._temporary(Kind.INT), self._temporary(Kind.INT)
        self._block((tree.Assign(following, node.first), tree.Assign(stop, node.stop)))
        step = tree.Assign(following, tree.binary("+", following, tree.constant(node.step)))
        goes_on = tree.binary("<" if node.step > 0 else ">", following, stop)
        self.While(tree.While(goes_on, (tree.Assign(node.index, following), step, *node.body)))

    def Jump(self, node: tree.Jump) -> None:
        self._end_block(f"br label %{self._loops[-1][node.is_break]}", *self._labels(1))

    def Return(self, node: tree.Return) -> None:
        self._end_block(f"ret {self._typed(node.value) if node.value else 'void'}", *self._labels(1))

    # Expressions

    def Constant(self, node: tree.Constant) -> str:
        if node.kind == Kind.PACK:
            return "<" + ", ".join([f"double {float_literal(node.value)}"] * LANES) + ">"
        return float_literal(node.value) if node.kind == Kind.FLOAT else str(int(node.value))

    def Load(self, node: tree.Load | tree.Local) -> str:
        return self._register(f"load {_TYPES[node.kind]}, {self._place(node)}")

    Local = Load

    def Field(self, node: tree.Field) -> str:
        stored = _TYPES[max(node.kind, Kind.INT)]
        address = self._register(f"getelementptr inbounds i64, {self._typed(node.table)}, i64 {node.slot}")
        address = address if stored == "i64" else self._register(f"bitcast i64* {address} to {stored}*")
        word = self._register(f"load {stored}, {stored}* {address}, !invariant.load !0")
        return self._register(f"icmp ne i64 {word}, 0") if node.kind == Kind.TRUTH else word

    def Offset(self, node: tree.Offset) -> str:
        entry = _TYPES[node.kind].removesuffix("*")
        return self._register(
            f"getelementptr {entry}, {self._typed(node.address)}, {self._typed(node.entries)}"
        )

    def Call(self, node: tree.Call) -> str:
        arguments = ", ".join(map(self._typed, node.arguments))
        call = f"call {_TYPES[node.kind]} {self._module.callee(node.function)}({arguments})"
        if node.kind != Kind.NOTHING:
            return self._register(call)
        self._lines.append(call)
        return ""

    def Operation(self, node: tree.Operation) -> str:
        operator, operands = node.operator, node.operands
        if operator in ("and", "or", "if"):
            return self._lazily(node)
        if operator == "clock":
            return self._register("call double @seconds()")
        if operator == "select":
            return self._register("select " + ", ".join(map(self._typed, operands)))
        if len(operands) == 1:
            return self._unary(operator, operands[0], node.kind)
        instruction = (_ON_INTS if operands[0].kind == Kind.INT else _ON_FLOATS)[operator]
        return self._register(f"{instruction} {self._typed(operands[0])}, {self._emit(operands[1])}")

    def _lazily(self, node: tree.Operation) -> str:
        result, (first, *others) = self._temporary(node.kind), node.operands
        if node.operator != "if":
            rest = others[0] if len(others) == 1 else tree.Operation(node.kind, node.operator, tuple(others))
            others = [rest, tree.constant(False)] if node.operator == "and" else [tree.constant(True), rest]
        self.If(tree.If(first, (tree.Assign(result, others[0]),), (tree.Assign(result, others[1]),)))
        return self.Load(result)

    def _unary(self, operator: str, operand: Expression, kind: Kind) -> str:
        if operator == "convert" and kind == Kind.PACK:
            one = self._typed(tree.converted(operand, Kind.FLOAT))
            return self._lanes(
                self._register(f"insertelement {_PACK} undef, {one}, i32 0"), LANES, [0] * LANES
            )
        if operator == "sum":
            return self._summed(self._emit(operand))
        value = self._typed(operand)
        if operator == "convert":
            return self._register(f"{_CONVERSIONS[operand.kind, kind]} {value} to {_TYPES[kind]}")
        if operator == "float32":
            return self._register(f"fpext float {self._register(f'fptrunc {value} to float')} to double")
        if operator == "any":
            is_set = self._register(f"fcmp une {value}, zeroinitializer")
            bits = self._register(f"bitcast <{LANES} x i1> {is_set} to i{LANES}")
            return self._register(f"icmp ne i{LANES} {bits}, 0")
        instructions = {
            "not": f"xor {value}, true",
            "neg": f"mul {value}, -1" if kind == Kind.INT else f"fneg {value}",
            "abs": f"call double @llvm.fabs.f64({value})",
            "sqrt": f"call double @llvm.sqrt.f64({value})",
        }
        return self._register(instructions[operator])

    def _summed(self, pack: str) -> str:
        """By halves, on every processor, so that sums are rounded alike."""
        count = LANES
        while half := count // 2:
            low, high = (self._lanes(pack, count, [*range(first, first + half)]) for first in (0, half))
            pack, count = self._register(f"fadd <{half} x double> {low}, {high}"), half
        return self._register(f"extractelement <1 x double> {pack}, i32 0")

    def _lanes(self, pack: str, count: int, picked: list[int]) -> str:
        kind, mask = f"<{count} x double>", ", ".join(f"i32 {lane}" for lane in picked)
        return self._register(f"shufflevector {kind} {pack}, {kind} undef, <{len(picked)} x i32> <{mask}>")
