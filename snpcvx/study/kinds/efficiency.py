"""The error of a probability against the number of runs: `propagate` and its peers, on several cases."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from snpcvx._arrays import Vector
from snpcvx._errors import InputError, SnpWarning
from snpcvx._limits import check_path_size
from snpcvx._quiet import ignoring
from snpcvx.study.cells import Cell, Row, read_trials, refuse_fit_axes, trial_range
from snpcvx.study.events import Event, read_event
from snpcvx.study.figures.errors import LABELS, error_figures
from snpcvx.study.kind import Kind
from snpcvx.study.peers.densities import warm_up
from snpcvx.study.peers.probabilities import (
    ADAPTIVE_METHODS,
    METHODS,
    OPENTURNS_METHODS,
    USUAL_METHODS,
    Trial,
)
from snpcvx.study.peers.specialists import load_openturns
from snpcvx.study.report import Table
from snpcvx.study.settings import Section
from snpcvx.study.sources import Simulator, read_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOURCE_KEYS = ("system", "function", "parameters", "inputs", "names", "columns")
_LEAST_BUDGET = 10
_EXACT = 1e-8
"""A relative error below this is the reference's own rounding, and has no worth."""
_FORMATS = {
    "Runs": ",.0f",
    "Median error": ".2%",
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
    most_trials: dict[str, int]
    times: Vector | None

    def methods_in(self, budget: int, trial: int) -> list[str]:
        return [
            name
            for name, budgets in self.methods.items()
            if (budgets is None or budget in budgets) and trial < self.most_trials.get(name, np.inf)
        ]


def _read_times(case: Section, source: Simulator, budget: int, *, needed: bool) -> Vector | None:
    """Return the even times, from 0 to its duration, at which a case's system reports its paths."""
    if not (needed or "times" in case):
        return None
    if source.code is not None:
        raise InputError(
            f"[{case.name}] runs a function, which gives no paths, so it can have neither 'times' nor the method "
            "'propagate_paths'. Give it a 'system', or its own 'methods' without that one."
        )
    if "times" not in case:
        raise InputError(
            f"The method 'propagate_paths' needs the paths of [{case.name}]. Give their number of times, such as "
            f"{case.place('times')} = 31, or give the case its own 'methods' without that one."
        )
    count, duration = case.count("times", minimum=2), source.model().duration
    if duration == 0:
        raise InputError(f"{case.place('parameters')}.duration is 0, so there are no paths. Lengthen it.")
    check_path_size(budget, count, len(source.names))
    return np.linspace(0, duration, count)


def _read_case(case: Section, settings: Section, folder: Path) -> _Case:
    if "file" in case:
        raise InputError(f"[{case.name}] must run a model, not read a file. Give 'system' or 'function'.")
    case.allow([*_SOURCE_KEYS, "region", "sweep", "methods", "only", "most_trials", "times"])
    model = Section({key: case.get(key) for key in _SOURCE_KEYS if key in case}, case.name)
    source = read_source(model, settings.count("seed"), folder)
    assert isinstance(source, Simulator)
    event = read_event(region := case.section("region"), source.names)
    if event.reference is None:
        raise InputError(f"Errors need the true probability. Give it as {region.place('reference')}.")

    def owner(key: str) -> Section:
        return case if key in case else settings

    sweep = refuse_fit_axes(owner("sweep").section("sweep"), "efficiency").allow(["budget", "trials"])
    trials = read_trials(sweep, "budget", max(_LEAST_BUDGET, 2 * len(event.columns)))
    source.check_supply(max(trials))
    chosen = owner("methods").choices("methods", METHODS, USUAL_METHODS)
    if set(chosen) & set(OPENTURNS_METHODS):
        load_openturns()
    only = owner("only").section("only", {}).allow(METHODS)
    methods = {name: only.counts(name) if name in only else None for name in METHODS if name in chosen}
    most = owner("most_trials").section("most_trials", {}).allow(METHODS)
    limits = {name: most.count(name, minimum=1) for name in most.values}
    times = _read_times(case, source, max(trials), needed="propagate_paths" in chosen)
    read = _Case(source, event, event.reference, trials, methods, limits, times)
    for budget, count in trials.items():
        if not read.methods_in(budget, 0):
            raise InputError(f"{only.name} leaves no method at budget {budget}. Add one, or drop the budget.")
        if not read.methods_in(budget, count - 1):
            raise InputError(
                f"{most.name} leaves no method for the last of {count} trials at budget {budget}. "
                "Raise it, or ask for fewer trials."
            )
    return read


class Efficiency(Kind):
    """Estimate each case's probability by every method on the same budget: one row a method."""

    keys: ClassVar[tuple[str, ...]] = ("cases", "methods", "only", "most_trials")
    figure_names = ("efficiency", "efficiency_[0-9]*")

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
        trial = Trial(case.source, case.event, cell["budget"], cell["trial"], case.times)
        blank = {"probability": None, "low": None, "high": None, "choice": None}
        warm_up()
        methods, rows = case.methods_in(trial.budget, trial.number), []
        if set(methods) & set(OPENTURNS_METHODS):
            load_openturns()  # A worker's import is no part of a method's time.
        for method in methods:
            start, earlier_runs = trial.clock(), trial.model_runs
            # Small budgets often give cause for doubt, and what that costs is the very thing measured.
            with ignoring(SnpWarning):
                row = METHODS[method](trial)
            seconds = round(row.get("seconds", 0.0) + trial.clock() - start, 4)
            used = trial.model_runs - earlier_runs if method in ADAPTIVE_METHODS else trial.budget
            ending = {"runs": used, "seconds": seconds, "status": row.pop("status", "done")}
            rows.append({"method": method} | blank | row | ending)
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
            "*Runs* is the median number of runs used, and *Median error* is relative to p. A trial without an "
            "answer counts as an infinite error there, and is left out of the bias and the RMSE. "
            "*Worth* is the number of Monte Carlo runs with the same mean squared error, p (1 - p) / MSE; from "
            "n trials its standard error is at least sqrt(2 / n) of its size. *Within 5 %* is the share of "
            "trials that close to p, relatively. *Coverage* and the mean *Width* are those of the 95 % "
            "intervals. *Seconds* is a median, without the model's own time. Plain counting has random "
            "inputs, and the others have Sobol inputs or choose their own. All see only the columns of the region."
        )
        if (runs["method"] == "propagate_paths").any():
            yield "The exception is `propagate_paths`, which sees the whole state of each run at every reported time."
        if "sampling_error" in runs:
            yield (
                "Sparse chaos, the Gaussian process and active kriging sample their surrogates to about 0.2 %, "
                "so errors of that size do not rank them."
            )
        for name, truth, table in self.scores(runs):
            table["Method"] = [LABELS[method] for method in table["Method"]]
            note = " ".join([f"p = {truth:.6g}.", *_unanswered(runs[runs["case"] == name])])
            yield Table(name, name, table, _FORMATS, note)

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        yield from error_figures(list(self.scores(runs)))


