"""What release 1e755d9 pickled still loads and works, and the modules that it had can still be imported."""

import importlib
import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pcbf_gym
from pcbf_gym import moved
from pcbf_gym.safety.released import released_arguments
from tests.needs import vector_api
from tests.pickled import ENVIRONMENTS, FILTERS, VALUES, answer

numpy_2 = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot read the arrays of NumPy 2")


def stored(name):
    with zipfile.ZipFile(Path(__file__).parent / "fixtures" / "pickles-1e755d9.zip") as archive:
        return archive.read(name)


def loaded(name):
    return pickle.loads(stored(f"{name}.pkl"))


def assert_same(found, expected, tolerance):
    if isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, tolerance)
    else:
        assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("name", VALUES)
def test_a_value_is_the_same(name):
    assert_same(answer(loaded(name)), loaded(f"{name}.answer"), 1e-12)  # another library's sine may differ


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_is_rebuilt_with_its_terminal_set_and_options(name):
    safety = loaded(name)
    # In half-widths. It tells a lost margin or terminal set from an engine that stops a little earlier.
    assert_same(answer(safety), loaded(f"{name}.answer"), 0.02)
    assert pickle.loads(pickle.dumps(safety)).describe() == safety.describe()


def test_a_filter_keeps_the_horizon_and_the_backend_that_it_was_given():
    assert loaded("filter with options").describe().startswith("Horizon 7, reference backend")


def test_a_discrete_filter_says_when_its_backup_is_lost(caplog):
    engine = moved.Retired(SimpleNamespace(horizon=5, terminal=SimpleNamespace(kind="backup")))
    assert released_arguments(pcbf_gym.plants.cartpole_discrete(), SimpleNamespace(), engine)["horizon"] == 5
    assert "build the filter again" in caplog.text


@numpy_2
@vector_api
@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_an_environment_or_its_spec_runs_and_keeps_its_info(name):
    (keys, violated), (released_keys, released) = answer(loaded(name)), loaded(f"{name}.answer")
    assert set(keys) >= set(released_keys) and violated == released


@numpy_2
@vector_api
def test_a_shield_goes_on_in_the_middle_of_its_episode():
    info = loaded("shield").step([1.5])[-1]
    assert info["shield_status"] == "safe" and info["episode_interventions"] > 1 and info["violation"] == 0


@numpy_2
@vector_api
def test_a_saved_agent_and_its_normalisation_act_as_before():
    from stable_baselines3 import PPO

    agent, normalize = PPO.load(io.BytesIO(stored("agent.zip"))), loaded("normalize")
    seen = normalize.normalize_obs(np.full(agent.observation_space.shape, 0.5, np.float32))
    action = agent.predict(seen, deterministic=True)[0]
    assert action == pytest.approx(loaded("agent.answer"), abs=1e-6)  # float32
    assert agent.plant.name == normalize.plant.name == "linear"


@pytest.mark.parametrize(("old", "new"), moved.MODULES.items())
def test_a_moved_module_is_the_new_one(old, new):
    if new.startswith("training"):
        pytest.importorskip("stable_baselines3")
    module = importlib.import_module(f"pcbf_gym.{old}")
    assert module is importlib.import_module(f"pcbf_gym.{new}") and module.__name__ == f"pcbf_gym.{new}"


def test_old_names_work_in_every_form_and_others_stay_unknown():
    code = "import pcbf_gym as p; assert p.model.sets.Polytope is p.Polytope"
    code += "; from pcbf_gym.model.finite_set import FiniteSet; from pcbf_gym.model.description import Spread"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])
    assert not hasattr(pcbf_gym.model, "nothing")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("pcbf_gym.model.nothing")
