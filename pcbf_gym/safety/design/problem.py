"""The one description of the barrier and filter problems that every solver and the certificate read.

A plan is an array of `N + 1` stages, each a row `(x, u, p)`. The last input is the one that would follow.
With a backup, the stages after the first `free_steps` follow it, and their rows are part of the terminal set.
Its rows are each stage's in turn, then the terminal ones, and every one of them asks `value + margin <= 0`.
"""

from __future__ import annotations

import math
from array import array
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, Indices, Mask
from pcbf_gym.model.rows.idle import idle_rows
from pcbf_gym.model.rows.repair import repaired_input
from pcbf_gym.safety.design import hovering, margins
from pcbf_gym.safety.design.lqr import responses, spectral_radius
from pcbf_gym.safety.design.scaling import SHORTEST_REACH, Scaling
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.tolerances import BACKUP_RESERVE, NO_ROOM

_FARTHEST_TARGET = 1e3  # in half-widths; an infinite action is taken for one this far out
_LONGEST_UNBLOCKED = 120
_NEVER_BINDS = 100.0  # units of room
_BLOCK_SHARE = 0.1  # of the steps before it
_PULLS = (1.0, *(1 - np.geomspace(1e-6, 1.0, 40)))  # from the whole action, in growing steps, to none of it


class Problem:
    def __init__(self, scaling: Scaling, horizon: int, terminal: TerminalSet, options: Options) -> None:
        self.scaling, self.model, self.free_steps = scaling, scaling.model, horizon
        self.horizon = horizon = horizon + terminal.steps
        self.terminal, self.options = terminal, options
        self.has_dead_zone = bool(scaling.dead_inputs.any())
        self.lands = terminal.equalities > 0
        self.gain = (
            scaling.regulator.gain if terminal.gain is None else scaling.in_scaling_units(terminal.gain)
        )
        if terminal.steps:  # a placeholder: the backup's feedback is known only along a plan
            self.gain = np.zeros_like(self.gain)
        self.holding_gains = np.tile(self.gain, (horizon, 1, 1))
        self.gains = self.holding_gains
        if self.lands:
            self.gains = self.gains_towards(scaling.regulator.landing_cost)
        self.soft_rows = ~np.isin(np.arange(self.model.soft_count), options.hard_rows)
        self.soft_widths = scaling.widths[: self.model.soft_count]
        self.slack_scale = float(np.median(self.soft_widths[~idle_rows(self.model)[: self.model.soft_count]]))
        self._set_terminal_rows()
        self._set_margins()
        n = self.model.state_dim
        # With one input, a target beyond every useful action is as good as any further one.
        farthest = (2.0 if self.model.input_dim == 1 else _FARTHEST_TARGET) * scaling.input_scale
        self.targets = scaling.rest.point[n:] - farthest, scaling.rest.point[n:] + farthest
        self.plain_low = np.maximum(self.model.low[n:], self.targets[0]).tolist()
        self.plain_high = np.minimum(self.model.high[n:], self.targets[1]).tolist()
        self._low32, self._high32 = (bound.tolist() for bound in self.model.input_bounds_float32)

    def gains_towards(self, last_cost: Array) -> Array:
        return self.scaling.regulator.gains_towards(
            np.hstack([self.scaling.A, self.scaling.B]), self.horizon, last_cost
        )

    @cached_property
    def sliding(self) -> Array:
        """The scaling's, if plans may end at any steady state."""
        return self.scaling.sliding * (self.lands and self.terminal.centre is None)

    def _set_terminal_rows(self) -> None:
        """An equality is two opposite rows. A ball gives the box around it, which only solvers use."""
        terminal, z = self.terminal, self.model.symbol()
        count = terminal.row_count if terminal.is_ball else terminal.equalities
        signs = np.vstack([np.eye(terminal.row_count), -np.eye(count, terminal.row_count)])
        rows = ca.sparsify(ca.DM(signs)) @ terminal.residual(z) - float(terminal.is_ball)
        self.terminal_rows = ca.Function("terminal_rows", [z], [rows])
        self.terminal_jacobian = signs @ terminal.linearised(self.scaling)[0]
        self.terminal_prices = np.abs(signs) @ np.broadcast_to(terminal.price, terminal.row_count)
        self.is_equality: Mask = np.abs(signs[:, : terminal.equalities]).sum(axis=1) > 0
        self.stage_row_count = self.horizon * self.model.row_count
        self.row_count = self.stage_row_count + len(signs)
        self.is_inequality = self.joined(True, ~self.is_equality) > 0
        self.is_backed_up = np.arange(self.horizon) >= self.free_steps
        # For each terminal row, the curved row of the model that it repeats, or -1.
        repeated = np.array(terminal.model_rows, int)
        self.repeats = np.full(len(signs), -1)
        self.repeats[terminal.row_count - len(repeated) : terminal.row_count] = np.where(
            self.model.linear_rows[repeated], -1, repeated
        )

    def _set_margins(self) -> None:
        scaling, options, horizon, soft = self.scaling, self.options, self.horizon, self.model.soft_count
        self.sources = margins.Sources.of(scaling, responses(scaling.A, scaling.B, self._settling_gains()))
        stages, is_soft = np.arange(horizon)[:, None], np.arange(self.model.row_count) < soft
        # The first state is given, but the first input has to suit whatever that state truly is.
        asked = ((stages > 0) | ~is_soft) * row_margins(scaling, options)
        asked[:, :soft] += stages.clip(max=self.free_steps) * options.tightening
        self.fixed_margins = self.joined(asked / scaling.widths, 0.0)
        self.floors = margins.floors(scaling, horizon, self.terminal_jacobian, self.repeats)
        touches = np.abs(self.terminal_rows(scaling.stage).full().ravel()) < NO_ROOM
        has_room = self.joined(
            ~scaling.resting_rows, ~self.is_equality & ~(touches & scaling.resting_rows.any())
        )
        for row in scaling.rows_touched_when_shut:
            self.stage_part(has_room)[:, row] = 0.0
            self.terminal_part(has_room)[self.terminal.equalities + self.terminal.model_rows.index(row)] = 0.0
        self.terms = margins.reserve_terms(scaling, horizon, self.joined(stages, horizon), has_room)
        self.has_tube = np.ones((self.row_count, 2))  # whether each source of error counts in each row
        if self.terminal.steps:
            self._adapt_margins_to_backup()
            self.total_growth = latest = np.zeros((2, self.row_count))
        else:
            self.total_growth, latest = self.growth_at_rest(self.gains)
        self.margins = margins.Margins(
            **margins.margins_from(self.total_growth, latest, self.fixed_margins, self.floors, self.terms)
        )

    def _settling_gains(self) -> Array:
        """Feedback by which to judge what covering an error costs."""
        if not self.terminal.steps:
            return self.gains
        return np.tile(self.scaling.regulator.gain, (min(self.free_steps, SHORTEST_REACH), 1, 1))

    def _adapt_margins_to_backup(self) -> None:
        """A backup may saturate, and keeps the input rows by itself. Its state rows get a growing reserve."""
        model, soft, tail = self.model, self.model.soft_count, slice(self.free_steps, None)
        has_room = self.stage_part(self.terms[-1])
        has_room[:, model.clipped_rows] = has_room[tail, soft:] = 0.0
        self.stage_part(self.has_tube)[tail, soft:] = 0.0
        self.stage_part(self.fixed_margins)[tail, soft:] = -_NEVER_BINDS * model.clipped_rows[soft:]
        growth = np.minimum(BACKUP_RESERVE, self.scaling.room[:soft] / 4) / (self.terminal.steps + 1)
        ages = np.arange(self.terminal.steps + 1)[:, None] + 1
        for floor, reserve in zip(self.floors, (ages * growth, (ages > 0) * growth), strict=True):
            self.stage_part(floor)[tail, :soft] += reserve[:-1]
            self.terminal_part(floor)[:] += reserve[-1]
        clearances = hovering.clearances(self.scaling)
        later = np.arange(self.horizon)[:, None] > 0
        clearance = self.joined(later * np.pad(clearances, (0, model.row_count - soft)), clearances)
        hovers, to_certified = clearance > 0, 2 * (hovering.AIMED - hovering.CERTIFIED)
        self.floors[:, hovers] = np.outer([hovering.AIMED, to_certified], clearance[hovers])
        self.terms[-1, hovers], self.has_tube[hovers, 1] = 1.0, 0.0

    def growth_at_rest(self, gains: Array) -> tuple[Array, Array]:
        """The `total` and `latest` of `margins_from`, where every stage has the scaling's slopes."""
        response = responses(self.scaling.A, self.scaling.B, gains)
        by_age = self.sources.growth(self.scaling.row_jacobians @ response)
        by_age = np.concatenate([np.zeros_like(by_age[:1]), by_age[:-1]])
        at_end = self.sources.growth(self.terminal_jacobian @ response) * ~self.is_equality[:, None]
        if self.terminal.is_ball:
            at_end[:] = np.linalg.norm(at_end[:, : self.terminal.row_count], axis=1, keepdims=True)
        total = np.vstack([by_age.cumsum(axis=0).reshape(-1, 2), at_end.sum(axis=0)])
        return total.T, np.vstack([by_age.reshape(-1, 2), at_end[-1]]).T

    def joined(self, stages: ArrayLike, terminal: ArrayLike) -> Array:
        """One number for each row of a plan."""
        rows = np.empty(self.row_count)
        self.stage_part(rows)[:], self.terminal_part(rows)[:] = stages, terminal
        return rows

    def stage_part(self, rows: Array) -> Array:
        """A view with one row a stage."""
        return rows[: self.stage_row_count].reshape(self.horizon, self.model.row_count, *rows.shape[1:])

    def terminal_part(self, rows: Array) -> Array:
        return rows[self.stage_row_count :]

    @cached_property
    def block_starts(self) -> Indices:
        """Over a long horizon, late stages are corrected in blocks, which keeps the problems small."""
        A, B, gain = self.scaling.A, self.scaling.B, self.gain
        longest, held, settled = 1, A + B @ gain, np.ix_(self.scaling.rest.settled, self.scaling.rest.settled)
        is_blocked = self.horizon > _LONGEST_UNBLOCKED and not self.terminal.steps
        while is_blocked and longest < _BLOCK_SHARE * self.horizon:
            held = A @ held + B @ gain
            if spectral_radius(held[settled]) > 1 + NO_ROOM:  # feedback that is held this long overshoots
                break
            longest += 1
        starts = [0]
        while starts[-1] < self.horizon:
            starts.append(starts[-1] + int(np.clip(_BLOCK_SHARE * starts[-1], 1, max(longest // 2, 1))))
        return np.array(starts[:-1])

    @cached_property
    def free_blocks(self) -> Indices:
        """The starts of the blocks whose input a plan chooses, and which may have slack."""
        return self.block_starts[self.block_starts < self.free_steps]

    @cached_property
    def block_lengths(self) -> Indices:
        return np.diff(self.block_starts, append=self.horizon)

    def rounded(self, action: Array) -> Array:
        """`action` as a float32 action space will receive it."""
        clipped = list(map(min, map(max, action.tolist(), self._low32), self._high32))
        return np.array(array("f", clipped).tolist())  # quicker than NumPy's conversions

    @cached_property
    def _repair(self) -> ca.Function:
        z = self.model.symbol()
        return ca.Function("repair", [z], [repaired_input(self.model, z, np.zeros(self.model.row_count))])

    def admissible(self, stage: Array) -> Array:
        """The input of `stage` rounded, and pulled towards the steady input until it meets every hard row."""
        model, centre = self.model, self.scaling.rest.point[self.model.state_dim :]
        n, size, action = model.state_dim, model.size, stage[model.state_dim : model.size]
        if model.rows_to_repair.any():
            action = (
                self._repair(np.concatenate([stage[:n], self.rounded(action), stage[size:]])).full().ravel()
            )
        action = centre if math.isnan(sum(action.tolist())) else self.rounded(action)
        for share in _PULLS:
            pulled = self.rounded(centre + share * (action - centre))
            if not (
                model.rows(np.concatenate([stage[:n], pulled, stage[size:]])).full()[model.soft_count :] > 0
            ).any():
                break
        return self.applied(np.concatenate([stage[:n], pulled, stage[size:]]), pulled)

    def applied(self, stage: Array, action: Array) -> Array:
        """`action`, which is the input of `stage`, unless a shut valve changes it."""
        if self.model.applied is None:
            return action
        applied = self.model.applied(stage).full().ravel()
        return action if (applied == action).all() else applied


def last_inset(scaling: Scaling, options: Options, horizon: int) -> Array:
    """How far inside each row the last stage of a plan has to stay."""
    inset = row_margins(scaling, options)
    inset[: scaling.model.soft_count] += horizon * options.tightening
    return inset


def row_margins(scaling: Scaling, options: Options) -> Array:
    """How far `margin` and `state_error` move each row, in the row's own units.

    What they do to a curved row depends on where the plan is, so that is left to `Tube`.
    """
    n = scaling.model.state_dim
    return (
        np.abs(scaling.row_jacobians[:, :n])
        @ ((options.margin + options.state_error) / scaling.state_scale)
        * scaling.widths
        * scaling.model.linear_rows
    )
