"""Objects whose methods run as machine code where they can, and otherwise as the Python that they are.

`program/parser.py` says what such a method may contain, and `Record` what its object may hold.
"""

from __future__ import annotations

import ctypes
import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from pcbf_gym.compile import jit
from pcbf_gym.compile.locks import BUILDING
from pcbf_gym.compile.program.layout import Record, Type, described, linked
from pcbf_gym.compile.program.llvm_text import Module
from pcbf_gym.compile.program.parser import NeedsPythonError, annotated_kinds, parsed
from pcbf_gym.compile.program.tree import Function, Kind
from pcbf_gym.compile.sweep import CompiledRun, Run

__all__ = ["Record", "as_step", "interpret", "is_compiled", "routine"]

logger = logging.getLogger("pcbf_gym")

Method = TypeVar("Method", bound=Callable[..., Any])

_C_TYPES: dict[Kind, Any] = {
    Kind.TRUTH: ctypes.c_uint8,
    Kind.INT: ctypes.c_int64,
    Kind.FLOAT: ctypes.c_double,
}
_ADDRESSES: dict[Function, int] = {}  # the code does not depend on the plant, so it is kept for good
_LIBRARIES: list[object] = []


def routine(method: Method) -> Method:
    """Marks a method of a `Record` that Python calls. It is compiled on first use, with all that it calls."""
    return cast(Method, _Routine(method))


def is_compiled(method: Callable[..., Any]) -> bool:
    """Whether a routine that takes only numbers runs with no Python inside it."""
    return getattr(method, "is_compiled", False)


def as_step(method: Callable[[], None]) -> Run:
    """A routine with no arguments, to be run like a sweep. Its caller's code then does not depend on it."""
    if not is_compiled(method):
        return method
    assert isinstance(method, functools.partial)
    address = ctypes.cast(method.func, ctypes.c_void_p).value or 0  # type: ignore[arg-type]
    return CompiledRun.of(jit.MachineCode.at(address, None), linked(vars(method)["owner"])[1], method)


def interpret(record: Record) -> None:
    """From now on, its routines and those of the records that it holds run as Python."""
    for name in dir(type(record)):
        if isinstance(found := getattr(type(record), name), _Routine):
            setattr(record, name, _quietly(found.python, record))
    for value in list(vars(record).values()):
        if isinstance(value, Record):
            interpret(value)


class _Routine:
    def __init__(self, python: Callable[..., Any]) -> None:
        self.python, self._kinds = python, annotated_kinds(python)[1:]

    def __get__(self, record: Record | None, owner: type) -> Any:
        if record is None:
            return self
        call = (
            functools.partial(self._with_any_arguments, record)
            if None in self._kinds
            else self._bound(record)
        )
        setattr(record, self.python.__name__, call)
        return call

    def _bound(self, record: Record) -> Callable[..., Any]:
        layout, table = linked(record)
        code = _machine_code(self.python, (layout, *((kind,) for kind in self._kinds)))
        if code is None:
            return _quietly(self.python, record)
        call = functools.partial(code, ctypes.c_void_p(table.ctypes.data))
        vars(call).update(is_compiled=True, owner=record, python=self.python)  # the code has bare addresses
        return call

    def _with_any_arguments(self, record: Record, *arguments: Any) -> Any:
        """Arrays and records have their types only now, which costs some microseconds a call."""
        found = [described(record)]
        for argument, kind in zip(arguments, self._kinds, strict=True):
            number = float if kind == Kind.FLOAT else int
            found.append(described(argument) if kind is None else ((kind,), (number(argument),)))
        known = [each for each in found if each]
        code = _machine_code(self.python, tuple(each[0] for each in known)) if all(found) else None
        if code is None:
            return _quietly(self.python, record)(*arguments)
        return code(*(word for each in known for word in each[1]))


def _quietly(python: Callable[..., Any], record: Record) -> Callable[..., Any]:
    """Machine code overflows and makes NaN without a word."""

    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return python(record, *arguments)

    return call


@functools.cache
def _machine_code(python: Callable[..., Any], types: tuple[Type, ...]) -> Callable[..., Any] | None:
    with BUILDING:
        try:
            function = parsed(python, types)
            address = _ADDRESSES.get(function) or _link(function)
        except (NeedsPythonError, OSError) as cause:  # or compiling is forbidden, or there are no sources
            logger.debug("%s runs as Python, because of %s.", python.__qualname__, cause)
            return None
    returned = ctypes.c_bool if function.returns == Kind.TRUTH else _C_TYPES.get(function.returns)
    given = (_C_TYPES.get(each.kind, ctypes.c_void_p) for each in function.parameters)
    # Keeping the interpreter's lock costs less than most of these take.
    return ctypes.PYFUNCTYPE(returned, *given)(address)


def _link(function: Function) -> int:
    module = Module(function, _ADDRESSES)
    library = jit.link_functions(module.text, list(module.exported.values()))
    _LIBRARIES.append(library)
    _ADDRESSES.update({each: library[name] for each, name in module.exported.items()})
    return _ADDRESSES[function]
