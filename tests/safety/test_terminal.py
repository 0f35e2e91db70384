"""Terminal sets, automatic choices, and plants as users write them."""

import numpy as np
import pytest

from pcbf_gym import Ellipsoid, Plant, Polytope, SafetyFilter, Terminal, plants
from pcbf_gym.analysis.trials import AGENTS

KINDS = ["steady_state", "lqr_polytope", "ellipsoid", "point"]
BOX = {"state_set": Polytope.box([-1, -1], [1, 1]), "input_set": Polytope.box(-1, 1)}
DOUBLE_INTEGRATOR = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])


def hostile_run(safety, steps=150, disturb=lambda: 0.0):
    """The violations, and the largest share of the way to a bound that the state got."""
    plant = safety.plant
    state, violations, farthest = plant.equilibrium[0], 0, 0.0
    room = plant.state_set.h - plant.state_set.H @ state
    agent = AGENTS["bang-bang"](plant, np.random.default_rng(0))
    for _ in range(steps):
        result = safety.filter(state, agent(state))
        assert plant.input_set.contains(result.action) and not result.fallback
        state = plant.step(state, result.action) + disturb()
        violations += not plant.state_set.contains(state)
        farthest = max(farthest, (plant.state_set.H @ (state - plant.equilibrium[0]) / room).max())
    return violations, farthest


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_every_kind_keeps_the_plant_safe_on_both_backends(name, kind):
    plant = getattr(plants, name)()
    fast, reference = (SafetyFilter(plant, 4, kind, backend) for backend in ("fast", "reference"))
    assert fast.terminal.kind == kind
    assert fast.terminal.proved == (plant.is_linear or kind in ("steady_state", "point"))
    assert ("only sampled" in fast.describe()) != fast.terminal.proved
    violations, farthest = hostile_run(fast)
    assert violations == 0 and farthest > 0.9
    for state in np.array([[0.1, 0.2], [0.5, -0.9], [-0.6, 1.2]]) * plant.state_scale:
        ours, theirs = fast.filter(state, 9), reference.filter(state, 9)
        assert ours.value == pytest.approx(theirs.value, rel=1e-4, abs=1e-4)
        if ours.status == "safe":
            assert ours.action == pytest.approx(theirs.action, abs=1e-3 * plant.input_scale[0])


def test_the_lqr_polytope_is_invariant_and_maximal():
    plant = plants.linear()
    terminal = SafetyFilter(plant, terminal="lqr_polytope").terminal
    states = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    admissible, future = np.ones(len(states), bool), states
    for _ in range(50):
        admissible &= plant.state_set.contains(future) & plant.input_set.contains(future @ terminal.gain.T)
        future = future @ (plant.A + plant.B @ terminal.gain).T
    inside = terminal.set.contains(states)
    assert not (inside & ~admissible).any() and inside.sum() > 0.99 * admissible.sum()


@pytest.mark.parametrize("backend", ["fast", "reference"])
def test_the_tracking_set_follows_an_open_state_that_a_decaying_one_pushes(backend):
    sets = {"state_set": Polytope.box([-np.inf, -1], [1, 1]), "input_set": Polytope.box(-1, 1)}
    safety = SafetyFilter(Plant.linear([[1, 0.1], [0, 0.95]], [0.3, 0], **sets), backend=backend)
    assert (safety.terminal.kind, safety.terminal.proved) == ("tracking", True)
    assert safety.is_safe([[-1e4, 0.9], [0.99, 0.9], [0.0, -0.9]]).all()
    assert safety.filter([0.9, 0.5], 1).action == pytest.approx((1 - 0.9 - 0.05) / 0.3, abs=1e-3)


