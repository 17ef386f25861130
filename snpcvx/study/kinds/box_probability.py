"""The probability of a box: from a fitted density, against counting samples."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from snpcvx._arrays import Matrix
from snpcvx.solvers import fit
from snpcvx.study.events import read_event
from snpcvx.study.kind import SWEEP_KEYS, Cell, Grid, Row, read_sweep
from snpcvx.study.report import COLOURS, label_axes, markdown_table, panels, tally
from snpcvx.study.settings import Section
from snpcvx.study.sources import read_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = {"Mean": ".4g", "SD": ".2g", "Bias": "+.2g", "RMSE": ".2g", "Worth": ",.0f", "Seconds": ".2f"}


class BoxProbability:
    """Estimate one probability by each method: one row a cell. Equal sample counts share their samples."""

    keys: ClassVar[tuple[str, ...]] = ("source", "box")

    def __init__(self, settings: Section, folder: Path) -> None:
        self.source = source = read_source(settings.section("source"), settings.count("seed"), folder)
        self.digest = source.digest
        box = settings.section("box")
        self.event = event = read_event(box, source, ["box"])
        self.columns, self.box, self.reference = event.columns, event.region, event.reference
        self.framed = "mean" in box or "scale" in box

        sweep = settings.section("sweep").allow([*SWEEP_KEYS, "monte_carlo"])
        fits = read_sweep(sweep, source)
        counts = sweep.counts("monte_carlo", list(fits["samples"]), minimum=1)
        source.check_supply(max(counts))
        self.grids: list[Grid] = [
            {"method": ["snp"], **fits},
            {"method": ["monte_carlo"], "samples": counts, "trial": fits["trial"]},
        ]

    def run(self, cell: Cell) -> list[Row]:
        samples = self._draw(cell["samples"], cell["trial"])
        start = time.perf_counter()
        if cell["method"] == "snp":
            result = fit(samples, order=cell["order"], solver=cell["solver"])
            probability = result.density.marginal(self.columns).probability(self.box)
            status = result.best.status.value
        else:
            probability, status = float(self.box.contains(samples[:, self.columns]).mean()), "counted"
        seconds = round(time.perf_counter() - start, 4)
        return [{"probability": float(probability), "status": status, "seconds": seconds}]

    def summary(self, runs: pd.DataFrame) -> str:
        truth, origin = self._truth(runs)
        lines = []
        for (method, count), rows in _by_method(runs):
            errors = rows["probability"] - truth
            mse = (errors**2).mean()
            lines.append(
                {
                    "Method": method,
                    "N": count,
                    "Trials": len(rows),
                    "Mean": rows["probability"].mean(),
                    "SD": rows["probability"].std(),
                    "Bias": rows["probability"].mean() - truth,
                    "RMSE": np.sqrt(mse),
                    "Worth": float(f"{truth * (1 - truth) / mse:.2g}") if mse > 0 else np.nan,
                    "Seconds": rows["seconds"].mean(),
                    "Status": tally(rows["status"]),
                }
            )
        key = (
            f"Errors are measured from p = {truth:.4g}, {origin}. *Worth* is the number of Monte Carlo runs "
            "with the same mean squared error, p (1 - p) / MSE; from few trials it is rough. "
            "*Seconds* leaves out the simulation."
        )
        return f"{key}\n\n{markdown_table(pd.DataFrame(lines), _FORMATS)}"

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        yield "estimates.png", self._estimates(runs)
        fits = runs[runs["method"] == "snp"]
        if len(self.columns) == 2 and len(fits):
            shown = fits.sort_values(["samples", "order", "trial"], ascending=[False, False, True]).iloc[0]
            yield "density.png", self._density(shown)

    def _draw(self, count: int, trial: int) -> Matrix:
        """Return samples in the frame of the box. A fit commutes with this map, so it may come first."""
        samples = np.array(self.source.draw(count, trial))
        samples[:, self.columns] = self.event.coordinates(samples)
        return samples

    def _truth(self, runs: pd.DataFrame) -> tuple[float, str]:
        if self.reference is not None:
            return self.reference, "the reference in the settings"
        counted = runs[runs["method"] == "monte_carlo"]
        if counted.empty:
            return np.nan, "which is unknown because every count failed"
        largest = counted[counted["samples"] == counted["samples"].max()]
        origin = f"the mean of the counts with N = {largest['samples'].max():,} (whose own bias is thus 0)"
        return float(largest["probability"].mean()), origin

    def _estimates(self, runs: pd.DataFrame) -> "Figure":
        groups = _by_method(runs)
        figure, [[ax]] = panels(1, 1, (max(6, 1.05 * len(groups) + 0.6), 4.2))
        methods = list(dict.fromkeys(method for (method, _), _ in groups if method != "Monte Carlo"))
        for position, ((method, _), rows) in enumerate(groups):
            colour = COLOURS[methods.index(method) % len(COLOURS)] if method in methods else "0.35"
            values = 100 * rows["probability"].to_numpy()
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
        labels = [f"{method}\nN = {count:,}".replace(", by ", "\n") for (method, count), _ in groups]
        ax.set_xticks(range(len(groups)), labels, fontsize=9)
        truth = 100 * self._truth(runs)[0]
        ax.axhline(truth, color="black", linestyle="--", linewidth=0.8, label=f"Reference, {truth:.3g} %")
        ax.set_ylabel("Probability of the box (%)")
        ax.grid(axis="y", color="0.92")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
        return figure

    def _density(self, shown: pd.Series) -> "Figure":
        from snpcvx.plots import plot_contours

        samples = self._draw(int(shown["samples"]), int(shown["trial"]))
        density = fit(samples, order=int(shown["order"]), solver=shown["solver"]).density
        figure, [[ax]] = panels(1, 1, (6, 4.8))
        plot_contours(
            density.marginal(self.columns), samples=samples[:, self.columns], region=self.box, ax=ax
        )
        suffix = ", in the frame of the box" if self.framed else ""
        label_axes(ax, *(self.source.names[k] + suffix for k in self.columns))
        ax.set_title(f"Order K = {shown['order']:.0f}, fitted to {len(samples):,} samples")
        return figure


def _by_method(runs: pd.DataFrame) -> list[tuple[tuple[str, int], pd.DataFrame]]:
    """Group the trials by a readable name of their method, and by sample count."""
    several = runs["solver"].nunique() > 1
    names = [
        f"SNP, K = {run.order:.0f}" + (f", by {run.solver}" if several else "")
        if run.method == "snp"
        else "Monte Carlo"
        for run in runs.itertuples()
    ]
    groups = runs.assign(method=names).groupby(["method", "samples"], sort=False)
    return sorted(groups, key=lambda group: group[0][1])
