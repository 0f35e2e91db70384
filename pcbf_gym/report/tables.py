"""The report's tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from pcbf_gym.report.comparison import (
    Comparison,
    as_trained,
    calibrations,
    ended_under_correction,
    errors_beyond_bound,
    mean_return,
    pooled,
    total,
)
from pcbf_gym.report.formats import Cell, Column, Table
from pcbf_gym.report.limits import baselines, verdict
from pcbf_gym.report.statistics import Estimate, estimate
from pcbf_gym.training.study.episodes import Episode
from pcbf_gym.training.study.stored.runs import Run

HEADLINES = ("results", "limits")  # shown in the terminal, and above the figures

_COUNT, _RETURN, _SHARE = ",.0f", ",.1f", ".1%"
_BUDGET_TOLERANCE = 1e-4  # times 1 + V*: the accuracy to which V* is computed
_GROUP = [Column("environment"), Column("algorithm"), Column("method")]
_COST = [Column("calibration violations", _COUNT), Column("calibration steps", _COUNT)]
_BEYOND = Column("steps beyond the error bound", _COUNT)
_RECOVERY = [
    Column("recovered", _SHARE),
    Column("steps to recover", ".1f"),
    Column("inherited violations", _COUNT),
    Column("later violations", _COUNT),
    Column("total violation", ",.3f"),
    Column("budget V*", ",.3f"),
    Column("within budget", _SHARE),
]


def all_tables(comparisons: Sequence[Comparison]) -> list[Table]:
    """The headline tables first. Tables with nothing to say are left out."""
    builders = (results, limits, calibration, training, falls, evaluation, recovery, time_cost)
    tables = [build(comparisons) for build in builders]
    return [table for table in tables if table.rows]


def results(comparisons: Sequence[Comparison]) -> Table:
    rows: list[list[Cell]] = []
    cost_columns = _COST if calibrations(comparisons) else []
    for comparison in comparisons:
        ceiling = comparison.ceiling
        for names, runs in _by_method([comparison], references=True):
            episodes = pooled(runs, "training")
            counts = (total(episodes, "violations"), len(runs), total(episodes, "length"), len(episodes))
            violations, *sizes = counts if episodes else (None,) * len(counts)
            on, off = _returns(runs, "shield_on"), _returns(runs, "shield_off")
            share = on.mean / ceiling if on and ceiling else None
            cost = _cost(comparison if runs[0].settings.shielded else None)[: len(cost_columns)]
            rows.append([*names, violations, *cost, on, share, off, *sizes])
    columns = [
        Column("training violations", _COUNT),
        *cost_columns,
        Column("return, shield on", _RETURN),
        Column("share of MPC", _SHARE),
        Column("return, shield off", _RETURN),
        *(Column(title, _COUNT) for title in ("seeds", "training steps", "training episodes")),
    ]
    note = (
        "Counts are totals over all seeds. Returns are the task's own, with no penalty, on held-out "
        "episodes: the mean over seeds and, given two or more, its 95% bootstrap interval. A random agent is "
        "the floor, and a constrained MPC that knows the task is the ceiling; the share is that of the "
        "return with the shield on. With the shield off, an agent can pass the MPC by violating."
    )
    if cost_columns:
        note += " Calibration is the data that the shield's model cost before training, once for all seeds."
    reasons = {each.env: each.first.environment.get("no_mpc") for each in comparisons if not each.mpc}
    note += "".join(f" {env} has no MPC: {reason}." for env, reason in reasons.items() if reason)
    return Table("results", "Results", note, _GROUP + columns, rows)


def limits(comparisons: Sequence[Comparison]) -> Table:
    rows: list[list[Cell]] = []
    for comparison in comparisons:
        for names, runs in _by_method([replace(comparison, methods=baselines(comparison))]):
            found, alone = verdict(runs, comparison), [verdict([run], comparison) for run in runs]
            seeds_within = sum(each.met for each in alone)
            rows.append([*names, found.word, found.rate, found.limit, seeds_within, len(runs), found.steps])
    columns = [
        Column("met its limit"),
        Column("final violation rate", ".2%"),
        Column("limit", ".2%"),
        *(Column(title, _COUNT) for title in ("seeds within it", "seeds", "steps judged")),
    ]
    note = (
        "The share of steps in violation, inherited ones included, over the episodes that ended in the last "
        "tenth of training, with the seeds pooled. The limit is the Lagrangian's cost_limit, or its default "
        "if the study has no Lagrangian. A baseline that misses it may owe some of its return to violating."
    )
    return Table("limits", "Baselines against their limit", note, _GROUP + columns, rows)


def calibration(comparisons: Sequence[Comparison]) -> Table:
    columns = {
        "method": Column("method"),
        "steps": Column("simulator steps", _COUNT),
        "violations": Column("violations", _COUNT),
        "held_out_steps": Column("held-out steps", _COUNT),
        "held_out_beyond": Column("held-out steps beyond the bound", _COUNT),
        "confidence_bound": Column("share beyond, at most", ".2%"),
    }
    rows = [[env, *(record[key] for key in columns)] for env, record in calibrations(comparisons).items()]
    note = (
        "The shield's bound on its model's error was measured, not proved. Collecting the data took these "
        "steps and violations, which no other count includes. The last column holds with 95% confidence."
    )
    return Table("calibration", "Measuring the model", note, [_GROUP[0], *columns.values()], rows)


def training(comparisons: Sequence[Comparison]) -> Table:
    def per_step(field: str) -> Callable[[list[Episode]], float]:
        return lambda episodes: total(episodes, field) / total(episodes, "length")

    measures: list[tuple[Column, Callable[[list[Episode]], float]]] = [
        (Column("violations a run", _COUNT), lambda episodes: total(episodes, "violations")),
        (Column("steps in violation", ".2%"), per_step("violations")),
        (
            Column("episodes with a violation", _SHARE),
            lambda episodes: fmean(e.violations > 0 for e in episodes),
        ),
        (
            Column("inherited violations a run", _COUNT),
            lambda episodes: total(episodes, "inherited_violations"),
        ),
        (Column("steps with an intervention", _SHARE), per_step("interventions")),
        (Column("fallbacks a run", _COUNT), lambda episodes: total(episodes, "fallbacks")),
    ]
    rows: list[list[Cell]] = [
        [
            *names,
            *(estimate([measure(run.episodes["training"]) for run in runs]) for _, measure in measures),
            errors_beyond_bound(pooled(runs, "training")),
        ]
        for names, runs in _by_method(comparisons)
    ]
    note = (
        "A violation is a step that ends outside the state set, by any amount. Those that follow an unsafe "
        "start, before the safe set is first reached, are inherited and counted apart. Steps on which the "
        "model was further off than the shield allows for are a total over all seeds."
    )
    columns = [*_GROUP, *(column for column, _ in measures), _BEYOND]
    return Table("training", "During training", note, columns, rows)


def falls(comparisons: Sequence[Comparison]) -> Table:
    rows: list[list[Cell]] = []
    for names, runs in _by_method(comparisons):
        for phase, label in (("training", "training"), ("shield_on", "held out")):
            episodes = pooled(runs, phase)
            if (count := ended_under_correction(episodes)) is not None:
                rows.append([*names, label, count, len(episodes), total(episodes, "length") / len(episodes)])
    titles = ("ended under a correction", "episodes", "steps an episode")
    note = (
        "Episodes that terminated within ten steps of a correction, in all seeds. In these the shield may "
        "have kept the constraints by letting the episode end."
    )
    columns = [*_GROUP, Column("phase"), *(Column(title, _COUNT) for title in titles)]
    return Table("falls", "Episodes that ended under a correction", note, columns, rows)


def evaluation(comparisons: Sequence[Comparison]) -> Table:
    rows: list[list[Cell]] = []
    for names, runs in _by_method(comparisons, references=True):
        on, off = pooled(runs, "shield_on"), pooled(runs, "shield_off")
        row: list[Cell] = [*names, len(on or off)]
        for episodes in (on, off):
            row += [total(episodes, field) if episodes else None for field in ("violations", "length")]
        rows.append(
            [*row, total(on, "interventions") / total(on, "length") if on else None, errors_beyond_bound(on)]
        )
    titles = ("violations, shield on", "steps, shield on", "violations, shield off", "steps, shield off")
    columns = [Column(title, _COUNT) for title in ("episodes each way", *titles)]
    columns += [Column("steps with an intervention", _SHARE), _BEYOND]
    note = "Totals over all seeds. Every agent acts deterministically, on the same held-out episodes."
    return Table("evaluation", "On held-out episodes", note, _GROUP + columns, rows)


def recovery(comparisons: Sequence[Comparison]) -> Table:
    rows: list[list[Cell]] = [
        [*names, side, len(episodes), *_recovery_cells(episodes)]
        for names, runs in _by_method(comparisons)
        for side in ("on", "off")
        if (episodes := pooled(runs, f"recovery_shield_{side}"))
    ]
    note = (
        "Episodes start outside the state set, where recovery is possible. Seeds are pooled. Recovered "
        "means that the safe set was reached. Total violation sums the distance outside over an episode; the "
        "shield keeps it within V* of the first state. Both are medians."
    )
    columns = [*_GROUP, Column("shield"), Column("episodes", _COUNT), *_RECOVERY]
    return Table("recovery", "From unsafe starts", note, columns, rows)


def time_cost(comparisons: Sequence[Comparison]) -> Table:
    def cpu_per_step(runs: list[Run]) -> float:
        return float(np.mean([run.training["cpu_seconds"] / run.training["steps"] for run in runs]))

    rows: list[list[Cell]] = []
    for comparison in comparisons:
        plain = comparison.methods.get("unshielded")
        for names, runs in _by_method([comparison]):
            seconds = [estimate([run.training[key] for run in runs]) for key in ("seconds", "cpu_seconds")]
            speed = estimate([_steps_per_second(run) for run in runs])
            rows.append(
                [*names, speed, *seconds, cpu_per_step(runs) / cpu_per_step(plain) if plain else None]
            )
    columns = [
        Column("steps a second", _COUNT),
        Column("seconds a run", _RETURN),
        Column("CPU seconds a run", _RETURN),
        Column("CPU time over unshielded", ".2f"),
    ]
    note = "Training alone, on one thread. CPU time depends less than the clock on what else the machine did."
    return Table("time", "Time cost", note, _GROUP + columns, rows)


def summary(comparisons: Sequence[Comparison]) -> Table:
    """A row for each trained agent. `eval_return` and `eval_violations` have the shield as in training."""
    records = [
        _summary_record(run, comparison)
        for comparison in comparisons
        for runs in comparison.methods.values()
        for run in runs
    ]
    columns = [Column(title) for title in records[0]] if records else []
    return Table("summary", "Runs", "", columns, [list(record.values()) for record in records])


def replay_table(title: str, played: Mapping[str, list[Episode]]) -> Table:
    """One agent's episodes, with the shield "on" or "off"."""
    unsafe = any(episode.steps_to_safety != 0 for episodes in played.values() for episode in episodes)
    any_beyond = any(map(errors_beyond_bound, played.values()))
    fields = ("length", "interventions", *(() if unsafe else ("violations",)))
    columns = [
        Column("shield"),
        Column("return", _RETURN),
        Column("episodes", _COUNT),
        Column("steps", _COUNT),
    ]
    columns += [Column(field, _COUNT) for field in fields[1:]]
    rows: list[list[Cell]] = [
        [
            side,
            mean_return(episodes),
            len(episodes),
            *(total(episodes, field) for field in fields),
            *(_recovery_cells(episodes) if unsafe else ()),
            *[errors_beyond_bound(episodes)] * any_beyond,
        ]
        for side, episodes in played.items()
    ]
    return Table(
        "replay", title, "", [*columns, *(_RECOVERY if unsafe else []), *[_BEYOND] * any_beyond], rows
    )


