"""What a design claims of where its plans end, in words."""

from __future__ import annotations

import casadi as ca

from pcbf_gym.safety.design.discrete.design import Design
from pcbf_gym.safety.design.discrete.tuning import BACKUP
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet


def terminal_of(design: Design) -> TerminalSet:
    """The rollout itself finds that a plan has arrived, so the set has no rows."""
    kind, description = "auto", f"a policy of allowed actions that {', or '.join(design.purposes)}"
    if design.purposes == [BACKUP]:
        kind, description = "backup", BACKUP
    none = ca.Function("none", [ca.SX.sym("z")], [ca.SX(0, 1)])
    steps = design.simulation.ending.steps or design.usual_tail
    return TerminalSet(
        kind, description, False, None, none, 0, none, none, None, steps=steps, standing=_standing(design)
    )


def _standing(design: Design) -> str:
    ending = design.simulation.ending
    if ending.claimed:
        return f"checked for {ending.steps} steps at every step, as given, and not beyond"
    if ending.steps:
        return (
            f"checked for {ending.steps} steps at every step, or until it settles; that it lasts is assumed"
        )
    return "followed at every step until it has settled; that it then lasts is sampled, not proved"


def doubt(design: Design) -> str:
    """A warning, if `safe` rests on an assumption or on a check that is too short. Else nothing."""
    ending, stopping = design.simulation.ending, design.stopping_time
    length = design.horizon + ending.steps
    if ending.claimed and length < stopping:
        return (
            f"Plans are too short: they have {length} steps, but in simulation the backup failed as late as "
            f"step {stopping}. Leave out the Terminal's steps."
        )
    if ending.claimed or not ending.steps:
        return ""
    when = "under the errors" if ending.arrivals else "in simulation"
    return (
        f"No lasting set was found: {when}, the policies did not settle. Plans are checked for {length:,} "
        "steps, and that they stay safe after those is an assumption. Bound the states that drift, or give a "
        "policy that comes to rest or to an orbit: Terminal(backup=policy)."
    )
