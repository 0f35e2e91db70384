"""A stored agent may come from a stranger, so loading it runs none of its pickles."""

import base64
import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import gymnasium as gym
import pytest
import torch

from pcbf_gym.training import load_agent
from tests.training.toy_studies import FIXTURE

RUN = FIXTURE / "PCBFLinear-v0/ppo-shielded-seed0"


class Touch:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def copy_with(folder, member, content):
    shutil.copytree(RUN, folder)
    with zipfile.ZipFile(RUN / "model.zip") as old, zipfile.ZipFile(folder / "model.zip", "w") as new:
        for name in old.namelist():
            new.writestr(name, content if name == member else old.read(name))
    return folder


def test_pickled_settings_are_not_read(tmp_path):
    pickled = base64.b64encode(pickle.dumps(Touch(tmp_path / "ran"))).decode()
    run = copy_with(tmp_path / "run", "data", json.dumps({"gamma": {":serialized:": pickled}}))
    env = gym.make("PCBFLinear-v0")
    observation, _ = env.reset(seed=0)
    assert load_agent(run, env)(observation) == load_agent(RUN, env)(observation)
    assert not (tmp_path / "ran").exists()


def test_anything_but_numbers_among_the_weights_is_refused(tmp_path):
    torch.save({"weight": Touch(tmp_path / "ran")}, weights := io.BytesIO())
    with pytest.raises(ValueError, match="damaged"):
        load_agent(copy_with(tmp_path / "run", "policy.pth", weights.getvalue()), gym.make("PCBFLinear-v0"))
    assert not (tmp_path / "ran").exists()
