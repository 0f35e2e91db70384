"""From a model with a finite set of actions to its policies, its margins and how its plans end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices, Mask
from pcbf_gym.model.description import Model
from pcbf_gym.safety.certify.scenarios.rollout import (
    HORIZONS_TO_RETURN,
    MOST_STEPS,
    TOO_COSTLY,
    Ending,
    Simulation,
)
from pcbf_gym.safety.certify.scenarios.settling import FIRST_WINDOW
from pcbf_gym.safety.certify.scenarios.stage import Stage
from pcbf_gym.safety.design.discrete.actions import Actions
from pcbf_gym.safety.design.discrete.errors import Reserve, reserve, rounding, scenarios
from pcbf_gym.safety.design.discrete.feedback import FEW_ACTIONS, Feedback
from pcbf_gym.safety.design.discrete.lasting import find_region, first_window, misleads
from pcbf_gym.safety.design.discrete.moving_target import LEADS
from pcbf_gym.safety.design.discrete.refusal import Failure, longest_run, refusal
from pcbf_gym.safety.design.discrete.sampling import BUDGET, Sampler, sample_states
from pcbf_gym.safety.design.discrete.steady import any_scaling
from pcbf_gym.safety.design.discrete.survey import Survey, chosen_policies, rescuers, stopping_time, surveyed
from pcbf_gym.safety.design.discrete.tuning import Policy, backup_policy, policies_to_try
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.options import Options

_SAMPLES, _FEWEST_SAMPLES, _PUSHED_OUT = 192, 4, 8
_SURVEYED_SCENARIOS = 7  # none, four held and two switching
_LEAST_ARRIVING = 0.9  # of the safe samples; the rest are left to the search. With fewer, lasting is assumed
_MOST_REPLACED = 4
_RUN_IN = 2_000  # steps in which a backup may get to the states that it was written for
_CHECK, _CHECK_WITH_ARRIVALS = 6, 2  # stopping times in a finite check, if no scenario or some must arrive
_SLOW_DRIFT = 300  # steps before it breaks a constraint
_LONGEST_CHECK, _LONGEST_HORIZON = 10_000, 3_333
_RESERVES = (1.0, 0.5, 0.25, 0.1, 0.0)
_KEPT_BY_THE_RESERVE = 0.6  # of the safe samples: a larger reserve would leave the agent too little choice


@dataclass(frozen=True)
class Design:
    actions: Actions
    simulation: Simulation
    policy_count: int  # the simulation's further policies are spares
    purposes: list[str]
    exact: Reserve
    reserved: Reserve
    allowed_error: Array  # in each state and one step, beside the disturbance set
    stopping_time: int  # by which a policy has usually failed, if it ever will
    usual_tail: int  # the steps that sampled plans took to arrive

    @property
    def horizon(self) -> int:
        return self.simulation.horizon

    @property
    def state_dim(self) -> int:
        return len(self.allowed_error)


class _Choice(NamedTuple):
    survey: Survey
    is_safe: Mask  # by policy and state, with plans that end as `arrivals` says
    arrivals: int | None  # how many scenarios must arrive, if not all can
    useful: list[int]
    families: list[int]
    spares: list[int]
    window: int = FIRST_WINDOW

    @property
    def usual(self) -> list[int]:
        return self.useful + self.families

    @property
    def safe_states(self) -> Array:
        return self.survey.states[self.is_safe[self.useful].any(axis=0)]

    @property
    def steps(self) -> Indices:
        return self.survey.steps[self.useful][self.is_safe[self.useful]]

    @property
    def usual_tail(self) -> int:
        return int(np.median(self.steps))

    @property
    def most_steps(self) -> int:
        """Enough for further runs of these policies to arrive."""
        return min(3 * int(self.steps.max()), MOST_STEPS)


@np.errstate(all="ignore")  # the model is tried out at states where it may overflow
def design(
    model: Model, options: Options, backup: ca.Function | None, horizon: int | None, steps: int | None
) -> Design:
    """`steps` are the user's, for which their backup is to be checked."""
    designer = _Designer(model, options, backup)
    choice = designer.choice()
    choice = choice if steps else designer.verified(choice)
    stopping = designer.set_timing(choice, horizon, steps)
    reserved = designer.affordable_reserve(choice)
    designer.find_regions(choice, reserved)
    simulation, scaling, kept = designer.simulation, designer.scaling, choice.usual + choice.spares
    return Design(
        actions=designer.feedback.actions,
        simulation=replace(simulation, policies=simulation.policies[kept], regions=simulation.regions[kept]),
        policy_count=len(choice.usual),
        purposes=list(dict.fromkeys(designer.policies[index].purpose for index in choice.usual)),
        exact=designer.exact,
        reserved=reserved,
        allowed_error=rounding(scaling) + options.margin + _misreading(scaling, options.state_error),
        stopping_time=stopping,
        usual_tail=choice.usual_tail,
    )


