"""How the solvers compare: their convergence, and their performance profile."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from snpcvx.solvers.convex import BRANCHES
from snpcvx.study.figures.marks import DASHES, add_legend, plain_number, style
from snpcvx.study.report import groups, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLOOR = 1e-13
"""Smaller differences between objectives are rounding, and a logarithmic axis has no place for 0."""
_TICK = 1e-6
"""The resolution of the stored times. A time of 0 would make a ratio infinite."""
_PANELS = (("relax", "iteration"), ("relax", "seconds"), ("refine", "iteration"))
_WORDS = {"relax": "relaxation", "refine": "refinement", "iteration": "Iteration", "seconds": "Seconds"}


def convergence_figure(steps: pd.DataFrame, setting: str) -> "Figure":
    """Draw how far each step of the largest problem lies above the lowest objective that any solver reached."""
    styles = {solver: style(k) for k, solver in enumerate(steps["solver"].unique())}
    for axis in ("samples", "order"):
        steps = steps[steps[axis] == steps[axis].max()]
    title = f"N = {steps['samples'].max():,}, K = {steps['order'].max()}, {setting}".removesuffix(", ")
    trials = steps["trial"].nunique()
    # An iterate with wrong signs has no objective yet.
    steps = steps[np.isfinite(steps["objective"])]
    lowest = steps.groupby(["trial", "branch", "stage"])["objective"].transform("min")
    steps = steps.assign(excess=(steps["objective"] - lowest).clip(lower=_FLOOR))
    branches = [branch for branch in BRANCHES if (steps["branch"] == branch).any()] or ["positive"]
    figure, axes = panels(len(branches), len(_PANELS), (3.2, 2.5 + 1 / len(branches)), sharey=True)
    for row, branch in zip(axes, branches, strict=True):
        for ax, (stage, against) in zip(row, _PANELS, strict=True):
            _draw_curves(ax, steps[(steps["branch"] == branch) & (steps["stage"] == stage)], against, styles)
            ax.set_title(f"{branch.capitalize()} branch, {_WORDS[stage]}", fontsize=10)
    figure.supylabel("Objective above the lowest (nats)", fontsize=10)
    figure.suptitle(title, fontsize=11, parse_math=False)
    note = (
        f"A line for each of {trials:,} trials. " * (trials > 1)
        + "A lone mark: the solver shows only its end."
    )
    add_legend(figure, list(styles.items()), note, 4)
    return figure


def _draw_curves(ax: Any, steps: pd.DataFrame, against: str, styles: dict[str, dict[str, Any]]) -> None:
    from matplotlib.ticker import MaxNLocator, NullFormatter

    for at, curve in groups(steps, ["solver", "trial"]):
        places = curve[against].clip(lower=_TICK) if against == "seconds" else curve[against]
        size = 2.5 if len(curve) > 1 else 6
        ax.plot(places, curve["excess"], markersize=size, linewidth=1, alpha=0.75, **styles[at["solver"]])
    ax.set(xlabel=_WORDS[against], yscale="log")
    if against == "iteration":
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    elif len(steps):
        seconds = np.log10(steps["seconds"].clip(lower=_TICK))
        ax.set(xscale="log", xlim=(10 ** np.floor(seconds.min()) / 1.3, 1.3 * 10 ** np.ceil(seconds.max())))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(color="0.92")


def time_ratios(runs: pd.DataFrame, axes: Sequence[str]) -> pd.DataFrame:
    """Return each solver's time over the quickest one's: a row for each problem, infinite unless it was optimal.

    A problem is a branch at a point of `axes`. One that is proved infeasible has no optimum, and is left out.
    """
    problem = runs.groupby([*axes, "branch"], sort=False).ngroup()
    statuses = runs.assign(problem=problem).pivot(index="problem", columns="solver", values="relax_status")
    seconds = runs.assign(problem=problem).pivot(index="problem", columns="solver", values="relax_seconds")
    solved = statuses.isin(["optimal"])
    seconds = seconds.clip(lower=_TICK).where(solved)
    ratios = seconds.div(seconds.min(axis=1), axis=0).fillna(np.inf)
    return ratios.loc[
        solved.any(axis=1) | ~statuses.isin(["infeasible"]).any(axis=1), runs["solver"].unique()
    ]


def profile_figure(runs: pd.DataFrame, axes: Sequence[str]) -> "Figure":
    """Draw the profile of Dolan and Moré: the share of problems solved within a factor of the best time."""
    ratios = time_ratios(runs, axes)
    end = 2 * ratios.to_numpy()[np.isfinite(ratios.to_numpy())].max(initial=1)
    figure, [[ax]] = panels(1, 1, (6, 4.2))
    entries = []
    for k, (solver, own) in enumerate(ratios.items()):
        reached = np.sort(own[np.isfinite(own)])
        factors = np.unique(np.r_[1, reached, end])
        look = {"color": style(k)["color"], "linestyle": DASHES[k % len(DASHES)], "linewidth": 1.8}
        ax.step(factors, np.searchsorted(reached, factors, "right") / max(len(own), 1), where="post", **look)
        entries.append((f"{solver}: {len(reached):,} solved", look))
    ax.set_xscale("log", base=2 if end < 100 else 10)
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02), xlabel="Time, as a multiple of the quickest solver's")
    ax.set_ylabel(f"Share of the {len(ratios):,} relaxations solved")
    ax.xaxis.set_major_formatter(plain_number)
    ax.grid(color="0.92")
    add_legend(figure, entries, None, 2)
    return figure
