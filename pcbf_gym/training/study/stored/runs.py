"""Runs on disk: a folder each, written atomically, and readable without torch."""

import dataclasses
import json
import math
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pcbf_gym.analysis.scenes import Scene
from pcbf_gym.model.saved.files import staging_path, write_atomically, write_through
from pcbf_gym.training.hyperparameters import ALGO_DEFAULTS, METHOD_DEFAULTS
from pcbf_gym.training.study.episodes import Episode
from pcbf_gym.training.study.settings import MPC, RANDOM, RunSettings, first_conflict

FORMAT_VERSION = 2
RUN_FILE, EPISODES_FILE, TRACES_FILE, MODEL_FILE = "run.json", "episodes.json", "traces.json", "model.zip"
SCENES_FILE = "scenes.json"  # only for a plant with obstacles or curved constraints
_FAILURE_SUFFIX = ".failed.json"
_EPISODE_FIELDS = [field.name for field in dataclasses.fields(Episode)]


class NewerFormatError(ValueError):
    """The run was written by a later release."""


@dataclass(frozen=True)
class Run:
    """A finished run. `episodes` and `traces` are keyed by phase: "training", "shield_on", "shield_off",
    "recovery_shield_on" and "recovery_shield_off". A phase that does not apply is left out."""

    settings: RunSettings
    environment: dict[str, Any]  # the shield, the calibration, the plane that is plotted, and a fingerprint
    versions: dict[str, str]
    training: dict[str, Any]  # steps, seconds, cpu_seconds, the observation scaling; empty for a reference
    episodes: dict[str, list[Episode]]
    traces: dict[str, list[Any]]
    scenes: dict[str, Scene] = dataclasses.field(default_factory=dict)  # of each phase's first trace


@dataclass(frozen=True)
class StoredStudy:
    """What a study's folder holds. `failures` maps the name of each failed or unreadable run to the cause."""

    runs: list[Run]
    failures: dict[str, str]


def encode_run(run: Run, model: bytes | None) -> dict[str, bytes]:
    """The run's files by name. Workers return these, so they need no access to the study's folder."""
    header = {
        "format_version": FORMAT_VERSION,
        "settings": dataclasses.asdict(run.settings),
        "environment": run.environment,
        "versions": run.versions,
        "training": run.training,
    }
    columns = {
        phase: {name: [getattr(episode, name) for episode in episodes] for name in _EPISODE_FIELDS}
        for phase, episodes in run.episodes.items()
    }
    files = {
        RUN_FILE: json.dumps(header, indent=1).encode() + b"\n",
        EPISODES_FILE: json.dumps(columns, separators=(",", ":")).encode(),
        TRACES_FILE: json.dumps(run.traces, separators=(",", ":")).encode(),
    }
    if run.scenes:
        scenes = {phase: dataclasses.asdict(scene) for phase, scene in run.scenes.items()}
        files[SCENES_FILE] = json.dumps(scenes, separators=(",", ":")).encode()
    return files | ({MODEL_FILE: model} if model else {})


def save_run(folder: Path, files: Mapping[str, bytes]) -> None:
    """Make `folder` appear complete or not at all. A run that is already there is kept."""
    staging = staging_path(folder)
    staging.mkdir(parents=True)
    try:
        for name, content in files.items():
            write_through(staging / name, content)
        if not folder.exists():
            staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    _failure_path(folder).unlink(missing_ok=True)


def save_failure(folder: Path, label: str, error: str) -> None:
    record = {"format_version": FORMAT_VERSION, "run": label, "error": error}
    write_atomically(_failure_path(folder), json.dumps(record, indent=1).encode())


