"""The gap and the objectives, against the order or another axis. Only trials are ever pooled."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from snpcvx.solvers.convex import BRANCHES
from snpcvx.study.figures.marks import (
    DASHES,
    add_legend,
    draw_trials,
    gap_scale,
    inaccurate_entries,
    label_if_empty,
    legend_title,
    objective_scale,
    plain_number,
    ring_inaccurate,
    style,
)
from snpcvx.study.report import COLOURS, described_cell, groups, heading, label_axes, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The rungs from the relaxation downwards. For each column: its legend entry, its marker and its held-out score.
_LADDER = {
    "relaxed_objective": ("Relaxed objective", "s", None),
    "objective_at_relaxed": ("Nonlinear objective at the relaxed point", "^", "held_out_relaxed"),
    "refined_objective": ("Refined objective", "o", "held_out_refined"),
    "exact_objective": ("Exact optimum, positive signs", "x", None),
    "best_objective": ("Best signs found", "v", "held_out_best"),
    "lower_bound": ("Certified lower bound", "_", None),
}
_CROSSES = "x+1234"
_CROSS_STEP, _RUNG_STEP = 0.2, 0.09
"""The sideways distance, in orders, between the solvers' crosses and between the rungs' bars: just clear."""
_LETTERS = 120
"""About how many letters a row of the gap figure's legend has room for, if not all its labels are the longest."""
_LOG_RATIO = 30
"""Values of an axis that span more than this factor, as penalties do, get a logarithmic scale."""


def _dashes(runs: pd.DataFrame) -> dict[str, str]:
    return {solver: DASHES[k % len(DASHES)] for k, solver in enumerate(runs["solver"].unique())}


def _solver_entries(dashes: dict[str, str]) -> list[tuple[str, dict[str, Any]]]:
    return [
        (solver, {"color": "0.3", "linestyle": dash}) for solver, dash in dashes.items() if len(dashes) > 1
    ]


