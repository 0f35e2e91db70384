"""An exported shield, compiled for this machine and called from Python."""

import ctypes
import os
import re
import subprocess
from pathlib import Path

import numpy as np

STRICT = ("-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror")
HERE = Path(__file__).parent


def run(*command: object, folder: Path) -> str:
    """What it printed, which is also the error if it fails."""
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} exited with {done.returncode}:\n{(done.stdout + done.stderr)[:4000]}")
    return done.stdout


def macro(folder: Path, name: str) -> int:
    """Zero if the header does not have it."""
    found = re.search(rf"#define SHIELD_{name} (\d+)", (folder / "shield.h").read_text(encoding="utf-8"))
    return int(found[1]) if found else 0


class Library:
    """The export in `folder`, which has the default name."""

    def __init__(self, folder: Path, compiler: str = "cc", flags: tuple[str, ...] = ("-O1",)) -> None:
        path = folder / f"shield{len(os.listdir(folder))}.so"  # a name that was loaded is not read again
        sources = ("shield.c", HERE / "replay.c")
        run(compiler, *STRICT, *flags, "-I.", "-shared", "-fPIC", *sources, "-lm", "-o", path, folder=folder)
        self.code = ctypes.CDLL(str(path))
        self._inputs, self._actions = macro(folder, "INPUT_DIM"), macro(folder, "ACTION_COUNT")
        self.state = (ctypes.c_double * (self.code.state_size() // 8 + 1))()
        self.reset()

    def reset(self) -> None:
        self.code.shield_reset(self.state)

    def filter(self, x: object, u: object, p: object = None) -> tuple[int, np.ndarray]:
        action = np.zeros(self._inputs)
        return self.code.shield_filter(self.state, *map(_doubles, (x, u, p)), action.ctypes), action

    def safe_actions(self, x: object, p: object = None) -> tuple[int, np.ndarray]:
        is_safe = np.full(self._actions, -1, np.intc)
        return self.code.shield_safe_actions(self.state, _doubles(x), _doubles(p), is_safe.ctypes), is_safe


def _doubles(values: object) -> bytes | None:
    return None if values is None else np.asarray(values, np.float64).tobytes()
