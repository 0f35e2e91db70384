"""`pcbf-gym check`: what a shield makes of an environment, before any training."""

import argparse
from pathlib import Path
from typing import Any


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "check",
        help="inspect the shield of an environment",
        description="Print the terminal set, the share of the state set that is safe and how it grows with "
        "the horizon, the model's one-step error and the time per step. Plot that error against its "
        "bound, and the states visited against the constraints. For a SimulatedPlant, print its tails, and "
        "how hostile agents fare. Exits with 1 if it finds a problem.",
    )
    add = parser.add_argument
    add("env", metavar="ID", help="a registered id, or module:Id")
    add("--steps", type=int, default=1000, metavar="N", help="steps of a hostile agent (default: 1000)")
    add("--samples", type=int, default=400, metavar="N", help="states for the safe share (default: 400)")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("--out", type=Path, metavar="FILE", help="the plot: .png, .pdf or .svg (default: runs/check/ID.png)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from pcbf_gym.analysis.checkup import check_shield
    from pcbf_gym.analysis.figures.checkup import SUFFIXES, save_plot
    from pcbf_gym.analysis.twin_checkup import check_twin
    from pcbf_gym.training.study.settings import file_name
    from pcbf_gym.training.study.subject import Subject

    for name, least in (("steps", 1), ("samples", 1), ("seed", 0)):
        if getattr(args, name) < least:
            raise ValueError(f"--{name} must be at least {least}, got {getattr(args, name)}")
    out = args.out or Path("runs", "check", f"{file_name(args.env.rpartition(':')[2])}.png")
    if out.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--out needs a file name that ends in one of {', '.join(SUFFIXES)}, got {out}")
    subject = Subject.named(args.env)
    with subject.shielded() as shield:
        if subject.has_equations:
            checkup: Any = check_shield(shield, args.steps, args.samples, args.seed)
        else:
            checkup = check_twin(shield, args.steps, args.seed)
    print(f"{args.env}\n{checkup}")
    try:
        save_plot(checkup, args.env, out)
    except OSError as error:
        raise OSError(f"cannot write the plot {out}: {error.strerror}. Choose another with --out") from error
    print(f"{'Plot':<15}{out}")
    return 1 if checkup.problems else 0
