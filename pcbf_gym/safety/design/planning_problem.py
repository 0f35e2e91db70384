"""From a model and the options, some of them left open, to a problem: its units, terminal set and horizon."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pcbf_gym.arrays import Array, as_numbers
from pcbf_gym.model import Ellipsoid, Polytope, Terminal
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import NO_STEADY_STATE, NoSteadyStateError
from pcbf_gym.model.identity import Keyed, by_value, plain
from pcbf_gym.model.rows.idle import idle_rows, without_idle_rows
from pcbf_gym.model.terminal import TerminalChoice, has_backup
from pcbf_gym.safety.design.automatic_backup import holding_policy, turns_by_itself
from pcbf_gym.safety.design.backup import moving_scaling, usual_steps, with_backup
from pcbf_gym.safety.design.horizon import (
    ENOUGH_WHEN_LONG,
    MOST_STATES,
    ORDINARY_HORIZON,
    Survey,
    directions,
    is_large,
)
from pcbf_gym.safety.design.hovering import hovering
from pcbf_gym.safety.design.input_limits import allowing_for_valves, require_room_for_inputs
from pcbf_gym.safety.design.lasting import problem_with_tail, warn_of_assumption
from pcbf_gym.safety.design.manoeuvre.problem import is_pushed_sideways, manoeuvring_problem, vehicle_at_rest
from pcbf_gym.safety.design.operating_point import (
    first_scaling,
    require_room,
    with_best_feedback,
    with_state_error,
)
from pcbf_gym.safety.design.problem import Problem, last_inset
from pcbf_gym.safety.design.robustness import horizon_that_withstands, require_withstands, withstands
from pcbf_gym.safety.design.scaling import SHORTEST_REACH, Scaling
from pcbf_gym.safety.design.terminal.choice import alternatives, is_automatic, terminal_set
from pcbf_gym.safety.design.terminal.steady import steady_states
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.design.terminal.verification import NotInvariantError
from pcbf_gym.safety.options import Options, check_horizon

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
    return shared_problem(chosen.scaling, chosen.horizon, chosen.terminal, options)


def as_they_shape_a_design(options: Options) -> Keyed[Options]:
    """The others say how a problem is solved, not what its units, terminal set and horizon are."""
    return Keyed(options, plain((options.margin, options.state_error, options.tightening)))


def shared_problem(scaling: Scaling, horizon: int, terminal: TerminalSet, options: Options) -> Problem:
    """Equal arguments give the same `Problem`, with all that its filters have traced and compiled."""
    return _problem(by_value((scaling, horizon, terminal, options)))


@lru_cache(maxsize=16)
def _problem(parts: Keyed[tuple[Scaling, int, TerminalSet, Options]]) -> Problem:
    return Problem(*parts.value)


@lru_cache(maxsize=16)
def _remembered(
    model: Model, ending: Keyed[TerminalChoice], horizon: int | None, room: Keyed[Options]
) -> Problem:
    problem = _chosen(model, ending.value, horizon, room.value)
    require_room_for_inputs(problem.scaling)
    return allowing_for_valves(problem)


def _chosen(model: Model, choice: TerminalChoice, horizon: int | None, options: Options) -> Problem:
    if has_backup(choice):
        described = "the states from which the backup goes on safely"
        return _around_backup(with_backup(model, choice.backup), described, choice.steps, horizon, options)
    if (is_automatic(choice) or _is_rest(choice)) and (at_rest := vehicle_at_rest(model, options)):
        if not is_pushed_sideways(at_rest):
            with contextlib.suppress(ValueError):  # a heading that is misread takes a manoeuvre too
                return _design(model, choice, horizon, options)
        return require_withstands(manoeuvring_problem(at_rest, horizon, options))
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


def _is_rest(choice: TerminalChoice) -> bool:
    return isinstance(choice, str) and choice == "steady_state"


@np.errstate(all="ignore")
def _around_backup(
    model: Model, description: str, steps: int | None, horizon: int | None, options: Options
) -> Problem:
    scaling = moving_scaling(model)
    is_claimed, steps = steps is not None, steps or usual_steps(scaling)
    # Half a lap of a loiter circle is enough to turn away from a wall.
    horizon = horizon or int(np.clip(steps // 2, *_FREE_STEPS))
    scaling = with_state_error(hovering(scaling), options.state_error)
    problem = require_withstands(problem_with_tail(scaling, horizon, steps, is_claimed, description, options))
    warn_of_assumption(problem)
    return problem


@np.errstate(all="ignore")  # the model is tried out at states where it may overflow
def _design(model: Model, choice: TerminalChoice, horizon: int | None, options: Options) -> Problem:
    if (essential := without_idle_rows(model)) is not model:
        problem = _design(essential, choice, horizon, options)
        if (idle_rows(model, problem.horizon * options.tightening) == idle_rows(model)).all():
            return _with_rows_of(model, problem)
    is_open, scaling = is_automatic(choice), first_scaling(model, options)
    require_room_for_inputs(scaling)  # before a disturbance is blamed for the lack of room
    if model.state_dim > MOST_STATES:
        return require_withstands(_unmeasured(scaling, None if is_open else choice, horizon, options))
    scaling = with_best_feedback(with_state_error(_measured(scaling, horizon), options.state_error))
    inset = _inset(scaling, options, horizon or 0)
    if is_open:
        chosen = _best(scaling, inset, horizon, options)
    else:
        chosen = _candidate(scaling, terminal_set(scaling, choice, inset), horizon, options)
    longest = max(
        [chosen.horizon, *map(_horizon_to_stop, scaling.sides_of_a_kink() if horizon is None else ())]
    )
    if horizon is None and (options.tightening or longest > chosen.horizon):  # the inset depends on it
        return _design(model, chosen.terminal.kind if is_open else choice, longest, options)
    return require_withstands(Problem(scaling, chosen.horizon, chosen.terminal, options))


def _with_rows_of(model: Model, problem: Problem) -> Problem:
    """A fixed terminal set lies where idle rows hold. Steady states need them for other parameters."""
    scaling = replace(problem.scaling, model=replace(model, disturbance=problem.model.disturbance))
    terminal, options = problem.terminal, problem.options
    if terminal.model_rows:
        terminal = steady_states(scaling, _inset(scaling, options, problem.horizon))
    return Problem(scaling, problem.horizon, terminal, options)


@np.errstate(all="ignore")
def horizon_note(problem: Problem) -> str:
    """A sentence if it is the horizon that limits the safe set, else nothing."""
    scaling, horizon = problem.scaling, problem.horizon
    if problem.terminal.steps:
        return " Whether the horizon limits the safe set is not measured with a backup."
    if scaling.model.state_dim > MOST_STATES:
        return f" Whether the horizon limits the safe set is not measured above {MOST_STATES} states."
    terminal = problem.terminal
    if (essential := without_idle_rows(scaling.model.unswitched or scaling.model)) is not scaling.model:
        scaling = replace(scaling, model=essential)
        terminal = steady_states(scaling, np.zeros(essential.row_count)) if terminal.model_rows else terminal
    survey = Survey(scaling, terminal)
    gains = (survey.gain_from_doubling(direction, horizon) for direction in directions(scaling))
    if any(gain > ENOUGH_WHEN_LONG for gain in gains):
        return f" The horizon limits the safe set: horizon={2 * horizon} would make more states safe."
    return ""


def _unmeasured(
    scaling: Scaling, choice: TerminalChoice | None, horizon: int | None, options: Options
) -> Problem:
    """Rules of thumb, for a plant too large to survey."""
    model = scaling.model
    steps_to_steer = math.ceil(model.state_dim / model.input_dim)
    horizon = horizon or check_horizon(max(SHORTEST_REACH, 2 * steps_to_steer), model)
    scaling = with_best_feedback(with_state_error(scaling.scaled_for(horizon), options.state_error))
    if choice is None:
        choice = "lqr_polytope" if model.is_linear and not scaling.disturbance.is_zero else "steady_state"
    return Problem(
        scaling, horizon, terminal_set(scaling, choice, _inset(scaling, options, horizon)), options
    )


@lru_cache(maxsize=16)
def _measured(scaling: Scaling, horizon: int | None) -> Scaling:
    """Units that suit a long horizon if one is needed, and no larger than the viable states are."""
    if horizon is None:
        horizon = _horizon_to_stop(scaling)
    steps = horizon if horizon > ORDINARY_HORIZON else SHORTEST_REACH
    scaling = scaling.scaled_for(steps)
    return scaling.scaled_for(steps, Survey(_undisturbed(scaling), None).half_extents(steps))


def _horizon_to_stop(scaling: Scaling) -> int:
    calm, steady = _undisturbed(scaling), steady_states(scaling, np.zeros(scaling.model.row_count))
    return Survey(calm, steady).enough_horizon(directions(calm))


def _undisturbed(scaling: Scaling) -> Scaling:
    return replace(scaling, model=scaling.model.undisturbed)


def _inset(scaling: Scaling, options: Options, horizon: int) -> Array:
    inset = last_inset(scaling, options, horizon)
    require_room(scaling, inset)
    return inset


def _candidate(scaling: Scaling, terminal: TerminalSet, horizon: int | None, options: Options) -> _Candidate:
    survey = Survey(scaling, terminal)
    if horizon is None:
        horizon = horizon_that_withstands(
            scaling, terminal, survey.enough_horizon(directions(scaling)), options
        )
    return _Candidate(terminal, horizon, survey)


def _best(scaling: Scaling, inset: Array, horizon: int | None, options: Options) -> _Candidate:
    """The set that reaches furthest. On a tie the LQR polytope wins, since its problems are the quickest."""
    steady = _candidate(scaling, steady_states(scaling, inset), horizon, options)
    if is_large(scaling) and withstands(Problem(scaling, steady.horizon, steady.terminal, options)):
        return steady  # comparing takes seconds, and in so many dimensions a sampled set is small
    # No terminal set makes more states safe than can keep the bounds for twice as long.
    most = Survey(scaling, None).supports(directions(scaling), 2 * steady.horizon)
    suffice = _merit(scaling, steady, most, options) > 1 - ENOUGH_WHEN_LONG / 2
    others = [
        _candidate(scaling, terminal, horizon, options) for terminal in alternatives(scaling, inset, suffice)
    ]
    candidates = sorted([steady, *others], key=lambda each: each.terminal.kind != "lqr_polytope")
    merits = [_merit(scaling, candidate, most, options) for candidate in candidates]
    return next(
        each for each, merit in zip(candidates, merits, strict=True) if merit >= _AS_GOOD * max(merits)
    )


def _merit(scaling: Scaling, candidate: _Candidate, most: Array, options: Options) -> float:
    """The share of the `most` possible that its safe set reaches, discounted for its drawbacks."""
    terminal, horizon = candidate.terminal, candidate.horizon
    if not scaling.disturbance.is_zero and not withstands(Problem(scaling, horizon, terminal, options)):
        return 0.0
    goals = zip(directions(scaling), most, strict=True)
    shortfalls = [candidate.survey.shortfall(direction, horizon, goal) for direction, goal in goals]
    merit = 1 - float(np.mean(shortfalls))
    merit *= 1.0 if terminal.proved else _WORTH_UNPROVED
    merit *= _WORTH_LONG if horizon > ORDINARY_HORIZON else 1.0
    return merit * (_WORTH_BEHIND_A_DEAD_ZONE if terminal.equalities and scaling.dead_inputs.any() else 1.0)
