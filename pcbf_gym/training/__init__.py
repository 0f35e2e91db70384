"""Training behind the shield with Stable-Baselines3, and studies that compare it with training without.

Defining a study and reading a stored one need no torch. The rest needs the `train` extra.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pcbf_gym.training.extras import require_training_extra
from pcbf_gym.training.study import Study
from pcbf_gym.training.study.stored.runs import load_study

if TYPE_CHECKING:
    from pcbf_gym.training.shield_callback import ShieldCallback
    from pcbf_gym.training.study.agent import load_agent
    from pcbf_gym.training.teacher import ShieldTeacher
    from pcbf_gym.training.vec_shield import VecPCBFShield

__all__ = ["ShieldCallback", "ShieldTeacher", "Study", "VecPCBFShield", "load_agent", "load_study"]

_NEEDING_TORCH = {
    "ShieldCallback": "shield_callback",
    "ShieldTeacher": "teacher",
    "VecPCBFShield": "vec_shield",
    "load_agent": "study.agent",
}


def __getattr__(name: str) -> Any:
    if name not in _NEEDING_TORCH:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_training_extra()
    return getattr(importlib.import_module(f"{__name__}.{_NEEDING_TORCH[name]}"), name)
