"""Small environments and studies, in a module that worker processes can import."""

import os
import signal
from pathlib import Path

import gymnasium as gym

from pcbf_gym import PlantEnv, Polytope, WithPlant, plants
from pcbf_gym.learning.calibration import Calibration
from pcbf_gym.model.measurements import measured_once
from pcbf_gym.training import Study

FIXTURE = Path(__file__).parent.parent / "fixtures" / "study-v1"
TINY_PPO = {"n_envs": 2, "n_steps": 50, "batch_size": 50, "n_epochs": 2}
PLANT = plants.linear()


def make_short(**options):
    return PlantEnv(PLANT, episode_steps=20, **options)


class Fragile(gym.Wrapper):
    """Fails on the first episode of seed 1: with an exception, or by killing its process once."""

    metadata = PlantEnv.metadata  # Gymnasium 0.28 reads it from an entry point

    def __init__(self, marker=None):
        super().__init__(make_short())
        self.marker = marker
        self.doomed = False

    def reset(self, *, seed=None, options=None):
        self.doomed = seed == 1000
        return self.env.reset(seed=seed, options=options)

    def step(self, action):
        if self.doomed and self.marker is None:
            raise RuntimeError("the <b>simulator</b> broke")
        if self.doomed and not os.path.exists(self.marker):
            Path(self.marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return self.env.step(action)


class Witness(gym.Wrapper):
    """Notes the reward of each training step of seed 1, and whether it ended outside the unit box."""

    metadata = PlantEnv.metadata  # Gymnasium 0.28 reads it from an entry point

    seen = []  # noqa: RUF012

    def __init__(self):
        super().__init__(make_short())
        self.watching = False

    def reset(self, *, seed=None, options=None):
        self.watching |= seed in (1000, 1001)
        return self.env.reset(seed=seed, options=options)

    def step(self, action):
        step = self.env.step(action)
        if self.watching:
            self.seen.append((step[1], abs(self.unwrapped.state).max() > 1))
        return step


@measured_once
def measure(plant, bound):
    """Stands in for `calibrate`, and notes each call of any process in the file that `MEASURED_LOG` names."""
    with open(os.environ["MEASURED_LOG"], "a") as log:
        log.write("measured\n")
    record = Calibration("calibrate", 4321, 17, 1000, 1, 0.005, (0.1,) * 4)
    return plant.replace(disturbance_set=Polytope.box([-bound] * 2, [bound] * 2), calibration=record)


def make_measured(bound=0.009):
    """Its disturbances exceed the measured bound now and then."""
    return WithPlant(make_short(disturbance_set=[0.01, 0.01]), measure(PLANT, bound).replace(horizon=6))


gym.register("Short-v0", f"{__name__}:make_short")
gym.register("Measured-v0", f"{__name__}:make_measured")


def tiny_study(env="Short-v0", **settings):
    defaults = {"methods": ["shielded"], "steps": 200, "seeds": 1, "eval_episodes": 2}
    return Study([env], **{"hyperparameters": TINY_PPO, **defaults, **settings})


def outcomes(stored):
    """All that must not depend on how or where the runs were made, apart from the environment's name."""
    return {run.settings.folder.name: (run.episodes, run.traces) for run in stored.runs}
