"""Units, offsets, bounds that never bind and the time step change no status and no safe action."""

import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, SafetyFilter

FLOAT32_MAX = float(np.finfo(np.float32).max)
SAME_ACTION = 1e-2  # in half-widths


def random_model(rng, is_linear):
    """A chain of 2 to 4 states with 1 or 2 inputs, somewhat unstable, and its bounds."""
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    A = np.eye(n) + 0.2 * (np.eye(n, k=1) + 0.4 * rng.normal(size=(n, n)))
    B, bend = 0.2 * rng.normal(size=(n, m)), 0.04 * rng.normal(size=n) * (not is_linear)
    f = (lambda x, u: A @ x + B @ u) if is_linear else (lambda x, u: A @ x + B @ u + bend * np.sin(x) ** 2)
    return f, -rng.uniform(0.5, 2, n + m), rng.uniform(0.5, 2, n + m), n


def plant_in(f, low, high, n, unit=1.0, zero=0.0, **details):
    """The plant whose numbers are `unit * (x, u) + zero`."""
    unit, zero = np.broadcast_to(unit, low.shape), np.broadcast_to(zero, low.shape)
    low, high = unit * low + zero, unit * high + zero
    return Plant.discrete(
        lambda x, u: unit[:n] * np.array(f((x - zero[:n]) / unit[:n], (u - zero[n:]) / unit[n:])) + zero[:n],
        state_set=Polytope.box(low[:n], high[:n]),
        input_set=Polytope.box(low[n:], high[n:]),
        **details,
    )


def answers(safety, points, unit=1.0, zero=0.0):
    """Statuses, and actions in the original numbers, each from a cold start."""
    n, statuses, actions = safety.plant.state_dim, [], []
    for point in unit * points + zero:
        safety.reset()
        result = safety.filter(point[:n], point[n:])
        statuses.append(str(result.status))
        actions.append(((np.append(point[:n], result.action) - zero) / unit)[n:])
    return np.array(statuses), np.array(actions)


def assert_alike(ours, theirs, half_widths):
    assert ours[0].tolist() == theirs[0].tolist()
    is_safe = ours[0] == "safe"
    assert is_safe.any()
    assert (np.abs(ours[1] - theirs[1]) / half_widths)[is_safe].max() <= SAME_ACTION


def points_within(rng, low, high, n, count=16):
    """States of all depths, with proposals at the corners of the input range."""
    points = rng.uniform(low, high, (count, len(low))) * rng.uniform(0.1, 1.1, (count, 1))
    points[:, n:] = np.where(rng.random((count, len(low) - n)) < 0.5, low[n:], high[n:])
    return points


@pytest.mark.parametrize("seed", [0, 1, 4, 9, 11, 14])
def test_other_units_and_offsets_change_nothing(seed):
    rng = np.random.default_rng(seed)
    f, low, high, n = random_model(rng, is_linear=seed % 2 == 0)
    unit = 10 ** rng.uniform(-4, 4, len(low))
    zero = unit * rng.uniform(-1, 1, len(low)) * np.where(np.arange(len(low)) < n, 1e4, 30)
    points = points_within(rng, low, high, n)
    original = answers(SafetyFilter(plant_in(f, low, high, n)), points)
    converted = answers(SafetyFilter(plant_in(f, low, high, n, unit, zero)), points, unit, zero)
    assert_alike(original, converted, (high - low)[n:] / 2)


@pytest.mark.parametrize("seed", range(4))
def test_open_far_and_huge_bounds_are_all_the_same(seed):
    """A cart with drag and a lagging motor. It loses a wall, or its limit on speed or thrust."""
    rng = np.random.default_rng(seed)
    dt, drag, lag, bend = rng.uniform(0.1, 0.3), rng.uniform(0, 0.2), rng.uniform(0.3, 0.9), 0.02 * (seed % 2)

    def f(x, u):
        push = x[2] - drag * x[1] - (bend * np.tanh(x[1]) if bend else 0)
        return [x[0] + dt * x[1], x[1] + dt * push, x[2] + lag * (u[0] - x[2])]

    low, high = -rng.uniform(0.8, 1.5, 4), rng.uniform(0.8, 1.5, 4)
    points, results = points_within(rng, low, high, 3), []
    lows, highs = [([0], []), ([1], [1]), ([2], [2]), ([0, 2], [2])][seed % 4]
    for far in (np.inf, rng.choice([1e4, 1e6]), rng.choice([1e20, FLOAT32_MAX])):
        loose_low, loose_high = low.copy(), high.copy()
        loose_low[lows], loose_high[highs] = -far, far
        results.append(answers(SafetyFilter(plant_in(f, loose_low, loose_high, 3)), points))
    for other in results[1:]:
        assert_alike(results[0], other, (high - low)[3:] / 2)


