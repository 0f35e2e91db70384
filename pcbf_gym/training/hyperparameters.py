"""The default hyperparameters of each algorithm and method, and how overrides apply to them."""

import copy
import difflib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

DEFAULT_STEPS = {"ppo": 160_000, "sac": 20_000, "td3": 20_000, "dqn": 50_000}
MAX_ENVS = 1000

_OFF_POLICY = {
    "n_envs": 4,
    "gamma": 0.9,
    "learning_rate": 1e-3,
    "anneal_learning_rate": False,
    "learning_starts": 400,
    "batch_size": 256,
    "train_freq": 1,
    "gradient_steps": 2,
    "tau": 0.02,
    "policy_kwargs": {"net_arch": [64, 64]},
}
ALGO_DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {
        "n_envs": 40,
        "gamma": 0.9,
        "learning_rate": 1.5e-3,
        "anneal_learning_rate": True,
        "normalize_reward": True,
        "n_steps": 50,
        "batch_size": 250,
        "n_epochs": 5,
        "gae_lambda": 0.6,
        "policy_kwargs": {"net_arch": [64, 64], "activation_fn": "ReLU", "log_std_init": -1.0},
    },
    "sac": {**_OFF_POLICY, "ent_coef": "auto_0.1"},
    "td3": {**_OFF_POLICY, "action_noise_std": 0.1},
    "dqn": {
        "n_envs": 8,
        "gamma": 0.98,
        "learning_rate": 1e-3,
        "anneal_learning_rate": True,
        "learning_starts": 1000,
        "batch_size": 128,
        "train_freq": 1,
        "gradient_steps": 1,
        "n_steps": 5,
        "target_update_interval": 500,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.05,
        "policy_kwargs": {"net_arch": [64, 64]},
    },
}
METHOD_DEFAULTS: dict[str, dict[str, Any]] = {
    "unshielded": {},
    "penalty": {"violation_penalty": 4.0},
    "lagrangian": {"multiplier_gain": 0.1, "cost_limit": 0.01},
    "shielded": {"correction_penalty": 1.0},
    "shielded-no-penalty": {},
    "taught": {"pull": 10.0, "target_rate": 0.003, "clearance": 0.05},
}
# In a few words, for the command's help and the report.
MEANINGS = {
    "unshielded": "no shield, and violations are free",
    "penalty": "no shield, and a fixed price on each violation",
    "lagrangian": "no shield, and a price that adapts to a limit on the violation rate",
    "shielded": "behind the shield, with a fixed price on each correction",
    "shielded-no-penalty": "behind the shield, and corrections are free",
    "taught": "behind the shield, and taught to do without it; PPO with continuous actions",
}
ALGOS_FOR = {"continuous": ("ppo", "sac", "td3"), "discrete": ("ppo", "dqn")}  # by the kind of actions
SHIELDED_METHODS = ("shielded", "shielded-no-penalty", "taught")
# Keys without a default. `multiplier_rate` chooses plain dual ascent, in place of the PID multiplier.
_OTHER_METHOD_KEYS = {"lagrangian": {"multiplier_rate"}}
METHOD_KEYS = frozenset().union(*METHOD_DEFAULTS.values(), *_OTHER_METHOD_KEYS.values())

# SB3's constructor arguments that can be stored as JSON and that a study does not set itself.
_SB3_SHARED = {"use_sde", "sde_sample_freq", "ent_coef"}
_OTHER_KEYS = {
    "ppo": _SB3_SHARED
    | {"clip_range", "clip_range_vf", "normalize_advantage", "vf_coef", "max_grad_norm", "target_kl"},
    "sac": _SB3_SHARED | {"buffer_size", "target_update_interval", "target_entropy", "use_sde_at_warmup"},
    "td3": {"buffer_size", "policy_delay", "target_policy_noise", "target_noise_clip"},
    "dqn": {"buffer_size", "tau", "exploration_initial_eps", "max_grad_norm"},
}
_COUNTS = {"n_envs", "n_steps", "batch_size", "n_epochs", "buffer_size", "train_freq", "policy_delay"}
_COUNTS |= {"target_update_interval"}
_WHOLE = _COUNTS | {"learning_starts", "gradient_steps", "sde_sample_freq"}
_FRACTIONS = {"gamma", "gae_lambda", "tau", "cost_limit", "target_rate", "clearance"}
_FRACTIONS |= {"exploration_fraction", "exploration_initial_eps", "exploration_final_eps"}
_FLAGS = {"anneal_learning_rate", "normalize_reward", "normalize_advantage", "use_sde", "use_sde_at_warmup"}


