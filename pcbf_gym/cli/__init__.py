"""The `pcbf-gym` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import metadata

import gymnasium as gym

from pcbf_gym.cli import bench, check, compare, evaluate, export, paper, report

__all__ = ["main"]

_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, gym.error.Error)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit codes: 0 done, 1 done with a failed run, 2 refused, 130 interrupted."""
    parser = argparse.ArgumentParser(
        prog="pcbf-gym", description="A safety shield for reinforcement learning."
    )
    parser.add_argument("--version", action="version", version=f"pcbf-gym {metadata.version('pcbf-gym')}")
    parser.add_argument("--traceback", action="store_true", help="show where an error came from")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (compare, report, evaluate, check, export, paper, bench):
        command.add_parser(subparsers)
    args = parser.parse_args(argv)

    # `module:Id` should find a file in the current folder, as it does under `python -m pcbf_gym`.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return int(args.run(args))
    except _USER_ERRORS as error:
        if args.traceback:
            raise
        print(f"pcbf-gym: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("pcbf-gym: interrupted", file=sys.stderr)
        return 130