def load_run(folder: str | os.PathLike[str]) -> Run:
    folder = Path(folder)
    if not (folder / RUN_FILE).is_file():
        inside = sorted(path.parent for path in folder.glob(f"**/*-seed*/{RUN_FILE}"))
        hint = f"; try {inside[0]}" if inside else ""
        raise ValueError(f"{folder} is not a run's folder: it has no {RUN_FILE}{hint}")
    try:
        return _decode_run(folder)
    except NewerFormatError:
        raise
    except (OSError, LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{folder} is damaged ({cause}); delete that folder to run it again") from error


def load_study(folder: str | os.PathLike[str]) -> StoredStudy:
    """Read every run under `folder`. Runs that cannot fairly be compared are an error."""
    folder = Path(folder)
    runs: dict[Path, Run] = {}
    failures = {}
    for path in sorted(folder.glob("[!.]*/[!.]*")):
        name = path.relative_to(folder).as_posix()
        if name.endswith(_FAILURE_SUFFIX):
            if not (folder / name.removesuffix(_FAILURE_SUFFIX)).exists():
                failures.update(_read_failure(path, name))
        elif any((path / file).exists() for file in (RUN_FILE, EPISODES_FILE, TRACES_FILE)):
            try:
                run = load_run(path)
            except NewerFormatError:
                raise
            except ValueError as error:
                failures[name] = str(error).replace(str(path), "the run", 1)
                continue
            # A copied folder must not pass for one more seed.
            if runs.setdefault(run.settings.folder, run) is not run:
                raise ValueError(f"{folder} holds {run.settings.label} twice; move {path} out of it")
    stored = list(runs.values())
    if conflict := first_conflict(run.settings for run in stored) or _changed_environment(stored):
        raise ValueError(f"{folder} mixes different studies: {conflict}. Keep them in separate folders")
    return StoredStudy(stored, failures)


def same_environment(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Compare two fingerprints, allowing for the rounding of another machine."""
    ours, theirs = first["fingerprint"], second["fingerprint"]
    return (
        first["shield_options"] == second["shield_options"]
        and len(ours) == len(theirs)
        and all(math.isclose(a, b, rel_tol=1e-4, abs_tol=1e-6) for a, b in zip(ours, theirs, strict=True))
    )


def _changed_environment(runs: list[Run]) -> str | None:
    first_seen: dict[str, Run] = {}
    for run in runs:
        other = first_seen.setdefault(run.settings.env, run)
        if not same_environment(run.environment, other.environment):
            return f"the environment changed between {other.settings.label} and {run.settings.label}"
    return None


def _decode_run(folder: Path) -> Run:
    header = json.loads((folder / RUN_FILE).read_bytes())
    if header["format_version"] > FORMAT_VERSION:
        raise NewerFormatError(
            f"{folder} has format version {header['format_version']} and this release reads up to "
            f"{FORMAT_VERSION}; upgrade pcbf-gym"
        )
    settings = RunSettings(**header["settings"])
    trained = settings.algo in ALGO_DEFAULTS and settings.method in METHOD_DEFAULTS
    if not trained and (settings.algo, settings.method) not in ((None, RANDOM), (None, MPC)):
        raise ValueError(f"unknown algorithm or method in {settings.label}")
    phases = json.loads((folder / EPISODES_FILE).read_bytes())
    if header["format_version"] == 1:
        _migrate_version_1(header, phases)
    for columns in phases.values():  # a column that earlier releases neither write nor mind
        columns.setdefault("ended_under_correction", [None] * len(columns["length"]))
    episodes = {
        phase: [Episode(*row) for row in zip(*(columns[name] for name in _EPISODE_FIELDS), strict=True)]
        for phase, columns in phases.items()
    }
    traces = json.loads((folder / TRACES_FILE).read_bytes())
    if not episodes or traces.keys() != episodes.keys() or (trained and "training" not in episodes):
        raise ValueError("episodes or traces are missing")
    environment, scenes = header["environment"], {}
    if trained and environment["plane"].get("has_scenes"):  # or a lost file would pass for an empty world
        scenes = {
            phase: Scene(**each) for phase, each in json.loads((folder / SCENES_FILE).read_bytes()).items()
        }
    return Run(settings, environment, header["versions"], header["training"], episodes, traces, scenes)


def _migrate_version_1(header: dict[str, Any], phases: dict[str, dict[str, list[Any]]]) -> None:
    """It had no calibrations, and did not count errors beyond the bound. Its files stay as they are."""
    header["environment"]["calibration"] = None
    for columns in phases.values():
        columns["errors_beyond_bound"] = [None] * len(columns["length"])


def _read_failure(path: Path, name: str) -> dict[str, str]:
    try:
        record = json.loads(path.read_bytes())
        return {str(record["run"]): str(record["error"])}
    except (OSError, LookupError, TypeError, ValueError):
        return {name: "the run failed, and the record of why is unreadable"}


def _failure_path(folder: Path) -> Path:
    return folder.with_name(folder.name + _FAILURE_SUFFIX)
