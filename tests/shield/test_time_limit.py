"""Every form of the shield passes `time_limit` on. Limits of zero and of days need no clock."""

import gymnasium as gym
import pytest

from pcbf_gym import PCBFShield
from tests.shield.test_every_form import LOCAL, episode


def pushed_right(form, **options):
    return episode(form, lambda: gym.make("PCBFCartPole-v0", start=[0, 0, 0, 0]), [1e3], **options)


@pytest.mark.parametrize("form", LOCAL)
def test_steps_that_are_cut_short_say_so_and_stay_safe(form):
    infos = pushed_right(form, time_limit=0)
    assert not infos[0]["shield_cut_short"] and any(info["shield_cut_short"] for info in infos)
    assert all(info["shield_status"] == "safe" and info["violation"] == 0 for info in infos)
    assert {type(info["shield_cut_short"]) for info in infos} == {type(infos[0]["shield_fallback"])}


@pytest.mark.parametrize("form", LOCAL)
def test_a_limit_that_is_never_reached_only_adds_its_key(form):
    for limited, free in zip(pushed_right(form, time_limit=1e6), pushed_right(form), strict=True):
        assert limited["state"].tolist() == free["state"].tolist() and not limited["shield_cut_short"]
        assert {key.lstrip("_") for key in limited.keys() ^ free.keys()} == {"shield_cut_short"}
        assert "shield_cut_short" not in free


def test_the_limit_survives_a_spec():
    env = gym.make(PCBFShield(gym.make("PCBFLinear-v0"), time_limit=0.5).spec)
    env.reset(seed=0)
    assert env.step([0.0])[-1]["shield_cut_short"] is False
