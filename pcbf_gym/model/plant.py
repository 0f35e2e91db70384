"""A discrete-time plant with its constraints."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypedDict, Unpack

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import expm

from pcbf_gym.model.arrays import Array, as_matrix, as_rows, as_vector, frozen
from pcbf_gym.model.calibration import Calibration
from pcbf_gym.model.description import Model
from pcbf_gym.model.disturbances import checked_disturbance_set
from pcbf_gym.model.equilibrium import NO_STEADY_STATE, rests
from pcbf_gym.model.fitting import fit_logs
from pcbf_gym.model.integration import checked_time_step, discretise
from pcbf_gym.model.kernel import Kernel
from pcbf_gym.model.learning import standing_still
from pcbf_gym.model.linearity import is_affine
from pcbf_gym.model.saved import plant_file
from pcbf_gym.model.scales import Bounds
from pcbf_gym.model.sets import Polytope
from pcbf_gym.model.terminal import TerminalChoice
from pcbf_gym.model.tracing import trace
from pcbf_gym.model.transitions import Transitions

Equations = Callable[[Any, Any], Any]


class Details(TypedDict, total=False):
    """The keywords that every constructor takes beside the sets."""

    disturbance_set: Polytope | ArrayLike | None
    horizon: int | None
    terminal: TerminalChoice | None
    name: str
    state_names: Sequence[str] | None
    calibration: Calibration | None


class Plant:
    """`x+ = f(x, u)`, with safe states `state_set` and admissible inputs `input_set`.

    Build one with `linear`, `discrete`, `continuous`, `from_state_space` or `fit`. Each also takes:

    - `disturbance_set`: where `w` lies in `x+ = f(x, u) + w`: a bounded polytope, or samples of `w`, one a
      row, which stand for their hull. It need not contain zero.
    - `horizon`, `terminal`: what filters use by default; automatic if left out.
    - `name`, `state_names`: labels for plots.
    - `calibration`: how `disturbance_set` was measured. `calibrate`, `identify` and `fit` fill it in.

    >>> plant = Plant.discrete(
    ...     lambda x, u: [x[0] + x[1], x[1] + u[0]],
    ...     state_set=Polytope.box([-1, -1], [1, 1]),
    ...     input_set=Polytope.box(-1, 1),
    ... )
    >>> plant.step([0.5, 0.25], 0.5)
    array([0.75, 0.75])
    """

    def __init__(
        self,
        dynamics: ca.Function,
        state_set: Polytope,
        input_set: Polytope,
        *,
        disturbance_set: Polytope | ArrayLike | None = None,
        horizon: int | None = None,
        terminal: TerminalChoice | None = None,
        name: str = "plant",
        state_names: Sequence[str] | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        _check_sets(state_set, input_set)
        if not isinstance(calibration, Calibration | None):
            raise TypeError(
                f"calibration must be another plant's calibration or None, not {type(calibration).__name__}. "
                "calibrate(env, plant) measures one."
            )
        self.calibration = calibration
        self.state_set, self.input_set = state_set, input_set
        self.state_dim, self.input_dim = n, m = state_set.dim, input_set.dim
        self.disturbance_set = (
            None if disturbance_set is None else checked_disturbance_set(disturbance_set, n)
        )
        self.horizon, self.terminal, self.name = horizon, terminal, name
        self.state_names = tuple(state_names or (f"x{index + 1}" for index in range(n)))
        if len(self.state_names) != n:
            raise ValueError(f"state_names has {len(self.state_names)} names, but the plant has {n} states.")
        if dynamics.numel_in(0) != n or dynamics.numel_in(1) != m:
            raise ValueError(
                f"The model has {dynamics.numel_in(0)} states and {dynamics.numel_in(1)} inputs, but "
                f"state_set has {n} dimensions and input_set {m}."
            )
        x, u = ca.SX.sym("x", n), ca.SX.sym("u", m)
        successor = ca.densify(dynamics(x, u))
        self.dynamics = ca.Function("f", [x, u], [successor], ["x", "u"], ["successor"])
        self.is_linear = is_affine(self.dynamics)
        self.A: Array | None = None
        self.B: Array | None = None
        if self.is_linear:
            self.A, self.B = (frozen(ca.evalf(ca.jacobian(successor, each))) for each in (x, u))
        self._per_thread = threading.local()

    @classmethod
    def linear(
        cls,
        A: Any,
        B: ArrayLike | None = None,
        *,
        state_set: Polytope,
        input_set: Polytope,
        **details: Unpack[Details],
    ) -> Plant:
        """`x+ = A x + B u`. A flat `B` is one column. A discrete state-space object may stand for both."""
        if B is None:
            return cls.from_state_space(A, state_set=state_set, input_set=input_set, **details)
        A, gains = as_matrix(A, "A"), as_matrix(B, "B")
        gains = gains.T if np.ndim(B) == 1 and len(A) > 1 else gains
        if A.shape[0] != A.shape[1] or len(gains) != len(A):
            raise ValueError(
                f"A must be square and B must have as many rows, not {A.shape} and {gains.shape}."
            )
        x, u = ca.SX.sym("x", len(A)), ca.SX.sym("u", gains.shape[1])
        successor = ca.sparsify(ca.DM(A)) @ x + ca.sparsify(ca.DM(gains)) @ u
        return cls(ca.Function("f", [x, u], [successor]), state_set, input_set, **details)

    @classmethod
    def discrete(
        cls, f: Equations, *, state_set: Polytope, input_set: Polytope, **details: Unpack[Details]
    ) -> Plant:
        """`x+ = f(x, u)`, with `f` written with NumPy or CasADi functions."""
        return cls(_trace_model(f, state_set, input_set), state_set, input_set, **details)

    @classmethod
    def continuous(
        cls,
        ode: Equations,
        dt: float,
        method: str = "rk4",
        *,
        state_set: Polytope,
        input_set: Polytope,
        substeps: int | None = None,
        **details: Unpack[Details],
    ) -> Plant:
        """`dx/dt = ode(x, u)`, with the input held for `dt`: `substeps` steps of `"euler"` or `"rk4"`.

        Left out, it is one step, unless the ODE is too stiff for that: a warning gives the number chosen.
        """
        rate = _trace_model(ode, state_set, input_set)
        dynamics = discretise(rate, dt, method, substeps, state_set, input_set)
        return cls(dynamics, state_set, input_set, **details)

    @classmethod
    def from_state_space(
        cls,
        system: Any,
        dt: float | None = None,
        *,
        state_set: Polytope,
        input_set: Polytope,
        **details: Unpack[Details],
    ) -> Plant:
        """A python-control or SciPy state-space object. A continuous one is discretised exactly at `dt`."""
        if not (hasattr(system, "A") and hasattr(system, "B") and hasattr(system, "dt")):
            raise TypeError(
                f"Expected a state-space object, or both A and B, not one {type(system).__name__}. "
                "Convert a transfer function with control.ss(system) or system.to_ss()."
            )
        A, B = as_matrix(system.A, "A"), as_matrix(system.B, "B")
        if not system.dt:
            if dt is None:
                raise ValueError("This system is continuous: use Plant.from_state_space(system, dt=...).")
            held_input = np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], sum(B.shape)))])
            A, B = np.hsplit(expm(held_input * checked_time_step(dt))[: len(A)], [len(A)])
        elif dt is not None and system.dt is not True and not math.isclose(dt, system.dt):
            raise ValueError(f"This system is already discrete with dt = {system.dt}; leave out dt = {dt}.")
        return cls.linear(A, B, state_set=state_set, input_set=input_set, **details)

    @classmethod
    def fit(
        cls,
        states: ArrayLike,
        actions: ArrayLike,
        next_states: ArrayLike,
        *,
        state_set: Polytope,
        input_set: Polytope,
        prior: Plant | None = None,
        **details: Unpack[Details],
    ) -> Plant:
        """A model of logged steps, one a row, with its measured error as the `disturbance_set`.

        With a `prior`, a correction to its equations is learned. Both sets are cut down to what the logs
        cover, so that no state far from them is called safe. `calibration` says what was measured and cut.
        """
        _check_sets(state_set, input_set)
        n, m = state_set.dim, input_set.dim
        if not isinstance(prior, Plant | None):
            raise TypeError(f"prior must be a Plant or None, not {type(prior).__name__}.")
        if measured := details.keys() & {"disturbance_set", "calibration"}:
            raise TypeError(f"Plant.fit measures the error itself: leave out {min(measured)}.")
        if prior is not None:
            details.setdefault("state_names", prior.state_names)
        start = cls(
            standing_still(n, m) if prior is None else prior.dynamics, state_set, input_set, **details
        )
        logs = Transitions.checked(states, actions, next_states, n, m)
        fitted = fit_logs(logs, state_set, input_set, start.dynamics, start.state_names)
        return cls(**(start._settings() | fitted._asdict()))

    def replace(self, **changes: Any) -> Plant:
        """The same dynamics with other sets or defaults. Another `disturbance_set` voids the calibration."""
        if changes.get("disturbance_set", self.disturbance_set) is not self.disturbance_set:
            changes.setdefault("calibration", None)
        return Plant(self.dynamics, **(self._settings() | changes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole plant as JSON. If that fails, a file that is already there stays as it was."""
        plant_file.save({"dynamics": self.dynamics, **self._settings()}, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Plant:
        """The plant that `save` wrote. The file holds no code, so loading runs none."""
        return plant_file.load(path, cls)

    def step(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The next state, without disturbance. Rows of states and inputs give rows; a column is one state."""
        n, m = self.state_dim, self.input_dim
        if np.ndim(x) < 2 or (n > 1 and np.shape(x) == (n, 1)):
            return self._evaluate(1, as_vector(x, n, "The state"), as_vector(u, m, "The input"))
        states, inputs = as_rows(x, n, "states"), as_rows(u, m, "inputs")
        if len(states) != len(inputs):
            raise ValueError(f"There are {len(states)} states but {len(inputs)} inputs.")
        return self._evaluate(len(states), states, inputs).reshape(-1, n) if len(states) else states

    @cached_property
    def equilibrium(self) -> tuple[Array, Array]:
        """A steady state and its input, as near to the middle of the sets as was found."""
        undisturbed = Model.of(self.dynamics, self.state_set, self.input_set, None)
        for model in (undisturbed,) if self.disturbance_set is None else (undisturbed, self._model):
            for rest in rests(model, Bounds.of(model)):
                return rest.point[: self.state_dim], rest.point[self.state_dim :]
        raise ValueError(NO_STEADY_STATE)

    @cached_property
    def state_scale(self) -> Array:
        """Half-widths of the state set, with a finite stand-in where it is open, or as good as open."""
        return Bounds.of(self._model).state_scale

    @cached_property
    def input_scale(self) -> Array:
        """Half-widths of the input set."""
        low, high = self.input_set.bounding_box
        return frozen((high - low) / 2)

    @cached_property
    def input_bounds_float32(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The input set's bounding box, rounded inwards, for an action space."""
        return self._model.input_bounds_float32

    @cached_property
    def _model(self) -> Model:
        return Model.of(self.dynamics, self.state_set, self.input_set, self.disturbance_set)

    def _evaluate(self, count: int, x: Array, u: Array) -> Array:
        kernels: dict[int, Kernel] = vars(self._per_thread).setdefault("kernels", {})
        if count not in kernels:
            if len(kernels) > 16:
                kernels.clear()
            kernels[count] = Kernel(self.dynamics.map(count))
        kernel = kernels[count]
        arrays: dict[str, Array] = kernel.arrays
        arrays["x"][:], arrays["u"][:] = x, u
        kernel.run()
        return arrays["successor"].copy()

    def _settings(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("state_set", "input_set", *Details.__annotations__)}

    def __getstate__(self) -> dict[str, Any]:
        return {"dynamics": self.dynamics.serialize(), **self._settings()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Plant.__init__(self, **(state | {"dynamics": ca.Function.deserialize(state["dynamics"])}))

    def __deepcopy__(self, memo: dict[int, Any]) -> Plant:
        return self  # a plant never changes

    def __repr__(self) -> str:
        kind = "linear" if self.is_linear else "nonlinear"
        return f"<Plant {self.name!r}: {kind}, {self.state_dim} states, {self.input_dim} inputs>"


def model_of(plant: Plant) -> Model:
    """The description that filters work from."""
    return plant._model


def _trace_model(f: Equations, state_set: Polytope, input_set: Polytope) -> ca.Function:
    _check_sets(state_set, input_set)
    traced = trace(f, [state_set, input_set], "The model")
    if traced.numel_out(0) != state_set.dim:
        raise ValueError(
            f"The model returns {traced.numel_out(0)} values, but state_set has {state_set.dim} dimensions."
        )
    return traced


def _check_sets(state_set: Polytope, input_set: Polytope) -> None:
    for name, polytope in (("state_set", state_set), ("input_set", input_set)):
        if not isinstance(polytope, Polytope):
            raise TypeError(
                f"{name} must be a Polytope, such as Polytope.box(low, high), not {type(polytope).__name__}."
            )
        low, high = polytope.bounding_box
        if (low >= high).any():
            raise ValueError(f"{name} has no interior: entry {np.argmax(low >= high)} is fixed. Widen it.")
    if not len(state_set.h):
        raise ValueError(
            "state_set has no finite bound, so there is nothing to keep. Bound at least one state."
        )
    if not np.isfinite(input_set.bounding_box).all():
        raise ValueError("input_set must be bounded. Give every input the limits of its actuator.")
