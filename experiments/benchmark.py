"""Run `pcbf-gym bench` at twice its default length, and put the figures into docs/performance.md.

Run it on an idle machine, with the `bench`, `sim` and `train` extras. Further arguments go to the command.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from pcbf_gym.benchmark.contenders import CBFPY, DIRECT_QP, FATROP, FILTER, RECIPE
from pcbf_gym.benchmark.plot import write_plot
from pcbf_gym.benchmark.recording import BANG_BANG, WORKLOADS
from pcbf_gym.benchmark.results import SECTIONS, Results
from pcbf_gym.benchmark.tables import lines_of, remarks, setting, shielded_share, step_table
from pcbf_gym.benchmark.worker import ENVIRONMENTS
from pcbf_gym.cli import bench

DOCS = Path(__file__).parents[1] / "docs"


def main(arguments: list[str], docs: Path = DOCS) -> None:
    parser = argparse.ArgumentParser()
    bench.add_parser(parser.add_subparsers())
    defaults = ["--length", "2", "--workloads", *WORKLOADS, "--out", "runs/bench.md"]
    defaults += [
        "--sections",
        *(name for name in SECTIONS if name != "simulators"),
    ]  # they have their own page
    page = docs / "performance.md"
    rewritten(page.read_text(encoding="utf-8"), Results(0.0))  # a lost marker shows now, not after the run
    results = bench.measure(
        parser.parse_args(["bench", *defaults, "--csv", str(page.with_suffix(".csv")), *arguments])
    )
    write_plot(results, docs / "images" / "performance.png", (BANG_BANG,))
    page.write_text(rewritten(page.read_text(encoding="utf-8"), results), encoding="utf-8")


def rewritten(page: str, results: Results) -> str:
    """The page with new text between `<!-- name -->` and `<!-- /name -->`."""
    figures = [
        step_table(results, [BANG_BANG]),
        _bullets([*remarks(results), *_costs(results), *results.notes]),
    ]
    parts = {
        "figures": "\n\n".join(figures),
        "losses": _bullets(list(_losses(results))),
        "setting": setting(results.length),
    }
    for name, text in parts.items():
        before, opening, rest = page.partition(f"<!-- {name} -->")
        _, closing, after = rest.partition(f"<!-- /{name} -->")
        if not closing:
            raise ValueError(f"The page needs the markers <!-- {name} --> and <!-- /{name} -->.")
        page = f"{before}{opening}\n{text}\n{closing}{after}"
    return page


def _bullets(sentences: list[str]) -> str:
    return "\n".join(f"- {sentence}" for sentence in sentences)


def _costs(results: Results) -> Iterator[str]:
    if shares := [f"{shielded_share(runs):.0%} on {name}" for name, runs in results.training.items()]:
        steps = next(iter(results.training.values()))["shielded"][0][0]
        yield f"Over {steps:,} steps, PPO keeps this share of its unshielded speed: {', '.join(shares)}."
    if full := [each for each in results.comparisons.values() if FILTER in each.outcomes]:
        environments = max(each.environments_seconds for each in full)
        yield (
            f"A first filter builds in at most {max(each.build_seconds[FILTER] for each in full):.1f} s, "
            f"and {ENVIRONMENTS} environments in {environments:.1f} s with it. "
            f"They need at most {max(each.megabytes[FILTER] for each in full):.0f} MB beyond the imports."
        )


def _losses(results: Results) -> Iterator[str]:
    lines = lines_of(results, [BANG_BANG])
    for name in (RECIPE, FATROP, DIRECT_QP, CBFPY):
        ratios = {
            line.label: line.timings[FILTER].mean / line.timings[name].mean
            for line in lines
            if name in line.timings
        }
        if wins := [f"{label} ({ratio:.1f} times)" for label, ratio in ratios.items() if ratio > 1]:
            yield f"**{name}** is faster on {'; '.join(wins)}."


if __name__ == "__main__":
    main(sys.argv[1:])
