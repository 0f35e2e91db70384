"""Pictures that show a world, not a phase plane: the point robot's arena and the cart-pole's track."""

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments.pictures.canvas import (
    ALLOWED,
    BORDER,
    GOAL,
    HEIGHT,
    INK,
    INTERVENTION,
    TRAIL,
    VIOLATION,
    WIDTH,
    Canvas,
    Scene,
)
from pcbf_gym.environments.point_goal import GOAL_RADIUS, hazard_centres
from pcbf_gym.plants._point_robot import HAZARD_RADIUS

_HAZARD, _GOAL_AREA = (204, 121, 167), (178, 226, 213)
_LEGEND_LEFT = 150
_ARENA_MIDDLE, _ARENA_SCALE, _ARENA_VIEW = np.array([WIDTH / 2, 212.0]), 92.0, 2.2  # pixels a metre; metres
_TRACK_HEIGHT, _TRACK_SCALE, _TRACK_VIEW = 230, 95.0, 3.1
_POLE_PIXELS = 170  # longer than to scale, so that a tilt of a few degrees shows
_CHART_TOP, _CHART_BOTTOM = 250, 400


def draw_arena(scene: Scene) -> np.ndarray:
    """From above: the walls, the hazards, the goal, and the robot with its trail."""
    canvas = Canvas()
    low, high = scene.plant.state_set.bounding_box
    walls = (*_in_arena([low[0], high[1]]), *_in_arena([high[0], low[1]]))
    canvas.box(walls, ALLOWED)
    canvas.box(walls, None)
    if 0 in scene.goal and 1 in scene.goal:
        x, y = _in_arena([scene.goal[0], scene.goal[1]])
        canvas.dot(x, y, GOAL_RADIUS * _ARENA_SCALE, _GOAL_AREA)
        canvas.dot(x, y, GOAL_RADIUS * _ARENA_SCALE, GOAL, ring=True)
    elif 0 in scene.goal or 1 in scene.goal:
        ends = [[scene.goal.get(0, side[0]), scene.goal.get(1, side[1])] for side in (low, high)]
        canvas.line(_in_arena(ends), GOAL, 2)
    for centre in hazard_centres(scene.parameters):
        if max(abs(centre.real), abs(centre.imag)) < _ARENA_VIEW:
            x, y = _in_arena([centre.real, centre.imag])
            canvas.dot(x, y, HAZARD_RADIUS * _ARENA_SCALE, _HAZARD)
    points, heading = _in_arena(scene.trail[:, :2]), scene.trail[-1, 2]
    canvas.trail(points, scene)
    canvas.line([points[-1], points[-1] + 15 * np.array([np.cos(heading), -np.sin(heading)])], INK, 3)
    canvas.dot(points[-1, 0], points[-1, 1], 6, INK)
    return _finished(canvas, scene, "hazard", _HAZARD)


def draw_track(scene: Scene) -> np.ndarray:
    """From the side: the cart and pole within their bounds. Below it, the cart's path, oldest lowest."""
    canvas = Canvas()
    low, high = scene.plant.state_set.bounding_box
    path = _on_track(scene.trail[:, 0])
    cart, left, right = path[-1], *_on_track([low[0], high[0]])
    canvas.box((left, _TRACK_HEIGHT, right, _CHART_BOTTOM), ALLOWED)
    canvas.line([(0, _TRACK_HEIGHT), (WIDTH, _TRACK_HEIGHT)], BORDER, 2)
    for x, bound in ((left, low[0]), (right, high[0])):
        canvas.line([(x, _TRACK_HEIGHT - 40), (x, _CHART_BOTTOM)], BORDER, 2)
        canvas.text(x, _CHART_BOTTOM + 8, f"{bound:.3g} m", "mm")
    if 0 in scene.goal:
        x = float(_on_track(scene.goal[0]))
        canvas.line([(x, _TRACK_HEIGHT - 30), (x, _CHART_BOTTOM)], GOAL, 2)
    ages = np.arange(len(path))[::-1] / max(len(path) - 1, _CHART_BOTTOM - _CHART_TOP)
    canvas.trail(np.column_stack([path, _CHART_TOP + ages * (_CHART_BOTTOM - _CHART_TOP)]), scene)

    pivot = np.array([cart, _TRACK_HEIGHT - 20])
    for angle in (low[2], high[2]):
        canvas.line([pivot, _pole_tip(pivot, angle)], BORDER)
    colour = VIOLATION if scene.violations[-1] > 0 else INK
    canvas.line([pivot, _pole_tip(pivot, scene.trail[-1, 2])], colour, 5)
    canvas.box((cart - 22, _TRACK_HEIGHT - 20, cart + 22, _TRACK_HEIGHT - 2), TRAIL)
    canvas.dot(cart, pivot[1], 5, INTERVENTION if any(scene.interventions[-1:]) else INK)
    return _finished(canvas, scene, "track", ALLOWED)


def _in_arena(points: ArrayLike) -> np.ndarray:
    """Pixels. What lies beyond the view is drawn on its edge."""
    return _ARENA_MIDDLE + _ARENA_SCALE * np.clip(points, -_ARENA_VIEW, _ARENA_VIEW) * [1, -1]


def _on_track(positions: ArrayLike) -> np.ndarray:
    return WIDTH / 2 + _TRACK_SCALE * np.clip(positions, -_TRACK_VIEW, _TRACK_VIEW)


def _pole_tip(pivot: np.ndarray, angle: float) -> np.ndarray:
    return pivot + _POLE_PIXELS * np.array([np.sin(angle), -np.cos(angle)])


def _finished(canvas: Canvas, scene: Scene, region: str, colour: tuple[int, ...]) -> np.ndarray:
    canvas.legend(_LEGEND_LEFT, region, colour, bool(scene.goal))
    canvas.text(WIDTH - 16, HEIGHT - 16, f"step {scene.steps}", "rm")
    return canvas.finished()
