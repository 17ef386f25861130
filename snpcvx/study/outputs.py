"""Writing what a study found: its rows, each table as Markdown and LaTeX, and each figure as PNG and PDF."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from snpcvx._errors import SnpWarning
from snpcvx._files import write_text
from snpcvx._text import described
from snpcvx.study import store
from snpcvx.study.cells import axes_of
from snpcvx.study.kind import Kind
from snpcvx.study.latex import latex_table
from snpcvx.study.report import Table, csv_text, markdown_table, markdown_text
from snpcvx.study.rows import steps_table, without_histories

_LONGEST_NAME = 60
"""A user's name for a case or a solver may be a sentence, and file systems allow 255 bytes."""


def write_outputs(folder: Path, title: str, kind: Kind, runs: pd.DataFrame) -> None:
    write_text(folder / store.RUNS, csv_text(without_histories(runs)))
    axes = axes_of(kind.grids)
    index = f"Every run is in `{store.RUNS}`"
    if len(steps := steps_table(runs, axes)):
        write_text(folder / store.HISTORY, csv_text(steps))
        index += f", and every step of a solver in `{store.HISTORY}`"
    parts = [f"# {markdown_text(title)}"]
    if len(finished := runs[runs["error"].isna()]):
        writers = {
            "table": _tables(folder, title, kind, finished),
            "figure": _figures(folder, kind, finished),
        }
        for what, writer in writers.items():
            try:
                for part in writer:
                    parts.append(part)
            except (Exception, SystemExit) as error:
                # A figure may run the model again, and a kind may be the user's; the rest must survive that.
                parts.append(markdown_text(f"A {what} failed: {described(error)}"))
                warnings.warn(parts[-1], SnpWarning, stacklevel=4)
    if len(failed := runs[runs["status"] == "failed"]):
        shown = [column for column in failed if column in (*axes, "branch", "message")]
        parts += ["## Failed runs", markdown_table(failed[shown])]
    parts.append(
        f"{index}; the settings and versions are in `{store.SETTINGS}`. "
        f"The tables are also in `{store.TABLE.format('*')}`, and each figure has a PDF of its name."
    )
    write_text(folder / store.SUMMARY, "\n\n".join(parts) + "\n")


def _tables(folder: Path, title: str, kind: Kind, runs: pd.DataFrame) -> Iterator[str]:
    """Write each table as LaTeX, and yield the paragraphs of the summary."""
    taken: set[str] = set()
    for part in kind.summary(runs):
        if isinstance(part, Table):
            table = replace(part, name=_file_name(part.name, taken))
            write_text(folder / store.TABLE.format(table.name), latex_table(table, title))
            yield f"## {markdown_text(table.heading)}"
            if table.note:
                yield markdown_text(table.note)
            yield markdown_table(table.rows, table.formats)
        else:
            yield part


def _figures(folder: Path, kind: Kind, runs: pd.DataFrame) -> Iterator[str]:
    """Write each figure, and yield its line of the summary."""
    from snpcvx.plots import save_figure

    taken: set[str] = set()
    for given, figure in kind.figures(runs):
        name = _file_name(given, taken)
        save_figure(figure, folder / f"{name}.png")
        # The layout is settled, and finding it is half the work of saving.
        figure.set_layout_engine("none")
        save_figure(figure, folder / f"{name}.pdf")
        yield f"![{name.replace('_', ' ')}]({name}.png)"


def _file_name(name: str, taken: set[str]) -> str:
    """Return a name that is safe in a path and in LaTeX, and add it to those `taken`."""
    stem = unique = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:_LONGEST_NAME] or "unnamed"
    count = 1
    while unique in taken:
        unique = f"{stem}_{(count := count + 1)}"
    taken.add(unique)
    return unique
