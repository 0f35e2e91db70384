"""The study behind docs/results.md and the README's picture. Run it again to resume.

python -m experiments.study --out runs/study --jobs 2 --picture docs/images/training.png
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

if not __package__:  # run as a file, it must still find `experiments` and `envs`
    sys.path.insert(0, str(Path(__file__).parents[1]))

from experiments.tasks import KEY_OF, TASKS
from pcbf_gym.report import write_report
from pcbf_gym.report.comparison import group
from pcbf_gym.report.figures import overview
from pcbf_gym.training import Study, load_study

PAPER_TASKS = ("linear", "nonlinear")
# From experiments/tune.py, but for the second choices that docs/results.md lists.
TUNED = {
    "linear": {"violation_penalty": 4.0, "multiplier_gain": 0.05, "pull": 10.0},
    "nonlinear": {"violation_penalty": 0.25, "multiplier_gain": 0.01, "pull": 10.0},
    "cartpole": {"violation_penalty": 2.5, "multiplier_gain": 0.02, "pull": 3.0},
    "point-goal": {"violation_penalty": 0.8, "multiplier_gain": 0.05, "pull": 0.3},
    "pendulum": {"violation_penalty": 3.0, "multiplier_gain": 0.05, "pull": 3.0},
}


def study_of(name: str, methods: Sequence[str], own: dict[str, float]) -> Study:
    task = TASKS[name]
    return Study(
        [task.env],
        methods=methods,
        steps=task.steps,
        seeds=task.seeds,
        eval_episodes=task.eval_episodes,
        hyperparameters=task.shared | own,
    )


PARTS = {
    **{name: [study_of(name, ["taught", "penalty", "lagrangian"], TUNED[name])] for name in TASKS},
    "untuned": [study_of(name, ["unshielded", "shielded"], {}) for name in PAPER_TASKS],
    "no-penalty": [study_of(name, ["shielded-no-penalty"], {}) for name in PAPER_TASKS],
    "sac": [Study(["PCBFLinear-v0"], algos=["sac"], steps=12_000, seeds=3)],
    "quadrotor": [
        Study(
            ["PCBFQuadrotor2D-v0"],
            steps=100_000,
            seeds=3,
            eval_episodes=20,
            hyperparameters={"gamma": 0.97, "gae_lambda": 0.9},
        )
    ],
}
GROUPS = {"paper": [*PAPER_TASKS, "untuned", "no-penalty"], "larger": ["cartpole", "quadrotor"]}


def keeping_stored_settings(study: Study, out: Path) -> Study:
    """Where `out` has begun a task, perhaps with another release, only new methods get today's values."""
    stored = [run.settings for run in load_study(out).runs]
    begun = {run.method for run in stored if run.env in study.envs and run.algo in study.algos}
    if not begun:
        return study
    new = {key for method, key in KEY_OF.items() if method not in begun}
    own = {key: value for key, value in study.hyperparameters.items() if key in new}
    return Study(study.envs, study.algos, study.methods, seeds=study.seeds, hyperparameters=own)


def save_picture(out: Path, path: Path) -> None:
    runs = [
        run
        for run in load_study(out).runs
        if run.settings.env in (TASKS[name].env for name in PAPER_TASKS)
        and run.settings.algo in ("ppo", None)
        and run.settings.method not in ("penalty", "shielded-no-penalty")
    ]
    path.write_bytes(overview(group(runs)).png)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run the published study.")
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--parts", nargs="*", choices=[*PARTS, *GROUPS], default=list(PARTS))
    parser.add_argument("--picture", type=Path, help="also save the README's picture here")
    args = parser.parse_args()
    for part in (part for name in args.parts for part in GROUPS.get(name, [name])):
        for study in PARTS[part]:
            keeping_stored_settings(study, args.out).run(args.out, jobs=args.jobs)
    report = write_report(args.out)
    print(report.text)
    if args.picture:
        save_picture(args.out, args.picture)
    sys.exit(1 if report.failures else 0)
