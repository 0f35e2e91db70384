"""Designing around a backup policy, which takes the place of a steady state.

The policy is simulated from many states. Where it ends up seeds the scaling, and how long it takes to show
whether it is safe sets the number of steps for which each plan is checked under it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.sweep import Sweep
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import Rest, states_that_matter
from pcbf_gym.model.rows.repair import repaired_input
from pcbf_gym.model.scales import Bounds
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.design.terminal.verification import NotInvariantError
from pcbf_gym.safety.tolerances import BACKUP_INPUT_MARGIN

_STARTS, _LONG_RUN = 192, 1_000
_FEWEST_STEPS, _MOST_STEPS = 20, 400
_SPARE_STEPS = 1.25  # times those that the slowest sample needed
_AT_ITS_PEAK = 0.01  # of a row's rise, or of a unit if that is more
_OPEN_REACH = 3.0  # units: along an open side, about what an ordinary horizon can reach


def with_backup(model: Model, policy: ca.Function) -> Model:
    """`policy(x, p)`, kept exactly within the input rows whatever its own rounding."""
    x, p = ca.SX.sym("x", model.state_dim), ca.SX.sym("p", len(model.parameters))
    u = policy(x, p)
    if model.actions is None:
        u = model.clip_input(u)
    if model.actions is None and model.rows_to_repair.any():
        sizes = Scaling.at(model, Bounds.of(model), Rest(model.inner_point, np.ones(x.numel(), bool))).widths
        u = repaired_input(model, ca.vertcat(x, u, p), BACKUP_INPUT_MARGIN * sizes)
    return replace(model, backup=ca.Function("backup", [x, p], [ca.densify(u)]))


@np.errstate(all="ignore")
def moving_scaling(model: Model) -> Scaling:
    """At the point with the most room among those where the model's backup has gone on safely for long."""
    bounds, n = Bounds.of(model), model.state_dim
    starts = _starts(model, bounds, bounds.middle[:n], bounds.size[:n])
    stages, values = _paths(model, starts)
    is_safe = (values <= 0).all(axis=(0, 2))
    if not is_safe.any():  # it may be safe only once it has settled, as from a start that no plan would reach
        is_safe = (values[_LONG_RUN // 2 :] <= 0).all(axis=(0, 2))
    if not is_safe.any():
        raise NotInvariantError(
            f"The backup did not keep the constraints for {_LONG_RUN:,} steps from any of {_STARTS} states "
            "across the state set. It must be able to go on for ever, as a loiter circle or a full stop can."
        )
    room = -values[_LONG_RUN // 2 :, is_safe].max(axis=0)
    best = np.flatnonzero(is_safe)[np.sqrt(room / np.maximum(room.max(axis=0), 1e-300)).sum(axis=1).argmax()]
    point, settled = stages[-1, best, : model.size].copy(), states_that_matter(model, bounds)
    # What runs freely would otherwise be far out, where float32 is coarse.
    point[:n] = np.where(settled, point[:n], starts[best])
    point[:n] -= model.periods * np.round(point[:n] / np.where(model.periods > 0, model.periods, np.inf))
    return Scaling.at(model, bounds, Rest(point, settled))


@np.errstate(all="ignore")
def steps_to_check(scaling: Scaling) -> int:
    """Enough for each row to reach its peak under the backup, or to break where it has no peak."""
    model, n = scaling.model, scaling.model.state_dim
    reach = scaling.rest.point[:n] + np.outer([-1, 1], _OPEN_REACH * scaling.state_scale)
    sides = np.array([scaling.bounds.low[:n], scaling.bounds.high[:n]])
    low, high = np.where(np.isfinite(sides), sides, reach)
    starts = _starts(model, scaling.bounds, (low + high) / 2, (high - low) / 2)
    values = _paths(model, starts)[1] / scaling.widths[: model.soft_count]
    values = np.nan_to_num(values[:, (values[0] <= 0).all(axis=1)], nan=np.inf)
    peaks = values.max(axis=0)
    to_peak = (values >= peaks - _AT_ITS_PEAK * np.maximum(peaks - values[0], 1)).argmax(axis=0).max(axis=1)
    is_broken = values.max(axis=2) > 0
    runs_away = is_broken[-1] & is_broken[_LONG_RUN // 2 :].all(axis=0) & (to_peak > _MOST_STEPS)
    needed = np.where(runs_away | ~np.isfinite(peaks).all(axis=1), is_broken.argmax(axis=0), to_peak)
    return int(np.clip(math.ceil(_SPARE_STEPS * needed.max(initial=0)), _FEWEST_STEPS, _MOST_STEPS))


def backup_set(scaling: Scaling, steps: int, inset: Array, description: str) -> TerminalSet:
    """The end of a plan whose last `steps` stages follow the backup."""
    model, n, soft = scaling.model, scaling.model.state_dim, scaling.model.soft_count
    x, last, planned = ca.SX.sym("x", n), model.symbol(), model.symbol("planned")
    parameters = planned[model.size :, 0]
    rows = (model.smooth_rows(last) + inset) / scaling.widths
    following = model.backed_up(model.successor(last), parameters)
    return TerminalSet(
        kind="backup",
        description=description,
        proved=False,
        set=None,
        residual=ca.Function("residual", [last], [rows[:soft]]),
        equalities=0,
        finish=ca.Function("finish", [x, planned], [model.backed_up(x, parameters)]),
        extend=ca.Function("extend", [last, planned], [last, following]),
        centre=None,
        model_rows=tuple(range(soft)),
        steps=steps,
    )


def _starts(model: Model, bounds: Bounds, centre: Array, spread: Array) -> Array:
    """Half of them all over the box, and the others ever nearer to its centre."""
    n = model.state_dim
    spread = np.where(model.periods > 0, model.periods / 2, spread)
    shares = np.geomspace(100.0, 0.01, _STARTS).clip(max=1.0)[:, None]
    offsets = np.random.default_rng(0).uniform(-1, 1, (_STARTS, n))
    return (centre + shares * offsets * spread).clip(bounds.low[:n], bounds.high[:n])


def _paths(model: Model, starts: Array) -> tuple[Array, Array]:
    """The stages under the backup, and their state rows: steps by starts by entries."""
    states = np.zeros((_LONG_RUN + 1, *starts.shape))
    stages = np.zeros((_LONG_RUN, len(starts), model.size))
    values, states[0] = np.zeros((_LONG_RUN, len(starts), model.soft_count)), starts

    def step(x: ca.SX) -> dict[str, ca.SX]:
        z = model.backed_up(x, ca.SX(model.parameters))
        return {"x": model.successor(z), "z": z[: model.size], "values": model.rows(z)[: model.soft_count]}

    writes = {"x": states[1:], "z": stages, "values": values}
    Sweep(step, {"x": states[:-1]}, writes, np.full(_LONG_RUN, len(starts))).run()
    return stages, values
