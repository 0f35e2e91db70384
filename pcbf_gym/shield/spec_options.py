"""Filter options as the plain values that an environment spec can compare and write as JSON."""

from typing import Any

import numpy as np

from pcbf_gym.environments.portable import Portable
from pcbf_gym.model import Ellipsoid, Polytope, Terminal

# Each is written as {class name: constructor arguments}, so the format is as stable as the constructors.
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    Polytope: ("H", "h"),
    Ellipsoid: ("P", "level", "center"),
    Terminal: ("set", "controller"),
}


def to_plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [to_plain(item) for item in value]
    if isinstance(value, Terminal) and value.backup is not None:
        return {"Terminal": {"backup": Portable(value.backup, "backup"), "steps": value.steps}}
    if isinstance(value, Terminal) and callable(value.controller):
        return value
    if names := _ARGUMENTS.get(type(value)):
        return {type(value).__name__: {name: to_plain(getattr(value, name)) for name in names}}
    return value


def from_plain(value: Any) -> Any:
    """Rebuild the objects that `to_plain` took apart. The filter takes lists for arrays as they are."""
    if isinstance(value, Portable):
        return value.function
    for kind in _ARGUMENTS:
        if isinstance(value, dict) and list(value) == [kind.__name__]:
            return kind(**{name: from_plain(item) for name, item in value[kind.__name__].items()})
    return value
