"""`pcbf-gym bench`: the speed and memory tables."""

import argparse
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pcbf_gym.benchmark.results import Results, Runs

_PLANTS: tuple[str, ...] = ("linear", "nonlinear", "cartpole", "quadrotor_2d", "car", "quadrotor_linear")
_PLANTS += ("point_robot", "cartpole_discrete", "mujoco_pendulum")
_SECTIONS = ("steps", "batch", "growth", "time-limit", "training", "simulators")
_WORKLOADS = ("gentle", "random", "bang-bang", "recovery")
_PICTURES = (".png", ".pdf", ".svg")
_LONGEST = 100


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "bench",
        help="time the filter beside the paper's recipe, fatrop, a direct QP and cbfpy",
        description="Print speed and memory tables in Markdown. The default run takes several minutes.",
    )
    add = parser.add_argument
    add(
        "--plants",
        nargs="+",
        choices=_PLANTS,
        metavar="NAME",
        help=f"of {', '.join(_PLANTS)} (default: all for steps, a few for each other section)",
    )
    add(
        "--sections",
        nargs="+",
        choices=_SECTIONS,
        default=_SECTIONS,
        help="(default: all; simulators only without --plants)",
    )
    add(
        "--workloads",
        nargs="+",
        choices=_WORKLOADS,
        default=_WORKLOADS[2:],
        help="for steps (default: the last two)",
    )
    add("--length", type=float, default=1.0, metavar="X", help="measure X times as long (default: 1)")
    add("--out", type=Path, metavar="FILE", help="also write the Markdown to this file")
    add("--csv", type=Path, metavar="FILE", help="write every figure to this file")
    add("--plot", type=Path, metavar="FILE", help=f"draw the time a step, as {', '.join(_PICTURES)}")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    measure(args)
    return 0


def measure(args: argparse.Namespace) -> "Results":
    """Run the benchmark, print its tables and write the files that were asked for."""
    from pcbf_gym.benchmark.plot import write_plot
    from pcbf_gym.benchmark.raw_rows import write_csv
    from pcbf_gym.benchmark.results import run_benchmark
    from pcbf_gym.benchmark.tables import markdown

    _check(args)
    time_training = _time_training if importlib.util.find_spec("stable_baselines3") else None
    results = run_benchmark(args.plants, args.sections, args.workloads, args.length, time_training)
    print(text := markdown(results), end="")
    if args.out:
        args.out.write_text(text, encoding="utf-8")
    if args.csv:
        write_csv(results, args.csv)
    if args.plot:
        write_plot(results, args.plot)
    return results


def _check(args: argparse.Namespace) -> None:
    """Fail now rather than after the run."""
    if not 0 < args.length <= _LONGEST:
        raise ValueError(f"--length must be above 0 and at most {_LONGEST}, got {args.length}")
    if args.plot and args.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}, got {args.plot}")
    paths = [path for path in (args.out, args.csv, args.plot) if path]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("--out, --csv and --plot must name different files")
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("a").close()


def _time_training(env_id: str, length: float) -> "Runs":
    from pcbf_gym.training.throughput import ppo_throughput

    return ppo_throughput(env_id, length)
