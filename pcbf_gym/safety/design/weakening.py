"""The horizon for parameters at which the inputs do less than at the typical ones, as on a wet road."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.sweep import Sweep
from pcbf_gym.safety.design.horizon import HORIZONS
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.options import horizon_limit

_NOTICED = 1.3  # times weaker; less costs little room, and is not worth another problem
_MOST = 8.0  # an input that is weaker still is taken to be switched off


class Weakening:
    """Stopping takes as many times longer as the weakest input has become weaker, at the operating point."""

    def __init__(self, problem: Problem) -> None:
        scaling, model = problem.scaling, problem.model.unswitched or problem.model
        self._horizon, self._limit = problem.horizon, min(HORIZONS[-1], horizon_limit(model))
        self._parameters, self._factor = model.parameters.copy(), np.ones(1)

        def effects(p: ca.SX | Array) -> ca.SX:
            jacobian = model.local_function(ca.vertcat(scaling.rest.point, p))[1][:, model.state_dim :]
            return ca.sqrt(ca.sum1((ca.diag(1 / scaling.state_scale) @ jacobian) ** 2))

        def factor(p: ca.SX) -> dict[str, ca.SX]:
            ratios = effects(model.parameters) / effects(p)
            return {"factor": ca.mmax(ca.if_else((ratios > _NOTICED) * (ratios <= _MOST), ratios, 1.0))}

        self._work_out = Sweep(factor, {"p": self._parameters[None]}, {"factor": self._factor}).run

    def steps_for(self, parameters: Array) -> int:
        self._parameters[...] = parameters
        self._work_out()
        return min(int(self._horizon * self._factor.item()), self._limit)
