"""What a twin knows of MuJoCo. It is imported only once an environment is seen to hold an `MjData`."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pcbf_gym.arrays import Array

# For the versions that cannot copy an MjData. Those of contacts change size, and each step remakes them.
_DATA_ARRAYS: list[str] = []
_OF_CONTACTS = ("efc_", "island_", "dof_island", "tendon_efcadr")


@functools.cache
def _mujoco() -> ModuleType:
    import mujoco

    return mujoco


def owns(value: Any) -> bool:
    """Whether it is a view of memory that is not NumPy's, as each array of an `MjData` is."""
    base = getattr(value, "base", None)
    while isinstance(base, np.ndarray):
        base = base.base
    return type(base).__name__ == "PyCapsule" or type(base).__module__.startswith("mujoco")


def copy_data(target: Any, source: Any) -> None:
    """All of it, not only the state: a step may read positions that the last one left behind."""
    if hasattr(_mujoco(), "mj_copyData") and hasattr(target, "model"):
        _mujoco().mj_copyData(target, target.model, source)
        return
    target.time = source.time
    if not _DATA_ARRAYS:
        _DATA_ARRAYS.extend(name for name in array_names(target) if not name.startswith(_OF_CONTACTS))
    for name in _DATA_ARRAYS:
        getattr(target, name)[...] = getattr(source, name)


def array_names(holder: Any) -> list[str]:
    """Of an `MjModel` or an `MjData`."""
    found = ((name, getattr(holder, name)) for name in dir(holder) if not name.startswith("_"))
    return [name for name, value in found if isinstance(value, np.ndarray) and value.flags.writeable]


class Reading(NamedTuple):
    """An entry of `info` that is one number of `MjData`, or its change over the step's duration."""

    key: str
    array: str
    entry: int
    is_rate: bool


READABLE = ("qpos", "qvel", "xpos")


@dataclass(frozen=True)
class DirectStep:
    """A step that sets the controls and calls MuJoCo `frames` times, with none of the environment's code."""

    frames: int
    readings: tuple[Reading, ...]

    def __call__(self, model: Any, data: Any, action: Array) -> dict[str, float]:
        """Returns the entries of `info` that the constraints read."""
        mujoco = _mujoco()
        before = [getattr(data, array).item(index) for _, array, index, _ in self.readings]
        data.ctrl[:] = action
        mujoco.mj_step(model, data, self.frames)
        mujoco.mj_rnePostConstraint(model, data)  # for contact forces, as Gymnasium does
        info = {}
        for (key, array, index, is_rate), earlier in zip(self.readings, before, strict=True):
            now = getattr(data, array).item(index)
            info[key] = (now - earlier) / (model.opt.timestep * self.frames) if is_rate else now
        return info
