"""Exported shields under attack: safety, agreement with Python, sanitizers, speed, and an emulated Cortex-M7.

It needs a C compiler, and for --cortex-m7 Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and
qemu-system-arm. It exits with 1 after a violation, a disagreement or a failed build.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np

from experiments.exported.closed_loop import Run, closed_loop
from experiments.exported.library import Library, macro
from experiments.exported.rigs import GeneratedRig, ModelRig, MujocoPendulum, Rig
from experiments.exported.targets import CortexM7, sanitized
from experiments.exported.timing import seconds_a_step
from experiments.generated.trial import feasible_world
from pcbf_gym import plants

BUILT_IN = [name for name in plants.__all__ if name != "handcrafted_barrier"]
_TIMED_STEPS, _EMULATED_STEPS = 1_000, 2_000


def rig_named(name: str) -> Rig:
    if name.isdigit():
        return GeneratedRig(feasible_world(int(name))[0])
    return MujocoPendulum() if name == "mujoco" else ModelRig(getattr(plants, name)())


def examine(rig: Rig, folder: Path, args: argparse.Namespace) -> Run:
    rig.safety.export_c(folder, forecast_rows=rig.forecast_rows)
    library = Library(folder, args.cc, ("-O2", "-march=native"))
    run = closed_loop(rig, library, args.steps, patience=args.patience)
    rows = np.array(run.rows)
    checked = sanitized(folder, rows, args.cc)
    run.disagreements += int(
        ((checked.statuses != run.statuses) | (checked.actions != run.actions).any(axis=1)).sum()
    )
    in_c, in_jit = seconds_a_step(rig, library, rows[:_TIMED_STEPS])
    print(
        f"{rig.name}: {summary([run])} {1e6 * in_c:.3g} µs a step, {in_c / in_jit:.2f} times the JIT's. "
        f"shield_t has {library.code.state_size():,} bytes.",
        flush=True,
    )
    if args.cortex_m7:
        print(on_cortex_m7(folder, run), flush=True)
    return run


def summary(runs: list[Run]) -> str:
    def total(name: str) -> str:
        return f"{sum(getattr(run, name) for run in runs):,}"

    statuses = np.bincount(np.concatenate([run.statuses for run in runs]), minlength=3)
    largest = max(run.largest_difference for run in runs)
    return (
        f"{statuses.sum():,} steps {statuses.tolist()}, {total('corrections')} corrected, "
        f"{total('violations')} violations, {total('disagreements')} disagreements (at most {largest:.1g}), "
        f"{total('needed_reference')} for the reference solvers, {total('other_horizon')} with another "
        "horizon in Python."
    )


def on_cortex_m7(folder: Path, run: Run) -> str:
    target = CortexM7(folder)
    (flash, data), answers = target.flash_and_data(), target.replay(np.array(run.rows[:_EMULATED_STEPS]))
    counts = answers.instructions
    while_safe = counts[answers.statuses == 0]
    stack, other = answers.stack_bytes.max(), (answers.statuses != run.statuses[: len(counts)]).sum()
    return (
        f"  Cortex-M7, emulated, at -Os: {target.self_test().strip()}. Flash {flash:,} bytes, data {data:,}, "
        f"stack {stack:,.0f} (estimated {macro(folder, 'STACK_BYTES'):,}). Instructions a step: mean "
        f"{counts.mean():,.0f}, worst {counts.max():,.0f}; while safe {while_safe.mean():,.0f} and "
        f"{while_safe.max():,.0f}. {other} statuses differ from this machine's."
    )


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    everything = [*BUILT_IN, "mujoco", *map(str, range(40))]
    add = parser.add_argument
    add("plants", nargs="*", default=everything, help="built-in ones, mujoco, or seeds of generated ones")
    add("--steps", type=int, default=30_000, help="for each plant")
    add("--patience", type=float, default=30.0, help="processor seconds for each plant's closed loop")
    add("--cc", default="gcc")
    add("--cortex-m7", action="store_true")
    args, runs = parser.parse_args(argv), []
    logging.getLogger("pcbf_gym").setLevel(logging.ERROR)
    for name in args.plants:
        try:
            rig = rig_named(name)
        except ValueError as refusal:
            print(f"{name}: Python has no filter for it. {refusal}")
            continue
        print(f"{name}: " * name.isdigit(), end="")
        with tempfile.TemporaryDirectory() as folder:
            runs.append(examine(rig, Path(folder), args))
    print(f"\n{len(runs)} plants: {summary(runs)}")
    return int(any(run.violations or run.disagreements for run in runs))


if __name__ == "__main__":
    raise SystemExit(main())
