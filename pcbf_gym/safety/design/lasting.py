"""Whether a backup ends somewhere that lasts, how a plan's tail is to tell, and what that rests on."""

from __future__ import annotations

import logging
from dataclasses import replace

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.tail import Tail, span_starts, tail_rows
from pcbf_gym.safety.certify.tube import Tube
from pcbf_gym.safety.design import hovering
from pcbf_gym.safety.design.backup import backup_set, paths, sampled_states
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import BackupCheck
from pcbf_gym.safety.options import Options

logger = logging.getLogger("pcbf_gym")

_SAMPLES, _SAFE_FOR = 24, 1_000  # states from which the backup is followed, having kept the bounds that long
_MOST_LATE, _MOST_TOO_FAR = 0.05, 0.25  # shares of them
_MOST_CREEP = 1e-3  # scaled units a step: anything quicker is no bias in the model, but a motion
_SPARE_CREEP = 3.0  # times the median that is measured


def problem_with_tail(
    scaling: Scaling, horizon: int, steps: int, is_claimed: bool, description: str, options: Options
) -> Problem:
    """`is_claimed` says that the user gave the `steps`."""

    def problem_for(check: BackupCheck) -> Problem:
        terminal = backup_set(scaling, steps, check, description)
        standing = _standing(steps, check, is_claimed, not scaling.disturbance.is_zero)
        return Problem(scaling, horizon, replace(terminal, standing=standing), options)

    check = BackupCheck(must_settle=False) if is_claimed else _weakest_needed(scaling, steps)
    if check.must_settle and not (check.is_creeping or scaling.disturbance.is_zero):
        check = replace(check, drifting_rows=_drifting_rows(problem_for(check)))
    return problem_for(check)


def warn_of_assumption(problem: Problem) -> None:
    if "assumption" in problem.terminal.standing:
        logger.warning("Plans end in %s.", problem.terminal)


def tube_of_backup(problem: Problem) -> tuple[Array, Tube]:
    """The rows' values along the backup's own path from the operating point, and the tube around it."""
    model, linearisation = problem.model, Linearisation(problem)
    state = ca.DM(problem.scaling.rest.point[: model.state_dim])
    for steps, stage in enumerate(linearisation.plan):
        parameters = model.parameters + steps * model.parameter_rates
        stage[:] = model.backed_up(state, ca.DM(parameters)).full().ravel()
        state = model.successor(stage)
    tube = Tube(linearisation)
    for step in (linearisation.update, tube.follow_tail, tube.update):
        step()
    return linearisation.values, tube


def _weakest_needed(scaling: Scaling, steps: int) -> BackupCheck:
    """A tail must come to rest or repeat itself; failing that, do no more than creep; or else just last."""
    states = sampled_states(scaling)
    states = states[(paths(scaling.model, states, _SAFE_FOR, keeps_all=False)[1][0] <= 0).all(axis=1)]
    states = np.vstack([scaling.rest.point[: states.shape[1]], states[:: len(states) // _SAMPLES + 1]])
    # Hovering above a bound moves the plant by about a rounding a step.
    strict = BackupCheck(True, creep=hovering.HELD * float(hovering.clearances(scaling).max()))
    is_late, rates = _followed(scaling, steps, strict, states)
    # If the operating point and most others last, the rest are only too far from it, and are not certified.
    if not is_late[0] and is_late.mean() <= _MOST_TOO_FAR:
        return strict
    rates = np.median(rates[is_late], axis=0)
    lenient = BackupCheck(True, _SPARE_CREEP * float(rates[rates < _MOST_CREEP].max(initial=0.0)), True)
    is_late = _followed(scaling, steps, lenient, states)[0]
    return lenient if is_late.mean() <= _MOST_LATE else BackupCheck(must_settle=False)


def _followed(scaling: Scaling, steps: int, check: BackupCheck, states: Array) -> tuple[Mask, Array]:
    """Which tails do not arrive, and how fast each signal's peaks move at the end of each."""
    last, is_late, rates = scaling.stage.copy(), [], []
    terminal = np.zeros(len(span_starts(steps)) * len(tail_rows(scaling.model)) + 1)
    tail = Tail(scaling, steps, check, last, terminal)
    for state in states:
        last[: len(state)] = state
        tail.follow()
        is_late.append(not tail.has_arrived or (terminal.max() > 0 and tail.length > _SAFE_FOR))
        signals = np.hstack([tail.signals[: tail.length], tail.values[: tail.length]])
        *_, earlier, late = (part.max(axis=0) for part in np.array_split(signals, 4))
        rates.append(np.abs(late - earlier) / (len(signals) / 4))
    return np.array(is_late), np.array(rates)


def _drifting_rows(problem: Problem) -> tuple[int, ...]:
    """A curved row faces another way at each state, so it drifts if any does."""
    rows = tube_of_backup(problem)[1].of_tail.rows_that_drift()
    curved = np.flatnonzero(~problem.model.linear_rows).tolist() if rows else []
    return tuple(sorted({*rows, *curved}))


def _standing(steps: int, check: BackupCheck, is_claimed: bool, is_disturbed: bool) -> str:
    checked = f"checked for {steps} steps at every step"
    if is_claimed:
        return f"{checked}; that it lasts beyond them is your claim"
    if not check.must_settle:
        return f"{checked}; it was not seen to settle, so that it lasts beyond them is an assumption"
    checked += ", and on until it has settled"
    making_up = "so that the filter can go on making up for this is an assumption"
    if check.is_creeping:
        return f"{checked}; it then still creeps, {making_up}"
    if check.drifting_rows:
        rows = list(check.drifting_rows)
        return f"{checked}; with no feedback against them, errors add up in rows {rows}, {making_up}"
    tube = ", and its tube is first order" * is_disturbed
    return f"{checked}; that it lasts is sampled along each tail{tube}"
