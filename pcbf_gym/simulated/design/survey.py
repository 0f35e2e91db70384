"""Runs policies from where hostile play leads, to choose the tails and find where each has settled."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.simulated.hostile import AGENTS
from pcbf_gym.simulated.tails import MOTION_LEVELS, MotionMeter, Policy, SettledRegion, Tail
from pcbf_gym.simulated.twin.twin import PRIVATE_SEED, Twin

_LONGEST_BURST = 40  # steps of one agent between two starts
_SCREENING_STARTS, _SCREENING_STEPS = 24, 40
_TOPPLING_STARTS, _TOPPLING_STEPS = 48, 60
_MOST_LASTING, _MOST_TOPPLING = 2, 4  # each tail is one more rollout for every action that is refused
_WORTH_A_TAIL = 0.08  # the share of the starts that it must be the first to save
_LONG, _MOST_BATCHES = 300, 5  # steps of a long rollout, and batches of them
_BATCH, _LARGEST_BATCH, _BATCH_STEPS = 16, 64, 1000
_SAFETY_FACTOR = 2.0  # on every rise that was seen, since a learner goes where this play did not
# Of the motion under random play. A livelier state may still be braking from a speed that was never sampled,
# and stopping distances grow faster than speeds. On the way to rest, every rollout looks alike.
_CALM, _MOSTLY = 0.3, 0.75


class Trace(NamedTuple):
    """A row for each step of a rollout. `is_whole` says that nothing more would have happened after it."""

    values: Array
    motions: Array
    terminated: bool
    is_whole: bool

    @property
    def is_safe(self) -> bool:
        return bool(self.values.max() <= 0)

    @property
    def unrest(self) -> float:
        """From 0 for a state that is still at once, to 1 for one that moves as under random play."""
        unseen = 0 if self.motions[-1] < MOTION_LEVELS[0] else _SCREENING_STEPS - len(self.motions)
        return float(np.minimum(self.motions, 1.0).sum() + unseen) / _SCREENING_STEPS


class Survey:
    """The `player` stands in for the user's environment, which is never stepped."""

    def __init__(self, twin: Twin, player: Twin, weights: Array, rng: np.random.Generator) -> None:
        self._twin, self._player, self._weights, self._rng = twin, player, weights, rng
        self._starts = self._hostile_starts()
        self.saw_termination = False

    def calmest(self, policies: Sequence[Policy], handicaps: Sequence[float]) -> list[Policy]:
        """The few that keep the constraints, and the episode going, from the most starts for a while."""
        traces = self._traces(policies, _SCREENING_STARTS, _SCREENING_STEPS)
        safe, ended = _flags(traces, "is_safe"), _flags(traces, "terminated")
        mostly_lasts = (safe & ~ended).sum(axis=1) > (safe & ended).sum(axis=1)
        unrest = np.array([np.mean([each.unrest for each in own]) for own in traces])
        chosen = _cover(safe & ~ended & mostly_lasts[:, None], unrest + handicaps, _MOST_LASTING)
        return [policies[index] for index in chosen]

    def toppling(self, policies: Sequence[Policy]) -> list[Policy]:
        """The few that reach the episode's end without a violation from the most starts."""
        traces = self._traces(policies, _TOPPLING_STARTS, _TOPPLING_STEPS)
        saved = _flags(traces, "is_safe") & _flags(traces, "terminated")
        lengths = np.array([np.mean([len(each.values) for each in own]) for own in traces])
        return [policies[index] for index in _cover(saved, lengths / _TOPPLING_STEPS, _MOST_TOPPLING)]

    def tail(self, policy: Policy, most_falls: float) -> Tail:
        """With a settled region, if one is found that a fresh batch of long rollouts does not refute.

        One that ends the episode in more than this share of them gets none: a slow fall looks calm at first.
        """
        traces = self._long_rollouts(policy)
        judged = [each for each in traces if each.is_safe] or traces
        if np.mean([each.terminated for each in judged]) > most_falls:
            return Tail(policy, topples=True)
        for _ in range(_MOST_BATCHES - 1):
            region = _region(traces)
            fresh = self._long_rollouts(policy)
            traces += fresh
            if region is not None and not any(_refutes(each, region) for each in fresh):
                return Tail(policy, _region(traces))
        return Tail(policy)

    def _long_rollouts(self, policy: Policy) -> list[Trace]:
        """A batch, which is larger if they come to rest soon."""
        traces: list[Trace] = []
        while len(traces) < _BATCH or sum(len(each.values) for each in traces) < _BATCH_STEPS:
            traces += self._traces([policy], 1, _LONG, stop_at_violation=False)[0]
            if len(traces) == _LARGEST_BATCH:
                break
        return traces

    def _hostile_starts(self) -> Iterator[Array]:
        """Leaves the player at a state, and yields the action that an agent would take next."""
        player, rng = self._player, self._rng
        is_over = True
        for make in itertools.cycle(AGENTS.values()):
            if is_over:
                player.reset(PRIVATE_SEED + int(rng.integers(2**20)))
                self._twin.follow(player.env)
            agent = make(player.actions, rng)
            for action in itertools.islice(agent, int(rng.integers(_LONGEST_BURST))):
                outcome = player.step(action)
                if is_over := outcome.terminated or outcome.truncated or outcome.values.max() > 0:
                    break
            else:
                is_over = False
                yield next(agent)

    def _traces(
        self, policies: Sequence[Policy], starts: int, steps: int, stop_at_violation: bool = True
    ) -> list[list[Trace]]:
        """For each policy, one from each of the same new starts."""
        by_start = [
            [self._trace(action, policy, steps, stop_at_violation) for policy in policies]
            for action in itertools.islice(self._starts, starts)
        ]
        return [list(own) for own in zip(*by_start, strict=True)]

    def _trace(self, action: Array, policy: Policy, steps: int, stop_at_violation: bool) -> Trace:
        twin = self._twin
        twin.load()
        outcome = twin.step(action)
        meter, values, motions = MotionMeter(self._weights, outcome.state), [outcome.values], [np.inf]
        while not (is_whole := outcome.terminated or outcome.truncated or motions[-1] < MOTION_LEVELS[0]):
            if len(values) >= steps or (stop_at_violation and outcome.values.max() > 0):
                break
            outcome = twin.step(policy(twin))
            values.append(outcome.values)
            motions.append(meter.after(outcome.state))
        self.saw_termination |= outcome.terminated
        return Trace(np.array(values), np.array(motions), outcome.terminated, is_whole)


