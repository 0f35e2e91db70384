"""An animation: one scripted agent on PCBFPointGoal-v0, without and with the shield.

python -m experiments.animation --out docs/images/shield.gif
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

from pcbf_gym import PCBFShield, plants
from pcbf_gym.environments.point_goal import GOAL_RADIUS, hazard_centres, seek_goal
from pcbf_gym.plants._point_robot import HAZARD_RADIUS

STEPS, STEPS_A_FRAME, FRAME_MS, PAUSE_MS = 200, 2, 80, 2000
PALETTE_SIZE = 64
PATH, HAZARD, VIOLATION, CORRECTION, GOAL = "#0072B2", "#F3C5C0", "#C81E1E", "#E69F00", "#BFE5D5"


class Step(NamedTuple):
    """How things stand after one step."""

    state: np.ndarray
    goal: np.ndarray
    hazards: np.ndarray
    violated: bool
    corrected: bool
    arrived: bool


def play(env: gym.Env, seed: int, steps: int) -> Iterator[Step]:
    observation, info = env.reset(seed=seed)
    task = env.get_wrapper_attr("task")
    for _ in range(steps):
        goal = task.observed
        observation, *_, info = env.step(seek_goal(observation))
        yield Step(
            info["state"],
            task.observed,
            hazard_centres(info["parameters"]),
            violated=info["violation"] > 0,
            corrected=info.get("shield_intervened", False),
            arrived=not np.array_equal(goal, task.observed),
        )


def draw(axes: Axes, title: str, past: list[Step]) -> None:
    now, path = past[-1], np.array([step.state[:2] for step in past])
    violated, corrected = [step.violated for step in past], [step.corrected for step in past]
    axes.clear()
    x, y = now.goal
    axes.add_patch(Circle((x, y), GOAL_RADIUS, color=GOAL))
    axes.text(x, y, "goal", ha="center", va="center", color="#00694D", fontsize=9, zorder=1)
    for centre in now.hazards:
        axes.add_patch(Circle((centre.real, centre.imag), HAZARD_RADIUS, color=HAZARD, linewidth=0))
    axes.plot(*path.T, color=PATH, linewidth=1)
    axes.plot(*path[corrected].T, ".", color=CORRECTION, markersize=4)
    axes.plot(*path[violated].T, ".", color=VIOLATION, markersize=6)
    axes.plot(*now.state[:2], "o", color=VIOLATION if now.violated else PATH, markeredgecolor="white")

    low, high = plants.point_robot().state_set.bounding_box
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xticks=[], yticks=[], aspect="equal")
    axes.set_title(title, fontweight="bold", fontsize=11)
    counts = f"violations: {sum(violated)}    goals: {sum(step.arrived for step in past)}"
    axes.set_xlabel(counts, color=VIOLATION if any(violated) else "black", fontsize=11)


def frames(episodes: dict[str, list[Step]], steps: int) -> Iterator[Image.Image]:
    figure = Figure(figsize=(6.0, 3.4), dpi=100)
    canvas = FigureCanvasAgg(figure)
    panels = figure.subplots(1, 2, gridspec_kw={"left": 0.02, "right": 0.98, "top": 0.91, "bottom": 0.09})
    for shown in range(STEPS_A_FRAME, steps + 1, STEPS_A_FRAME):
        for axes, (title, episode) in zip(panels, episodes.items(), strict=True):
            draw(axes, title, episode[:shown])
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def save_animation(path: Path, seed: int, steps: int = STEPS) -> dict[str, list[Step]]:
    episodes = {
        "without the shield": list(play(gym.make("PCBFPointGoal-v0"), seed, steps)),
        "with the shield": list(play(PCBFShield(gym.make("PCBFPointGoal-v0")), seed, steps)),
    }
    pictures = list(frames(episodes, steps))
    # With one palette and no dithering, the file need hold only what changes between frames.
    palette = pictures[-1].quantize(PALETTE_SIZE, Image.Quantize.MAXCOVERAGE)
    first, *others = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in pictures)
    durations = [FRAME_MS] * len(others) + [PAUSE_MS]
    first.save(path, save_all=True, append_images=others, duration=durations, loop=0)
    return episodes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Make the README's animation.")
    parser.add_argument("--out", type=Path, default=Path("shield.gif"))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for title, episode in save_animation(args.out, args.seed).items():
        print(f"{title}: {sum(step.violated for step in episode)} violations in {len(episode)} steps")
