"""The error of a probability against the number of runs: `propagate` and its peers, on several cases."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from snpcvx._errors import InputError, SnpWarning
from snpcvx._quiet import ignoring
from snpcvx.study.cells import Cell, Row, read_trials, refuse_fit_axes, trial_range
from snpcvx.study.events import Event, read_event
from snpcvx.study.kind import Kind
from snpcvx.study.peers.densities import warm_up
from snpcvx.study.peers.probabilities import METHODS, Trial
from snpcvx.study.report import COLOURS, Table, panels
from snpcvx.study.settings import Section
from snpcvx.study.sources import Simulator, read_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOURCE_KEYS = ("system", "function", "parameters", "inputs", "names", "columns")
_LEAST_BUDGET = 10
_STYLES = {
    "counting": ("Counting", "0.15", "o-"),
    "sobol_counting": ("Sobol counting", "0.5", "s--"),
    "kde": ("KDE", COLOURS[2], "^-"),
    "gaussian_mixture": ("Gaussian mixture", COLOURS[4], "v-"),
    "single_snp": ("Single SNP (the paper)", COLOURS[3], "D-"),
    "polynomial_chaos": ("Polynomial chaos", COLOURS[1], "X-"),
    "propagate": ("propagate", COLOURS[0], "o-"),
    "propagate_density": ("propagate, its density", COLOURS[5], "s--"),
    "propagate_focus": ("propagate with focus", "#002B55", "*-"),
}
_FORMATS = {
    "Bias": "+.1e",
    "RMSE": ".1e",
    "Worth": ",.0f",
    "Within 5 %": ".0%",
    "Coverage": ".0%",
    "Width": ".1e",
    "Seconds": ".2f",
}


@dataclass(frozen=True, eq=False)
class _Case:
    source: Simulator
    event: Event
    reference: float
    trials: dict[int, int]
    methods: dict[str, list[int] | None]
    """The budgets to which each method is confined, if it is."""


def _read_case(case: Section, settings: Section, folder: Path) -> _Case:
    if "file" in case:
        raise InputError(f"[{case.name}] must run a model, not read a file. Give 'system' or 'function'.")
    case.allow([*_SOURCE_KEYS, "region", "sweep", "methods", "only"])
    model = Section({key: case.get(key) for key in _SOURCE_KEYS if key in case}, case.name)
    source = read_source(model, settings.count("seed"), folder)
    assert isinstance(source, Simulator)
    event = read_event(region := case.section("region"), source)
    if event.reference is None:
        raise InputError(f"Errors need the true probability. Give it as {region.place('reference')}.")

    def owner(key: str) -> Section:
        return case if key in case else settings

    sweep = refuse_fit_axes(owner("sweep").section("sweep"), "efficiency").allow(["budget", "trials"])
    trials = read_trials(sweep, "budget", max(_LEAST_BUDGET, 2 * len(event.columns)))
    source.check_supply(max(trials))
    chosen = owner("methods").choices("methods", METHODS, list(METHODS))
    only = owner("only").section("only", {}).allow(METHODS)
    methods = {name: only.counts(name) if name in only else None for name in METHODS if name in chosen}
    for budget in trials:
        if all(budgets is not None and budget not in budgets for budgets in methods.values()):
            raise InputError(f"{only.name} leaves no method at budget {budget}. Add one, or drop the budget.")
    return _Case(source, event, event.reference, trials, methods)


class Efficiency(Kind):
    """Estimate each case's probability by every method on the same budget: one row a method."""

    keys: ClassVar[tuple[str, ...]] = ("cases", "methods", "only")
    figure_names = ("efficiency",)

    def __init__(self, settings: Section, folder: Path) -> None:
        cases = settings.section("cases")
        if not cases.values:
            raise InputError("The study has no cases. Add a model and a region under [cases.NAME].")
        self.cases = {name: _read_case(cases.section(name), settings, folder) for name in cases.values}
        self.digest = {name: case.source.digest for name, case in self.cases.items()}
        self.grids = [
            {"case": [name], "budget": [budget], "trial": trial_range(count)}
            for name, case in self.cases.items()
            for budget, count in case.trials.items()
        ]

    def run(self, cell: Cell) -> list[Row]:
        case = self.cases[cell["case"]]
        trial = Trial(case.source, case.event, cell["budget"], cell["trial"])
        blank = {"probability": None, "low": None, "high": None, "choice": None}
        warm_up()
        rows = []
        for method, budgets in case.methods.items():
            if budgets is not None and trial.budget not in budgets:
                continue
            start = trial.clock()
            # Small budgets often give cause for doubt, and what that costs is the very thing measured.
            with ignoring(SnpWarning):
                row = METHODS[method](trial)
            seconds = round(row.get("seconds", 0.0) + trial.clock() - start, 4)
            rows.append({"method": method} | blank | row | {"seconds": seconds, "status": "done"})
        return rows

    def scores(self, runs: pd.DataFrame) -> Iterator[tuple[str, float, pd.DataFrame]]:
        """Yield each case, its reference, and a table with one row for each budget and method."""
        for name, rows in runs.groupby("case", sort=False):
            truth = self.cases[name].reference
            groups = rows.groupby(["budget", "method"], sort=False)
            lines = [{"Budget": at[0], "Method": at[1]} | _score(group, truth) for at, group in groups]
            yield name, truth, pd.DataFrame(lines)

    def summary(self, runs: pd.DataFrame) -> Iterator[str | Table]:
        yield (
            "*Worth* is the number of Monte Carlo runs with the same mean squared error, p (1 - p) / MSE; from "
            "n trials its standard error is at least sqrt(2 / n) of its size. *Within 5 %* is the share of "
            "trials that close to p, relatively. *Coverage* and the mean *Width* are those of the 95 % "
            "intervals. *Seconds* is a median, without the model's own time. Plain counting has random "
            "inputs, and the other methods have Sobol inputs. All see only the columns of the region."
        )
        for name, truth, table in self.scores(runs):
            table["Method"] = [_STYLES[method][0] for method in table["Method"]]
            yield Table(name, name, table, _FORMATS, f"p = {truth:.6g}.")

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        cases = list(self.scores(runs))
        columns = len(cases) if len(cases) <= 4 else 3
        rows = -(-len(cases) // columns)
        figure, axes = panels(rows, columns, (9.6 / columns, 3.7 + 0.9 / rows), sharey=True)
        for ax in axes.flat[len(cases) :]:
            ax.set_visible(False)
        lines: dict[str, Any] = {}
        for ax, (name, truth, table) in zip(axes.flat, cases, strict=False):
            lines |= _draw_case(ax, truth, table)
            _mark_worth(ax, truth, labelled=name == cases[-1][0])
            ax.set_title(f"{name}\np = {truth:.3g}", fontsize=11, parse_math=False)
        for ax in axes[:, 0]:
            ax.set_ylabel("RMS error, relative to p", fontsize=11)
        handles = [lines[method] for method in METHODS if method in lines]
        figure.legend(
            handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=11, columnspacing=4
        )
        yield "efficiency", figure


def _score(rows: pd.DataFrame, truth: float) -> Row:
    errors = rows["probability"] - truth
    mse = (errors**2).mean()
    low, high = rows["low"].astype(float), rows["high"].astype(float)
    return {
        "Trials": len(rows),
        "Bias": errors.mean(),
        "RMSE": np.sqrt(mse),
        "Worth": float(f"{truth * (1 - truth) / mse:.2g}") if mse > 0 else np.nan,
        "Within 5 %": (errors.abs() <= 0.05 * truth).mean(),
        "Coverage": ((low <= truth) & (truth <= high)).mean() if low.notna().all() else np.nan,
        "Width": (high - low).mean(),
        "Seconds": rows["seconds"].median(),
    }


def _mark_worth(ax: Any, truth: float, *, labelled: bool) -> None:
    level = np.sqrt((1 - truth) / truth / 1e5)
    ax.axhline(level, color="0.3", linewidth=0.9, linestyle=":")
    if labelled:
        place = ax.get_yaxis_transform()
        ax.text(0.03, 0.88 * level, "Counting with 100,000 runs", transform=place, va="top", color="0.3")


def _draw_case(ax: Any, truth: float, table: pd.DataFrame) -> dict[str, Any]:
    lines = {}
    for method, rows in table.groupby("Method", sort=False):
        label, colour, style = _STYLES[method]
        bold = method in ("propagate", "propagate_focus")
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
    ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g} %")
    ax.minorticks_off()
    ax.grid(axis="y", color="0.92")
    return lines
