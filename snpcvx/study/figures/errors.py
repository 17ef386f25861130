"""The efficiency study's figures: each method's error, against the budget or at one budget."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from snpcvx.study.report import COLOURS, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Scores = tuple[str, float, pd.DataFrame]
"""A case's name, its true probability, and a row for each budget and method."""

_STYLES = {
    "counting": ("Counting", "0.15", "o-"),
    "sobol_counting": ("Sobol counting", "0.5", "s--"),
    "kde": ("KDE", COLOURS[2], "^-"),
    "gaussian_mixture": ("Gaussian mixture", COLOURS[4], "v-"),
    "single_snp": ("Single SNP (the paper)", COLOURS[3], "D-"),
    "polynomial_chaos": ("Polynomial chaos", COLOURS[1], "X-"),
    "form": ("FORM", "#7F7F00", "<:"),
    "sparse_chaos": ("Sparse chaos", "#8C2D04", "P:"),
    "gaussian_process": ("Gaussian process", "#6A3D9A", "h:"),
    "active_kriging": ("Active kriging", "#E7298A", ">:"),
    "propagate": ("propagate", COLOURS[0], "o-"),
    "propagate_density": ("propagate, its density", COLOURS[5], "s--"),
    "propagate_focus": ("propagate with focus", "#002B55", "*-"),
    "propagate_tolerance": ("propagate to 5 %", COLOURS[5], "*--"),
    "propagate_paths": ("propagate_paths", "#B2182B", "D-"),
}
LABELS = {method: style[0] for method, style in _STYLES.items()}
_ERROR_RANGE = (1e-4, 10.0)
"""The relative errors that bars tell apart. References are no better than the first, and the last is useless."""


def error_figures(cases: list[Scores]) -> Iterator[tuple[str, "Figure"]]:
    """Yield curves for the cases that have several budgets, and bars for those that have one."""
    swept = [case for case in cases if case[2]["Budget"].nunique() > 1]
    single = [case for case in cases if case[2]["Budget"].nunique() == 1]
    figures = [draw(some) for draw, some in ((_curves, swept), (_bars, single)) if some]
    yield from zip(("efficiency", "efficiency_2"), figures, strict=False)


def _bars(cases: list[Scores]) -> "Figure":
    columns = len(cases) if len(cases) <= 3 else 2
    height = 0.75 + 0.21 * max(len(table) for *_, table in cases)
    figure, axes = panels(-(-len(cases) // columns), columns, (4.8, height))
    for ax in axes.flat[len(cases) :]:
        ax.set_visible(False)
    for ax, (name, truth, table) in zip(axes.flat, cases, strict=False):
        _draw_bars(ax, table)
        title = f"{name}: p = {truth:.3g}, budget {table['Budget'].iloc[0]:,}"
        ax.set_title(title, fontsize=11, loc="left", parse_math=False)
    figure.supxlabel("Median error, relative to p", fontsize=11)
    return figure


def _draw_bars(ax: Any, table: pd.DataFrame) -> None:
    least, most = _ERROR_RANGE
    left = least / 2
    for place, row in enumerate(table.to_dict("records")):
        error = row["Median error"]
        end = left if np.isnan(error) else float(np.clip(error, least, most))
        ax.barh(place, end - left, 0.7, left, color=_STYLES[row["Method"]][1])
        text = "no answer" if np.isnan(error) else _percent(float(f"{end:.2g}"))
        text = f"{'< ' if error < least else '> ' if error > most else ''}{text}"
        if row["Runs"] < row["Budget"] and not np.isnan(error):
            text += f" in {row['Runs']:,.0f} runs"
        ax.annotate(text, (end, place), (3, 0), textcoords="offset points", va="center", fontsize=9)
    ax.set_yticks(range(len(table)), [LABELS[method] for method in table["Method"]])
    for label in ax.get_yticklabels():
        label.set_fontweight("bold" if label.get_text().startswith("propagate") else "normal")
    # The room on the right is for the text beside the longest bar.
    ax.set(xscale="log", xlim=(left, 300 * most), ylim=(len(table) - 0.4, -0.6))
    ax.set_xticks(ticks := [1e-4, 1e-2, 1], map(_percent, ticks))
    ax.minorticks_off()
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.92")


def _percent(share: float) -> str:
    return f"{100 * share:,g} %"


def _curves(cases: list[Scores]) -> "Figure":
    columns = len(cases) if len(cases) <= 4 else 3
    rows = -(-len(cases) // columns)
    figure, axes = panels(rows, columns, (9.6 / columns, 3.7 + 0.9 / rows), sharey=True)
    for ax in axes.flat[len(cases) :]:
        ax.set_visible(False)
    lines: dict[str, Any] = {}
    for ax, (name, truth, table) in zip(axes.flat, cases, strict=False):
        lines |= _draw_case(ax, truth, table)
        worth = _mark_worth(ax, truth)
        ax.set_title(f"{name}\np = {truth:.3g}", fontsize=11, parse_math=False)
    for ax in axes[:, 0]:
        ax.set_ylabel("RMS error, relative to p", fontsize=11)
    handles = [*(lines[method] for method in _STYLES if method in lines), worth]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=11, columnspacing=4
    )
    return figure


def _mark_worth(ax: Any, truth: float) -> Any:
    """Draw the error of a large count. The legend names it, since a curve may cross any place in the panel."""
    level = np.sqrt((1 - truth) / truth / 1e5)
    return ax.axhline(level, color="0.3", linewidth=0.9, linestyle=":", label="Counting with 100,000 runs")


def _draw_case(ax: Any, truth: float, table: pd.DataFrame) -> dict[str, Any]:
    lines = {}
    for method, rows in table.groupby("Method", sort=False):
        label, colour, style = _STYLES[method]
        bold = method in ("propagate", "propagate_focus", "propagate_paths")
        (lines[method],) = ax.loglog(
            rows["Budget"],
            rows["RMSE"] / truth,
            style,
            color=colour,
            label=label,
            linewidth=2.6 if bold else 1.2,
            markersize=12 if "*" in style else 6.5 if bold else 4.5,
            zorder=3 + bold,
        )
    budgets = sorted(set(table["Budget"]))
    ax.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
    ax.set_xlim(budgets[0] / 1.3, budgets[-1] * 1.3)
    ax.set_xlabel("Simulator runs", fontsize=11)
    ax.yaxis.set_major_formatter(lambda value, _: _percent(value))
    ax.minorticks_off()
    ax.grid(axis="y", color="0.92")
    return lines
