"""The same steps through the C and through the machine code, each in a loop with no Python in it."""

import time
from collections.abc import Callable

import numpy as np

from experiments.exported.library import Library
from experiments.exported.rigs import Rig
from pcbf_gym.compile.lanes import Rows
from pcbf_gym.compile.record import Record, routine
from pcbf_gym.safety.export.controller import Controller
from pcbf_gym.safety.export.engines import fresh_engine

_ROUNDS = 3


class _Replay(Record):
    def __init__(self, rig: Rig) -> None:
        safety, rows = rig.safety, rig.forecast_rows
        self.controller = Controller(
            safety.plant, safety.delay, fresh_engine(safety._engine, safety._options, rows), rows
        )
        self._u, self._action = 1 + safety.plant.state_dim, np.zeros(safety.plant.input_dim)
        self._p = self._u + len(self._action)

    @routine
    def episode(self, rows: Rows) -> None:
        for step in range(len(rows)):
            row = rows[step]
            self.controller.filter(
                row[1 : self._u], row[self._u : self._p], row[self._p :], True, self._action
            )


def seconds_a_step(rig: Rig, library: Library, rows: np.ndarray) -> tuple[float, float]:
    """Of the C and of the machine code, in processor time. Each episode's quickest round counts."""
    replay, totals = _Replay(rig), np.zeros(2)
    replay.episode(rows[:0])  # which compiles it
    for episode in np.split(rows, np.flatnonzero(rows[:, 0])[1:]):
        times = []
        for _ in range(_ROUNDS):
            library.reset()
            replay.controller.reset()
            in_c = _timed(library.code.replay_episode, library.state, episode.ctypes, len(episode))
            times.append((in_c, _timed(replay.episode, episode) - _timed(replay.episode, episode[:0])))
        totals += np.min(times, axis=0)
    return totals[0] / len(rows), totals[1] / len(rows)


def _timed(function: Callable[..., object], *arguments: object) -> float:
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began
