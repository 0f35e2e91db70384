"""Running the benchmark's sections, and what they yield."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from tqdm import tqdm

from pcbf_gym import plants
from pcbf_gym.benchmark.comparison import Comparison, compare
from pcbf_gym.benchmark.growth import enlarged
from pcbf_gym.benchmark.recording import BANG_BANG, BATCH, WORKLOADS

PAPER_PLANTS = ("linear", "nonlinear")
LARGER_PLANTS = ("cartpole", "quadrotor_2d", "car", "quadrotor_linear")
SECTIONS = ("steps", "batch", "growth", "training")

_GROWTH_LENGTH = 0.5


@dataclass
class Results:
    """By plant. `training` holds each kind of run's steps a second, a number a round."""

    length: float
    comparisons: dict[str, Comparison] = field(default_factory=dict)
    growth: dict[str, dict[str, Comparison]] = field(default_factory=dict)
    training: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def run_benchmark(
    plant_names: Sequence[str] | None = None,
    sections: Sequence[str] = SECTIONS,
    workloads: Sequence[str] = WORKLOADS,
    length: float = 1.0,
    time_training: Callable[[str, float], dict[str, list[float]]] | None = None,
) -> Results:
    """With no plants named, "steps" covers all six and the other sections the paper's two.

    `time_training(plant name, length)` is passed in because it needs torch.
    """
    results = Results(length)
    if "training" in sections and time_training is None:
        results.notes.append("PPO throughput was skipped: it needs `pip install 'pcbf-gym[train]'`.")
    names = dict.fromkeys(plant_names or PAPER_PLANTS + LARGER_PLANTS)
    for name in (progress := tqdm(names, unit="plant", disable=None, leave=False)):
        progress.set_description(name)
        own_sections = set(sections) if plant_names or name in PAPER_PLANTS else set(sections) & {"steps"}
        plant = getattr(plants, name)()
        own_workloads = [
            *(workloads if "steps" in own_sections else ()),
            *([BANG_BANG] if "growth" in own_sections else ()),
            *([BATCH] if "batch" in own_sections else ()),
        ]
        if own_workloads:
            results.comparisons[name] = compare(plant, list(dict.fromkeys(own_workloads)), length)
        if "growth" in own_sections:
            results.growth[name] = {
                change: compare(larger, [BANG_BANG], _GROWTH_LENGTH * length)
                for change, larger in enlarged(plant).items()
            }
        if "training" in own_sections and time_training is not None:
            results.training[name] = time_training(name, length)
    return results
