"""What the benchmark times: the filter, and the baselines beside it."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

from pcbf_gym.benchmark.baseline import Design
from pcbf_gym.benchmark.cases import Case
from pcbf_gym.model import FiniteSet, Plant
from pcbf_gym.safety import SafetyFilter

FILTER, RECIPE, FATROP, DIRECT_QP = "filter", "recipe", "fatrop", "direct QP"
CBFPY, CBFPY_QPAX = "cbfpy", "cbfpy on qpax"  # on its fastest solver, ElastiQP, and on its default one
TIME_LIMIT = 0.002
LIMITED = f"filter with time_limit={TIME_LIMIT}"

RECOVER = (FILTER, RECIPE)  # the others have no slack


def has_cbfpy() -> bool:
    return all(find_spec(module) for module in ("cbfpy", "elastiqp"))


def contenders_for(case: Case) -> list[str]:
    """With discrete actions the paper's problem has integers, which none of these solvers takes."""
    if isinstance(case.plant.input_set, FiniteSet):
        return [FILTER]
    one_stage = DIRECT_QP if case.plant.is_linear else FATROP
    return [FILTER, RECIPE, one_stage, *[CBFPY] * (case.ode is not None and has_cbfpy())]


def builder(contender: str, case: Case) -> Callable[[Design], Any]:
    """What builds an object with `filter` and `reset`. Each contender imports only what it needs."""
    if contender in (FILTER, LIMITED):
        options: dict[str, Any] = {"time_limit": TIME_LIMIT} if contender == LIMITED else {}
        return lambda design: _with_parameters(SafetyFilter(design.plant, **options), design.plant)
    if contender in (CBFPY, CBFPY_QPAX):
        from pcbf_gym.benchmark.cbfpy_baseline import CbfpyFilter

        return lambda design: CbfpyFilter(case, "elastiqp" if contender == CBFPY else "qpax")
    if contender == DIRECT_QP:
        from pcbf_gym.benchmark.qp_baseline import DirectQp

        return DirectQp
    if case.plant.is_linear:
        from pcbf_gym.benchmark.cvxpy_baseline import CvxpyRecipe

        return CvxpyRecipe
    from pcbf_gym.benchmark.casadi_baselines import FatropFilter, IpoptRecipe

    return IpoptRecipe if contender == RECIPE else FatropFilter


def _with_parameters(safety: SafetyFilter, plant: Plant) -> Any:
    """The filter is given the typical parameters at every call. The baselines have them built in."""
    if plant.parameters is None:
        return safety
    return SimpleNamespace(
        filter=partial(safety.filter, parameters=plant.parameters),
        filter_batch=partial(safety.filter_batch, parameters=plant.parameters),
        reset=safety.reset,
    )
