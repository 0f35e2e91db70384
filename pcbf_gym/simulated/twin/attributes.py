"""Copying the attributes of one environment into another, however deep they lie, and listing them."""

from __future__ import annotations

import enum
import functools
import random
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym.simulated.twin import physics

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Kind(enum.Enum):
    CONSTANT = enum.auto()  # cannot change, so it is shared
    ARRAY = enum.auto()
    SEQUENCE = enum.auto()
    MAPPING = enum.auto()
    OBJECT = enum.auto()  # has attributes of its own
    METHOD = enum.auto()
    MUJOCO_DATA = enum.auto()
    MUJOCO_MODEL = enum.auto()
    PRIVATE = enum.auto()  # each keeps its own: generators, functions, windows, and what cannot be read


_CONSTANTS = (type(None), bool, int, float, complex, str, bytes, range, frozenset, enum.Enum, np.generic)
# What says how an environment was made, seeded or shown.
PRIVATE_NAMES = frozenset(
    {"spec", "_cached_spec", "_saved_kwargs", "_ezpickle_args", "_ezpickle_kwargs", "_np_random_seed"}
    | {"_np_random", "metadata", "render_mode", "mujoco_renderer", "viewer"}
)
# Modules whose objects hold no state of a simulation, and are slow or unsafe to go through.
_PRIVATE_MODULES = ["builtins", "_io", "logging", "pathlib", "threading", "weakref", "casadi", "pandas"]
_PRIVATE_MODULES += ["glfw", "matplotlib", "PIL", "pygame", "mujoco", "pcbf_gym.model", "pcbf_gym.safety"]
_PRIVATE_MODULES += ["dm_control.mjcf", "dm_control.mujoco.index", "dm_control._render", "torch"]
_DATA = (Kind.CONSTANT, Kind.ARRAY, Kind.SEQUENCE, Kind.MAPPING)
_MISSING: Any = object()
_SIMPLE = frozenset({type(None), bool, int, float, str, np.float64, np.float32})  # a short cut past `kind_of`


def kind_of(value: object) -> Kind:
    cls: Any = type(value)
    return _kind_of_class(cls)


@functools.cache
def _kind_of_class(cls: Any) -> Kind:
    module = f"{cls.__module__}."
    if issubclass(cls, _CONSTANTS):
        return Kind.CONSTANT
    if issubclass(cls, np.ndarray):
        return Kind.ARRAY
    if issubclass(cls, list | tuple | deque | set | bytearray):
        return Kind.SEQUENCE
    if issubclass(cls, dict):
        return Kind.MAPPING
    if cls is types.MethodType:
        return Kind.METHOD
    if module.startswith("mujoco.") and cls.__name__ in ("MjData", "MjModel"):
        return Kind.MUJOCO_DATA if cls.__name__ == "MjData" else Kind.MUJOCO_MODEL
    is_private = issubclass(cls, (*GENERATORS, gym.Space, type, functools.partial))
    if is_private or any(module.startswith(f"{name}.") for name in _PRIVATE_MODULES):
        return Kind.PRIVATE
    return Kind.OBJECT if cls.__dictoffset__ or _slots(cls) else Kind.PRIVATE


@functools.cache
def _slots(cls: Any) -> tuple[str, ...]:
    members = (item for base in cls.__mro__ if "__slots__" in vars(base) for item in vars(base).items())
    return tuple(name for name, member in members if isinstance(member, types.MemberDescriptorType))


def _attributes(owner: Any) -> dict[str, Any]:
    own = getattr(owner, "__dict__", {})
    slots = _slots(owner.__class__)
    return {**own, **{name: getattr(owner, name) for name in slots if hasattr(owner, name)}} if slots else own


def _is_plain_data(owner: Any) -> bool:
    is_frozen = getattr(getattr(owner, "__dataclass_params__", None), "frozen", False)
    return is_frozen or all(kind_of(part) in _DATA for part in _attributes(owner).values())


