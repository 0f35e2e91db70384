import gymnasium as gym
import numpy as np

from envs import inverted_pendulum, measured, measured_pendulum
from experiments import identification_evidence
from pcbf_gym import PCBFShield, Plant, Polytope, SafetyFilter, calibrate, identify
from tests.identification.toys import BOX, Toy, attacked, cart, plant_of, spring

STEPS = 1000
POINTS = np.random.default_rng(0).uniform(-0.8, 0.8, (50, 3))


def predictions(plant):
    return plant.step(POINTS[:, :2], POINTS[:, 2:])


def weaker(x, u):
    return cart(x, 0.9 * u) + np.array([0, 0.004])


def assert_keeps_safe(env, plant, state_fn=None):
    trial = attacked(env, plant, state_fn)
    assert (trial.violations, trial.not_safe) == (0, 0)
    assert max(trial.bounds_used.values()) > 0.9


def test_calibrating_makes_wrong_equations_safe_and_says_what_it_cost(caplog):
    env, rough = Toy(weaker), plant_of(cart)
    plant = calibrate(env, rough, steps=STEPS)
    record = plant.calibration
    assert not caplog.records and np.array_equal(predictions(plant), predictions(rough))
    assert (record.method, record.steps, record.violations) == ("calibrate", env.steps, env.violations)
    assert record.steps <= STEPS and record.held_out_beyond == 0 < record.held_out_steps
    assert record.confidence_bound >= 1 - 0.05 ** (1 / record.held_out_steps)
    assert len(record.room_lost) == 4 and 0 < min(record.room_lost) <= max(record.room_lost) < 1
    assert f"{env.steps:,} simulator steps" in str(record) and "not proved" in str(record)
    assert plant.disturbance_set.contains([[0, 0.004 - 0.02], [0, 0.004 + 0.02]]).all()
    assert (SafetyFilter(plant).horizon, SafetyFilter(plant).terminal.kind) == (plant.horizon, plant.terminal)
    assert_keeps_safe(env, plant)
    assert attacked(env, rough, steps=100).violations > 0


def test_identifying_finds_the_equations_and_repeats_with_the_seed(tmp_path, capsys):
    env = Toy(spring)
    plant = identify(env, BOX, steps=700, seed=3)
    assert plant.calibration.violations == env.violations > 0 and not capsys.readouterr().err
    assert np.allclose(predictions(plant), predictions(plant_of(spring)), atol=1e-6)
    again = identify(Toy(spring), BOX, steps=700, seed=3, progress=True)
    assert "test 1" in capsys.readouterr().err
    assert again.calibration == plant.calibration and np.array_equal(predictions(again), predictions(plant))
    plant.save(tmp_path / "plant.json")
    assert Plant.load(tmp_path / "plant.json").calibration == plant.calibration
    assert_keeps_safe(env, plant)


def test_with_a_prior_collecting_starts_behind_the_shield():
    plant = identify(Toy(weaker), BOX, prior=plant_of(cart, state_names=["p", "v"]), steps=STEPS)
    assert plant.calibration.violations == 0 and plant.is_linear and plant.state_names == ("p", "v")
    assert np.allclose(predictions(plant), predictions(plant_of(weaker)), atol=1e-6)


def test_units_offsets_float32_and_an_open_bound_change_nothing():
    unit, offset = np.array([1e3, 1e-4]), np.array([5e4, 0.0])

    def odd(x, u):
        return (cart((x - offset) / unit, (u - 300) / 20) * unit + offset).astype(np.float32)

    env = Toy(odd, start=offset, spread=0.1 * unit, actions=(280, 320))
    plant = identify(env, Polytope.box([4.9e4, -np.inf], [5.1e4, np.inf]), steps=STEPS)
    assert plant.is_linear and max(plant.calibration.room_lost) < 10
    assert_keeps_safe(env, plant)


def test_starts_outside_the_bounds_are_recovered_from_and_reported(caplog):
    env = Toy(start=(1.3, 0.0))
    plant = identify(env, BOX, steps=STEPS)
    assert plant.calibration.violations == env.violations and plant.calibration.held_out_steps > 0
    assert "started outside the safe set" in caplog.text


def test_an_angle_that_wraps_does_not_poison_the_fit():
    def wrapped(env):
        return [(env.state[0] + np.pi) % (2 * np.pi) - np.pi, env.state[1]]

    plant = identify(gym.make("Pendulum-v1"), Polytope.box([-np.inf, -5], [np.inf, 5]), wrapped, steps=STEPS)
    assert plant.calibration.periods == (2 * np.pi, 0) and max(plant.calibration.error) < 1e-4
    speed = 4 + 0.05 * (15 * np.sin(3.1) + 3)
    assert np.allclose(plant.step([3.1, 4], 1), [3.1 + 0.05 * speed, speed], atol=1e-5)


def test_noise_is_neither_counted_twice_nor_missed():
    noise = np.array([0.004, 0.004])

    def sensor(env):
        return env.state + env.np_random.uniform(-noise, noise)

    def biased(x, u):
        return cart(x, u) + np.array([0, 0.001])

    env = Toy(biased, delay=1)
    told = calibrate(env, plant_of(cart), sensor, STEPS, delay=1, state_error=noise)
    untold = calibrate(env, plant_of(cart), sensor, STEPS, delay=1)
    assert (told.calibration.delay, told.calibration.state_error) == (1, (0.004, 0.004))
    assert (np.array(told.calibration.error) < noise).all() and (untold.calibration.error > 2 * noise).all()
    assert told.disturbance_set.contains([0, 0.001])  # smaller than the noise, yet found

    shield, env.violations = PCBFShield(env, told, sensor, delay=1, state_error=noise), 0
    shield.reset(seed=0)
    infos = [shield.step([1.0])[-1] for _ in range(100)]
    assert env.violations == infos[-1]["episode_errors_beyond_bound"] == 0 and env.state[0] > 0.7


def test_a_bound_that_never_holds_is_returned_with_a_warning(caplog):
    def wearing_out(x, u):
        return cart(x, u) + np.array([0, 1e-7 * 1.025**env.steps * (-1) ** env.steps])

    env = Toy(wearing_out)
    record = calibrate(env, plant_of(cart), steps=480).calibration
    assert (
        record.steps == 480 and record.confidence_bound > record.held_out_beyond / record.held_out_steps > 0
    )
    assert "No test was passed" in caplog.text and "Allow more steps" in str(record)


def test_textbook_equations_are_calibrated_against_mujoco():
    equations = inverted_pendulum.PLANT.replace(disturbance_set=None, horizon=20, terminal="steady_state")
    plant = calibrate(measured_pendulum.simulator(), equations, inverted_pendulum.mujoco_state, STEPS)
    assert plant.horizon == 20 and plant.calibration.violations == 0
    assert_keeps_safe(measured_pendulum.simulator(), plant, inverted_pendulum.mujoco_state)


def test_the_evidence_script_identifies_mujocos_arm(capsys):
    identification_evidence.main(["--only", "reacher", "--steps", "600", "--budget", "1500"])
    assert "0 violations in 600 steps, 0 not safe" in capsys.readouterr().out


def test_an_example_measures_its_plant_only_once(tmp_path, monkeypatch):
    monkeypatch.setattr(measured, "FOLDER", tmp_path / "plants")
    plants = [plant_of(cart, name="first"), plant_of(cart, name="second")]
    assert [measured.stored("cart", lambda: plants.pop(0)).name for _ in range(2)] == ["first", "first"]