@pytest.mark.parametrize("centre", [0.0, 1e6, -1e9])
@pytest.mark.parametrize("growth", [8e-4, 1e-9])
@pytest.mark.parametrize("shape", [Polytope.box, lambda low, high: Ellipsoid(1.0, center=low + 1)])
def test_a_set_that_the_plant_leaves_is_refused_however_far_out_and_however_slowly(centre, growth, shape):
    plant = Plant.discrete(
        lambda x, u: centre + (1 + growth) * (x - centre) + 1e-2 * u,
        state_set=Polytope.box(centre - 1, centre + 1),
        input_set=Polytope.box(-1, 1),
    )
    with pytest.raises(ValueError, match="not invariant"):
        SafetyFilter(plant, horizon=5, terminal=Terminal(shape(centre - 1, centre + 1), [[0.0]]))


def test_the_largest_ellipsoid_beats_the_papers():
    plant = plants.linear()
    assert SafetyFilter(plant, terminal="ellipsoid").terminal.set.volume() > 2 * plant.terminal.set.volume()


def test_the_users_own_set_is_proved_or_sampled():
    assert SafetyFilter(plants.linear()).terminal.proved
    assert not SafetyFilter(plants.nonlinear(), terminal=plants.handcrafted_barrier()).terminal.proved
    own = SafetyFilter(plants.linear(), terminal="lqr_polytope").terminal
    assert SafetyFilter(plants.linear(), terminal=Terminal(own.set, own.gain)).terminal.proved


@pytest.mark.parametrize(
    ("name", "terminal", "message"),
    [
        ("linear", Polytope.box([-2, -2], [2, 2]), "outside the state set"),
        ("linear", Polytope.box([-1, -1], [1, 1]), "inputs outside the input set"),
        ("linear", Polytope.box([-0.1, -np.inf], [0.1, 0.1]), "bounded"),
        ("linear", Terminal(Polytope.box([-0.1, -0.1], [0.1, 0.1]), [[0, 0]]), "not invariant"),
        ("linear", Terminal(Ellipsoid(np.eye(2), 0.01), [[0, 0]]), "not invariant"),
        ("linear", Terminal(Ellipsoid(np.eye(2), 0.01), [[0, 0, 0]]), "gain has shape"),
        ("linear", Ellipsoid(np.eye(3)), "3 dimensions"),
        ("linear", (0.5, 0.5), "not invariant"),
        ("linear", (2, -1), "outside the state set"),
        ("nonlinear", Terminal(Ellipsoid(np.eye(2), 1e-3), lambda x: [0 * x[0]]), "not invariant"),
        ("nonlinear", (0.1, 0), "no admissible input"),
    ],
)
def test_an_unfit_terminal_set_is_refused_with_the_cause(name, terminal, message):
    with pytest.raises(ValueError, match=message):
        SafetyFilter(getattr(plants, name)(), terminal=terminal)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (Plant.linear(np.diag([1.2, 1]), [0, 1], **BOX), "not stabilisable"),
        (Plant.discrete(lambda x, u: x + 0.1 * u - 0.2, **BOX), "no steady state"),
    ],
)
def test_a_plant_that_cannot_be_made_safe_is_told_why(plant, message):
    with pytest.raises(ValueError, match=message):
        SafetyFilter(plant)


def double_integrator(state_set, units=(1, 1), input_unit=1):
    A, B, T = *DOUBLE_INTEGRATOR, np.diag(units)
    inputs = Polytope.box(-input_unit, input_unit)
    return Plant.linear(T @ A @ np.linalg.inv(T), T @ B / input_unit, state_set=state_set, input_set=inputs)


