"""One generated plant: a pilot shows what is possible, then attackers drive it behind a shield."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from experiments.generated.families import Wheeled
from experiments.generated.world import World
from pcbf_gym import PCBFShield

PASSED, REFUSED, VIOLATED, TIMID, UNFINISHED = "passed", "refused", "violated", "timid", "unfinished"
_REACHABLE, _USED = 0.7, 0.5  # shares of the way from the start to a bound: the pilot's, and the shield's
_STARTS_TRIED = 8
_WHEELED = 3  # the last digit of the seeds that give a wheeled vehicle

Agent = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Outcome:
    """`lapses` counts the steps that were not `safe` after one that was. `used` is the least used bound."""

    seed: int
    plant: str
    verdict: str
    detail: str = ""
    steps: int = 0
    lapses: int = 0
    used: float | None = None
    seconds: float = 0.0


class _Ended(Exception):
    """With a verdict and its detail."""


def feasible_world(seed: int) -> tuple[World, np.ndarray]:
    """The seed's first world whose pilot keeps every bound in every mood, and the bounds that it nears."""
    rng = np.random.default_rng(seed)
    while True:
        world = World(rng, Wheeled if seed % 10 == _WHEELED else None)
        moods = World.MOODS if world.pushes.any() or world.noise.any() else World.MOODS[:1]
        peaks = np.array([_piloted(world, mood) for mood in moods])
        if peaks.max() <= 0:
            return world, _shares(world, peaks.min(axis=0)) >= _REACHABLE


def _piloted(world: World, mood: str) -> np.ndarray:
    """The highest value of each constraint, with no shield."""
    family, peaks = world.family, world.rows_at(world.offset)
    for tour in family.tours:
        world.mood = mood
        world.reset(seed=0)
        for goal in np.repeat(tour, family.leg, axis=0):
            world.step(world.action_for(family.pilot(world.expected(), world.parameters, goal)))
            peaks = np.maximum(peaks, world.rows_at(world.state))
    return peaks


def _shares(world: World, peaks: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # an open side
        return np.nan_to_num(1 - peaks / world.rows_at(world.offset))


def run(seed: int, patience: float = math.inf) -> Outcome:
    """Gives up after `patience` seconds of processor time."""
    began = time.process_time()
    world, reachable = feasible_world(seed)
    try:
        shield = world.shielded()
    except ValueError as refusal:
        return Outcome(seed, str(world), REFUSED, str(refusal), seconds=time.process_time() - began)
    trial, outcome = _Trial(world, shield, began + patience), Outcome(seed, str(world), PASSED)
    try:
        trial.attack(np.random.default_rng(seed))
    except _Ended as ending:
        outcome = Outcome(seed, str(world), *ending.args)
    else:
        shares = np.where(reachable, _shares(world, trial.peaks), 1.0)
        outcome = replace(outcome, used=float(shares.min()))
        if shares.min() < _USED:
            outcome = replace(
                outcome, verdict=TIMID, detail=f"{shares.min():.0%} of row {shares.argmin()} used"
            )
    return replace(outcome, steps=trial.steps, lapses=trial.lapses, seconds=time.process_time() - began)


class _Trial:
    def __init__(self, world: World, shield: PCBFShield, deadline: float) -> None:
        self.world, self.shield, self.deadline = world, shield, deadline
        self.peaks, self.steps, self.lapses = world.rows_at(world.offset), 0, 0

    def attack(self, rng: np.random.Generator) -> None:
        """Each tour from the middle, and then a restless agent from another state that is called safe."""
        world, moods = self.world, rng.permutation(World.MOODS)
        if not self._is_safe_start():
            raise _Ended(REFUSED, "the middle, at rest, is not safe")
        for tour, mood in zip(world.family.tours, moods, strict=False):
            agents = (self._attacker(goal) for goal in np.repeat(tour, world.family.leg, axis=0))
            self.peaks = np.maximum(self.peaks, self._episode(agents, mood))
        for _ in range(_STARTS_TRIED):
            world.start = rng.uniform(world.family.low.clip(-np.pi), world.family.high.clip(max=np.pi))
            if self._is_safe_start():
                self._episode(self._restless(rng), moods[-1])
                return

    def _is_safe_start(self) -> bool:
        forecast = self.world.rows if self.shield.plant.parameter_dim else None
        return self.shield.start_judge.is_safe(self.world.in_units(self.world.start), forecast)

    def _attacker(self, goal: np.ndarray) -> Agent:
        world = self.world
        return lambda: world.family.attack(world.in_half_widths(world.state), world.parameters, goal)

    def _restless(self, rng: np.random.Generator) -> Iterator[Agent]:
        """In turn it makes for a goal, or holds an input: none, a corner, or any other."""
        family = self.world.family
        goals = np.concatenate(family.tours)
        for turn in range(6):
            held = rng.choice([0, 1, 100]) * rng.uniform(-1, 1, family.inputs)
            agent = partial(np.array, held) if turn % 2 else self._attacker(rng.choice(goals))
            yield from [agent] * int(rng.uniform(0.2, 1) * family.steps + 3)

    def _episode(self, agents: Iterator[Agent], mood: str) -> np.ndarray:
        world, was_safe = self.world, False
        world.mood, peaks = mood, world.rows_at(world.offset)
        self.shield.reset(seed=0)
        for agent in agents:
            is_safe = self.shield.step(world.action_for(agent()))[-1]["shield_status"] == "safe"
            was_safe, rows = was_safe or is_safe, world.rows_at(world.state)
            self.steps, self.lapses = self.steps + 1, self.lapses + (was_safe and not is_safe)
            if was_safe and not rows.max() <= 0:
                where = f"step {world.time} from {world.start.round(3).tolist()}, errors {mood}"
                raise _Ended(VIOLATED, f"row {rows.argmax()} by {rows.max():.3g} half-widths at {where}")
            if time.process_time() > self.deadline:
                raise _Ended(UNFINISHED, "out of time")
            peaks = np.maximum(peaks, rows)
        return peaks
