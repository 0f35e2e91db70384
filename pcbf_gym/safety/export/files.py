"""The exported files: filled in from the templates, and written without harming any of the user's."""

from __future__ import annotations

import logging
import os
import re
import tempfile
from importlib import resources
from pathlib import Path
from string import Template
from typing import NamedTuple

from pcbf_gym.compile.c.buffers import CONSTANT, MEMORY, SCRATCH, braced
from pcbf_gym.compile.c.names import real
from pcbf_gym.compile.c.source import Source
from pcbf_gym.compile.program.layout import INDICES, VECTOR, Type
from pcbf_gym.compile.program.tree import Kind
from pcbf_gym.model import FiniteSet
from pcbf_gym.safety.export import manual
from pcbf_gym.safety.export.controller import Controller
from pcbf_gym.safety.export.recording import Recorded, recorded_steps, typical_forecast
from pcbf_gym.safety.options import Options

logger = logging.getLogger("pcbf_gym")

_MARK = "Written by pcbf-gym."  # in the first line of each file
_FLAG = (Kind.TRUTH,)
# As `name.h` or `name_t`, each of these would clash with C's library.
_STANDARD = re.compile(
    r"assert|complex|ctype|errno|features|fenv|float|double|inttypes|limits|locale|math|setjmp|signal|strings?"
    r"|std(arg|bool|def|int|io|lib)|time|clock|w(char|ctype|int)|s?size|ptrdiff|l*div|fpos|off|max_align"
    r"|u?int(_fast|_least)?(8|16|32|64|max|ptr)"
)


class File(NamedTuple):
    name: str
    text: str
    is_needed: bool  # else the user's own file of that name will do


def check_name(name: object) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)):
        raise ValueError(
            "name must be a C identifier that starts with a letter, such as 'shield' or 'left_arm', "
            f"not {name!r}."
        )
    if name.endswith(("_example", "_selftest")):
        raise ValueError(
            f"{name}.c would clash with another shield's files. Choose a name that ends otherwise."
        )
    if _STANDARD.fullmatch(name.lower()):
        raise ValueError(
            f"{name}.h or {name}_t belongs to C's library. Choose another name, such as '{name}_shield'."
        )


def rendered(controller: Controller, options: Options, name: str) -> list[File]:
    fields = {"mark": _MARK, "name": name, "NAME": name.upper()}
    fields |= _program_fields(controller, name)  # first, while the controller is unused
    fields |= _plant_fields(controller, options) | _recorded_fields(controller)
    features = {
        "parameters": bool(controller.plant.parameter_dim),
        "discrete": isinstance(controller.plant.input_set, FiniteSet),
    }
    return [
        File(template.replace("shield", name), _filled(template, fields, features), is_needed)
        for template, is_needed in (
            *(("shield.h", True), ("shield.c", True), ("shield_selftest.c", True)),
            *(("shield_example.c", False), ("Makefile", False)),
        )
    ]


def _filled(template: str, fields: dict[str, str], features: dict[str, bool]) -> str:
    """A line after `[feature]` is only for plants that have it, and after `[no feature]` for the others."""
    text = resources.files(__package__).joinpath("templates").joinpath(template).read_text(encoding="utf-8")
    text = re.sub(
        r"(?m)^\[(no )?(\w+)\](.*\n)", lambda line: line[3] * (features[line[2]] != bool(line[1])), text
    )
    return Template(text).substitute(fields)


def _program_fields(controller: Controller, name: str) -> dict[str, str]:
    routines: dict[str, list[Type]] = {"filter": [VECTOR, VECTOR, VECTOR, _FLAG, VECTOR]}
    if isinstance(controller.plant.input_set, FiniteSet):
        routines["safe_actions"] = [VECTOR, VECTOR, _FLAG, INDICES]
    public = [f"{name}_{each}" for each in ("reset", *routines)]
    source = Source(controller, routines, controller.memory, f"{name}_t", public)
    arguments = {each: each for each in ("x", "u", "p", "safe_u", "is_safe")} | {"has_p": "p != NULL"}
    fields = {f"{each}_call": source.call(each, **arguments) for each in routines}
    for group in (MEMORY, SCRATCH):
        fields[group] = "\n".join(f"        {each.declaration};" for each in source.buffers.members(group))
    return fields | {
        "preamble": source.preamble(),
        "definitions": source.definitions(),
        "initialisation": "".join(f"\n    {line}" for line in source.initialisation),
        "state_bytes": f"{source.buffers.size(MEMORY) + source.buffers.size(SCRATCH):,}",
        "memory_bytes": f"{source.buffers.size(MEMORY):,}",
        "constant_bytes": f"{source.buffers.size(CONSTANT):,}",
        "stack_bytes": str(source.stack_size),
    }


def _plant_fields(controller: Controller, options: Options) -> dict[str, str]:
    plant = controller.plant
    return {
        "title": manual.comment([f'A safety shield for the plant "{plant.name}".']),
        "plant": manual.comment(manual.plant_section(controller)),
        "assumptions": manual.comment(manual.assumptions(controller, options)),
        "standing": manual.comment(manual.standing(controller)),
        "at_rest": manual.comment([f"    {manual.numbers(controller.stepping.at_rest)}"]),
        "state_dim": str(plant.state_dim),
        "input_dim": str(plant.input_dim),
        "parameter_dim": str(plant.parameter_dim),
        "forecast_rows": str(len(controller.forecast)),
        "action_count": str(len(controller.stepping.step.request.allowed)),
        "half_widths": braced(map(real, plant.input_scale)),
        "forecast": braced(map(real, typical_forecast(controller))),
    }


def _recorded_fields(controller: Controller) -> dict[str, str]:
    steps = recorded_steps(controller)
    corrected = (each for each in steps if each.status == 0 and (abs(each.action - each.proposal) > 0).any())
    shown = next(corrected, steps[0])
    return {
        "steps": "\n".join(map(_initialiser, steps)),
        "example_state": braced(map(real, shown.state)),
        "example_proposal": braced(map(real, shown.proposal)),
    }


def _initialiser(step: Recorded) -> str:
    x, u, safe_u = (
        "{" + ", ".join(map(real, each)) + "}" for each in (step.state, step.proposal, step.action)
    )
    return f"    {{{int(step.is_first)}, {step.status}, {x}, {u}, {safe_u}}},"


def write(folder: Path, files: list[File]) -> None:
    """Nothing is replaced until every file is ready."""
    theirs = [each for each in files if not _may_replace(folder / each.name)]
    for file in theirs:
        if file.is_needed:
            raise FileExistsError(
                f"{folder / file.name} is not from an earlier export, so nothing was written. Move it away, "
                "or choose another folder or name."
            )
        logger.warning("%s is not from an earlier export, so it was left as it is.", folder / file.name)
    ours = [each for each in files if each not in theirs]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as drafts:
            for file in ours:
                Path(drafts, file.name).write_bytes(file.text.encode())
            for file in ours:
                os.replace(Path(drafts, file.name), folder / file.name)
    except OSError as error:
        raise type(error)(f"Cannot write into {folder}: {error.strerror}. Choose another folder.") from error


def _may_replace(path: Path) -> bool:
    if not path.is_file():
        return not os.path.lexists(path)
    return _MARK.encode() in path.read_bytes().partition(b"\n")[0]
