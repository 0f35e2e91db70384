"""`pcbf-gym export`: a saved plant's shield as C."""

import argparse
from pathlib import Path
from typing import Any

from pcbf_gym.model import Plant
from pcbf_gym.safety import SafetyFilter


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "export",
        help="write a plant's shield as C",
        description="Write the default filter of a saved plant as C99, with an example, a self-test and a "
        "Makefile. For other options of the filter, call SafetyFilter.export_c in Python.",
    )
    add = parser.add_argument
    add("plant", type=Path, metavar="PLANT", help="a file from plant.save")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FOLDER",
        help="only an earlier export's files are replaced",
    )
    add("--name", default="shield", help="of the files, and the prefix of all in them (default: shield)")
    add("--forecast-rows", type=int, default=1, metavar="N", help="rows of parameters a step (default: 1)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    SafetyFilter(Plant.load(args.plant)).export_c(args.out, args.name, args.forecast_rows)
    print(f"Wrote the shield to {args.out}. Read {args.name}.h there, and run `make test`.")
    return 0
