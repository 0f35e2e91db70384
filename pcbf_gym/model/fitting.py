"""What `Plant.fit` makes of logged steps. It has no simulator to try a shield on, and builds no filter."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Mask
from pcbf_gym.learning.calibration import Calibration, confidence_bound
from pcbf_gym.learning.confinement import confined, cut_note
from pcbf_gym.learning.coverage import covering_cuts
from pcbf_gym.learning.diagnosis import Diagnosis, blame, too_large
from pcbf_gym.learning.dynamics import Learner, parameter_notes
from pcbf_gym.learning.error_cost import HOPELESS_SHARE
from pcbf_gym.learning.transitions import Transitions, fewest_steps
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import rests
from pcbf_gym.model.scales import Bounds
from pcbf_gym.model.terminal import has_backup
from pcbf_gym.sets.finite_set import FiniteSet
from pcbf_gym.sets.rules import Rules

logger = logging.getLogger("pcbf_gym")

_PARTS = 3  # of the logs, each of which needs the fewest steps: to fit, to measure and to test
_ROUNDING = 1e-6  # of an input's range, by which a logged action may miss the input set
_FEWEST_OF_AN_ACTION = 10  # steps, so that some are left to measure its error on
_FULL_TURN = 0.9  # of a period, that an angle's data must span
_DOUBTFUL_SHARE = 0.7  # of the room: a nonlinear plant's reserve takes the rest
_MOST_BEYOND = 0.005  # share of held-out steps that may exceed the bound with no warning
_REMEDY = (
    "Narrow the bounds to where the plant is tamer, log more steps or shorter ones, smooth noisy states, or "
    "give rough equations as prior."
)


def fit_logs(logs: Transitions, start: Mapping[str, Any], base: ca.Function) -> dict[str, Any]:
    """The arguments of the fitted `Plant`. `start` has those of a plant whose equations are `base`."""
    names, keeps_moving, periods = start["state_names"], has_backup(start["terminal"]), logs.periods()
    data = _within(logs, _rules(start)).unwrapped(periods)
    learner = Learner.of(_rules(start), base, periods, np.zeros(len(names)), keeps_moving)
    diagnosis = Diagnosis(data, learner.factors(data), names)
    findings = diagnosis.findings()
    # A fifth tests the bound. A fifth of the rest is kept from the fit, so that the bound sees fresh errors.
    test, known = data[data.every(5)], data[~data.every(5)]
    learner = learner.with_free_states(known, base)
    on_states, on_inputs = covering_cuts(known, learner.rules, _uncut_states(learner, known))
    diagnosis.require_effective_inputs()

    covered = {**start, **confined(start, "state_set", on_states), **confined(start, "input_set", on_inputs)}
    learner = replace(learner, rules=_rules(covered))
    dynamics = learner.dynamics(known[~known.every(5)], base)
    cost = learner.cost(dynamics, known)
    bound = learner.bound(dynamics, known, cost)
    if bound.share(cost) >= HOPELESS_SHARE:
        raise too_large(bound, cost, names, findings or [_REMEDY])
    if not keeps_moving:
        _require_rest(Model.of(dynamics, learner.rules, bound.polytope()))

    if bound.share(cost) > _DOUBTFUL_SHARE:
        findings.append(f"Filters may find the error too large. {blame(bound, cost, names)} {_REMEDY}")
    beyond = int(np.sum(~bound.contains(test.errors(dynamics))))
    if beyond > _MOST_BEYOND * len(test):
        findings.append(f"{beyond:,} of {len(test):,} held-out steps exceed the bound. Log more steps.")
    for finding in findings:
        logger.warning(finding)
    cuts = (
        cut_note(start[key], each, key)
        for key, each in (("state_set", on_states), ("input_set", on_inputs))
        if len(each.h)
    )
    calibration = Calibration(
        method="fit",
        steps=0,
        violations=0,
        held_out_steps=len(test),
        held_out_beyond=beyond,
        confidence_bound=confidence_bound(beyond, len(test)),
        room_lost=tuple(cost.room_lost(bound.half_edges).tolist()),
        error=tuple(bound.largest.tolist()),
        periods=tuple(periods.tolist()),
        notes=(*findings, *cuts, *parameter_notes(learner.rules, base, known)),
    )
    return covered | {"dynamics": dynamics, "disturbance_set": bound.polytope(), "calibration": calibration}


def inherited_from(prior: Mapping[str, Any]) -> dict[str, Any]:
    """What of a prior's arguments still holds for a corrected model. A terminal set may not."""
    keys = "state_names", "constraints", "input_constraints", "parameters", "between_steps"
    kept = {key: prior[key] for key in keys}
    return kept | ({"terminal": prior["terminal"]} if has_backup(prior["terminal"]) else {})


