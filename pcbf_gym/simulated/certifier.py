"""Judges a plan by running it on the twin, no further than it takes to tell."""

from __future__ import annotations

import enum
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from pcbf_gym.arrays import Array
from pcbf_gym.simulated.design.design import Design
from pcbf_gym.simulated.tails import MotionMeter
from pcbf_gym.simulated.twin.attributes import generator_state, set_generator_state
from pcbf_gym.simulated.twin.twin import Outcome, Twin

Result = TypeVar("Result")

# A plan that has reached no ending after so many steps is not certified, unless a time limit is this near.
_LONGEST, _NEAR = 500, 5000
# Nor is one whose tail, for this many steps in a row, does not lessen a violation by this share.
_PATIENCE, _PROGRESS = 10, 0.01


class Plan(NamedTuple):
    """An action, then `held` for so many steps, then the tail of this number."""

    action: Array
    held: Array
    held_steps: int
    tail: int

    @classmethod
    def of(cls, action: Array, tail: int, held_steps: int = 0) -> Plan:
        return cls(action, action, held_steps, tail)


class Ending(enum.Enum):
    SETTLED = "a settled region"
    TIME_LIMIT = "the time limit"
    TERMINATED = "termination"
    VIOLATION = "more slack than was allowed"
    NONE = "no ending"


class Verdict(NamedTuple):
    """`slack` sums, over the plan's `steps`, how far the worst constraint is past its margin."""

    plan: Plan
    ending: Ending
    slack: float
    steps: int
    first: Outcome  # what the twin predicts of the plan's action
    last_excess: Array  # each constraint's value plus its margin, at the last step
    next_action: Array | None  # None if the episode ends first

    @property
    def arrives(self) -> bool:
        return self.ending not in (Ending.VIOLATION, Ending.NONE)

    @property
    def topples(self) -> bool:
        return self.ending is Ending.TERMINATED


class Certifier:
    """`steps_left` is what the environment's time limit leaves, and must be set before each step's plans."""

    def __init__(self, twin: Twin, design: Design, margin: Array) -> None:
        self.twin, self.design, self._margin = twin, design, margin
        self.steps_left = math.inf
        self.trusts_termination = design.shares_settings
        self._noise = self._first_noise = self._generator_states()

    def renew_noise(self, is_new_episode: bool = False) -> None:
        """Until then all rollouts meet the same noise, or a search would pick the plan that was lucky."""
        self._noise = self._first_noise if is_new_episode else self._generator_states()

    def judge(self, plan: Plan, most_slack: float = 0.0) -> Verdict:
        return self._with_whole_info(lambda: self._judge(plan, most_slack))

    def excesses(self, plan: Plan, steps: int) -> list[Array]:
        """Each constraint's value plus its margin, over these steps or until the episode ends."""
        rollout = self._with_whole_info(lambda: list(itertools.islice(self._rollout(plan), steps)))
        return [outcome.values + self._margin for _, outcome in rollout]

    def own_action(self, tail: int) -> Array:
        """What that tail would do now."""
        self.twin.load()
        return self.design.tails[tail].policy(self.twin)

    def _with_whole_info(self, run: Callable[[], Result]) -> Result:
        """Direct steps are given up if the constraints turn out to read more of `info` than they give."""
        try:
            return run()
        except KeyError:
            if self.twin.direct is None:
                raise
            self.twin.direct = None
            return run()

    def _judge(self, plan: Plan, most_slack: float) -> Verdict:
        region, rollout = self.design.tails[plan.tail].region, self._rollout(plan)
        _, first = next(rollout)
        meter = MotionMeter(self.design.motion_weights, first.state)
        outcome, next_action, steps, slack, last_worst, stalled = first, None, 1, 0.0, math.inf, 0
        while True:
            excess = outcome.values + self._margin
            worst, is_in_tail = max(excess.tolist()), steps > 1 + plan.held_steps
            motion = meter.after(outcome.state) if region and steps > 1 else math.inf
            slack += max(worst, 0.0)
            is_stalled = is_in_tail and worst > 0 and worst > (1 - _PROGRESS) * last_worst
            stalled, last_worst = (stalled + 1) * is_stalled, worst
            if slack > most_slack:
                ending = Ending.VIOLATION
            elif outcome.terminated:
                is_valid = worst <= 0 and (self.trusts_termination or steps == 1)
                ending = Ending.TERMINATED if is_valid else Ending.NONE
            elif outcome.truncated or steps >= self.steps_left:
                ending = Ending.TIME_LIMIT if worst <= 0 else Ending.NONE
            elif region and steps > 2 + plan.held_steps and region.contains(excess, motion):
                ending = Ending.SETTLED
            elif stalled >= _PATIENCE or (steps >= _LONGEST and self.steps_left > _NEAR):
                ending = Ending.NONE
            else:
                action, outcome = next(rollout)
                next_action, steps = action if steps == 1 else next_action, steps + 1
                continue
            return Verdict(plan, ending, slack, steps, first, excess, next_action)

    def _rollout(self, plan: Plan) -> Iterator[tuple[Array, Outcome]]:
        """Each action with its outcome. The one that may be applied takes the environment's own step."""
        twin, policy = self.twin, self.design.tails[plan.tail].policy
        twin.load()
        for generator, state in zip(twin.generators, self._noise, strict=False):
            set_generator_state(generator, state)
        action, outcome = plan.action, twin.step(plan.action)
        for step in itertools.count():
            yield action, outcome
            if outcome.terminated or outcome.truncated:
                return
            action = plan.held if step < plan.held_steps else policy(twin)
            outcome = twin.quick_step(action)

    def _generator_states(self) -> list[object]:
        return [generator_state(each) for each in self.twin.generators] if self.design.is_noisy else []