def _unanswered(runs: pd.DataFrame) -> Iterator[str]:
    """Yield a sentence for each method that gave up in some trials, with its commonest reason."""
    for method, rows in runs.groupby("method", sort=False):
        if len(reasons := rows["message"][rows["probability"].isna()]):
            reason = reasons.mode()[0].removesuffix(".")
            yield f"{LABELS[method]} gave no answer in {len(reasons)} of {len(rows)} trials: {reason}."


def _score(rows: pd.DataFrame, truth: float) -> Row:
    errors = rows["probability"].astype(float) - truth
    median = errors.abs().fillna(np.inf).median() / truth
    mse = (errors**2).mean()
    low, high = rows["low"].astype(float), rows["high"].astype(float)
    return {
        "Trials": len(rows),
        # The rows of earlier releases do not count their runs.
        "Runs": rows.get("runs", rows["budget"]).fillna(rows["budget"]).median(),
        "Median error": median if np.isfinite(median) else np.nan,
        "Bias": errors.mean(),
        "RMSE": np.sqrt(mse),
        "Worth": float(f"{truth * (1 - truth) / mse:.2g}") if mse > (_EXACT * truth) ** 2 else np.nan,
        "Within 5 %": (errors.abs() <= 0.05 * truth).mean(),
        "Coverage": ((low <= truth) & (truth <= high)).mean() if low.notna().all() else np.nan,
        "Width": (high - low).mean(),
        "Seconds": rows["seconds"].median(),
    }
