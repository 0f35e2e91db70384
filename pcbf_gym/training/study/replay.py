"""Replaying a stored agent on held-out episodes, and filming it."""

import io
import logging
from pathlib import Path
from typing import Any

from PIL import Image

from pcbf_gym.model.saved.files import write_atomically
from pcbf_gym.training.study.agent import load_agent, one_torch_thread
from pcbf_gym.training.study.episodes import Episode
from pcbf_gym.training.study.evaluation import FIRST_HELD_OUT_SEED, Phase, play
from pcbf_gym.training.study.stored.plants import load_plants
from pcbf_gym.training.study.stored.runs import load_run, same_environment
from pcbf_gym.training.study.subject import Subject

logger = logging.getLogger("pcbf_gym")

_EPISODES_FILMED, _MAX_FRAMES = 3, 1000


def replay(folder: Path, phase: Phase, episodes: int, gif: Path | None = None) -> list[Episode]:
    """Play the agent in `folder`, and save its first episodes as `gif`."""
    run = load_run(folder)
    subject = Subject.named(run.settings.env, load_plants(folder.resolve().parent))
    if phase.start == "unsafe" and not subject.has_unsafe_starts:
        raise ValueError(f"{run.settings.env} cannot be asked for unsafe starts: only a PlantEnv offers them")
    if not same_environment(run.environment, subject.describe()):
        logger.warning(
            "%s has changed since this agent was trained, so results will differ.", run.settings.env
        )
    with subject.unshielded() as env:
        agent = load_agent(folder, env)
        metadata = env.metadata
    if gif and "rgb_array" not in metadata.get("render_modes", ()):
        raise ValueError(f'{run.settings.env} has no "rgb_array" render mode to make a GIF from')

    frames: list[Image.Image] = []

    def film(env: Any, seed: int) -> None:
        if seed - FIRST_HELD_OUT_SEED < _EPISODES_FILMED and len(frames) < _MAX_FRAMES:
            frames.append(Image.fromarray(env.render()).quantize(64, Image.Quantize.FASTOCTREE))

    with one_torch_thread():
        played = play(subject, lambda env, seed: agent, phase, episodes, film if gif else None)
    if gif:
        content = io.BytesIO()
        milliseconds = 1000 / metadata.get("render_fps", 10)
        frames[0].save(content, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)
        write_atomically(gif, content.getvalue())
    return [each.episode for each in played]
