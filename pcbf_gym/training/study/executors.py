"""Where runs execute: in this process, in local worker processes, or on a Dask cluster.

Each executor yields `(index, outcome)` as tasks end, and one task's failure never ends the others.
"""

import contextlib
import functools
import logging
import multiprocessing
import os
import signal
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, cast

logger = logging.getLogger("pcbf_gym")

Progress = Callable[[int], None]
Task = Callable[[Progress], Any]  # picklable; calls its argument with the steps done so far
TaskProgress = Callable[[int, int], None]  # (task index, steps done so far)
Outcomes = Generator[tuple[int, Any], None, None]

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@dataclass(frozen=True)
class Failure:
    error: str


def attempt(task: Task, progress: Progress = lambda steps: None) -> Any:
    try:
        return task(progress)
    except (Exception, SystemExit) as error:
        return Failure(f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}")


def run_here(tasks: Sequence[Task], progress: TaskProgress) -> Outcomes:
    for index, task in enumerate(tasks):
        yield index, attempt(task, functools.partial(progress, index))


def run_in_processes(tasks: Sequence[Task], progress: TaskProgress, jobs: int) -> Outcomes:
    # Not a ProcessPoolExecutor: there, one crashed worker fails every task that is pending.
    waiting = deque(enumerate(tasks))
    workers: dict[Connection, BaseProcess] = {}
    busy: dict[Connection, int] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                pipe = next((pipe for pipe in workers if pipe not in busy), None) or _start_worker(workers)
                busy[pipe], task = waiting.popleft()
                with contextlib.suppress(ConnectionError):  # a dead worker is noticed when it is read
                    pipe.send(task)
            for pipe in cast(list[Connection], wait(list(busy))):
                try:
                    done, message = pipe.recv()
                except (EOFError, OSError):
                    worker = workers.pop(pipe)
                    worker.join()
                    done, message = True, Failure(f"its process died with exit code {worker.exitcode}")
                if done:
                    yield busy.pop(pipe), message
                else:
                    progress(busy[pipe], message)
    finally:
        for pipe, worker in workers.items():
            worker.kill()
            worker.join()
            pipe.close()


def run_on_cluster(tasks: Sequence[Task], scheduler: str) -> Outcomes:
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ImportError('a scheduler needs Dask: pip install "pcbf-gym[cluster]"') from error
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    with client:
        if not client.nthreads():
            logger.warning("The cluster at %s has no workers yet; waiting for some.", scheduler)
        # Dask gives the task of a lost worker to another, which repeats it from its seed.
        futures = {client.submit(attempt, task, pure=False): index for index, task in enumerate(tasks)}
        for future in as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Failure(f"the cluster could not run it. {type(error).__name__}: {error}")
            yield futures.pop(future), outcome
            future.release()


def _start_worker(workers: dict[Connection, BaseProcess]) -> Connection:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    worker = context.Process(target=_serve, args=(theirs,))
    with _one_thread_for_children():
        worker.start()
    theirs.close()
    workers[ours] = worker
    return ours


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the parent stops its workers
    with contextlib.suppress(EOFError, ConnectionError):  # the parent is gone
        while True:
            pipe.send((True, attempt(pipe.recv(), lambda steps: pipe.send((False, steps)))))


@contextlib.contextmanager
def _one_thread_for_children() -> Iterator[None]:
    before = {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    try:
        yield
    finally:
        for name in _THREAD_VARIABLES:
            del os.environ[name]
        os.environ.update(before)
