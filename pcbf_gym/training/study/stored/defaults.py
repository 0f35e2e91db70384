"""What stands in for a setting that a command leaves out, so that a later release resumes the same study.

First come the stored runs of the same environment, then the defaults that the study was made with, and
today's only for an algorithm or a method that has no run yet.
"""

import copy
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pcbf_gym.model.saved.files import write_atomically
from pcbf_gym.training.hyperparameters import DEFAULT_STEPS, METHOD_KEYS, defaults, resolve
from pcbf_gym.training.study.settings import RunSettings
from pcbf_gym.training.study.stored.released_defaults import RELEASED_DEFAULTS
from pcbf_gym.training.study.stored.runs import NewerFormatError

DEFAULTS_FILE = "defaults.json"
_FORMAT_VERSION = 1


class StoredDefaults:
    """The defaults of the study in `folder`, whose runs are `stored`. `today` has `Study`'s own.

    They are kept by scope: "study", an algorithm such as "ppo", or a method such as "ppo lagrangian".
    """

    def __init__(self, folder: Path, stored: Sequence[RunSettings], today: Mapping[str, Any]) -> None:
        self._path, self._stored = folder / DEFAULTS_FILE, stored
        trained = [run for run in stored if run.algo]
        in_use = {scope for run in trained for scope in ("study", run.algo, f"{run.algo} {run.method}")}
        recorded = _read(self._path) if trained else {}
        self._scopes = {scope: values for scope, values in recorded.items() if scope in in_use}
        self.of_study = self._scopes["study"] = {**today, **self._scopes.get("study", {})}

    def complete(self, env: str, algo: str, method: str, seed: int, given: Mapping[str, Any]) -> RunSettings:
        """One run's settings. `given` has the arguments of `Study` that the caller chose."""
        shared, own = _split(defaults(algo, method))
        shared = dict(self._scopes.setdefault(algo, {"steps": DEFAULT_STEPS[algo], **shared}))
        own = self._scopes.setdefault(f"{algo} {method}", own)
        values = {**self.of_study, "steps": shared.pop("steps")}
        for run in (run for run in self._stored if run.env == env):
            values["eval_episodes"] = run.eval_episodes
            if run.algo == algo:
                values |= {"steps": run.steps, "start": run.start}
                shared, stored_own = _split(run.hyperparameters)
                own = stored_own if run.method == method else own
        values |= given
        options = _overridden(shared | own, algo, method, given["hyperparameters"])
        return RunSettings(
            env, method, values["eval_episodes"], algo, seed, values["steps"], values["start"], options
        )

    def save(self) -> None:
        record = {"format_version": _FORMAT_VERSION, "defaults": self._scopes}
        write_atomically(self._path, json.dumps(record, indent=1).encode() + b"\n")


def _split(hyperparameters: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the algorithm, and those of the method."""
    own = {key: value for key, value in hyperparameters.items() if key in METHOD_KEYS}
    return {key: value for key, value in hyperparameters.items() if key not in own}, own


def _overridden(base: dict[str, Any], algo: str, method: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with the overrides that apply to it. No default of today gets in, not even for a new key."""
    resolved = resolve(algo, method, overrides)
    displaced = defaults(algo, method).keys() - resolved.keys()  # by an override that selects another rule
    values = {key: copy.deepcopy(value) for key, value in base.items() if key not in displaced}
    for key, checked in resolved.items():
        for name in overrides.keys() & {key, f"{algo}.{key}"}:
            if key == "policy_kwargs":
                values[key] |= {option: checked[option] for option in overrides[name]}
            else:
                values[key] = checked
    return values


def _read(path: Path) -> dict[str, dict[str, Any]]:
    if not path.exists():
        return RELEASED_DEFAULTS
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] <= _FORMAT_VERSION:
            return {scope: dict(values) for scope, values in record["defaults"].items()}
    except (OSError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged ({type(error).__name__}: {error}); delete it. The runs keep their settings"
        ) from error
    raise NewerFormatError(f"{path} was written by a later release; upgrade pcbf-gym")
