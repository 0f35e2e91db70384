"""What every picture of an episode is drawn from, and with."""

import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from pcbf_gym.model import Plant

WIDTH, HEIGHT = 640, 448  # multiples of 16, which video codecs want
_OVERSAMPLE = 2  # Pillow does not smooth lines, so draw large and shrink

# Okabe and Ito's colour-blind-safe palette.
TRAIL, INTERVENTION, VIOLATION, GOAL = (0, 114, 178), (230, 159, 0), (213, 94, 0), (0, 158, 115)
INK, BORDER, ALLOWED = (40, 40, 40), (170, 170, 170), (222, 235, 247)


class Scene(NamedTuple):
    """An episode so far."""

    plant: Plant
    trail: np.ndarray  # the latest states, newest last
    violations: np.ndarray  # of each, by the parameters of its own time
    interventions: list[bool]  # ends with the action that led to the trail's last state
    goal: dict[int, float]
    parameters: np.ndarray | None
    steps: int


Picture = Callable[[Scene], np.ndarray]


class Canvas:
    """Pillow's drawing calls, in the pixels of the finished frame."""

    def __init__(self) -> None:
        self.image = Image.new("RGB", (WIDTH * _OVERSAMPLE, HEIGHT * _OVERSAMPLE), "white")
        self._draw = ImageDraw.Draw(self.image)

    def line(self, points: ArrayLike, colour: tuple[int, ...], width: int = 1) -> None:
        self._draw.line((np.ravel(points) * _OVERSAMPLE).tolist(), colour, width * _OVERSAMPLE)

    def box(self, corners: tuple[float, ...], fill: tuple[int, ...] | None) -> None:
        self._draw.rectangle([value * _OVERSAMPLE for value in corners], fill, None if fill else BORDER, 2)

    def dot(self, x: float, y: float, radius: float, colour: tuple[int, ...], ring: bool = False) -> None:
        corners = [value * _OVERSAMPLE for value in (x - radius, y - radius, x + radius, y + radius)]
        self._draw.ellipse(corners, None if ring else colour, colour, 2 * _OVERSAMPLE)

    def text(self, x: float, y: float, text: str, anchor: str = "lm") -> None:
        self._draw.text((x * _OVERSAMPLE, y * _OVERSAMPLE), text, INK, _font(), anchor)

    def shade(self, values: np.ndarray, corner: tuple[int, int], side: int, colour: tuple[int, ...]) -> None:
        """Fill a square where `values`, given at the middles of its cells from the top down, are <= 0."""
        pixels = side * _OVERSAMPLE
        fine = Image.fromarray(values.astype(np.float32)).resize((pixels, pixels), Image.Resampling.BILINEAR)
        left, top = corner
        self.image.paste(
            colour, (left * _OVERSAMPLE, top * _OVERSAMPLE), Image.fromarray(np.array(fine) <= 0)
        )

    def trail(self, points: np.ndarray, scene: Scene) -> None:
        """The scene's trail at these pixels, with its violations and interventions."""
        self.line(points, TRAIL)
        for (x, y), violation in zip(points, scene.violations, strict=True):
            self.dot(x, y, *((3.5, VIOLATION) if violation > 0 else (2, TRAIL)))
        # A ring marks the state in which the shield changed the action.
        for (x, y), intervened in zip(points[-2::-1], reversed(scene.interventions), strict=False):
            if intervened:
                self.dot(x, y, 5, INTERVENTION, ring=True)

    def legend(self, left: int, region: str, colour: tuple[int, ...], has_goal: bool) -> None:
        y = HEIGHT - 16
        self.box((left, y - 6, left + 12, y + 6), colour)
        self.text(left + 18, y, region)
        self.dot(left + 96, y, 5, INTERVENTION, ring=True)
        self.text(left + 107, y, "intervention")
        self.dot(left + 204, y, 3.5, VIOLATION)
        self.text(left + 214, y, "violation")
        if has_goal:
            self.line([(left + 290, y - 6), (left + 290, y + 6)], GOAL, 2)
            self.text(left + 298, y, "goal")

    def finished(self) -> np.ndarray:
        return np.array(self.image.reduce(_OVERSAMPLE))


@functools.cache
def _font() -> ImageFont.FreeTypeFont:
    # Pillow's own font has no Greek letters, which state names often are. Matplotlib's is found without
    # importing it, which would stall the episode.
    spec = importlib.util.find_spec("matplotlib")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("Rendering needs matplotlib's fonts: pip install matplotlib")
    path = Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(str(path), 11 * _OVERSAMPLE)


@functools.cache
def prepare_drawing() -> None:
    """Pillow imports parts of itself on first use, which should not be in mid-episode."""
    _font()
    np.array(Image.new("RGB", (1, 1)))