def cart(dt, low=(-1, -1), high=(1, 1), **details):
    sets = {"state_set": Polytope.box(low, high), "input_set": Polytope.box(-1, 1)}
    return Plant.linear([[1, dt], [0, 1]], [dt * dt / 2, dt], **sets, **details)


@pytest.mark.parametrize("dt", [0.1, 0.002])
def test_a_cart_that_can_brake_in_time_is_safe_at_any_time_step(dt):
    states = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    stops_at = np.abs(states[:, 0] + states[:, 1] * np.abs(states[:, 1]) / 2)
    is_clear, safety = np.abs(stops_at - 1) > 0.02, SafetyFilter(cart(dt))
    assert (safety.is_safe(states[is_clear]) == (stops_at[is_clear] < 1)).all()
    assert "limits the safe set" not in safety.describe()


def test_a_short_time_step_leaves_an_unstable_plant_its_speed():
    sets = {"state_set": Polytope.box([-0.3, -1.5], [0.3, 1.5]), "input_set": Polytope.box(-2, 2)}
    safety = SafetyFilter(Plant.continuous(lambda x, u: [x[1], 15 * np.sin(x[0]) + 3 * u[0]], 0.002, **sets))
    # Full torque against the motion keeps ω²/2 + 15 cos θ + 6 θ, so it stops 1.503 rad/s by 0.3 rad.
    assert safety.is_safe([0.0, 1.45]) and not safety.is_safe([0.02, 1.48])


def test_describe_says_when_the_horizon_is_the_limit():
    assert "The horizon limits the safe set: horizon=10" in SafetyFilter(cart(0.1), horizon=5).describe()
    assert "limits the safe set" in SafetyFilter(cart(0.1, (-np.inf, -np.inf), (1, np.inf))).describe()


def test_a_cart_with_one_wall_gets_the_same_actions_whatever_stands_for_its_other_bounds():
    points = np.array([[0.3, 0.6, 1], [0.42, 0.3, 1], [0.49, 0.0, 1], [-3.0, 2.5, 1], [-9.0, -4.0, -1]])
    results = [
        answers(SafetyFilter(cart(0.2, (-far, -far), (0.5, far))), points) for far in (np.inf, 1e3, 1e6)
    ]
    assert results[0][1][2] == pytest.approx(0.01 / 0.02, abs=SAME_ACTION)  # just up to the wall
    for other in results[1:]:
        assert_alike(results[0], other, 1.0)


def test_a_far_wall_leaves_the_whole_track_safe():
    safety = SafetyFilter(cart(0.1, (-1e5, -2), (1, 2)))
    for position in (0.0, -5e4, -1e5 + 3):
        safety.reset()
        result = safety.filter([position, 0.0], [0.5])
        assert result.status == "safe" and not result.intervened


def test_a_margin_fits_on_an_open_side():
    sets = {"state_set": Polytope.box([10, -12], [np.inf, 12]), "input_set": Polytope.box(-1, 1)}
    safety = SafetyFilter(Plant.linear([[1, 0.1], [0, 1]], [0, -0.5], **sets), margin=[2, 0])
    assert safety.is_safe([[30, 0], [12.1, 0], [11.9, 0]]).tolist() == [True, True, False]


def test_a_heater_with_one_bound_is_let_up_to_it():
    plant = Plant.continuous(
        lambda x, u: [0.006 * (23 - x[0]) + 0.005 * u[0], (x[0] - x[1]) / 20],
        dt=1,
        state_set=Polytope.box([-np.inf, -np.inf], [np.inf, 50]),
        input_set=Polytope.box(0, 100),
    )
    safety, state = SafetyFilter(plant), np.array([23.0, 23.0])
    assert safety.is_safe([[33, 33], [49.9, 49.9], [55, 30]]).all()
    for _ in range(200):
        state = plant.step(state, safety.filter(state, 100).action)
        assert state[1] <= 50
    assert state[1] > 49.9
