"""Models and error bounds from a simulator's `reset` and `step`, with data collected behind the shield."""

from pcbf_gym.identification.entry import calibrate, identify

__all__ = ["calibrate", "identify"]
