"""Rolling candidates out on the model, under every scenario: compiled, or stage by stage in Python."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.sweep import Sweep, repeated
from pcbf_gym.safety.finite.candidates import Candidate, Course
from pcbf_gym.safety.finite.caution import Caution
from pcbf_gym.safety.finite.stage import COST, STATE

_LANES = 32  # rollouts that advance together: enough to keep the processor busy, few enough for its cache


class Situation(NamedTuple):
    """Where rollouts start, for how many steps they run, and the plan that serves as their script."""

    state: Array
    forecast: Array
    steps: int
    script: Course | None = None


@dataclass(frozen=True)
class Simulator:
    """A `Stage`'s function, each policy's numbers, the actions, and how many stages each lead is ahead."""

    stage: ca.Function
    policies: Array
    actions: Array
    leads: Indices
    is_compiled: bool


class Rollouts:
    """A lane is one candidate under one scenario. The memory has a record for each lane and stage."""

    def __init__(self, simulator: Simulator, caution: Caution) -> None:
        self._simulator, self._caution = simulator, caution
        self._scenarios, self._n = caution.pushes.shape
        self.capacity = max(_LANES // self._scenarios, 1)  # in candidates
        self._candidates = np.zeros((self.capacity, self._scenarios, simulator.stage.numel_in("candidate")))
        self._numbers = np.zeros((self.capacity, self._scenarios, simulator.policies.shape[1]))
        self._actions = [
            *simulator.actions.tolist(),
            [np.nan] * simulator.actions.shape[1],
        ]  # the last is none
        self._length = 0

    def costs(self, situation: Situation, candidates: Sequence[Candidate], stages: Any = -1) -> Array:
        """The slack of each candidate in its worst scenario, summed over the stages before these."""
        parts = (candidates[i : i + self.capacity] for i in range(0, len(candidates), self.capacity))
        return np.concatenate(
            [self.run(situation, part)[..., COST][:, :, stages].max(axis=1) for part in parts]
        )

    def run(self, situation: Situation, candidates: Sequence[Candidate]) -> Array:
        """Records by candidate, scenario and stage, which last until the next run.

        A stage's slack is in the next record. The situation may have a state for each candidate.
        """
        count, stages, n = len(candidates), situation.steps + 1, self._n
        if stages > self._length:
            self._allocate(2 * stages)
        self._set_stages(situation)
        starts = self._starts[:count]
        np.add(situation.state[..., None, :], self._caution.offsets, out=starts[..., :n])
        for index, (first, policy, script_end, held, hold_end, is_loyal) in enumerate(candidates):
            self._candidates[index] = [
                script_end,
                hold_end,
                is_loyal,
                *self._actions[first],
                *self._actions[held],
            ]
            self._numbers[index] = self._simulator.policies[policy]
            starts[index, :, n:] = situation.script.debts[0] if is_loyal and situation.script else 0.0
        self._loop.run_part(stages, count * self._scenarios)
        return self._records[:count, :, : stages + 1]

    def course(self, records: Array, candidate: Candidate) -> Course:
        """What a candidate did with no errors, from its records."""
        debts = records[0, :2, STATE + self._n : STATE + 2 * self._n]
        actions = records[0, 1:, STATE + 3 * self._n :]
        return Course(actions.copy(), candidate.policy, candidate.hold_end, debts.copy())

    def _set_stages(self, situation: Situation) -> None:
        forecast, script = situation.forecast, situation.script
        if forecast.size:
            stages = situation.steps + 1
            forecast.take(self._rows[:stages], axis=0, out=self._forecast[:stages], mode="clip")
        if script is not None:
            known = min(len(script.actions), self._length)
            self._clock[:known, 1:] = script.actions[:known]
            self._clock[known : situation.steps + 1, 1:] = np.nan

    @property
    def is_compiled(self) -> bool:
        if not self._length:
            self._allocate(1)
        return self._loop.is_compiled

    def _allocate(self, length: int) -> None:
        stage, leads, room = self._simulator.stage, self._simulator.leads, self._caution.room
        lanes = self.capacity * self._scenarios
        self._length = length
        self._records = np.zeros((self.capacity, self._scenarios, length + 1, stage.numel_out(0)))
        self._starts = self._records[:, :, 0, STATE : STATE + 2 * self._n]
        self._clock = np.column_stack([np.arange(length), np.tile(self._actions[-1], (length, 1))])
        self._rows = np.arange(length)[:, None] + np.append(0, leads)  # of the forecast, for each stage
        self._forecast = np.zeros((*self._rows.shape, stage.numel_in("p")))
        by_lane = {
            "candidate": self._candidates.reshape(lanes, -1),
            "numbers": self._numbers.reshape(lanes, -1),
            "push": np.tile(self._caution.pushes, (self.capacity, 1)),
        }
        by_stage = {
            "clock": self._clock,
            "room": room[np.arange(length).clip(max=len(room) - 1)],
            "p": self._forecast[:, 0],
            "later": self._forecast[:, 1:],
        }
        records = self._records.reshape(lanes, length + 1, -1).swapaxes(0, 1)
        reads = {"record": records[:-1]}
        reads |= {name: repeated(array, length) for name, array in by_lane.items()}
        reads |= {name: repeated(array, lanes, axis=1) for name, array in by_stage.items() if array.size}
        self._loop = (_CompiledLoop if self._simulator.is_compiled else _PlainLoop)(stage, reads, records[1:])


class _PlainLoop:
    """The reference backend: CasADi evaluates each stage, with a column or a block for each lane."""

    is_compiled = False

    def __init__(self, stage: ca.Function, reads: dict[str, Array], results: Array) -> None:
        self._stage, self._reads, self._results = stage, reads, results

    def run_part(self, stages: int, lanes: int) -> None:
        for i in range(stages):
            arguments = {name: np.column_stack(list(view[i, :lanes])) for name, view in self._reads.items()}
            self._results[i, :lanes] = self._stage(**arguments)["next"].full().T


class _CompiledLoop(Sweep):
    def __init__(self, stage: ca.Function, reads: dict[str, Array], results: Array) -> None:
        super().__init__(lambda **given: stage(**given), reads, {"next": results}, np.zeros(len(results)))

    def run_part(self, stages: int, lanes: int) -> None:
        self._table[0] = stages
        self.inner_counts[:stages] = lanes
        self.run()
