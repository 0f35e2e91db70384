"""The report's sentences: its answer, and how to reproduce it."""

import json
import shlex
from collections import defaultdict
from collections.abc import Iterator, Sequence

from pcbf_gym.report.comparison import (
    Comparison,
    calibrations,
    ended_under_correction,
    errors_beyond_bound,
    mean_return,
    pooled,
    total,
)
from pcbf_gym.report.formats import format_number
from pcbf_gym.report.limits import verdict
from pcbf_gym.training.hyperparameters import defaults
from pcbf_gym.training.study.stored.runs import Run

_RECOMMENDED = ("shielded", "taught")  # the methods whose figures the answer gives


def answer(comparisons: Sequence[Comparison]) -> str:
    """What the study found, in one sentence, and what a measured model cost."""
    if not comparisons:
        return "No training run has finished."
    runs = [run for comparison in comparisons for group in comparison.methods.values() for run in group]
    shielded = [run for run in runs if run.settings.shielded]
    plain = [run for run in runs if not run.settings.shielded]
    clauses = [
        f"{who} had {_violations(group)}"
        for who, group in (
            ("agents trained behind the shield", shielded),
            ("agents trained without it", plain),
        )
        if group
    ]
    sentence = ", and ".join(clauses) if shielded else clauses[0].replace("without it", "without the shield")
    if reached := list(_shares_of_the_ceiling(comparisons)):
        sentence += f"; {' and '.join(reached)} of a constrained MPC's return"
    return " ".join([f"{sentence[0].upper()}{sentence[1:]}.", *_about_the_model(comparisons, shielded)])


def findings(comparisons: Sequence[Comparison]) -> list[str]:
    """Whether the baselines met their limit, and how far the shielded agents lean on the shield."""
    return [*_about_the_limits(comparisons), *_about_leaning(comparisons), *_about_falls(comparisons)]


def commands(comparisons: Sequence[Comparison]) -> list[str]:
    """Commands that make these runs again, rebuilt from their stored settings."""
    envs_by_options: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for comparison in comparisons:
        methods_by_seeds: dict[int, list[Run]] = defaultdict(list)
        for runs in comparison.methods.values():
            methods_by_seeds[runs[-1].settings.seed + 1].append(runs[0])
        for seeds, firsts in methods_by_seeds.items():
            envs_by_options[_options(comparison.algo, seeds, firsts)].append(comparison.env)
    return [
        shlex.join(["pcbf-gym", "compare", "--env", *envs, *rest]) for rest, envs in envs_by_options.items()
    ]


def versions(runs: Sequence[Run]) -> dict[str, list[str]]:
    """Each package's versions: more than one if the study was resumed after an upgrade."""
    found: dict[str, set[str]] = defaultdict(set)
    for run in runs:
        for package, version in run.versions.items():
            found[package].add(version)
    return {package: sorted(numbers) for package, numbers in found.items()}


def _shares_of_the_ceiling(comparisons: Sequence[Comparison]) -> Iterator[str]:
    for method in _RECOMMENDED:
        shares = [
            mean_return(pooled(comparison.methods[method], "shield_on")) / ceiling
            for comparison in comparisons
            if method in comparison.methods and (ceiling := comparison.ceiling)
        ]
        if shares:
            yield f"the {method} method reached {_span(shares)}"


def _about_the_limits(comparisons: Sequence[Comparison]) -> Iterator[str]:
    for method in ("penalty", "lagrangian"):
        verdicts = [verdict(each.methods[method], each) for each in comparisons if method in each.methods]
        if not verdicts:
            continue
        limit = f"its limit of {_span([each.limit for each in verdicts], '.2%')}"
        met = sum(each.met for each in verdicts)
        outcome = f"met {limit}" if met else f"missed {limit}"
        if 0 < met < len(verdicts):
            outcome += f" in {met} of {len(verdicts)} comparisons"
        rates = _span([each.rate for each in verdicts], ".2%")
        yield f"The {method} baseline {outcome}, ending with {rates} of steps in violation."


def _about_leaning(comparisons: Sequence[Comparison]) -> Iterator[str]:
    clauses = []
    for method in _RECOMMENDED:
        played = [
            pooled(each.methods[method], "shield_off") for each in comparisons if method in each.methods
        ]
        if rates := [total(episodes, "violations") / total(episodes, "length") for episodes in played]:
            clauses.append(f"{method} agents violated on {_span(rates, '.2%')}")
    if clauses:
        yield f"With the shield off, {' and '.join(clauses)} of held-out steps."


def _about_falls(comparisons: Sequence[Comparison]) -> Iterator[str]:
    runs = [run for each in comparisons for group in each.methods.values() for run in group]
    episodes = [each for each in pooled(runs, "training") if each.ended_under_correction is not None]
    if count := ended_under_correction(episodes):
        yield f"Of {len(episodes):,} training episodes behind the shield, {count:,} ended under a correction."


def _span(shares: Sequence[float], spec: str = ".1%") -> str:
    return " to ".join(dict.fromkeys(format_number(share, spec) for share in (min(shares), max(shares))))


def _about_the_model(comparisons: Sequence[Comparison], shielded: list[Run]) -> Iterator[str]:
    if records := calibrations(comparisons).values():
        count, steps = (sum(record[key] for record in records) for key in ("violations", "steps"))
        yield (
            f"Before that, collecting data for the shield's model cost {_counted(count, 'violation')} "
            f"in {_counted(steps, 'step')}."
        )
    beyond = errors_beyond_bound(pooled(shielded, "training"))
    if beyond or (records and beyond is not None):
        yield f"In training, the model's error was beyond its bound on {_counted(beyond or 0, 'step')}."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _violations(runs: list[Run]) -> str:
    episodes = pooled(runs, "training")
    count, inherited = total(episodes, "violations"), total(episodes, "inherited_violations")
    text = (
        f"{_counted(count, 'violation')} in {total(episodes, 'length'):,} steps ({len(episodes):,} episodes)"
    )
    return f"{text}, besides {inherited:,} inherited from unsafe starts" if inherited else text


def _options(algo: str, seeds: int, runs: list[Run]) -> tuple[str, ...]:
    settings = runs[0].settings
    overrides = {
        key: value
        for run in runs
        for key, value in run.settings.hyperparameters.items()
        if (key, value) not in defaults(algo, run.settings.method).items()
    }
    assignments = [f"{key}={json.dumps(value, separators=(',', ':'))}" for key, value in overrides.items()]
    return (
        *("--algo", algo, "--methods", *(run.settings.method for run in runs)),
        *(
            "--steps",
            str(settings.steps),
            "--seeds",
            str(seeds),
            "--eval-episodes",
            str(settings.eval_episodes),
        ),
        *(("--start", "unsafe") if settings.start == "unsafe" else ()),
        *(("--set", *assignments) if assignments else ()),
    )
