"""The action for a state from which no plan reaches the terminal set. It carries no promise."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.certify.certifier import Attempt
from pcbf_gym.safety.ladder_step import Step
from pcbf_gym.safety.results import FilterResult, Status
from pcbf_gym.safety.search.bank import attempt
from pcbf_gym.safety.search.base import Solver
from pcbf_gym.safety.tolerances import SAME_COST

# What a miss of the terminal set costs, in stages of slack. Where hurrying violates, a slow way may not.
_TERMINAL_WEIGHTS = (100.0, 0.01)


@np.errstate(all="ignore")  # the state may be huge
def best_effort(step: Step) -> FilterResult:
    """Get as near to the terminal set as possible, but never by violating more than braking would."""
    problem = step.solvers.problem

    def merit(each: Attempt) -> float:
        return each.violation + _TERMINAL_WEIGHTS[0] * problem.slack_scale * each.miss

    braking = _ways_to_brake(step)
    least_violation = min(each.violation for each in braking) * (1 + SAME_COST)
    best = min((each for each in braking if each.violation <= least_violation), key=merit)
    for weight in _TERMINAL_WEIGHTS:
        solved = _solved(step, best, weight * problem.slack_scale)
        if no_worse := [each for each in solved if each.violation <= least_violation]:
            best = min(best, *no_worse, key=merit)
            break
    action = problem.admissible(best.stages[0])
    step.memory.plan = best.shifted if math.isfinite(best.violation) else None
    step.memory.was = Status.UNRECOVERABLE
    return FilterResult(
        action, Status.UNRECOVERABLE, math.inf, action.tolist() != step.proposal.tolist(), False
    )


def _ways_to_brake(step: Step) -> list[Attempt]:
    """Firm feedback towards rest, and the last plan with its own, with gentler and with no feedback."""
    problem, guesses = step.solvers.problem, step.solvers.guesses
    ways: list[tuple[Array, Array | None]] = [(guesses.stopping(step.state), guesses.firm_gain)]
    ways += [(step.guess, gain) for gain in (None, problem.gain, 0 * problem.gain)]
    return [step.solvers.certificate.attempt(step.state, None, plan, gain) for plan, gain in ways]


def _solved(step: Step, braking: Attempt, weight: float) -> list[Attempt]:
    """What comes of the solvers' plans under a soft terminal constraint."""
    solvers, inputs = step.solvers, slice(len(step.state), step.solvers.problem.model.size)
    goes_on = step.memory.is_lost and math.isfinite(braking.violation)
    guess = braking.stages if goes_on else solvers.guesses.for_recovery(step.state)

    def by(solver: Solver) -> list[Attempt]:
        plans = solver.soft_plans(step.state, guess, weight)
        return [
            solvers.certificate.attempt(step.state, solver.problem.rounded(plan[0, inputs]), plan)
            for plan in plans
        ]

    found = attempt(by, solvers.fast) if solvers.fast is not None else None
    if found or solvers.deadline.was_met:
        return found or []
    return attempt(lambda: by(solvers.reference)) or []
