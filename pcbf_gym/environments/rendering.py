"""One frame of an episode: a phase plane, and a gauge for each state."""

import functools
import importlib.util
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from pcbf_gym.environments.window import Window, state_window
from pcbf_gym.model import Plant

_WIDTH, _HEIGHT = 640, 448  # multiples of 16, which video codecs want
_LEFT, _TOP, _SIDE = 56, 36, 360
_GAUGE_LEFT, _GAUGE_WIDTH, _MAX_GAUGES = 450, 170, 12
_VIEW = 1.6  # half-widths of the state set shown on each side of its middle
_OVERSAMPLE = 2  # Pillow does not smooth lines, so draw large and shrink

# Okabe and Ito's colour-blind-safe palette.
TRAIL, INTERVENTION, VIOLATION, GOAL = (0, 114, 178), (230, 159, 0), (213, 94, 0), (0, 158, 115)
_INK, _FRAME, _STATE_SET = (40, 40, 40), (170, 170, 170), (222, 235, 247)


class _Canvas:
    """Pillow's drawing calls, in the pixels of the finished frame."""

    def __init__(self) -> None:
        self.image = Image.new("RGB", (_WIDTH * _OVERSAMPLE, _HEIGHT * _OVERSAMPLE), "white")
        self._draw = ImageDraw.Draw(self.image)

    def line(
        self, points: np.ndarray | list[tuple[float, float]], colour: tuple[int, ...], width: int = 1
    ) -> None:
        self._draw.line((np.ravel(points) * _OVERSAMPLE).tolist(), colour, width * _OVERSAMPLE)

    def box(self, corners: tuple[float, ...], fill: tuple[int, ...] | None) -> None:
        self._draw.rectangle([value * _OVERSAMPLE for value in corners], fill, None if fill else _FRAME, 2)

    def dot(self, x: float, y: float, radius: float, colour: tuple[int, ...], ring: bool = False) -> None:
        corners = [value * _OVERSAMPLE for value in (x - radius, y - radius, x + radius, y + radius)]
        self._draw.ellipse(corners, None if ring else colour, colour, 2 * _OVERSAMPLE)

    def text(self, x: float, y: float, text: str, anchor: str = "lm") -> None:
        self._draw.text((x * _OVERSAMPLE, y * _OVERSAMPLE), text, _INK, _font(), anchor)


@functools.cache
def _font() -> ImageFont.FreeTypeFont:
    # Pillow's own font has no Greek letters, which state names often are. Matplotlib's is found without
    # importing it, which would stall the episode.
    spec = importlib.util.find_spec("matplotlib")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("Rendering needs matplotlib's fonts: pip install matplotlib")
    path = Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(path, 11 * _OVERSAMPLE)


@functools.cache
def prepare_drawing() -> None:
    """Pillow imports parts of itself on first use, which should not be in mid-episode."""
    _font()
    np.array(Image.new("RGB", (1, 1)))


def draw_frame(
    plant: Plant, trail: np.ndarray, interventions: list[bool], goal: dict[int, float], steps: int
) -> np.ndarray:
    """An RGB frame. `interventions` ends with the action that led to the trail's last state."""
    low, high = state_window(plant)
    middle, reach = (low + high) / 2, _VIEW * (high - low) / 2
    view = _View(middle - reach, middle + reach)
    canvas = _Canvas()
    axes = _choose_axes(plant.state_dim, list(goal))
    _draw_plane(canvas, plant, view, axes)
    _draw_goal(canvas, view, axes, goal)
    _draw_trail(canvas, plant, view, axes, trail, interventions)
    _draw_gauges(canvas, plant, view, trail[-1], goal)
    _draw_legend(canvas, steps, has_goal=bool(goal))
    return np.array(canvas.image.reduce(_OVERSAMPLE))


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


def _choose_axes(state_dim: int, goal_states: list[int]) -> tuple[int, int]:
    """The goal's states where there are two, else a state and the next, which is usually its rate."""
    first = goal_states[0] if goal_states else 0
    return first, goal_states[1] if len(goal_states) > 1 else (first + 1) % state_dim


