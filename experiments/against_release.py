"""This checkout against a release, turn about in one run: speed, corrections, construction and safe states.

Get the release with `git worktree add ../release 1e755d9`. Steps are timed in processor time, and each ratio
is the median over the turns. PPO is timed by the wall clock, so it needs a quiet machine.
"""

import argparse
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from experiments.release.checkout import HERE, Checkout

# These must be twice as fast under the bang-bang agent, with a quarter of the 99.9th percentile.
TARGETS = ("cartpole_disturbed", "cartpole_state_error", "mujoco_pendulum", "point_robot", "car")
BENCHMARK = ("linear", "nonlinear", "cartpole", "quadrotor_2d", "quadrotor_linear", "cartpole_discrete")
VARIANTS = (
    "car_time_limit",
    "arena_backup",
    "linear_long",
    "linear_wide",
    "nonlinear_long",
    "nonlinear_wide",
)
WORKLOADS = ("bang-bang", "gentle", "random", "recovery", "batch")
PARTS = ("targets", "workloads", "ppo", "safe-states")

_MOST_SLOWER, _MOST_CORRECTION, _FEWEST_KEPT, _LEAST_PPO_SHARE = 1.25, 1.02, 0.95, 0.7
_MOST_SECONDS, _MOST_MEGABYTES = 5.0, 100.0


@contextmanager
def _both(args: argparse.Namespace) -> Iterator[tuple[Checkout, Checkout]]:
    with closing(Checkout(args.release)) as release, closing(Checkout(args.checkout)) as ours:
        yield release, ours


def _flag(is_missed: object) -> str:
    return " MISSED" if is_missed else ""


def _in_turns(sides: tuple[Checkout, Checkout], turns: int, *call: object) -> list[list[np.ndarray]]:
    """The answers of each side. They go there and back, against a drift in the machine's speed."""
    answers: list[list[np.ndarray]] = [[], []]
    for turn in range(turns):
        for index in (1, 0) if turn % 2 else (0, 1):
            answers[index].append(sides[index](str(call[0]), *call[1:]))
    return answers


def compare_plant(name: str, workloads: list[str], args: argparse.Namespace) -> None:
    if not (path := args.cache / f"{name}.json").exists():
        with closing(Checkout(args.release)) as release:
            release("workloads.save_plant", name, path)
    with _both(args) as sides:
        for side in sides:
            side("workloads.Timed", name, path)
        for workload in workloads:
            is_target = name in TARGETS and workload == "bang-bang"
            print(f"{name}, {workload}: {_compared(sides, workload, is_target, args)}", flush=True)
        (seconds_then, megabytes_then), (seconds, megabytes) = (side(".costs") for side in sides)
    print(
        f"{name}, construction: {seconds:.1f} s ({seconds_then:.1f} then){_flag(seconds > _MOST_SECONDS)}, "
        f"{megabytes:.0f} MB ({megabytes_then:.0f} then){_flag(megabytes > _MOST_MEGABYTES)}",
        flush=True,
    )


def _compared(
    sides: tuple[Checkout, Checkout], workload: str, is_target: bool, args: argparse.Namespace
) -> str:
    """A target gets all its steps, however slow they are: its 99.9th percentile rests on a few of them."""
    seconds = 0.6 if args.quick else np.inf if is_target else 1.0
    script = sides[0](".script", workload, args.steps, seconds)
    released, _ = (side(".follow", script, workload) for side in sides)
    (sizes_then, was_safe), (sizes, is_safe) = (side(".corrections", released) for side in sides)
    counted = was_safe & is_safe if was_safe.any() and workload != "recovery" else np.ones_like(was_safe)
    correction = (sizes[counted].sum() + 1e-9) / (sizes_then[counted].sum() + 1e-9)  # both may be zero
    then, now = np.array(_in_turns(sides, args.turns, ".turn", workload))
    mean = np.median(now.mean(axis=1) / then.mean(axis=1))
    tail = np.median(np.percentile(now, 99.9, axis=1) / np.percentile(then, 99.9, axis=1))
    return (
        f"mean × {mean:.2f}{_flag(mean > (0.5 if is_target else _MOST_SLOWER))}, "
        f"99.9% × {tail:.2f}{_flag(is_target and tail > 0.25)}, "
        f"correction × {correction:.3f}{_flag(correction > _MOST_CORRECTION)} "
        f"({len(sizes):,} steps, {np.sum(was_safe & ~is_safe)} no longer safe; "
        f"mean {now.mean() * 1e6:,.1f} µs, {then.mean() * 1e6:,.1f} then)"
    )


