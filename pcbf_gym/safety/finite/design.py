"""From a model with a finite set of actions to its policies, its margins and the length of its plans."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices, Mask
from pcbf_gym.model.description import Model
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.finite.candidates import Course
from pcbf_gym.safety.finite.caution import Caution, caution, rounding
from pcbf_gym.safety.finite.menu import Menu
from pcbf_gym.safety.finite.moving import LEADS
from pcbf_gym.safety.finite.policies import Feedback
from pcbf_gym.safety.finite.rollouts import Rollouts, Simulator
from pcbf_gym.safety.finite.stage import Stage
from pcbf_gym.safety.finite.steady import any_scaling
from pcbf_gym.safety.finite.survey import RUNS, Choice, Survey, sample_states
from pcbf_gym.safety.finite.tuning import Policy, policies_to_try
from pcbf_gym.safety.options import Options

_MOST_SAMPLES, _FEWEST_SAMPLES = 192, 32
_BUDGET = 6e9  # instructions for one round of the survey: about half a second, since most rollouts end early
_SURVEYED_SCENARIOS = 5
_RESERVES = (1.0, 0.5, 0.25, 0.1, 0.0)
_KEPT_BY_THE_RESERVE = 0.6  # of the safe samples: a larger reserve would leave the agent too little choice

_NOT_VIABLE = (
    "This plant cannot be made safe with its finite set of actions: {tried} left the bounds from every "
    "sampled state{errors}. {fix}"
)


@dataclass(frozen=True)
class Design:
    """A plan may choose its actions for `horizon` steps. Its policy then runs for at least `tail` more."""

    menu: Menu
    simulator: Simulator
    policy_count: int  # the simulator's further policies are spares
    spare_steps: int  # how much longer those must be checked
    terminal: TerminalSet
    allowed_error: Array  # in each state and one step, beside the disturbance set
    exact: Caution
    reserved: Caution
    horizon: int
    doubt: str  # a sentence, after a space, if plans may be too short

    @property
    def tail(self) -> int:
        return self.terminal.steps

    def steps(self, forecast: Array, script: Course | None, with_spares: bool = False) -> int:
        """Plans go on for their whole length after the forecast's last change."""
        chosen = self.horizon + len(forecast) - 1
        if script is not None:
            chosen, with_spares = (
                max(chosen, script.free_from),
                with_spares or script.policy >= self.policy_count,
            )
        return chosen + self.tail + with_spares * self.spare_steps


@np.errstate(all="ignore")  # the model is tried out at states where it may overflow
def design(
    model: Model, options: Options, backup: ca.Function | None, horizon: int | None, tail: int | None
) -> Design:
    feedback = Feedback(any_scaling(model, options))
    scaling, exact = feedback.scaling, caution(feedback, options, None)
    policies = (
        list(policies_to_try(feedback)) if backup is None else [Policy("backup", np.zeros(feedback.size))]
    )
    stage = Stage(feedback, backup, _clamped_rows(scaling, feedback.menu.points)).function()
    simulator = Simulator(
        stage,
        np.array([policy.numbers for policy in policies]),
        feedback.menu.points,
        _leads(0),
        is_compiled=True,
    )
    choice = _surveyed(scaling, simulator, policies, exact)
    if choice is None:
        raise ValueError(_not_viable(backup is not None, exact, options))
    horizon = horizon or choice.decided
    tail = tail or choice.length - min(horizon, choice.decided)
    return Design(
        menu=feedback.menu,
        simulator=replace(
            simulator,
            policies=simulator.policies[[*choice.policies, *choice.spares]],
            leads=_leads(choice.soonest),
        ),
        policy_count=len(choice.policies),
        spare_steps=max([choice.length, *choice.spares.values()]) - choice.length,
        terminal=_terminal([policies[index] for index in choice.policies], tail, backup is not None),
        allowed_error=rounding(scaling) * scaling.state_scale
        + options.margin
        + _misreading(scaling, options.state_error),
        exact=exact,
        reserved=_affordable_reserve(feedback, options, simulator, choice),
        horizon=horizon,
        doubt=_doubt(choice, horizon + tail),
    )


