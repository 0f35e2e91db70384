"""What some tests need and some installations lack. docs/install.md lists the same."""

import importlib.util
import re
import shutil

import gymnasium as gym
import pytest

from pcbf_gym.environments.versions import HAS_VECTOR_API, IS_BEFORE_1, OldVersionError

# The packages that only an extra brings, each with the extra.
EXTRAS = {
    "stable_baselines3": "train",
    "torch": "train",
    "dask": "cluster",
    "distributed": "cluster",
    "moviepy": "dev",
    "sb3_contrib": "dev",
    "tensorboard": "dev",
}

HAS_TRAINING = importlib.util.find_spec("stable_baselines3") is not None

vector_api = pytest.mark.skipif(not HAS_VECTOR_API, reason="needs the vector environments of Gymnasium 1.1")
gymnasium_1 = pytest.mark.skipif(IS_BEFORE_1, reason="needs Gymnasium 1.x")


def programs(*names):
    """For tests that build exported C. CI installs them all, so there none is skipped."""
    missing = [name for name in names if shutil.which(name) is None]
    return pytest.mark.skipif(bool(missing), reason=f"needs {' and '.join(missing)} on the PATH")


def skip_if_not_installed(error):
    """Skip if the error only says that an extra or a later Gymnasium is needed."""
    if isinstance(error, OldVersionError):
        pytest.skip(str(error).partition(",")[0], allow_module_level=True)
    if IS_BEFORE_1 and isinstance(error, gym.error.VersionNotFound) and "`v5`" in str(error):
        pytest.skip("needs the -v5 MuJoCo environments of Gymnasium 1.x")
    if isinstance(error, ModuleNotFoundError) and error.name in EXTRAS:
        pytest.skip(f"needs {error.name}, from the {EXTRAS[error.name]} extra", allow_module_level=True)
    if isinstance(error, ImportError) and error.__cause__:  # as monkeypatch raises it
        skip_if_not_installed(error.__cause__)


def without_plugin_notices(stderr):
    """Gymnasium 0.28 imports its plugins, and the one that Safety-Gymnasium brings prints a notice."""
    return re.sub(r"(?m)^AdroitHand.*\n", "", stderr)
