"""A copy of a user's function in which the name `np` leads to the symbolic functions.

`np.array([[...symbols...]])` is a plain array, so NumPy has nobody to hand `np.linalg.solve` over to.
Patching NumPy would reach every thread, so the function and those it names are copied with other globals.
"""

from __future__ import annotations

import builtins
import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator
from enum import Enum
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pcbf_gym.tracing.symbols.entries import holds_symbols
from pcbf_gym.tracing.symbols.values import BLANKS, apply_function, apply_ufunc, as_traced

_LIBRARIES = frozenset({"casadi", "numpy", "scipy", *sys.stdlib_module_names})
_OPERATORS = ("__getitem__", "__iter__", "__add__", "__mul__", "__matmul__", "__float__")


class Redirection:
    """Call it on a function, or on anything that a function names. The originals are left as they are."""

    def __init__(self) -> None:
        self._copies: dict[FunctionType, FunctionType] = {}
        self._builtins = vars(builtins) | {"__import__": lambda *args: self(__import__(*args))}

    def __call__(self, value: Any) -> Any:
        if type(value) is _View:
            return value
        if isinstance(value, ModuleType):
            package = _package(value.__name__)
            return _View(value, self) if package == "numpy" or package not in _LIBRARIES else value
        if isinstance(value, np.ufunc) or (inspect.isroutine(value) and _home(value) == "numpy"):
            return _NumPyFunction(value)
        if isinstance(value, FunctionType):
            return value if _package(value.__globals__.get("__name__")) in _LIBRARIES else self._copy(value)
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, partial):
            return partial(self(value.func), *map(self, value.args), **self._values(value.keywords))
        if type(value) in (list, tuple) and any(map(callable, value)):
            return type(value)(map(self, value))
        if type(value) is dict and any(map(callable, value.values())):
            return {key: self(each) if callable(each) else each for key, each in value.items()}
        return _View(value, self) if _may_hold_code(value) else value

    def _values(self, named: dict[str, Any]) -> dict[str, Any]:
        return {name: self(value) for name, value in named.items()}

    def _copy(self, function: FunctionType) -> FunctionType:
        if function in self._copies:
            return self._copies[function]
        scope = function.__globals__ | {"__builtins__": self._builtins}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        # It is on record before it is filled in, since functions may name each other.
        copy = self._copies[function] = FunctionType(function.__code__, scope, function.__name__, None, cells)
        scope.update({name: self(scope[name]) for name in set(_names(function.__code__)) & scope.keys()})
        for name, cell, original in zip(
            copy.__code__.co_freevars, cells, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                contents = original.cell_contents
                cell.cell_contents = contents if name == "__class__" else self(contents)  # super() reads it
        copy.__defaults__ = tuple(map(self, function.__defaults__ or ()))
        copy.__kwdefaults__ = self._values(function.__kwdefaults__ or {})
        vars(copy).update(vars(function))
        return copy


class _View:
    """A module, class or object whose attributes are redirected as they are read."""

    def __init__(self, target: Any, redirect: Redirection) -> None:
        object.__setattr__(self, "_parts", (target, redirect))

    def __getattribute__(self, name: str) -> Any:
        target, redirect = object.__getattribute__(self, "_parts")
        if isinstance(member := getattr(type(target), name, None), property):
            return redirect(redirect(member.fget)(self))
        return getattr(target, name) if name in ("__class__", "__dict__") else redirect(getattr(target, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(object.__getattribute__(self, "_parts")[0], name, value)

    def __call__(self, *args: Any, **options: Any) -> Any:
        target, redirect = object.__getattribute__(self, "_parts")
        if isinstance(target, type):
            return redirect(target(*args, **options))
        return redirect(target.__call__)(*args, **options)


class _NumPyFunction:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._function, name)
        is_ufunc_method = isinstance(self._function, np.ufunc) and callable(member)
        return partial(self._call, name) if is_ufunc_method else member

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._call("__call__", *args, **options)

    def _call(self, method: str, /, *args: Any, **options: Any) -> Any:
        function = self._function
        if function not in BLANKS and not holds_symbols([*args, *options.values()]):
            return getattr(function, method)(*args, **options)
        if isinstance(function, np.ufunc):
            return apply_ufunc(function, method, *args, **options)
        return as_traced(apply_function(function, *args, **options))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _package(module_name: str | None) -> str:
    return (module_name or "").partition(".")[0]


def _home(value: Any) -> str:
    return _package(getattr(value, "__module__", None))


def _may_hold_code(value: Any) -> bool:
    """Whether it is a user's class or object. One with operators is left alone, since a view has none."""
    kind = value if isinstance(value, type) else type(value)
    if kind is SimpleNamespace:
        return True
    is_data = issubclass(kind, Enum | BaseException) or any(hasattr(kind, name) for name in _OPERATORS)
    return _home(kind) not in _LIBRARIES and not is_data
