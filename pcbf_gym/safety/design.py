"""From a model and the options, some of them left open, to a problem: its units, terminal set and horizon."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pcbf_gym.model import Ellipsoid, Polytope, Terminal
from pcbf_gym.model.arrays import Array, as_numbers
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import NO_STEADY_STATE, NoSteadyStateError
from pcbf_gym.model.identity import Keyed, by_value, plain
from pcbf_gym.model.terminal import TerminalChoice, has_backup
from pcbf_gym.safety import reach
from pcbf_gym.safety.anchor import first_frame, require_room, with_best_feedback, with_state_error
from pcbf_gym.safety.automatic_backup import holding_policy, turns_by_itself
from pcbf_gym.safety.backup import backup_set, moving_frame, steps_to_check, with_backup
from pcbf_gym.safety.frame import SHORTEST_REACH, Frame
from pcbf_gym.safety.hovering import hovering
from pcbf_gym.safety.options import Options, check_horizon
from pcbf_gym.safety.problem import Problem, row_margins
from pcbf_gym.safety.reach import ORDINARY_HORIZON, Survey
from pcbf_gym.safety.robustness import horizon_that_withstands, require_withstands, withstands
from pcbf_gym.safety.terminal.choice import alternatives, is_automatic, terminal_set
from pcbf_gym.safety.terminal.steady import steady_states
from pcbf_gym.safety.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.terminal.verification import NotInvariantError

_FREE_STEPS = (10, 40)  # the fewest and the most before a backup takes over
_AS_GOOD = 0.9995  # of the best merit: then actions differ by less than a hundredth
_WORTH_UNPROVED = 0.8  # a set whose invariance is only sampled must win clearly
_WORTH_LONG = 0.97  # and a slow horizon by a little
_WORTH_BEHIND_A_DEAD_ZONE = 0.5  # which slopes cannot steer exactly to rest


@dataclass(frozen=True)
class _Candidate:
    terminal: TerminalSet
    horizon: int
    survey: Survey


def design(model: Model, choice: TerminalChoice, horizon: int | None, options: Options) -> Problem:
    """The many filters of one plant share the answer, which never changes."""
    is_object = isinstance(choice, str | Terminal | Polytope | Ellipsoid)
    ending = choice if is_object else as_numbers(choice, "The terminal point")
    chosen = _remembered(model, Keyed(choice, plain(ending)), horizon, as_they_shape_a_design(options))
    return shared_problem(chosen.frame, chosen.free_steps, chosen.terminal, options)


def as_they_shape_a_design(options: Options) -> Keyed[Options]:
    """The others say how a problem is solved, not what its units, terminal set and horizon are."""
    return Keyed(options, plain((options.margin, options.state_error, options.tightening)))


def shared_problem(frame: Frame, horizon: int, terminal: TerminalSet, options: Options) -> Problem:
    """Equal arguments give the same `Problem`, with all that its filters have traced and compiled."""
    return _problem(by_value((frame, horizon, terminal, options)))


@lru_cache(maxsize=16)
def _problem(parts: Keyed[tuple[Frame, int, TerminalSet, Options]]) -> Problem:
    return Problem(*parts.value)


@lru_cache(maxsize=16)
def _remembered(
    model: Model, ending: Keyed[TerminalChoice], horizon: int | None, room: Keyed[Options]
) -> Problem:
    choice, options = ending.value, room.value
    if has_backup(choice):
        described = "the states from which the backup goes on safely"
        return _around_backup(with_backup(model, choice.backup), described, choice.steps, horizon, options)
    if not (is_automatic(choice) and model.periods.any()):
        return _design(model, choice, horizon, options)
    if not turns_by_itself(model):
        with contextlib.suppress(NoSteadyStateError):
            return _design(model, choice, horizon, options)
    if (policy := holding_policy(model)) is not None:
        described = "the states that feedback holds while an angle turns"
        with contextlib.suppress(NotInvariantError):
            return _around_backup(with_backup(model, policy), described, None, horizon, options)
    raise NoSteadyStateError(NO_STEADY_STATE)


@np.errstate(all="ignore")
def _around_backup(
    model: Model, description: str, steps: int | None, horizon: int | None, options: Options
) -> Problem:
    frame = moving_frame(model)
    steps = steps or steps_to_check(frame)
    # Half a lap of a loiter circle is enough to turn away from a wall.
    horizon = horizon or int(np.clip(steps // 2, *_FREE_STEPS))
    frame = with_state_error(hovering(frame), options.state_error)
    inset = row_margins(frame, options) + horizon * options.tightening
    return require_withstands(Problem(frame, horizon, backup_set(frame, steps, inset, description), options))


@np.errstate(all="ignore")  # the model is tried out at states where it may overflow
def _design(model: Model, choice: TerminalChoice, horizon: int | None, options: Options) -> Problem:
    is_open, frame = is_automatic(choice), first_frame(model, options)
    if model.state_dim > reach.MOST_STATES:
        return require_withstands(_unmeasured(frame, None if is_open else choice, horizon, options))
    frame = with_best_feedback(with_state_error(_measured(frame, horizon), options.state_error))
    inset = _inset(frame, options, horizon or 0)
    if is_open:
        chosen = _best(frame, inset, horizon, options)
    else:
        chosen = _candidate(frame, terminal_set(frame, choice, inset), horizon, options)
    if horizon is None and options.tightening:  # the inset depends on the horizon
        return _design(model, chosen.terminal.kind if is_open else choice, chosen.horizon, options)
    return require_withstands(Problem(frame, chosen.horizon, chosen.terminal, options))


@np.errstate(all="ignore")
def horizon_note(problem: Problem) -> str:
    """A sentence if it is the horizon that limits the safe set, else nothing."""
    frame, horizon = problem.frame, problem.horizon
    if problem.terminal.steps:
        return " Whether the horizon limits the safe set is not measured with a backup."
    if frame.model.state_dim > reach.MOST_STATES:
        return f" Whether the horizon limits the safe set is not measured above {reach.MOST_STATES} states."
    survey = Survey(frame, problem.terminal)
    gains = (survey.gain_from_doubling(direction, horizon) for direction in reach.directions(frame))
    if any(gain > reach.ENOUGH_WHEN_LONG for gain in gains):
        return f" The horizon limits the safe set: horizon={2 * horizon} would make more states safe."
    return ""


def _unmeasured(
    frame: Frame, choice: TerminalChoice | None, horizon: int | None, options: Options
) -> Problem:
    """Rules of thumb, for a plant too large to survey."""
    model = frame.model
    steps_to_steer = math.ceil(model.state_dim / model.input_dim)
    horizon = horizon or check_horizon(max(SHORTEST_REACH, 2 * steps_to_steer), model)
    frame = with_best_feedback(with_state_error(frame.scaled_for(horizon), options.state_error))
    if choice is None:
        choice = "lqr_polytope" if model.is_linear and not frame.disturbance.is_zero else "steady_state"
    return Problem(frame, horizon, terminal_set(frame, choice, _inset(frame, options, horizon)), options)


@lru_cache(maxsize=16)
def _measured(frame: Frame, horizon: int | None) -> Frame:
    """Units that suit a long horizon if one is needed, and no larger than the viable states are."""
    if horizon is None:
        calm, steady = _undisturbed(frame), steady_states(frame, np.zeros(frame.model.row_count))
        horizon = Survey(calm, steady).enough_horizon(reach.directions(calm))
    steps = horizon if horizon > ORDINARY_HORIZON else SHORTEST_REACH
    frame = frame.scaled_for(steps)
    return frame.scaled_for(steps, Survey(_undisturbed(frame), None).half_extents(steps))


def _undisturbed(frame: Frame) -> Frame:
    return replace(frame, model=frame.model.undisturbed)


def _inset(frame: Frame, options: Options, horizon: int) -> Array:
    """How far inside each row the last stage of a plan has to stay."""
    inset = row_margins(frame, options)
    inset[: frame.model.soft_count] += horizon * options.tightening
    require_room(frame, inset)
    return inset


def _candidate(frame: Frame, terminal: TerminalSet, horizon: int | None, options: Options) -> _Candidate:
    survey = Survey(frame, terminal)
    if horizon is None:
        horizon = horizon_that_withstands(
            frame, terminal, survey.enough_horizon(reach.directions(frame)), options
        )
    return _Candidate(terminal, horizon, survey)


def _best(frame: Frame, inset: Array, horizon: int | None, options: Options) -> _Candidate:
    """The set that reaches furthest. On a tie the LQR polytope wins, since its problems are the quickest."""
    steady = _candidate(frame, steady_states(frame, inset), horizon, options)
    # No terminal set makes more states safe than can keep the bounds for twice as long.
    most = Survey(frame, None).supports(reach.directions(frame), 2 * steady.horizon)
    suffice = _merit(frame, steady, most, options) > 1 - reach.ENOUGH_WHEN_LONG / 2
    others = [
        _candidate(frame, terminal, horizon, options) for terminal in alternatives(frame, inset, suffice)
    ]
    candidates = sorted([steady, *others], key=lambda each: each.terminal.kind != "lqr_polytope")
    merits = [_merit(frame, candidate, most, options) for candidate in candidates]
    return next(
        each for each, merit in zip(candidates, merits, strict=True) if merit >= _AS_GOOD * max(merits)
    )


def _merit(frame: Frame, candidate: _Candidate, most: Array, options: Options) -> float:
    """The share of the `most` possible that its safe set reaches, discounted for its drawbacks."""
    terminal, horizon = candidate.terminal, candidate.horizon
    if not frame.disturbance.is_zero and not withstands(Problem(frame, horizon, terminal, options)):
        return 0.0
    goals = zip(reach.directions(frame), most, strict=True)
    shortfalls = [candidate.survey.shortfall(direction, horizon, goal) for direction, goal in goals]
    merit = 1 - float(np.mean(shortfalls))
    merit *= 1.0 if terminal.proved else _WORTH_UNPROVED
    merit *= _WORTH_LONG if horizon > ORDINARY_HORIZON else 1.0
    return merit * (_WORTH_BEHIND_A_DEAD_ZONE if terminal.equalities and frame.dead_inputs.any() else 1.0)
