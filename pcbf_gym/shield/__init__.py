"""The safety filter as a Gymnasium wrapper, for one environment or a vector of them."""

from pcbf_gym.environments.registration import SHIELDED_ENV_IDS, register_built_ins
from pcbf_gym.shield.built_in import register_velocity_tasks
from pcbf_gym.shield.forwarding import forward_penalty_through_wrappers
from pcbf_gym.shield.single import PCBFShield
from pcbf_gym.shield.vector import VectorPCBFShield
from pcbf_gym.shield.with_plant import WithPlant, plant_and_state_fn

__all__ = ["PCBFShield", "VectorPCBFShield", "WithPlant", "plant_and_state_fn"]

register_built_ins(SHIELDED_ENV_IDS, "pcbf_gym.shield.built_in:make_shielded")
register_velocity_tasks()
forward_penalty_through_wrappers()
