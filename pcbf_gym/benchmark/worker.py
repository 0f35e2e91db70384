"""One contender in a process of its own.

That gives its construction time and peak memory from a clean start, keeps one contender's garbage out of
another's timings, and lets the benchmark outlive a solver that never returns, as fatrop can.
"""

from __future__ import annotations

import logging
import math
import multiprocessing
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.benchmark.baseline import Design
from pcbf_gym.benchmark.cases import Case
from pcbf_gym.benchmark.contenders import FATROP, builder
from pcbf_gym.benchmark.recording import BATCH_SIZE, Trace
from pcbf_gym.environments import PlantEnv
from pcbf_gym.model import Plant
from pcbf_gym.shield import PCBFShield

ENVIRONMENTS = 40

_PATIENCE_SECONDS, _FATROP_PATIENCE_SECONDS = 120.0, 3.0
_Answer = TypeVar("_Answer")


class Step(NamedTuple):
    """Seconds a state, the number of failed solves, and the distance from the recorded action."""

    seconds: float
    failures: int
    gap: Array


def replay(contender: Any, trace: Trace, seconds: float = math.inf) -> list[Step]:
    """Time each step in turn, until the trace ends or `seconds` have passed and two steps are done."""
    clock, timed = time.perf_counter, []
    deadline = clock() + seconds
    for state, proposal, starts in zip(trace.states, trace.proposals, trace.starts.tolist(), strict=True):
        if starts:
            contender.reset()
        began = clock()
        result = contender.filter(state, proposal)
        ended = clock()
        timed.append((ended - began, result.fallback, result.action))
        if ended > deadline and len(timed) >= 2:
            break
    return [
        Step(elapsed, int(failed), np.abs(action - recorded))
        for (elapsed, failed, action), recorded in zip(timed, trace.actions, strict=False)
    ]


def replay_warm(contender: Any, trace: Trace, seconds: float) -> list[Step]:
    """For a stretch from the middle of a trace: its first step only sets up the warm start."""
    contender.reset()
    return replay(contender, trace, seconds)[1:]


def replay_batch(safety: Any, trace: Trace, seconds: float) -> list[Step]:
    """Run the trace's episodes side by side through `filter_batch`, over and over."""
    by_step = [
        np.ascontiguousarray(rows.reshape(BATCH_SIZE, -1, rows.shape[1]).swapaxes(0, 1))
        for rows in (trace.states, trace.proposals, trace.actions)
    ]
    steps: list[Step] = []
    deadline = time.perf_counter() + seconds
    while not steps or time.perf_counter() < deadline:
        safety.reset()
        for states, proposals, recorded in zip(*by_step, strict=True):
            began = time.perf_counter()
            result = safety.filter_batch(states, proposals)
            elapsed = time.perf_counter() - began
            gap = np.abs(result.action - recorded).max(axis=0)
            steps.append(Step(elapsed / BATCH_SIZE, int(result.fallback.sum()), gap))
    return steps


def build_environments(safety: Any, plant: Plant) -> float:
    """Seconds to build and reset `ENVIRONMENTS` shielded environments, in a process that has a filter."""
    began = time.perf_counter()
    for seed, env in enumerate([PCBFShield(PlantEnv(plant)) for _ in range(ENVIRONMENTS)]):
        env.reset(seed=seed)
    return time.perf_counter() - began


class Worker:
    """Starts the process. `megabytes` is its peak resident memory so far, beyond that of its imports."""

    def __init__(self, contender: str, case: Case, design: Design) -> None:
        self._arguments = (contender, case, design)
        self.megabytes = 0.0
        self.build_seconds = self._start()

    def run(self, method: Callable[..., _Answer], *arguments: Any, seconds: float = 0.0) -> _Answer | None:
        """Run `method(contender, *arguments)` there, which is meant to take `seconds`.

        None if it hung, in which case the process is replaced.
        """
        self._connection.send((method, arguments))
        patience = _FATROP_PATIENCE_SECONDS if self._arguments[0] == FATROP else _PATIENCE_SECONDS
        if self._connection.poll(patience + seconds):
            return self._receive()
        self.close()
        self._start()
        return None

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._connection.close()

    def _start(self) -> float:
        context = multiprocessing.get_context("spawn")
        self._connection, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, *self._arguments), daemon=True)
        self._process.start()
        far_end.close()
        return self._receive()

    def _receive(self) -> Any:
        try:
            answer, megabytes = self._connection.recv()
        except EOFError:
            contender, _, design = self._arguments
            raise RuntimeError(f"The {contender} process for {design.plant.name} ended early.") from None
        self.megabytes = max(megabytes, self.megabytes)
        return answer


def _serve(connection: Any, name: str, case: Case, design: Design) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C, and ends this process
    logging.getLogger("pcbf_gym").setLevel(logging.ERROR)  # the table counts the fallbacks
    build = builder(name, case)
    if case.simulator:  # loading it is no cost of the contender's
        case.simulator(*case.plant.equilibrium)
    imports, began = _peak_megabytes(), time.perf_counter()
    contender = build(design)
    answer: Any = time.perf_counter() - began
    while True:
        connection.send((answer, _peak_megabytes() - imports))
        try:
            method, arguments = connection.recv()
        except EOFError:
            return
        answer = method(contender, *arguments)


def _peak_megabytes() -> float:
    if sys.platform == "linux":
        # getrusage would report the parent's peak, which a child inherits here.
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return math.nan
