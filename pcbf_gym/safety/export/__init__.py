"""A filter as C: the step's own program, behind an interface for one robot."""

from __future__ import annotations

import logging
from numbers import Integral
from pathlib import Path

from pcbf_gym.compile.c.nodes import UnprintableError
from pcbf_gym.compile.locks import BUILDING
from pcbf_gym.model import Plant
from pcbf_gym.safety.engine import Engine
from pcbf_gym.safety.export.controller import Controller
from pcbf_gym.safety.export.engines import fresh_engine
from pcbf_gym.safety.export.files import check_name, rendered, write
from pcbf_gym.safety.options import MAX_HORIZON, Options

logger = logging.getLogger("pcbf_gym")


def export(
    plant: Plant, delay: int, options: Options, engine: Engine, folder: Path, name: str, forecast_rows: int
) -> None:
    check_name(name)
    _check_forecast_rows(forecast_rows, plant)
    try:
        with BUILDING:
            controller = Controller(plant, delay, fresh_engine(engine, options, forecast_rows), forecast_rows)
        files = rendered(controller, options, name)
    except UnprintableError as cause:
        raise ValueError(f"This filter cannot be exported as C: {cause}.") from None
    write(folder, files)
    if controller.stepping.may_be_too_short:
        logger.warning(
            "In C the horizon stays at %d steps. Python lengthens it for parameters that weaken the inputs, "
            "and then finds more states safe. For the same answers, give a horizon that suits the weakest.",
            controller.stepping.engine.horizon,
        )


def _check_forecast_rows(rows: object, plant: Plant) -> None:
    if isinstance(rows, bool) or not isinstance(rows, Integral) or not 1 <= int(rows) <= MAX_HORIZON:
        raise ValueError(f"forecast_rows must be a whole number from 1 to {MAX_HORIZON:,}, not {rows!r}.")
    if rows != 1 and not plant.parameter_dim:
        raise ValueError("This plant has no parameters to forecast. Leave out forecast_rows.")
