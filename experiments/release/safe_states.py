"""Every plant of a release's examples, docs, experiments and fixtures, and the states that it called safe."""

import contextlib
import importlib
import os
import re
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import cloudpickle
import gymnasium as gym
import numpy as np

import pcbf_gym
from pcbf_gym import Plant, Polytope, SafetyFilter, plants
from pcbf_gym.analysis.safe_set import draw_states
from pcbf_gym.benchmark.cases import BUILT_IN
from pcbf_gym.shield.filtering import shield_filter

Call = tuple[Plant, tuple[Any, ...], dict[str, Any]]  # of SafetyFilter

_ROOT = Path(pcbf_gym.__file__).parents[1]
_PAGES_THAT_ONLY_TRAIN = ("studies.md", "training.md")


def sources() -> list[str]:
    pages = [path for path in (_ROOT / "README.md", *sorted(_ROOT.glob("docs/*.md"))) if _code_on(path)]
    names = [path.name for path in pages if path.name not in _PAGES_THAT_ONLY_TRAIN]
    examples = [f"envs.{path.stem}" for path in sorted(_ROOT.glob("envs/*.py")) if path.stem != "measured"]
    return ["built-in", "experiments", "fixtures", *names, *examples]


def sampled(source: str, samples: int) -> bytes | str:
    """Run by the release: a pickle of each filter's name, its call, and the samples that are safe.

    If a simulator is not installed, it gives the name of that instead.
    """
    try:
        calls = list(_calls(source))
    except ModuleNotFoundError as error:
        return str(error.name)
    found, seen = [], set()
    for name, call in calls:
        plant, arguments, options = call
        if (key := cloudpickle.dumps(call)) not in seen:
            seen.add(key)
            forecast = None if plant.parameters is None else plant.parameters[None]
            with contextlib.suppress(ValueError):  # the release itself refuses it
                safety = SafetyFilter(plant, *arguments, **options)
                states = draw_states(plant, samples, 0, forecast)
                found.append((name, call, states[safety.is_safe(states, forecast)]))
    return cloudpickle.dumps(found)


def kept(released: bytes) -> list[tuple[str, int, int | str]]:
    """For each filter, how many states the release called safe, and how many still are, or the refusal."""
    rows: list[tuple[str, int, int | str]] = []
    for name, (plant, arguments, options), states in cloudpickle.loads(released):
        try:
            safety = SafetyFilter(plant, *arguments, **options)
        except ValueError as refusal:
            rows.append((name, len(states), str(refusal)))
        else:
            rows.append((name, len(states), sum(safety.is_safe(state, plant.parameters) for state in states)))
    return rows


def _calls(source: str) -> Iterator[tuple[str, Call]]:
    if source.endswith(".md"):
        page = _ROOT / source if source == "README.md" else _ROOT / "docs" / source
        yield from ((f"{index}: {call[0]!r}", call) for index, call in enumerate(_on_page(page)))
    elif source.startswith("envs."):
        yield from _in_example(source)
    else:
        finder = {"built-in": _built_in, "experiments": _experiments, "fixtures": _fixtures}[source]
        yield from ((name, (plant, (), {})) for name, plant in finder())


def _built_in() -> Iterator[tuple[str, Plant]]:
    for name in BUILT_IN:
        yield name, getattr(plants, name)()


def _in_example(module: str) -> Iterator[tuple[str, Call]]:
    """Its equations, and what it measures, with the filter that a shield would build for that."""
    yield from ((name, (plant, (), {})) for name, plant in _plants_in(module))
    for name in ("calibrated", "identified"):
        if measure := getattr(sys.modules[module], name, None):
            plant = measure(progress=False)
            rig = plant.calibration.delay, plant.calibration.state_error
            (call,) = _filters_built_by(partial(shield_filter, plant, rig[0], state_error=rig[1]))
            yield name, call


def _experiments() -> Iterator[tuple[str, Plant]]:
    from experiments.safety_evidence import DISTURBANCE_HALF_WIDTHS
    from experiments.worlds_evidence import robot_among

    yield from _plants_in("experiments.rough_worlds")
    yield "robot among three", robot_among(np.array([[1.0, 0.0], [-0.5, 1.0], [-0.5, -1.0]]))
    for env_id, half_widths in DISTURBANCE_HALF_WIDTHS.items():
        plant, pushes = gym.make(env_id).get_wrapper_attr("plant"), np.array(half_widths)
        yield f"{env_id}, disturbed", plant.replace(disturbance_set=Polytope.box(-pushes, pushes))


def _fixtures() -> Iterator[tuple[str, Plant]]:
    for path in sorted(_ROOT.glob("tests/fixtures/**/plant*.json")):
        yield path.name, Plant.load(path)


def _plants_in(module: str) -> Iterator[tuple[str, Plant]]:
    for name, value in vars(importlib.import_module(module)).items():
        if isinstance(value, Plant):
            yield name, value


def _code_on(page: Path) -> str:
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


def _on_page(page: Path) -> list[Call]:
    """The filters that its code builds, and default ones for the plants that it leaves."""
    names: dict[str, Any] = {"__name__": "guide"}
    calls = _filters_built_by(lambda: exec(compile(_code_on(page), page.name, "exec"), names))
    return calls + [(value, (), {}) for value in names.values() if isinstance(value, Plant)]


def _filters_built_by(work: Callable[[], object]) -> list[Call]:
    """All but those on the way to a calibration. Any files go to a temporary folder."""
    calls, build, home = [], SafetyFilter.__init__, os.getcwd()

    def recording(self: SafetyFilter, plant: Plant, *arguments: Any, **options: Any) -> None:
        build(self, plant, *arguments, **options)
        if not any(
            Path(frame.filename).parent.name == "identification" for frame in traceback.extract_stack()
        ):
            calls.append((plant, arguments, options))

    with mock.patch.object(SafetyFilter, "__init__", recording), tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            work()
        finally:
            os.chdir(home)
    return calls
