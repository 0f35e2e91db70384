"""LLVM's text for a loop around a CasADi function.

Each of CasADi's scalar instructions becomes the same floating-point operation, in the same order, so the
results are the interpreter's bit for bit. That holds too where several inner indices run side by side.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

LIBRARY_CALLS = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh"),
        *("atanh", "exp", "expm1", "log", "log1p", "pow", "hypot", "erf", "fmod", "remainder"),
    )
} | {ca.OP_CONSTPOW: "pow"}
_INTRINSICS = {
    getattr(ca, f"OP_{name.upper()}"): name for name in ("sqrt", "fabs", "floor", "ceil", "copysign")
} | {ca.OP_FMIN: "minnum", ca.OP_FMAX: "maxnum"}
_AS_NUMBER = "{r} = select {B} {r}t, {T} {one}, {T} {zero}"
_BOTH_TRUTHS = "{r}a = fcmp une {T} {a}, {zero}\n{r}b = fcmp une {T} {b}, {zero}\n"
# The result is `r`, and the operands are `a` and `b`. `T` is their type, and `B` that of a truth.
_TEMPLATES = {
    ca.OP_ADD: "{r} = fadd {T} {a}, {b}",
    ca.OP_SUB: "{r} = fsub {T} {a}, {b}",
    ca.OP_MUL: "{r} = fmul {T} {a}, {b}",
    ca.OP_DIV: "{r} = fdiv {T} {a}, {b}",
    ca.OP_NEG: "{r} = fneg {T} {a}",
    ca.OP_SQ: "{r} = fmul {T} {a}, {a}",
    ca.OP_TWICE: "{r} = fmul {T} {a}, {two}",
    ca.OP_INV: "{r} = fdiv {T} {one}, {a}",
    ca.OP_LT: "{r}t = fcmp olt {T} {a}, {b}\n" + _AS_NUMBER,
    ca.OP_LE: "{r}t = fcmp ole {T} {a}, {b}\n" + _AS_NUMBER,
    ca.OP_EQ: "{r}t = fcmp oeq {T} {a}, {b}\n" + _AS_NUMBER,
    ca.OP_NE: "{r}t = fcmp une {T} {a}, {b}\n" + _AS_NUMBER,
    ca.OP_NOT: "{r}t = fcmp oeq {T} {a}, {zero}\n" + _AS_NUMBER,
    ca.OP_AND: _BOTH_TRUTHS + "{r}t = and {B} {r}a, {r}b\n" + _AS_NUMBER,
    ca.OP_OR: _BOTH_TRUTHS + "{r}t = or {B} {r}a, {r}b\n" + _AS_NUMBER,
    ca.OP_IF_ELSE_ZERO: "{r}t = fcmp oeq {T} {a}, {zero}\n{r} = select {B} {r}t, {T} {zero}, {T} {b}",
    ca.OP_SIGN: (
        "{r}a = fcmp ogt {T} {a}, {zero}\n{r}b = select {B} {r}a, {T} {one}, {T} {a}\n"
        "{r}t = fcmp olt {T} {a}, {zero}\n{r} = select {B} {r}t, {T} {minus_one}, {T} {r}b"
    ),
}
_LOOP = """{declarations}
define void @sweep(i64* %table, i64 %first, i64 %stop) {{
entry:
{table}
%counts = inttoptr i64 %t1 to i64*
%is_cut = icmp slt i64 %stop, %t0
%end = select i1 %is_cut, i64 %stop, i64 %t0
br label %outer
outer:
%i = phi i64 [%first, %entry], [%i.next, %inner]
%i.next = add i64 %i, 1
%i.more = icmp slt i64 %i, %end
br i1 %i.more, label %row, label %done
row:
%count.at = getelementptr i64, i64* %counts, i64 %i
%count = load i64, i64* %count.at
br label %inner
inner:
%j = phi i64 [0, %row], [%j.next, %body]
%j.more = icmp slt i64 %j, %count
br i1 %j.more, label %body, label %outer
body:
%j.next = add i64 %j, {lanes}
{body}
br label %inner
done:
ret void
}}
"""
# Its table is a count, and then each loop's own address and table.
CHAIN = """define void @sweep(i64* %list, i64 %first, i64 %stop) {
entry:
%count = load i64, i64* %list
%any = icmp sgt i64 %count, 0
br i1 %any, label %next, label %done
next:
%i = phi i64 [0, %entry], [%i.next, %next]
%i.next = add i64 %i, 1
%end = shl i64 %i.next, 1
%table.at = getelementptr i64, i64* %list, i64 %end
%loop.at = getelementptr i64, i64* %table.at, i64 -1
%table.word = load i64, i64* %table.at
%loop.word = load i64, i64* %loop.at
%table = inttoptr i64 %table.word to i64*
%loop = inttoptr i64 %loop.word to void (i64*, i64, i64)*
call void %loop(i64* %table, i64 %first, i64 %stop)
%more = icmp slt i64 %i.next, %count
br i1 %more, label %next, label %done
done:
ret void
}
"""
_NAMED_NUMBERS = {"minus_one": -1.0, "zero": 0.0, "one": 1.0, "two": 2.0}
_ENTRY_SIZE = 8  # bytes
# With fewer lanes, some processors take ten times as long for a masked store as for writing old values back.
_CHEAP_MASKS = 8


class Operand(NamedTuple):
    """Where an input or output lies, in bytes: each entry's offset, and its stride along the inner loop.

    With `has_slack`, a few entries beyond the last one are memory of the same array too.
    """

    offsets: Sequence[int]
    inner_stride: int
    has_slack: bool = False


def float_literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex()


def loop_source(function: ca.Function, operands: Sequence[Operand], lanes: int) -> str | None:
    """None if an instruction has no translation. Stores come last, so an output may overwrite an input."""
    if lanes > 1 and suits_lanes(function, operands):
        return _SideBySide(operands, lanes).source(function)
    return _OneAtATime(operands, 1).source(function)


def suits_lanes(function: ca.Function, operands: Sequence[Operand]) -> bool:
    """Whether neighbours along the inner loop are neighbours in memory, or share an input."""
    strides = [operand.inner_stride for operand in operands]
    return (
        set(strides[: function.n_in()]) <= {0, _ENTRY_SIZE}
        and set(strides[function.n_in() :]) == {_ENTRY_SIZE}
        and not any(function.instruction_id(k) in LIBRARY_CALLS for k in range(function.n_instructions()))
    )


class _OneAtATime:
    def __init__(self, operands: Sequence[Operand], lanes: int) -> None:
        self.operands, self.lanes = operands, lanes
        self.kind, self.truth, self.suffix = "double", "i1", "f64"
        self.declarations: set[str] = set()
        self.opening = [_address(operand) for operand in range(len(operands))]

    def source(self, function: ca.Function) -> str | None:
        words = {name: self.number(value) for name, value in _NAMED_NUMBERS.items()}
        words |= {"T": self.kind, "B": self.truth}
        body, stores = [*self.opening], []
        held: dict[int, str] = {}  # what each of CasADi's registers holds
        for index in range(function.n_instructions()):
            operation, result = function.instruction_id(index), f"%v{index}"
            sources, targets = function.instruction_input(index), function.instruction_output(index)
            if operation == ca.OP_OUTPUT:
                stores.append(self._entry(result, function.n_in() + targets[0], targets[1]))
                stores.append(
                    self.store(held[sources[0]], f"{result}p", self.operands[function.n_in() + targets[0]])
                )
                continue
            if operation == ca.OP_CONST:
                result = self.number(function.instruction_constant(index))
            elif operation == ca.OP_INPUT:
                body += [self._entry(result, *sources), self.load(result, self.operands[sources[0]])]
            elif template := _TEMPLATES.get(operation):
                body.append(template.format(r=result, a=held[sources[0]], b=held[sources[-1]], **words))
            elif operation in LIBRARY_CALLS or operation in _INTRINSICS:
                name = LIBRARY_CALLS.get(operation) or f"llvm.{_INTRINSICS[operation]}.{self.suffix}"
                body.append(
                    f"{result} = {self.call(self.kind, name, [(self.kind, held[s]) for s in sources])}"
                )
            else:
                return None
            held[targets[0]] = result
        return self._loop(body + stores)

    def number(self, value: float) -> str:
        return float_literal(value)

    def load(self, name: str, operand: Operand) -> str:
        return f"{name} = load double, double* {name}p"

    def store(self, value: str, address: str, operand: Operand) -> str:
        # Otherwise LLVM compares each store with all others, which takes seconds in a large body.
        return f"store volatile double {value}, double* {address}"

    def call(self, returned: str, name: str, arguments: Sequence[tuple[str, str]]) -> str:
        self.declarations.add(f"declare {returned} @{name}({', '.join(kind for kind, _ in arguments)})")
        return f"call {returned} @{name}({', '.join(map(' '.join, arguments))})"

    def _entry(self, name: str, operand: int, entry: int) -> str:
        entries = self.operands[operand].offsets[entry] // _ENTRY_SIZE
        return f"{name}p = getelementptr double, double* %o{operand}, i64 {entries}"

    def _loop(self, body: list[str]) -> str:
        table = (
            f"%t{k}p = getelementptr i64, i64* %table, i64 {k}\n%t{k} = load i64, i64* %t{k}p"
            for k in range(2 + 3 * len(self.operands))
        )
        parts = {"declarations": sorted(self.declarations), "table": table, "body": body}
        return _LOOP.format(lanes=self.lanes, **{name: "\n".join(lines) for name, lines in parts.items()})


class _SideBySide(_OneAtATime):
    """Takes `lanes` inner indices at once. `%live` masks those beyond the count off from memory."""

    def __init__(self, operands: Sequence[Operand], lanes: int) -> None:
        super().__init__(operands, lanes)
        self.kind, self.truth, self.suffix = f"<{lanes} x double>", f"<{lanes} x i1>", f"v{lanes}f64"
        numbers = ", ".join(f"i64 {lane}" for lane in range(lanes))
        self.opening += ["%lefts = sub i64 %count, %j", self._in_every_lane("%left", "i64")]
        self.opening.append(f"%live = icmp sgt <{lanes} x i64> %left, <{numbers}>")
        self._alignment_and_mask = [("i32", str(_ENTRY_SIZE)), (self.truth, "%live")]

    def number(self, value: float) -> str:
        return "<" + ", ".join(["double " + super().number(value)] * self.lanes) + ">"

    def load(self, name: str, operand: Operand) -> str:
        if not operand.inner_stride:
            return f"{name}s = load double, double* {name}p\n{self._in_every_lane(name, 'double')}"
        pointer = (f"{self.kind}*", f"{name}pv")
        if operand.has_slack:
            load = f"load {self.kind}, {' '.join(pointer)}, align {_ENTRY_SIZE}"
        else:
            arguments = [pointer, *self._alignment_and_mask, (self.kind, "zeroinitializer")]
            load = self.call(self.kind, f"llvm.masked.load.{self.suffix}.p0", arguments)
        return f"{name}pv = bitcast double* {name}p to {self.kind}*\n{name} = {load}"

    def store(self, value: str, address: str, operand: Operand) -> str:
        if operand.has_slack and self.lanes < _CHEAP_MASKS:
            place = f"{self.kind}* {address}v, align {_ENTRY_SIZE}"
            return (
                f"{address}v = bitcast double* {address} to {self.kind}*\n"
                f"{address}o = load volatile {self.kind}, {place}\n"
                f"{address}b = select {self.truth} %live, {self.kind} {value}, {self.kind} {address}o\n"
                f"store volatile {self.kind} {address}b, {place}"
            )
        arguments = [(self.kind, value), (f"{self.kind}*", f"{address}v"), *self._alignment_and_mask]
        call = self.call("void", f"llvm.masked.store.{self.suffix}.p0", arguments)
        return f"{address}v = bitcast double* {address} to {self.kind}*\n{call}"

    def _in_every_lane(self, name: str, element: str) -> str:
        """From the scalar whose name ends in one more `s`."""
        kind = f"<{self.lanes} x {element}>"
        return (
            f"{name}f = insertelement {kind} poison, {element} {name}s, i32 0\n"
            f"{name} = shufflevector {kind} {name}f, {kind} poison, <{self.lanes} x i32> zeroinitializer"
        )


def _address(operand: int) -> str:
    name, first = f"%o{operand}", 2 + 3 * operand
    return (
        f"{name}i = mul i64 %i, %t{first + 1}\n{name}j = mul i64 %j, %t{first + 2}\n"
        f"{name}r = add i64 %t{first}, {name}i\n{name}a = add i64 {name}r, {name}j\n"
        f"{name} = inttoptr i64 {name}a to double*"
    )
