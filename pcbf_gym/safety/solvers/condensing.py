"""The rows of a plan as affine functions of a step in its inputs alone.

A step `d` sets the first input to `origin + input_scale * d_0`. In each later block of stages it changes the
input by `K (change in x) + input_scale * d_i`, with the plan's own gain `K`. Without that feedback, the
coefficients of an unstable plant would grow exponentially along the horizon.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pcbf_gym.model.algebra import Matrix, constant, stack
from pcbf_gym.model.arrays import Array
from pcbf_gym.model.sweep import NumpySweep, Sweep, matrix_sweep, repeated
from pcbf_gym.safety.problem import Problem
from pcbf_gym.safety.tangent import Tangent
from pcbf_gym.safety.tube_along import TubeAlong

UNBOUNDED = 1e30
_NEVER_BINDS = 1e15  # room at rest, so large that float64 could not tell a margin from it
_MOST_MARGIN = 1e3  # along a wild iterate the tube can overflow

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class TwoSided:
    """Opposite rows of a plan, merged. `lower` is -1 where a row has no opposite."""

    upper: Indices
    lower: Indices

    @classmethod
    def of_stage(cls, problem: Problem) -> TwoSided:
        frame, pairs = problem.frame, []
        unpaired: dict[bytes, list[int]] = {}
        for index in np.flatnonzero(frame.room < _NEVER_BINDS).tolist():
            row, is_linear = frame.row_slopes[index] + 0.0, problem.model.linear_rows[index]
            if is_linear and (pair := unpaired.pop((0.0 - row).tobytes(), None)):
                pair[1] = index
            else:
                pairs.append([index, -1])
                unpaired |= {row.tobytes(): pairs[-1]} if is_linear else {}
        return cls(*np.array(pairs).T)

    @classmethod
    def of_end(cls, problem: Problem) -> TwoSided:
        count = problem.terminal.row_count
        opposite = np.arange(count) + count
        return cls(np.arange(count), np.where(opposite < len(problem.is_equality), opposite, -1))

    def shifted(self, starts: Indices) -> TwoSided:
        return TwoSided(
            *(np.where(side < 0, -1, side + starts[:, None]).ravel() for side in (self.upper, self.lower))
        )


class Condenser:
    """`linearise()` works about `plan`. Row `r` of the plan then asks `change <= room()[r]`.

    `slopes @ step` is that change for the rows `sides.upper`, and minus that for the rows `sides.lower`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._tangent = problem, Tangent(problem)
        self._tube = TubeAlong(self._tangent)
        model, horizon, n, m = (
            problem.model,
            problem.horizon,
            problem.model.state_dim,
            problem.model.input_dim,
        )
        self.plan, self.margins = self._tangent.plan, self._tube.margins
        self.first_state, self.first_input = self.plan[0, :n], self.plan[0, n : model.size]
        self.origin = self.first_input.copy()

        self.stage_sides, self._end_sides = TwoSided.of_stage(problem), TwoSided.of_end(problem)
        stages = self.stage_sides.shifted(model.row_count * np.arange(horizon))
        end = self._end_sides.shifted(np.array([problem.stage_row_count]))
        self.sides = TwoSided(np.append(stages.upper, end.upper), np.append(stages.lower, end.lower))
        self.stage_side_count, self.ball_rows = len(stages.upper), n * problem.terminal.is_ball

        starts = np.append(problem.block_starts, [horizon] * problem.terminal.plans_last_input).astype(int)
        self._nudges, self._nudged = np.zeros((horizon + 1, m)), (m * starts[:, None] + np.arange(m)).ravel()
        self.step_size = len(self._nudged)
        self.slopes = np.zeros((len(self.sides.upper), self.step_size))
        self.predicted, self._moved = np.zeros(problem.row_count), self.plan.copy()
        self._room = np.full(problem.row_count + 1, UNBOUNDED)  # the extra entry serves sides with no row
        self._starts_block = 1.0 * np.isin(np.arange(horizon), starts)
        self._prediction, self._condensing = self._predict(), self._condense()
        self._steps = [self._tangent.update, self._tube.update, *self._prediction]
        if model.is_linear:  # its slopes never change
            _run(self._condensing)
        else:
            self._steps += self._condensing

    def linearise(self) -> None:
        self._nudges.fill(0.0)
        _run(self._steps)

    def room(self, margins: Array) -> Array:
        room = self._room[:-1]
        np.add(self.predicted, np.fmin(margins, _MOST_MARGIN), room)
        np.negative(room, room)
        return self._room

    def advance(self, step: Array) -> None:
        """Move `plan` by `step`, and set `predicted` to its rows, as the linearised model has them."""
        self._nudges.put(self._nudged, step)
        _run(self._prediction)
        self.plan[:] = self._moved

    def cost_of_error(self, multipliers: Array, values: Array) -> float:
        """To first order, how the cost would change if the stage rows had been predicted as their true `values`."""
        count = self.stage_side_count
        return abs(float(multipliers[:count].dot((values - self.predicted)[self.sides.upper[:count]])))

    def _predict(self) -> list[Callable[[], None]]:
        problem, tangent, frame = self._problem, self._tangent, self._problem.frame
        n, size, horizon = problem.model.state_dim, problem.model.size, problem.horizon

        def moved(z: ca.SX, change: ca.SX) -> ca.SX:
            return ca.vertcat(z[:size] + frame.scale * change, z[size:, 0])

        def stage(
            z, change, nudge, origin, flags, gain, gap, values, slopes=None, counter=None, row_slopes=None
        ):  # type: ignore[no-untyped-def]
            fresh = gain @ change[:n] + nudge + flags[1] * (origin - z[n:size]) / frame.input_scale
            if counter is not None:  # left to grow, a gap could carry the plan to where the plant is steeper
                fresh += flags[2] * (counter @ gap)
            change = ca.vertcat(change[:n], ca.if_else(flags[0], fresh, change[n:]))
            following = (constant(frame.slopes, z) if slopes is None else slopes) @ change + gap
            return {
                "change": ca.vertcat(following, change[n:]),
                "z": moved(z, change),
                "values": values + tangent.rows_of(change, row_slopes),
            }

        def end(z: ca.SX, change: ca.SX, nudge: ca.SX, values: ca.SX, slopes: ca.SX) -> dict[str, ca.SX]:
            change = ca.vertcat(change[:n], nudge)
            return {"z": moved(z, change), "values": values + slopes @ change}

        is_alone = np.isin(np.arange(horizon), problem.block_starts[1:][problem.block_lengths[1:] == 1])
        changes, flags = (
            np.zeros((horizon + 1, size)),
            np.column_stack([self._starts_block, np.eye(horizon, 1), is_alone]),
        )
        reads = {"z": self.plan[:-1], "change": changes[:-1], "nudge": self._nudges[:-1], "flags": flags}
        reads |= {"origin": repeated(self.origin, horizon), "gain": tangent.gains, "gap": tangent.gaps}
        reads |= {"values": problem.stage_part(tangent.values), **tangent.changing_row_slopes()}
        reads |= {} if problem.model.is_linear else {"slopes": tangent.slopes, "counter": tangent.counters}
        writes = {"change": changes[1:], "z": self._moved[:-1], "values": problem.stage_part(self.predicted)}
        last = {"z": self.plan[-1:], "change": changes[-1:], "nudge": self._nudges[-1:]}
        last |= {
            "values": problem.terminal_part(tangent.values)[None],
            "slopes": tangent.terminal_slopes[None],
        }
        last_writes = {"z": self._moved[-1:], "values": problem.terminal_part(self.predicted)[None]}
        return [Sweep(stage, reads, writes).run, Sweep(end, last, last_writes).run]

    def _condense(self) -> list[Callable[[], None]]:
        """Carries each block's nudge through the later stages, as `change` in their `(x, u)`."""
        problem, tangent, horizon = self._problem, self._tangent, self._problem.horizon
        n, m, blocks = problem.model.state_dim, problem.model.input_dim, len(problem.block_starts)
        of_state, of_input = np.vsplit(np.eye(n + m), [n])

        def stage(change, feeds_back, gain, slopes, row_slopes=None):  # type: ignore[no-untyped-def]
            state, held = constant(of_state, change) @ change, constant(of_input, change) @ change
            change = stack(state, feeds_back * (gain @ state) + (1 - feeds_back) * held)
            return {
                "change": stack(slopes @ change, constant(of_input, change) @ change),
                "slopes": tangent.rows_of(change, row_slopes, self.stage_sides.upper),
            }

        def end(change: Matrix, slopes: Matrix) -> dict[str, Matrix]:
            return {"slopes": slopes @ change}

        # The last stage's input is a column of its own, if it is planned at all.
        columns = self.step_size // m
        changes, unit_changes = np.zeros((columns, n + m, m)), np.tile(of_input.T, (columns, 1, 1))
        by_column = self.slopes.reshape(len(self.slopes), columns, m)
        stage_slopes = by_column[: self.stage_side_count].reshape(horizon, -1, columns, m).swapaxes(1, 2)
        is_later = np.arange(horizon)[:, None] > np.append(problem.block_starts, horizon)[:columns]
        reads = {"change": repeated(changes, horizon), **tangent.changing_row_slopes(columns)}
        reads |= {"feeds_back": (is_later * self._starts_block[:, None])[..., None, None]}
        reads |= {"gain": repeated(tangent.gains, columns, 1), "slopes": repeated(tangent.slopes, columns, 1)}
        sweep = NumpySweep if problem.model.is_linear else matrix_sweep(n)
        begun = np.searchsorted(problem.block_starts, np.arange(horizon), "right")
        stages = sweep(stage, reads, {"change": reads["change"], "slopes": stage_slopes}, begun)
        end_slopes = repeated(tangent.terminal_slopes[: problem.terminal.row_count], columns)
        end_writes = {"slopes": by_column[self.stage_side_count :].swapaxes(0, 1)[None]}
        last = sweep(end, {"change": changes[None], "slopes": end_slopes[None]}, end_writes, [columns])
        held_inputs = changes[:blocks, n:]
        return [lambda: np.copyto(changes, unit_changes), stages.run, lambda: held_inputs.fill(0.0), last.run]


def _run(steps: list[Callable[[], None]]) -> None:
    for step in steps:
        step()