def _rules(plant: Mapping[str, Any]) -> Rules:
    return Rules(
        *(plant[key] for key in ("state_set", "input_set", "constraints", "input_constraints", "parameters"))
    )


def _uncut_states(learner: Learner, data: Transitions) -> Mask:
    """Angles with data all the way round, and states that run freely with no effect on any step."""
    spans, factors = np.ptp(data.states, axis=0), learner.factors(data)
    turns = {state: 2 * np.pi / frequency for state, frequency in factors.frequencies.items()}
    is_free = [
        state in learner.left_out and span > _FULL_TURN * turns.get(state, 0.0)
        for state, span in enumerate(spans)
    ]
    return np.asarray((learner.periods > 0) & (spans > _FULL_TURN * learner.periods) | is_free)


def _within(logs: Transitions, rules: Rules) -> Transitions:
    """The steps that a shield could allow."""
    state_set, input_set = rules.state_set, rules.input_set
    if isinstance(input_set, FiniteSet):
        logs = _with_exact_rows(logs, input_set)
    data = logs[_is_admissible(logs, rules) & np.all(logs.allowed(rules), axis=0)]
    if len(data) < (least := _PARTS * fewest_steps(state_set.dim, input_set.dim)):
        raise ValueError(
            f"There is too little data: {len(data):,} of the {len(logs):,} steps stay within the bounds, and "
            f"{state_set.dim} states and {input_set.dim} inputs need at least {least:,}. Log more, and check "
            "that the bounds have the order and units of the logs."
        )
    if isinstance(input_set, FiniteSet):
        _require_every_action(data, input_set)
    return data


def _is_admissible(logs: Transitions, rules: Rules) -> Mask:
    low, high = rules.input_set.bounding_box
    values = rules.input_values(logs.states, logs.actions, logs.parameters)
    nudged = (
        rules.input_values(logs.states, logs.actions + step, logs.parameters)
        for step in np.diag(_ROUNDING * (high - low))
    )
    return np.asarray((values <= sum(np.abs(each - values) for each in nudged)).all(axis=1))


def _with_exact_rows(logs: Transitions, choices: FiniteSet) -> Transitions:
    rows = choices.points[[choices.nearest(action) for action in logs.actions]]
    is_off = (np.abs(logs.actions - rows) > _ROUNDING * np.abs(choices.points).max(axis=0)).any(axis=1)
    if is_off.any():
        raise ValueError(
            f"actions[{is_off.argmax()}] is {logs.actions[is_off.argmax()]}, which is no row of the "
            "FiniteSet. Give the inputs that acted, not the actions' numbers: input_set.points[numbers]."
        )
    return replace(logs, actions=rows)


def _require_every_action(data: Transitions, choices: FiniteSet) -> None:
    counts = [int((data.actions == row).all(axis=1).sum()) for row in choices.points]
    if min(counts) < _FEWEST_OF_AN_ACTION:
        raise ValueError(
            f"Action {np.argmin(counts)} occurs in {min(counts)} of the steps within the bounds, and each "
            f"needs {_FEWEST_OF_AN_ACTION}. Log steps with random actions, or leave it out of the FiniteSet."
        )


def _require_rest(model: Model) -> None:
    if next(rests(model, Bounds.of(model)), None) is None:
        raise ValueError(
            "The logs cover no state in which the fitted model can rest, so it could not be kept safe for "
            "ever. Log steps around an operating point that an allowed action can hold, or give "
            "terminal=Terminal(backup=policy)."
        )