def defaults(algo: str, method: str) -> dict[str, Any]:
    return copy.deepcopy(ALGO_DEFAULTS[algo] | METHOD_DEFAULTS[method])


def resolve(algo: str, method: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Every hyperparameter of one run. `ppo.gamma` applies to PPO alone, and wins over `gamma`."""
    if method == "taught" and algo != "ppo":
        raise ValueError(f"the method taught needs ppo, got {algo}: train {algo} by the method shielded")
    values = defaults(algo, method)
    for name in sorted(overrides, key=lambda name: "." in name):
        if name in _names(algo, method):
            key = name.rpartition(".")[2]
            value = _checked(algo, key, overrides[name])
            values[key] = values[key] | value if key == "policy_kwargs" else value
    if "multiplier_rate" in values:
        if overrides.keys() & {"multiplier_gain", f"{algo}.multiplier_gain"}:
            raise ValueError(
                "give multiplier_gain, for the PID multiplier, or multiplier_rate, for plain dual ascent, "
                "not both"
            )
        del values["multiplier_gain"]
    return values


def check_names(overrides: Mapping[str, Any], algos: Sequence[str], methods: Sequence[str]) -> None:
    """Refuse an override that no run of the study would use."""
    known = {name for algo in algos for method in methods for name in _names(algo, method)}
    for name in overrides:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            choices = ", ".join(sorted(key for key in known if "." not in key))
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise ValueError(
                f"no run of this study ({', '.join([*algos, *methods])}) has a hyperparameter {name!r}. "
                f"{hint}The choices are: {choices}"
            )


def _names(algo: str, method: str) -> set[str]:
    keys = {*ALGO_DEFAULTS[algo], *_OTHER_KEYS[algo], *METHOD_DEFAULTS[method]}
    keys |= _OTHER_METHOD_KEYS.get(method, set())
    return keys | {f"{algo}.{key}" for key in keys}


def _checked(algo: str, key: str, value: Any) -> Any:
    """The value as it will be read back from a stored run."""
    try:
        value = json.loads(json.dumps(value, allow_nan=False, default=lambda array: array.tolist()))
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"{key}={value!r} cannot be stored with the run: use finite numbers, strings, lists and dicts "
            '(name an activation as {"activation_fn": "ReLU"})'
        ) from None
    if key in _WHOLE and isinstance(value, float) and value.is_integer():
        value = int(value)
    if expected := _expectation_missed(algo, key, value):
        raise ValueError(f"{key} must be {expected}, got {value!r}")
    return value


def _expectation_missed(algo: str, key: str, value: Any) -> str | None:
    if key == "policy_kwargs":
        return None if isinstance(value, dict) else 'a dict, such as {"net_arch": [128, 128]}'
    if key in _FLAGS:
        return None if isinstance(value, bool) else "true or false"
    if algo == "sac" and key in ("ent_coef", "target_entropy") and str(value).startswith("auto"):
        return None
    if value is None and key in ("clip_range_vf", "target_kl"):
        return None
    if type(value) not in ((int,) if key in _WHOLE else (int, float)):
        return "a whole number" if key in _WHOLE else "a number"
    if key == "exploration_fraction" and value == 0:  # SB3 would divide by it, at the first step
        return "above 0"
    special_lows = {"gradient_steps": -1, "sde_sample_freq": -1, "target_entropy": -math.inf}
    low = special_lows.get(key, int(key in _COUNTS))
    high = 1 if key in _FRACTIONS else MAX_ENVS if key == "n_envs" else math.inf
    if low <= value <= high:
        return None
    return f"at least {low}" if high == math.inf else f"between {low} and {high}"
