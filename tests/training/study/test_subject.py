import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, Polytope
from pcbf_gym.training.study.subject import Subject, find_spec
from tests.needs import gymnasium_1
from tests.training.toy_studies import PLANT, make_short, tiny_study


def violations_at_full_input(env):
    env.reset(options={"state": [0.0, 0.0]})
    return [env.step(np.float32([1.5]))[-1]["violation"] for _ in range(3)]


def test_a_shielded_id_comes_apart_and_keeps_its_options(register):
    subject = Subject.of(find_spec(register("Own-v0", lambda: PCBFShield(make_short(), horizon=4))))
    assert violations_at_full_input(subject.unshielded()) == [0, 1.625, 4.9375 + 0.25]
    assert violations_at_full_input(subject.shielded()) == [0, 0, 0]
    assert subject.shielded().safety.horizon == subject.judge().horizon == 4
    assert subject.episode_limit == 20


def test_the_built_in_shielded_id_is_the_same_subject_as_the_plain_one():
    plain, shielded = (Subject.of(find_spec(f"pcbf_gym:PCBFLinear{kind}-v0")) for kind in ("", "Shielded"))
    assert shielded.describe() == plain.describe()
    assert any(violations_at_full_input(shielded.unshielded()))


def test_the_plane_keeps_slanted_constraints(register):
    diamond = Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [1, 1, 1, 1])
    plant = PLANT.replace(state_set=diamond, terminal=None)
    env_id = register("Diamond-v0", "pcbf_gym:PlantEnv", kwargs={"plant": plant})
    plane = Subject.of(find_spec(env_id)).describe()["plane"]
    assert [1, -1, 1] in plane["constraints"]
    assert plane["high"] == pytest.approx([1, 1])


def test_rescaling_around_a_registered_shield_is_refused(register):
    ends = np.float32(-1), np.float32(1)
    env_id = register("Rescaled-v0", lambda: gym.wrappers.RescaleAction(PCBFShield(make_short()), *ends))
    with pytest.raises(ValueError, match="without RescaleAction"):
        Subject.of(find_spec(env_id)).unshielded()


@gymnasium_1
def test_dictionary_observations_train(tmp_path, register):
    def make():
        env = make_short()
        space = gym.spaces.Dict(x=env.observation_space)
        return gym.wrappers.TransformObservation(env, lambda observation: {"x": observation}, space)

    stored = tiny_study(register("Dictionary-v0", make)).run(tmp_path, progress=False)
    assert not stored.failures
    assert len(stored.runs) == 3


def test_an_environment_that_ignores_its_seed_is_still_recognised(register):
    noise = np.random.default_rng(0)
    env_id = register("Noisy-v0", lambda: make_short(reward=lambda state, action: noise.normal()))
    subject = Subject.of(find_spec(env_id))
    assert subject.describe() == subject.describe()
