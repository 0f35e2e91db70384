"""One frame of any plant's episode: a phase plane, and a gauge for each state."""

import numpy as np

from pcbf_gym.environments.forbidden import constrained_states, constraint_grid, plane_of
from pcbf_gym.environments.pictures.canvas import ALLOWED, GOAL, INK, INTERVENTION, VIOLATION, Canvas, Scene
from pcbf_gym.environments.window import Window, state_window
from pcbf_gym.model import Plant

__all__ = ["GOAL", "INTERVENTION", "VIOLATION", "draw_frame"]

_LEFT, _TOP, _SIDE = 56, 36, 360
_GAUGE_LEFT, _GAUGE_WIDTH, _MAX_GAUGES = 450, 170, 12
_VIEW = 1.6  # half-widths of the state set shown on each side of its middle
_CELLS = 120  # a side, of three pixels each: edges between them are interpolated


def draw_frame(scene: Scene) -> np.ndarray:
    plant, trail, goal = scene.plant, scene.trail, scene.goal
    low, high = state_window(plant)
    middle, reach = (low + high) / 2, _VIEW * (high - low) / 2
    view = _View(middle - reach, middle + reach)
    canvas = Canvas()
    axes = across, up = plane_of(plant, list(goal))
    _draw_allowed(canvas, scene, view, axes)
    _draw_axes(canvas, plant, view, axes)
    _draw_goal(canvas, view, axes, goal)
    points = np.column_stack([view.x(across, trail[:, across]), view.y(up, trail[:, up])])
    canvas.trail(points, scene)
    canvas.dot(points[-1, 0], points[-1, 1], 4.5, INK)
    _draw_gauges(canvas, plant, view, trail[-1], goal)
    canvas.legend(_LEFT, "state set" if plant.constraints is None else "allowed", ALLOWED, bool(goal))
    canvas.text(_LEFT + _SIDE, _TOP - 12, f"step {scene.steps}", "rm")
    return canvas.finished()


class _View:
    """The range shown of each state. States beyond it are drawn on its edge."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high

    def share(self, index: int, values: np.ndarray | float) -> np.ndarray:
        return np.clip((values - self.low[index]) / (self.high[index] - self.low[index]), 0.0, 1.0)

    def x(self, index: int, values: np.ndarray | float) -> np.ndarray:
        return _LEFT + _SIDE * self.share(index, values)

    def y(self, index: int, values: np.ndarray | float) -> np.ndarray:
        return _TOP + _SIDE * (1 - self.share(index, values))


def _draw_allowed(canvas: Canvas, scene: Scene, view: _View, axes: tuple[int, int]) -> None:
    """A slice through the equilibrium, but through the current value of what a constraint depends on."""
    through, constrained = Window.of(scene.plant).center, constrained_states(scene.plant)
    through[constrained] = scene.trail[-1, constrained]
    shares = (np.arange(_CELLS) + 0.5) / _CELLS
    xs, ys = (view.low[index] + shares * (view.high[index] - view.low[index]) for index in axes)
    values = constraint_grid(scene.plant, axes, through, xs, ys[::-1], scene.parameters)
    canvas.shade(values, (_LEFT, _TOP), _SIDE, ALLOWED)


def _draw_axes(canvas: Canvas, plant: Plant, view: _View, axes: tuple[int, int]) -> None:
    across, up = axes
    canvas.box((_LEFT, _TOP, _LEFT + _SIDE, _TOP + _SIDE), None)

    low, high = state_window(plant)
    for value in (low[across], high[across]):
        canvas.text(float(view.x(across, value)), _TOP + _SIDE + 10, f"{value:.3g}", "mm")
    for value in (low[up], high[up]):
        canvas.text(_LEFT - 5, float(view.y(up, value)), f"{value:.3g}", "rm")
    canvas.text(_LEFT + _SIDE / 2, _TOP + _SIDE + 12, plant.state_names[across], "mm")
    canvas.text(_LEFT, _TOP - 12, plant.state_names[up], "mm")


def _draw_goal(canvas: Canvas, view: _View, axes: tuple[int, int], goal: dict[int, float]) -> None:
    across, up = axes
    x, y = float(view.x(across, goal.get(across, 0.0))), float(view.y(up, goal.get(up, 0.0)))
    if across in goal and up in goal:
        canvas.dot(x, y, 9, GOAL, ring=True)
    elif across in goal:
        canvas.line([(x, _TOP), (x, _TOP + _SIDE)], GOAL, 2)
    elif up in goal:
        canvas.line([(_LEFT, y), (_LEFT + _SIDE, y)], GOAL, 2)


def _draw_gauges(
    canvas: Canvas, plant: Plant, view: _View, state: np.ndarray, goal: dict[int, float]
) -> None:
    """Where each state lies within its bounds: the plane shows only two of them."""
    low, high = plant.state_set.bounding_box
    for index in range(min(plant.state_dim, _MAX_GAUGES)):
        y = _TOP + 22 + 30 * index
        marks = np.array([low[index], high[index], state[index], goal.get(index, 0.0)])
        start, end, now, wanted = (_GAUGE_LEFT + _GAUGE_WIDTH * view.share(index, marks)).tolist()
        canvas.text(_GAUGE_LEFT, y - 14, plant.state_names[index])
        canvas.text(_GAUGE_LEFT + _GAUGE_WIDTH, y - 14, f"{state[index]:.3g}", "rm")
        canvas.box((start, y - 5, end, y + 5), ALLOWED)
        canvas.box((_GAUGE_LEFT, y - 5, _GAUGE_LEFT + _GAUGE_WIDTH, y + 5), None)
        if index in goal:
            canvas.line([(wanted, y - 6), (wanted, y + 6)], GOAL, 2)
        canvas.dot(now, y, 4, INK if low[index] <= state[index] <= high[index] else VIOLATION)
