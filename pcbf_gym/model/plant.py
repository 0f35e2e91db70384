"""A discrete-time plant with its constraints."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, TypedDict

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import expm
from typing_extensions import Unpack

from pcbf_gym.arrays import Array, as_matrix, as_points, as_rows, as_vector, frozen
from pcbf_gym.compile.evaluator import Evaluator
from pcbf_gym.learning.calibration import Calibration
from pcbf_gym.learning.dynamics import standing_still
from pcbf_gym.learning.transitions import Transitions
from pcbf_gym.model.backup import traced_backup
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import NO_STEADY_STATE, rests
from pcbf_gym.model.fitting import fit_logs, inherited_from
from pcbf_gym.model.forecasts import NO_PARAMETERS, as_forecast, typical_parameters
from pcbf_gym.model.identity import Keyed, by_value
from pcbf_gym.model.obstacles.calls import calls_in
from pcbf_gym.model.obstacles.corners import CornerCheck
from pcbf_gym.model.saved import plant_file
from pcbf_gym.model.scales import Bounds
from pcbf_gym.model.singularities import check_singularities
from pcbf_gym.model.terminal import Terminal, TerminalChoice, has_backup
from pcbf_gym.sets.convex import InputSet, Polytope, StateSet, outer_polytope
from pcbf_gym.sets.disturbances import checked_disturbance_set
from pcbf_gym.sets.rules import Rules, check_sets
from pcbf_gym.tracing.integration import checked_time_step, discretise
from pcbf_gym.tracing.linearity import is_affine
from pcbf_gym.tracing.signatures import trace_with_parameters

logger = logging.getLogger("pcbf_gym")

Equations = Callable[..., Any]


class Details(TypedDict, total=False):
    """The keywords that every constructor takes beside the sets."""

    disturbance_set: Polytope | ArrayLike | None
    horizon: int | None
    terminal: TerminalChoice | None
    name: str
    state_names: Sequence[str] | None
    calibration: Calibration | None
    constraints: Equations | Sequence[Equations] | None
    input_constraints: Equations | Sequence[Equations] | None
    parameters: ArrayLike | None
    between_steps: bool


class Plant:
    """`x+ = f(x, u)`, with safe states `state_set` and admissible inputs `input_set`.

    Build one with `linear`, `discrete`, `continuous`, `from_state_space` or `fit`. Each also takes:

    - `constraints`, `input_constraints`: functions `c(x)` and `g(x, u)`, written like the model. They return
      a sequence, and allow what makes every entry at most zero.
    - `parameters`: a typical value of a vector `p` that comes from outside. `f`, `c` and `g` may each take it
      as a last argument.
    - `between_steps`: whether filters also keep the `keep_out` shapes in `constraints` along the straight
      line from each state to the next.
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
        state_set: StateSet,
        input_set: InputSet,
        *,
        disturbance_set: Polytope | ArrayLike | None = None,
        horizon: int | None = None,
        terminal: TerminalChoice | None = None,
        name: str = "plant",
        state_names: Sequence[str] | None = None,
        calibration: Calibration | None = None,
        constraints: Equations | Sequence[Equations] | None = None,
        input_constraints: Equations | Sequence[Equations] | None = None,
        parameters: ArrayLike | None = None,
        between_steps: bool = False,
    ) -> None:
        check_sets(state_set, input_set)
        if not isinstance(calibration, Calibration | None):
            raise TypeError(
                f"calibration must be another plant's calibration or None, not {type(calibration).__name__}. "
                "calibrate(env, plant) measures one."
            )
        self.calibration = calibration
        self.state_set, self.input_set = state_set, input_set
        self.state_dim, self.input_dim, n = state_set.dim, input_set.dim, state_set.dim
        self.disturbance_set = (
            None if disturbance_set is None else checked_disturbance_set(disturbance_set, n)
        )
        self.horizon, self.name = horizon, name
        self.state_names = tuple(state_names or (f"x{index + 1}" for index in range(n)))
        if len(self.state_names) != n:
            raise ValueError(f"state_names has {len(self.state_names)} names, but the plant has {n} states.")
        self.parameters = None if parameters is None else typical_parameters(parameters)
        self.parameter_dim = 0 if self.parameters is None else len(self.parameters)
        self._set_dynamics(dynamics)
        self._set_constraints(constraints, input_constraints)
        self._set_obstacles(between_steps)
        if has_backup(terminal):
            terminal = Terminal(backup=traced_backup(terminal, self), steps=terminal.steps)
        self.terminal = terminal

    def _set_dynamics(self, dynamics: ca.Function) -> None:
        n, m = self.state_dim, self.input_dim
        if dynamics.numel_in(0) != n or dynamics.numel_in(1) != m:
            raise ValueError(
                f"The model has {dynamics.numel_in(0)} states and {dynamics.numel_in(1)} inputs, but "
                f"state_set has {n} dimensions and input_set {m}."
            )
        if dynamics.n_in() > 2 and dynamics.numel_in(2) != self.parameter_dim:
            raise ValueError(
                f"The model takes {dynamics.numel_in(2)} parameters, but parameters has {self.parameter_dim}."
            )
        x, u, p = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("p", self.parameter_dim)
        successor = ca.densify(dynamics(*(x, u, p)[: dynamics.n_in()]))
        count = 3 if self.parameter_dim else 2
        self.dynamics = ca.Function("f", [x, u, p][:count], [successor], list("xup"[:count]), ["successor"])
        self.is_linear = is_affine(self.dynamics)
        self.A: Array | None = None
        self.B: Array | None = None
        if self.is_linear:
            self.A, self.B = (frozen(ca.evalf(ca.jacobian(successor, each))) for each in (x, u))
        self._successor = Evaluator(self.dynamics)
        self._one_step = (n,), (m,), "f", "f"  # the arguments of `step` that need no converting

    def _set_constraints(self, on_states: Any, on_inputs: Any) -> None:
        def traced(rows: Any, name: str, *regions: InputSet) -> ca.Function | None:
            function = None if rows is None else trace_with_parameters(rows, regions, self.parameters, name)
            return function if function is not None and function.numel_out(0) else None

        self.constraints = traced(on_states, "constraints", self.state_set)
        self.input_constraints = traced(on_inputs, "input_constraints", self.state_set, self.input_set)
        if self.constraints is None and not len(outer_polytope(self.state_set).h):
            raise ValueError(
                "state_set has no finite bound, so there is nothing to keep. Bound at least one state, or "
                "give constraints."
            )
        self._rules = Rules(
            self.state_set, self.input_set, self.constraints, self.input_constraints, self.parameters
        )

    def _set_obstacles(self, between_steps: object) -> None:
        if not isinstance(between_steps, bool | np.bool_):
            raise TypeError(f"between_steps must be True or False, not {between_steps!r}.")
        self.between_steps = bool(between_steps)
        if between_steps and not calls_in(self.constraints):
            logger.warning(
                "between_steps=True has no effect: it applies to the keep_out calls in constraints, and this "
                "plant has none. One that an earlier release saved must be built again from its functions."
            )
        self._corner_check = CornerCheck.of(self.constraints, self.state_set)
        require_polygons(self, self._rules.parameters[None])

    @classmethod
    def linear(
        cls,
        A: Any,
        B: ArrayLike | None = None,
        *,
        state_set: StateSet,
        input_set: InputSet,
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
        cls, f: Equations, *, state_set: StateSet, input_set: InputSet, **details: Unpack[Details]
    ) -> Plant:
        """`x+ = f(x, u)`, with `f` written with NumPy or CasADi functions."""
        plant = cls(_trace_model(f, state_set, input_set, _typical(details)), state_set, input_set, **details)
        x, u, p = plant._rules.symbols()
        change = plant.dynamics(*(x, u, p)[: plant.dynamics.n_in()]) - x
        check_singularities(ca.Function("change", [x, u, p], [change]), 1.0, plant._rules, False)
        return plant

    @classmethod
    def continuous(
        cls,
        ode: Equations,
        dt: float,
        method: str = "rk4",
        *,
        state_set: StateSet,
        input_set: InputSet,
        substeps: int | None = None,
        **details: Unpack[Details],
    ) -> Plant:
        """`dx/dt = ode(x, u)`, with the input held for `dt`: `substeps` steps of `"euler"` or `"rk4"`.

        Left out, it is one step, unless the ODE is too stiff for that: a warning gives the number chosen.
        """
        parameters = _typical(details)
        rate = _trace_model(ode, state_set, input_set, parameters)
        bounds = outer_polytope(state_set), outer_polytope(input_set)
        undecided: Details = {**details, "terminal": None, "disturbance_set": None, "between_steps": False}
        draft = cls(rate, state_set, input_set, **undecided)  # its constraints say which states are allowed
        check = partial(check_singularities, rate, dt, draft._rules)
        dynamics = discretise(rate, dt, method, substeps, *bounds, parameters, check)
        traced: Details = {"constraints": draft.constraints, "input_constraints": draft.input_constraints}
        return cls(dynamics, state_set, input_set, **(details | traced))

    @classmethod
    def from_state_space(
        cls,
        system: Any,
        dt: float | None = None,
        *,
        state_set: StateSet,
        input_set: InputSet,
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
        state_set: StateSet,
        input_set: InputSet,
        prior: Plant | None = None,
        **details: Unpack[Details],
    ) -> Plant:
        """A model of logged steps, one a row, with its measured error as the `disturbance_set`.

        With a `prior`, a correction to its equations is learned. Both sets are cut down to what the logs
        cover, so that no state far from them is called safe. `calibration` says what was measured and cut.

        `parameters` may have a row for each step. The prior's constraints, parameters and backup stay unless
        others are given.
        """
        check_sets(state_set, input_set)
        n, m = state_set.dim, input_set.dim
        if not isinstance(prior, Plant | None):
            raise TypeError(f"prior must be a Plant or None, not {type(prior).__name__}.")
        if measured := details.keys() & {"disturbance_set", "calibration"}:
            raise TypeError(f"Plant.fit measures the error itself: leave out {min(measured)}.")
        inherited = {} if prior is None else inherited_from(prior._settings())
        settings: dict[str, Any] = {**inherited, **details}
        logs = Transitions.checked(states, actions, next_states, n, m, settings.get("parameters"))
        if logs.parameters.size:
            settings["parameters"] = logs.typical_parameters
        start = cls(
            standing_still(n, m) if prior is None else prior.dynamics, state_set, input_set, **settings
        )
        return cls(**fit_logs(logs, start._settings(), start.dynamics))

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

    def step(self, x: ArrayLike, u: ArrayLike, parameters: ArrayLike | None = None) -> Array:
        """The next state, without disturbance. Rows of states and inputs give rows; a column is one state.

        `parameters` are one vector, or one for each row. Left out, they are the typical ones.
        """
        n, m = self.state_dim, self.input_dim
        if (
            type(x) is type(u) is np.ndarray
            and (x.shape, u.shape, x.dtype.kind, u.dtype.kind) == self._one_step
        ):
            states, inputs = x, u
        elif np.ndim(x) < 2 or (n > 1 and np.shape(x) == (n, 1)):
            states, inputs = as_vector(x, n, "The state"), as_vector(u, m, "The input")
        else:
            states, inputs = as_rows(x, n, "states"), as_rows(u, m, "inputs")
            if len(states) != len(inputs):
                raise ValueError(f"There are {len(states)} states but {len(inputs)} inputs.")
        if parameters is None and self.parameters is None:
            return self._successor(states, inputs)
        return self._successor(states, inputs, self._parameters_for(states, parameters))

    def violation(self, x: ArrayLike, parameters: ArrayLike | None = None) -> Any:
        """`max(c(x), 0)` over `state_set` and `constraints`: a float, or an array for rows of states."""
        states = as_points(x, self.state_dim)
        return self._rules.violation(
            states, None if parameters is None else self._parameters_for(states, parameters)
        )

    def _parameters_for(self, states: Array, given: ArrayLike | None) -> Array:
        if self.parameters is None:
            raise ValueError(NO_PARAMETERS)
        rows = self.parameters[None] if given is None else as_forecast(given, self.parameter_dim)
        if len(rows) not in (1, states.size // self.state_dim):
            raise ValueError(
                f"There are {len(rows)} rows of parameters for {states.size // self.state_dim} states. Give "
                "one vector, such as a forecast's first row, or one for each state."
            )
        return rows[0] if len(rows) == 1 else rows.reshape(*states.shape[:-1], -1)

    @cached_property
    def equilibrium(self) -> tuple[Array, Array]:
        """A steady state and its input, as near to the middle of the sets as was found."""
        undisturbed = _first_equal(by_value(Model.of(self.dynamics, self._rules, None)))
        point = _first_rest(undisturbed)
        if point is None and self.disturbance_set is not None:
            point = _first_rest(self._model)
        if point is None:
            raise ValueError(NO_STEADY_STATE)
        return point[: self.state_dim].copy(), point[self.state_dim :].copy()

    @cached_property
    def state_scale(self) -> Array:
        """Half-widths of the state set, with a finite stand-in where it is open, or as good as open."""
        return _bounds(self._model).state_scale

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
        return _first_equal(by_value(Model.of(self.dynamics, self._rules, self.disturbance_set)))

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


@lru_cache(maxsize=16)
def _first_equal(model: Keyed[Model]) -> Model:
    """Equal plants get one `Model`, and so share all that is remembered about it."""
    return model.value


@lru_cache(maxsize=16)
def _bounds(model: Model) -> Bounds:
    return Bounds.of(model)


@lru_cache(maxsize=16)
def _first_rest(model: Model) -> Array | None:
    return next((rest.point for rest in rests(model, _bounds(model))), None)


def model_of(plant: Plant) -> Model:
    """The description that filters work from."""
    return plant._model


def require_polygons(plant: Plant, forecast: Array | None) -> None:
    """Refuses parameters with which the corners of a `keep_out.polygon` form none."""
    if plant._corner_check is not None and forecast is not None:
        plant._corner_check.require_polygons(forecast)


def unchecked_step(plant: Plant, x: Array, u: Array, p: Array | None) -> Array:
    """`plant.step` for arrays that are known to fit. On rows, checking them takes longer than the step."""
    return plant._successor(x, u) if p is None else plant._successor(x, u, p)


def remodelled(plant: Plant, dynamics: ca.Function, **changes: Any) -> Plant:
    """The same plant with other equations."""
    return Plant(dynamics, **(plant._settings() | changes))


def rules_of(plant: Plant) -> Rules:
    """Its sets and constraints, row by row."""
    return plant._rules


def row_scales(plant: Plant, states: Array, parameters: Array | None) -> Array:
    """What each row changes by over the states' half-widths, by its slope there. 1 where it has none."""
    scales = np.abs(plant._rules.state_jacobians(states, parameters)) @ plant.state_scale
    return np.where(scales > 0, scales, 1.0)


def _typical(details: Details) -> Array | None:
    parameters = details.get("parameters")
    return None if parameters is None else typical_parameters(parameters)


def _trace_model(
    f: Equations, state_set: StateSet, input_set: InputSet, parameters: Array | None
) -> ca.Function:
    """A function of `(x, u)`, and of `p` if there are parameters."""
    check_sets(state_set, input_set)
    traced = trace_with_parameters(f, [state_set, input_set], parameters, "The model")
    if traced.numel_out(0) != state_set.dim:
        raise ValueError(
            f"The model returns {traced.numel_out(0)} values, but state_set has {state_set.dim} dimensions."
        )
    x, u, p = traced.sx_in()
    return ca.Function("f", [x, u], [traced(x, u, p)]) if parameters is None else traced
