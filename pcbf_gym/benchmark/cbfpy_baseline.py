"""cbfpy's one-step filter: jitted, in float64, on one thread of the CPU, with its gains searched for.

Each row of `c(x) <= 0` is a barrier, of relative degree one where the input acts on it and else of two.
"""

from __future__ import annotations

import itertools
import operator
import os
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.benchmark.baseline import Answer, state_rows
from pcbf_gym.benchmark.cases import Case
from pcbf_gym.benchmark.closed_loop import drive
from pcbf_gym.model import Plant
from pcbf_gym.sets.convex import outer_polytope

# As cbfpy's README advises. JAX reads them as it is imported, which happens only in the contender's process.
os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_ENABLE_X64="1",
    XLA_FLAGS="--xla_cpu_multi_thread_eigen=false",
    OPENBLAS_NUM_THREADS="1",
)

import cbfpy
import jax
import jax.numpy as jnp

jax.config.update("jax_cpu_enable_async_dispatch", False)  # a control loop waits for every answer anyway

Tuning = tuple[float, ...]  # the gain, the second-order gain and the margin

_GAINS = (
    0.003,
    0.01,
    0.03,
    0.1,
    0.3,
    0.9,
)  # times the period: the share of a barrier that one step may use up
_MARGINS = (0.0, 0.2, 0.5)  # as a share of each barrier's value at rest
_TUNING_EPISODES = range(10_000, 10_005)  # seeds that no measurement uses
_TOLERANCES = {"elastiqp": 1e-5, "qpax": 1e-3}  # the loosest that cbfpy advises, and its default
_OPERATIONS = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: jnp.reciprocal,
    ca.OP_SQ: jnp.square,
    ca.OP_SQRT: jnp.sqrt,
    ca.OP_SIN: jnp.sin,
    ca.OP_COS: jnp.cos,
    ca.OP_TAN: jnp.tan,
}


class _Config(cbfpy.CBFConfig):
    """Every method takes the tuning, so that the search compiles once."""

    def __init__(self, case: Case, backend: str) -> None:
        assert case.ode is not None
        plant, rate = case.plant, case.ode.rate
        x, u = ca.SX.sym("x", plant.state_dim), ca.SX.sym("u", plant.input_dim)
        reach = ca.jacobian(state_rows(plant, x), x) @ ca.jacobian(rate(x, u), u)
        is_direct = np.isin(np.arange(reach.size1()), reach.sparsity().row())
        self._first, self._second = np.flatnonzero(is_direct), np.flatnonzero(~is_direct)
        self._drift, self._effect = _in_jax(x, rate(x, 0)), _in_jax(x, ca.vec(ca.jacobian(rate(x, u), u).T))
        self._barriers = _barriers(plant, case.ode.circles)
        self._weights = plant.input_scale**-2
        super().__init__(
            plant.state_dim,
            plant.input_dim,
            *plant.input_set.bounding_box,
            solver_tol=_TOLERANCES[backend],
            backend=backend,
            init_args=(np.array([1.0, 1.0, 0.0]),),
        )

    def f(self, z: Any, tuning: Any) -> Any:
        return self._drift(z)

    def g(self, z: Any, tuning: Any) -> Any:
        return self._effect(z).reshape(self.n, self.m)

    def h_1(self, z: Any, tuning: Any) -> Any:
        return self._barriers(z)[self._first] - tuning[2]

    def h_2(self, z: Any, tuning: Any) -> Any:
        return self._barriers(z)[self._second] - tuning[2]

    def alpha(self, h: Any, tuning: Any) -> Any:
        return tuning[0] * h

    def alpha_2(self, h: Any, tuning: Any) -> Any:
        return tuning[1] * h

    def P(self, z: Any, proposal: Any, tuning: Any) -> Any:
        return 2 * jnp.diag(self._weights)

    def q(self, z: Any, proposal: Any, tuning: Any) -> Any:
        return -2 * self._weights * proposal


class CbfpyFilter:
    """Construction includes the search, after which the tuning is compiled in."""

    _act: Callable[[Array], Any]

    def __init__(self, case: Case, backend: str) -> None:
        assert case.ode is not None
        cbf, n = cbfpy.CBF.from_config(_Config(case, backend)), case.plant.state_dim
        low, high = case.plant.input_set.bounding_box

        def act(both: Any, tuning: Any) -> Any:  # one array, since each argument costs JAX microseconds
            return jnp.clip(cbf.safety_filter(both[:n], both[n:], tuning), low, high)

        def adopt(tuning: Tuning) -> CbfpyFilter:
            given = jnp.array(tuning)
            self._act = lambda both: tunable(both, given)
            return self

        tunable = jax.jit(act)
        self.tuning = _search(case, case.ode.period, adopt)
        self._act = jax.jit(lambda both: act(both, np.array(self.tuning)))
        self.filter(*case.plant.equilibrium)  # JAX compiles on the first call: that is construction

    def reset(self) -> None:
        """It keeps nothing between steps."""

    def filter(self, state: Array, proposal: Array) -> Answer:
        return Answer(np.asarray(self._act(np.concatenate((state, proposal)))), False)


def _search(case: Case, period: float, adopt: Callable[[Tuning], CbfpyFilter]) -> Tuning:
    """The grid's point with the fewest violations in closed loop, and among those the least correction."""
    gains = [gain / period for gain in _GAINS]
    best: tuple[float, float, Tuning] = (np.inf, np.inf, ())
    for tuning in itertools.product(gains, gains, _MARGINS):
        contender, violations, correction = adopt(tuning), 0, 0.0
        for seed in _TUNING_EPISODES:
            episode = drive(contender, case, [seed])
            violations += episode.violations.sum()
            correction += episode.corrections.sum()
            if (violations, correction) > best[:2]:  # both only grow
                break
        best = min(best, (violations, correction, tuning))
    return best[2]


def _barriers(plant: Plant, circles: Array | None) -> Callable[[Any], Any]:
    """`-c(x)`, scaled to 1 at rest. Row by row, or as a product with `H`, JAX is up to 4 times slower."""
    box = outer_polytope(plant.state_set)
    assert box.is_box
    bounded, slopes = np.abs(box.H).argmax(axis=1), box.H.sum(axis=1)

    def room(z: Any) -> Any:
        to_bounds = box.h - slopes * z[bounded]
        if circles is None:
            return to_bounds
        distances = jnp.linalg.norm(z[:2] - circles[:, :2], axis=1)
        return jnp.concatenate([to_bounds, distances - circles[:, 2]])

    at_rest = np.asarray(room(plant.equilibrium[0]))
    return lambda z: room(z) / at_rest


def _in_jax(x: ca.SX, column: Any) -> Callable[[Any], Any]:
    """A CasADi expression as a function that JAX can trace, so that no model is written twice."""
    function = ca.Function("f", [x], [ca.densify(ca.SX(column))])

    def evaluate(z: Any) -> Any:
        work: dict[int, Any] = {}
        entries: list[Any] = [0.0] * function.numel_out(0)
        for k in range(function.n_instructions()):
            code, reads = function.instruction_id(k), function.instruction_input(k)
            target = function.instruction_output(k)[-1]
            if code == ca.OP_OUTPUT:
                entries[target] = work[reads[0]]
            elif code == ca.OP_INPUT:
                work[target] = z[reads[1]]
            elif code == ca.OP_CONST:
                work[target] = function.instruction_constant(k)
            else:
                work[target] = _OPERATIONS[code](*(work[each] for each in reads))
        return jnp.array(entries)

    return jax.jit(evaluate)  # or cbfpy's checks would compile each operation by itself
