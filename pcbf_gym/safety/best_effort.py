"""The action for a state from which no plan reaches the terminal set. It carries no promise."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.safety.certificate import Attempt
from pcbf_gym.safety.results import FilterResult, Status
from pcbf_gym.safety.solvers.bank import attempt
from pcbf_gym.safety.solvers.base import Solver
from pcbf_gym.safety.step import Step
from pcbf_gym.safety.tolerances import SAME_COST

_TERMINAL_WEIGHT = 100.0  # a miss of the terminal set costs as much as this many stages of slack


@np.errstate(all="ignore")  # the state may be huge
def best_effort(step: Step) -> FilterResult:
    """Get as near to the terminal set as possible, but never by violating more than braking would."""
    problem, n = step.solvers.problem, len(step.state)
    weight = _TERMINAL_WEIGHT * problem.slack_scale

    def merit(each: Attempt) -> float:
        return each.violation + weight * each.miss

    braking = _ways_to_brake(step)
    least_violation = min(each.violation for each in braking) * (1 + SAME_COST)
    options = braking + _solved(step, min(braking, key=merit), weight)
    best = min((each for each in options if each.violation <= least_violation), key=merit)
    action = problem.admissible(step.state, best.stages[0, n : problem.model.size])
    is_usable = math.isfinite(best.violation)
    step.memory.plan = np.concatenate((best.stages[1:-1], best.ending)) if is_usable else None
    step.memory.was = Status.UNRECOVERABLE
    return FilterResult(
        action, Status.UNRECOVERABLE, math.inf, action.tolist() != step.proposal.tolist(), False
    )


def _ways_to_brake(step: Step) -> list[Attempt]:
    """Firm feedback towards rest, and the last plan with its feedback, with gentler feedback and with none."""
    problem, guesses = step.solvers.problem, step.solvers.guesses
    ways: list[tuple[Array, Array | None]] = [(guesses.resting(step.state), guesses.firm_gain)]
    ways += [(step.guess, gain) for gain in (None, problem.gain, 0 * problem.gain)]
    return [step.solvers.certificate.attempt(step.state, None, plan, gain) for plan, gain in ways]


def _solved(step: Step, braking: Attempt, weight: float) -> list[Attempt]:
    """What comes of the solvers' plans under a soft terminal constraint."""
    solvers, n = step.solvers, len(step.state)
    guess = (
        braking.stages
        if step.memory.is_lost and math.isfinite(braking.violation)
        else solvers.guesses.resting(step.state)
    )

    def by(solver: Solver) -> list[Attempt]:
        plans = solver.soft_plans(step.state, guess, weight)
        return [
            solvers.certificate.attempt(
                step.state, solver.problem.rounded(plan[0, n : solver.problem.model.size]), plan
            )
            for plan in plans
        ]

    found = attempt(by, solvers.fast) if solvers.fast is not None else None
    return found or attempt(lambda: by(solvers.reference)) or []
