"""Solvers and the certificate read the model's description alone, so rows that are no polytope work too."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, SafetyFilter
from pcbf_gym.model.plant import model_of
from pcbf_gym.safety.design import design
from pcbf_gym.safety.ladder import Ladder
from pcbf_gym.safety.solvers.bank import SolverBank
from pcbf_gym.safety.solvers.base import Memory

OBSTACLE, RADIUS = np.array([1.0, 0.1]), 0.4


@pytest.mark.parametrize("backend", ["fast", "reference"])
def test_a_round_obstacle_at_a_parameter_and_a_round_input_set(backend):
    A, B = np.kron([[1, 0.2], [0, 1]], np.eye(2)), np.kron([[0.02], [0.2]], np.eye(2))
    sets = {
        "state_set": Polytope.box([-2, -2, -1, -1], [2, 2, 1, 1]),
        "input_set": Polytope.box([-1, -1], [1, 1]),
    }
    plant, z = Plant.linear(A, B, **sets), ca.SX.sym("z", 8)
    boxes = model_of(plant).rows(z[:6])
    rows = ca.vertcat(boxes[:8], RADIUS - ca.norm_2(z[:2] - z[6:]), boxes[8:], ca.sumsqr(z[4:6]) - 1)
    model = replace(
        model_of(plant),
        successor=ca.Function("successor", [z], [plant.dynamics(z[:4], z[4:6])]),
        rows=ca.Function("rows", [z], [rows]),
        soft_count=9,
        parameters=OBSTACLE,
    )
    options = SafetyFilter(plant, 10, "steady_state", backend)._engine.problem.options
    ladder, memory = Ladder(SolverBank(design(model, "steady_state", 10, options)), None), Memory()
    state, nearest = np.zeros(4), np.inf
    for _ in range(20):
        result = ladder.decide(state, np.sign(OBSTACLE - state[:2]), memory)
        assert result.status == "safe" and not result.fallback and np.sum(result.action**2) <= 1
        state = plant.step(state, result.action)
        nearest = min(nearest, np.linalg.norm(state[:2] - OBSTACLE))
    assert RADIUS <= nearest < RADIUS + 1e-3
