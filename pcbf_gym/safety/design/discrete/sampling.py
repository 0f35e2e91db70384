"""Running policies from sampled states, with the typical parameters, while a filter is designed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import is_compiled
from pcbf_gym.safety.certify.scenarios.plans import NO_ACTION
from pcbf_gym.safety.certify.scenarios.rollout import ARRIVES, TOO_COSTLY, Rollout, Simulation
from pcbf_gym.safety.design.discrete.errors import Reserve
from pcbf_gym.safety.design.scaling import Scaling

BUDGET = 1e9  # instructions for one task of a design: a few tenths of a second
_INTERPRETING = 30_000  # a step in Python takes as long as so many instructions, for each scenario
_LONGEST_PUSH = 5_000  # steps


class Outcome(NamedTuple):
    grade: int
    steps: int

    @property
    def arrives(self) -> bool:
        return self.grade == ARRIVES

    @property
    def fails(self) -> bool:
        return self.grade == TOO_COSTLY


class Sampler:
    """Counts its `work` in instructions. Counting, unlike timing, gives the same design every time."""

    def __init__(
        self, simulation: Simulation, reserve: Reserve, scaling: Scaling, lanes: int | None = None
    ) -> None:
        self.scaling, self.work = scaling, 0.0
        self._trial = simulation.trial(np.zeros(scaling.model.state_dim), 1)
        self._trial.forecast[:] = scaling.model.parameters
        self.rollout = Rollout(simulation, reserve, self._trial)
        self.lanes = self.rollout.lanes[0] = min(
            lanes or len(simulation.scenarios), len(simulation.scenarios)
        )
        instructions = simulation.stage.n_instructions() + _INTERPRETING * (not is_compiled(self.rollout.run))
        self._work_of_a_step = instructions * self.lanes
        self._finite_check = simulation.horizon + simulation.ending.steps
        self._trial.candidate.hand_over(NO_ACTION, 0)

    def outcome(self, state: Array, policy: int, most_steps: int) -> Outcome:
        """It neither arrives nor fails if `most_steps` are too few to tell."""
        self._trial.state[:], self._trial.candidate.policy = state, policy
        self.rollout.most_steps = max(most_steps, self._finite_check + 1)
        found = Outcome(self.rollout.run(0.0), self.rollout.steps)
        self.work += found.steps * self._work_of_a_step
        return found

    def after(self, state: Array, policy: int, steps: int) -> Array:
        """The state that it gets to with no errors. The `rollout` then has the cost of the way."""
        self._trial.state[:], self._trial.candidate.policy = state, policy
        self.rollout.run_for(steps)
        self.work += steps * self._work_of_a_step
        return self.rollout.state[:, 0].copy()

    def pushed(self, states: Array, actions: list[int], to_the_end: bool = False) -> Array:
        """Where an agent gets by holding an action: speeds that no bound names, and timers that add up.

        It stops at a random time before the first violation, or else just after it.
        """
        rng, found, limit = np.random.default_rng(0), states.copy(), self.work + BUDGET / 4
        for index, state in enumerate(states):
            if self.work > limit:
                break
            self._trial.candidate.hold(rng.choice(actions))
            steps = self.outcome(state, 0, _LONGEST_PUSH).steps
            found[index] = self.after(state, 0, steps if to_the_end else 1 + int(rng.random() * steps))
        self._trial.candidate.hand_over(NO_ACTION, 0)
        return np.where(np.isfinite(found).all(axis=1, keepdims=True), found, states)


def sample_states(scaling: Scaling, count: int) -> Array:
    """The steady state, and states around it. Half are drawn nearer, where an unstable plant is viable."""
    model, n, rng = scaling.model, scaling.model.state_dim, np.random.default_rng(0)
    centre, reach = (
        scaling.rest.point[:n],
        np.where(model.periods > 0, model.periods / 2, scaling.state_scale),
    )
    low, high = scaling.bounds.low[:n], scaling.bounds.high[:n]
    low, high = (
        np.where(np.isfinite(low), low, centre - reach),
        np.where(np.isfinite(high), high, centre + reach),
    )
    shares = np.where(rng.random((count, 1)) < 0.5, 1.0, rng.random((count, n)) * rng.random((count, 1)))
    shares[0] = 0.0
    return centre + shares * (rng.uniform(low, high, (count, n)) - centre)