def _surveyed(
    scaling: Scaling, simulator: Simulator, policies: list[Policy], exact: Caution
) -> Choice | None:
    """Policies are compared in the first scenarios alone. Those chosen must then withstand them all."""
    few = replace(
        exact, offsets=exact.offsets[:_SURVEYED_SCENARIOS], pushes=exact.pushes[:_SURVEYED_SCENARIOS]
    )
    work = simulator.stage.n_instructions() * len(policies) * len(few.pushes) * RUNS[0]
    states = sample_states(scaling, int(np.clip(_BUDGET / work, _FEWEST_SAMPLES, _MOST_SAMPLES)))
    choice = Survey(Rollouts(simulator, few), scaling).choose(states, policies)
    if choice is None or len(few.pushes) == len(exact.pushes):
        return choice
    is_kept = Survey(Rollouts(simulator, exact), scaling).keeps_safe(choice)
    return choice._replace(safe_states=choice.safe_states[is_kept]) if is_kept.any() else None


def _doubt(choice: Choice, length: int) -> str:
    if choice.is_cut_short:
        return (
            f" Plans may be too short: in simulation, policies still failed after {choice.length // 2:,} "
            "steps, so a state may be called safe that is not. Lengthen the time step, bound the speeds, or "
            "give a backup that settles sooner."
        )
    if length < choice.decided:
        return (
            f" Plans are too short: they have {length} steps, but in simulation the backup failed as late as "
            f"step {choice.decided}. Leave out the Terminal's steps."
        )
    return ""


def _leads(decided: int) -> Indices:
    return 1 + np.round(np.multiply(LEADS, decided)).astype(np.int64)


def _terminal(policies: list[Policy], steps: int, is_given: bool) -> TerminalSet:
    """No condition is put on a plan's last state, so the set has no rows."""
    purposes = ", or ".join(dict.fromkeys(policy.purpose for policy in policies))
    description = "the given backup" if is_given else f"a policy of allowed actions that {purposes}"
    none = ca.Function("none", [ca.SX.sym("z")], [ca.SX(0, 1)])
    kind = "backup" if is_given else "auto"
    return TerminalSet(kind, description, False, None, none, 0, none, none, None, steps=steps)


def _misreading(scaling: Scaling, bound: Array) -> Array:
    """The most that `state_error` adds to the model's apparent error, with a tenth for slopes not sampled."""
    return bound + 1.1 * scaling.steepest_state_jacobians @ bound


def _clamped_rows(scaling: Scaling, actions: Array) -> Mask:
    """A row that is exactly zero after a step from a random state, and never more, is a stop in the model."""
    model, states = scaling.model, sample_states(scaling, _MOST_SAMPLES)[1:]
    inputs = np.resize(actions, (len(states), model.input_dim))
    for _ in range(model.state_dim):  # a stop may be some steps away
        states = np.vstack([states, model.successors(np.hstack([states[-len(inputs) :], inputs]))])
    reached = np.hstack(
        [states[len(inputs) :], np.resize(inputs, (len(states) - len(inputs), model.input_dim))]
    )
    rows = model.rows(model.stage(reached).T).full()[: model.soft_count]
    return np.asarray(rows.max(axis=1) == 0)


def _affordable_reserve(
    feedback: Feedback, options: Options, simulator: Simulator, choice: Choice
) -> Caution:
    for share in _RESERVES:
        reserved = caution(feedback, options, share)
        if len(reserved.pushes) == 1:  # rounding alone
            break
        if (
            Survey(Rollouts(simulator, reserved), feedback.scaling).keeps_safe(choice).mean()
            >= _KEPT_BY_THE_RESERVE
        ):
            break
    return reserved


def _not_viable(has_backup: bool, exact: Caution, options: Options) -> str:
    has_errors = len(exact.pushes) > 1 or options.margin.any()
    return _NOT_VIABLE.format(
        tried="the backup" if has_backup else "feedback to its steady states, and holding an action, each",
        errors=", given its disturbance_set, margin and state_error" if has_errors else "",
        fix="Check the backup, or widen the sets."
        if has_backup
        else "Widen the sets, shorten the time step, or give a policy that is safe: Terminal(backup=policy).",
    )
