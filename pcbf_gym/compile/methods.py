"""An object's method as machine code, working on that object's arrays."""

from __future__ import annotations

import ctypes
import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from pcbf_gym.compile.jit import MachineCode, link_routine
from pcbf_gym.compile.sweep import CompiledRun
from pcbf_gym.compile.translation import Translation
from pcbf_gym.compile.values import INDICES, INT, MATRIX, ROUTINE, VECTOR

logger = logging.getLogger("pcbf_gym")

_ARRAYS = {("float64", 1): VECTOR, ("float64", 2): MATRIX, ("int64", 1): INDICES}


def compiled(method: Any) -> Callable[..., int]:
    """A `CompiledRun` of a bound method that takes and returns integers, or failing that the method itself.

    The object's attributes are integers, contiguous arrays, and sweeps or other methods, which must be
    compiled too. Write into the arrays, and never replace them. The machine code has its own copy of the
    integers.
    """
    attributes = vars(method.__self__)
    if not all(isinstance(value, int | np.ndarray | CompiledRun) for value in attributes.values()):
        return method
    fields = tuple((name, _type_of(value)) for name, value in attributes.items())
    owner: type = type(method.__self__)
    code = _routine(owner, method.__func__, fields)
    record = np.array([word for value in attributes.values() for word in _words(value)], np.int64)
    return method if code is None else CompiledRun.of(code, record, list(attributes.values()))


@functools.cache
def _routine(
    owner: type, python: Callable[..., int], fields: tuple[tuple[str, ir.Type], ...]
) -> MachineCode | None:
    translation = Translation(owner, dict(fields))
    try:
        function = translation.function(python)
        function.linkage = "external"
        address, library = link_routine(str(translation.module), function.name)
    except (RuntimeError, OSError) as error:  # a system that forbids compiling, or an install without sources
        if isinstance(error, NotImplementedError):
            raise
        logger.debug("%s could not be compiled.", python.__qualname__, exc_info=True)
        return None
    integers = [ctypes.c_int64] * (len(function.args) - 1)
    return MachineCode(
        ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *integers)(address), address, library
    )


def _type_of(value: Any) -> ir.Type:
    if isinstance(value, int):
        return INT
    if isinstance(value, CompiledRun):
        return ROUTINE
    if not value.flags.c_contiguous:
        raise AssertionError("compiled methods need contiguous arrays")
    return _ARRAYS[value.dtype.name, value.ndim]


def _words(value: Any) -> tuple[int, ...]:
    if isinstance(value, CompiledRun):
        return value.addresses
    return (value,) if isinstance(value, int) else (value.ctypes.data, *value.shape)
