"""`pcbf-gym bench`: the speed and memory tables."""

import argparse
import importlib.util
from pathlib import Path
from typing import Any

_PLANTS = ("linear", "nonlinear", "cartpole", "quadrotor_2d", "car", "quadrotor_linear")
_SECTIONS = ("steps", "batch", "growth", "training")
_WORKLOADS = ("gentle", "random", "bang-bang", "recovery")
_LONGEST = 100


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "bench",
        help="time the filter beside the paper's recipe and fatrop",
        description="Print speed and memory tables in Markdown. The default run takes about three minutes.",
    )
    add = parser.add_argument
    add(
        "--plants",
        nargs="+",
        choices=_PLANTS,
        metavar="NAME",
        help=f"of {', '.join(_PLANTS)} (default: all for steps, the first two for the other sections)",
    )
    add("--sections", nargs="+", choices=_SECTIONS, default=_SECTIONS, help="(default: all)")
    add("--workloads", nargs="+", choices=_WORKLOADS, default=_WORKLOADS, help="for steps (default: all)")
    add("--length", type=float, default=1.0, metavar="X", help="measure X times as long (default: 1)")
    add("--out", type=Path, metavar="FILE", help="also write the Markdown to this file")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from pcbf_gym.benchmark.results import run_benchmark
    from pcbf_gym.benchmark.tables import markdown

    if not 0 < args.length <= _LONGEST:
        raise ValueError(f"--length must be above 0 and at most {_LONGEST}, got {args.length}")
    if args.out:
        args.out.parent.mkdir(parents=True, exist_ok=True)
        args.out.open("a").close()  # fail now rather than after the run
    time_training = _time_training if importlib.util.find_spec("stable_baselines3") else None
    text = markdown(run_benchmark(args.plants, args.sections, args.workloads, args.length, time_training))
    print(text, end="")
    if args.out:
        args.out.write_text(text, encoding="utf-8")
    return 0


def _time_training(plant_name: str, length: float) -> dict[str, list[float]]:
    from pcbf_gym.environments.registration import ENV_IDS
    from pcbf_gym.training.throughput import ppo_throughput

    return ppo_throughput(ENV_IDS[_PLANTS.index(plant_name)], length)
