"""The built-in plants."""

from pcbf_gym.plants._car import car
from pcbf_gym.plants._cartpole import cartpole, cartpole_discrete
from pcbf_gym.plants._linear import linear
from pcbf_gym.plants._nonlinear import handcrafted_barrier, nonlinear
from pcbf_gym.plants._point_robot import point_robot
from pcbf_gym.plants._quadrotor_2d import quadrotor_2d
from pcbf_gym.plants._quadrotor_linear import quadrotor_linear

__all__ = [
    "car",
    "cartpole",
    "cartpole_discrete",
    "handcrafted_barrier",
    "linear",
    "nonlinear",
    "point_robot",
    "quadrotor_2d",
    "quadrotor_linear",
]
