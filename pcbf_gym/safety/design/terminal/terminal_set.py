"""Every kind of terminal set in the one form that solvers and the certificate use."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant
from pcbf_gym.model import Ellipsoid, Polytope
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.tracing.linearity import is_affine


@dataclass(frozen=True)
class BackupCheck:
    """How far a plan's tail is followed under a backup, beyond its terminal set's `steps`."""

    must_settle: bool  # else those steps are all
    creep: float = 0.0  # a motion that passes for rest, in scaled units a step
    is_creeping: bool = False  # whether that is more than rounding
    drifting_rows: tuple[int, ...] = ()  # in which the backup lets disturbances add up for ever
    # A manoeuvre has arrived once these states repeat after `period` steps. Its feedback looks further ahead.
    period: int = 0
    repeating_states: tuple[int, ...] = ()
    look_ahead: int = 0
    spare_steps: int = 0  # that it may take beyond the usual ones, at other parameters


@dataclass(frozen=True)
class TerminalSet:
    """Where plans end. `kind`, `description`, `proved` and `set` are public; `set` is None if it is flat.

    A plan's last stage `z` must meet `|residual(z)| <= 1` for an ellipsoid. Otherwise the first `equalities`
    entries of `residual(z)` are zero and the others at most zero, in scaled units.
    """

    kind: str
    description: str
    proved: bool
    set: Polytope | Ellipsoid | None
    residual: ca.Function
    equalities: int
    finish: ca.Function  # (state reached, last stage planned) -> the last stage
    extend: ca.Function  # (last stage, last stage planned) -> the two stages that end the shifted plan
    centre: Array | None  # a stage in the set; None if the set follows the steady states
    gain: Array | None = None  # of the terminal controller, if that is affine
    price: Array | float = 1.0  # what a unit of each residual is in half-widths of the state set
    sensitivity: Array | None = None  # how much each equality magnifies the rounding of each state
    model_rows: tuple[int, ...] = ()  # the rows of the model that its last entries repeat
    steps: int = 0  # under the model's backup, which follow the stages that a plan chooses
    check: BackupCheck | None = None
    standing: str = ""  # why it lasts, if `proved` does not say it

    @property
    def is_ball(self) -> bool:
        return isinstance(self.set, Ellipsoid)

    @property
    def row_count(self) -> int:
        return int(self.residual.numel_out(0))

    @cached_property
    def plans_last_input(self) -> bool:
        """Whether the input that holds the last state is a decision variable."""
        return self.kind in ("steady_state", "tracking")

    def linearised(self, scaling: Scaling) -> tuple[Array, Array]:
        """`G, g` with `residual ≈ G d + g`, for `(x, u)` a step `d` from the operating point, scaled."""
        z = scaling.model.symbol()
        jacobian = ca.Function("jacobian", [z], [ca.jacobian(self.residual(z), z[: scaling.model.size])])
        return jacobian(scaling.stage).full() * scaling.scale, self.residual(scaling.stage).full().ravel()

    def __str__(self) -> str:
        if self.standing:
            return f"{self.description} ({self.standing})"
        if self.steps:
            return f"{self.description} (checked for {self.steps} steps at every step, not proved beyond)"
        return f"{self.description} (invariance {'proved' if self.proved else 'only sampled'})"

    def __repr__(self) -> str:
        return f"<TerminalSet: {self}>"


def controlled_set(
    scaling: Scaling,
    region: Polytope | Ellipsoid,
    controller: ca.Function,
    kind: str,
    description: str,
    proved: bool,
) -> TerminalSet:
    """A set of states that `controller` is known to keep invariant."""
    model, n = scaling.model, scaling.model.state_dim
    x, last, planned = ca.SX.sym("x", n), model.symbol(), model.symbol("planned")

    def controlled(state: ca.SX) -> ca.SX:
        return ca.vertcat(state, controller(state), planned[model.size :, 0])

    price: Array | float = 1.0
    if isinstance(region, Ellipsoid):
        residual, centre = ca.DM(region._to_unit_ball) @ (last[:n] - region.center), region.center
    else:
        widths = np.linalg.norm(region.H * scaling.state_scale, axis=1)
        residual, centre = (constant(region.H, last) @ last[:n] - region.h) / widths, scaling.stage[:n]
        centre = centre if region.contains(centre) else region._inner_ball[0]
        price = widths / np.linalg.norm(region.H * scaling.bounds.state_scale, axis=1)
    return TerminalSet(
        kind=kind,
        description=description,
        proved=proved,
        set=region,
        residual=ca.Function("residual", [last], [residual]),
        equalities=0,
        finish=ca.Function("finish", [x, planned], [controlled(x)]),
        extend=ca.Function("extend", [last, planned], [last, controlled(model.successor(last))]),
        centre=model.stage(np.append(centre, controller(centre).full())),
        gain=affine_gain(controller),
        price=price,
    )


def affine_controller(scaling: Scaling, gain: Array) -> ca.Function:
    """Feedback about the operating point, for a gain in scaled units."""
    n = scaling.model.state_dim
    x, (state, held_input) = ca.SX.sym("x", n), np.split(scaling.rest.point, [n])
    return ca.Function("controller", [x], [held_input + ca.DM(scaling.in_own_units(gain)) @ (x - state)])


def affine_gain(controller: ca.Function) -> Array | None:
    x = ca.SX.sym("x", controller.numel_in(0))
    return ca.evalf(ca.jacobian(controller(x), x)).full() if is_affine(controller) else None
