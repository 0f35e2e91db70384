"""The safety filter of a `SimulatedPlant`: it plans on a twin, and checks the twin against each real step."""

from __future__ import annotations

import logging
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.record import interpret
from pcbf_gym.safety.results import FilterResult, Status, UnrecoverableStateError
from pcbf_gym.safety.step import Step
from pcbf_gym.simulated.certifier import Certifier
from pcbf_gym.simulated.design.design import twin_and_design
from pcbf_gym.simulated.planner import TwinPlanner
from pcbf_gym.simulated.plant import SimulatedPlant
from pcbf_gym.simulated.twin import layers

logger = logging.getLogger("pcbf_gym")

_CALIBRATE = "pcbf_gym.calibrate(env, plant) measures a margin that allows for it."
_WARNINGS = {
    "nan": "The agent proposed a NaN action, so the shield chose a safe one. The policy may have diverged.",
    "unrecoverable": "No plan returns within the constraints from here, so the action is a best effort.",
    "mismatch": "The environment's step differs from its twin's, by %s, so safety is now measured and not "
    f"checked. It has noise, or a state or a model that the twin lacks: {_CALIBRATE}",
    "termination": "The twin's episode ended and the environment's did not, so plans may no longer end that "
    "way. Let make_env add any wrapper that changes when an episode ends.",
    "lapse": "A state that was reached by a safe plan has none. Something moved it between two steps, or a "
    "tail left its settled region: give backups that bring the simulator to rest.",
}


class Comparison(NamedTuple):
    """How far each constraint ended above the twin's prediction, and whether that is beyond the margin."""

    errors: Array
    is_beyond_margin: bool


