"""Refusing a plant on which every policy fails, with a run that shows it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.safety.certify.scenarios.rollout import MOST_STEPS
from pcbf_gym.safety.design.discrete.errors import Scenarios
from pcbf_gym.safety.design.discrete.sampling import Sampler
from pcbf_gym.safety.design.discrete.survey import Survey
from pcbf_gym.safety.design.discrete.tuning import BACKUP, Policy

_NOT_VIABLE = (
    "This plant cannot be made safe with its finite set of actions: {tried} left the bounds from every "
    "sampled state{errors}. At best, from {start} and {scenario}, {who} breaks a constraint at step "
    "{step:,}, in the state {end}. {fix}"
)


class Failure(NamedTuple):
    policy: int
    scenario: int
    start: Array
    step: int
    end: Array
    broken_rows: Mask  # of the state rows


def longest_run(sampler: Sampler, survey: Survey) -> Failure:
    """Of a survey in which all failed."""
    steps = survey.steps
    policy, column = map(int, np.unravel_index(steps.argmax(), steps.shape))
    start, rollout, model = survey.states[column], sampler.rollout, sampler.scaling.model
    step = sampler.outcome(start, policy, MOST_STEPS).steps - 1
    scenario = int(rollout.slack[: sampler.lanes].argmax())
    sampler.after(start, policy, step)
    end = rollout.state[:, scenario].copy()
    rows = model.rows(model.stage(np.append(end, rollout.actions[0]))).full().ravel()
    return Failure(policy, scenario, start, step, end, rows[: model.soft_count] > 0)


def refusal(failure: Failure, scenarios: Scenarios, policies: list[Policy], has_margin: bool) -> ValueError:
    purpose = policies[failure.policy].purpose
    is_backup, has_errors = purpose == BACKUP, len(scenarios) > 1 or has_margin
    with np.printoptions(precision=4, suppress=True):
        message = _NOT_VIABLE.format(
            tried="the backup" if is_backup else "feedback to its steady states, and holding an action, each",
            errors=", given its disturbance_set, margin and state_error" if has_errors else "",
            start=failure.start,
            scenario=scenarios.names[failure.scenario],
            who="it" if is_backup else f"a policy that {purpose}",
            step=failure.step,
            end=failure.end,
            fix="Check the backup, or widen the sets."
            if is_backup
            else "Widen the sets, shorten the time step, or give a safe policy: Terminal(backup=policy).",
        )
    return ValueError(message)
