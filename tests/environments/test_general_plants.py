"""`PlantEnv` on plants with constraints, parameters, finite inputs, or no steady state."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import Ellipsoid, FiniteSet, Plant, PlantEnv, Polytope, Terminal, keep_out
from pcbf_gym.environments.forbidden import constraint_grid, plane_of
from pcbf_gym.environments.pictures.canvas import ALLOWED, VIOLATION
from pcbf_gym.environments.window import state_window
from pcbf_gym.model.comparison import all_alike, fingerprint, same_state_set

SQUARE = Polytope.box([-1, -1], [1, 1])
PLANE = Polytope.box([-np.inf] * 2, [np.inf] * 2)


def walker(state_set=SQUARE, input_set=SQUARE, **details):
    return Plant.linear(np.eye(2), 0.1 * np.eye(2), state_set=state_set, input_set=input_set, **details)


POND = walker(constraints=lambda x, p: [keep_out.circle(x, p, 0.2)], parameters=[0.5, 0.0], horizon=5)
TANK = Plant.discrete(
    lambda x, u, p: x + u - p[0],
    state_set=Polytope.box(0, 10),
    input_set=Polytope.box(0, 2),
    constraints=lambda x, p: [x[0] - p[1]],
    parameters=[1.0, 8.0],
)


class Lenient:
    """Stands in for a filter, so that these tests need not build one. It records what it is asked."""

    horizon = 1

    def __init__(self, value=1.0):
        self.forecasts, self._value = [], value

    def is_safe(self, x, parameters=None):
        self.forecasts.append(parameters)
        return True

    def value(self, x, parameters=None):
        self.forecasts.append(parameters)
        return self._value


def make(plant, judge=None, **options):
    env = PlantEnv(plant, **options)
    env.judge_starts_by(judge or Lenient())
    return env


def starts(env, count=40, **options):
    return np.array([env.reset(seed=seed, options=options)[1]["state"] for seed in range(count)])


def delivered(plant, action, state=(0.0, 0.0)):
    env = make(plant, start=state)
    env.reset()
    return (env.step(action)[-1]["state"] - state) / 0.1


def test_a_forecast_moves_on_and_its_last_row_holds():
    forecast = np.array([[1.0, 8.0], [0.5, 4.0], [0.0, 6.0]])
    env = make(TANK, start=[5.0], parameters=forecast, reward=lambda x, u, p: p[0])
    observation, info = env.reset()
    assert observation.tolist() == [5, 1, 8] and info["parameters"].tolist() == [1, 8]
    np.testing.assert_array_equal(env.parameters, forecast)
    steps = [env.step([1.0]) for _ in range(3)]
    assert [step[0].tolist() for step in steps] == [[5, 0.5, 4], [5.5, 0, 6], [6.5, 0, 6]]
    assert [(step[1], step[4]["violation"]) for step in steps] == [(1, 1), (0.5, 0), (0, 0.5)]
    assert env.parameters.tolist() == [[0, 6]]


def test_parameters_are_drawn_from_the_seed_given_for_one_episode_or_assigned():
    env = make(TANK, start=[5.0], parameters=lambda rng: [rng.uniform(), 8.0])
    env = pickle.loads(pickle.dumps(env))
    first, second = (env.reset(seed=seed)[1]["parameters"][0] for seed in (0, 1))
    assert env.reset(options={"parameters": [2.0, 3.0]})[1]["violation"] == 2
    assert env.reset(seed=0)[1]["parameters"][0] == first != second
    env.parameters = [2.0, 1.0]
    assert env.step([0.0])[-1]["violation"] == 2


def test_bad_parameters_are_named_and_change_nothing():
    env = make(TANK, start=[5.0])
    env.reset()
    for call, message in [
        (lambda: env.reset(options={"parameters": [1.0]}), "shape"),
        (lambda: env.reset(options={"parameters": lambda rng: [np.nan, 1.0]}), r"parameters\(rng\)"),
        (lambda: setattr(env, "parameters", [[1.0, np.nan]]), "NaN"),
        (lambda: PlantEnv(walker(), parameters=[1.0]), "has no parameters"),
        (lambda: PlantEnv(walker(), reward=lambda x, u, p: 0), "third argument"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert env.step([0.0])[0][[0, 2, 3]].tolist() == [4, 1, 8]


def test_starts_are_judged_with_the_episodes_parameters():
    judge, pond = Lenient(), [-0.4, 0.6]
    env = make(POND, judge, parameters=pond)
    safe, unsafe = (np.linalg.norm(starts(env, start=kind) - pond, axis=1) for kind in ("safe", "unsafe"))
    assert safe.min() >= 0.2 > unsafe.max() and unsafe.min() < 0.05
    assert all(forecast.tolist() == [pond] for forecast in judge.forecasts)


def test_an_obstacle_out_of_reach_leaves_the_faces_for_unsafe_starts():
    furthest = np.abs(starts(make(POND, parameters=[50.0, 0.0]), 3, start="unsafe")).max(axis=1)
    assert ((furthest > 1) & (furthest <= 1.5)).all()


@pytest.mark.parametrize(
    "sets",
    [
        {"state_set": Ellipsoid(np.eye(2), 400.0)},
        {"state_set": PLANE, "constraints": lambda x: [x @ x - 400]},
    ],
)
def test_a_round_room_has_starts_throughout_and_diverges_far_outside(sets):
    env = make(walker(**sets), Lenient(np.inf))
    reach = np.abs(state_window(env.plant))
    assert 19.99 < reach.min() <= reach.max() < 25
    assert 15 < np.linalg.norm(starts(env), axis=1).max() <= 20
    ends = []
    for x in (25.0, 1000.0):
        env.reset(options={"state": [x, 0.0]})
        ends.append(env.step([0.0, 0.0])[2])
    assert ends == [False, True]
    env.judge_starts_by(Lenient())
    radii = np.linalg.norm(starts(env, start="unsafe"), axis=1)
    assert 20 < radii.min() < radii.max() < 20 + reach.max() / 2 + 0.1


def test_the_flat_middle_of_an_obstacle_is_no_divergence():
    env = make(walker(constraints=lambda x: [0.04 - x @ x]), Lenient(np.inf), start=[0.0, 0.0])
    env.reset()
    _, _, terminated, _, info = env.step([0.0, 0.0])
    assert (terminated, info["violation"]) == (False, 0.04)


def test_actuators_shrink_an_action_into_round_sets_and_constraints():
    for plant in (walker(input_set=Ellipsoid(np.eye(2))), walker(input_constraints=lambda x, u: [u @ u - 1])):
        applied = delivered(plant, [1.0, 1.0])
        assert applied == pytest.approx([0.5**0.5] * 2) and applied @ applied <= 1
        assert delivered(plant, [0.5, 0.25]) == pytest.approx([0.5, 0.25], abs=1e-15)
    # Here the resting input is not allowed, and beyond x = 0.5 nothing is.
    pushed = walker(input_constraints=lambda x, u: [2 * x[0] - u[0]])
    assert delivered(pushed, [-1.0, 0.3], [0.25, 0.0]) == pytest.approx([0.5, 0.3], abs=0.3)
    assert delivered(pushed, [-1.0, 0.3], [0.25, 0.0])[0] == pytest.approx(0.5)
    assert delivered(pushed, [-1.0, 0.3], [0.9, 0.0])[0] == pytest.approx(1.0)


def test_a_finite_set_is_a_discrete_space():
    moves = FiniteSet([[0, 0], [1, 0], [1, 1], [-1, -1]])
    plant = walker(input_set=moves, input_constraints=lambda x, u: [u[1] + x[1] - 1])
    assert PlantEnv(plant).action_space == gym.spaces.Discrete(4)
    assert delivered(plant, np.int64(2)) == pytest.approx([1, 1])
    assert delivered(plant, 2, [0.0, 0.5]) == pytest.approx([1, 0])
    for action in (4, -1, 1.0, [1, 0]):
        with pytest.raises(ValueError, match="integer from 0 to 3"):
            delivered(plant, action)


def test_a_plant_that_never_rests_has_starts_goals_and_pictures():
    glider = Plant.continuous(
        lambda x, u: [np.cos(x[2]), np.sin(x[2]), u[0]],
        0.1,
        state_set=Polytope.box([10, -5, -np.inf], [20, 5, np.inf]),
        input_set=Polytope.box(-1, 1),
        terminal=Terminal(backup=lambda x: [1.0]),
    )
    env = make(glider, render_mode="rgb_array")
    states = starts(env)
    assert glider.state_set.contains(states).all() and np.ptp(states, axis=0) == pytest.approx(
        [9, 9, 6], abs=1
    )
    assert (env.render() == ALLOWED).all(axis=-1).mean() > 0.1
    with pytest.raises(ValueError, match="this plant has none"):
        PlantEnv(glider, task="regulate")


def test_the_grid_shows_an_obstacle_where_the_parameters_put_it():
    xs, ys = np.array([-0.5, 0.5, 1.5]), np.array([0.0, 0.5])
    grid = constraint_grid(POND, plane_of(POND), [0, 0], xs, ys, [-0.5, 0.5])
    np.testing.assert_allclose(grid, [[-0.3, -0.5, 0.5], [0.2, -0.5, 0.5]])


def test_a_frame_shows_the_current_obstacle_and_each_violation_as_it_was():
    env = make(POND, parameters=[[0.0, 0.0], [0.0, 0.0], [0.5, 0.5]], render_mode="rgb_array", reward=np.vdot)
    env.reset(options={"state": [0.0, 0.0]})
    at_the_pond = 216 - 56, 236 + 56  # half a half-width is 56 pixels from the middle
    assert tuple(env.render()[at_the_pond]) == ALLOWED
    for _ in range(2):
        env.step([-1.0, 0.0])
    frame = env.render()
    assert tuple(frame[at_the_pond]) == (255, 255, 255) and tuple(frame[216, 236]) == VIOLATION


def test_every_new_keyword_tells_plants_apart():
    def variants():
        return [
            walker(),
            walker(state_set=Ellipsoid(np.eye(2))),
            walker(input_set=FiniteSet([[-1, -1], [1, 1]])),
            walker(input_set=FiniteSet([[1, 1], [-1, -1]])),
            walker(constraints=lambda x: [x[0] - 0.5]),
            walker(constraints=lambda x: [x[0] - 0.6]),
            walker(input_constraints=lambda x, u: [u[0] - 0.5]),
            walker(constraints=lambda x, p: [x[0] - p[0]], parameters=[0.5]),
            walker(constraints=lambda x, p: [x[0] - p[0]], parameters=[0.6]),
            walker(terminal=Terminal(backup=lambda x: -x)),
            walker(terminal=Terminal(backup=lambda x: -0.5 * x)),
            walker(terminal=Terminal(backup=lambda x: -x, steps=3)),
        ]

    plants = variants()
    prints = list(map(fingerprint, plants))
    assert len(set(prints)) == len(plants) and prints == list(map(fingerprint, variants()))
    assert not any(
        all_alike([plants[a], plants[b]]) for a, b in [(0, 1), (2, 3), (0, 4), (4, 5), (0, 6), (4, 7)]
    )
    assert all_alike([POND, pickle.loads(pickle.dumps(POND))]) and all_alike(plants[7:9])
    assert not same_state_set(plants[4], plants[5]) and same_state_set(plants[0], plants[6])
