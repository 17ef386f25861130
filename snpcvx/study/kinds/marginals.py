"""A cloud of samples, and the two-dimensional marginals of the density fitted to it."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from snpcvx._arrays import Matrix
from snpcvx._errors import InputError
from snpcvx.density import Box, Density
from snpcvx.solvers import Problem
from snpcvx.study.cells import Cell, Row
from snpcvx.study.fits import FIT_KEYS, FitKind, largest_fit
from snpcvx.study.report import (
    COLOURS,
    Table,
    described_cell,
    heading,
    label_axes,
    over_trials,
    panels,
    trials_note,
)
from snpcvx.study.settings import Section
from snpcvx.study.sources import Source, find_columns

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
_MARGIN = 0.05
"""The share of an axis left free on each side, so that no contour touches the frame."""


class Marginals(FitKind):
    """Fit by the paper's two stages: one row a cell."""

    keys: ClassVar[tuple[str, ...]] = (*FIT_KEYS, "held_out", "planes")
    figure_names = ("cloud*", "marginals*")

    def __init__(self, settings: Section, folder: Path) -> None:
        super().__init__(settings, folder)
        source = self.sampling.source
        planes = settings.several("planes", [[0, k] for k in range(1, max(2, min(3, len(source.names))))])
        self.planes = [find_columns(source.names, plane, "planes") for plane in planes]
        if any(len(plane) != 2 for plane in self.planes):
            raise InputError("Each of the planes must be a pair of columns, such as [0, 1].")

    def run(self, cell: Cell) -> list[Row]:
        samples = self.sampling.draw(cell)
        density, fitted = self.fit(cell, samples)
        row: Row = dict.fromkeys(
            ["objective", "log_density", "held_out", "held_out_gaussian", "stray_mass"], math.nan
        )
        if density is not None:
            row["log_density"] = samples.mean(density.logpdf)
            row["stray_mass"] = _stray_mass(density, samples.points)
            if self.held_out:
                unseen = self.sampling.held_out(cell, self.held_out)
                gaussian = Problem(samples.points, 2, samples.weights)
                row["held_out"] = unseen.mean(density.logpdf)
                row["held_out_gaussian"] = unseen.mean(gaussian.density(np.zeros(len(gaussian.q))).logpdf)
        return [row | fitted]

    def summary(self, runs: pd.DataFrame) -> Iterator[str | Table]:
        axes = ["samples", "order", "solver", *self.further]
        table = over_trials(runs, axes, [*_NUMBERS, "status"]).rename(columns=_NUMBERS | {"status": "Status"})
        yield (
            "*Fitted* is the mean log-density of the N samples, in nats, and *held out* that of "
            f"{self.held_out:,} others; higher is better. "
            "*Stray mass* is the fit's probability beyond the range of the samples, in the worst column; "
            "the true law's is about 2 / N in each. "
            f"The figures show the first trial with the most samples and the highest order.{self.undrawn()}"
        )
        formats = dict.fromkeys(_NUMBERS.values(), "z.3f")
        yield Table("fits", "Fits", table.rename(columns=heading), formats, trials_note(len(self.trials)))

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        models = set()
        for ending, setting, rows in self.drawn_settings(runs):
            if (shown := largest_fit(rows)) is None:
                continue
            samples = self.sampling.draw(shown)
            model = {axis: shown[axis] for axis in self.sampling.axes}
            if len(self.sampling.names) == 3 and (words := described_cell(model)) not in models:
                models.add(words)
                larger = self.held_out > len(samples.points)
                cloud = self.sampling.held_out(shown, self.held_out) if larger else samples
                yield f"cloud{ending}", _cloud(self.sampling.source_of(shown), cloud.points, words)
            if (density := self.fit(shown, samples)[0]) is not None:
                figure = self._contours(density, samples.points)
                figure.suptitle(f"Marginals of order {self.described_fit(shown, setting)}", parse_math=False)
                yield f"marginals{ending}", figure

    def _contours(self, density: Density, samples: Matrix) -> "Figure":
        from snpcvx.plots import plot_contours
        from snpcvx.plots.densities import contour_legend

        figure, axes = panels(1, len(self.planes), (5, 4.8))
        for ax, plane in zip(axes.flat, self.planes, strict=True):
            plot_contours(
                density.marginal(plane),
                samples=samples[:, plane],
                ax=ax,
                masses=_CONTOURS,
                label_contours=False,
            )
            _crop(ax, samples[:, plane])
            label_axes(ax, *(self.sampling.names[k] for k in plane))
        contour_legend(figure, _CONTOURS, loc="outside lower center", ncols=len(_CONTOURS))
        return figure


def _crop(ax: Any, samples: Matrix) -> None:
    """Close in on the samples and the contours. A high order puts faint mass far out, which widens the view."""
    shown = np.vstack([samples, *(path.vertices for path in ax.collections[-1].get_paths())])
    for which, low, high in zip("xy", shown.min(axis=0), shown.max(axis=0), strict=True):
        if getattr(ax, f"get_{which}scale")() == "linear":
            first, last = getattr(ax, f"get_{which}lim")()
            margin = _MARGIN * (high - low)
            getattr(ax, f"set_{which}lim")(max(first, low - margin), min(last, high + margin))


def _cloud(source: Source, samples: Matrix, title: str) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 5.2), layout="constrained")
    ax = figure.add_subplot(projection="3d", computed_zorder=False)
    label = f"{len(samples):,} samples"
    ax.plot(*samples.T, ".", color="0.25", markersize=2, alpha=0.5, mew=0, label=label, rasterized=True)
    if (path := source.nominal_path()) is not None:
        ax.plot(*path.T, color=COLOURS[1], linewidth=1.4, label="Trajectory of the mean")
        ax.plot(*path[:1].T, "X", color=COLOURS[0], markersize=9, label="Its start")
    label_axes(ax, *source.names)
    ax.locator_params(nbins=5)
    ax.set_box_aspect(None, zoom=1.0)
    ax.set_title(title, parse_math=False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _stray_mass(density: Density, samples: Matrix) -> float:
    ranges = [Box([column.min()], [column.max()]) for column in samples.T]
    return max(1 - density.marginal([k]).probability(inside) for k, inside in enumerate(ranges))
