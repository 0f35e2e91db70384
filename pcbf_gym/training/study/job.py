"""One run from start to finish, as a task that any process or machine can carry out."""

import io
import platform
import threading
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import cloudpickle
import numpy as np

from pcbf_gym.analysis.scenes import scene_of
from pcbf_gym.model.measurements import Measurements
from pcbf_gym.training.study.agent import one_torch_thread
from pcbf_gym.training.study.evaluation import PHASES, Controller, play, random_controller
from pcbf_gym.training.study.mpc import TaskMPC
from pcbf_gym.training.study.settings import MPC, RunSettings
from pcbf_gym.training.study.stored.runs import Run, encode_run, same_environment
from pcbf_gym.training.study.subject import Subject
from pcbf_gym.training.study.train import train

_PACKAGES = ("pcbf-gym", "stable-baselines3", "torch", "gymnasium", "numpy", "casadi", "daqp")
_EPISODES_TRACED = 8

# SB3 seeds the global generators, so two runs in threads of one Dask worker would disturb each other.
_ONE_RUN_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    settings: RunSettings
    pickled_spec: bytes  # so that an id registered in a script or a notebook reaches the workers
    environment: dict[str, Any]
    measurements: Measurements

    def __call__(self, progress: Callable[[int], None]) -> dict[str, bytes]:
        """Train and evaluate, and return the run's files."""
        with _ONE_RUN_AT_A_TIME, one_torch_thread():
            with self.measurements.opened().in_use():  # this may import a module that measures its plant
                spec = cloudpickle.loads(self.pickled_spec)
            subject = Subject.of(spec, self.measurements.opened())
            if not same_environment(subject.describe(), self.environment):
                raise ValueError(
                    f"{self.settings.env} behaves differently here than where the study was started: "
                    "install the same versions of its code everywhere"
                )
            run = Run(self.settings, self.environment, _versions(), training={}, episodes={}, traces={})
            if self.settings.algo is None:
                _evaluate_reference(run, subject)
                return encode_run(run, model=None)
            return _train_and_evaluate(run, subject, progress)


def _train_and_evaluate(run: Run, subject: Subject, progress: Callable[[int], None]) -> dict[str, bytes]:
    trained = train(run.settings, subject, progress)
    run.training.update(trained.facts)
    run.episodes["training"] = trained.episodes
    run.traces["training"] = _rounded(np.array(trained.sampled_states)[:, run.environment["plane"]["axes"]])
    for name, phase in PHASES.items():
        if (phase.start == "safe" or subject.has_unsafe_starts) and (subject.plant or not phase.shield):
            _evaluate(run, subject, lambda env, seed: trained.agent, name)
    model = io.BytesIO()
    trained.agent.model.save(model)
    return encode_run(run, model.getvalue())


def _evaluate_reference(run: Run, subject: Subject) -> None:
    if run.settings.method == MPC:
        # The MPC keeps the constraints by itself. Only disturbances, which it ignores, call for the shield.
        name = "shield_off" if subject.plant.disturbance_set is None else "shield_on"
        _evaluate(run, subject, TaskMPC(subject.plant), name)
    else:
        for name in ("shield_on", "shield_off") if subject.plant else ("shield_off",):
            _evaluate(run, subject, random_controller, name)


def _evaluate(run: Run, subject: Subject, controller: Controller, name: str) -> None:
    played = play(subject, controller, PHASES[name], run.settings.eval_episodes)
    run.episodes[name] = [each.episode for each in played]
    axes = run.environment["plane"]["axes"]
    run.traces[name] = [_rounded(each.states[:, axes]) for each in played[:_EPISODES_TRACED]]
    first, *others = played[:_EPISODES_TRACED]
    seen = [each.states for each in others]
    is_drawn = run.settings.algo and subject.has_equations
    if is_drawn and (scene := scene_of(subject.plant, axes, first.states, first.parameters, seen)):
        run.scenes[name] = scene


def _rounded(points: np.ndarray) -> list[list[float]]:
    """Four digits are enough to draw with."""
    return [[float(f"{value:.4g}") for value in point] for point in np.nan_to_num(points.clip(-1e30, 1e30))]


def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in _PACKAGES}}
