"""Machine code for a loop around a CasADi function, through LLVM. No C compiler is needed.

Each of CasADi's scalar instructions becomes the same floating-point operation, in the same order, so the
results are the interpreter's bit for bit.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import itertools
import logging
import struct
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import llvmlite.binding as llvm

logger = logging.getLogger("pcbf_gym")

# LLVM's time grows faster than the code. Past the first size it allocates registers the quick way, and past
# the second the interpreter's overhead is small beside the arithmetic anyway.
_MOST_INSTRUCTIONS_TO_OPTIMISE, _MOST_INSTRUCTIONS = 4_000, 100_000

_LIBRARY_CALLS = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh"),
        *("atanh", "exp", "expm1", "log", "log1p", "pow", "hypot", "erf", "fmod", "remainder"),
    )
} | {ca.OP_CONSTPOW: "pow"}
_INTRINSICS = {
    getattr(ca, f"OP_{name.upper()}"): f"llvm.{name}.f64"
    for name in ("sqrt", "fabs", "floor", "ceil", "copysign")
} | {ca.OP_FMIN: "llvm.minnum.f64", ca.OP_FMAX: "llvm.maxnum.f64"}
_AS_NUMBER = "{r} = select i1 {r}t, double 1.0, double 0.0"
_BOTH_TRUTHS = "{r}a = fcmp une double {a}, 0.0\n{r}b = fcmp une double {b}, 0.0\n"
# The result is `r`, and the operands are `a` and `b`.
_TEMPLATES = {
    ca.OP_ADD: "{r} = fadd double {a}, {b}",
    ca.OP_SUB: "{r} = fsub double {a}, {b}",
    ca.OP_MUL: "{r} = fmul double {a}, {b}",
    ca.OP_DIV: "{r} = fdiv double {a}, {b}",
    ca.OP_NEG: "{r} = fneg double {a}",
    ca.OP_SQ: "{r} = fmul double {a}, {a}",
    ca.OP_TWICE: "{r} = fmul double {a}, 2.0",
    ca.OP_INV: "{r} = fdiv double 1.0, {a}",
    ca.OP_LT: "{r}t = fcmp olt double {a}, {b}\n" + _AS_NUMBER,
    ca.OP_LE: "{r}t = fcmp ole double {a}, {b}\n" + _AS_NUMBER,
    ca.OP_EQ: "{r}t = fcmp oeq double {a}, {b}\n" + _AS_NUMBER,
    ca.OP_NE: "{r}t = fcmp une double {a}, {b}\n" + _AS_NUMBER,
    ca.OP_NOT: "{r}t = fcmp oeq double {a}, 0.0\n" + _AS_NUMBER,
    ca.OP_AND: _BOTH_TRUTHS + "{r}t = and i1 {r}a, {r}b\n" + _AS_NUMBER,
    ca.OP_OR: _BOTH_TRUTHS + "{r}t = or i1 {r}a, {r}b\n" + _AS_NUMBER,
    ca.OP_IF_ELSE_ZERO: "{r}t = fcmp oeq double {a}, 0.0\n{r} = select i1 {r}t, double 0.0, double {b}",
    ca.OP_SIGN: (
        "{r}a = fcmp ogt double {a}, 0.0\n{r}b = select i1 {r}a, double 1.0, double {a}\n"
        "{r}t = fcmp olt double {a}, 0.0\n{r} = select i1 {r}t, double -1.0, double {r}b"
    ),
}
_LOOP = """{declarations}
define void @sweep(ptr %table) {{
entry:
{table}
%counts = inttoptr i64 %t1 to ptr
br label %outer
outer:
%i = phi i64 [0, %entry], [%i.next, %inner]
%i.next = add i64 %i, 1
%i.more = icmp slt i64 %i, %t0
br i1 %i.more, label %row, label %done
row:
%count.at = getelementptr i64, ptr %counts, i64 %i
%count = load i64, ptr %count.at
br label %inner
inner:
%j = phi i64 [0, %row], [%j.next, %body]
%j.more = icmp slt i64 %j, %count
br i1 %j.more, label %body, label %outer
body:
%j.next = add i64 %j, 1
{body}
br label %inner
done:
ret void
}}
"""
# Takes the address of a count, and then of each loop's own address and table.
_CHAIN = """define void @sweep(ptr %list) {
entry:
%count = load i64, ptr %list
br label %next
next:
%i = phi i64 [0, %entry], [%i.next, %next]
%i.next = add i64 %i, 1
%end = shl i64 %i.next, 1
%table.at = getelementptr ptr, ptr %list, i64 %end
%loop.at = getelementptr ptr, ptr %table.at, i64 -1
%table = load ptr, ptr %table.at
%loop = load ptr, ptr %loop.at
call void %loop(ptr %table)
%more = icmp slt i64 %i.next, %count
br i1 %more, label %next, label %done
done:
ret void
}
"""
# Takes the address of these: a flag's address, a loop's, and its table's.
_BRANCH = """define void @sweep(ptr %list) {
entry:
%flag.at = load ptr, ptr %list
%flag = load double, ptr %flag.at
%is_set = fcmp une double %flag, 0.0
br i1 %is_set, label %run, label %done
run:
%loop.at = getelementptr ptr, ptr %list, i64 1
%table.at = getelementptr ptr, ptr %list, i64 2
%loop = load ptr, ptr %loop.at
%table = load ptr, ptr %table.at
call void %loop(ptr %table)
br label %done
done:
ret void
}
"""
_LOCK = threading.Lock()  # LLVM's context serves one thread at a time
_COMPILED: dict[bytes, MachineCode | None] = {}  # so that filters of one plant compile it once; newest last
_MOST_KEPT = 200
_LIBRARY_NUMBERS = itertools.count()


@dataclass(frozen=True)
class MachineCode:
    """`run(table)` takes the address of these int64s: the outer count, the address of the inner counts, and
    for each operand its address and its strides, in bytes, along the outer and the inner loop."""

    run: Callable[[ctypes.c_void_p], None]
    address: int
    library: object  # the code lives as long as this does


def compile_loop(function: ca.Function, offsets: Sequence[Sequence[int]]) -> MachineCode | None:
    """`offsets` has the byte offset of each entry of each input and output. None if it cannot be compiled."""
    if function.n_instructions() > _MOST_INSTRUCTIONS:
        return None
    key = hashlib.sha256(f"{offsets}{function.serialize()}".encode()).digest()
    with _LOCK:
        _COMPILED[key] = _COMPILED.pop(key) if key in _COMPILED else _compiled(function, offsets)
        if len(_COMPILED) > _MOST_KEPT:
            del _COMPILED[next(iter(_COMPILED))]
        return _COMPILED[key]


@functools.cache
def chain_of_loops() -> MachineCode:
    """Runs several compiled loops in one call."""
    with _LOCK:
        return _machine_code(_CHAIN, optimise=True)


@functools.cache
def branch() -> MachineCode:
    """Runs a compiled loop if a flag is set."""
    with _LOCK:
        return _machine_code(_BRANCH, optimise=True)


def _compiled(function: ca.Function, offsets: Sequence[Sequence[int]]) -> MachineCode | None:
    source = _source(function, offsets)
    if source is None:
        return None
    try:
        return _machine_code(source, function.n_instructions() <= _MOST_INSTRUCTIONS_TO_OPTIMISE)
    except (RuntimeError, OSError):  # some systems forbid writing code to memory
        logger.debug("Compiling failed, so CasADi's interpreter runs instead.", exc_info=True)
        return None


def _source(function: ca.Function, offsets: Sequence[Sequence[int]]) -> str | None:
    """LLVM's text for the loop. Stores come last, so an output may overwrite an input."""
    body, stores, declarations = [_address(operand) for operand in range(len(offsets))], [], set()
    held: dict[int, str] = {}  # what each of CasADi's registers holds
    for index in range(function.n_instructions()):
        operation, result = function.instruction_id(index), f"%v{index}"
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_OUTPUT:
            operand = function.n_in() + targets[0]
            stores.append(_entry(result, operand, offsets[operand][targets[1]]))
            stores.append(f"store double {held[sources[0]]}, ptr {result}p")
            continue
        if operation == ca.OP_CONST:
            result = "0x" + struct.pack(">d", function.instruction_constant(index)).hex()
        elif operation == ca.OP_INPUT:
            body.append(_entry(result, sources[0], offsets[sources[0]][sources[1]]))
            body.append(f"{result} = load double, ptr {result}p")
        elif operation in _TEMPLATES:
            body.append(_TEMPLATES[operation].format(r=result, a=held[sources[0]], b=held[sources[-1]]))
        elif name := _LIBRARY_CALLS.get(operation) or _INTRINSICS.get(operation):
            declarations.add(f"declare double @{name}({', '.join(['double'] * len(sources))})")
            body.append(f"{result} = call double @{name}({', '.join(f'double {held[s]}' for s in sources)})")
        else:
            return None
        held[targets[0]] = result
    table = (
        f"%t{k}p = getelementptr i64, ptr %table, i64 {k}\n%t{k} = load i64, ptr %t{k}p"
        for k in range(2 + 3 * len(offsets))
    )
    return _LOOP.format(
        declarations="\n".join(sorted(declarations)), table="\n".join(table), body="\n".join(body + stores)
    )


