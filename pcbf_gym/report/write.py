"""Writing everything that a study's stored runs give."""

import os
import textwrap
from dataclasses import dataclass
from pathlib import Path

from pcbf_gym.model.saved.files import write_atomically
from pcbf_gym.report import formats, page, prose, tables
from pcbf_gym.report.comparison import group
from pcbf_gym.report.figures import galleries
from pcbf_gym.training.study.stored.runs import RUN_FILE, load_study


@dataclass(frozen=True)
class Report:
    """`text` is the answer and the headline tables, for a terminal; `failures` names the runs left out."""

    path: Path
    text: str
    failures: dict[str, str]


def write_report(folder: str | os.PathLike[str]) -> Report:
    """Write `report.html`, `summary.csv`, `tables/` and `figures/` in a study's folder.

    Only the runs' own folders are read, so whatever happened to an earlier report does not matter.
    """
    folder = Path(folder)
    study = load_study(folder)
    if not study.runs and not study.failures:
        is_one_run = (folder / RUN_FILE).is_file()
        advice = f"This is one run; try {folder.resolve().parent.parent}" if is_one_run else ""
        raise ValueError(f"{folder} holds no runs. {advice or 'Give the folder that `compare` had as --out'}")
    comparisons = group(study.runs)
    shown = tables.all_tables(comparisons)
    figures = [list(galleries(comparison)) for comparison in comparisons]

    files = {"report.html": page.render(study, comparisons, shown, figures).encode()}
    for table in shown:
        for suffix, convert in (
            ("csv", formats.to_csv),
            ("md", formats.to_markdown),
            ("tex", formats.to_latex),
        ):
            files[f"tables/{table.name}.{suffix}"] = convert(table).encode()
    for picture in (picture for each in figures for gallery in each for picture in gallery.pictures):
        files |= {f"figures/{picture.name}.png": picture.png, f"figures/{picture.name}.pdf": picture.pdf}
    if comparisons:  # last, because a spreadsheet that has it open may forbid replacing it
        files["summary.csv"] = formats.to_csv(tables.summary(comparisons)).encode()
    for name, content in files.items():
        write_atomically(folder / name, content)

    headlines = [formats.to_text(table) for table in shown if table.name in tables.HEADLINES]
    sentences = [prose.answer(comparisons), *prose.findings(comparisons)]
    text = [*headlines, "\n".join(textwrap.fill(sentence, 110) for sentence in sentences)]
    return Report(folder / "report.html", "\n\n".join(text), study.failures)
