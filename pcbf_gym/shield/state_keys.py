"""`state`, `parameters`, `violation` and `cost` in an `info` that may hold the environment's own.

The environment's own number is kept unless it would hide a violation. A value that is no number moves to
`env_violation` or `env_cost`.
"""

from typing import Any, NamedTuple

import numpy as np

_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


class Reached(NamedTuple):
    """A true state, or a row for each environment, with the parameters that held there, if there are any."""

    state: np.ndarray
    violation: Any
    parameters: np.ndarray | None = None

    def rows(self, index: Any) -> "Reached":
        parameters = None if self.parameters is None else self.parameters[index]
        return Reached(self.state[index], self.violation[index], parameters)


def with_state_keys(info: dict[str, Any], reached: Reached) -> dict[str, Any]:
    """A copy of one environment's `info` that describes this true state."""
    described = {"state": reached.state.copy()}
    if reached.parameters is not None:
        described["parameters"] = reached.parameters.copy()
    return with_violation(info, float(reached.violation), described)


def with_violation(
    info: dict[str, Any], violation: float, more: dict[str, Any] | None = None
) -> dict[str, Any]:
    """A copy of one environment's `info` with its `violation` and `cost`, and any `more` entries."""
    info = {**info, **more} if more else dict(info)
    own_violation, own_cost = _own_number(info, "violation"), _own_number(info, "cost")
    if own_violation is not None and own_violation > violation:
        violation = float(own_violation)
    info["violation"] = violation
    if own_cost is None or (violation > 0 and not own_cost > 0):
        info["cost"] = float(violation > 0)
    return info


def set_state_keys(infos: dict[str, Any], reached: Reached, mask: np.ndarray) -> None:
    """The same for the environments in `mask` of a Gymnasium vector's `infos`, in place."""
    violations = np.fmax(reached.violation, _own_numbers(infos, "violation"))
    own_costs, violated = _own_numbers(infos, "cost"), violations > 0
    costs = np.where(np.isnan(own_costs) | (violated & (own_costs <= 0)), violated, own_costs)
    infos["state"] = np.where(mask[:, None], reached.state, 0.0)
    if reached.parameters is not None:
        infos["parameters"], infos["_parameters"] = (
            np.where(mask[:, None], reached.parameters, 0.0),
            mask.copy(),
        )
    infos["violation"], infos["cost"] = np.where(mask, violations, 0.0), np.where(mask, costs, 0.0)
    for key in ("_state", "_violation", "_cost"):
        infos[key] = mask.copy()


def _own_number(info: dict[str, Any], key: str) -> Any:
    value = info.get(key)
    if value is None or isinstance(value, _NUMBERS) or _is_numeric_array(value, dimensions=0):
        return value
    info[f"env_{key}"] = value
    return None


def _own_numbers(infos: dict[str, Any], key: str) -> Any:
    """NaN where an environment gave none."""
    if key not in infos:
        return np.nan
    given = infos.get(f"_{key}", True)
    if _is_numeric_array(infos[key], dimensions=1):
        return np.where(given, infos[key], np.nan)
    infos[f"env_{key}"], infos[f"_env_{key}"] = infos[key], given
    return np.nan


def _is_numeric_array(value: Any, dimensions: int) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == dimensions and value.dtype.kind in "fiub"