def _address(operand: int) -> str:
    name, first = f"%o{operand}", 2 + 3 * operand
    return (
        f"{name}i = mul i64 %i, %t{first + 1}\n{name}j = mul i64 %j, %t{first + 2}\n"
        f"{name}r = add i64 %t{first}, {name}i\n{name}a = add i64 {name}r, {name}j\n"
        f"{name} = inttoptr i64 {name}a to ptr"
    )


def _entry(name: str, operand: int, offset: int) -> str:
    return f"{name}p = getelementptr i8, ptr %o{operand}, i64 {offset}"


def _machine_code(source: str, optimise: bool) -> MachineCode:
    machine, module = _target_machine(optimise), llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    builder = llvm.JITLibraryBuilder().add_object_img(machine.emit_object(module)).add_current_process()
    library = builder.export_symbol("sweep").link(_linker(), f"sweep{next(_LIBRARY_NUMBERS)}")
    # Keeping the interpreter's lock costs less than these loops take.
    return MachineCode(ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(library["sweep"]), library["sweep"], library)


@functools.cache
def _target_machine(optimise: bool) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=1 if optimise else 0,
        jit=True,
    )


@functools.cache
def _linker() -> llvm.LLJIT:
    return llvm.create_lljit_compiler(suppress_errors=True)
