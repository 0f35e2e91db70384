"""A backup for a plant that rests in all but an angle, as a motor's currents do while its rotor turns."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Mask
from pcbf_gym.compile.algebra import solve_definite
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import rests, states_that_matter
from pcbf_gym.model.scales import Bounds
from pcbf_gym.safety.design.scaling import Scaling

_INPUT_WEIGHT = 1e-6  # so small that the policy cancels what the angle does; it only picks among equal inputs


def turns_by_itself(model: Model) -> bool:
    """Whether a bound depends on an angle that moves, and that no input can stop."""
    z = model.symbol()
    moves = [not ca.is_equal(each, z[k]) for k, each in enumerate(ca.vertsplit(model.successor(z)))]
    return bool(((model.periods > 0) & moves & ~_steered_states(model)).any())


def holding_policy(model: Model) -> ca.Function | None:
    """The input that brings the other states nearest to a steady value, by the regulator's measure."""
    bounds, n = Bounds.of(model), model.state_dim
    held = states_that_matter(model, bounds) & (model.periods == 0) & _steered_states(model)
    rest = next(rests(model, bounds, settled=held), None) if model.periods.any() and held.any() else None
    if rest is None or not (scaling := Scaling.at(model, bounds, rest)).regulator.stabilises:
        return None
    x, p, change = (ca.SX.sym("z", size) for size in (n, len(model.parameters), model.input_dim))
    middle = model.inner_point[n:]
    successor = model.smooth_successor(ca.vertcat(x, middle + scaling.input_scale * change, p))
    miss = (successor - rest.point[:n]) / scaling.state_scale
    miss, B = ca.substitute([miss, ca.jacobian(miss, change)], [change], [ca.SX.zeros(change.shape)])
    weighted = B.T @ ca.sparsify(ca.DM(scaling.regulator.cost))
    price = (
        _INPUT_WEIGHT * np.trace(scaling.B.T @ scaling.regulator.cost @ scaling.B) * np.eye(model.input_dim)
    )
    best = -solve_definite(price + weighted @ B, weighted @ miss)
    within_range = best / ca.fmax(ca.mmax(ca.fabs(best)), 1.0)  # clipping would turn its direction
    return ca.Function("backup", [x, p], [middle + scaling.input_scale * within_range])


def _steered_states(model: Model) -> Mask:
    """Those that an input acts on, now or at any later step."""
    n = model.state_dim
    depends = model.successor_pattern
    found = depends[:, n : model.size].any(axis=1)
    for _ in range(n):
        found = found | depends[:, :n][:, found].any(axis=1)
    return np.asarray(found)