def _draw_plane(canvas: _Canvas, plant: Plant, view: _View, axes: tuple[int, int]) -> None:
    """The slice of the state set through the equilibrium, with axes."""
    across, up = axes
    pixels = _SIDE * _OVERSAMPLE
    xs = np.linspace(view.low[across], view.high[across], pixels)
    ys = np.linspace(view.high[up], view.low[up], pixels)[:, None]
    rest = Window.of(plant).center
    rest[[across, up]] = 0.0
    inside = np.ones((pixels, pixels), dtype=bool)
    for normal, limit in zip(plant.state_set.H, plant.state_set.h, strict=True):
        # One state is plotted against itself, and must count once.
        inside &= normal[across] * xs <= limit - normal @ rest - (up != across) * normal[up] * ys
    canvas.image.paste(_STATE_SET, (_LEFT * _OVERSAMPLE, _TOP * _OVERSAMPLE), Image.fromarray(inside))
    canvas.box((_LEFT, _TOP, _LEFT + _SIDE, _TOP + _SIDE), None)

    low, high = state_window(plant)
    for value in (low[across], high[across]):
        canvas.text(float(view.x(across, value)), _TOP + _SIDE + 10, f"{value:.3g}", "mm")
    for value in (low[up], high[up]):
        canvas.text(_LEFT - 5, float(view.y(up, value)), f"{value:.3g}", "rm")
    canvas.text(_LEFT + _SIDE / 2, _TOP + _SIDE + 12, plant.state_names[across], "mm")
    canvas.text(_LEFT, _TOP - 12, plant.state_names[up], "mm")


def _draw_goal(canvas: _Canvas, view: _View, axes: tuple[int, int], goal: dict[int, float]) -> None:
    across, up = axes
    if across not in goal:
        return
    x = float(view.x(across, goal[across]))
    if up in goal:
        canvas.dot(x, float(view.y(up, goal[up])), 9, GOAL, ring=True)
    else:
        canvas.line([(x, _TOP), (x, _TOP + _SIDE)], GOAL, 2)


def _draw_trail(
    canvas: _Canvas,
    plant: Plant,
    view: _View,
    axes: tuple[int, int],
    trail: np.ndarray,
    interventions: list[bool],
) -> None:
    points = np.column_stack([view.x(axes[0], trail[:, axes[0]]), view.y(axes[1], trail[:, axes[1]])])
    canvas.line(points, TRAIL)
    for (x, y), violation in zip(points, plant.state_set.violation(trail), strict=True):
        canvas.dot(x, y, *((3.5, VIOLATION) if violation > 0 else (2, TRAIL)))
    # A ring marks the state in which the shield changed the action.
    for (x, y), intervened in zip(points[-2::-1], reversed(interventions), strict=False):
        if intervened:
            canvas.dot(x, y, 5, INTERVENTION, ring=True)
    canvas.dot(points[-1, 0], points[-1, 1], 4.5, _INK)


def _draw_gauges(
    canvas: _Canvas, plant: Plant, view: _View, state: np.ndarray, goal: dict[int, float]
) -> None:
    """Where each state lies within its bounds: the plane shows only two of them."""
    low, high = plant.state_set.bounding_box
    for index in range(min(plant.state_dim, _MAX_GAUGES)):
        y = _TOP + 22 + 30 * index
        marks = np.array([low[index], high[index], state[index], goal.get(index, 0.0)])
        start, end, now, wanted = (_GAUGE_LEFT + _GAUGE_WIDTH * view.share(index, marks)).tolist()
        canvas.text(_GAUGE_LEFT, y - 14, plant.state_names[index])
        canvas.text(_GAUGE_LEFT + _GAUGE_WIDTH, y - 14, f"{state[index]:.3g}", "rm")
        canvas.box((start, y - 5, end, y + 5), _STATE_SET)
        canvas.box((_GAUGE_LEFT, y - 5, _GAUGE_LEFT + _GAUGE_WIDTH, y + 5), None)
        if index in goal:
            canvas.line([(wanted, y - 6), (wanted, y + 6)], GOAL, 2)
        canvas.dot(now, y, 4, _INK if low[index] <= state[index] <= high[index] else VIOLATION)


def _draw_legend(canvas: _Canvas, steps: int, has_goal: bool) -> None:
    y = _HEIGHT - 16
    canvas.box((_LEFT, y - 6, _LEFT + 12, y + 6), _STATE_SET)
    canvas.text(_LEFT + 18, y, "state set")
    canvas.dot(_LEFT + 96, y, 5, INTERVENTION, ring=True)
    canvas.text(_LEFT + 107, y, "intervention")
    canvas.dot(_LEFT + 204, y, 3.5, VIOLATION)
    canvas.text(_LEFT + 214, y, "violation")
    if has_goal:
        canvas.line([(_LEFT + 290, y - 6), (_LEFT + 290, y + 6)], GOAL, 2)
        canvas.text(_LEFT + 298, y, "goal")
    canvas.text(_LEFT + _SIDE, _TOP - 12, f"step {steps}", "rm")
