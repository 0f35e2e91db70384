"""What `Plant.fit` makes of logged steps. It has no simulator to try a shield on, and builds no filter."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.model.calibration import Calibration, confidence_bound
from pcbf_gym.model.coverage import covered_sets
from pcbf_gym.model.description import Model
from pcbf_gym.model.diagnosis import Diagnosis, blame, too_large
from pcbf_gym.model.equilibrium import rests
from pcbf_gym.model.error_cost import HOPELESS_SHARE
from pcbf_gym.model.learning import Learner
from pcbf_gym.model.rules import Rules
from pcbf_gym.model.scales import Bounds
from pcbf_gym.model.sets import Polytope
from pcbf_gym.model.transitions import Transitions, fewest_steps

logger = logging.getLogger("pcbf_gym")

_PARTS = 3  # of the logs, each of which needs the fewest steps: to fit, to measure and to test
_ROUNDING = 1e-6  # of an input's range, by which a logged action may miss the input set
_FULL_TURN = 0.9  # of a period, that an angle's data must span
_DOUBTFUL_SHARE = 0.7  # of the room: a nonlinear plant's reserve takes the rest
_MOST_BEYOND = 0.005  # share of held-out steps that may exceed the bound with no warning
_REMEDY = (
    "Narrow the bounds to where the plant is tamer, log more steps or shorter ones, smooth noisy states, or "
    "give rough equations as prior."
)


class Fitted(NamedTuple):
    dynamics: ca.Function
    state_set: Polytope
    input_set: Polytope
    disturbance_set: Polytope
    calibration: Calibration


def fit_logs(
    logs: Transitions, state_set: Polytope, input_set: Polytope, base: ca.Function, names: Sequence[str]
) -> Fitted:
    n, periods = state_set.dim, logs.periods()
    data = _within(logs, state_set, input_set).unwrapped(periods)
    learner = Learner(state_set, input_set, periods, np.zeros(n))
    diagnosis = Diagnosis(data, learner.factors(data), names)
    findings = diagnosis.findings()
    # A fifth tests the bound. A fifth of the rest is kept from the fit, so that the bound sees fresh errors.
    test, known = data[data.every(5)], data[~data.every(5)]
    turns_fully = (periods > 0) & (np.ptp(known.states, axis=0) > _FULL_TURN * periods)
    states, inputs = covered_sets(known, state_set, input_set, turns_fully)
    diagnosis.require_effective_inputs()

    learner = Learner(states, inputs, periods, np.zeros(n))
    dynamics = learner.dynamics(known[~known.every(5)], base)
    cost = learner.cost(dynamics, known)
    bound = learner.bound(dynamics, known, cost)
    if bound.share(cost) >= HOPELESS_SHARE:
        raise too_large(bound, cost, names, findings or [_REMEDY])
    _require_rest(Model.of(dynamics, Rules(states, inputs), bound.polytope()))

    if bound.share(cost) > _DOUBTFUL_SHARE:
        findings.append(f"Filters may find the error too large. {blame(bound, cost, names)} {_REMEDY}")
    beyond = int(np.sum(~bound.contains(test.errors(dynamics))))
    if beyond > _MOST_BEYOND * len(test):
        findings.append(f"{beyond:,} of {len(test):,} held-out steps exceed the bound. Log more steps.")
    for finding in findings:
        logger.warning(finding)
    calibration = Calibration(
        method="fit",
        steps=0,
        violations=0,
        held_out_steps=len(test),
        held_out_beyond=beyond,
        confidence_bound=confidence_bound(beyond, len(test)),
        room_lost=tuple((cost.shares(bound.half_edges) * cost.room)[: len(states.h)].tolist()),
        error=tuple(bound.largest.tolist()),
        periods=tuple(periods.tolist()),
        notes=(*findings, *_cuts(state_set, states, "state_set"), *_cuts(input_set, inputs, "input_set")),
    )
    return Fitted(dynamics, states, inputs, bound.polytope(), calibration)


def _within(logs: Transitions, state_set: Polytope, input_set: Polytope) -> Transitions:
    """The steps that a shield could allow."""
    low, high = input_set.bounding_box
    allowed = (
        logs.actions @ input_set.H.T - input_set.h <= _ROUNDING * np.abs(input_set.H) @ (high - low)
    ).all(axis=1)
    data = logs[allowed & state_set.contains(logs.states) & state_set.contains(logs.next_states)]
    if len(data) < (least := _PARTS * fewest_steps(state_set.dim, input_set.dim)):
        raise ValueError(
            f"There is too little data: {len(data):,} of the {len(logs):,} steps stay within the bounds, and "
            f"{state_set.dim} states and {input_set.dim} inputs need at least {least:,}. Log more, and check "
            "that the bounds have the order and units of the logs."
        )
    return data


def _require_rest(model: Model) -> None:
    if next(rests(model, Bounds.of(model)), None) is None:
        raise ValueError(
            "The logs cover no state in which the fitted model can rest, so it could not be kept safe for "
            "ever. Log steps around an operating point that an allowed action can hold."
        )


def _cuts(given: Polytope, covered: Polytope, name: str) -> Iterator[str]:
    if covered is not given:
        low, high = (", ".join(f"{value:.3g}" for value in side) for side in covered.bounding_box)
        yield f"{name} is cut down to what the logs cover, within [{low}] to [{high}]."
