"""For a small linear plant with one input, the safe actions in closed form: the filter becomes a clip.

The states with a zero-slack plan are computed once, backwards along the horizon, by eliminating the input.
The result is used only after a proof that it is invariant, which stands in for the rollout of each plan.
Sets are in scaled units, counted from its steady state.
"""

from __future__ import annotations

import itertools
from functools import lru_cache

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Body, Sweep
from pcbf_gym.model import Polytope
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.results import SAFE, Answers, FilterResult
from pcbf_gym.safety.tolerances import FAR, PROOF
from pcbf_gym.sets.convex import essential_rows

MOST_STATES = 3
_MOST_ROWS = 80
_MOST_STAGES = 100
_THICKNESS = 1e-6  # given to terminal equalities, so that the sets have an interior
_SAME_SET = 1e-5  # a hundredth of what the actions may differ from the paper's
_CHUNK = 512  # states a call

Rows = tuple[Array, Array]


DOES_NOT_APPLY, PASSES, CORRECTS = range(3)


class Clip(Record):
    """The closed form for one `state`. Where it applies, `run` makes the proposal in `action` safe."""

    def __init__(self, answer: Body, state_dim: int) -> None:
        self.state, self.action, self._answer = np.zeros(state_dim), np.zeros(1), np.zeros(3)
        self._work_out = Sweep(
            answer, {"x": self.state[None], "u": self.action[None]}, {"answer": self._answer[None]}
        )

    @routine
    def run(self) -> int:
        self._work_out.run()
        applies, passes, clipped = self._answer[0], self._answer[1], np.float32(self._answer[2])
        if applies != 1.0:
            return DOES_NOT_APPLY
        if passes == 1.0 or clipped == self.action[0]:
            return PASSES
        self.action[0] = clipped
        return CORRECTS


class SafeInterval:
    """`lowest(x) <= u <= highest(x)`. Where no action is safe with margins, the interval is empty."""

    def __init__(self, problem: Problem, H: Array, h: Array) -> None:
        self._problem, self._H, self._h = problem, H, h
        n = problem.model.state_dim
        self._states, self._proposals = np.zeros((_CHUNK, n)), np.zeros((_CHUNK, 1))
        self._answers = np.zeros((_CHUNK, 3))
        self._many = Sweep(self._answer, {"x": self._states, "u": self._proposals}, {"answer": self._answers})
        self.one = Clip(self._answer, n)
        self._state, self._action, self._run = self.one.state, self.one.action, self.one.run

    def clip(self, state: Array, proposal: Array) -> FilterResult | None:
        """None where the interval does not apply."""
        self._state[...], self._action[...] = state, proposal
        outcome = self._run()
        if outcome == DOES_NOT_APPLY:
            return None
        return FilterResult(self._action.copy(), SAFE, 0.0, outcome == CORRECTS, False)

    def clip_many(self, states: Array, proposals: Array) -> Answers:
        applies, passes, clipped = self.answers(states, proposals).T
        is_kept = (applies != 1.0) | (passes == 1.0)
        return Answers(
            applies == 1.0, np.where(is_kept, proposals[:, 0], clipped.astype(np.float32))[:, None]
        )

    def answers(self, states: Array, proposals: Array) -> Array:
        """For each proposal: whether the interval applies, whether the proposal is in it, and its clip."""
        answers = np.empty((len(states), 3))
        for start in range(0, len(states), _CHUNK):
            count, part = min(_CHUNK, len(states) - start), slice(start, start + _CHUNK)
            self._states[:count], self._proposals[:count] = states[part], proposals[part]
            self._many.run_range(0, count)
            answers[part] = self._answers[:count]
        return answers

    def applies(self, state: Array) -> bool:
        return bool(self.answers(state[None], np.zeros((1, 1)))[0, 0] == 1.0)

    def _answer(self, x: ca.SX, u: ca.SX) -> dict[str, ca.SX]:
        scaling, model = self._problem.scaling, self._problem.model
        rest, held_input = np.split(scaling.rest.point, [model.state_dim])
        room = self._h - constant(self._H[:, :-1] / scaling.state_scale, x) @ (x - rest)
        lowest, highest, free = ca.SX(model.low[-1]), ca.SX(model.high[-1]), ca.SX(np.inf)
        for row, effect in enumerate(self._H[:, -1] / scaling.input_scale):
            if effect > 0:
                highest = ca.fmin(highest, held_input + room[row] / effect)
            elif effect < 0:
                lowest = ca.fmax(lowest, held_input + room[row] / effect)
            else:
                free = ca.fmin(free, room[row])
        low32, high32 = (float(bound[0]) for bound in model.input_bounds_float32)
        clipped = ca.fmin(ca.fmax(ca.fmin(ca.fmax(u, lowest), highest), low32), high32)
        is_number = (u < 1) + (u > 0) > 0  # CasADi would simplify `u == u`
        is_inside = ca.mmax(model.rows(ca.vertcat(x, held_input))[: model.soft_count]) <= 0
        applies = (ca.sum1(ca.fabs(x)) < np.inf) * is_inside * is_number * (free >= 0) * (lowest <= highest)
        return {"answer": ca.if_else(applies, ca.vertcat(1, (lowest <= u) * (u <= highest), clipped), 0)}