class _Designer:
    """Each step refines the `simulation`, which starts with every policy and no limit on its plans."""

    def __init__(self, model: Model, options: Options, backup: ca.Function | None) -> None:
        self.scaling, self.margin = any_scaling(model, options), options.margin
        self.feedback = feedback = Feedback(self.scaling)
        self.stage = stage = Stage(feedback, backup, options.state_error, _clamped_rows(feedback))
        self.policies: list[Policy] = (
            list(policies_to_try(feedback, stage.has_errors)) if backup is None else [backup_policy(feedback)]
        )
        self._held_actions = feedback.actions.far_apart(FEW_ACTIONS)
        self.exact = reserve(feedback, self.margin, None)
        self.simulation = Simulation(
            stage=stage.function,
            carried=stage.carried,
            shared=stage.shared,
            harmless=stage.harmless,
            actions=feedback.actions.points,
            scenarios=scenarios(self.scaling, options.state_error),
            policies=np.array([policy.numbers for policy in self.policies]),
            regions=np.full((len(self.policies), np.prod(stage.shared["region"])), np.nan),
            leads=_leads(0),
            horizon=1,
            patience=1,
            ending=Ending(),
        )

    def _sampler(self, kept: Reserve | None = None, lanes: int | None = None) -> Sampler:
        return Sampler(self.simulation, kept or self.exact, self.scaling, lanes)

    def choice(self) -> _Choice:
        """Policies are compared in the first scenarios alone, unless the others overturn that."""
        states, sampler = self._samples(), self._sampler(lanes=_SURVEYED_SCENARIOS)
        choice = self._choice(sampler, states)
        if choice.arrivals is None and sampler.lanes < len(self.simulation.scenarios):
            sampler = self._sampler()
            if _share_certified(sampler, choice) < _KEPT_BY_THE_RESERVE:
                choice = self._choice(sampler, states)
        dropped = states[len(choice.survey.states) :]
        more = rescuers(sampler, dropped, choice.usual, len(self.policies), choice.most_steps)
        spares = [index for index in dict.fromkeys(more[1:] + choice.spares) if index not in more[:1]]
        return choice._replace(families=choice.families + more[:1], spares=spares)

    def _samples(self) -> Array:
        states, nominal = sample_states(self.scaling, _SAMPLES), self._sampler(lanes=1)
        states[2::3] = nominal.pushed(states[2::3], self._held_actions)
        if self.stage.backup is not None:
            ends = np.array([nominal.after(state, 0, _RUN_IN) for state in states[:_FEWEST_SAMPLES]])
            states = np.vstack([ends[np.isfinite(ends).all(axis=1)], states])
        return states

    def _choice(self, sampler: Sampler, states: Array) -> _Choice:
        survey = surveyed(sampler, states, self.policies)
        if not survey.survives.any():
            failure = longest_run(sampler, survey)
            if (choice := self._despite_drift(failure, states)) is None:
                raise refusal(failure, self.simulation.scenarios, self.policies, bool(self.margin.any()))
            return choice
        if survey.share_that_arrives >= _LEAST_ARRIVING:
            return self._chosen(survey, survey.arrives, None)
        if sampler.lanes > 1:
            nominal = surveyed(self._sampler(lanes=1), survey.states, self.policies)
            both = survey.survives[:, : len(nominal.states)] & nominal.arrives
            if both.any() and nominal.share_that_arrives >= _LEAST_ARRIVING:
                return self._chosen(nominal, both, 1)
        return self._chosen(survey, survey.survives, 0)

    def _chosen(self, survey: Survey, is_safe: Mask, arrivals: int | None) -> _Choice:
        return _Choice(survey, is_safe, arrivals, *chosen_policies(survey, is_safe, self.policies))

    def _despite_drift(self, failure: Failure, states: Array) -> _Choice | None:
        """Switching errors slowly shift an orbit that no policy steers, as a circling vehicle's.

        Each step's new plan can shift it back, so that is no counterexample.
        """
        model, held = self.scaling.model, self.simulation.scenarios.first_switching
        is_in_row = model.row_pattern[: model.soft_count, : model.state_dim][failure.broken_rows].any(axis=0)
        is_drift = failure.step >= _SLOW_DRIFT and is_in_row.any() and self.stage.inert[is_in_row].all()
        if not (held and is_drift):
            return None
        survey = surveyed(self._sampler(lanes=held), states, self.policies)
        return self._chosen(survey, survey.arrives, held) if survey.arrives.any() else None

    def set_timing(self, choice: _Choice, horizon: int | None, steps: int | None) -> int:
        """Returns the stopping time."""
        sampler = self._sampler(lanes=choice.arrivals or _SURVEYED_SCENARIOS)
        starts = np.resize(choice.safe_states, (_PUSHED_OUT, self.scaling.model.state_dim))
        beyond = self._sampler(lanes=1).pushed(starts, self._held_actions, to_the_end=True)
        times = [stopping_time(sampler, choice.survey, i, beyond, choice.most_steps) for i in choice.useful]
        # A lesser policy may drift for long before it fails, which says nothing of how long stopping takes.
        slowest = min(max(times), 2 * times[0], _LONGEST_HORIZON)
        factor = _CHECK_WITH_ARRIVALS if choice.arrivals else _CHECK
        check = 0 if choice.arrivals is None else min(factor * slowest, _LONGEST_CHECK)
        self.simulation = replace(
            self.simulation,
            horizon=horizon or slowest,
            patience=max(slowest, choice.usual_tail // HORIZONS_TO_RETURN),
            leads=_leads(times[0]),
            ending=Ending(steps, claimed=True)
            if steps
            else Ending(check, choice.arrivals or 0, first_window=choice.window),
        )
        if check:  # a steady drift can be extrapolated, which is quicker than following it for as long
            drifts = np.tile(self.stage.inert[self.stage.watched], 2).astype(float)
            self.simulation = replace(self.simulation, harmless=drifts)
        return slowest

    def verified(self, choice: _Choice) -> _Choice:
        """A policy that settles and then fails is dropped. If it is needed, it gets longer windows."""
        if choice.arrivals is not None:
            return choice
        sampler, states, steps = self._sampler(), choice.safe_states, choice.most_steps
        for _ in range(_MOST_REPLACED):
            if is_sound := not misleads(sampler, states, choice.useful[0], steps, BUDGET / 2):
                break
            if (other := self._without(choice, choice.useful[0])) is None:
                break
            choice, steps = other, other.most_steps
        window = FIRST_WINDOW if is_sound else first_window(sampler, states, choice.useful[0], steps)
        if window is None:
            return choice._replace(arrivals=0, window=MOST_STEPS)
        others = choice.usual[1:] + choice.spares
        unsound = [i for i in others if misleads(sampler, states, i, steps, BUDGET / 2 / len(others))]
        useful, families, spares = (
            [index for index in group if index not in unsound]
            for group in (choice.useful, choice.families, choice.spares)
        )
        return choice._replace(useful=useful, families=families, spares=spares, window=window)

    def _without(self, choice: _Choice, policy: int) -> _Choice | None:
        """None if the others keep too few of the samples safe."""
        grades = choice.survey.grades.copy()
        grades[policy] = TOO_COSTLY
        survey = choice.survey._replace(grades=grades)
        if survey.arrives.any(axis=0).sum() < _LEAST_ARRIVING * len(choice.safe_states):
            return None
        return self._chosen(survey, survey.arrives, None)

    def affordable_reserve(self, choice: _Choice) -> Reserve:
        for share in _RESERVES:
            reserved = reserve(self.feedback, self.margin, share)
            if (
                not self.stage.has_errors
                or _share_certified(self._sampler(reserved), choice) >= _KEPT_BY_THE_RESERVE
            ):
                break
        return reserved

    def find_regions(self, choice: _Choice, reserved: Reserve) -> None:
        if self.stage.has_regions and self.stage.watched.any() and not self.simulation.ending.steps:
            sampler, n = self._sampler(reserved), self.scaling.model.state_dim
            for index in choice.usual[:2]:
                target = self.policies[index].numbers[:n]
                find_region(sampler, index, target, self.stage.watched, choice.safe_states, choice.most_steps)


def _share_certified(sampler: Sampler, choice: _Choice) -> float:
    """Of the safe samples, as far as the budget goes."""
    limit, verdicts = sampler.work + BUDGET / 2, []
    for state in choice.safe_states:
        verdicts.append(any(sampler.outcome(state, i, choice.most_steps).arrives for i in choice.useful))
        if sampler.work > limit and len(verdicts) >= _FEWEST_SAMPLES:
            break
    return float(np.mean(verdicts))


def _leads(stopping: int) -> Indices:
    return 1 + np.round(np.multiply(LEADS, stopping)).astype(np.int64)


def _misreading(scaling: Scaling, bound: Array) -> Array:
    """The most that `state_error` adds to the model's apparent error, with a tenth for slopes not sampled."""
    return bound + 1.1 * scaling.steepest_state_jacobians @ bound


def _clamped_rows(feedback: Feedback) -> Mask:
    """A row that is exactly zero after a step from a random state, and never more, is a stop in the model."""
    model, states = feedback.scaling.model, sample_states(feedback.scaling, _SAMPLES)[1:]
    inputs = np.resize(feedback.actions.points, (len(states), model.input_dim))
    for _ in range(model.state_dim):  # a stop may be some steps away
        states = np.vstack([states, model.successors(np.hstack([states[-len(inputs) :], inputs]))])
    reached = np.hstack(
        [states[len(inputs) :], np.resize(inputs, (len(states) - len(inputs), model.input_dim))]
    )
    rows = model.rows(model.stage(reached).T).full()[: model.soft_count]
    return np.asarray(rows.max(axis=1) == 0)
