"""Machine code for a loop around a CasADi function, through LLVM. No C compiler is needed."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import itertools
import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import llvmlite.binding as llvm

from pcbf_gym.compile.instructions import Operand, loop_source

logger = logging.getLogger("pcbf_gym")

# LLVM's time grows faster than the code. Past the first size it allocates registers the quick way, and past
# the second the interpreter's overhead is small beside the arithmetic anyway.
_MOST_INSTRUCTIONS_TO_OPTIMISE, _MOST_INSTRUCTIONS = 4_000, 100_000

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

    run: Callable[..., object]
    address: int
    library: object  # the code lives as long as this does


def compile_loop(function: ca.Function, operands: Sequence[Operand]) -> MachineCode | None:
    """None if it cannot be compiled."""
    if function.n_instructions() > _MOST_INSTRUCTIONS:
        return None
    key = hashlib.sha256(f"{operands}{function.serialize()}".encode()).digest()
    with _LOCK:
        _COMPILED[key] = _COMPILED.pop(key) if key in _COMPILED else _compiled(function, operands)
        if len(_COMPILED) > _MOST_KEPT:
            del _COMPILED[next(iter(_COMPILED))]
        return _COMPILED[key]


@functools.cache
def chain_of_loops() -> MachineCode:
    """Runs several compiled loops in one call."""
    with _LOCK:
        return _machine_code(_CHAIN, optimise=True)


@functools.cache
def can_compile() -> bool:
    try:
        chain_of_loops()
    except (RuntimeError, OSError):
        return False
    return True


@functools.cache
def branch() -> MachineCode:
    """Runs a compiled loop if a flag is set."""
    with _LOCK:
        return _machine_code(_BRANCH, optimise=True)


def _compiled(function: ca.Function, operands: Sequence[Operand]) -> MachineCode | None:
    source = loop_source(function, operands, _lanes())
    if source is None:
        return None
    try:
        return _machine_code(source, function.n_instructions() <= _MOST_INSTRUCTIONS_TO_OPTIMISE)
    except (RuntimeError, OSError):  # some systems forbid writing code to memory
        logger.debug("Compiling failed, so CasADi's interpreter runs instead.", exc_info=True)
        return None


def link_routine(source: str, name: str) -> tuple[int, object]:
    """The address of a function with variables and calls, which need optimising, and what keeps it alive."""
    with _LOCK:
        machine = _target_machine(True)
        module = _module(source, machine)
        passes = llvm.create_new_module_pass_manager()  # LLVM's usual list takes three times as long
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_loop_rotate_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        library = _library(module, machine, name)
        return library[name], library


def _module(source: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return module


def _library(module: llvm.ModuleRef, machine: llvm.TargetMachine, name: str) -> llvm.ResourceTracker:
    builder = llvm.JITLibraryBuilder().add_object_img(machine.emit_object(module)).add_current_process()
    return builder.export_symbol(name).link(_linker(), f"library{next(_LIBRARY_NUMBERS)}")


def _machine_code(source: str, optimise: bool) -> MachineCode:
    machine = _target_machine(optimise)
    library = _library(_module(source, machine), machine, "sweep")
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
def _lanes() -> int:
    """How many float64s this processor can load under a mask."""
    features = llvm.get_host_cpu_features()
    return 8 if features.get("avx512f") else 4 if features.get("avx2") else 1


@functools.cache
def _linker() -> llvm.LLJIT:
    return llvm.create_lljit_compiler(suppress_errors=True)
