"""The probability of a box: from a fitted density, against counting samples."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from snpcvx._errors import InputError
from snpcvx.density import Density
from snpcvx.study.cells import PARAMETER, Cell, Row
from snpcvx.study.events import read_event
from snpcvx.study.fits import FIT_KEYS, FitKind, largest_fit, rounded
from snpcvx.study.report import COLOURS, Spread, Table, described_cell, groups, label_axes, panels, tally
from snpcvx.study.sampling import Drawn
from snpcvx.study.settings import Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = {"Mean": ".4g", "SD": ".2g", "Bias": "+.2g", "RMSE": ".2g", "Worth": ",.0f", "Seconds": ".3f"}
_INTEGRATED: set[int] = set()


class BoxProbability(FitKind):
    """Estimate one probability by each method: one row a cell. Equal sample counts share their samples."""

    keys: ClassVar[tuple[str, ...]] = (*FIT_KEYS, "box")
    figure_names = ("estimates*", "density*")

    def __init__(self, settings: Section, folder: Path) -> None:
        super().__init__(settings, folder, ["monte_carlo"])
        box, source = settings.section("box"), self.sampling.source
        self.event = event = read_event(box, source.names, ["box"])
        self.columns, self.box, self.reference = event.columns, event.region, event.reference
        self.framed = "mean" in box or "scale" in box
        if self.reference is not None and self.sampling.models > 1:
            raise InputError(
                "box.reference is one probability, but each value in sweep.parameters has its own. "
                "Remove it, and the largest counts of each will stand for the truth."
            )
        (fits,) = self.grids
        counts = settings.section("sweep").counts("monte_carlo", list(fits["samples"]), minimum=1)
        source.check_supply(max(counts))
        self.grids = [
            {"method": ["snp"], **fits},
            {"method": ["monte_carlo"], "samples": counts, **self.sampling.axes, "trial": self.trials},
        ]

    def run(self, cell: Cell) -> list[Row]:
        samples = self._draw(cell)
        if cell["method"] == "monte_carlo":
            start = time.perf_counter()
            share = samples.mean(lambda points: self.box.contains(points[:, self.columns]))
            return [
                {"probability": share, "status": "counted", "seconds": rounded(time.perf_counter() - start)}
            ]
        density, row = self.fit(cell, samples)
        del row["objective"]
        if density is None:
            return [{"probability": math.nan} | row]
        self._warm_up(density)
        start = time.perf_counter()
        probability = self._probability(density)
        return [
            {"probability": probability}
            | row
            | {"seconds": rounded(row["seconds"] + time.perf_counter() - start)}
        ]

    def _probability(self, density: Density) -> float:
        return float(density.marginal(self.columns).probability(self.box))

    def _warm_up(self, density: Density) -> None:
        """Integrate once in each process, untimed, as the first integral loads its rules."""
        if len(self.columns) not in _INTEGRATED:
            self._probability(density)
            _INTEGRATED.add(len(self.columns))

    def summary(self, runs: pd.DataFrame) -> Iterator[str | Table]:
        yield (
            "*Worth* is the number of Monte Carlo runs with the same mean squared error, p (1 - p) / MSE; from "
            f"few trials it is rough. *Seconds* leaves out the simulation.{self.undrawn()}"
        )
        for model, rows in groups(runs, list(self.sampling.axes)):
            truth, origin = self._truth(rows)
            lines = [
                {"Method": ", ".join(method), "N": count} | _errors(trials, truth)
                for method, count, trials in self._by_method(rows)
            ]
            heading = ", ".join(filter(None, ["Estimates", described_cell(model)]))
            note = f"Errors are measured from p = {truth:.4g}, {origin}."
            yield Table(heading, heading, pd.DataFrame(lines), _FORMATS, note)

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        for ending, model, rows in self.drawn_settings(runs, list(self.sampling.axes)):
            yield f"estimates{ending}", self._estimates(rows, model)
        if len(self.columns) == 2:
            for ending, setting, rows in self.drawn_settings(runs[runs["method"] == "snp"]):
                if (shown := largest_fit(rows)) is not None:
                    yield f"density{ending}", self._density(shown, setting)

    def _draw(self, cell: Cell) -> Drawn:
        """Return samples in the frame of the box. A fit commutes with this map, so it may come first."""
        drawn = self.sampling.draw(cell)
        points = np.array(drawn.points)
        points[:, self.columns] = self.event.coordinates(points)
        return Drawn(points, drawn.weights)

    def _by_method(self, runs: pd.DataFrame) -> list[tuple[tuple[str, ...], int, pd.DataFrame]]:
        """Return the trials of each method and sample count. A method is named by a few short phrases."""
        own = [axis for axis in self.further if not axis.startswith(PARAMETER)]
        found: list[tuple[tuple[str, ...], int, pd.DataFrame]] = []
        for at, rows in groups(runs, ["method", "samples", "order", "solver", *own]):
            name = ["Monte Carlo"]
            if at["method"] == "snp":
                name = [f"SNP, K = {at['order']:.0f}", *[f"by {at['solver']}"] * (len(self.solver) > 1)]
                name += [described_cell({axis: at[axis]}) for axis in own]
            found.append((tuple(name), at["samples"], rows))
        return sorted(found, key=lambda group: group[1])

    def _truth(self, runs: pd.DataFrame) -> tuple[float, str]:
        if self.reference is not None:
            return self.reference, "the reference in the settings"
        counted = runs[runs["method"] == "monte_carlo"]
        if counted.empty:
            return np.nan, "which is unknown because every count failed"
        largest = counted[counted["samples"] == counted["samples"].max()]
        origin = f"the mean of the counts with N = {largest['samples'].max():,} (whose own bias is thus 0)"
        return float(largest["probability"].mean()), origin

    def _estimates(self, runs: pd.DataFrame, title: str) -> "Figure":
        boxes = self._by_method(runs)
        # A letter of a label is about 0.075 inches wide.
        width = max(1.05, *(0.075 * len(phrase) for method, _, _ in boxes for phrase in method))
        figure, [[ax]] = panels(1, 1, (max(6, width * len(boxes) + 0.6), 4.2))
        methods = list(dict.fromkeys(method for method, _, _ in boxes if method != ("Monte Carlo",)))
        for position, (method, _, rows) in enumerate(boxes):
            colour = COLOURS[methods.index(method) % len(COLOURS)] if method in methods else "0.35"
            values = 100 * rows["probability"].dropna().to_numpy()
            ax.boxplot(
                values,
                positions=[position],
                widths=0.55,
                showfliers=False,
                patch_artist=True,
                boxprops={"facecolor": (colour, 0.2), "edgecolor": colour},
                **{part: {"color": colour} for part in ("medianprops", "whiskerprops", "capprops")},
            )
            ax.plot(position + np.linspace(-0.15, 0.15, len(values)), values, ".", color=colour)
        labels = ["\n".join([*method, f"N = {count:,}"]) for method, count, _ in boxes]
        ax.set_xticks(range(len(boxes)), labels, fontsize=9, parse_math=False)
        ax.set_title(title, loc="left", fontsize=10, parse_math=False)
        truth = 100 * self._truth(runs)[0]
        ax.axhline(truth, color="black", linestyle="--", linewidth=0.8, label=f"Reference, {truth:.3g} %")
        ax.set_ylabel("Probability of the box (%)")
        ax.grid(axis="y", color="0.92")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
        return figure

    def _density(self, shown: Cell, setting: str) -> "Figure":
        from snpcvx.plots import plot_contours

        samples = self._draw(shown)
        density, row = self.fit(shown, samples)
        if density is None:
            raise InputError(f"The fit to be drawn failed when it was repeated ({row['message']}).")
        figure, [[ax]] = panels(1, 1, (6, 4.8))
        plot_contours(density.marginal(self.columns), samples.points[:, self.columns], self.box, ax)
        suffix = ", in the frame of the box" if self.framed else ""
        label_axes(ax, *(self.sampling.names[k] + suffix for k in self.columns))
        ax.set_title(f"Order {self.described_fit(shown, setting)}", parse_math=False)
        return figure


def _errors(trials: pd.DataFrame, truth: float) -> Row:
    estimates = trials["probability"].dropna()
    mse = ((estimates - truth) ** 2).mean()
    return {
        "Trials": len(estimates),
        "Mean": estimates.mean(),
        "SD": estimates.std(),
        "Bias": estimates.mean() - truth,
        "RMSE": np.sqrt(mse),
        "Worth": float(f"{truth * (1 - truth) / mse:.2g}") if mse > 0 else np.nan,
        "Seconds": Spread(trials["seconds"].mean(), trials["seconds"].std()),
        "Status": tally(trials["status"]),
    }
