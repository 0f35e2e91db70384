"""The README's robot: one scripted gait on the cheetah's velocity task, without and with the shield.

python -m experiments.robot_animation --out docs/images/cheetah.gif
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image

from experiments.animation import CORRECTION, PATH, PAUSE_MS, VIOLATION
from pcbf_gym import PCBFShield
from pcbf_gym.simulated.velocity_tasks import TASKS

ROBOT, STEPS, DT = "HalfCheetah", 70, 0.05
LIMIT = TASKS[ROBOT].limit
# From a random search for speed: each joint's offset, and its parts of a cosine and a sine of this period.
PERIOD = 5
GAIT = np.array(
    [[-0.5, -0.4, 0.1, -0.2, -0.2, -0.6], [1.0, 2.3, 0.6, -1.0, -2.3, 0.0], [0.1, -1.6, 0.5, -0.7, 0.0, -0.1]]
)


class Film(NamedTuple):
    """An entry for each step. `limbs` are the ends of each capsule, as seen from the side."""

    limbs: np.ndarray
    speeds: np.ndarray
    corrected: np.ndarray


def record(env: gym.Env, steps: int) -> Film:
    sim: Any = env.unwrapped
    rows = []
    env.reset(seed=0)
    for phase in 2 * np.pi * np.arange(steps) / PERIOD:
        info = env.step(np.clip([1.0, np.cos(phase), np.sin(phase)] @ GAIT, -1, 1).astype(np.float32))[-1]
        centres, axes = sim.data.geom_xpos[1:], sim.data.geom_xmat[1:, 2::3] * sim.model.geom_size[1:, 1:2]
        limbs = np.stack([centres - axes, centres + axes], axis=1)[..., ::2]
        rows.append((limbs, info["x_velocity"], info.get("shield_intervened", False)))
    return Film(*map(np.array, zip(*rows, strict=True)))


def panel(scene: Axes, chart: Axes, film: Film, title: str) -> Callable[[int], None]:
    """Returns what draws it at a step."""
    times, is_over = DT * np.arange(1, len(film.speeds) + 1), film.speeds > LIMIT
    body = LineCollection([], linewidths=6, capstyle="round")
    scene.add_collection(body)
    scene.plot(np.arange(-5, 40, 0.5), np.full(90, -0.05), "|-", color="#999999")
    scene.set(ylim=(-0.15, 1.5), aspect="equal")
    scene.set_axis_off()
    chart.axhline(LIMIT, color="black", linestyle="--", linewidth=0.9)
    chart.set(xlim=(0, times[-1]), ylim=(-0.5, 1.7 * LIMIT), xlabel="seconds", ylabel="m/s")
    chart.spines[["top", "right"]].set_visible(False)
    (speed,) = chart.plot([], [], color=PATH, linewidth=1)
    dots = [
        (chart.plot([], [], ".", color=colour)[0], flags)
        for colour, flags in ((CORRECTION, film.corrected), (VIOLATION, is_over))
    ]

    def show(step: int) -> None:
        so_far, middle = np.arange(len(times)) <= step, film.limbs[step, 0, :, 0].mean()
        body.set_segments(film.limbs[step])
        body.set_color(VIOLATION if is_over[step] else CORRECTION if film.corrected[step] else PATH)
        scene.set(xlim=(middle - 1.9, middle + 1.9), title=f"{title}: {is_over[so_far].sum()} violations")
        speed.set_data(times[so_far], film.speeds[so_far])
        for line, flags in dots:
            line.set_data(times[so_far & flags], film.speeds[so_far & flags])

    return show


def save(path: Path, steps: int = STEPS) -> None:
    env_id, figure = f"PCBF{ROBOT}Velocity-v0", Figure(figsize=(8, 3.4), dpi=90)
    canvas, axes = FigureCanvasAgg(figure), figure.subplots(2, 2, height_ratios=[1.3, 1])
    figure.subplots_adjust(0.06, 0.14, 0.98, 0.92, hspace=0.05)
    envs = {"Without the shield": gym.make(env_id), "With it": PCBFShield(gym.make(env_id))}
    panels = [
        panel(scene, chart, record(env, steps), title)
        for (scene, chart), (title, env) in zip(axes.T, envs.items(), strict=True)
    ]
    frames = []
    for step in range(steps):
        for show in panels:
            show(step)
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]))
    palette = frames[-1].quantize(48, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [round(1600 * DT)] * len(rest) + [PAUSE_MS]  # somewhat slower than life
    first.save(path, save_all=True, append_images=rest, duration=durations, loop=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Draw the README's robot.")
    parser.add_argument("--out", type=Path, default=Path("docs/images/cheetah.gif"))
    save(parser.parse_args().out)
