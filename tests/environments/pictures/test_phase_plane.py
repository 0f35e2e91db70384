import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import Plant, PlantEnv, Polytope, VectorPCBFShield
from pcbf_gym.environments.pictures.phase_plane import GOAL, INTERVENTION, VIOLATION


def pixels(frame, colour):
    """How many have that colour, above the legend."""
    return int((frame[:420] == colour).all(axis=-1).sum())


def frame_after(env_id, action):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0, options={"state": [0.0, 0.0]})
    for _ in range(3):
        env.step([action])
    return env.render()


@pytest.mark.parametrize(
    ("env_id", "action", "intervention", "violation"),
    [
        ("PCBFLinear-v0", 1.5, False, True),
        ("PCBFLinearShielded-v0", 1.5, True, False),
        ("PCBFLinearShielded-v0", 0.1, False, False),
    ],
)
def test_interventions_and_violations_are_marked(env_id, action, intervention, violation):
    frame = frame_after(env_id, action)
    assert pixels(frame, GOAL) > 100
    assert (pixels(frame, INTERVENTION) > 0, pixels(frame, VIOLATION) > 0) == (intervention, violation)


def test_a_vector_shield_marks_the_same_interventions():
    envs = VectorPCBFShield(gym.make_vec("PCBFLinear-v0", 2, render_mode="rgb_array"))
    envs.reset(seed=[0, 0], options={"state": [0.0, 0.0]})
    for _ in range(3):
        envs.step([[1.5], [0.1]])
    for frame, action in zip(envs.render(), [1.5, 0.1], strict=True):
        np.testing.assert_array_equal(frame, frame_after("PCBFLinearShielded-v0", action))


def test_one_open_state_renders():
    plant = Plant.linear([[1.0]], [[1.0]], state_set=Polytope.box(0, np.inf), input_set=Polytope.box(-1, 1))
    env = PlantEnv(plant, render_mode="rgb_array")
    env.reset(options={"state": [0.5]})
    env.step([-1.0])
    assert pixels(env.render(), VIOLATION) > 0
