"""Running the benchmark's sections, and what they yield."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec

from tqdm import tqdm

from pcbf_gym.analysis.features import features_of
from pcbf_gym.benchmark.cases import BUILT_IN, MUJOCO, PAPER_PLANTS, PLANTS, Case
from pcbf_gym.benchmark.comparison import Comparison, compare
from pcbf_gym.benchmark.contenders import CBFPY, CBFPY_QPAX, FILTER, LIMITED, contenders_for, has_cbfpy
from pcbf_gym.benchmark.growth import enlarged
from pcbf_gym.benchmark.recording import BANG_BANG, BATCH, RECOVERY
from pcbf_gym.benchmark.simulators import TwinTiming, time_twin
from pcbf_gym.environments.registration import ENV_IDS
from pcbf_gym.simulated.velocity_tasks import TASKS

# The plants that each section covers when none are named.
SECTIONS = {
    "steps": PLANTS,
    "batch": PAPER_PLANTS,
    "growth": PAPER_PLANTS,
    "time-limit": ("car",),
    "training": (*PAPER_PLANTS, "cartpole", "point_robot"),
    "simulators": (),
}

_GROWTH_LENGTH = _TWIN_TRAINING_LENGTH = 0.5
_ALSO_ON_QPAX = "cartpole"  # one plant shows what the choice of cbfpy's solver is worth

Runs = dict[str, list[tuple[int, float]]]  # of each kind of training: every run's steps and seconds


@dataclass
class Results:
    """By plant. An enlarged plant has an entry of its own."""

    length: float
    comparisons: dict[str, Comparison] = field(default_factory=dict)
    training: dict[str, Runs] = field(default_factory=dict)
    simulators: dict[str, TwinTiming] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def run_benchmark(
    plant_names: Sequence[str] | None = None,
    sections: Collection[str] = SECTIONS,
    workloads: Sequence[str] = (BANG_BANG, RECOVERY),
    length: float = 1.0,
    time_training: Callable[[str, float], Runs] | None = None,
) -> Results:
    """`time_training(environment id, length)` is passed in because it needs torch."""
    results = Results(length)
    for name in (
        progress := tqdm(dict.fromkeys(plant_names or PLANTS), unit="plant", disable=None, leave=False)
    ):
        progress.set_description(name)
        own = {section for section in sections if plant_names or name in SECTIONS[section]}
        if own - {"training"}:
            _time_steps(results, name, own, workloads)
        if "training" not in own:
            continue
        if time_training is None:
            results.note("PPO was skipped: it needs `pip install 'pcbf-gym[train]'`.")
        elif name in BUILT_IN:
            results.training[name] = time_training(ENV_IDS[BUILT_IN.index(name)], length)
        else:
            results.note(f"PPO was skipped on {name}, which has no built-in task.")
    if "simulators" in sections and not plant_names:
        _time_simulators(results, time_training if "training" in sections else None)
    return results


def _time_simulators(results: Results, time_training: Callable[[str, float], Runs] | None) -> None:
    if not find_spec("mujoco"):
        results.note("The simulators were skipped: they need `pip install 'pcbf-gym[sim]'`.")
        return
    for robot in TASKS:
        env_id = f"PCBF{robot}Velocity-v0"
        results.simulators[robot] = time_twin(env_id, results.length)
        if time_training is not None:
            results.training[robot] = time_training(env_id, _TWIN_TRAINING_LENGTH * results.length)


def _time_steps(results: Results, name: str, sections: set[str], workloads: Sequence[str]) -> None:
    if name == MUJOCO and not find_spec("mujoco"):
        results.note(f"{name} was skipped: it needs `pip install 'pcbf-gym[sim]'`.")
        return
    case = Case.named(name)
    wanted = {"steps": workloads, "growth": [BANG_BANG], "batch": [BATCH]}
    own = list(dict.fromkeys(each for key in wanted if key in sections for each in wanted[key]))
    names = contenders_for(case) if own else []
    if names == [FILTER]:
        results.note(f"{name} has no baseline: none of these solvers takes discrete actions.")
    if own and case.ode and not has_cbfpy():
        results.note("cbfpy was skipped: it needs `pip install 'pcbf-gym[bench]'`.")
    names += [CBFPY_QPAX] * (name == _ALSO_ON_QPAX and CBFPY in names) + [LIMITED] * (
        "time-limit" in sections
    )
    results.comparisons[name] = compare(case, names, own, results.length, in_full="steps" in sections)
    if "growth" in sections:
        _time_growth(results, name, case)


def _time_growth(results: Results, name: str, case: Case) -> None:
    if features_of(case.plant) or case.plant.disturbance_set is not None:
        results.note(f"Growth was skipped on {name}: only a plant with boxes and nothing else is enlarged.")
        return
    for change, plant in enlarged(case.plant).items():
        larger, length = Case(plant), _GROWTH_LENGTH * results.length
        results.comparisons[f"{name}, {change}"] = compare(
            larger, contenders_for(larger), [BANG_BANG], length, in_full=False
        )
