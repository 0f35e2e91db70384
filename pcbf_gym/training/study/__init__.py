"""A study: every combination of environment, algorithm, method and seed, stored in one folder."""

import contextlib
import itertools
import json
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from pcbf_gym.training.extras import require_training_extra
from pcbf_gym.training.hyperparameters import ALGO_DEFAULTS, METHOD_DEFAULTS, check_names, resolve
from pcbf_gym.training.study import executors
from pcbf_gym.training.study.settings import RunSettings
from pcbf_gym.training.study.stored.defaults import StoredDefaults
from pcbf_gym.training.study.stored.released_defaults import RELEASED_DEFAULTS
from pcbf_gym.training.study.stored.runs import StoredStudy, load_study, save_failure, save_run

if TYPE_CHECKING:
    from pcbf_gym.training.study.job import Job

_MAX_SEEDS = 10_000


class _Default:
    """Marks a value that the caller did not give. A stored study's own takes its place."""


class _DefaultNames(_Default, tuple[str, ...]): ...


class _DefaultCount(_Default, int): ...


class _DefaultText(_Default, str): ...


@dataclass(frozen=True)
class Study:
    """What to compare. All methods get the same seeds, steps and network.

    In a folder that holds runs, whatever is not given here is what the stored study was made with.

    Args:
        envs: Registered ids, or `module:Id`.
        algos: Any of "ppo", "sac" and "td3" for continuous actions, and of "ppo" and "dqn" for discrete ones.
        methods: Any of "unshielded", "penalty", "lagrangian", "shielded", "shielded-no-penalty" and "taught".
        steps: Training steps a run; by default each algorithm's own. PPO rounds up to whole rollouts.
        seeds: How many seeds, counted from 0.
        start: Train from "safe" or "unsafe" starts.
        eval_episodes: Held-out episodes in each evaluation.
        hyperparameters: Overrides, such as `{"gamma": 0.99, "ppo.n_epochs": 4, "correction_penalty": 1}`.
    """

    envs: Sequence[str] = _DefaultNames(("PCBFLinear-v0", "PCBFNonlinear-v0"))
    algos: Sequence[str] = _DefaultNames(("ppo",))
    methods: Sequence[str] = _DefaultNames(("unshielded", "shielded"))
    steps: int | None = None
    seeds: int = _DefaultCount(3)
    start: str = _DefaultText("safe")
    eval_episodes: int = _DefaultCount(50)
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        given = self._given()
        for name, choices in (("envs", None), ("algos", ALGO_DEFAULTS), ("methods", METHOD_DEFAULTS)):
            if name in given:
                object.__setattr__(self, name, _names(name, given[name], choices))
        for name in ("seeds", "eval_episodes", "steps"):
            if name in given:
                object.__setattr__(self, name, _count(name, given[name]))
        if self.seeds > _MAX_SEEDS:
            raise ValueError(f"seeds is how many to run, at most {_MAX_SEEDS:,}, got {self.seeds:,}")
        if self.start not in ("safe", "unsafe"):
            raise ValueError(f'start must be "safe" or "unsafe", got {self.start!r}')
        # The folder is not known yet, and may hold a study whose default methods were others.
        methods = given.get(
            "methods", [*dict.fromkeys([*self.methods, *RELEASED_DEFAULTS["study"]["methods"]])]
        )
        check_names(self.hyperparameters, self.algos, methods)
        for algo, method in itertools.product(self.algos, methods):
            resolve(algo, method, self.hyperparameters)

    def run(
        self, out: str | os.PathLike[str], jobs: int = 1, scheduler: str | None = None, progress: bool = True
    ) -> StoredStudy:
        """Carry out the runs that `out` lacks, and return all that it then holds.

        A run that fails is named in the result's `failures`, and is tried again the next time. With `jobs`
        above 1, call this under `if __name__ == "__main__":`. `scheduler` is a Dask scheduler's address.
        """
        if _count("jobs", jobs) > 1 and scheduler is not None:
            raise ValueError("give jobs or scheduler, not both: a cluster runs as many as it has workers")
        require_training_extra()
        out = Path(out)
        tasks = self._prepare(out)
        sizes = [task.settings.steps for task in tasks]
        done = [0] * len(tasks)
        with _progress_bar(sum(sizes), progress and bool(tasks)) as bar:

            def advance(index: int, steps: int) -> None:
                steps = min(steps, sizes[index])
                bar.update(steps - done[index])
                done[index] = steps

            if scheduler is not None:
                outcomes = executors.run_on_cluster(tasks, scheduler)
            elif jobs > 1:
                outcomes = executors.run_in_processes(tasks, advance, jobs)
            else:
                outcomes = executors.run_here(tasks, advance)
            with contextlib.closing(outcomes):
                for count, (index, outcome) in enumerate(outcomes, start=1):
                    settings = tasks[index].settings
                    if isinstance(outcome, executors.Failure):
                        save_failure(out / settings.folder, settings.label, outcome.error)
                    else:
                        save_run(out / settings.folder, outcome)
                    bar.set_description(f"{count}/{len(tasks)} runs", refresh=False)
                    advance(index, sizes[index])
        return load_study(out)

    def _prepare(self, out: Path) -> list["Job"]:
        """Make `out` ready, and find the jobs that it lacks."""
        from pcbf_gym.training.study.planning import missing_jobs

        stored = load_study(out).runs
        defaults = StoredDefaults(out, [run.settings for run in stored], _todays_defaults())
        tasks = missing_jobs(list(self._runs(defaults)), stored, out)
        _check_writable(out)
        if tasks:
            defaults.save()
        return tasks

    def _given(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        if self.steps is None:
            del values["steps"]
        return {name: value for name, value in values.items() if not isinstance(value, _Default)}

    def _runs(self, defaults: StoredDefaults) -> Iterator[RunSettings]:
        given = self._given()
        asked = defaults.of_study | given
        check_names(self.hyperparameters, asked["algos"], asked["methods"])
        # Seed by seed, so that a study cut short still compares every method.
        for seed, env, algo, method in itertools.product(
            range(asked["seeds"]), asked["envs"], asked["algos"], asked["methods"]
        ):
            yield defaults.complete(env, algo, method, seed, given)


def _todays_defaults() -> dict[str, Any]:
    """As plain values, the way they are read back from a folder."""
    marked = {name: value for name, value in vars(Study).items() if isinstance(value, _Default)}
    return json.loads(json.dumps(marked))


def _progress_bar(steps: int, shown: bool) -> tqdm:
    interval = 0.5 if sys.stderr.isatty() else 20.0  # a log file needs few lines
    return tqdm(
        total=steps, unit=" steps", unit_scale=True, smoothing=0, mininterval=interval, disable=not shown
    )


def _check_writable(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise OSError(f"cannot store runs in {out}: {error.strerror}. Choose another folder") from error


def _names(argument: str, given: Any, choices: Mapping[str, Any] | None) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) or not isinstance(given, Sequence) else tuple(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{argument} must be one or more names, got {given!r}")
    for name in names:
        if choices is not None and name not in choices:
            raise ValueError(f"{name!r} is not among the {argument}: choose from {', '.join(choices)}")
    return tuple(dict.fromkeys(names))


def _count(argument: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{argument} must be a whole number of at least 1, got {value!r}")
    return int(value)
