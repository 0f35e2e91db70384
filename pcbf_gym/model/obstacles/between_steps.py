"""A plant whose `keep_out` shapes hold between its steps, as one whose rows all hold at the steps.

Its further states are the way back to the last state, and its further parameters are the last step's. A
disturbance then moves both ends of a step, so margins cover the whole segment.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.model.backup import traced_backup
from pcbf_gym.model.delay import on_first_states, padded, widened_state_rows
from pcbf_gym.model.obstacles.calls import Call, calls_in, with_calls_replaced
from pcbf_gym.model.plant import Plant, model_of
from pcbf_gym.model.terminal import Terminal, TerminalChoice, has_backup
from pcbf_gym.sets.convex import Ellipsoid, Polytope


@lru_cache(maxsize=16)
def segments_of(plant: Plant) -> Segments | None:
    """None if nothing is to be judged between its steps."""
    return Segments(plant) if plant.between_steps and calls_in(plant.constraints) else None


class Segments:
    """`states` and `parameters` number those whose last values the shapes need."""

    def __init__(self, plant: Plant) -> None:
        self._plant, (self._numbers, self._rows) = plant, rows_along_a_step(plant)
        self.states, self.parameters = (_used(self._rows, argument) for argument in (2, 3))
        self._x = ca.SX.sym("x", plant.state_dim + len(self.states))
        self._p = ca.SX.sym("p", plant.parameter_dim + len(self.parameters))
        self._own = self._x[: plant.state_dim], self._p[: plant.parameter_dim, 0]

    @cached_property
    def plant(self) -> Plant:
        """Its rows keep their numbers, and those of the segments follow. It has no terminal condition."""
        plant, x, p, extra = self._plant, self._x, self._p, len(self.states)
        (state, parameters), u = self._own, ca.SX.sym("u", plant.input_dim)
        faces, own_rows = widened_state_rows(plant, state, parameters, extra)
        on_inputs, typical, disturbances = plant.input_constraints, plant.parameters, plant.disturbance_set
        return Plant(
            ca.Function("f", [x, u, p], [self._successor(u)]),
            faces,
            plant.input_set,
            constraints=ca.Function(
                "c", [x, p], [ca.vertcat(own_rows, self._rows(*self._own, *self._last()))]
            ),
            input_constraints=on_inputs and ca.Function("g", [x, u, p], [on_inputs(state, u, parameters)]),
            parameters=None if typical is None else np.append(typical, typical[self.parameters]),
            disturbance_set=None if disturbances is None else on_first_states(disturbances, extra),
            horizon=plant.horizon,
            name=plant.name,
            state_names=(*plant.state_names, *(f"step in {plant.state_names[k]}" for k in self.states)),
            calibration=plant.calibration and dataclasses.replace(plant.calibration, delay=0),
        )

    def terminal(self, choice: TerminalChoice) -> TerminalChoice:
        """The same condition for `plant`."""
        if has_backup(choice):
            policy = traced_backup(choice, self._plant)(*self._own)
            return Terminal(backup=ca.Function("backup", [self._x, self._p], [policy]), steps=choice.steps)
        if isinstance(choice, Terminal | Polytope | Ellipsoid):
            raise ValueError(
                "With between_steps=True, a terminal set says nothing of the segments within it. Leave "
                "terminal out, or give a name, a point or Terminal(backup=policy)."
            )
        return choice if isinstance(choice, str) else self.state(np.asarray(choice, float).ravel())

    def rows_that_follow(self, rows: Sequence[int]) -> list[int]:
        """The rows of `plant` that judge these state rows along a segment."""
        assert self._plant.constraints is not None
        count = model_of(self._plant).soft_count
        first = count - self._plant.constraints.numel_out(0)
        return [count + index for index, number in enumerate(self._numbers) if first + number in rows]

    def state(self, own: Array) -> Array:
        """The way to the present state is past, so it is not judged."""
        return padded(own, len(self.states))

    def forecast(self, own: Array | None) -> Array | None:
        """A forecast that changes gets one more row, since only that holds for ever."""
        if own is None or not len(self.parameters):
            return own
        if len(own) == 1:
            return np.hstack([own, own[:, self.parameters]])
        return np.hstack([np.vstack([own, own[-1:]]), np.vstack([own[:1], own])[:, self.parameters]])

    def _successor(self, u: ca.SX) -> ca.SX:
        model, (state, parameters), dynamics = model_of(self._plant), self._own, self._plant.dynamics
        way_back = model.offset(state, model.successor(ca.vertcat(state, u, parameters)))
        successor = dynamics(*(state, u, parameters)[: dynamics.n_in()])
        return ca.vertcat(successor, way_back[self.states.tolist(), 0])

    def _last(self) -> tuple[ca.SX, ca.SX]:
        state, parameters = map(ca.SX, self._own)
        state[self.states.tolist(), 0] += self._x[self._plant.state_dim :, 0]
        parameters[self.parameters.tolist(), 0] = self._p[self._plant.parameter_dim :, 0]
        return state, parameters


def rows_along_a_step(plant: Plant) -> tuple[list[int], ca.Function]:
    """Which constraints call `keep_out`, and their values from `(x, p)` and the last step's `(x, p)`.

    Each call is judged on its segment. The rest of a row, such as a clearance that grows with the speed,
    counts at the worse end.
    """
    assert plant.constraints is not None
    now = plant.constraints.sx_in()
    last = [ca.SX.sym(f"last_{name}", each.numel()) for name, each in zip("xp", now, strict=True)]
    depths: list[ca.SX] = []
    stand_ins: list[ca.SX] = []

    def stand_in(call: Call) -> ca.SX:
        instant = ca.substitute([call.instant], stand_ins, depths)[0]  # an argument may hold another call
        depths.append(call.depth(ca.substitute([instant], now, last)[0], instant))
        stand_ins.append(ca.SX.sym("depth"))
        return stand_ins[-1]

    rows = ca.vertsplit(with_calls_replaced(plant.constraints, stand_in)[0])
    numbers = [index for index, row in enumerate(rows) if ca.depends_on(row, ca.vertcat(*stand_ins))]
    at_ends = (ca.cse([rows[index], ca.substitute([rows[index]], now, last)[0]]) for index in numbers)
    worse = ca.vertcat(*(ends[0] if ca.is_equal(*ends) else ca.fmax(*ends) for ends in at_ends))
    return numbers, ca.Function("rows", [*now, *last], ca.cse(ca.substitute([worse], stand_ins, depths)))


def _used(function: ca.Function, argument: int) -> Indices:
    return np.unique(np.array(function.jac_sparsity(0, argument).get_col(), np.int64))
