"""How a linearised plan responds to nudges in its inputs: to given ones, and to each in turn."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.algebra import Matrix, constant, split_rows, stack
from pcbf_gym.compile.lanes import padded, with_slack
from pcbf_gym.compile.sweep import Body, Run, Sweep, Views, copying, in_turn, repeated, side_by_side
from pcbf_gym.safety.certify.linearisation import Linearisation

_MOST_ENTRIES_TO_UNROLL = 48  # of a stage; the code grows with their square


class Prediction:
    """Set `origin` and each stage's `nudges`, `run()`, and read the moved `plan` and its rows' `values`."""

    def __init__(self, linearisation: Linearisation) -> None:
        self._linearisation, problem = linearisation, linearisation.problem
        horizon, m = problem.horizon, problem.model.input_dim
        self.origin, self.nudges = np.zeros(m), np.zeros((horizon + 1, m))
        self.plan, self.values = linearisation.plan.copy(), with_slack(problem.row_count)
        changes, stages = np.zeros((horizon + 1, problem.model.size)), np.arange(horizon)
        alone = problem.block_starts[(problem.block_lengths == 1) & (problem.block_starts > 0)]
        roles = np.column_stack([stages == 0, np.isin(stages, problem.block_starts), np.isin(stages, alone)])

        reads = {
            "z": linearisation.plan[:-1],
            "change": changes[:-1],
            "nudge": self.nudges[:-1],
            "gap": linearisation.gaps,
        }
        reads |= {
            "origin": repeated(self.origin, horizon),
            "gain": linearisation.gains,
            "role": roles.astype(float),
        }
        reads |= {
            "values": problem.stage_part(linearisation.values),
            **linearisation.changing_row_jacobians(),
        }
        reads |= (
            {}
            if problem.model.is_linear
            else {"jacobians": linearisation.jacobians, "counter": linearisation.counters}
        )
        writes = {"change": changes[1:], "z": self.plan[:-1], "values": problem.stage_part(self.values)}
        self._stages = Sweep(self._stage, reads, writes)
        reads = {"z": linearisation.plan[-1:], "change": changes[-1:], "nudge": self.nudges[-1:]}
        reads |= {
            "values": problem.terminal_part(linearisation.values)[None],
            "jacobians": linearisation.terminal_jacobian[None],
        }
        writes = {"z": self.plan[-1:], "values": problem.terminal_part(self.values)[None]}
        self._end = Sweep(self._last_stage, reads, writes)
        self.run = in_turn([self._stages.run, self._end.run])

    def _stage(self, z: ca.SX, change: ca.SX, gap: ca.SX, role: ca.SX, **given: ca.SX) -> dict[str, ca.SX]:
        scaling, model = self._linearisation.problem.scaling, self._linearisation.problem.model
        n, (is_first, starts_block, is_alone) = model.state_dim, ca.vertsplit(role)
        fresh = given["gain"] @ change[:n] + given["nudge"]
        fresh += is_first * (given["origin"] - z[n : model.size]) / scaling.input_scale
        if "counter" in given:  # left to grow, a gap could carry the plan to where the plant is steeper
            fresh += is_alone * (given["counter"] @ gap)
        change = ca.vertcat(change[:n], ca.if_else(starts_block, fresh, change[n:]))
        following = given.get("jacobians", constant(scaling.jacobians, z)) @ change + gap
        return {
            "change": ca.vertcat(following, change[n:]),
            "z": self._moved(z, change),
            "values": given["values"] + self._linearisation.rows_of(change, given.get("row_jacobians")),
        }

    def _last_stage(
        self, z: ca.SX, change: ca.SX, nudge: ca.SX, values: ca.SX, jacobians: ca.SX
    ) -> dict[str, ca.SX]:
        change = ca.vertcat(change[: self._linearisation.problem.model.state_dim], nudge)
        return {"z": self._moved(z, change), "values": values + jacobians @ change}

    def _moved(self, z: ca.SX, change: ca.SX) -> ca.SX:
        scale = self._linearisation.problem.scaling.scale
        return ca.vertcat(z[: len(scale)] + scale * change, z[len(scale) :, 0])


def chained_jacobians(
    linearisation: Linearisation,
    rows_of: Callable[..., Matrix],
    its_reads: dict[str, Array],
    row_count: int,
    jacobians: Array,
) -> Run:
    """A step that fills `jacobians`: of each stage's rows and then the terminal residual, along each nudge.

    `rows_of(change, **its_reads)` is what a change in a stage's `(x, u)` does to its `row_count` rows.
    The last stage's input is a block of its own, if it is planned at all.
    """
    problem, horizon = linearisation.problem, linearisation.problem.horizon
    n, m = problem.model.state_dim, problem.model.input_dim
    columns = jacobians.shape[1]

    def stage(
        change: Matrix, feeds_back: Matrix, gain: Matrix, jacobians: Matrix, **given: Matrix
    ) -> dict[str, Matrix]:
        state, held = split_rows(change, n)
        inputs = feeds_back * (gain @ state) + (1 - feeds_back) * held
        change = stack(state, inputs)
        return {"change": stack(jacobians @ change, inputs), "jacobians": rows_of(change, **given)}

    unit_changes = np.tile(np.eye(n + m, m, -n), columns // m)
    changes = padded(n + m, columns)[:, :columns]
    of_stages, of_end = np.split(jacobians, [horizon * row_count])
    stages, starts = np.arange(horizon)[:, None], np.append(problem.block_starts, horizon).repeat(m)[:columns]
    feeds_back = side_by_side(((stages > starts) & np.isin(stages, problem.block_starts)).astype(float), -1)
    own = {"change": repeated(changes, horizon), "feeds_back": feeds_back[:, None]}
    writes = {"change": own["change"], "jacobians": of_stages.reshape(horizon, row_count, columns)}
    shared = {"gain": linearisation.gains, "jacobians": linearisation.jacobians, **its_reads}
    # A linear plant needs it only once.
    by_column = _in_numpy if problem.model.is_linear or n + m > _MOST_ENTRIES_TO_UNROLL else _side_by_side
    through_stages = by_column(stage, shared, own, writes, (stages >= starts).sum(axis=1))
    at_end = by_column(
        lambda change, jacobians: {"jacobians": jacobians @ change},
        {"jacobians": linearisation.terminal_jacobian[None, : len(of_end)]},
        {"change": changes[None]},
        {"jacobians": of_end[None]},
        np.array([columns]),
    )
    held = changes[n:, : m * len(problem.block_starts)]
    clear_held = copying(np.zeros_like(held), held)
    return in_turn([copying(unit_changes, changes), through_stages, clear_held, at_end])


def _side_by_side(body: Body, shared: Views, own: Views, writes: Views, counts: Indices) -> Run:
    """At stage `i`, run `body` on each of the first `counts[i]` columns of `own` and `writes`."""
    own, writes = ({name: view.swapaxes(1, 2) for name, view in views.items()} for views in (own, writes))
    reads = {name: repeated(view, own["change"].shape[1], 1) for name, view in shared.items()}
    return Sweep(body, {**reads, **own}, writes, counts).run


def _in_numpy(body: Body, shared: Views, own: Views, writes: Views, counts: Indices) -> Run:
    @np.errstate(all="ignore")  # as in machine code
    def run() -> None:
        for i, count in enumerate(counts.tolist()):
            reads = {name: view[i, :, :count] for name, view in own.items()}
            results = body(**reads, **{name: view[i] for name, view in shared.items()})
            for name, view in writes.items():
                view[i, :, :count] = results[name]

    return run
