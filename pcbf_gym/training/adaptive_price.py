"""A price on unwanted steps that adapts until they are rare enough, whatever the reward's scale."""

import math

import numpy as np

# Relative to the integral gain: the error counts as if it lasted two more updates, and its rise once more.
_PROPORTIONAL, _DERIVATIVE = 2.0, 1.0


class RewardUnit:
    """The root mean square of all rewards so far. Unlike their deviation, it is not 0 for a constant one."""

    def __init__(self) -> None:
        self._squares, self._count = 0.0, 0

    def add(self, rewards: np.ndarray) -> None:
        self._squares += float(np.square(rewards, dtype=float).sum())
        self._count += len(rewards)

    @property
    def size(self) -> float:
        return math.sqrt(self._squares / self._count) if self._squares else 1.0


class PIDPrice:
    """Steers a rate of events to `target`, after Stooke, Achiam and Abbeel's PID Lagrangian (2020).

    It acts on the price's logarithm, with a relative error between -1 and 1. One `gain` therefore serves
    both the first updates, when most steps are events, and the last, when the rate is off by a thousandth.
    """

    def __init__(self, target: float, gain: float, first: float, lowest: float, highest: float) -> None:
        self.price = first
        self._target, self._gain, self._lowest, self._highest = target, gain, lowest, highest
        self._integral = math.log(first)
        self._last_error = math.inf

    def update(self, rate: float) -> None:
        error = (rate - self._target) / (rate + self._target) if rate != self._target else 0.0
        rise, self._last_error = max(0.0, error - self._last_error), error
        self._integral = self._within_range(self._integral + self._gain * error)
        at_once = self._gain * (_PROPORTIONAL * error + _DERIVATIVE * rise)
        self.price = math.exp(self._within_range(self._integral + at_once))

    def _within_range(self, log_price: float) -> float:
        return min(max(log_price, math.log(self._lowest)), math.log(self._highest))
