"""Offers plans to the certifier, from the proposal outwards."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.simulated.certifier import Certifier, Ending, Plan, Verdict

_NEWTON_STEPS = 4
_MOST_GRADIENT_STEPS = 32  # twin steps for one gradient. Past that, a search along a line costs less
_NUDGE = 0.05  # in half-widths, for a gradient: wide enough to see past the chatter of contacts
# A Newton step aims past the constraint, since one that falls short costs another rollout: by this share of
# the excess, and this many half-widths.
_OVERSHOOT, _LEAST_OVERSHOOT = 0.1, 0.005
_RESOLUTION, _FINEST = 0.25, 0.02  # a line search ends within this share of the correction, or in half-widths
_HELD_STEPS = (0, 1, 2, 3, 5, 7, 11, 15, 23, 31, 47, 63, 95)
_EXTREMES = 8
_ESCAPE_BUDGET = 4000  # twin steps
_BEST_EFFORT_STEPS = 20


class Search:
    """`stored` is the rest of the last step's plan, and `may_topple` whether that ends the episode."""

    def __init__(self, certifier: Certifier) -> None:
        self._certifier, self._actions = certifier, certifier.twin.actions
        self._usual = certifier.design.usual_tails
        self._only_topples = all(tail.topples for tail in certifier.design.tails)
        self._extremes = self._actions.extremes(_EXTREMES, np.random.default_rng(0))
        self.stored: Plan | None = None
        self.may_topple = False

    def plan_for(self, action: Array) -> Verdict:
        """The best plan at hand that begins with this action. If none arrives, the one that got furthest."""
        verdicts = []
        for plan in self._plans_at_hand(action):
            verdicts.append(verdict := self._certifier.judge(plan))
            is_as_good_as_any = verdict.arrives and (self._only_topples or not verdict.topples)
            if is_as_good_as_any or verdict.steps == 1:  # no tail changes the first step
                return verdict
        return max(verdicts, key=lambda verdict: (verdict.arrives, verdict.steps))

    def corrects(self, verdict: Verdict) -> bool:
        """A correction never trades a plan that lasts for one that topples, nor ends the episode at once."""
        return verdict.arrives and (not verdict.topples or (self.may_topple and verdict.steps > 1))

    def by_enumeration(self, proposal: Array) -> Verdict | None:
        """The nearest discrete action that has a plan."""
        points = self._actions.points
        assert points is not None
        others = points[np.argsort(self._actions.distance(points, proposal), kind="stable")[1:]]
        return next(filter(self.corrects, map(self.plan_for, others)), None)

    def by_newton(self, refused: Verdict) -> Verdict:
        """Steps down the gradient of the first constraint that breaks. Returns the last plan tried."""
        verdict, gradient, of = refused, np.zeros(0), None
        for _ in range(_NEWTON_STEPS):
            row = int(verdict.last_excess.argmax())
            if (
                verdict.ending is not Ending.VIOLATION
                or verdict.steps * self._actions.size > _MOST_GRADIENT_STEPS
            ):
                break
            if of != (verdict.steps, row):
                gradient, of = self._gradient(verdict, row), (verdict.steps, row)
            action = self._descended(verdict.plan.action, gradient, float(verdict.last_excess[row]))
            if action is None:
                break
            verdict = self.plan_for(action)
        return verdict

    def along_line(self, refused: Array, safe: Array, first_length: float) -> Verdict | None:
        """The certified action nearest to `refused` on the way to `safe`, if any comes before that.

        It starts `first_length` half-widths out, doubles that until a plan arrives, and then bisects.
        """
        length = float(self._actions.distance(refused, safe))
        found, low, high = None, 0.0, length
        tried = min(max(first_length, 2 * _FINEST), length / 2)
        while high - low > max(_RESOLUTION * high, _FINEST):
            verdict = self.plan_for(self._actions.nearest(refused + tried / length * (safe - refused)))
            if self.corrects(verdict):
                found, high = verdict, tried
            else:
                low = tried
            tried = min(2 * tried, (low + high) / 2)
        return found

    def least_slack(self, incumbent: Verdict | None, hints: list[Array]) -> Verdict | None:
        """Holds each of a few actions for a while before each tail. It ends at a plan that needs no slack."""
        best, twin = incumbent, self._certifier.twin
        last_step = twin.steps + _ESCAPE_BUDGET
        for plan in self._escapes(hints):
            if twin.steps > last_step or (
                best and not best.slack and (self._only_topples or not best.topples)
            ):
                break
            # A plan that lasts beats one that topples, unless only the latter keeps the constraints.
            may_need_more = best is None or (best.topples and best.slack > 0 and not self._only_topples)
            verdict = self._certifier.judge(plan, math.inf if best is None or may_need_more else best.slack)
            if verdict.arrives and (best is None or _rank(verdict) < _rank(best)):
                best = verdict
        return best

    def least_harm(self, proposal: Array) -> Verdict:
        """The action which, if it is held, leaves the constraints lowest. That promises nothing."""

        def harm(plan: Plan) -> float:
            worst = np.max(self._certifier.excesses(plan, _BEST_EFFORT_STEPS), axis=1)
            # An episode that ends is taken to stay as it ended, or falling would look best.
            return float(np.pad(np.maximum(worst, 0.0), (0, _BEST_EFFORT_STEPS - len(worst)), "edge").sum())

        actions = [self._actions.rest, proposal, *self._extremes]
        plans = [Plan.of(self._certifier.own_action(tail), tail) for tail in self._usual]
        plans += [Plan.of(action, self._usual[0], _BEST_EFFORT_STEPS) for action in actions]
        return self._certifier.judge(min(plans, key=harm))

    def _plans_at_hand(self, action: Array) -> Iterator[Plan]:
        """The stored plan's tail first: it is the likeliest to arrive."""
        stored, tails = self.stored, self._usual
        if stored is not None and (stored.held_steps or stored.tail in tails or self.may_topple):
            yield stored._replace(action=action)
            tails = [tail for tail in tails if tail != stored.tail or stored.held_steps]
        yield from (Plan.of(action, tail) for tail in tails)

    def _escapes(self, hints: list[Array]) -> Iterator[Plan]:
        tails = range(len(self._certifier.design.tails))
        yield from (Plan.of(self._certifier.own_action(tail), tail) for tail in tails)
        for held_steps in _HELD_STEPS:
            for action in [*hints, *self._extremes]:
                yield from (Plan.of(action, tail, held_steps) for tail in self._usual)

    def _gradient(self, verdict: Verdict, row: int) -> Array:
        """Of that constraint at the plan's last step, by the action in half-widths."""
        actions, plan = self._actions, verdict.plan
        gradient = np.zeros(actions.size)
        for entry in range(actions.size):
            nudge = _NUDGE if plan.action[entry] < actions.middle[entry] else -_NUDGE
            nudged = plan.action.copy()
            nudged[entry] += nudge * actions.half_width[entry]
            last = self._certifier.excesses(plan._replace(action=actions.nearest(nudged)), verdict.steps)[-1]
            gradient[entry] = (last[row] - verdict.last_excess[row]) / nudge
        return gradient

    def _descended(self, action: Array, gradient: Array, excess: float) -> Array | None:
        """The nearest action at which the linearised constraint holds, or else that at which it is lowest."""
        actions, steepness = self._actions, float(np.linalg.norm(gradient))
        if not 0 < steepness < math.inf:
            return None
        wanted = (1 + _OVERSHOOT) * excess + _LEAST_OVERSHOOT * steepness
        reach = np.where(gradient > 0, action - actions.low, actions.high - action) / actions.half_width
        slopes = np.abs(gradient)
        # The fall in the constraint is piecewise linear in the step's length, with a kink at each bound.
        kinks = np.sort(np.divide(reach, slopes, out=np.zeros_like(reach), where=slopes > 0))
        falls = np.minimum(np.outer(kinks, slopes), reach) @ slopes
        length = np.interp(wanted, np.append(0.0, falls), np.append(0.0, kinks))
        moved = actions.nearest(action - length * gradient * actions.half_width)
        return None if (moved == action).all() else moved


def _rank(verdict: Verdict) -> tuple[bool, bool, float]:
    return verdict.slack > 0, verdict.topples, verdict.slack
