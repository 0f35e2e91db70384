"""What the header says of one filter: its plant, its promise and that promise's assumptions."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator

from pcbf_gym.compile.c.buffers import WIDTH
from pcbf_gym.compile.c.names import commented
from pcbf_gym.model import Ellipsoid, FiniteSet, Plant
from pcbf_gym.model.plant import model_of
from pcbf_gym.safety.delay import pending_at_start
from pcbf_gym.safety.export.controller import Controller
from pcbf_gym.safety.export.engines import ClosedForm
from pcbf_gym.safety.options import Options


def comment(paragraphs: Iterable[str]) -> str:
    """As the inner lines of a block comment. The later lines of a list's item are indented."""
    lines = []
    for text in map(commented, paragraphs):
        indent = " " * (len(text) - len(text.lstrip(" -")))
        lines += textwrap.wrap(text, WIDTH - 3, subsequent_indent=indent, break_on_hyphens=False) or [""]
    return "\n".join(f" * {line}".rstrip() for line in lines)


def numbers(values: Iterable[float]) -> str:
    return "{" + ", ".join(map(_number, values)) + "}"


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def plant_section(controller: Controller) -> Iterator[str]:
    plant, model = controller.plant, model_of(controller.plant)
    labels = [f'x[{index}] "{name}"' for index, name in enumerate(plant.state_names)]
    labels += [f"u[{index}]" for index in range(plant.input_dim)]
    for label, low, high in zip(labels, model.low, model.high, strict=True):
        yield f"  {label:<{max(map(len, labels))}}  from {_number(low)} to {_number(high)}"
    for kind, region in (("state", plant.state_set), ("input", plant.input_set)):
        if isinstance(region, FiniteSet):
            yield "The allowed inputs are, in order: " + ", ".join(map(numbers, region.points)) + "."
        elif isinstance(region, Ellipsoid) or not region.is_box:
            yield f"These bounds only enclose the plant's {kind} set, which is not a box."
    if model.constraint_rows:
        yield f"The plant's {len(model.constraint_rows)} further constraints are kept too."
    if controller.stepping.sources is not None:
        yield "Obstacles also hold along the straight line from each state to the next."
    if plant.parameter_dim:
        yield f"Typical parameters are {numbers(model.parameters)}."


def assumptions(controller: Controller, options: Options) -> Iterator[str]:
    plant, n = controller.plant, controller.plant.state_dim
    yield "- One call is one step of the plant's model, and the action is held for that step."
    yield f"- The plant follows that model, to within {_model_error(plant)}."
    if options.state_error.any():
        yield f"- Each entry of x is within {numbers(options.state_error[:n])} of the true state."
    else:
        yield "- x is the true state."
    if controller.delay:
        first = numbers(pending_at_start(plant, 1))
        yield (
            f"- The action of a call acts {controller.delay} steps later, unchanged. The shield keeps the "
            f"pending ones. After a reset it takes {first} to act until the first arrives."
        )
    else:
        yield "- The action reaches the plant unchanged, and acts at once."
    if plant.parameter_dim:
        yield "- Each forecast is the last one moved on by a row. Any other change can end safety."


def standing(controller: Controller) -> Iterator[str]:
    engine = controller.stepping.engine
    yield "- No solver is trusted: an action needs a plan that the model was run through" + (
        ", or lies in an interval that was proved safe beforehand."
        if isinstance(controller.stepping, ClosedForm)
        else "."
    )
    yield f"- Plans have a horizon of {engine.horizon} steps, and end in {engine.terminal}."
    if controller.stepping.may_be_too_short:
        yield "  That horizon suits the typical parameters. At weaker inputs, fewer states are safe."
    yield f"- The room that plans leave for errors: {engine.standing()}."


def _model_error(plant: Plant) -> str:
    if plant.disturbance_set is None:
        return "float32 rounding"
    low, high = map(numbers, plant.disturbance_set.bounding_box)
    text = f"float32 rounding and its disturbance set, which reaches from {low} to {high} in a step"
    if (found := plant.calibration) is None:
        return text
    return (
        f"{text}. That set was measured by {found.method}, not proved: {found.held_out_beyond:,} of "
        f"{found.held_out_steps:,} held-out steps were beyond it"
    )
