"""From recorded steps to dynamics, and to the bound on their error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.learning.error_bound import ErrorBound, without_noise
from pcbf_gym.learning.error_cost import ErrorCost
from pcbf_gym.learning.regression import Fit, sparse_fit, unexplained
from pcbf_gym.learning.terms import Factors
from pcbf_gym.learning.transitions import Transitions, successor
from pcbf_gym.sets.rules import Rules

_NEGLIGIBLE_SHARE = 0.005  # of the room: no term is worth a slower filter to win back less
_MOST_JACOBIANS = 200  # steps, for the typical Jacobian
_ALONG_THE_HEADING = 1.3  # times less error, once the heading's sine and cosine may be factors
_AS_GOOD = 1.3  # times a fit's error: two greedy choices of terms differ by that much


@dataclass(frozen=True)
class Learner:
    """`periods` is as `Transitions.periods` gives it. Recorded steps must be unwrapped with them.

    `left_out` are the entries of `(x, u, p)` that get no terms, apart from sines.
    """

    rules: Rules
    periods: Array
    state_error: Array
    left_out: frozenset[int]
    keeps_moving: bool
    headings: frozenset[int] = frozenset()  # if the plant is a vehicle

    @classmethod
    def of(
        cls, rules: Rules, base: ca.Function, periods: Array, state_error: Array, keeps_moving: bool
    ) -> Learner:
        first = rules.state_set.dim + rules.input_set.dim
        passive = first + np.flatnonzero(~driving_parameters(rules, base))
        return cls(rules, periods, state_error, frozenset(passive.tolist()), keeps_moving)

    def with_free_states(self, data: Transitions, base: ca.Function) -> Learner:
        """Without the open states that a fit does not need. On the move they soon outrun any data."""
        low, high = self.rules.state_set.bounding_box
        is_open = np.isinf(low) & np.isinf(high) & (self.periods == 0)
        if not self.keeps_moving:
            return self._as_vehicle(data, base)
        if not is_open.any():
            return self
        learner, allowed = self, _AS_GOOD * self._misfit(data, base) + data.resolution
        for state in np.flatnonzero(is_open).tolist():
            without = replace(learner, left_out=learner.left_out | {state})
            learner = without if (without._misfit(data, base) <= allowed).all() else learner
        return learner

    def _as_vehicle(self, data: Transitions, base: ca.Function) -> Learner:
        """Itself, unless the plant has a heading and a place on which nothing depends.

        A filter must see exactly that a vehicle stands still at rest, and behaves alike wherever it is.
        """
        low, high = self.rules.state_set.bounding_box
        for angle, frequency in self.factors(data).frequencies.items():
            if high[angle] - low[angle] < np.inf:
                continue
            place = _moved_along(data, frequency * data.states[:, angle]) - {angle}
            if len(place) >= 2:
                vehicle = replace(self, left_out=self.left_out | place | {angle}, headings=frozenset([angle]))
                size = (data.next_states - data.states).std(axis=0) + data.resolution
                own, general = (np.linalg.norm(each._misfit(data, base) / size) for each in (vehicle, self))
                if own <= _AS_GOOD * general + np.linalg.norm(data.resolution / size):
                    return vehicle
        return self

    def _misfit(self, data: Transitions, base: ca.Function) -> Array:
        return self._even_fit(data, base)[1]

    def _even_fit(self, data: Transitions, base: ca.Function) -> tuple[Fit, Array]:
        """One in which each state counts alike, and the spread of its error in each."""
        targets = finite_errors(data, base)
        fit = sparse_fit(
            self.factors(data), data, targets, np.diag(1 / (targets.std(axis=0) + data.resolution))
        )
        return fit, np.asarray((targets - fit(data.points)).std(axis=0))

    def dynamics(self, data: Transitions, base: ca.Function, may_curve: bool = True) -> ca.Function:
        """A prior or `standing_still`, plus the terms that held-out steps bear out."""
        factors, targets = self.factors(data), finite_errors(data, base)
        straight = Fit.of(factors, factors.linear_terms(), data, targets).added_to(base)
        if not may_curve:
            return straight
        if self.headings:  # the cost is that of errors under way, but they are dearest near rest
            return self._even_fit(data, base)[0].without_faint_terms(data, targets).added_to(base)
        cost = self.cost(straight, data)

        def share(errors: Array) -> float:
            return ErrorBound.around(errors, data.resolution, cost).share(cost)

        return sparse_fit(factors, data, targets, cost.metric, share, _NEGLIGIBLE_SHARE).added_to(base)

    def factors(self, data: Transitions) -> Factors:
        """An angle that its bounds keep from wrapping is a state like any other."""
        low, high = self.rules.state_set.bounding_box
        factors = Factors.of(data.points, self.periods * (high - low >= self.periods), self.left_out)
        return factors.of_vehicle(self.headings) if self.headings else factors

    def cost(self, dynamics: ca.Function, data: Transitions) -> ErrorCost:
        jacobians = np.nan_to_num(data[:: len(data) // _MOST_JACOBIANS + 1].jacobians(dynamics))
        typical = np.median(jacobians, axis=0)
        if self.keeps_moving or self.headings or not self.rules.is_plain:
            # Over all headings a vehicle's median Jacobian is zero, as if steering did nothing.
            offsets = np.abs(jacobians - typical) / np.maximum(
                np.ptp(jacobians, axis=0), np.finfo(float).tiny
            )
            typical = jacobians[offsets.sum(axis=(1, 2)).argmin()]
        return ErrorCost.of(typical, self.rules, data)

    def model_errors(self, dynamics: ca.Function, data: Transitions) -> Array:
        """Each step's error, less what `state_error` accounts for."""
        errors = finite_errors(data, dynamics)
        if not self.state_error.any():
            return errors
        return without_noise(
            errors, data.jacobians(dynamics)[:, :, : len(self.state_error)], self.state_error
        )

    def bound(self, dynamics: ca.Function, data: Transitions, cost: ErrorCost) -> ErrorBound:
        errors = self.model_errors(dynamics, data)
        if self.state_error.any():
            # Noise hides a smaller error in any one step, but averages out of a fit.
            trend = sparse_fit(self.factors(data), data, data.errors(dynamics), cost.metric)
            errors = np.vstack([errors, trend(data.points)])
        return ErrorBound.around(errors, data.resolution, cost).widened(cost)


