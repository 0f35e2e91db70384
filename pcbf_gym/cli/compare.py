"""`pcbf-gym compare`: train with and without the shield, evaluate, and report."""

import argparse
import ast
import contextlib
import json
import sys
from pathlib import Path
from typing import Any

from pcbf_gym.cli import report
from pcbf_gym.training import Study
from pcbf_gym.training.hyperparameters import ALGO_DEFAULTS, DEFAULT_STEPS, MEANINGS, METHOD_DEFAULTS


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "compare",
        help="train with and without the shield, and write a report",
        description="Train every method on the same seeds, evaluate each agent with the shield on and off, "
        "and write DIR/report.html and DIR/summary.csv. Run it again to resume, or to add seeds or methods: "
        "a stored study keeps the settings it was made with, in place of the defaults below.",
    )
    study = Study()
    steps = ", ".join(f"{algo} {count}" for algo, count in DEFAULT_STEPS.items())

    def add_names(flag: str, metavar: str, meaning: str, default: Any, **options: Any) -> None:
        text = f"{meaning} (default: {' '.join(default)})"
        parser.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=text, **options)

    add_names("--env", "ID", "registered ids, or module:Id", study.envs)
    add_names("--algo", "ALGO", "any of %(choices)s", study.algos, choices=ALGO_DEFAULTS, type=str.lower)
    methods = "; ".join(f"{name} ({MEANINGS[name]})" for name in METHOD_DEFAULTS)
    add_names("--methods", "METHOD", f"any of: {methods}", study.methods, choices=METHOD_DEFAULTS)
    add = parser.add_argument
    add("--steps", type=whole_number, metavar="N", help=f"training steps a run (default: {steps})")
    add("--seeds", type=int, metavar="COUNT", help=f"how many (default: {study.seeds})")
    add("--start", choices=("safe", "unsafe"), help=f"where training begins (default: {study.start})")
    add(
        "--eval-episodes",
        type=int,
        metavar="N",
        help=f"held-out episodes in each evaluation (default: {study.eval_episodes})",
    )
    add(
        "--set",
        nargs="+",
        action="extend",
        type=_assignment,
        metavar="KEY=VALUE",
        help="override hyperparameters, as in gamma=0.99 ppo.n_epochs=4 correction_penalty=1",
    )
    add("--jobs", type=int, default=1, metavar="N", help="local processes, one thread each (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--out", type=Path, default=Path("runs/compare"), metavar="DIR", help="(default: %(default)s)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    options = {
        "envs": args.env,
        "algos": args.algo,
        "methods": args.methods,
        "steps": args.steps,
        "seeds": args.seeds,
        "start": args.start,
        "eval_episodes": args.eval_episodes,
        "hyperparameters": dict(args.set or ()),
    }
    study = Study(**{name: value for name, value in options.items() if value is not None})
    try:
        study.run(args.out, jobs=args.jobs, scheduler=args.scheduler)
    except KeyboardInterrupt:
        print(f"Finished runs are kept in {args.out}; the same command resumes.", file=sys.stderr)
        raise
    return report.write_and_print(args.out)


def whole_number(text: str) -> int:
    """Also takes 2e5."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    for parse in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError):
            return key, parse(value)
    return key, value
