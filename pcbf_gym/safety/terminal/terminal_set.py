"""Every kind of terminal set in the one form that solvers and the certificate use."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from pcbf_gym.model import Ellipsoid, Plant, Polytope
from pcbf_gym.model.arrays import Array
from pcbf_gym.model.linearity import is_affine


@dataclass(frozen=True)
class TerminalSet:
    """Where plans end. `kind`, `description`, `proved` and `set` are public; `set` is None if it is flat.

    A plan's last stage `z = (x, u)` must meet `|residual(z)| <= 1` for an ellipsoid; otherwise the first
    `equalities` entries of `residual(z)` are zero and the others at most zero.
    """

    kind: str
    description: str
    proved: bool
    set: Polytope | Ellipsoid | None
    residual: ca.Function
    equalities: int
    continuation: ca.Function  # (last stage reached, last stage planned) -> the two stages that extend it
    gain: Array | None = None  # of the terminal controller, if that is affine

    @property
    def is_ball(self) -> bool:
        return isinstance(self.set, Ellipsoid)

    @property
    def plans_last_input(self) -> bool:
        """Whether the input that holds the last state is a decision variable."""
        return self.kind == "steady_state"

    def linearised(self, stage: Array) -> tuple[Array, Array]:
        """`G, g` with `residual(z) ≈ G z + g` near `stage`; exact for a linear plant."""
        z = ca.SX.sym("z", len(stage))
        G = ca.Function("slope", [z], [ca.jacobian(self.residual(z), z)])(stage).full()
        return G, self.residual(stage).full().ravel() - G @ stage

    def __str__(self) -> str:
        return f"{self.description} (invariance {'proved' if self.proved else 'only sampled'})"

    def __repr__(self) -> str:
        return f"<TerminalSet: {self}>"


def steady_states(plant: Plant, inset: Array) -> TerminalSet:
    """Any steady state at least `inset` inside each row of the state set."""
    reached, planned, x, u = _symbols(plant)
    residual = ca.vertcat(
        (plant.dynamics(x, u) - x) / plant.state_scale,
        _scaled_rows(plant.state_set.H, plant.state_set.h - inset, x, plant.state_scale),
        _scaled_rows(plant.input_set.H, plant.input_set.h, u, plant.input_scale),
    )
    return TerminalSet(
        kind="steady_state",
        description="any steady state within the state set",
        proved=True,
        set=None,
        residual=ca.Function("residual", [reached], [residual]),
        equalities=plant.state_dim,
        continuation=ca.Function("continuation", [reached, planned], [ca.horzcat(planned, planned)]),
    )


def single_point(plant: Plant, point: Array) -> TerminalSet:
    if not plant.state_set.contains(point):
        raise ValueError(f"The terminal point {point} lies outside the state set. Try terminal='point'.")
    reached, planned, x, _ = _symbols(plant)
    stage = ca.SX(np.concatenate([point, _holding_input(plant, point)]))
    return TerminalSet(
        kind="point",
        description=f"the point {np.round(point, 6).tolist()}",
        proved=True,
        set=None,
        residual=ca.Function("residual", [reached], [(x - point) / plant.state_scale]),
        equalities=plant.state_dim,
        continuation=ca.Function("continuation", [reached, planned], [ca.horzcat(stage, stage)]),
    )


def controlled_set(
    plant: Plant,
    region: Polytope | Ellipsoid,
    controller: ca.Function,
    *,
    kind: str,
    description: str,
    proved: bool,
) -> TerminalSet:
    """A set that `controller` is known to keep invariant."""
    reached, planned, x, _ = _symbols(plant)
    if isinstance(region, Ellipsoid):
        residual = ca.DM(region._to_unit_ball) @ (x - region.center)
    else:
        residual = _scaled_rows(region.H, region.h, x, plant.state_scale)
    successor = plant.dynamics(x, controller(x))
    stages = ca.blockcat([[x, successor], [controller(x), controller(successor)]])
    return TerminalSet(
        kind=kind,
        description=description,
        proved=proved,
        set=region,
        residual=ca.Function("residual", [reached], [residual]),
        equalities=0,
        continuation=ca.Function("continuation", [reached, planned], [stages]),
        gain=affine_gain(controller),
    )


def affine_controller(gain: Array, state: Array, held_input: Array) -> ca.Function:
    x = ca.SX.sym("x", len(state))
    return ca.Function("controller", [x], [held_input + ca.DM(gain) @ (x - state)])


def affine_gain(controller: ca.Function) -> Array | None:
    x = ca.SX.sym("x", controller.numel_in(0))
    slope = ca.jacobian(controller(x), x)
    return ca.evalf(slope).full() if is_affine(controller) else None


def _holding_input(plant: Plant, point: Array) -> Array:
    def drift(u: Array) -> Array:
        return (plant.step(point, u) - point) / plant.state_scale

    def slope(u: Array) -> Array:
        return plant._linearise(point, u)[1] / plant.state_scale[:, None]

    fit = least_squares(drift, plant.equilibrium[1], slope, x_scale=plant.input_scale, gtol=1e-15, xtol=1e-15)
    if np.abs(fit.fun).max() > 1e-9 or not plant.input_set.contains(fit.x):
        raise ValueError(
            f"The terminal point {point} is not invariant: no admissible input holds the plant there. "
            f"{plant.equilibrium[0]} would do, or terminal='steady_state'."
        )
    return fit.x


def _symbols(plant: Plant) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    reached, planned = (ca.SX.sym(name, plant.state_dim + plant.input_dim) for name in ("reached", "planned"))
    return reached, planned, reached[: plant.state_dim], reached[plant.state_dim :]


def _scaled_rows(H: Array, h: Array, z: ca.SX, scale: Array) -> ca.SX:
    return (ca.sparsify(ca.DM(H)) @ z - h) / np.linalg.norm(H * scale, axis=1)
