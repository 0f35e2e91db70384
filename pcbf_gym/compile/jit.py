"""Machine code from LLVM's text. No C compiler is needed."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import llvmlite.binding as llvm

from pcbf_gym.compile.instructions import CHAIN, Operand, loop_source
from pcbf_gym.compile.locks import BUILDING

logger = logging.getLogger("pcbf_gym")

# LLVM's time grows faster than the code. Past this, the interpreter adds little to the arithmetic.
_MOST_INSTRUCTIONS = 100_000
_COMPILED: dict[bytes, MachineCode | None] = {}  # so that equal loops are compiled once; newest last
_MOST_KEPT = 1_000
_LIBRARY_NUMBERS = itertools.count()
_SWEEP = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


@dataclass(frozen=True)
class MachineCode:
    """`run(table, first, stop)` runs those outer indices. The table has these int64s: the outer count, the
    address of the inner counts, and for each operand its address and its two strides, in bytes."""

    run: Callable[..., object]
    address: int
    library: object  # the code lives as long as this does

    @classmethod
    def at(cls, address: int, library: object) -> MachineCode:
        return cls(_SWEEP(address), address, library)


def compile_loop(function: ca.Function, operands: Sequence[Operand]) -> MachineCode | None:
    """None if it cannot be compiled."""
    if function.n_instructions() > _MOST_INSTRUCTIONS:
        return None
    key = hashlib.sha256(f"{operands}{function.serialize()}".encode()).digest()
    with BUILDING:
        _COMPILED[key] = _COMPILED.pop(key) if key in _COMPILED else _compiled(function, operands)
        if len(_COMPILED) > _MOST_KEPT:
            del _COMPILED[next(iter(_COMPILED))]
        return _COMPILED[key]


@functools.cache
def chain_of_loops() -> MachineCode:
    """Runs several compiled loops in one call."""
    with BUILDING:
        return _sweep(CHAIN)


@functools.cache
def can_compile() -> bool:
    try:
        chain_of_loops()
    except OSError:
        return False
    return True


def link_functions(source: str, names: Sequence[str]) -> llvm.ResourceTracker:
    """For code with variables and calls, which needs optimising. The result maps names to addresses."""
    module = _module(source)
    _optimise(module)
    return _library(module, names)


def _compiled(function: ca.Function, operands: Sequence[Operand]) -> MachineCode | None:
    source = loop_source(function, operands, _lanes())
    try:
        return None if source is None else _sweep(source)
    except OSError:
        logger.debug("Compiling failed, so CasADi's interpreter runs instead.", exc_info=True)
        return None


def _sweep(source: str) -> MachineCode:
    library = _library(_module(source), ["sweep"])
    return MachineCode.at(library["sweep"], library)


def _module(source: str) -> llvm.ModuleRef:
    module, machine = llvm.parse_assembly(source), _target_machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return module


def _optimise(module: llvm.ModuleRef) -> None:
    """LLVM's usual list of passes takes three times as long."""
    passes = llvm.create_new_module_pass_manager()
    if not hasattr(passes, "add_sroa_pass"):  # llvmlite 0.44 has these two only in its older manager
        older = llvm.create_module_pass_manager()
        older.add_always_inliner_pass()
        older.add_sroa_pass()
        older.run(module)
    else:
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(_target_machine(), llvm.create_pipeline_tuning_options()))


def _library(module: llvm.ModuleRef, names: Sequence[str]) -> llvm.ResourceTracker:
    builder = llvm.JITLibraryBuilder().add_object_img(_target_machine().emit_object(module))
    builder = functools.reduce(llvm.JITLibraryBuilder.export_symbol, names, builder.add_current_process())
    try:
        return builder.link(_linker(), f"library{next(_LIBRARY_NUMBERS)}")
    except RuntimeError as error:
        raise OSError("this system does not let code be written to memory") from error


@functools.cache
def _target_machine() -> llvm.TargetMachine:
    with contextlib.suppress(RuntimeError):  # llvmlite 0.44 needs this call, and later versions refuse it
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=1,  # on aarch64, code made at level 0 aborts if the linker puts its constants over 4 GB away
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