def compare_ppo(args: argparse.Namespace) -> None:
    with _both(args) as sides:
        answers = _in_turns(
            sides, 1 if args.quick else args.turns, "workloads.ppo_share", 0.5 if args.quick else 1
        )
    then, now = np.median(answers, axis=1)
    load = f", at a load of {os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else ""
    print(
        f"PPO keeps {now:.0%}{_flag(now < _LEAST_PPO_SHARE)} of its unshielded speed ({then:.0%} then){load}"
    )


def compare_safe_states(args: argparse.Namespace) -> None:
    """A state that is no longer safe may have been wrongly so: a miss is a place to look."""
    with _both(args) as (release, ours):
        known = release("safe_states.sources")
        if unknown := set(args.source or ()) - set(known):
            raise SystemExit(f"Unknown source {min(unknown)!r}: choose from {', '.join(known)}.")
        for source in args.source or known:
            if not (path := args.cache / f"{source}-{args.samples}.pkl").exists():
                if isinstance(found := release("safe_states.sampled", source, args.samples), str):
                    print(f"{source}: skipped, since {found} is not installed")
                    continue
                path.write_bytes(found)
            for name, then, now in ours("safe_states.kept", path.read_bytes()):
                print(f"{source}, {name}: {_kept(then, now)}", flush=True)


def _kept(then: int, now: int | str) -> str:
    if isinstance(now, str):
        return f"refused{_flag(True)}: {now}"
    return f"{now} of {then} stay safe{_flag(now < _FEWEST_KEPT * then)}"


def _arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="a checkout of the release")
    parser.add_argument("--checkout", type=Path, default=HERE, help="what is compared with it")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="parts to run; by default all")
    parser.add_argument("--plant", nargs="+", choices=TARGETS + BENCHMARK + VARIANTS, help="time only these")
    parser.add_argument("--workload", nargs="+", choices=WORKLOADS, help="time only these")
    parser.add_argument(
        "--source", nargs="+", help="only these safe states: built-in, filter.md, envs.arena, ..."
    )
    parser.add_argument("--quick", action="store_true", help="three short turns, by default bang-bang")
    parser.add_argument("--steps", type=int, default=5000, help="the most in a turn")
    parser.add_argument("--samples", type=int, default=200, help="states for each plant")
    parser.add_argument("--cache", type=Path, default=HERE / "runs" / "against_release", help="one a release")
    args = parser.parse_args(argv)
    for root in (args.release, args.checkout):
        if not (root / "pcbf_gym").is_dir():
            parser.error(f"{root} has no pcbf_gym. Make a checkout with: git worktree add {root} 1e755d9")
    if min(args.steps, args.samples) < 2:
        parser.error("--steps and --samples must be at least 2")
    chosen = ["workloads"] * bool(args.plant or args.workload) + ["safe-states"] * bool(args.source)
    args.only, args.turns, args.cache = (
        args.only or chosen or PARTS,
        3 if args.quick else 5,
        args.cache.resolve(),
    )
    return args


def main(argv: list[str] | None = None) -> None:
    args = _arguments(argv)
    args.cache.mkdir(parents=True, exist_ok=True)
    if "workloads" in args.only:  # which include the targets
        for name in args.plant or TARGETS + BENCHMARK + VARIANTS:
            usual = WORKLOADS[:1] if args.quick or name in VARIANTS else WORKLOADS
            compare_plant(name, args.workload or list(usual), args)
    elif "targets" in args.only:
        for name in args.plant or TARGETS:
            compare_plant(name, ["bang-bang"], args)
    if "ppo" in args.only:
        compare_ppo(args)
    if "safe-states" in args.only:
        compare_safe_states(args)


if __name__ == "__main__":
    main()