class Copier:
    """Makes one object's state that of another, which it only reads and with which nothing is then shared.

    `model_arrays` names the arrays of a MuJoCo model that belong to the state.
    """

    def __init__(self, model_arrays: tuple[str, ...] = ()) -> None:
        self.model_arrays = model_arrays
        self.source_data: Any = None  # the first MjData that the latest copy read
        self._done: dict[int, Any] = {}
        self._written: set[int] = set()
        self._generator: Any = None

    def copy(self, pairs: list[tuple[Any, Any]], generator: np.random.Generator) -> None:
        """For each `(target, source)`. A new object that holds a generator is given `generator` instead."""
        self._done = {id(source): target for target, source in pairs}
        self._generator, self.source_data, self._written = generator, None, set()
        for target, source in pairs:
            self._copy_attributes(target, source)

    def _copy_attributes(self, target: Any, source: Any) -> None:
        own, theirs = _attributes(target), _attributes(source)
        assign: Callable[[str, Any], None] = own.__setitem__
        if _slots(target.__class__):
            assign = functools.partial(object.__setattr__, target)
        for name, value in theirs.items():
            if name in PRIVATE_NAMES:
                continue
            if type(value) not in _SIMPLE:
                if name == "env" and isinstance(source, gym.Wrapper):
                    continue
                value = self._copied(own.get(name, _MISSING), value)
            elif value is None and kind_of(own.get(name)) is Kind.PRIVATE:
                continue  # the source has yet to make its own
            if value is not _MISSING:
                assign(name, value)
        for name in own.keys() - theirs.keys() - PRIVATE_NAMES:
            if type(source) is type(target) and kind_of(own[name]) is not Kind.PRIVATE:
                object.__delattr__(target, name)  # a rollout has made it, and the source has not yet

    def _copied(self, old: Any, value: Any) -> Any:
        """What the target should hold in place of `old`."""
        kind = kind_of(value)
        if kind is Kind.CONSTANT:
            return value
        if kind is Kind.PRIVATE:
            return self._private(old, value)
        if kind is Kind.METHOD:
            owner = self._copied(getattr(old, "__self__", None), value.__self__)
            return old if owner is None else types.MethodType(value.__func__, owner)
        if id(value) not in self._done:
            self._done[id(value)] = self._first_copy(kind, old, value)
        return self._done[id(value)]

    def _private(self, old: Any, value: Any) -> Any:
        if old is not _MISSING and old is not None:
            return old
        if isinstance(value, np.random.Generator):
            return self._generator
        if isinstance(value, np.random.RandomState | random.Random):
            return type(value)(int(self._generator.integers(2**32)))
        return None if old is None else _MISSING

    def _first_copy(self, kind: Kind, old: Any, value: Any) -> Any:
        is_alike = type(old) is type(value)
        if kind is Kind.ARRAY:
            return self._array(old if is_alike else np.zeros(0), value)
        if kind is Kind.SEQUENCE:
            return self._sequence(list(old) if is_alike else [], value)
        if kind is Kind.MAPPING:
            mapping = value.copy()
            for key, item in value.items():
                if type(item) not in _SIMPLE:
                    mapping[key] = self._copied(old.get(key) if is_alike else None, item)
            return mapping
        if kind is Kind.OBJECT:
            return self._object(old if is_alike else None, value)
        if is_alike and kind is Kind.MUJOCO_DATA:
            physics.copy_data(old, value)
            self.source_data = self.source_data or value
        elif is_alike:
            for name in self.model_arrays:
                getattr(old, name)[...] = getattr(value, name)
        return old

    def _object(self, old: Any, value: Any) -> Any:
        """Written into, so that what refers to it goes on seeing it. But plain data may be a constant of a
        module, which the source uses too, so that is made anew. So is an object that was written already."""
        if old is value:  # both were given this one
            return old
        target = old
        if old is None or id(old) in self._written or _is_plain_data(old):
            try:
                target = value.__class__.__new__(value.__class__)
            except TypeError:  # it cannot be made without arguments
                return old
            for name, part in _attributes(old).items():
                object.__setattr__(target, name, part)
        self._done[id(value)] = target
        self._written.add(id(target))
        self._copy_attributes(target, value)
        return target

    def _array(self, old: np.ndarray, value: np.ndarray) -> np.ndarray:
        """A view stays one, of the twin's own memory: `self.joints = data.qpos[2:]` must go on following."""
        if value.dtype.hasobject:
            return np.frompyfunc(self._copied, 2, 1)(old if old.shape == value.shape else None, value)
        if old.base is None or value.base is None or old.shape != value.shape:
            return value.copy()
        if physics.owns(value):
            return old if physics.owns(old) else value.copy()
        if isinstance(value.base, np.ndarray) and value.base.flags.c_contiguous and value.size:
            whole = self._copied(_MISSING, value.base)
            offset = value.ctypes.data - value.base.ctypes.data
            return np.ndarray(value.shape, value.dtype, whole, offset, value.strides)
        return value.copy()

    def _sequence(self, old: list[Any], value: Any) -> Any:
        if _SIMPLE.issuperset(map(type, value)):
            return value if isinstance(value, tuple) else value.copy()
        old += [None] * (len(value) - len(old))
        items = list(map(self._copied, old, value))
        if isinstance(value, deque):
            return deque(items, value.maxlen)
        return value._make(items) if hasattr(value, "_make") else type(value)(items)


def leaves(owner: Any, path: str = "sim", seen: set[int] | None = None) -> Iterator[tuple[str, Any]]:
    """Every constant, array, generator and other part of an object's state, with the way to it."""
    seen = set() if seen is None else seen
    kind = kind_of(owner)
    if kind not in (Kind.OBJECT, Kind.MAPPING, Kind.SEQUENCE):
        yield path, owner
    elif id(owner) not in seen:
        seen.add(id(owner))
        if kind is Kind.OBJECT:
            shown = _attributes(owner).items()
            parts = [(f".{name}", part) for name, part in shown if name not in PRIVATE_NAMES - {"_np_random"}]
        else:
            items = owner.items() if kind is Kind.MAPPING else enumerate(owner)
            parts = [(f"[{key!r}]", part) for key, part in items]
        for way, part in parts:
            yield from leaves(part, path + way, seen)


def plain_values(owner: Any, path: str = "sim") -> dict[str, str]:
    """The constants and arrays among `leaves`, as text that is equal only if they are."""
    return {
        way: repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
        for way, value in leaves(owner, path)
        if kind_of(value) in (Kind.CONSTANT, Kind.ARRAY) and not physics.owns(value)
    }


def differing(first: dict[str, str], second: dict[str, str]) -> list[str]:
    return [way for way in first | second if first.get(way) != second.get(way)]


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        generator.seed(seed)


def generator_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def set_generator_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        (generator.setstate if hasattr(generator, "setstate") else generator.set_state)(state)