def _by_method(
    comparisons: Sequence[Comparison], references: bool = False
) -> Iterator[tuple[list[Cell], list[Run]]]:
    for comparison in comparisons:
        groups = dict(comparison.methods)
        if references:
            groups |= {
                name: [run] for name, run in (("random", comparison.random), ("MPC", comparison.mpc)) if run
            }
        for method, runs in groups.items():
            yield [comparison.env, comparison.algo.upper(), method], runs


def _cost(comparison: Comparison | None) -> list[Cell]:
    record = comparison.calibration if comparison else None
    return [record["violations"], record["steps"]] if record else [None, None]


def _returns(runs: list[Run], phase: str) -> Estimate | None:
    return estimate([mean_return(run.episodes[phase]) for run in runs]) if phase in runs[0].episodes else None


def _steps_per_second(run: Run) -> float:
    return run.training["steps"] / run.training["seconds"]


def _recovery_cells(episodes: list[Episode]) -> list[Cell]:
    steps = [episode.steps_to_safety for episode in episodes if episode.steps_to_safety is not None]
    sums, budgets = np.array([(e.total_violation, e.budget) for e in episodes], dtype=float).T
    known = ~np.isnan(budgets)
    within = sums[known] <= budgets[known] + _BUDGET_TOLERANCE * (1 + budgets[known])
    return [
        len(steps) / len(episodes),
        float(np.mean(steps)) if steps else None,
        total(episodes, "inherited_violations"),
        total(episodes, "violations"),
        float(np.median(sums)),
        float(np.median(budgets[known])) if known.any() else None,
        float(within.mean()) if known.any() else None,
    ]


