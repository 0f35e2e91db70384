"""Converting between CasADi's matrices and NumPy's arrays of scalar entries."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray


def holds_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_symbols, value.flat))
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    return isinstance(value, ca.SX)


def as_entries(value: Any, keep_columns: bool = False) -> NDArray[Any]:
    """A plain array. A CasADi scalar has no axis, and a CasADi vector has one unless `keep_columns`."""
    if not isinstance(value, ca.SX | ca.DM):
        return np.asarray(value)
    if isinstance(value, ca.DM):
        entries = value.full()
    else:
        entries = np.empty(value.shape, dtype=object)
        for index in np.ndindex(value.shape):
            entries[index] = value if value.is_scalar(True) else ca.densify(value[index])
    return entries if keep_columns else entries.squeeze()


def as_sx(value: Any) -> ca.SX:
    """A number, a symbol, a flat array (as a column) or a matrix, as CasADi's own type."""
    if isinstance(value, np.ndarray):
        columns = value.shape[1] if value.ndim == 2 else 1
        return ca.reshape(as_column(value), columns, value.size // columns).T
    return ca.SX(float(value) if isinstance(value, np.generic | int) else value)


def as_column(value: Any) -> ca.SX:
    """Whatever a model returns, entry by entry."""
    if isinstance(value, np.ndarray):
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return ca.vertcat(ca.SX(0, 1), *map(as_column, value))
    return ca.vec(as_sx(value))