class TwinFilter:
    """Filters the actions of one environment, which it only reads.

    `twin_steps` counts the steps of all its rollouts, and `endings` the plans applied, by how they end.
    """

    def __init__(self, plant: SimulatedPlant, env: layers.Env, on_unrecoverable: str = "best_effort") -> None:
        if on_unrecoverable not in ("best_effort", "raise"):
            raise ValueError(f"Unknown on_unrecoverable {on_unrecoverable!r}: use 'best_effort' or 'raise'.")
        self.plant, self._env, self._on_unrecoverable = plant, env, on_unrecoverable
        self.endings: Counter[str] = Counter()
        self._warned: set[str] = set()
        self._mismatches, self._was_safe = 0, False
        self._build()

    def _build(self) -> None:
        twin, design = twin_and_design(self.plant, self._env)
        if self.plant.margin.size not in (1, design.constraint_count):
            raise ValueError(
                f"margin has {self.plant.margin.size} entries, but constraints returns "
                f"{design.constraint_count}. Give one number, or one for each."
            )
        self.twin, self.design, twin.steps = twin, design, 0
        self._certifier = Certifier(twin, design, self.plant.margin)
        self._planner = TwinPlanner(self._certifier)
        self._step = Step(self._planner)
        interpret(self._step)
        self._time_limits = layers.time_limits(self._env)
        self._compares_observations = layers.shows_the_twins_observations(twin.env, self._env)

    @property
    def twin_steps(self) -> int:
        return self.twin.steps

    def export_c(self, *arguments: Any, **options: Any) -> None:
        raise ValueError(
            "This filter cannot be exported as C: its model is not a set of equations, but a simulator. "
            "Learn equations with identify or Plant.fit, and export their SafetyFilter."
        )

    def reset(self) -> None:
        """Forget the stored plan."""
        self._step.memory[:], self._was_safe = 0.0, False
        self._certifier.renew_noise(is_new_episode=True)

    def decide(self, proposal: Array, violation: float) -> FilterResult:
        """For the environment's present state, which has this `violation`."""
        result = self._run(proposal, violation)
        if self._step.answer.saw_nan:
            self._warn_once("nan")
        if self._was_safe and result.status is not Status.SAFE and not self._mismatches:
            self._warn_once("lapse")
        self._was_safe = result.status is Status.SAFE
        if result.status is Status.UNRECOVERABLE:
            if self._on_unrecoverable == "raise":
                raise UnrecoverableStateError(
                    "No plan from this state returns within the constraints. Reset the environment, give "
                    "backups that steer back, or use on_unrecoverable='best_effort'."
                )
            self._warn_once("unrecoverable")
        else:
            self.endings[self._planner.chosen.ending.value] += 1
        return result

    def safe_actions(self) -> Mask:
        """Which discrete actions `decide` would pass now. At least one is."""
        points, memory = self.twin.actions.points, self._step.memory.copy()
        assert points is not None
        passes = np.zeros(len(points), bool)
        for number, point in enumerate(points):
            self._ask(point, 0.0)
            self._planner.begin()
            passes[number] = self._planner.accept()
        if not passes.any():  # then only the whole step can tell
            for number, point in enumerate(points):
                passes[number] = not self._run(point, 0.0).intervened
                self._step.memory[:] = memory
        return passes

    @property
    def predicted(self) -> Array:
        """The constraints' values that the twin expected of the latest action."""
        return self._planner.chosen.first.values

    def compare(self, values: Array, observation: Any, terminated: bool) -> Comparison:
        """The environment's step, whose constraints have these `values`, against the twin's prediction."""
        predicted = self._planner.chosen.first
        self._certifier.renew_noise()
        errors, state = values - predicted.values, self._state_reached(observation)
        gaps = {"a constraint": errors}
        if state is not None:
            gaps["the state"] = state - predicted.state[: len(state)]
        found = [f"{np.abs(gap).max():.3g} in {name}" for name, gap in gaps.items() if gap.any()]
        self._mismatches += bool(found)
        has_margin = self.plant.margin.any()
        is_beyond = bool((errors > self.plant.margin).any() if has_margin else found)
        if is_beyond:
            self._warn_once("mismatch", " and ".join(found))
        if predicted.terminated and not terminated and not found:
            self._certifier.trusts_termination = False
            self._warn_once("termination")
        return Comparison(errors, is_beyond)

    def describe(self) -> str:
        """The tails, what each way of ending a plan proves, and how far the twin can be trusted."""
        sentences = [self._about_the_twin()]
        for tail in self.design.tails:
            if tail.region:
                how = (
                    f"until it settles, in a region that held over {tail.region.rollouts} rollouts of "
                    f"{tail.region.steps:,} steps in all (measured, not proved)"
                )
            else:
                how = "until the episode ends" + ", which it mostly brings about" * tail.topples
            sentences.append(f"A plan may end with {tail.policy}, {how}.")
        sentences.append("One that runs to the episode's end is checked at every step up to there.")
        return " ".join(sentences + ["Tails call MuJoCo directly."] * (self.twin.direct is not None))

    def close(self) -> None:
        self.twin.close()

    def _about_the_twin(self) -> str:
        margin = f", with a margin of {np.round(self.plant.margin, 4).tolist()}" * bool(
            self.plant.margin.any()
        )
        if self._mismatches:
            standing = f"It has mispredicted {self._mismatches:,} steps, so safety is measured, not checked."
        elif self.design.is_noisy:
            standing = "Its steps draw random numbers, so safety is measured, not checked."
        else:
            standing = "It has predicted every step exactly so far."
        return f"Plans run on a twin of {type(self.twin.sim).__name__}{margin}. {standing}"

    def _ask(self, proposal: Array, violation: float) -> None:
        self._certifier.steps_left = layers.steps_left(self._time_limits)
        self._step.request.proposal[:], self._planner.violation = proposal, violation

    def _run(self, proposal: Array, violation: float) -> FilterResult:
        self._ask(proposal, violation)
        self._step.run()
        return self._step.answer.result()

    def _state_reached(self, observation: Any) -> Array | None:
        """As the twin reports its own, or None if that cannot be told."""
        if (data := self.twin.copier.source_data) is not None:
            return np.concatenate([data.qpos, data.qvel])
        return self.twin.flat(observation) if self._compares_observations and not self.twin.data else None

    def _warn_once(self, condition: str, *details: str) -> None:
        if condition not in self._warned:
            self._warned.add(condition)
            logger.warning("%s This warning is not repeated.", _WARNINGS[condition] % details)

    def __getstate__(self) -> dict[str, Any]:
        """A simulator need not pickle, so the twin is made anew."""
        kept = ("plant", "_env", "_on_unrecoverable", "endings", "_warned", "_mismatches", "_was_safe")
        return {name: vars(self)[name] for name in kept} | {"memory": self._step.memory.copy()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        memory = state.pop("memory")
        vars(self).update(state)
        self._build()
        self._step.memory[:] = memory

    def __repr__(self) -> str:
        return f"<TwinFilter. {self.describe()}>"