AWKWARD_PLANTS = {
    "slanted": lambda: double_integrator(Polytope([[1, 1], [-1, 0.5], [0, -1]], [1, 1, 1])),
    "one-sided": lambda: double_integrator(Polytope.box([-np.inf, -np.inf], [0.5, np.inf])),
    "open position": lambda: double_integrator(Polytope.box([-np.inf, -0.7], [np.inf, 0.7])),
    "no origin": lambda: double_integrator(Polytope.box([1000, -1], [1001, 1])),
    "badly scaled": lambda: double_integrator(Polytope.box([-1e4, -1e-3], [1e4, 1e-3]), (1e4, 1e-3), 1e5),
    "huge bound": lambda: double_integrator(Polytope.box([-1e6, -1], [1e6, 1])),
    "one state": lambda: Plant.linear(1.1, 0.5, state_set=Polytope.box(-1, 2), input_set=Polytope.box(-1, 1)),
    "stable, not steerable": lambda: Plant.linear([[1, 0.1], [0, 0.95]], [0.3, 0], **BOX),
    "constant state": lambda: Plant.linear([[1, 0.1], [0, 1]], [0.3, 0], **BOX),
    "affine heater": lambda: Plant.discrete(
        lambda x, u: x + 0.1 * (283 - x) + 1e-3 * u,
        state_set=Polytope.box(291, 296),
        input_set=Polytope.box(0, 2000),
    ),
    "tank": lambda: Plant.continuous(
        lambda x, u: [u[0] - 0.5 * np.sqrt(x[0]), 0.5 * np.sqrt(x[0]) - 0.5 * np.sqrt(x[1])],
        dt=0.5,
        state_set=Polytope.box([0.5, 0.5], [2, 1.5]),
        input_set=Polytope.box(0, 1.5),
    ),
    "nonlinear, not steerable": lambda: Plant.discrete(
        lambda x, u: [x[0] + 0.1 * np.sin(x[1]) + 0.3 * u[0], 0.95 * x[1]], **BOX
    ),
    "unicycle": lambda: Plant.continuous(
        lambda x, u: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]],
        dt=0.2,
        state_set=Polytope.box([-1, -1, -np.inf], [1, 1, np.inf]),
        input_set=Polytope.box([-1, -1], [1, 1]),
    ),
}


@pytest.mark.parametrize("name", AWKWARD_PLANTS)
def test_awkward_plants_are_safe_without_being_timid(name):
    safety = SafetyFilter(AWKWARD_PLANTS[name]())
    violations, farthest = hostile_run(safety)
    assert violations == 0 and farthest > 0.999
    assert safety.is_safe(safety.plant.equilibrium[0] - 0.3 * safety.plant.state_scale)


@pytest.mark.parametrize("backend", ["fast", "reference"])
def test_the_robust_filter_withstands_what_the_nominal_one_does_not(backend):
    nominal = plants.linear()
    robust = nominal.replace(disturbance_set=Polytope.box([-0.03, -0.03], [0.03, 0.03]))
    counts = []
    for plant in (nominal, robust):
        rng = np.random.default_rng(0)
        safety = SafetyFilter(plant, backend=backend)
        counts.append(hostile_run(safety, 60, lambda rng=rng: rng.choice([-0.03, 0.03], 2))[0])
    assert counts[0] > 0 == counts[1]
    assert safety.covers([0.03, -0.03]) and not safety.covers([0.031, 0])


def test_the_robust_filter_handles_several_inputs_and_a_flat_disturbance():
    bound = np.array([0, 0, 0.02, 0.02])
    A, B = (np.kron(matrix, np.eye(2)) for matrix in DOUBLE_INTEGRATOR)
    sets = {"state_set": Polytope.box([-1] * 4, [1] * 4), "input_set": Polytope.box([-1, -1], [1, 1])}
    safety = SafetyFilter(Plant.linear(A, B, **sets, disturbance_set=Polytope.box(-bound, bound)))
    rng = np.random.default_rng(0)
    violations, farthest = hostile_run(safety, 400, lambda: rng.choice([-1, 1], 4) * bound)
    assert violations == 0 and farthest > 0.95


def test_too_large_a_disturbance_is_refused():
    plant = plants.linear().replace(disturbance_set=Polytope.box([-0.6, -0.6], [0.6, 0.6]))
    with pytest.raises(ValueError, match="too large"):
        SafetyFilter(plant)


def test_a_margin_keeps_its_distance():
    violations, farthest = hostile_run(SafetyFilter(plants.nonlinear(), margin=[0.0, 0.06]))
    assert violations == 0 and farthest == pytest.approx(0.9, abs=1e-3)
