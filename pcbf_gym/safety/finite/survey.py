"""Choosing policies, and how long to check them, by simulating them from sampled states."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.finite.candidates import Candidate
from pcbf_gym.safety.finite.rollouts import Rollouts, Situation
from pcbf_gym.safety.finite.stage import COST, STATE
from pcbf_gym.safety.finite.tuning import Policy

RUNS = (300, 1000, 3000, 10_000)  # steps: the next is tried while verdicts come too late for this one
_FIRST_LOOK = 25  # steps in which most failures show, so that only the rest are run for long
_FEWEST_STEPS = 10
_PAIRS, _HALVINGS = 12, 6
_PUSHES = 4.0 ** np.arange(1, 6)  # in scaled units
_LATE_SHARE = 0.02  # of failures may come after the verdict's time
_SAFETY_FACTOR = 3  # plans are checked for this many times as long, or up to twice that until they settle
_SETTLED = 0.5  # in scaled units
_MOST_POLICIES, _SHORTLIST = 4, 6
_LEAST_GAIN = 0.01  # of the safe samples, for a further policy that needs no longer check
_PRICE_OF_LENGTH = 0.08  # a check that is e times as long must make this share more samples safe


class Choice(NamedTuple):
    """Indices of policies, the most useful first; when their verdicts are in, and how long to check them."""

    policies: list[int]
    spares: dict[int, int]  # for when none of those will do, each with its own length
    soonest: int  # the first policy's verdict
    decided: int
    length: int
    is_cut_short: bool  # verdicts were still coming late in the longest run
    safe_states: Array


class _Timing(NamedTuple):
    """When a policy has failed if it ever will, and for how many steps it needs checking."""

    decided: int
    length: int


def sample_states(scaling: Scaling, count: int) -> Array:
    """The steady state, and states around it. Half are drawn nearer, where an unstable plant is viable."""
    model, n, rng = scaling.model, scaling.model.state_dim, np.random.default_rng(0)
    centre, reach = (
        scaling.rest.point[:n],
        np.where(model.periods > 0, model.periods / 2, scaling.state_scale),
    )
    low, high = scaling.bounds.low[:n], scaling.bounds.high[:n]
    low, high = (
        np.where(np.isfinite(low), low, centre - reach),
        np.where(np.isfinite(high), high, centre + reach),
    )
    shares = np.where(rng.random((count, 1)) < 0.5, 1.0, rng.random((count, n)) * rng.random((count, 1)))
    shares[0] = 0.0
    return centre + shares * (rng.uniform(low, high, (count, n)) - centre)


class Survey:
    def __init__(self, rollouts: Rollouts, scaling: Scaling) -> None:
        self._rollouts, self._scaling, self._forecast = rollouts, scaling, scaling.model.parameters[None]

    def failures(self, states: Array, policy: int, steps: int) -> Array:
        """The stage at which the policy first needs slack from each state, or infinity."""
        times, size = np.full(len(states), np.inf), self._rollouts.capacity
        for length in (_FIRST_LOOK, steps):
            alive = np.flatnonzero(np.isinf(times))
            for part in (alive[i : i + size] for i in range(0, len(alive), size)):
                situation = Situation(states[part], self._forecast, length)
                records = self._rollouts.run(situation, [Candidate(-1, policy)] * len(part))
                has_failed = records[:, :, 1:, COST].max(axis=1) > 0
                times[part] = np.where(has_failed[:, -1], has_failed.argmax(axis=1), np.inf)
        return times

    def keeps_safe(self, choice: Choice) -> Mask:
        """For each of its safe states, whether that is safe in this survey's scenarios too."""
        times = [self.failures(choice.safe_states, index, choice.length) for index in choice.policies]
        return np.asarray(np.isinf(times).any(axis=0))

    def choose(self, states: Array, policies: list[Policy]) -> Choice | None:
        """None if no policy keeps any of the states safe."""
        for steps in RUNS:
            is_safe = np.isinf([self.failures(states, index, steps) for index in range(len(policies))])
            if not is_safe.any():
                return None
            required = _one_of_each_family(policies, is_safe.sum(axis=1) > 0)
            timings = {
                index: self._timing(states, index, 2 * steps) for index in _shortlist(is_safe) + required
            }
            chosen = _most_useful(is_safe, {index: each.length for index, each in timings.items()})
            chosen += [index for index in required if index not in chosen]
            decided, length = np.max([timings[index] for index in chosen], axis=0).tolist()
            if length <= steps:
                break
        is_cut_short, length = 2 * decided > steps, min(length, steps)
        spares = {
            i: each.length for i, each in timings.items() if i not in chosen and each.length <= 3 * length
        }
        decided = min(decided, length // _SAFETY_FACTOR)
        return Choice(
            chosen,
            spares,
            timings[chosen[0]].decided,
            decided,
            length,
            is_cut_short,
            states[is_safe[chosen].any(axis=0)],
        )

    def _timing(self, states: Array, policy: int, steps: int) -> _Timing:
        """Failing and settling both take longest on the edge of a safe set, which is found by halving."""
        times = self.failures(states, policy, steps)
        seen, safe, unsafe = [times], states[np.isinf(times)], states[np.isfinite(times)]
        if not len(safe):
            return _Timing(steps, steps)
        safe = np.resize(safe, (_PAIRS, safe.shape[1]))
        inside = np.vstack([safe, safe])
        outside = np.vstack(
            [np.resize(unsafe, safe.shape) if len(unsafe) else safe, self._beyond(safe, policy, steps)]
        )
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            seen.append(self.failures(middle, policy, steps))
            is_safe = np.isinf(seen[-1])[:, None]
            inside, outside = np.where(is_safe, middle, inside), np.where(is_safe, outside, middle)
        decided = _verdict_time(np.concatenate(seen))
        settled = max(self._settling(state, policy, steps) for state in inside[::2])
        return _Timing(decided, min(max(_SAFETY_FACTOR * decided, settled), 2 * _SAFETY_FACTOR * decided))

    def _beyond(self, safe: Array, policy: int, steps: int) -> Array:
        """Each state, pushed along the unbounded states until the policy fails. A speed can grow so far."""
        scaling, n = self._scaling, safe.shape[1]
        is_open = (
            np.isinf(scaling.bounds.high - scaling.bounds.low)[:n]
            & scaling.rest.settled
            & (scaling.model.periods == 0)
        )
        pushes = np.random.default_rng(0).uniform(-1, 1, safe.shape) * scaling.state_scale * is_open
        found, left = safe.copy(), np.arange(len(safe) * is_open.any())
        for factor in _PUSHES:
            pushed = safe[left] + factor * pushes[left]
            fails = np.isfinite(self.failures(pushed, policy, steps))
            found[left[fails]], left = pushed[fails], left[~fails]
        return found

    def _settling(self, state: Array, policy: int, steps: int) -> int:
        """The last stage at which a state is clearly outside its range in the run's second half."""
        scaling, situation = self._scaling, Situation(state, self._forecast, steps)
        path = self._rollouts.run(situation, [Candidate(-1, policy)])[0, :, :, STATE : STATE + len(state)]
        path = (path / scaling.state_scale)[..., scaling.rest.settled & (scaling.model.periods == 0)]
        late = path[:, steps // 2 :]
        low, high = late.min(axis=1, keepdims=True), late.max(axis=1, keepdims=True)
        is_away = np.abs(path - (low + high) / 2) > high - low + _SETTLED
        return int(np.flatnonzero(is_away.any(axis=(0, 2))).max(initial=0))


def _verdict_time(times: Array) -> int:
    failures = times[np.isfinite(times) & (times > 0)]
    late = np.quantile(failures, 1 - _LATE_SHARE, method="higher") if len(failures) else 0
    return max(int(late), _FEWEST_STEPS)


def _shortlist(is_safe: Mask) -> list[int]:
    """The policies that keep the most samples safe, and those that add most to each other."""
    counts = is_safe.sum(axis=1)
    widest = [index for index in np.argsort(-counts, kind="stable")[:_SHORTLIST].tolist() if counts[index]]
    return list(dict.fromkeys(widest + _most_useful(is_safe, dict.fromkeys(range(len(counts)), 1))))


def _most_useful(is_safe: Mask, lengths: dict[int, int]) -> list[int]:
    """Each next policy makes the most further samples safe, for the length of check that it needs."""
    total, covered = is_safe.any(axis=0).sum(), np.zeros(is_safe.shape[1], bool)
    chosen: list[int] = []
    while len(chosen) < _MOST_POLICIES:
        so_far = max((lengths[index] for index in chosen), default=min(lengths.values()))
        merits = {
            index: gain / total - _PRICE_OF_LENGTH * max(math.log(length / so_far), 0.0)
            for index, length in lengths.items()
            if (gain := (is_safe[index] & ~covered).sum())
        }
        if chosen and max(merits.values(), default=0.0) < _LEAST_GAIN:
            break
        chosen.append(max(merits, key=merits.__getitem__))
        covered |= is_safe[chosen[-1]]
    return chosen


def _one_of_each_family(policies: list[Policy], works: Mask) -> list[int]:
    firsts: dict[int, int] = {}
    for index, policy in enumerate(policies):
        if policy.family is not None and works[index]:
            firsts.setdefault(policy.family, index)
    return list(firsts.values())
