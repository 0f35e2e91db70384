"""Random plants, crossed with every feature and built to be feasible, behind the shield under attack.

It passes if no violation follows `safe`, half of every reachable bound is used, and at most 5% are refused.
Only the public interface is used, so PYTHONPATH may put an earlier release first.
"""

import argparse
import json
import statistics
from collections import Counter
from dataclasses import asdict
from pathlib import Path

from experiments.generated.trial import PASSED, REFUSED, Outcome, run

MOST_REFUSED = 0.05


def line(outcome: Outcome) -> str:
    figures = f"{outcome.steps:,} steps, {outcome.lapses} lapses, {outcome.seconds:.1f} s"
    return f"{outcome.seed}: {outcome.verdict} ({outcome.plant}; {figures}) {outcome.detail}".rstrip()


def has_passed(outcomes: list[Outcome]) -> bool:
    counts = Counter(outcome.verdict for outcome in outcomes)
    return counts.keys() <= {PASSED, REFUSED} and counts[REFUSED] <= MOST_REFUSED * len(outcomes)


def summary(outcomes: list[Outcome]) -> str:
    counts = Counter(outcome.verdict for outcome in outcomes).most_common()
    lines = [line(outcome) for outcome in outcomes if outcome.verdict != PASSED]
    lines += ["Run one again with: python -m experiments.generated_plants --seed SEED"] * bool(lines)
    lines += [f"{len(outcomes)} plants: {', '.join(f'{count} {verdict}' for verdict, count in counts)}."]
    steps, lapsed = sum(each.steps for each in outcomes), sum(each.lapses > 0 for each in outcomes)
    seconds = statistics.median(each.seconds for each in outcomes)
    lines += [
        f"{steps:,} steps. {lapsed} plants lost `safe` at some step. The median plant took {seconds:.1f} s."
    ]
    if used := [each.used for each in outcomes if each.used is not None]:
        lines += [f"Of its least used bound, the median plant used {statistics.median(used):.1%}."]
    return "\n".join(lines)


def resumed(path: Path, seeds: range, patience: float) -> list[Outcome]:
    """Each outcome is a line of the file as soon as it is known. A line that was cut short is run again."""
    path.parent.mkdir(parents=True, exist_ok=True)
    whole = [each for each in path.read_text().splitlines() if each.endswith("}")] if path.exists() else []
    path.write_text("".join(f"{each}\n" for each in whole))
    done = {outcome.seed: outcome for outcome in (Outcome(**json.loads(each)) for each in whole)}
    for seed in seeds:
        if seed not in done:
            done[seed] = run(seed, patience)
            print(line(done[seed]), flush=True)
            with path.open("a") as file:
                file.write(json.dumps(asdict(done[seed])) + "\n")
    return [done[seed] for seed in seeds]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=500, help="seeds from 0 up")
    parser.add_argument("--seed", type=int, nargs="+", help="only these, and nothing is stored")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/generated_plants.jsonl"), help="it resumes here"
    )
    parser.add_argument("--patience", type=float, default=300.0, help="processor seconds for a plant")
    args = parser.parse_args(argv)
    if args.plants < 1:
        parser.error("--plants must be at least 1")
    if args.seed:
        outcomes = [run(seed, args.patience) for seed in args.seed]
    else:
        outcomes = resumed(args.out, range(args.plants), args.patience)
    print(f"\n{summary(outcomes)}")
    return int(not has_passed(outcomes))


if __name__ == "__main__":
    raise SystemExit(main())
