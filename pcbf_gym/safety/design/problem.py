"""The one description of the barrier and filter problems that every solver and the certificate read.

A plan is an array of `N + 1` stages, each a row `(x, u, p)`. The last input is the one that would follow.
With a backup, the last stage is the first of a tail, for which the terminal rows stand.
Its rows are each stage's in turn, then the terminal ones, and every one of them asks `value + margin <= 0`.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array, Indices, Mask
from pcbf_gym.model.rows.idle import idle_rows
from pcbf_gym.safety.design import hovering, margins
from pcbf_gym.safety.design.lqr import responses, spectral_radius
from pcbf_gym.safety.design.scaling import SHORTEST_REACH, Scaling
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.tolerances import BACKUP_RESERVE, NO_ROOM

_LONGEST_UNBLOCKED = 120
_BLOCK_SHARE = 0.1  # of the steps before it


class TailTerms(NamedTuple):
    """The arguments of `margins_from` at one stage of a tail, and whether each source of error counts."""

    fixed: Any
    floor: Any
    terms: Any
    has_tube: Array


class Problem:
    def __init__(self, scaling: Scaling, horizon: int, terminal: TerminalSet, options: Options) -> None:
        self.scaling, self.model, self.horizon = scaling, scaling.model, horizon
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
        asked[:, :soft] += stages * options.tightening
        self.fixed_margins = self.joined(asked / scaling.widths, 0.0)
        self.floors = margins.floors(scaling, horizon, self.terminal_jacobian, self.repeats)
        touches = np.abs(self.terminal_rows(scaling.stage).full().ravel()) < NO_ROOM
        has_room = self.joined(
            ~scaling.resting_rows, ~self.is_equality & ~(touches & scaling.resting_rows.any())
        )
        for row in scaling.rows_touched_when_shut:
            self.stage_part(has_room)[:, row] = 0.0
            self.terminal_part(has_room)[self.terminal.equalities + self.terminal.model_rows.index(row)] = 0.0
        self.terms = margins.reserve_terms(
            scaling, horizon + self.terminal.steps, self.joined(stages, horizon), has_room
        )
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
        return np.tile(self.scaling.regulator.gain, (min(self.horizon, SHORTEST_REACH), 1, 1))

    def _adapt_margins_to_backup(self) -> None:
        """A backup may saturate, and may come to rest just inside a bound."""
        model = self.model
        self.stage_part(self.terms[-1])[:, model.clipped_rows] = 0.0
        clearance = self.joined((np.arange(self.horizon)[:, None] > 0) * self._clearances, 0.0)
        hovers = clearance > 0
        self.floors[:, hovers] = np.outer(hovering.FLOORS, clearance[hovers])
        self.terms[-1, hovers], self.has_tube[hovers, 1] = 1.0, 0.0

    @cached_property
    def _clearances(self) -> Array:
        return np.pad(hovering.clearances(self.scaling), (0, self.model.row_count - self.model.soft_count))

    def tail_terms(self, age: ca.SX) -> TailTerms:
        """For the model's `tail_rows`. A backup keeps the input rows by itself, though a manoeuvre's feedback
        does not. The state rows get a reserve that grows over the usual steps."""
        scaling, model, steps, rows = self.scaling, self.model, self.terminal.steps, self.model.tail_rows
        is_soft, clearance = (np.arange(model.row_count) < model.soft_count)[rows], self._clearances[rows]
        hovers, no_rows = clearance > 0, np.zeros((0, model.size))
        least_growth = margins.floors(scaling, 2, no_rows, np.zeros(0, int))[1, model.row_count :][rows]
        reserve = np.minimum(BACKUP_RESERVE, scaling.room[rows] / 4) / (steps + 1)
        growing = (
            (self.horizon + age) * least_growth + (ca.fmin(age, steps) + 1) * reserve,
            least_growth + reserve,
        )
        floor = [
            each * ~hovers + share * clearance for each, share in zip(growing, hovering.FLOORS, strict=True)
        ]
        has_room = is_soft & (hovers | ~scaling.resting_rows[rows])
        terms = [self.horizon + ca.fmin(age, steps), *self.terms[1:-1, 0], has_room.astype(float)]
        fixed = is_soft * (last_inset(scaling, self.options, self.horizon) / scaling.widths)[rows]
        return TailTerms(
            fixed, floor, terms, np.column_stack([is_soft | model.has_clock, is_soft & ~hovers]).astype(float)
        )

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
    def block_lengths(self) -> Indices:
        return np.diff(self.block_starts, append=self.horizon)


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
