"""The C alone drives a rig. Python's filter is given the same steps, and only watches."""

import copy
import time
from dataclasses import dataclass, field

import numpy as np

from experiments.exported.library import Library
from experiments.exported.rigs import Rig
from pcbf_gym import FilterResult, SafetyFilter
from pcbf_gym.safety.planning import Planning
from pcbf_gym.safety.results import STATUSES

SAME_ACTION = 1e-6  # half-widths
_STEPS_WHILE_LOST = 10  # of an episode: they are slow, and promise nothing


@dataclass
class Run:
    """`violations` counts those after a `safe` status. Each other step is either compared or is not."""

    rows: list[np.ndarray] = field(default_factory=list)  # as replay.c reads them
    statuses: list[int] = field(default_factory=list)
    actions: list[np.ndarray] = field(default_factory=list)
    violations: int = 0
    corrections: int = 0
    needed_reference: int = 0  # Python would have gone on to the reference solvers
    other_horizon: int = 0  # Python had another horizon than the C, for these parameters or this forecast
    disagreements: int = 0
    largest_difference: float = 0.0


class _FirstAnswer:
    """Stands in for the reference solvers' second try, so that Python's memory stays the same as the C's."""

    def improved(self, result: FilterResult, restore_memory: object) -> FilterResult:
        return result


def closed_loop(rig: Rig, library: Library, steps: int, seed: int = 0, patience: float = np.inf) -> Run:
    """Until there were so many steps or `patience` seconds of processor time are used."""
    rng, run, episode, end = np.random.default_rng(seed), Run(), 0, time.process_time() + patience
    watcher = _Watcher(rig)
    while len(run.rows) < steps and time.process_time() < end:
        rig.reset(rng, episode)
        _episode(rig, library, watcher, run, min(rig.episode_steps, steps - len(run.rows)), end)
        episode += 1
    return run


def _episode(rig: Rig, library: Library, watcher: "_Watcher", run: Run, steps: int, end: float) -> None:
    library.reset()
    watcher.reset()
    was_safe, lost = False, 0
    for step in range(steps):
        x, u, p = rig.request()
        status, action = library.filter(x, u, p)
        watcher.compare(x, u, p, status, action, run)
        run.rows.append(np.concatenate([[step == 0], x, u, [] if p is None else np.ravel(p)]))
        run.statuses.append(status)
        run.actions.append(action)
        run.corrections += bool((action != u).any())
        was_safe, lost = was_safe or status == 0, lost + (status == 2)
        run.violations += rig.violates_after(action) and was_safe
        if (lost > _STEPS_WHILE_LOST and not was_safe) or time.process_time() > end:
            break


class _Watcher:
    def __init__(self, rig: Rig) -> None:
        self._safety: SafetyFilter = copy.copy(rig.safety)
        self._horizon, self._has_left = 0, False
        if isinstance(engine := rig.safety._engine, Planning):
            self._horizon = engine.afresh(rig.forecast_rows).horizon
            self._safety._engine = engine.afresh(1)

    def reset(self) -> None:
        self._safety.reset()
        self._has_left = False

    def compare(
        self, x: np.ndarray, u: np.ndarray, p: np.ndarray | None, status: int, action: np.ndarray, run: Run
    ) -> None:
        safety = self._safety
        if isinstance(engine := safety._engine, Planning) and not self._has_left:
            engine = (
                engine if p is None else engine._foreseeing(np.atleast_2d(p), safety._memories[0].horizon)
            )
            engine._second_try, self._has_left = _FirstAnswer(), engine.horizon != self._horizon  # type: ignore[assignment]
        if self._has_left:
            run.other_horizon += 1
            return
        result = safety.filter(x, u, p)
        run.needed_reference += bool(self._horizon) and (result.fallback or result.value == np.inf)
        difference = float(np.max(np.abs(result.action - action) / safety.plant.input_scale))
        run.disagreements += STATUSES.index(result.status) != status or not difference <= SAME_ACTION
        run.largest_difference = max(run.largest_difference, difference)
