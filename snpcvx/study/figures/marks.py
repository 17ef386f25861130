"""The marks, scales and legends that these figures share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from snpcvx.solvers.solution import ACCURACY
from snpcvx.study.report import COLOURS

DASHES = ("-", "--", ":", "-.")
_LINE: dict[str, Any] = {"markersize": 4, "linewidth": 1.3}
_RING: dict[str, Any] = {
    "marker": "o",
    "markersize": 10,
    "fillstyle": "none",
    "color": "k",
    "linestyle": "none",
}
_MARKERS = "os^vDPX"
_CROWDED = 12.0
"""Objectives of sound fits lie within this many nats of 0. Beyond it, an axis turns logarithmic."""


def style(number: int) -> dict[str, Any]:
    """Return a colour and a marker. The pairs repeat only after 42."""
    return {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


def draw_trials(
    ax: Any, places: pd.Series, values: pd.Series, *, aside: float | None = None, **look: Any
) -> None:
    """Draw the median of the values at each place, with a bar and a band from the least to the greatest.

    Bands of curves that run close would hide each other. With `aside` there is none, and the bars move by that much.
    """
    spread = values.groupby(places).agg(["min", "median", "max"])
    ax.plot(spread.index, spread["median"], **_LINE | look)
    if (spread["max"] > spread["min"]).any():
        colour = look["color"]
        if aside is None:
            ax.fill_between(spread.index, spread["min"], spread["max"], color=colour, alpha=0.1, linewidth=0)
        bars = spread.index + (aside or 0.0)
        ax.vlines(bars, spread["min"], spread["max"], color=colour, alpha=0.5, linewidth=0.8)


def ring_inaccurate(ax: Any, places: pd.Series, values: pd.Series, statuses: pd.Series) -> None:
    """Ring the median at each place where a trial's relaxation is short of its optimum."""
    medians = values.groupby(places).median()[(statuses == "inaccurate").groupby(places).any()]
    if len(medians):
        ax.plot(medians.index, medians, **_RING)


def inaccurate_entries(runs: pd.DataFrame) -> list[tuple[str, dict[str, Any]]]:
    return [("Inaccurate relaxation", _RING)] * bool((runs["relax_status"] == "inaccurate").any())


def label_if_empty(ax: Any, runs: pd.DataFrame) -> None:
    """Say why a panel has no curve, if none of its runs has a solution."""
    if len(runs) and runs["relaxation_gap"].isna().all():
        words = f"Every run is {' or '.join(sorted(runs['relax_status'].unique()))}"
        ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", va="center", color="0.3")


def legend_title(runs: pd.DataFrame) -> str:
    trials = runs["trial"].nunique()
    spread = f"Median and range of {trials:,} trials. " * (trials > 1)
    return (spread + "Solvers that agree share a line." * (runs["solver"].nunique() > 1)).strip()


def gap_scale(ax: Any, gaps: pd.Series) -> None:
    """Make the axis logarithmic, so that a huge gap flattens no other, but linear near 0 if a gap is 0."""
    from matplotlib.ticker import LogLocator, NullFormatter

    real = gaps[gaps > ACCURACY]
    if real.empty:
        ax.set_ylim(-ACCURACY, 10 * ACCURACY)
        return
    low, high = 10.0 ** math.floor(math.log10(real.min())), 1.4 * real.max()
    steps = (1, 2, 5) if high / low < 1e3 else (1,)
    ticks = [
        tick for tick in LogLocator(subs=steps, numticks=9).tick_values(low, high) if low <= tick <= high
    ]
    if (gaps <= ACCURACY).any():
        ax.set_yscale("symlog", linthresh=low, linscale=0.1 * math.log10(high / low) + 0.1)
        ax.set_yticks([0, *ticks])
        ax.set_ylim(-0.15 * low, high)
    else:
        ax.set_yscale("log")
        ax.set_yticks(ticks)
        ax.set_ylim(max(tick for tick in (low, *ticks) if tick <= real.min()) / 1.1, high)
    ax.yaxis.set_major_formatter(plain_number)
    ax.yaxis.set_minor_formatter(NullFormatter())


def objective_scale(ax: Any, values: pd.DataFrame | pd.Series) -> None:
    """Keep the axis linear, unless some values are so large that they would flatten the others."""
    sizes = np.abs(values.to_numpy(float))
    sizes = sizes[np.isfinite(sizes)]
    if sizes.size and sizes.max() > 2 * max(_CROWDED, np.quantile(sizes, 0.25)):
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter(plain_number)


def plain_number(value: float, _: Any = None) -> str:
    return f"{value:g}".replace("-", "\N{MINUS SIGN}")


def add_legend(
    figure: Any, looks: Sequence[tuple[str, dict[str, Any]]], title: str | None, columns: int
) -> None:
    """Put a legend under a figure. Its labels hold users' names, in which `$` and a leading `_` mean nothing."""
    from matplotlib.lines import Line2D

    lines = [Line2D([], [], **_LINE | look) for _, look in looks]
    legend = figure.legend(
        lines,
        ["?"] * len(lines),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        title=title,
        fontsize=9,
    )
    legend.get_title().set(fontsize=9, parse_math=False)
    for text, (label, _) in zip(legend.get_texts(), looks, strict=True):
        text.set(text=label, parse_math=False)
