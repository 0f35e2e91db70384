"""A user's backup policy, traced and checked against the plant's inputs."""

from __future__ import annotations

from typing import Protocol

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.model.terminal import Terminal
from pcbf_gym.sets.convex import outer_polytope
from pcbf_gym.sets.rules import Rules
from pcbf_gym.tracing.intervals import bounds_over
from pcbf_gym.tracing.signatures import trace_with_parameters
from pcbf_gym.tracing.trace_check import sample_around

_ROUNDS_OF_SAMPLES = 40
_ROUNDING = 1e-6  # in half-widths: a policy may saturate at a bound that is written in float32


class _HasRules(Protocol):
    dynamics: ca.Function
    parameters: Array | None
    _rules: Rules


def traced_backup(terminal: Terminal, plant: _HasRules) -> ca.Function:
    """The policy as a function of `(x, p)`. It is refused if it leaves the input set at a sampled state."""
    rules = plant._rules
    policy = trace_with_parameters(terminal.backup, [rules.state_set], plant.parameters, "The backup")
    if policy.numel_out(0) != rules.input_set.dim:
        raise ValueError(f"The backup returns {policy.numel_out(0)} values for {rules.input_set.dim} inputs.")
    rng, region = np.random.default_rng(0), outer_polytope(rules.state_set)
    states = np.vstack([sample_around(region, rng) for _ in range(_ROUNDS_OF_SAMPLES)])
    if rules.actions is not None:
        states = _reached(plant, states, rules.actions, rng)
    states = states[rules.violation(states) == 0]
    if len(states):
        inputs = policy(states.T, rules.parameters).full().T
        _require_in_input_set(rules, states, inputs)
        _require_ever_allowed(rules, policy, states, inputs)
    return policy


def _reached(plant: _HasRules, states: Array, actions: Array, rng: np.random.Generator) -> Array:
    """After some actions. A state that remembers one, as a switch does, then has a value that occurs."""
    for _ in range(states.shape[1]):
        given = states.T, rng.choice(actions, len(states)).T, plant._rules.parameters
        states = plant.dynamics(*given[: plant.dynamics.n_in()]).full().T
    return states[np.isfinite(states).all(axis=1)]


def _require_in_input_set(rules: Rules, states: Array, inputs: Array) -> None:
    if rules.actions is None:
        is_admissible = ~_broken_rows(Rules(rules.state_set, rules.input_set), states, inputs).any(axis=1)
        fix = "Limit it to the input set, for example with np.clip."
    else:
        misses = np.abs(inputs[:, None] - rules.actions) - _rounding(rules)
        is_admissible = misses.max(axis=2).min(axis=1) <= 0
        fix = "It must return a row of the FiniteSet, not the number of an action: choose with np.where."
    if not is_admissible.all():
        worst = np.argmin(is_admissible)
        raise ValueError(
            f"The backup breaks the input set: at the state {states[worst]} it gives {inputs[worst]}. {fix}"
        )


def _require_ever_allowed(rules: Rules, policy: ca.Function, states: Array, inputs: Array) -> None:
    """Each step checks the `input_constraints` where the plan goes, so only a hopeless backup is refused."""
    is_hopeless = _broken_rows(rules, states, inputs).all(axis=0)
    if rules.actions is not None or not is_hopeless.any():
        return
    (x, _, p), unknown = rules.symbols(), np.full(len(rules.parameters), np.inf)
    rows = ca.Function("rows", [ca.vertcat(x, p)], [rules.input_rows(x, policy(x, p), p)])
    low, high = rules.state_set.bounding_box
    least, _ = bounds_over(rows, np.append(low, -unknown)[None], np.append(high, unknown)[None])
    if (is_hopeless & (least[0] > 0)).any():
        raise ValueError(
            f"The backup breaks the input set at every state: its input_constraints forbid {inputs[0]} at "
            f"{states[0]}, for one. Limit it to what they allow, for example with np.clip."
        )


def _broken_rows(rules: Rules, states: Array, inputs: Array) -> Mask:
    """For each state, the input rows that are broken by more than rounding explains."""
    values = rules.input_values(states, inputs)
    steps = np.diag(_rounding(rules))
    return np.asarray(
        ~(values <= sum(np.abs(rules.input_values(states, inputs + step) - values) for step in steps))
    )


def _rounding(rules: Rules) -> Array:
    low, high = rules.input_set.bounding_box
    return _ROUNDING * (high - low) / 2
