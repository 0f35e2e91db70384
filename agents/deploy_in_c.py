"""Run a trained agent behind its exported shield: the C that a robot would run, and no shield in Python.

python agents/train_shielded.py
python agents/deploy_in_c.py runs/ppo_shielded.zip    # needs a C compiler
"""

import argparse
import ctypes
import subprocess
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from pcbf_gym import SafetyFilter


def built(safety: SafetyFilter, folder: Path) -> ctypes.CDLL:
    """The export as a library, with one `shield_t` in it."""
    safety.export_c(folder)
    (folder / "robot.c").write_text('#include "shield.h"\nshield_t robot;\n')
    command = ["cc", "-O2", "-shared", "-fPIC", "shield.c", "robot.c", "-lm", "-o", "robot.so"]
    subprocess.run(command, cwd=folder, check=True)
    return ctypes.CDLL(str(folder.resolve() / "robot.so"))


def deploy(agent: PPO, folder: Path, episodes: int = 5) -> None:
    env: Any = gym.make("PCBFLinear-v0")  # stands in for the robot
    plant = env.unwrapped.plant
    shield = built(SafetyFilter(plant), folder)
    s = ctypes.byref(ctypes.c_char.in_dll(shield, "robot"))
    low, high = plant.input_set.bounding_box
    safe_u = np.zeros(plant.input_dim)

    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        shield.shield_reset(s)
        episode_return, violations, corrections, done = 0.0, 0, 0, False
        while not done:
            # The agent was trained on actions within ±1. C takes contiguous doubles, in the plant's units.
            scaled = agent.predict(observation, deterministic=True)[0].astype(float)
            x, u = np.array(env.unwrapped.state, float), low + (scaled + 1) / 2 * (high - low)
            status = shield.shield_filter(s, x.ctypes, u.ctypes, None, safe_u.ctypes)
            if status != 0:
                print(f"status {status} at {x}")
            observation, reward, terminated, truncated, info = env.step(safe_u)
            episode_return, done = episode_return + float(reward), terminated or truncated
            violations, corrections = violations + int(info["cost"]), corrections + int((safe_u != u).any())
        print(f"return {episode_return:5.1f}, {violations} violations, {corrections} corrections")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run a trained agent behind its exported shield.")
    parser.add_argument("path", type=Path, help="the .zip from train_shielded.py")
    parser.add_argument("--out", type=Path, default=Path("runs/shield"), help="for the C")
    args = parser.parse_args()
    deploy(PPO.load(args.path), args.out)
