"""Finds the runs that a folder lacks, and refuses before any training what cannot work or is not fair."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from pcbf_gym.model.measurements import NotMeasuredError
from pcbf_gym.training.scaling import Scaling
from pcbf_gym.training.study.agent import check_algo_fits, check_model_builds
from pcbf_gym.training.study.job import Job
from pcbf_gym.training.study.mpc import why_no_mpc
from pcbf_gym.training.study.settings import MPC, RANDOM, RunSettings, file_name, first_conflict
from pcbf_gym.training.study.stored.plants import load_plants, save_plants
from pcbf_gym.training.study.stored.runs import Run, same_environment
from pcbf_gym.training.study.subject import Subject

_ADVICE = "Nothing was changed. Use the stored settings, or another output folder"


def missing_jobs(wanted: Sequence[RunSettings], stored: list[Run], out: Path) -> list[Job]:
    """A job for each reference and each wanted run that is not among those `stored` in `out`."""
    if conflict := first_conflict([*(run.settings for run in stored), *wanted]):
        raise ValueError(f"{out} holds runs with other settings: the stored {conflict}. {_ADVICE}")

    env_ids = dict.fromkeys(run.env for run in wanted)
    found = {env_id: _unchanged(env_id, stored, out) for env_id in env_ids}
    for env_id, algo in dict.fromkeys((run.env, run.algo) for run in wanted):
        check_algo_fits(algo, found[env_id][0].action_space, env_id)
    for run in wanted:
        _check_method_fits(run, found[run.env][0])

    shipped, references = {}, []
    for env_id, (subject, description) in found.items():
        runs = [run for run in wanted if run.env == env_id]
        save_plants(out / file_name(env_id), subject.measurements)
        if any(run.start == "unsafe" for run in runs) and not subject.has_unsafe_starts:
            raise ValueError(f"{env_id} cannot be asked for unsafe starts: only a PlantEnv offers them")
        with subject.unshielded() as env:
            size = gym.spaces.flatdim(env.observation_space)
            for run in {run.algo: run for run in runs}.values():
                check_model_builds(run, Scaling.of(env, np.zeros(size), np.ones(size)))
            description["no_mpc"] = why_no_mpc(env, subject.plant, subject.filter_options)
        methods = (RANDOM,) if description["no_mpc"] else (MPC, RANDOM)
        references += [RunSettings(env_id, method, runs[0].eval_episodes) for method in methods]
        shipped[env_id] = cloudpickle.dumps(subject.spec), description, subject.measurements

    # A damaged run's folder is left for its owner to look at.
    taken = {run.settings.folder for run in stored}
    return [
        Job(run, *shipped[run.env])
        for run in (*references, *wanted)
        if run.folder not in taken and not (out / run.folder).exists()
    ]


def _check_method_fits(run: RunSettings, subject: Subject) -> None:
    if run.shielded and subject.plant is None:
        raise ValueError(
            f"{run.env} has no plant, which the method {run.method} needs: register it wrapped in "
            "pcbf_gym.WithPlant(env, plant), or choose from the methods unshielded, penalty and lagrangian"
        )
    if run.method == "taught" and not isinstance(subject.action_space, gym.spaces.Box):
        raise ValueError(
            f"the method taught needs continuous actions, but those of {run.env} are discrete: "
            "use the method shielded"
        )
    if run.method == "taught" and not subject.has_equations:
        raise ValueError(
            f"the method taught needs a plant's equations, and {run.env} has none: use the method shielded"
        )


def _unchanged(env_id: str, stored: list[Run], out: Path) -> tuple[Subject, dict[str, Any]]:
    """The environment and its description, if it is that of the stored runs."""
    stored = [run for run in stored if run.settings.env == env_id]
    folder, changed = out / file_name(env_id), f"{env_id} has changed since the runs in {out} were made"
    measurements = load_plants(folder)
    measurements.is_closed = bool(stored and measurements.plants)
    try:
        subject = Subject.named(env_id, measurements)
    except NotMeasuredError as error:
        raise ValueError(f"{changed}: {error}. {_ADVICE}") from error
    description = subject.describe()
    if not all(same_environment(run.environment, description) for run in stored):
        raise ValueError(f"{changed}. {_ADVICE}")
    return subject, description
