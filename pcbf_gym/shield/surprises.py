"""How far parameters have strayed from the forecasts that a `safe` status rested on."""

import numpy as np

from pcbf_gym.arrays import Array

# Relative to a parameter. Forecasts that are worked out anew each step, often in float32, agree to this.
_ROUNDING = 4 * float(np.finfo(np.float32).eps)


class Surprises:
    """Compares only once a promise has lapsed, so that a safe step costs next to nothing."""

    def __init__(self, env_count: int) -> None:
        self._forecasts = [np.zeros((1, 0))] * env_count
        self._worst = [0.0] * env_count

    def note(self, env: int, forecast: Array, has_lapsed: bool) -> None:
        """A step's forecast. `has_lapsed` says that the episode has been `safe`, and this step is not."""
        if has_lapsed:
            rows = max(len(forecast), len(self._forecasts[env]))
            self._worst[env] = max(
                self._worst[env], _gap(_rows(forecast, 0, rows), self._expected(env, rows))
            )
        else:
            self._worst[env] = 0.0
        self._forecasts[env] = forecast

    def worst(self, env: int, holding: Array) -> float:
        """The largest change since the last `safe` status, up to those `holding` after the latest step."""
        return max(self._worst[env], _gap(holding, self._expected(env, 1)))

    def _expected(self, env: int, rows: int) -> Array:
        return _rows(self._forecasts[env], 1, rows)


def _rows(forecast: Array, first: int, count: int) -> Array:
    return forecast.take(range(first, first + count), axis=0, mode="clip")  # the last row holds for ever


def _gap(found: Array, expected: Array) -> float:
    gaps = np.abs(found - expected)
    return float(gaps.max(initial=0.0, where=gaps > _ROUNDING * np.abs(expected).max(axis=0)))
