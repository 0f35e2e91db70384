"""PPO on the velocity tasks, behind the shield and with a Lagrangian, as the table of docs/simulators.md.

python -m experiments.velocity_study                              # the runs that the results file lacks
python -m experiments.velocity_study --only Hopper:shielded:0     # just that one, if it is lacking
python -m experiments.velocity_study --only                       # none: print the table
"""

import argparse
import csv
from pathlib import Path
from statistics import fmean
from typing import Any

from experiments.worlds_evidence import table_row
from pcbf_gym.report.comparison import ended_under_correction, mean_return, total
from pcbf_gym.report.limits import late_episodes
from pcbf_gym.training.hyperparameters import resolve
from pcbf_gym.training.study.agent import one_torch_thread
from pcbf_gym.training.study.evaluation import Phase, play
from pcbf_gym.training.study.settings import RunSettings
from pcbf_gym.training.study.subject import Subject
from pcbf_gym.training.study.train import train

RESULTS = Path(__file__).with_suffix(".csv")
# Steps and seeds.
BUDGETS = {"HalfCheetah": (1_000_000, 3), "Hopper": (1_000_000, 3)}
BUDGETS |= dict.fromkeys(("Swimmer", "Walker2d", "Ant"), (200_000, 1))
METHODS = ("shielded", "lagrangian")
# The same for every robot and method.
PPO = {
    "n_envs": 16,
    "n_steps": 128,
    "batch_size": 256,
    "n_epochs": 8,
    "gamma": 0.99,
    "gae_lambda": 0.95,
    "learning_rate": 6e-4,
    "policy_kwargs": {"activation_fn": "Tanh"},
}
HELD_OUT_EPISODES = 10
RUNS = [
    f"{robot}:{method}:{seed}"
    for seed in range(max(seeds for _, seeds in BUDGETS.values()))
    for robot, (_, seeds) in BUDGETS.items()
    for method in METHODS
    if seed < seeds
]
COLUMNS = ("robot", "method", "seeds × steps", "violations in training", "return, end of training")
COLUMNS_HELD_OUT = ("return, held out", "cost an episode", "ended under a correction", "twin steps a step")


def run(name: str, steps: int | None = None, episodes: int = HELD_OUT_EPISODES) -> dict[str, Any]:
    """One row of the results. Held-out episodes have the shield on or off, as in training."""
    robot, method, seed = name.split(":")
    subject, options = Subject.named(f"PCBF{robot}Velocity-v0"), resolve("ppo", method, PPO)
    steps = steps or BUDGETS[robot][0]
    settings = RunSettings(subject.spec.id, method, episodes, "ppo", int(seed), steps, "safe", options)
    with one_torch_thread():
        trained = train(settings, subject)
        played = play(subject, lambda env, seed: trained.agent, Phase(settings.shielded, "safe"), episodes)
    held_out, facts = [each.episode for each in played], trained.facts
    late = [
        each for each in late_episodes(trained.episodes, facts["steps"]) if each.finished
    ] or trained.episodes
    return {
        "run": name,
        "steps": facts["steps"],
        "violations": total(trained.episodes, "violations"),
        "episodes": len(trained.episodes),
        "ended_under_correction": ended_under_correction(trained.episodes) or 0,
        "corrections": total(trained.episodes, "interventions"),
        "twin_steps": facts.get("twin_steps", 0),
        "cpu_seconds": round(facts["cpu_seconds"]),
        "late_return": round(mean_return(late), 1),
        "held_out_return": round(mean_return(held_out), 1),
        "held_out_cost": total(held_out, "violations") / episodes,
        "held_out_length": total(held_out, "length") / episodes,
    }


def stored(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines())) if path.exists() else []


def append(path: Path, row: dict[str, Any]) -> None:
    with path.open("a", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, row, lineterminator="\n")
        if not file.tell():
            writer.writeheader()
        writer.writerow(row)


def table(rows: list[dict[str, str]]) -> str:
    """Counts are totals over the seeds, and returns are means."""
    lines = [table_row(*COLUMNS, *COLUMNS_HELD_OUT), table_row(*["---"] * len(COLUMNS + COLUMNS_HELD_OUT))]
    for robot, method in ((robot, method) for robot in BUDGETS for method in METHODS):
        if own := [row for row in rows if row["run"].startswith(f"{robot}:{method}:")]:
            lines.append(table_row(robot, method, *_cells(own, method == "shielded")))
    return "\n".join(lines)


def _cells(rows: list[dict[str, str]], is_shielded: bool) -> list[str]:
    means = {key: fmean(float(row[key]) for row in rows) for key in rows[0].keys() - {"run"}}
    return [
        f"{len(rows)} × {means['steps']:,.0f}",
        f"{len(rows) * means['violations']:,.0f}",
        f"{means['late_return']:,.0f}",
        f"{means['held_out_return']:,.0f}",
        f"{means['held_out_cost']:.1f}",
        f"{means['ended_under_correction'] / means['episodes']:.0%}" if is_shielded else "–",
        f"{means['twin_steps'] / means['steps']:.1f}" if is_shielded else "–",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train on the velocity tasks. Run it again to resume.")
    parser.add_argument("--only", nargs="*", choices=RUNS, default=RUNS, metavar="ROBOT:METHOD:SEED")
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args()
    for name in args.only:
        if name not in (row["run"] for row in stored(args.results)):
            append(args.results, run(name))
    print(table(stored(args.results)))
