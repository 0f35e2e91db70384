"""Everything that a release offered is still offered. Later releases may only add to it.

Each `fixtures/surface-<commit>.json` is what `surface()` gave on that commit. Never regenerate one.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, Plant, Polytope, SafetyFilter, VectorPCBFShield, cli, plants

MODULES = ["", ".analysis", ".analysis.trials", ".cli", ".environments", ".model", ".plants", ".report"]
MODULES += [".identification", ".safety", ".shield", ".training"]
COMMANDS = ["compare", "report", "evaluate", "check", "paper", "bench"]
PLANTS = ["linear", "nonlinear", "cartpole", "quadrotor_2d", "car", "quadrotor_linear"]
RELEASES = ["3c241d7", "ecbd33a", "19a7c80", "5ef6162", "1e755d9"]
# Defaults of zero that became None, which means "as the plant was measured". A released call keeps its
# meaning unless it ignored a measured delay or noise, which was unsafe. safety/test_delay.py shows both.
AS_MEASURED = {
    (f"{name}.__init__", option): zero
    for name in ("SafetyFilter", "PCBFShield", "VectorPCBFShield", "VecPCBFShield")
    for option, zero in (("delay", "0"), ("state_error", "0.0"))
}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in found
    ]


def own_members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("pcbf_gym")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_") or name == "__init__"}
    return names | (
        {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    )


def names_and_signatures():
    found = {}
    for module in (importlib.import_module(f"pcbf_gym{suffix}") for suffix in MODULES):
        for name in module.__all__:
            members = {f"{module.__name__}.{name}": (value := getattr(module, name))}
            if inspect.isclass(value):
                members |= {f"{name}.{each}": getattr(value, each, None) for each in own_members(value)}
            for path, member in members.items():
                found[path] = parameters(member) if inspect.isroutine(member) and callable(member) else None
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        cli.main([command, "--help"])
    return sorted(set(re.findall(r"--[a-z][a-z-]*", text.getvalue().split("\n\n")[0])))


def public(instance):
    return sorted(name for name in vars(instance) if not name.startswith("_"))


def info_types(env):
    first = env.reset(seed=0)[1]
    later = env.step(np.zeros(env.action_space.shape, np.float32))[-1]
    return sorted(
        f"{call} {key}: {type(value).__name__}"
        for call, info in (("reset", first), ("step", later))
        for key, value in info.items()
    )


@cache
def surface():
    safety, shield = SafetyFilter(plants.linear()), PCBFShield(gym.make("PCBFLinear-v0"))
    vector = VectorPCBFShield(gym.make_vec("PCBFLinear-v0", 2))
    lists = {
        "ids": sorted(name for name in gym.registry if name.startswith("PCBF")),
        "plain info": info_types(gym.make("PCBFLinear-v0")),
        "shield info": info_types(shield),
        "vector info": info_types(vector),
        "filter": public(safety),
        "terminal": [
            name
            for name in ("kind", "description", "proved", "set", "gain")
            if hasattr(safety.terminal, name)
        ],
        "plant": public(plants.linear().replace()),
        "polytope": public(plants.linear().state_set.reduced()),
        "shield": public(shield),
        "environment": public(shield.unwrapped),
    }
    built_in = {name: getattr(plants, name)() for name in PLANTS}
    return {
        "signatures": names_and_signatures(),
        "lists": lists | {f"pcbf-gym {command}": flags(command) for command in COMMANDS},
        # Tasks and starts are built on these, so the built-in ids' rewards depend on them.
        "numbers": {
            name: np.concatenate([*plant.equilibrium, plant.state_scale, plant.input_scale]).tolist()
            for name, plant in built_in.items()
        },
    }


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads((Path(__file__).parent / "fixtures" / f"surface-{request.param}.json").read_text())


def test_every_released_call_still_binds_the_same_way(released):
    now = surface()["signatures"]
    assert not released["signatures"].keys() - now.keys()
    for path, before in released["signatures"].items():
        if before is None:
            continue
        # An argument that was required may gain a default: every released call gives it anyway.
        required = {name for name, _, default in before if default is None}
        after = [[name, kind, None if name in required else default] for name, kind, default in now[path]]
        before = [
            [name, kind, "None" if default == AS_MEASURED.get((path, name), "") else default]
            for name, kind, default in before
        ]
        positional = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert after[: len(positional)] == positional, path
        assert all(each in after for each in before), path
        added = [each for each in after if each not in before]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), path


def test_every_released_id_flag_attribute_and_info_key_is_still_there(released):
    for name, before in released["lists"].items():
        assert not set(before) - set(surface()["lists"][name]), name


@pytest.mark.parametrize("name", PLANTS)
def test_the_built_in_plants_keep_their_equilibria_and_scales(name, released):
    assert surface()["numbers"][name] == pytest.approx(released["numbers"][name], abs=1e-9)


def test_a_users_plant_with_an_open_state_keeps_its_equilibrium_and_scales():
    sets = {"state_set": Polytope.box([-1, -np.inf], [2, np.inf]), "input_set": Polytope.box(-1, 2)}
    plant = Plant.continuous(lambda x, u: [x[1], u[0] - x[1] - np.sin(x[0])], 0.1, **sets)
    found = np.concatenate([*plant.equilibrium, plant.state_scale])
    assert found == pytest.approx([0.510180069, 0.0, 0.488334393, 1.5, 0.566018405], abs=1e-8)
