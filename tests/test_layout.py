"""Imports point up the list of layers, never down and never in a circle.

They are read from the source, so those inside functions or under TYPE_CHECKING count too.
"""

import ast
import graphlib
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["moved", "arrays", "riccati"]
LAYERS += ["compile", "sets", "tracing", "learning", "model", "safety", "plants", "environments"]
LAYERS += ["simulated", "shield", "identification", "analysis", "training", "report", "benchmark", "cli"]
LAYERS += ["__main__"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "pcbf_gym").rglob("*.py"))
}


def imported_by(source, package):
    """The modules that the source imports. `from a import b` gives `a.b` if that is a module of ours."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            members = [f"{origin}.{alias.name}" for alias in node.names]
            found |= {member if member in FILES else origin for member in members}
    return found


@cache
def imports():
    return {
        name: imported_by(path.read_text(encoding="utf-8"), ".".join(path.parent.relative_to(ROOT).parts))
        for name, path in FILES.items()
    }


def layer(module):
    """The package itself re-exports everything up to identification."""
    return "identification" if module == "pcbf_gym" else module.split(".")[1]


def test_hidden_imports_are_seen():
    source = "def f():\n    from . import tasks\nif TYPE_CHECKING:\n    from pcbf_gym import Plant\n"
    assert imported_by(source, "pcbf_gym.environments") == {"pcbf_gym.environments.tasks", "pcbf_gym"}


def test_no_import_points_down():
    assert {layer(name) for name in FILES} <= set(LAYERS)
    downward = [
        f"{name} imports {other}"
        for name, others in imports().items()
        for other in sorted(others & FILES.keys())
        if LAYERS.index(layer(other)) > LAYERS.index(layer(name))
    ]
    assert not downward


@pytest.mark.parametrize("name", sorted({layer(name) for name in FILES}))
def test_no_imports_form_a_circle(name):
    """A circle through several layers would have to point down somewhere."""
    inside = {module for module in FILES if layer(module) == name}
    try:
        graphlib.TopologicalSorter({module: imports()[module] & inside for module in inside}).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


@pytest.mark.parametrize(
    ("library", "allowed"),
    [
        ("gymnasium", LAYERS[LAYERS.index("environments") :]),
        ("torch", ["training"]),
        ("stable_baselines3", ["training"]),
    ],
)
def test_a_library_stays_in_its_layers(library, allowed):
    users = [name for name, others in imports().items() if library in {each.split(".")[0] for each in others}]
    assert users and not [name for name in users if layer(name) not in allowed]
