"""Lets a study answer every `calibrate` or `identify` call of an environment with the plant of the first."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ParamSpec

import numpy as np

from pcbf_gym.model.comparison import plant_parts
from pcbf_gym.model.plant import Plant
from pcbf_gym.sets.convex import Ellipsoid, Polytope
from pcbf_gym.sets.finite_set import FiniteSet

_P = ParamSpec("_P")
_Implied = Callable[[Mapping[str, Any]], list[Plant]]
_DIGITS = 6  # that tell two calls apart: another machine may round the later ones differently

_IN_USE: ContextVar[Measurements | None] = ContextVar("measurements", default=None)
# A module may measure its plant when it is imported, before any study begins.
_RECENT: deque[tuple[str, Plant]] = deque(maxlen=32)


class NotMeasuredError(ValueError):
    """A call asks for another plant than those at hand, and no other may be measured."""


@dataclass
class Measurements:
    """Plants, each under a name for the call that measured it. Unless `is_closed`, new calls add theirs."""

    plants: dict[str, Plant] = field(default_factory=dict)
    is_closed: bool = False

    def in_use(self) -> contextlib.AbstractContextManager[None]:
        return _using(self)

    def opened(self) -> Measurements:
        """The same plants, open to new ones: an import may measure those of other environments too."""
        return Measurements(self.plants)

    def adopt(self, plant: Plant) -> None:
        """Add the measurement that this plant came from, if this process made it at some other time."""
        for name, measured in _RECENT:
            if plant.calibration is not None and measured.calibration is plant.calibration:
                self.plants.setdefault(name, measured)


def measured_once_by(implied: _Implied) -> Callable[[Callable[_P, Plant]], Callable[_P, Plant]]:
    return functools.partial(measured_once, implied=implied)


def measured_once(measure: Callable[_P, Plant], implied: _Implied = lambda _: []) -> Callable[_P, Plant]:
    """While `Measurements` are in use, a call with the arguments of an earlier one gets that one's plant.

    Functions cannot be compared, but the plants that are `implied` by the arguments can.
    """

    @functools.wraps(measure)
    def look_up_or_measure(*args: _P.args, **kwargs: _P.kwargs) -> Plant:
        arguments = inspect.signature(measure).bind(*args, **kwargs).arguments
        name = _call_name(
            measure.__name__, arguments | ({"implied": more} if (more := implied(arguments)) else {})
        )
        known = _IN_USE.get() or Measurements()
        if name not in known.plants:
            if known.is_closed:
                raise NotMeasuredError(
                    f"{measure.__name__} is called with other arguments than when the study's plant was "
                    "measured. Give it the same ones every time, with a fixed seed"
                )
            with _using(None):  # calls that it makes itself are its own affair
                known.plants[name] = measure(*args, **kwargs)
            _RECENT.append((name, known.plants[name]))
        return known.plants[name]

    return look_up_or_measure


@contextlib.contextmanager
def _using(measurements: Measurements | None) -> Iterator[None]:
    token = _IN_USE.set(measurements)
    try:
        yield
    finally:
        _IN_USE.reset(token)


def _call_name(method: str, arguments: Mapping[str, Any]) -> str:
    described = [(name, _described(value)) for name, value in sorted(arguments.items()) if name != "progress"]
    return f"{method}-{hashlib.sha256(repr(described).encode()).hexdigest()[:12]}"


def _described(value: Any) -> Any:
    """What is the same of an argument in every process. Of a simulator, that is only its class."""
    if isinstance(value, Plant):
        return _described(plant_parts(value))
    if isinstance(value, Ellipsoid):
        return _described([value.P, value.level, value.center])
    if isinstance(value, FiniteSet):
        return _described(value.points)
    if isinstance(value, Polytope):
        return _described([value.H, value.h])
    if isinstance(value, np.ndarray | np.generic):
        return _described(value.tolist())
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, float):
        return f"{value + 0.0:.{_DIGITS}g}"
    if isinstance(value, int | str | None):
        return str(value)
    return "function" if callable(value) else type(getattr(value, "unwrapped", value)).__name__