def _crosses(runs: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Return a mark for each solver that left a problem without a solution."""
    solvers = runs["solver"][runs["relaxation_gap"].isna()].unique()
    return {
        solver: {"marker": _CROSSES[k % len(_CROSSES)], "linestyle": "none", "markersize": 6}
        for k, solver in enumerate(solvers)
    }


def _aside(key: str, keys: Collection[str], step: float) -> float:
    """Return the shift that sets the marks of some keys side by side."""
    return step * (list(keys).index(key) - (len(keys) - 1) / 2)


def gap_figure(settings: Mapping[str, pd.DataFrame]) -> "Figure":
    """Draw the gap against K for each N: a column of panels for each branch, and a row for each setting."""
    runs = pd.concat(settings.values())
    styles = {count: style(k) for k, count in enumerate(sorted(runs["samples"].unique()))}
    dashes, crosses = _dashes(runs), _crosses(runs)
    figure, axes = panels(len(settings), 2, (4, 2.7 + 1 / len(settings)), sharex=True, sharey="col")
    for column, branch in zip(axes.T, BRANCHES, strict=True):
        for ax, (words, rows) in zip(column, settings.items(), strict=True):
            _draw_gaps(ax, rows[rows["branch"] == branch], styles, dashes, crosses)
            ax.set_title(f"{branch.capitalize()} branch\n{words}".strip(), fontsize=10, parse_math=False)
        gap_scale(column[0], runs["relaxation_gap"][runs["branch"] == branch])
        column[-1].set(xlabel="Order K", xticks=sorted(runs["order"].unique()))
        column[-1].set_xlim(runs["order"].min() - 0.4, runs["order"].max() + 0.4)
    for ax in axes[:, 0]:
        ax.set_ylabel("Gap: relaxed \N{MINUS SIGN} nonlinear (nats)")
    entries = [(f"N = {count:,}", look) for count, look in styles.items()] + _solver_entries(dashes)
    entries += inaccurate_entries(runs)
    entries += [
        (f"{solver}: infeasible or failed", look | {"color": "0.3"}) for solver, look in crosses.items()
    ]
    columns = max(_LETTERS // max(len(label) for label, _ in entries), 1)
    add_legend(figure, entries, legend_title(runs), min(len(entries), columns, 3 if len(crosses) > 2 else 4))
    return figure


def _draw_gaps(
    ax: Any,
    runs: pd.DataFrame,
    styles: dict[int, dict[str, Any]],
    dashes: dict[str, str],
    crosses: dict[str, dict[str, Any]],
) -> None:
    for at, rows in groups(runs, ["samples", "solver"]):
        look, solver = styles[at["samples"]], at["solver"]
        draw_trials(ax, rows["order"], rows["relaxation_gap"], linestyle=dashes[solver], **look)
        ring_inaccurate(ax, rows["order"], rows["relaxation_gap"], rows["relax_status"])
        # The gap of a problem without a solution is off the scale, so its mark goes to the top.
        if len(unsolved := rows["order"][rows["relaxation_gap"].isna()].unique()):
            # The fewer the orders, the wider each is drawn.
            places = unsolved + _aside(solver, crosses, _CROSS_STEP * min(runs["order"].nunique() / 8, 1))
            heights = [0.97 - 0.045 * list(styles).index(at["samples"])] * len(unsolved)
            ax.plot(
                places, heights, transform=ax.get_xaxis_transform(), color=look["color"], **crosses[solver]
            )
    label_if_empty(ax, runs)
    ax.grid(color="0.92")


def ladder_figure(runs: pd.DataFrame, title: str) -> "Figure":
    """Draw every objective, and the held-out scores, against K: a column of panels for each N."""
    counts, dashes = sorted(runs["samples"].unique()), _dashes(runs)
    objectives = {rung: rung for rung in _LADDER}
    lines = [(branch, "objective", objectives) for branch in BRANCHES]
    if runs["held_out_refined"].notna().any():
        scores = {rung: score for rung, (_, _, score) in _LADDER.items() if score}
        lines.append(("positive", "held-out log-density", scores))
    looks = {rung: {"color": COLOURS[k], "marker": each[1]} for k, (rung, each) in enumerate(_LADDER.items())}
    figure, axes = panels(
        len(lines), len(counts), (max(3.3, 8 / len(counts)), 2.9), sharex=True, sharey="row"
    )
    for row, (branch, quantity, columns) in zip(axes, lines, strict=True):
        shown = runs[runs["branch"] == branch]
        for at, rows in groups(shown, ["samples", "solver"]):
            ax = row[counts.index(at["samples"])]
            for rung, column in columns.items():
                places, aside = rows["order"], _aside(rung, columns, _RUNG_STEP)
                draw_trials(
                    ax, places, rows[column], aside=aside, linestyle=dashes[at["solver"]], **looks[rung]
                )
                if rung == "relaxed_objective":
                    ring_inaccurate(ax, places, rows[column], rows["relax_status"])
        for ax, count in zip(row, counts, strict=True):
            label_if_empty(ax, shown[shown["samples"] == count])
            ax.grid(color="0.92")
        if shown["relaxed_objective"].isna().all():
            row[0].set_yticks([])
        objective_scale(row[0], shown[list(columns.values())])
        row[0].set_ylabel(f"{branch.capitalize()} branch\n{quantity} (nats)")
    for column, count in zip(axes.T, counts, strict=True):
        column[0].set_title(f"N = {count:,}")
        column[-1].set(xlabel="Order K", xticks=sorted(runs["order"].unique()))
    if title:
        figure.suptitle(title, parse_math=False)
    entries = [(_LADDER[rung][0], look) for rung, look in looks.items()] + _solver_entries(dashes)
    add_legend(figure, entries + inaccurate_entries(runs), legend_title(runs), 3)
    return figure


def axis_figure(runs: pd.DataFrame, axis: str, further: Sequence[str]) -> "Figure":
    """Draw the positive branch at the highest order against a further axis, with a line for each of the rest."""
    runs = runs[(runs["branch"] == "positive") & (runs["order"] == runs["order"].max())]
    columns = {"relaxation_gap": "Gap", "refined_objective": "Refined objective"}
    if runs["held_out_refined"].notna().any():
        columns["held_out_refined"] = "Held-out log-density"
    others = [each for each in ("samples", *further) if each != axis and runs[each].nunique() > 1]
    lines, dashes = list(groups(runs, others or ["samples"])), _dashes(runs)
    legend_columns = 4 if len(others) < 2 else 2
    figure, [axes] = panels(1, len(columns), (9.6 / len(columns), 3.3 + 0.2 * len(lines) / legend_columns))
    for ax, (column, words) in zip(axes, columns.items(), strict=True):
        places = _lay_out(ax, runs[axis])
        for k, (_, line) in enumerate(lines):
            for solver, rows in line.groupby("solver", sort=False):
                draw_trials(ax, places[rows.index], rows[column], linestyle=dashes[solver], **style(k))
                ring_inaccurate(ax, places[rows.index], rows[column], rows["relax_status"])
        (gap_scale if column == "relaxation_gap" else objective_scale)(ax, runs[column])
        label_axes(ax, heading(axis), f"{words} (nats)")
        ax.grid(color="0.92")
    figure.suptitle(f"Positive branch, K = {runs['order'].max()}", fontsize=11)
    entries = [(described_cell(at), style(k)) for k, (at, _) in enumerate(lines)] + _solver_entries(dashes)
    add_legend(figure, entries + inaccurate_entries(runs), legend_title(runs), legend_columns)
    return figure


def _lay_out(ax: Any, values: pd.Series) -> pd.Series:
    """Set the horizontal scale for the values of an axis, and return the place of each."""
    distinct = list(values.unique())
    if values.dtype.kind not in "if" or not values.abs().max() < math.inf:
        ax.set_xticks(range(len(distinct)), list(map(str, distinct)), parse_math=False)
        return values.map(distinct.index)
    positive = values[values > 0]
    if values.min() >= 0 and positive.max() > _LOG_RATIO * positive.min():
        if values.min() > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(positive.min())))
        ax.xaxis.set_major_formatter(plain_number)
    elif len(distinct) <= 6:
        ax.set_xticks(distinct)
    return values
