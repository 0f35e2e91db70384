"""From what the user asked for to terminal sets that could serve."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, as_vector, require_finite
from pcbf_gym.model import Ellipsoid, Polytope, Terminal
from pcbf_gym.model.terminal import TerminalChoice, has_backup
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.steady import single_point, steady_states
from pcbf_gym.safety.design.terminal.synthesis import MOST_ROWS, largest_ellipsoid, lqr_polytope
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet, affine_controller, controlled_set
from pcbf_gym.safety.design.terminal.tracking import tracking_set
from pcbf_gym.safety.design.terminal.verification import NotInvariantError, verify

_BY_NAME = {
    "steady_state": steady_states,
    "lqr_polytope": lqr_polytope,
    "tracking": tracking_set,
    "ellipsoid": largest_ellipsoid,
    "point": lambda scaling, _: single_point(scaling, scaling.stage[: scaling.model.state_dim]),
}
_MOST_AUTOMATIC_ROWS = 120


def is_automatic(choice: TerminalChoice) -> bool:
    """Refuses an unknown name."""
    if isinstance(choice, str) and choice not in ("auto", *_BY_NAME):
        raise ValueError(
            f"Unknown terminal {choice!r}: use one of {('auto', *_BY_NAME)}, a point, a set or a Terminal."
        )
    return isinstance(choice, str) and choice == "auto"


def suits_disturbances(choice: TerminalChoice, is_linear: bool) -> bool:
    """A linear plant's steady states are left to compete with its robust polytope."""
    if isinstance(choice, str):
        return choice in ("lqr_polytope", "tracking") or (choice == "steady_state" and not is_linear)
    return has_backup(choice) or isinstance(choice.set if isinstance(choice, Terminal) else choice, Polytope)


def terminal_set(scaling: Scaling, choice: TerminalChoice, inset: Array) -> TerminalSet:
    """The set that the user named or gave. Those that are built here keep `inset` inside each row."""
    given = choice.set if isinstance(choice, Terminal) else choice
    is_ellipsoid = isinstance(given, Ellipsoid) or (isinstance(given, str) and given == "ellipsoid")
    if is_ellipsoid and not scaling.disturbance.is_zero:
        raise ValueError(
            "With a disturbance_set the terminal set cannot be an ellipsoid: use terminal='auto'."
        )
    if len(scaling.model.parameters) and not (isinstance(choice, str) and choice == "steady_state"):
        raise ValueError(
            "A fixed terminal set holds only for one value of the plant's parameters. Use "
            "terminal='steady_state', or Terminal(backup=policy) with your controller as the policy."
        )
    if isinstance(choice, str):
        return _BY_NAME[choice](scaling, inset)
    if isinstance(choice, Terminal | Polytope | Ellipsoid):
        return _own_set(scaling, choice if isinstance(choice, Terminal) else Terminal(choice))
    point = as_vector(choice, scaling.model.state_dim, "The terminal point")
    require_finite(point, "The terminal point")
    return single_point(scaling, point)


def alternatives(scaling: Scaling, inset: Array, steady_states_suffice: bool) -> Iterator[TerminalSet]:
    """The sets that are worth comparing with the steady states, as far as they exist."""
    if len(scaling.model.parameters) or not scaling.model.has_linear_rows:
        return
    if scaling.model.is_linear or not steady_states_suffice:
        with contextlib.suppress(NotInvariantError):
            yield lqr_polytope(
                scaling, inset, _MOST_AUTOMATIC_ROWS if scaling.disturbance.is_zero else MOST_ROWS
            )
    if not steady_states_suffice:
        with contextlib.suppress(NotInvariantError):
            yield tracking_set(scaling, inset)


def _own_set(scaling: Scaling, terminal: Terminal) -> TerminalSet:
    n, m = scaling.model.state_dim, scaling.model.input_dim
    assert terminal.set is not None
    if terminal.set.dim != n:
        raise ValueError(f"The terminal set has {terminal.set.dim} dimensions, but the plant has {n} states.")
    controller = terminal.controller
    if controller is None:
        controller = affine_controller(scaling, scaling.regulator.gain)
    elif not isinstance(controller, ca.Function):
        if controller.shape != (m, n):
            raise ValueError(f"The terminal gain has shape {controller.shape}, but must have shape {(m, n)}.")
        x = ca.SX.sym("x", n)
        controller = ca.Function("controller", [x], [ca.DM(np.array(controller)) @ x])
    if controller.numel_out(0) != m:
        raise ValueError(f"The terminal controller returns {controller.numel_out(0)} values for {m} inputs.")
    proved = verify(scaling, terminal.set, controller)
    if scaling.model.is_linear and not scaling.disturbance.is_zero and not proved:
        raise ValueError("With a disturbance_set the terminal controller must be a gain matrix.")
    description = f"the given {'ellipsoid' if isinstance(terminal.set, Ellipsoid) else 'polytope'}"
    return controlled_set(scaling, terminal.set, controller, "given", description, proved)
