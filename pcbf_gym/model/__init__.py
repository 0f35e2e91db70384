"""Sets and plants: what is controlled."""

from pcbf_gym.model import keep_out
from pcbf_gym.model.plant import Plant
from pcbf_gym.model.terminal import Terminal
from pcbf_gym.sets.convex import Ellipsoid, Polytope
from pcbf_gym.sets.finite_set import FiniteSet

__all__ = ["Ellipsoid", "FiniteSet", "Plant", "Polytope", "Terminal", "keep_out"]
