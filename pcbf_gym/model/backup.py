"""A user's backup policy, traced and checked against the plant's inputs."""

from __future__ import annotations

from typing import Protocol

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.terminal import Terminal
from pcbf_gym.sets.convex import outer_polytope
from pcbf_gym.sets.rules import Rules
from pcbf_gym.tracing.signatures import trace_with_parameters
from pcbf_gym.tracing.trace_check import sample_around

_ROUNDS_OF_SAMPLES = 40
_ROUNDING = 1e-6  # in half-widths: a policy may saturate at a bound that is written in float32


class _HasRules(Protocol):
    parameters: Array | None
    _rules: Rules


def traced_backup(terminal: Terminal, plant: _HasRules) -> ca.Function:
    """The policy as a function of `(x, p)`. It is refused if it leaves the inputs at a sampled state."""
    rules = plant._rules
    policy = trace_with_parameters(terminal.backup, [rules.state_set], plant.parameters, "The backup")
    if policy.numel_out(0) != rules.input_set.dim:
        raise ValueError(f"The backup returns {policy.numel_out(0)} values for {rules.input_set.dim} inputs.")
    rng, region = np.random.default_rng(0), outer_polytope(rules.state_set)
    states = np.vstack([sample_around(region, rng) for _ in range(_ROUNDS_OF_SAMPLES)])
    states = states[rules.violation(states) == 0]
    if len(states):
        inputs = policy(states.T, rules.parameters).full().T
        _require_admissible(rules, states, inputs)
    return policy


def _require_admissible(rules: Rules, states: Array, inputs: Array) -> None:
    low, high = rules.input_set.bounding_box
    rounding = _ROUNDING * (high - low) / 2
    if rules.actions is None:
        values = rules.input_values(states, inputs)
        allowed = sum(
            np.abs(rules.input_values(states, inputs + step) - values) for step in np.diag(rounding)
        )
        is_admissible = (values <= allowed).all(axis=1)
        fix = "Limit it to the input set and the input_constraints, for example with np.clip."
    else:
        is_admissible = (np.abs(inputs[:, None] - rules.actions) - rounding).max(axis=2).min(axis=1) <= 0
        fix = "It must return a row of the FiniteSet, not the number of an action: choose with np.where."
    if not is_admissible.all():
        worst = np.argmin(is_admissible)
        raise ValueError(
            f"The backup breaks the input set: at the state {states[worst]} it gives {inputs[worst]}. {fix}"
        )
