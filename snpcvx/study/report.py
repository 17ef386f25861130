"""Tables and figures as every study presents them."""

import numbers
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from snpcvx._text import inert
from snpcvx.study.cells import PARAMETER, Cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_HEADINGS = {
    "samples": "N",
    "order": "K",
    "solver": "Solver",
    "penalty": "Penalty",
    "min_degree": "Lowest degree",
}


@dataclass(frozen=True, eq=False)
class Table:
    """A table of a summary, which is written as Markdown and as LaTeX. All its text is plain.

    `name` goes into the name of its file, and `formats` gives the format specification of a column's numbers.
    """

    name: str
    heading: str
    rows: pd.DataFrame
    formats: Mapping[str, str] = field(default_factory=dict)
    note: str = ""


@dataclass(frozen=True)
class Spread:
    """A mean and how far it varies, as one entry of a table. From one trial, `deviation` is NaN."""

    mean: float
    deviation: float

    def __format__(self, style: str) -> str:
        if np.isnan(self.mean):
            return ""
        mean = format(self.mean, style)
        if np.isnan(self.deviation):
            return mean
        # Two digits say all that a few trials know about a deviation.
        return f"{mean} ± {self.deviation:{re.sub(r'[0-9]+g$', '2g', style.removeprefix('+'))}}"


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


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) or any(isinstance(entry, Spread) for entry in column)


def entries(
    table: pd.DataFrame, formats: Mapping[str, str], text: Callable[[str], str], number: Callable[[str], str]
) -> list[list[str]]:
    """Return the rows of a table, with its text marked up by `text` and its formatted numbers by `number`."""

    def entry(column: str, value: Any) -> str:
        if pd.isna(value) is True:
            return ""
        if isinstance(value, numbers.Real | Spread) and not isinstance(value, bool):
            return number(format(value, formats.get(column, ",.10g")))
        return text(str(value))

    return [list(map(entry, table, row)) for row in table.itertuples(index=False)]


def markdown_table(table: pd.DataFrame, formats: Mapping[str, str] | None = None) -> str:
    """Return a Markdown table; `formats` gives the format specification of a column's numbers."""
    lines = [
        [markdown_text(column) for column in table],
        ["--:" if is_numeric(column) else "---" for _, column in table.items()],
        *entries(table, formats or {}, markdown_text, str),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def heading(axis: str) -> str:
    return _HEADINGS.get(axis, axis.removeprefix(PARAMETER))


def described_cell(cell: Cell) -> str:
    """Return some coordinates in words, such as "N = 1,000, rho = 28"."""
    words = []
    for axis, value in cell.items():
        name = heading(axis).lower() if axis in ("solver", "penalty", "min_degree") else heading(axis)
        words.append(f"{name} = {value if isinstance(value, str | bool) else format(value, ',.10g')}")
    return ", ".join(words)


def groups(runs: pd.DataFrame, axes: Sequence[str]) -> Iterator[tuple[Cell, pd.DataFrame]]:
    """Yield each combination of values on some axes, with its rows, in the order of the sweep."""
    if not axes:
        yield {}, runs
        return
    for at, rows in runs.groupby(list(axes), sort=False, dropna=False):
        yield dict(zip(axes, at, strict=True)), rows


def over_trials(runs: pd.DataFrame, axes: Sequence[str], columns: Sequence[str]) -> pd.DataFrame:
    """Return a row for each combination of `axes`: numbers as a `Spread` over its trials, and text as a `tally`.

    A column that has no value at all is left out.
    """
    runs = finite(runs)
    columns = [column for column in columns if column in runs and runs[column].notna().any()]

    def summed_up(values: pd.Series) -> Spread | str:
        if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
            return Spread(values.mean(), values.std())
        return tally(values.dropna().astype(str))

    return pd.DataFrame(
        [at | {column: summed_up(rows[column]) for column in columns} for at, rows in groups(runs, axes)]
    )


def trials_note(trials: int) -> str:
    return f"Mean ± standard deviation over {trials:,} trials." if trials > 1 else "One trial."


def tally(statuses: pd.Series) -> str:
    """Return the one status of some trials, or else how often each occurs."""
    counts = statuses.value_counts().sort_index()
    return (
        str(counts.index[0]) if len(counts) == 1 else ", ".join(f"{n} {name}" for name, n in counts.items())
    )


def finite(runs: pd.DataFrame) -> pd.DataFrame:
    """Blank the infinite objectives of runs without a solution, so that means pass over them."""
    floats = runs.select_dtypes("float")
    return runs.assign(**floats.where(np.isfinite(floats)))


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
