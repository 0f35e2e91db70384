"""The report as one HTML file, with no script and no reference to any other file."""

import base64
import json
from collections.abc import Sequence
from html import escape
from importlib import resources

from pcbf_gym.report import prose
from pcbf_gym.report.comparison import Comparison
from pcbf_gym.report.figures import Gallery
from pcbf_gym.report.formats import Table, to_html
from pcbf_gym.report.style import COLOURS
from pcbf_gym.report.tables import HEADLINES
from pcbf_gym.training.hyperparameters import MEANINGS, METHOD_KEYS
from pcbf_gym.training.study.stored.runs import StoredStudy


def render(
    study: StoredStudy,
    comparisons: Sequence[Comparison],
    tables: Sequence[Table],
    figures: Sequence[list[Gallery]],
) -> str:
    """`figures` holds each comparison's galleries."""
    parts = [
        "<h1>Training with and without the shield</h1>",
        f'<p class="answer">{escape(prose.answer(comparisons))}</p>',
        *(f'<p class="finding">{escape(sentence)}</p>' for sentence in prose.findings(comparisons)),
        _failures(study.failures),
        *(f"{to_html(table)}{_note(table.note)}" for table in tables[:1]),
        _methods(comparisons),
        *(_titled(table) for table in tables[1:] if table.name in HEADLINES),
        *(_section(comparison, shown) for comparison, shown in zip(comparisons, figures, strict=True)),
        *(_titled(table) for table in tables if table.name not in HEADLINES),
        _reproduction(study, comparisons) if comparisons else "",
    ]
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    style += "".join(
        f'[data-method="{name}"]::before {{ background: {colour}; }}\n' for name, colour in COLOURS.items()
    )
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>pcbf-gym report</title>\n<style>\n{style}</style></head>\n"
        f"<body><main>\n{body}\n</main></body></html>\n"
    )


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _titled(table: Table) -> str:
    return f"<h2>{escape(table.title)}</h2>{_note(table.note)}{to_html(table)}"


def _methods(comparisons: Sequence[Comparison]) -> str:
    items = "".join(
        f'<li data-method="{method}"><b>{method}</b>: {escape(meaning)}</li>'
        for method, meaning in MEANINGS.items()
        if any(method in comparison.methods for comparison in comparisons)
    )
    return f'<ul class="note methods">{items}</ul>'


def _failures(failures: dict[str, str]) -> str:
    if not failures:
        return ""
    items = "".join(
        f"<details><summary><b>{escape(name)}</b>: {escape(cause.splitlines()[0])}</summary>"
        f"<pre>{escape(cause)}</pre></details>"
        for name, cause in failures.items()
    )
    count = "1 run failed and is" if len(failures) == 1 else f"{len(failures)} runs failed and are"
    return f'<div class="failures"><p>{count} missing from everything on this page.</p>{items}</div>'


def _section(comparison: Comparison, galleries: list[Gallery]) -> str:
    parts = [f"<h2>{escape(comparison.title)}</h2>"]
    for gallery in galleries:
        images = "".join(
            f'<img alt="{escape(picture.description)}" '
            f'src="data:image/png;base64,{base64.b64encode(picture.png).decode()}">'
            for picture in gallery.pictures
        )
        parts.append(f'<h3>{gallery.title}</h3>{_note(gallery.note)}<div class="gallery">{images}</div>')
    return "\n".join(parts)


def _reproduction(study: StoredStudy, comparisons: Sequence[Comparison]) -> str:
    versions = prose.versions(study.runs)
    listed = ", ".join(f"{package} {' and '.join(numbers)}" for package, numbers in versions.items())
    mixed = " The runs were not all made with the same versions." * any(len(n) > 1 for n in versions.values())
    return "\n".join(
        [
            "<h2>To reproduce</h2>",
            *(f'<pre class="command">{escape(command)}</pre>' for command in prose.commands(comparisons)),
            f"<p>Made with {escape(listed)}.{mixed}</p>",
            *map(_settings, comparisons),
            _note(
                "Beside this file: summary.csv has a row for each run, tables/ has every table as CSV, "
                "Markdown and LaTeX, and figures/ has every figure as PNG and PDF."
            ),
        ]
    )


def _settings(comparison: Comparison) -> str:
    lines = [comparison.first.environment["shield"], ""]
    if comparison.calibration:
        lines += [comparison.calibration["text"], ""]
    shared = comparison.first.settings.hyperparameters
    lines += [f"{key} = {json.dumps(value)}" for key, value in shared.items() if key not in METHOD_KEYS]
    for method, runs in comparison.methods.items():
        own = runs[0].settings.hyperparameters
        lines += [f"{key} = {value} ({method})" for key, value in own.items() if key in METHOD_KEYS]
    text = escape("\n".join(lines))
    return f"<details><summary>Settings of {escape(comparison.title)}</summary><pre>{text}</pre></details>"
