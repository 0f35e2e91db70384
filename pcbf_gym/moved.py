"""Where the modules and names of earlier releases went. Users' imports and pickles still name them."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_loader
from types import ModuleType
from typing import Any


def _same_names(old_package: str, new_package: str, names: str) -> dict[str, str]:
    return {f"{old_package}.{name}": f"{new_package}.{name}" for name in names.split()}


# All three tables leave out the leading "pcbf_gym.".
MODULES = {
    "analysis.checkup_plot": "analysis.figures.checkup",
    "analysis.paper": "analysis.figures.paper",
    "analysis.plots": "analysis.figures.barrier",
    "analysis.scene_plot": "analysis.figures.scene",
    "analysis.tracing": "analysis.outlines",
    "environments.fingerprint": "model.comparison",
    "environments.rendering": "environments.pictures.phase_plane",
    **_same_names("environments", "environments.episode", "actuators disturbances parameters starts"),
    **_same_names("environments", "environments.pictures", "canvas worlds"),
    "model.arrays": "arrays",
    "model.files": "model.saved.files",
    "model.learning": "learning.dynamics",
    "model.probes": "model.identity",
    "model.sets": "sets.convex",
    "model.tracing": "tracing.trace",
    **_same_names("model", "learning", "calibration confinement coverage diagnosis error_bound error_cost"),
    **_same_names("model", "learning", "regression terms transitions"),
    **_same_names("model", "sets", "corners disturbances exact_simplex finite_set hulls inequalities"),
    **_same_names("model", "sets", "mixtures rules"),
    **_same_names("model", "tracing", "integration linearity modes periods signatures trace_check"),
    **_same_names("model", "model.rows", "edges repair"),
    "training.method_meanings": "training.hyperparameters",
    "training.released_defaults": "training.study.stored.released_defaults",
    "training.store": "training.study.stored.runs",
    "training.stored_defaults": "training.study.stored.defaults",
    "training.stored_plants": "training.study.stored.plants",
    **_same_names("training", "training.study", "agent episodes evaluation executors job mpc planning"),
    **_same_names("training", "training.study", "recorder replay settings subject train"),
}
NAMES = {
    "environments.judge.Judge": "environments.episode.safe_states.SharedFilter",
    "environments.judge.StateJudge": "environments.episode.safe_states.SafeStates",
    "model.description.Spread": "sets.error_set.ErrorSet",
}
# The parts of a pickled filter's engine. They are only read, for safety/released.py: never reuse a name.
RETIRED = {
    "safety.feedback.Regulator",
    "safety.finite.candidates.Course",
    "safety.finite.caution.Caution",
    "safety.finite.design.Design",
    "safety.finite.engine.Choosing",
    "safety.finite.menu.Menu",
    "safety.finite.rollouts.Simulator",
    "safety.frame.Frame",
    "safety.planning._rebuilt",
    "safety.solvers.base.Memory",
    "safety.terminal.terminal_set.TerminalSet",
}

_PREFIX = "pcbf_gym."


class Retired:
    """Stands in for a class or a function that is gone: it keeps its `arguments` and its attributes."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> Retired:
        record = super().__new__(cls)
        record.arguments = arguments
        return record

    def __setstate__(self, state: Any) -> None:
        """Slots come as a second dictionary. A frozen class gives a list instead, which nothing reads."""
        for part in state if isinstance(state, tuple) else [state]:
            vars(self).update(part if isinstance(part, dict) else {})


def keep_old_names() -> None:
    """Call once the package is imported. Nothing more is imported until an old name is asked for."""
    sys.meta_path.append(_OldModules())  # last, so that a module which exists always wins
    for name in _homes():
        if (module := sys.modules.get(_PREFIX + name)) and "__getattr__" not in vars(module):
            _answer_for_old_names(module)


class _OldModules:
    """A finder and a loader, as `sys.meta_path` takes them."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        old = name.removeprefix(_PREFIX)
        if old == name or not (old in MODULES or old in _homes()):
            return None
        return spec_from_loader(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MODULES.get(module.__name__.removeprefix(_PREFIX)):
            sys.modules[module.__name__] = importlib.import_module(_PREFIX + new)
        else:
            _answer_for_old_names(module)


def _homes() -> set[str]:
    """Every module and package that held something which has left."""
    paths = [name.split(".") for name in (*MODULES, *NAMES, *RETIRED)]
    return {".".join(path[:end]) for path in paths for end in range(1, len(path))}


def _answer_for_old_names(module: ModuleType) -> None:
    vars(module)["__getattr__"] = partial(_old_name, module.__name__)


def _old_name(module: str, name: str) -> Any:
    old = f"{module}.{name}".removeprefix(_PREFIX)
    if old in MODULES:
        return importlib.import_module(_PREFIX + old)
    if old in NAMES:
        home, _, new = NAMES[old].rpartition(".")
        return getattr(importlib.import_module(_PREFIX + home), new)
    if old in RETIRED:
        return Retired
    raise AttributeError(f"module {module!r} has no attribute {name!r}")
