"""The scalars and arrays that a model is traced with. NumPy hands its functions over to them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.tracing.symbols.elementwise import OPERATIONS
from pcbf_gym.tracing.symbols.entries import as_entries, as_sx, holds_symbols
from pcbf_gym.tracing.symbols.functions import FUNCTIONS

_BINARY_OPERATORS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_OTHER_OPERATORS = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
    "invert": np.invert,
}


class _TakesOverNumPy:
    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return apply_function(function, *args, **kwargs)


class Symbol(_TakesOverNumPy, ca.SX):
    """One number. CasADi's functions take it as it is, and beside an array it broadcasts as a float would."""

    __hash__ = ca.SX.__hash__

    def __float__(self) -> float:
        if not self.is_constant():
            raise TypeError("a symbol cannot become a float")  # CasADi's answer is a silent NaN
        return float(ca.evalf(self))


class SymbolArray(_TakesOverNumPy, np.ndarray):
    """An object array of symbols and numbers."""

    def __mul__(self, other: Any) -> Any:
        return self @ other if isinstance(other, np.matrix) else super().__mul__(other)

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, SymbolArray):  # a mask, such as x < 0
            index, value = ..., np.where(index, value, self)
        super().__setitem__(index, value)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        kind = np.dtype(dtype).kind
        if kind in "iu":
            return np.trunc(self)
        return self.copy() if kind == "f" else super().astype(dtype, *args, **options)


def as_traced(value: Any) -> Any:
    """`value`, with whatever may hold symbols turned into the types above."""
    if type(value) in (list, tuple):
        return type(value)(map(as_traced, value))
    if isinstance(value, ca.SX):
        return Symbol(value) if value.is_scalar() else as_traced(as_entries(value))
    if not isinstance(value, np.ndarray) or value.dtype != object or isinstance(value, np.matrix):
        return value
    if value.ndim == 0 and holds_symbols(value):
        return as_traced(value.item())
    for index, entry in np.ndenumerate(value):
        if type(entry) is ca.SX:
            value[index] = Symbol(entry)
    return value.view(SymbolArray)


def apply_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    options.pop("dtype", None)
    # CasADi has no flat vectors, so its columns count as flat unless they meet a matrix.
    keep_columns = any(isinstance(each, np.ndarray) and each.ndim > 1 for each in inputs)
    arrays = [as_entries(each, keep_columns) for each in inputs]
    operation = ufunc
    if ufunc.__name__ in OPERATIONS:
        identity = ufunc.identity if method == "reduce" and not arrays[0].size else None
        operation = np.frompyfunc(partial(_on_scalars, ufunc), ufunc.nin, 1, identity=identity)
    mask = options.pop("where", True) if method == "__call__" else True
    result = as_traced(getattr(operation, method)(*arrays, **options))
    if out is not None:
        target = out[0] if isinstance(out, tuple) else out
        target[...] = result if mask is True else np.where(mask, result, target)
        return target
    return _like_inputs(result, inputs)


def apply_function(function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    if function in FUNCTIONS:
        result = FUNCTIONS[function](*map(_as_arrays, args), **options)
        return _like_inputs(as_traced(result), args) if function is np.linalg.inv else as_traced(result)
    if function in _CONSTRUCTORS:
        return _construct(function, *args, **options)
    if function in _COMPARING and args:
        args = (np.asarray(args[0], dtype=object), *args[1:])
    args, options = _as_arrays(args), {name: _as_arrays(value) for name, value in options.items()}
    # NumPy's own code, which does its arithmetic on the entries.
    return as_traced(np.empty(0).__array_function__(function, (np.ndarray,), args, options))


_COMPARING = (np.max, np.min, np.amax, np.amin, np.ptp, np.any, np.all, np.clip)  # may be given lists
_CONVERTERS: tuple[Callable[..., Any], ...] = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
BLANKS = (np.zeros, np.ones, np.empty, np.full, np.eye, np.identity)
_CONSTRUCTORS = (*_CONVERTERS, *BLANKS)


def _construct(function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """Arrays of floats become arrays that can hold symbols."""
    options.pop("like", None)
    if function in _CONVERTERS and args and holds_symbols(args[0]):
        options["dtype"] = object
        return as_traced(function(_as_arrays(args[0]), **options))
    array = function(*args, **options)
    return as_traced(array.astype(object)) if array.dtype.kind in "fO" else array


def _as_arrays(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_as_arrays, value))
    if isinstance(value, ca.SX) or (type(value) is np.ndarray and value.dtype == object):
        return as_entries(value).view(SymbolArray)
    return value


def _like_inputs(result: Any, inputs: tuple[Any, ...]) -> Any:
    is_matrix = isinstance(result, np.ndarray) and any(isinstance(each, np.matrix) for each in inputs)
    return np.asarray(result).view(np.matrix) if is_matrix else result


def _on_scalars(ufunc: np.ufunc, *operands: Any) -> Any:
    if not holds_symbols(operands):
        return ufunc(*operands)
    return Symbol(OPERATIONS[ufunc.__name__](*map(as_sx, operands)))


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def operate(*operands: Any) -> Any:
        operands = operands[::-1] if reflected else operands
        if any(isinstance(each, np.ndarray | list | tuple) for each in operands):
            return apply_ufunc(ufunc, "__call__", *operands)
        if not all(isinstance(each, ca.SX | ca.DM) or hasattr(each, "__float__") for each in operands):
            return NotImplemented
        result = OPERATIONS[ufunc.__name__](*map(as_sx, operands))
        return Symbol(result) if result.is_scalar() else result

    return operate


for _name, _ufunc in (_BINARY_OPERATORS | _OTHER_OPERATORS).items():
    setattr(Symbol, f"__{_name}__", _operator(_ufunc))
    if _name in _BINARY_OPERATORS:
        setattr(Symbol, f"__r{_name}__", _operator(_ufunc, reflected=True))
