"""Tables and figures as every study presents them."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from snpcvx._text import inert

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def csv_text(table: pd.DataFrame) -> str:
    """Return CSV in which a whole number stays whole beside an empty entry, and no text is a formula."""

    def as_text(entry: Any) -> Any:
        if not isinstance(entry, str):
            return entry
        entry = inert(entry, keep="\n")
        return f"'{entry}" if entry.lstrip().startswith(("=", "+", "-", "@")) else entry

    table = table.copy()
    for column in table.select_dtypes(exclude="number"):
        table[column] = pd.Series([as_text(entry) for entry in table[column]], table.index, dtype=object)
    table.columns = pd.Index([as_text(column) for column in table])
    return table.to_csv(index=False, lineterminator="\n", float_format=lambda x: str(x).removesuffix(".0"))


def markdown_text(text: str) -> str:
    """Return text on one line that Markdown and a terminal show as it is. Inside a word, `_` is no mark."""
    return re.sub(r"([\\|<*`\[~$]|&(?=#?\w+;)|(?<![^\W_])_|^#)", r"\\\1", inert(" ".join(text.split())))


def markdown_table(table: pd.DataFrame, formats: Mapping[str, str] | None = None) -> str:
    """Return a Markdown table; `formats` gives the format specification of a column's numbers."""

    def entry(column: str, value: Any) -> str:
        if isinstance(value, str):
            return markdown_text(value)
        return "" if pd.isna(value) else format(value, (formats or {}).get(column, ",.10g"))

    lines = [
        [markdown_text(column) for column in table],
        ["--:" if pd.api.types.is_numeric_dtype(table[column]) else "---" for column in table],
        *([entry(*item) for item in row.items()] for row in table.to_dict("records")),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tally(statuses: pd.Series) -> str:
    """Return the one status of some trials, or else how often each occurs."""
    counts = statuses.value_counts().sort_index()
    return (
        str(counts.index[0]) if len(counts) == 1 else ", ".join(f"{n} {name}" for name, n in counts.items())
    )


def finite(runs: pd.DataFrame) -> pd.DataFrame:
    """Blank the infinite objectives of runs without a solution, so that means pass over them."""
    numbers = runs.select_dtypes("float")
    return runs.assign(**numbers.where(np.isfinite(numbers)))


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple["Figure", Any]:
    """Return a figure and its 2-D array of axes, each `size` inches wide and high."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
    return figure, axes


def label_axes(ax: Any, *names: str) -> None:
    """Label the axes with users' names, in which a dollar sign is not mathematics."""
    for axis, name in zip("xyz", names, strict=False):
        getattr(ax, f"set_{axis}label")(name, parse_math=False)