def _flags(traces: list[list[Trace]], field: str) -> Mask:
    return np.array([[getattr(each, field) for each in own] for own in traces])


def _cover(saves: Mask, costs: Array, most: int) -> list[int]:
    """Greedily, the rows that save the most columns. A cost of one outweighs a quarter of the columns."""
    chosen: list[int] = []
    left = np.ones(saves.shape[1], bool)
    while len(chosen) < most:
        shares = (saves & left).mean(axis=1)
        best = int(np.argmax(np.where(shares > 0, shares - costs / 4, -np.inf)))
        if shares[best] <= (_WORTH_A_TAIL if chosen else 0.0):
            break
        chosen.append(best)
        left &= ~saves[best]
    return chosen


def _later_peaks(trace: Trace) -> Array:
    """For each step, the highest value of each constraint from then on."""
    return np.maximum.accumulate(trace.values[::-1])[::-1]


def _calm(traces: list[Trace]) -> float:
    """The most motion that counts as settled. Noise, or the chatter of discrete actions, may leave much."""
    late = [each.motions[len(each.motions) // 2 :] for each in traces if not each.is_whole]
    lasting = [np.median(motions) for motions in late] + [0.0] * (len(traces) - len(late))
    return max(_CALM, float(np.quantile(lasting, _MOSTLY, method="lower")))


def _region(traces: list[Trace]) -> SettledRegion | None:
    """Its bound is the highest rise from any state that was about as calm. None with nothing to go by."""
    all_rises, all_motions = [], []
    for trace in traces:
        # The second half of a rollout that was cut short has not had the time to show its rise.
        seen = np.arange(len(trace.values)) < (len(trace.values) if trace.is_whole else len(trace.values) / 2)
        usable = seen & np.isfinite(trace.motions) & (trace.values.max(axis=1) <= 0)
        all_rises.append((_later_peaks(trace) - trace.values)[usable])
        all_motions.append(np.maximum(trace.motions[usable], MOTION_LEVELS[0]))
    rises, motions = np.vstack(all_rises), np.concatenate(all_motions)
    if not len(motions):
        return None
    levels = MOTION_LEVELS[: bisect.bisect_left(MOTION_LEVELS, _calm(traces)) + 1]
    # A rise from a livelier state counts in proportion.
    highest = [(rises * np.minimum(level / motions, 1.0)[:, None]).max(axis=0) for level in levels]
    bounds = _SAFETY_FACTOR * np.array(highest)
    return SettledRegion(bounds, len(traces), sum(len(each.values) for each in traces))


def _refutes(trace: Trace, region: SettledRegion) -> bool:
    """Whether it violates a constraint after it has been in the region."""
    doomed = (_later_peaks(trace) > 0).any(axis=1)
    return any(map(region.contains, trace.values[doomed], trace.motions[doomed]))
