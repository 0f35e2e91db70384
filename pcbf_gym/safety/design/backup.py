"""Designing around a backup policy, which takes the place of a steady state.

The policy is simulated from many states. Where it ends up is the operating point, and how long it takes to
show whether it is safe sets the usual length of a plan's tail. No verdict rests on either.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.sweep import Sweep, repeated
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import Rest, states_that_matter
from pcbf_gym.model.rows.repair import repaired_input
from pcbf_gym.model.scales import Bounds
from pcbf_gym.safety.certify.settling import MOST_STEPS
from pcbf_gym.safety.certify.tail import AT_ITS_PEAK, SPARE_STEPS, span_starts, tail_rows
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import BackupCheck, TerminalSet
from pcbf_gym.safety.design.terminal.verification import NotInvariantError
from pcbf_gym.safety.tolerances import BACKUP_INPUT_MARGIN

_STARTS, _LONG_RUN = 192, 1_000
_FEWEST_STEPS, _MOST_USUAL_STEPS = 20, 400
_STILL = 0.01  # of the room: a path that comes no nearer to a bound in 5,000 steps has stopped
_RESTS_ON_IT = 1e-3  # of a row's size: with no more room than this, the backup comes to rest on that bound
_CRAMPED = 0.25  # of the least room that the best path has
_OPEN_REACH = 3.0  # units: along an open side, about what an ordinary horizon can reach


def with_backup(model: Model, policy: ca.Function) -> Model:
    """`policy(x, p)`, kept exactly within the input rows whatever its own rounding."""
    x, p = ca.SX.sym("x", model.state_dim), ca.SX.sym("p", len(model.parameters))
    u = policy(x, p)
    if model.actions is None:
        u = model.clip_input(u)
    if model.actions is None and model.rows_to_repair.any():
        rest = Rest(model.inner_point, np.ones(x.numel(), bool))
        sizes = Scaling.at(model, Bounds.of(model), rest).widths
        u = repaired_input(model, ca.vertcat(x, u, p), BACKUP_INPUT_MARGIN * sizes)
    return replace(model, backup=ca.Function("backup", [x, p], [ca.densify(u)]))


@np.errstate(all="ignore")
def moving_scaling(model: Model) -> Scaling:
    """At the point with the most room among those where the model's backup has gone on safely for long."""
    bounds, n = Bounds.of(model), model.state_dim
    starts = _starts(model, bounds, bounds.middle[:n], bounds.size[:n])
    ends, values = paths(model, starts, _LONG_RUN)
    is_safe = (values <= 0).all(axis=(0, 2))
    if not is_safe.any():  # it may be safe only once it has settled, as from a start that no plan would reach
        is_safe = (values[_LONG_RUN // 2 :] <= 0).all(axis=(0, 2))
    if not is_safe.any():
        raise NotInvariantError(_counterexample(starts, values))
    room = -values[_LONG_RUN // 2 :, is_safe].max(axis=0)
    merits = _merits(room, np.abs(values[0]).max(axis=0))
    later_ends, lasts = _much_later(model, ends[is_safe, :n], room.max(axis=0))
    best = np.where(lasts | ~lasts.any(), merits, -np.inf).argmax()
    point, settled = (later_ends if lasts.any() else ends[is_safe])[best], states_that_matter(model, bounds)
    # What runs freely would otherwise be far out, where float32 is coarse.
    point[:n] = np.where(settled, point[:n], starts[is_safe][best])
    point[:n] -= model.periods * np.round(point[:n] / np.where(model.periods > 0, model.periods, np.inf))
    return Scaling.at(model, bounds, Rest(point, settled))


def _merits(room: Array, sizes: Array) -> Array:
    """Of paths with this room in each row. Being far from most obstacles is no excuse for touching one."""
    shares = room / np.maximum(room.max(axis=0), 1e-300)
    least = shares[:, room.max(axis=0) > _RESTS_ON_IT * sizes].min(axis=1, initial=1.0)
    return np.sqrt(shares).sum(axis=1) * (least >= _CRAMPED * least.max())


def _much_later(model: Model, states: Array, room: Array) -> tuple[Array, Mask]:
    """A slow plant is still on its way, and may yet come to rest on a bound. Returns where each path ends,
    and whether it is safe and no longer nears any bound."""
    halfway, earlier = paths(model, states, MOST_STEPS // 2, keeps_all=False)
    ends, later = paths(model, halfway[:, : model.state_dim], MOST_STEPS // 2, keeps_all=False)
    is_kept = (np.maximum(earlier, later) <= 0) & (later - earlier <= _STILL * room)
    return ends, np.asarray(is_kept[0].all(axis=1))


def _counterexample(starts: Array, values: Array) -> str:
    is_broken = np.asarray(~(values <= 0).all(axis=2))
    latest = is_broken.argmax(axis=0).argmax()
    step = is_broken[:, latest].argmax()
    return (
        f"The backup did not keep the constraints for {_LONG_RUN:,} steps from any of {len(starts)} states "
        f"across the state set. From {starts[latest]} it lasted longest, and broke row "
        f"{values[step, latest].argmax()} after {step} steps. It must be able to go on for ever, as a loiter "
        "circle or a full stop can."
    )


def sampled_states(scaling: Scaling) -> Array:
    """Across the bounds."""
    n = scaling.model.state_dim
    reach = scaling.rest.point[:n] + np.outer([-1, 1], _OPEN_REACH * scaling.state_scale)
    sides = np.array([scaling.bounds.low[:n], scaling.bounds.high[:n]])
    low, high = np.where(np.isfinite(sides), sides, reach)
    return _starts(scaling.model, scaling.bounds, (low + high) / 2, (high - low) / 2)


@np.errstate(all="ignore")
def usual_steps(scaling: Scaling) -> int:
    """Enough for each row to reach its peak under the backup, or to break where it has no peak."""
    model = scaling.model
    values = paths(model, sampled_states(scaling), _LONG_RUN)[1] / scaling.widths[: model.soft_count]
    values = np.nan_to_num(values[:, (values[0] <= 0).all(axis=1)], nan=np.inf)
    peaks = values.max(axis=0)
    to_peak = (values >= peaks - AT_ITS_PEAK * np.maximum(peaks - values[0], 1)).argmax(axis=0).max(axis=1)
    is_broken = values.max(axis=2) > 0
    runs_away = is_broken[-1] & is_broken[_LONG_RUN // 2 :].all(axis=0) & (to_peak > _MOST_USUAL_STEPS)
    needed = np.where(runs_away | ~np.isfinite(peaks).all(axis=1), is_broken.argmax(axis=0), to_peak)
    return int(np.clip(math.ceil(SPARE_STEPS * needed.max(initial=0)), _FEWEST_STEPS, _MOST_USUAL_STEPS))


def backup_set(scaling: Scaling, steps: int, check: BackupCheck, description: str) -> TerminalSet:
    """Its residual is that of a tail that stands still. `certify/tail.py` gives a real one's."""
    model, n = scaling.model, scaling.model.state_dim
    x, last, planned = ca.SX.sym("x", n), model.symbol(), model.symbol("planned")
    parameters = planned[model.size :, 0]
    rows = (model.smooth_rows(last) / scaling.widths)[tail_rows(model).tolist()]
    following = model.backed_up(model.successor(last), parameters + model.parameter_rates)
    return TerminalSet(
        kind="backup",
        description=description,
        proved=False,
        set=None,
        residual=ca.Function("residual", [last], [ca.vertcat(*[rows] * len(span_starts(steps)), -1)]),
        equalities=0,
        finish=ca.Function("finish", [x, planned], [model.backed_up(x, parameters)]),
        extend=ca.Function("extend", [last, planned], [last, following]),
        centre=None,
        steps=steps,
        check=check,
    )


def _starts(model: Model, bounds: Bounds, centre: Array, half_widths: Array) -> Array:
    """Half of them all over the box, and the others ever nearer to its centre. Then a few in whole numbers,
    since counters and switches take no others."""
    n = model.state_dim
    half_widths = np.where(model.periods > 0, model.periods / 2, half_widths)
    shares = np.geomspace(100.0, 0.01, _STARTS).clip(max=1.0)[:, None]
    starts = centre + shares * np.random.default_rng(0).uniform(-1, 1, (_STARTS, n)) * half_widths
    whole = np.round(starts[::6]) if model.has_jumps else starts[:0]
    return np.vstack([starts, whole]).clip(bounds.low[:n], bounds.high[:n])


def paths(model: Model, starts: Array, steps: int, keeps_all: bool = True) -> tuple[Array, Array]:
    """Each last `(x, u)` under the backup, and the state rows: steps by starts by rows, or their peaks."""
    states, ends = starts.copy(), np.zeros((len(starts), model.size))
    values = np.full((steps if keeps_all else 1, len(starts), model.soft_count), -np.inf)
    by_step = values if keeps_all else repeated(values[0], steps)

    def step(x: ca.SX, peaks: ca.SX) -> dict[str, ca.SX]:
        z = model.backed_up(x, ca.SX(model.parameters))
        rows = model.rows(z)[: model.soft_count]
        return {
            "x": model.successor(z),
            "z": z[: model.size],
            "peaks": ca.if_else(rows <= peaks, peaks, rows),
        }

    carried = {"x": repeated(states, steps), "peaks": by_step}
    Sweep(step, carried, {**carried, "z": repeated(ends, steps)}, np.full(steps, len(starts))).run()
    return ends, values