def safe_interval(problem: Problem) -> SafeInterval | None:
    """None where the closed form does not apply, is too large or cannot be proved."""
    scaling, model, options = problem.scaling, problem.model, problem.options
    is_small = model.input_dim == 1 and model.state_dim <= MOST_STATES and problem.horizon <= _MOST_STAGES
    is_plain = model.is_linear and options.backend == "fast" and options.lyapunov is None
    is_compact = ((model.high - model.low) / scaling.scale < FAR).all() and not scaling.resting_rows.any()
    if not (is_small and is_plain and is_compact):
        return None
    rows = _proved_rows(problem)
    return None if rows is None else SafeInterval(problem, *rows)


@lru_cache(maxsize=16)
def _proved_rows(problem: Problem) -> Rows | None:
    try:
        inner, *outer = (_next_states(problem, rows) for rows in _terminal_rows(problem))
        corners = Polytope(*inner).vertices()
        # A curved terminal set has no exact rows. It must make no difference which side they are on.
        if any((Polytope(*rows).vertices() @ inner[0].T - inner[1]).max() > _SAME_SET for rows in outer):
            return None
    except (ValueError, RuntimeError):  # too many rows, or too thin a set for Qhull
        return None
    # The kernel tests the state's own rows and the input's box in the plant's numbers, which is exact.
    H, h = (part[: len(inner[1])] for part in _pairs(problem, inner, 0))
    return (H, h) if _is_invariant(problem, SafeInterval(problem, H, h), corners) else None


def _terminal_rows(problem: Problem) -> list[Rows]:
    """Rows over the last stage: those of the terminal set, or of a cube within and one around its ball."""
    terminal, margins = problem.terminal, problem.terminal_part(problem.margins.aimed)
    room = -problem.terminal_rows(problem.scaling.stage).full().ravel() - margins
    if not terminal.is_ball:
        return [(problem.terminal_jacobian, room + _THICKNESS * problem.is_equality)]
    to_inner_cube = (1 - margins) * (1 - 1 / np.sqrt(terminal.row_count))
    return [(problem.terminal_jacobian, room - to_inner_cube), (problem.terminal_jacobian, room)]


def _next_states(problem: Problem, terminal_rows: Rows) -> Rows:
    """The states from which stages 1 to N of a plan can be completed."""
    rows = _eliminate_input(terminal_rows)
    for stage in range(problem.horizon - 1, 0, -1):
        rows = _eliminate_input(_pairs(problem, rows, stage))
    return rows


def _pairs(problem: Problem, target: Rows, stage: int) -> Rows:
    """The `(x, u)` whose successor meets `target`, and that are allowed at this stage."""
    scaling, (H, h), n = problem.scaling, target, problem.model.state_dim
    drift = (problem.model.local(scaling.rest.point).successor - scaling.stage[:n]) / scaling.state_scale
    room = scaling.room - problem.stage_part(problem.margins.aimed)[stage]
    return np.vstack([H @ scaling.jacobians, scaling.row_jacobians]), np.concatenate([h - H @ drift, room])


def _eliminate_input(pairs: Rows) -> Rows:
    """Fourier-Motzkin: every upper bound on the input must lie above every lower bound."""
    table = np.column_stack(pairs)
    slope = table[:, -2]
    upper, lower = table[slope > 0], table[slope < 0]
    combined = upper[:, None] * -lower[None, :, -2:-1] + lower[None] * upper[:, None, -2:-1]
    table = np.vstack([table[slope == 0], combined.reshape(-1, table.shape[1])])
    widths = np.linalg.norm(table[:, :-2], axis=1)
    if (table[:, -1] <= 0).any():
        raise ValueError("the set does not surround the steady state")
    binds = widths > PROOF * table[:, -1]
    H, h = table[binds, :-2] / widths[binds, None], table[binds, -1] / widths[binds]
    keep = essential_rows(H, h, np.zeros(H.shape[1]))
    if len(keep) > _MOST_ROWS:
        raise ValueError("too many rows")
    return H[keep], h[keep]


def _is_invariant(problem: Problem, interval: SafeInterval, corners: Array) -> bool:
    """Whether the interval is never empty wherever an action from it, rounded and disturbed, can lead.

    The states where it is not empty are a convex subset of the state set, so checking corners proves it.
    """
    scaling, states = problem.scaling, corners
    for spread in (problem.sources.rounding, problem.sources.disturbance):
        signs = np.array(list(itertools.product((-1, 1), repeat=spread.segments.shape[1])))
        for errors in (signs @ spread.segments.T, spread.corners.T):
            states = (states[:, None] + errors).reshape(-1, states.shape[1]) if len(errors) else states
    states = scaling.stage[: len(scaling.A)] + scaling.state_scale * states
    return bool(interval.answers(states, np.zeros((len(states), 1)))[:, 0].all())