def _moved_along(data: Transitions, heading: Array) -> frozenset[int]:
    """The states whose steps turn with the heading."""
    points, steps = data.points, data.next_states - data.states
    turned = np.hstack([points, points * np.cos(heading)[:, None], points * np.sin(heading)[:, None]])
    straight, along = (unexplained(columns, steps).std(axis=0) for columns in (points, turned))
    return frozenset(np.flatnonzero(straight > _ALONG_THE_HEADING * along + data.resolution).tolist())


def driving_parameters(rules: Rules, base: ca.Function) -> Mask:
    """Those that may move the plant: the equations read them, or no constraint does."""
    x, u, p = rules.symbols()
    rows = ca.vertcat(rules.state_rows(x, p), rules.input_rows(x, u, p))
    return _read_by(successor(base, x, u, p), p) | ~_read_by(rows, p)


def _read_by(expression: ca.SX, p: ca.SX) -> Mask:
    return np.array([ca.depends_on(expression, entry) for entry in ca.vertsplit(p)][: p.numel()], bool)


def parameter_notes(rules: Rules, dynamics: ca.Function, data: Transitions) -> list[str]:
    """The error is known only for the values that moved the plant while it was measured."""
    driving = np.flatnonzero(driving_parameters(rules, dynamics))
    if not len(driving):
        return []
    values = data.parameters[:, driving]
    ranges = (
        f"p[{index}] = {low:.4g}" if low == high else f"p[{index}] from {low:.4g} to {high:.4g}"
        for index, low, high in zip(driving, values.min(axis=0), values.max(axis=0), strict=True)
    )
    count = len(np.unique(values, axis=0))
    return [
        f"The error was measured at {count:,} value{'s' * (count > 1)} of the parameters, with "
        f"{', '.join(ranges)}. Nothing is known of it elsewhere."
    ]


def standing_still(state_dim: int, input_dim: int) -> ca.Function:
    x, u = ca.SX.sym("x", state_dim), ca.SX.sym("u", input_dim)
    return ca.Function("f", [x, u], [x])


def finite_errors(data: Transitions, dynamics: ca.Function) -> Array:
    errors = data.errors(dynamics)
    if len(bad := np.flatnonzero(~np.isfinite(errors).all(axis=1))):
        raise ValueError(
            f"The model gives NaN or infinity at the state {data.states[bad[0]]} with the action "
            f"{data.actions[bad[0]]}, which did occur. Make it finite there, for example with np.maximum "
            "under a root, and check the order and units of the states."
        )
    return errors
