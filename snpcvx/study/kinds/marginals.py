"""A cloud of samples, and the two-dimensional marginals of the density fitted to it."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from snpcvx._arrays import Matrix
from snpcvx._errors import InputError
from snpcvx.density import Box, Density
from snpcvx.solvers import fit
from snpcvx.study.kind import SWEEP_KEYS, Cell, Row, read_sweep
from snpcvx.study.report import COLOURS, finite, label_axes, markdown_table, panels, tally
from snpcvx.study.settings import Section
from snpcvx.study.sources import find_columns, read_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS = {
    "objective": "Objective",
    "log_density": "Fitted",
    "held_out": "Held out",
    "held_out_gaussian": "Held out, Gaussian",
    "stray_mass": "Stray mass",
    "seconds": "Seconds",
}
_CONTOURS = (0.5, 0.9)


class Marginals:
    """Fit by the paper's two stages: one row a cell."""

    keys: ClassVar[tuple[str, ...]] = ("source", "held_out", "planes")

    def __init__(self, settings: Section, folder: Path) -> None:
        self.source = source = read_source(settings.section("source"), settings.count("seed"), folder)
        self.digest = source.digest
        self.held_out = settings.count("held_out", 0)
        self.grids = [read_sweep(settings.section("sweep").allow(SWEEP_KEYS), source, self.held_out)]
        planes = settings.several("planes", [[0, k] for k in range(1, max(2, min(3, len(source.names))))])
        self.planes = [find_columns(source, plane, "planes") for plane in planes]
        if any(len(plane) != 2 for plane in self.planes):
            raise InputError("Each of the planes must be a pair of columns, such as [0, 1].")

    def run(self, cell: Cell) -> list[Row]:
        samples = self.source.draw(cell["samples"], cell["trial"])
        start = time.perf_counter()
        result = fit(samples, order=cell["order"], solver=cell["solver"])
        seconds = time.perf_counter() - start
        row: Row = {
            "objective": float(result.best.objective),
            "log_density": float(result.density.logpdf(samples).mean()),
            "held_out": math.nan,
            "held_out_gaussian": math.nan,
            "stray_mass": _stray_mass(result.density, samples),
        }
        if self.held_out:
            unseen = self.source.held_out(self.held_out, cell["trial"])
            # Whitening has matched the second moments, so order 2 adds nothing to the Gaussian.
            gaussian = fit(samples, order=2, solver="newton").density
            row["held_out"] = float(result.density.logpdf(unseen).mean())
            row["held_out_gaussian"] = float(gaussian.logpdf(unseen).mean())
        return [row | {"status": result.best.status.value, "seconds": round(seconds, 4)}]

    def summary(self, runs: pd.DataFrame) -> str:
        rules = dict.fromkeys(_NUMBERS, "mean") | {"status": tally}
        table = finite(runs).groupby(["samples", "order", "solver"]).agg(rules).dropna(axis=1, how="all")
        headings = _NUMBERS | {"samples": "N", "order": "K", "solver": "Solver", "status": "Status"}
        key = (
            "*Fitted* is the mean log-density of the N samples, in nats, and *held out* that of "
            f"{self.held_out:,} others; higher is better. Trials a row: {len(self.grids[0]['trial'])}. "
            "*Stray mass* is the fit's probability beyond the range of the samples, in the worst column; "
            "the true law's is about 2 / N in each. "
            "The figures show the first trial of the last row."
        )
        formats = dict.fromkeys(_NUMBERS.values(), "z.3f")
        return f"{key}\n\n{markdown_table(table.reset_index().rename(columns=headings), formats)}"

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        from snpcvx.plots import plot_contours

        shown = runs.sort_values(["samples", "order", "trial"], ascending=[False, False, True]).iloc[0]
        samples = self.source.draw(int(shown["samples"]), int(shown["trial"]))
        if len(self.source.names) == 3:
            larger = self.held_out > len(samples)
            yield "cloud.png", self._cloud(self.source.held_out(self.held_out, 0) if larger else samples)
        density = fit(samples, order=int(shown["order"]), solver=shown["solver"]).density
        figure, axes = panels(1, len(self.planes), (5, 4.4))
        for ax, plane in zip(axes.flat, self.planes, strict=True):
            plot_contours(density.marginal(plane), samples=samples[:, plane], ax=ax, masses=_CONTOURS)
            low, high = np.quantile(samples[:, plane], [0.001, 0.999], axis=0)
            xlim, ylim = zip(low - 0.25 * (high - low), high + 0.25 * (high - low), strict=True)
            ax.set(xlim=xlim, ylim=ylim)
            label_axes(ax, *(self.source.names[k] for k in plane))
        figure.suptitle(f"Marginals of order K = {shown['order']}, fitted to {len(samples):,} samples")
        yield "marginals.png", figure

    def _cloud(self, samples: Matrix) -> "Figure":
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 5.2), layout="constrained")
        ax = figure.add_subplot(projection="3d", computed_zorder=False)
        ax.plot(
            *samples.T, ".", color="0.25", markersize=2, alpha=0.5, mew=0, label=f"{len(samples):,} samples"
        )
        if (path := self.source.nominal_path()) is not None:
            ax.plot(*path.T, color=COLOURS[1], linewidth=1.4, label="Trajectory of the mean")
            ax.plot(*path[:1].T, "X", color=COLOURS[0], markersize=9, label="Its start")
        label_axes(ax, *self.source.names)
        ax.locator_params(nbins=5)
        ax.set_box_aspect(None, zoom=1.0)
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        return figure


def _stray_mass(density: Density, samples: Matrix) -> float:
    ranges = [Box([column.min()], [column.max()]) for column in samples.T]
    return max(1 - density.marginal([k]).probability(inside) for k, inside in enumerate(ranges))
