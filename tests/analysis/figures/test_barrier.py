import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from pcbf_gym import Plant, Polytope, SafetyFilter, plants
from pcbf_gym.analysis import plot_recovery, plot_value


@pytest.fixture(scope="module")
def three_states():
    """Each state jumps to its input, so V* is the violation of the state itself."""
    box = Polytope.box([-1, -1, -1], [1, 1, 1])
    names = ["height", "cost in $ or $^", "x3"]
    plant = Plant.linear(np.zeros((3, 3)), np.eye(3), state_set=box, input_set=box, state_names=names)
    return SafetyFilter(plant, horizon=2, terminal="point")


def test_the_contours_of_a_slice_lie_where_the_value_says(three_states):
    figure = plot_value(three_states, at=(0, 0, 0.5), points=9)
    figure.savefig(io.BytesIO(), format="png")
    ax = figure.axes[0]
    (contours,) = ax.collections
    assert (ax.get_xlabel(), ax.get_title()) == ("height", "slice at $x_{3}$ = 0.5")
    assert [text.get_text() for text in figure.legends[0].texts] == ["safe set $V^* = 0$", "state set $X$"]
    assert contours.levels[-1] == 1
    assert np.abs(contours.get_paths()[-1].vertices).max(axis=1).min() == pytest.approx(1.5, abs=0.15)
    assert ax.patches[0].get_path().get_extents().extents == pytest.approx([-1, -1, 1, 1], abs=5e-3)


def test_a_slice_that_misses_the_safe_set_draws_into_the_given_axes(three_states):
    figure = Figure()
    assert plot_value(three_states, at=(0, 0, 1.5), points=3, ax=figure.add_subplot()) is figure
    figure.savefig(io.BytesIO(), format="png")
    assert not len(figure.axes[0].patches[0].get_path().vertices)
    assert figure.axes[0].collections[0].zmin == pytest.approx(0.5)


def test_a_window_with_no_plan_is_blank():
    figure = plot_value(SafetyFilter(plants.linear()), window=((5, 6), (5, 6)), points=3)
    assert not figure.axes[0].collections


def test_recovery_plots_the_value_and_its_budget():
    safety = SafetyFilter(plants.linear())
    value, budget = plot_recovery(safety, lambda x: 1.5, [(1.5, 0.0)], steps=8).axes[1].lines
    assert value.get_ydata()[[0, -1]] == pytest.approx([1.125, 0], abs=1e-4)
    assert budget.get_ydata()[:2] == pytest.approx([1.125, 0.625], abs=1e-4)
    with pytest.raises(ValueError, match="No plan recovers"):
        plot_recovery(safety, lambda x: 1.5, [(0.0, 2.0)])
    with pytest.raises(ValueError, match="starts times steps"):
        plot_recovery(safety, lambda x: 1.5, [(1.5, 0.0)], steps=10**7)
