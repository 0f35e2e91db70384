"""`pcbf-gym paper`: the paper's figures and numbers."""

import argparse
from pathlib import Path
from typing import Any


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "paper",
        help="draw the paper's figures",
        description="Write five figures, each as PNG and PDF, and numbers.json with the areas of the sets.",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("paper"), metavar="DIR", help="where to write (default: paper)"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from pcbf_gym.analysis.figures.paper import write_paper

    for name, number in write_paper(args.out).items():
        print(f"{name:<32}{number:.5g}")
    print(f"Figures and numbers.json: {args.out}")
    return 0
