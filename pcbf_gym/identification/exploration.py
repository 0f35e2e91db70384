"""The first round of a simulator with no model, which no shield can guard."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcbf_gym.identification.action_codes import learned_inputs
from pcbf_gym.identification.archive import Archive
from pcbf_gym.identification.explorers import Explorer
from pcbf_gym.identification.rounds import Collector, Round
from pcbf_gym.identification.simulator import Simulator
from pcbf_gym.learning.dynamics import standing_still
from pcbf_gym.model import FiniteSet
from pcbf_gym.model.plant import remodelled


def explore(collector: Collector, steps: int, learns_inputs: bool) -> Round:
    """If it `learns_inputs` for numbered actions, the simulator's plant has them afterwards."""
    simulator = collector.simulator
    simulator.announce("exploring with no shield")
    agent = Explorer(simulator.plant, simulator.rng, False, np.ones(simulator.plant.state_dim))
    explored = collector.run(agent, None, steps)
    return _with_learned_inputs(explored, simulator) if learns_inputs else explored


def _with_learned_inputs(explored: Round, simulator: Simulator) -> Round:
    plant, numbered = simulator.plant, simulator.plant.input_set
    assert isinstance(numbered, FiniteSet)
    archive = Archive(plant)
    archive.add(explored, is_test=False)
    inputs = learned_inputs(archive.to_fit, numbered, archive.periods)
    simulator.use(remodelled(plant, standing_still(plant.state_dim, inputs.dim), input_set=inputs))
    rows = [(x, inputs.points[numbered.nearest(u)], reached, p) for x, u, reached, p in explored.rows]
    return replace(explored, rows=rows)