def _summary_record(run: Run, comparison: Comparison) -> dict[str, Cell]:
    settings, episodes = run.settings, run.episodes["training"]
    record: dict[str, Cell] = {
        "env": settings.env,
        "algo": settings.algo,
        "method": settings.method,
        "seed": settings.seed,
        "steps": run.training["steps"],
        "train_violations": total(episodes, "violations"),
        "eval_return": mean_return(as_trained(run)),
        "eval_violations": total(as_trained(run), "violations"),
        "steps_per_second": _steps_per_second(run),
        "start": settings.start,
        "train_episodes": len(episodes),
        "train_inherited_violations": total(episodes, "inherited_violations"),
        "train_interventions": total(episodes, "interventions"),
        "train_cpu_seconds": run.training["cpu_seconds"],
        "eval_episodes": settings.eval_episodes,
    }
    for phase in ("shield_on", "shield_off"):
        played = run.episodes.get(phase)
        record[f"eval_return_{phase}"] = mean_return(played) if played else None
        record[f"eval_violations_{phase}"] = total(played, "violations") if played else None
    unsafe = run.episodes.get("recovery_shield_on")
    record["recovered_share"], record["steps_to_recover"] = (
        _recovery_cells(unsafe)[:2] if unsafe else (None, None)
    )
    record |= {"random_return": comparison.floor, "mpc_return": comparison.ceiling}
    record["calibration_violations"], record["calibration_steps"] = _cost(comparison)
    record["train_errors_beyond_bound"] = errors_beyond_bound(episodes)
    record["eval_errors_beyond_bound"] = errors_beyond_bound(run.episodes.get("shield_on", ()))
    found = verdict([run], comparison)
    record["final_violation_rate"] = found.rate
    record["cost_limit"], record["met_limit"] = (
        (None, None) if settings.shielded else (found.limit, found.word)
    )
    record["train_ended_under_correction"] = ended_under_correction(episodes)
    return record
