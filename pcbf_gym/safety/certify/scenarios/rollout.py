"""Rolling a candidate out in every scenario at once, until it has arrived somewhere that lasts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.compile.sweep import Sweep, repeated, side_by_side
from pcbf_gym.safety.certify.scenarios.plans import FOR_EVER, NO_ACTION, Trial
from pcbf_gym.safety.certify.scenarios.settling import FIRST_WINDOW, Settling
from pcbf_gym.safety.certify.scenarios.stage import FORCED, IGNORED, PREFERRED, Shapes
from pcbf_gym.safety.design.discrete.errors import Reserve, Scenarios

# A rollout's grade, from best to worst. Only the cost of one that arrives bounds anything.
ARRIVES, LOST, OVERFLOWS, FORBIDDEN, TOO_COSTLY = range(5)
MOST_STEPS = 24_576  # of a tail: the end of a window, and enough for a plant that stops in 10,000
HORIZONS_TO_RETURN = 3  # a way back may choose its actions for this many horizons
_RETURNING = 0.99  # of the slack of the block before


class Ending(NamedTuple):
    """A plan is certified once every scenario has arrived.

    With `steps`, a policy is also trusted after so many without slack, once the first `arrivals` scenarios
    have arrived. If the user has `claimed` that number, nothing ends its check sooner.
    """

    steps: int = 0
    arrivals: int = 0
    claimed: bool = False
    first_window: int = FIRST_WINDOW


@dataclass(frozen=True)
class Simulation:
    """All that rollouts need to know of a plant. Each policy has a row of `policies` and of `regions`."""

    stage: ca.Function
    carried: Shapes
    shared: Shapes
    harmless: Array
    actions: Array
    scenarios: Scenarios
    policies: Array
    regions: Array
    leads: Indices  # how many stages each is ahead
    horizon: int  # for which a plan may choose its actions
    patience: int  # about the steps that a way back to safety takes
    ending: Ending

    @property
    def work_of_a_step(self) -> int:
        return int(self.stage.n_instructions()) * len(self.scenarios)

    def trial(self, state: Array, forecast_rows: int) -> Trial:
        forecast = np.zeros((forecast_rows, self.shared["parameters"][1]))
        stages = HORIZONS_TO_RETURN * self.horizon + forecast_rows
        return Trial(state, forecast, self.carried["policy_state"][0], self.actions.shape[1], stages)


class Rollout(Record):
    """Runs the `trial` in its first `lanes[0]` scenarios. Each carried array has a column for each."""

    cost: float  # the summed slack of the worst scenario
    steps: int
    last_slack: int  # the number of steps up to and with the last that needed any
    tail_start: int  # from this stage on, neither the plan nor the forecast changes anything
    most_steps: int
    trusted_steps: int  # these two are the `Ending`'s
    arrivals: int
    early_cost: float  # of the first two stages
    lost_cost: float  # of the first three blocks
    cost_before_block: float
    last_block: float

    def __init__(self, simulation: Simulation, reserve: Reserve, trial: Trial) -> None:
        scenarios, ending, count = simulation.scenarios, simulation.ending, len(simulation.scenarios)
        self.trial, self.actions, self.horizon = trial, simulation.actions, simulation.horizon
        self.policies, self.regions = simulation.policies, simulation.regions
        self.leads, self.margins, self.guards = (
            np.append(0, simulation.leads),
            reserve.margins,
            reserve.guards,
        )
        self.block = HORIZONS_TO_RETURN * max(simulation.horizon, simulation.patience)
        self.trusted_steps, self.arrivals, self.is_claimed = ending.steps, ending.arrivals, ending.claimed
        self.most_steps = MOST_STEPS + ending.steps
        # With nothing else to go by, a count from the typical parameters must not end a check in mid-braking.
        self.waits_for_room = not (ending.claimed or ending.arrivals) and ending.first_window == FIRST_WINDOW
        rows = simulation.carried["peaks"][0] - len(simulation.harmless)
        self.settling = Settling(simulation.harmless, rows, count)
        self.settling.first_window = ending.first_window

        carried = {name: np.zeros((*shape, count)) for name, shape in simulation.carried.items()}
        shared = {name: np.zeros(shape) for name, shape in simulation.shared.items()}
        carried["peaks"], shared["factors"] = self.settling.peaks, reserve.factors
        self.state, self.policy_state, self.rounding = (
            carried[k] for k in ("state", "policy_state", "rounding")
        )
        self.action, self.slack, self.costs = (carried[k] for k in ("action", "slack", "cost"))
        self.has_arrived = carried["has_arrived"]
        self.wish, self.flags, self.numbers = (shared[k] for k in ("wish", "flags", "numbers"))
        self.margin, self.guard, self.parameters = (shared[k] for k in ("margin", "guard", "parameters"))
        self.region = shared["region"].reshape(-1)
        self.sweep = _one_stage(simulation.stage, carried, shared, scenarios)
        self.lanes = self.sweep.inner_counts

    @routine
    def run(self, most_cost: float) -> int:
        """The candidate's grade. One that needs more slack than `most_cost` is given up at once."""
        self.start()
        block = self.block + self.trial.rows
        while self.steps < self.tail_start + self.most_steps:
            self.advance()
            if self.cost > most_cost:
                return TOO_COSTLY
            if self.cost == math.inf:
                self.cost = self.early_cost
                return FORBIDDEN if self.steps == 1 else OVERFLOWS
            if self._is_certified():
                return ARRIVES
            if most_cost > 0 and self.steps % block == 0 and self._stays_outside(self.steps // block):
                break
        self.cost = min(self.cost, self.lost_cost)
        return LOST

    def early_slack(self, most_cost: float) -> float:
        """Over the first block of the tail, or until it exceeds `most_cost`."""
        self.start()
        while self.steps < self.tail_start + self.block and self.cost <= most_cost:
            self.advance()
        return self.cost

    @routine
    def run_for(self, steps: int) -> None:
        """Whatever happens on the way."""
        self.start()
        for _ in range(steps):
            self.advance()

    @routine
    def start(self) -> None:
        trial, candidate = self.trial, self.trial.candidate
        for i in range(len(trial.state)):
            self.state[i, :] = trial.state[i]
        self._restart_policy()
        for i in range(len(self.policy_state) if candidate.resumes else 0):
            self.policy_state[i, :] = trial.script.policy_state[i]
        self.rounding[:] = 0.0
        self.costs[:] = 0.0
        self.has_arrived[:] = 0.0
        self.numbers[:] = self.policies[candidate.policy]
        self.region[:] = self.regions[candidate.policy]
        free_from = 1 if candidate.hold_end == FOR_EVER else candidate.hold_end
        trial.trace.length, trial.trace.free_from, trial.trace.policy = 0, free_from, candidate.policy
        self.steps, self.last_slack, self.tail_start = 0, 0, max(free_from, trial.rows - 1)
        self.cost, self.cost_before_block, self.last_block = 0.0, 0.0, 0.0
        self.early_cost, self.lost_cost = math.inf, math.inf

    @routine
    def advance(self) -> None:
        self._set_stage(self.steps)
        self.sweep.run()
        if self.steps + 1 < self.trial.candidate.hold_end:  # it must not undo what the plan has chosen
            self._restart_policy()
        self._record(self.steps)
        self.steps += 1
        if self.slack[: self.lanes[0]].any():
            self.cost, self.last_slack = self.costs[: self.lanes[0]].max(), self.steps
        if self.steps == 2:
            self.early_cost = self.cost

    def _restart_policy(self) -> None:
        """No integral error, and the anchor right here."""
        inputs = len(self.action)
        self.policy_state[:inputs] = 0.0
        self.policy_state[inputs:] = self.state[: len(self.policy_state) - inputs]

    def _set_stage(self, stage: int) -> None:
        trial = self.trial
        self.flags[0], self.flags[1] = self._set_wish(stage), stage == 0
        self.flags[2] = stage >= trial.candidate.hold_end
        if stage < len(self.margins):
            self.margin[:] = self.margins[stage]
            self.guard[:] = self.guards[stage]
        if stage < trial.rows:
            for lead in range(len(self.leads)):
                self.parameters[lead, :] = trial.forecast[min(stage + self.leads[lead], trial.rows - 1)]

    def _set_wish(self, stage: int) -> float:
        """Returns how much it counts."""
        candidate, script = self.trial.candidate, self.trial.script
        is_forced = stage < candidate.hold_end
        if stage == 0 or (is_forced and stage >= candidate.script_end):
            action = candidate.first if stage == 0 else candidate.held
            self.wish[:] = self.actions[max(action, 0)]
            return IGNORED if action == NO_ACTION else FORCED
        if stage < script.length and (is_forced or candidate.resumes):
            self.wish[:] = script.actions[stage]
            return FORCED if is_forced else PREFERRED
        return IGNORED

    def _record(self, stage: int) -> None:
        trace = self.trial.trace
        if stage == 0:
            for i in range(len(trace.policy_state)):
                trace.policy_state[i] = self.policy_state[i, 0]
        if stage < max(HORIZONS_TO_RETURN * self.horizon + self.trial.rows, trace.free_from):
            for i in range(len(self.action)):
                trace.actions[stage, i] = self.action[i, 0]
            trace.length = stage + 1

    def _is_certified(self) -> bool:
        has_arrived, tail = self.has_arrived[: self.lanes[0]], self.steps - self.tail_start
        if tail < 0:
            return False
        if tail == 0:
            self.settling.begin()
        elif tail == self.settling.next_look:
            self.settling.look(has_arrived, self.steps - self.last_slack)
        if self.trusted_steps > 0 and self.trial.candidate.hold_end != FOR_EVER:
            chosen = max(max(self.horizon + self.trial.rows - 1, self.tail_start), self.last_slack)
            is_over = self.steps > chosen + self.trusted_steps and has_arrived[: self.arrivals].all()
            if is_over and not (self.waits_for_room and self.settling.nears_a_bound):
                return True
            if self.is_claimed:
                return False
        return bool(has_arrived.all())

    def _stays_outside(self, blocks: int) -> bool:
        """At the end of a block. Plans that are lost compare by their slack up to the same stage."""
        slack, before = self.cost - self.cost_before_block, self.last_block
        self.cost_before_block, self.last_block = self.cost, slack
        if blocks == 3:
            self.lost_cost = self.cost
        return blocks >= 3 and slack > 0 and slack >= _RETURNING * before


def _one_stage(
    stage: ca.Function, carried: dict[str, Array], shared: dict[str, Array], scenarios: Scenarios
) -> Sweep:
    """Advances the carried arrays in place."""
    own = {"misreading": scenarios.misreadings, "push": scenarios.pushes, "steering": scenarios.steering}
    writes = {name: array.T[None] for name, array in carried.items() if array.size}
    reads = writes | {name: side_by_side(array)[None] for name, array in own.items()}
    reads |= {name: repeated(array, len(scenarios))[None] for name, array in shared.items() if array.size}

    def body(**given: ca.SX) -> dict[str, ca.SX]:
        return {name.removeprefix("next_"): value for name, value in stage(**given).items()}

    return Sweep(body, reads, writes, [len(scenarios)])
