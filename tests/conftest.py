import gc
import multiprocessing
import os
import types

import pytest

# The suite runs on two workers; extra threads only slow small matrices and networks down.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# With torch loaded, each full collection scans millions of objects; by default they come far too often.
gc.set_threshold(50_000, 20, 20)

# These take seconds to import, so the fork server does it once for all its children. Torch's first optimiser
# imports torch._dynamo.
multiprocessing.set_forkserver_preload(
    ["pcbf_gym.training.study.job", "stable_baselines3", "torch._dynamo", "cvxpy", "distributed", "pytest"]
)


def _skip_if_not_installed(error):
    from tests.needs import skip_if_not_installed  # not before the thread count is set

    skip_if_not_installed(error)


class _Module(pytest.Module):
    """A test file, which is skipped if it needs a missing extra or a later Gymnasium."""

    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            _skip_if_not_installed(error.__cause__)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return _Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """So is a single test, or one whose fixture does."""
    try:
        return (yield)
    except Exception as error:
        _skip_if_not_installed(error)
        raise


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(autouse=True, scope="session")
def skip_commands_that_train():
    """A command turns a missing train extra into an exit code, so skip where it looks for that."""
    from pcbf_gym.training import extras
    from tests.needs import HAS_TRAINING

    if not HAS_TRAINING:
        extras.importlib = types.SimpleNamespace(import_module=pytest.importorskip)


def pytest_collection_finish():
    gc.freeze()  # what is imported by now stays, so no collection need scan it


@pytest.fixture
def quick_spawn(monkeypatch):
    """Spawned processes come from the fork server. They too get nothing from this one but pickles."""
    context = multiprocessing.get_context
    monkeypatch.setattr(
        multiprocessing, "get_context", lambda kind=None: context("forkserver" if kind == "spawn" else kind)
    )


@pytest.fixture
def draft_figures(monkeypatch):
    """For tests that do not look at their figures: each is drawn once, small and without its layout."""
    from matplotlib.figure import Figure

    save = Figure.savefig

    def save_draft(figure, target, **options):
        figure.set_layout_engine("none")
        if options.get("format") != "pdf":  # a report has drawn the same figure as a PNG
            save(figure, target, **options | {"dpi": 30})

    monkeypatch.setattr(Figure, "savefig", save_draft)
