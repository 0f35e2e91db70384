"""Steps for the self-test to replay: the machine code's answers to a pushing agent, on the plant's model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.description import HUGE
from pcbf_gym.model.plant import model_of
from pcbf_gym.safety.delay import pending_at_start
from pcbf_gym.safety.export.controller import Controller

_PUSHES, _STEPS_A_PUSH, _STEPS_OUTSIDE = 4, 25, 4
_OUTSIDE = (1.02, 1.2, 3.0)  # half-widths from the middle: to recover from, and perhaps too far for that
_BAD_PROPOSAL, _BAD_STATES = 30, (45, 46)  # the steps of the first episode that have them


class Recorded(NamedTuple):
    is_first: bool  # of its episode
    state: Array
    proposal: Array
    status: int
    action: Array


def recorded_steps(controller: Controller) -> list[Recorded]:
    model, n = model_of(controller.plant), controller.plant.state_dim
    middle, reach = (
        model.inner_point,
        np.where(model.high - model.low < HUGE, (model.high - model.low) / 2, 0.0),
    )
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PUSHES // 2, model.input_dim))
    pushes = middle[n:] + controller.plant.input_scale * np.stack([signs, -signs], 1).reshape(_PUSHES, -1)
    episodes = [(_start(controller), np.repeat(pushes, _STEPS_A_PUSH, axis=0))]
    farthest = np.eye(n)[np.argmax(reach[:n] > 0)] * reach[:n]
    episodes += [(middle[:n] + share * farthest, pushes[[0] * _STEPS_OUTSIDE]) for share in _OUTSIDE]
    return [step for episode in episodes for step in _episode(controller, *episode)]


def typical_forecast(controller: Controller) -> Array:
    return np.tile(model_of(controller.plant).parameters, len(controller.forecast))


def _start(controller: Controller) -> Array:
    try:
        return controller.plant.equilibrium[0]
    except ValueError:  # it never rests
        return model_of(controller.plant).inner_point[: controller.plant.state_dim]


def _episode(controller: Controller, state: Array, proposals: Array) -> Iterator[Recorded]:
    plant, forecast = controller.plant, typical_forecast(controller)
    pending = list(pending_at_start(plant, controller.delay).reshape(-1, plant.input_dim))
    controller.reset()
    for index, proposal in enumerate(proposals):
        reading = np.array(state * (np.nan if index in _BAD_STATES else 1.0))
        proposal, action = proposal * (np.nan if index == _BAD_PROPOSAL else 1.0), np.zeros(plant.input_dim)
        status = controller.filter(reading, proposal, forecast, True, action)
        yield Recorded(index == 0, reading, proposal, status, action)
        pending.append(action)
        state = model_of(plant).successors(np.append(state, pending.pop(0))[None])[0]
