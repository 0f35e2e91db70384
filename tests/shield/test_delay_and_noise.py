"""Actions that act late, states that are read with noise, and errors beyond the bound, in every shield."""

import copy
import dataclasses
import pickle
from collections import deque

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, Plant, PlantEnv, Polytope, WithPlant
from tests.model.test_plant_calibration import RECORD
from tests.shield.test_every_form import KINDS, episode, shielded, step

CART = Plant.linear(
    [[1, 0.2], [0, 1]],
    [0.02, 0.2],
    state_set=Polytope.box([-1, -2], [1, 2]),
    input_set=Polytope.box(-1, 1),
    horizon=12,
)
NOISE = 0.004
FORMS = [*KINDS, "sync NEXT_STEP", "async SAME_STEP", "subproc"]


class Late(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    def __init__(self, env, steps):
        super().__init__(env)
        gym.utils.RecordConstructorArgs.__init__(self, steps=steps)
        self.steps = steps

    def reset(self, **options):
        self.queue = deque([np.zeros(1, np.float32)] * self.steps)
        return self.env.reset(**options)

    def action(self, action):
        self.queue.append(action)
        return self.queue.popleft()


class Rig(gym.Env):
    """The cart, with its state in the attribute `shows`, in `info`, or in neither."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Box(-1, 1, (1,))

    def __init__(self, shows="state", start=(0.0, 0.0)):
        self.shows, self.start, self.readings = shows, start, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed or 0)
        return 0, self.move(np.array(self.start))

    def step(self, action):
        return 0, 0.0, False, False, self.move(CART.step(self.x, action))

    def move(self, x):
        self.x = x
        setattr(self, self.shows, x)
        return {"state": x} if self.shows == "info" else {}


def noisy(rig):
    rig.readings += 1
    return rig.x + NOISE * rig.np_random.choice([-1, 1], 2)


def exact(rig):
    return rig.x


@pytest.mark.parametrize("form", FORMS)
def test_a_delayed_and_noisy_cart_is_kept_inside(form, caplog):
    def make():
        return WithPlant(Late(Rig(), 2), CART, noisy)

    infos = episode(form, make, [1.0], 40, delay=2, state_error=NOISE)
    states = np.array([info["state"] for info in infos])
    acting = [[0.0], [0.0], *(info["shield_action"] for info in infos)]
    assert np.array_equal(states[1:], CART.step(states[:-1], acting[1:-2]))
    assert 0.85 < states[:, 0].max() <= 1
    assert {str(info["shield_status"]) for info in infos} == {"safe"}
    assert infos[-1]["episode_violations"] == infos[-1]["episode_errors_beyond_bound"] == 0
    assert not caplog.records


@pytest.mark.parametrize("form", [*KINDS, "sync NEXT_STEP"])
def test_each_episode_starts_with_zeros_pending(form):
    def make():
        return gym.wrappers.TimeLimit(WithPlant(Late(Rig(), 2), CART), 3)

    shield = shielded(form, make, delay=2)
    shield.reset()
    for count in range(1, 12):
        assert step(shield, [1.0]).get("model_error", 0.0) == 0.0
        if form == "single" and count % 3 == 0:
            shield.reset()


@pytest.fixture(scope="module")
def too_heavy():
    heavy = Plant.linear(CART.A, CART.B * 0.9, state_set=CART.state_set, input_set=CART.input_set, horizon=12)
    return heavy.replace(disturbance_set=Polytope.box([-1e-3, -1e-2], [1e-3, 1e-2]))


@pytest.mark.parametrize("form", KINDS)
def test_errors_beyond_the_bound_are_counted_and_calibrate_is_named_once(form, too_heavy, caplog):
    shield = shielded(form, lambda: WithPlant(Rig(), too_heavy))
    shield.reset()
    infos = [step(shield, [action]) for action in (0.1, 0.9, -0.1, -0.9)]
    assert [info["error_beyond_bound"] for info in infos] == [False, True, False, True]
    assert [info["episode_errors_beyond_bound"] for info in infos] == [0, 1, 1, 2]
    if not form.startswith("sync"):
        assert {type(info["error_beyond_bound"]) for info in infos} == {bool}
        assert {type(info["episode_errors_beyond_bound"]) for info in infos} == {int}
    assert len(caplog.records) == 1 and "calibrate(env, plant)" in caplog.text
    shield.reset()
    assert step(shield, [0.0])["episode_errors_beyond_bound"] == 0


@pytest.mark.parametrize("form", KINDS)
@pytest.mark.parametrize("source", ["state", "info", "WithPlant", "nowhere"])
def test_violations_are_judged_on_the_true_state_and_noise_is_none(form, source):
    rigs = []

    def make():
        rigs.append(Rig(source))
        late = Late(rigs[-1], 1)
        return gym.wrappers.TimeLimit(WithPlant(late, CART, exact) if source == "WithPlant" else late, 1)

    def misleading(rig):
        rig.readings += 1
        return rig.x + NOISE * np.sign(1 - rig.start[0])

    shield = shielded(form, make, plant=CART, state_fn=misleading, delay=1, state_error=NOISE)

    def first_step(position):
        for rig in rigs:
            rig.start = (position, 0.0)
        shield.reset()
        return step(shield, [0.0])

    inside, just_out, far_out = map(first_step, (0.999, 1.001, 1.02))
    assert inside["violation"] == inside["cost"] == inside["episode_violations"] == 0
    assert just_out["episode_violations"] == (source != "nowhere")
    assert far_out["violation"] == pytest.approx(0.02 - 2 * NOISE * (source == "nowhere"))
    assert {rig.readings for rig in rigs} == {3 * (2 if form == "single" else 3)}  # vectors reset once more


def test_a_noisy_state_is_read_once_a_step_and_again_after_a_push():
    rig = Rig()
    shield = PCBFShield(WithPlant(rig, CART, noisy), state_error=NOISE)
    shield.reset()
    for _ in range(5):
        shield.step([0.0])
    assert rig.readings == 6
    rig.move(np.array([1.05, 0.0]))
    info = shield.step([0.0])[-1]
    assert rig.readings == 8 and info["shield_status"] == "recovering" and not info["error_beyond_bound"]


def test_noise_beyond_its_bound_is_counted_and_named(caplog):
    infos = episode("single", Rig, [0.0], 3, plant=CART, state_fn=noisy, state_error=[NOISE, NOISE / 2])
    assert infos[-1]["episode_errors_beyond_bound"] == 3
    assert caplog.text.count("more than state_error allows") == 1


def test_starts_are_safe_with_the_delay_and_the_noise():
    def read(env):
        return env.state + 0.02 * env.np_random.choice([-1, 1], 2)

    shield = PCBFShield(Late(PlantEnv(CART), 3), state_fn=read, delay=3, state_error=0.02)
    for seed in range(25):
        shield.reset(seed=seed)
        assert shield.step([0.0])[-1]["shield_status"] == "safe"


def test_copies_and_specs_keep_both():
    inner = Late(gym.make(gym.envs.registration.EnvSpec("Rig-v0", Rig)), 1)
    shield = PCBFShield(inner, CART, noisy, delay=1, state_error=np.full(2, NOISE))
    others = [gym.make(shield.spec)]
    for each in (shield, *others):
        each.reset(seed=1)
        each.step([1.0])
    others += [pickle.loads(pickle.dumps(shield)), copy.deepcopy(shield)]
    for _ in range(15):
        expected = shield.step([1.0])[-1]
        for other in others:
            np.testing.assert_equal(other.step([1.0])[-1], expected)
    assert expected["episode_interventions"] > 0


@pytest.mark.parametrize("form", KINDS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": 0.02}, "whole number of steps"),
        ({"delay": -1}, "whole number of steps"),
        ({"delay": 2, "horizon": 2}, "ends before an action acts"),
        ({"delay": 1, "terminal": [0, 0]}, "3 states: the plant's own, then the pending"),
        ({"state_error": -0.1}, "state_error must be finite and not negative"),
        ({"state_error": [0.1] * 3, "delay": 1}, r"state_error has shape \(3,\)"),
        ({"state_error": "little"}, "state_error must be real numbers"),
    ],
)
def test_bad_values_are_named(form, options, message):
    with pytest.raises(ValueError, match=message):
        shielded(form, lambda: PlantEnv(CART), **options)


MEASURED = CART.replace(calibration=dataclasses.replace(RECORD, delay=2, state_error=(NOISE, NOISE)))


@pytest.mark.parametrize("form", FORMS)
def test_a_shield_takes_the_delay_and_the_noise_that_were_measured(form, caplog):
    told = episode(
        form, lambda: WithPlant(Late(Rig(), 2), CART, noisy), [1.0], 15, delay=2, state_error=NOISE
    )
    untold = episode(form, lambda: WithPlant(Late(Rig(), 2), MEASURED, noisy), [1.0], 15)
    np.testing.assert_equal(untold, told)
    assert told[-1]["episode_interventions"] and not caplog.records


@pytest.mark.parametrize("form", KINDS)
def test_zeros_override_what_was_measured(form, caplog):
    plain = episode(form, lambda: WithPlant(Rig(), CART), [1.0], 15)
    overridden = episode(form, lambda: WithPlant(Rig(), MEASURED), [1.0], 15, delay=0, state_error=0)
    np.testing.assert_equal(overridden, plain)
    assert not caplog.records
    with pytest.raises(ValueError, match="give the shield that delay"):
        shielded(form, lambda: WithPlant(Late(Rig(), 2), MEASURED), delay=0)


@pytest.mark.parametrize(
    ("options", "states"), [({}, 4), ({"delay": 0, "state_error": 0}, 2), ({"delay": 1}, 3)]
)
def test_a_spec_keeps_what_was_measured_or_overridden(options, states):
    shield = PCBFShield(gym.make(gym.envs.registration.EnvSpec("Rig-v0", Rig)), MEASURED, **options)
    for each in (shield, gym.make(shield.spec), PCBFShield(Rig(), MEASURED, **shield.filter_options)):
        assert each.safety.plant.state_dim == states
        assert ("state error" in each.safety.describe()) == ("state_error" not in options)


@pytest.mark.parametrize("form", KINDS)
def test_a_measured_delay_that_a_plant_env_cannot_have_draws_a_warning(form, caplog):
    shielded(form, lambda: Late(PlantEnv(MEASURED), 2))
    shielded(form, lambda: PlantEnv(MEASURED), delay=0)
    assert not caplog.records
    shielded(form, lambda: PlantEnv(MEASURED))
    assert "Give the shield delay=0" in caplog.text


def test_an_angle_that_wraps_is_no_model_error():
    def wrapped(rig):
        return [(rig.x[0] + 0.25) % 0.5 - 0.25, rig.x[1]]

    plant = CART.replace(calibration=dataclasses.replace(RECORD, periods=(0.5, 0.0)))
    infos = episode("single", lambda: Rig(start=(0.0, 0.5)), [0.0], 4, plant=plant, state_fn=wrapped)
    assert infos[-1]["state"][0] == pytest.approx(-0.1) and infos[-1]["episode_errors_beyond_bound"] == 0


def test_only_a_wrapper_that_may_be_the_delay_is_let_inside():
    with pytest.raises(ValueError, match="give the shield that delay"):
        PCBFShield(Late(PlantEnv(CART), 1))
    with pytest.raises(ValueError, match="ClipAction changes actions"):
        PCBFShield(gym.wrappers.ClipAction(PlantEnv(CART)), delay=1)
