"""The held-out log-density of `estimate` and of its peers, on several cases."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from snpcvx._arrays import Matrix
from snpcvx._errors import InputError
from snpcvx.estimation import estimate
from snpcvx.study.cells import Cell, Grid, Row, read_trials, refuse_fit_axes, trial_range
from snpcvx.study.kind import Kind
from snpcvx.study.peers import densities as peers
from snpcvx.study.report import COLOURS, Spread, Table, panels
from snpcvx.study.settings import Section
from snpcvx.study.sources import SampleFile, Source, read_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _estimate(samples: Matrix, seed: int, **pinned: Any) -> peers.Tuned:
    result = estimate(samples, rng=seed, **pinned)
    choices: Row = {"components": int(result.components), "order": int(result.order)}
    choices["penalty"] = float(result.penalty)
    return peers.Tuned(result.density.logpdf, result.density.probability, choices)


METHODS: dict[str, Callable[[Matrix, int], peers.Tuned]] = {
    "gaussian": peers.gaussian,
    "kde": peers.kernel_density,
    "gaussian_mixture": peers.gaussian_mixture,
    "single_snp": peers.single_snp,
    "estimate_order_0": partial(_estimate, order=0),
    "estimate": _estimate,
}
_LABELS = {
    "gaussian": "Gaussian",
    "kde": "KDE",
    "gaussian_mixture": "Gaussian mixture",
    "single_snp": "Single SNP",
    "estimate_order_0": "Estimate, order 0",
    "estimate": "Estimate",
}
_PEERS = ["gaussian", "kde", "gaussian_mixture", "single_snp"]
_STYLES = {
    "gaussian": ("0.55", "s:"),
    "kde": (COLOURS[2], "^-"),
    "gaussian_mixture": (COLOURS[1], "o-"),
    "single_snp": (COLOURS[3], "v-"),
    "estimate_order_0": (COLOURS[5], "D--"),
}
_FITTED_SHARE = 0.8


class Accuracy(Kind):
    """Fit every method to the same samples, and score it on the same others: one row a method."""

    keys: ClassVar[tuple[str, ...]] = ("cases", "held_out")
    figure_names = ("accuracy",)

    def __init__(self, settings: Section, folder: Path) -> None:
        cases = settings.section("cases")
        if not cases.values:
            raise InputError("The study has no cases. Add a source under [cases.NAME].")
        for case in map(cases.section, cases.values):
            if "weights" in case:
                raise InputError(
                    f"{case.place('weights')} cannot be used, as the peers of an accuracy study take no weights. "
                    "Remove it, or use the kind 'marginals'."
                )
        seed = settings.count("seed")
        self.sources = {name: read_source(cases.section(name), seed, folder) for name in cases.values}
        self.digest = {name: source.digest for name, source in self.sources.items()}
        self.held_out = settings.count("held_out", 5000, minimum=1)
        sweep = refuse_fit_axes(settings.section("sweep"), "accuracy")
        trials = read_trials(sweep.allow(["samples", "trials"]), "samples")
        self.grids = [grid for name in self.sources for grid in self._grids(name, trials)]

    def _grids(self, name: str, trials: dict[int, int]) -> Iterator[Grid]:
        source = self.sources[name]
        counts: dict[int, int] = {}
        for count, repeats in trials.items():
            most = int(_FITTED_SHARE * len(source.rows)) if isinstance(source, SampleFile) else count
            counts.setdefault(min(count, most), repeats)
        if min(counts) < (least := max(10, 2 * len(source.names))):
            raise InputError(
                f"Case {name!r} would be fitted to {min(counts)} samples, and cross-validation needs {least}. "
                "Give it more samples or fewer columns."
            )
        for count, repeats in counts.items():
            source.check_supply(count, self._unseen(source, count))
            yield {"case": [name], "samples": [count], "trial": trial_range(repeats)}

    def _unseen(self, source: Source, count: int) -> int:
        spare = len(source.rows) - count if isinstance(source, SampleFile) else self.held_out
        return min(self.held_out, spare)

    def run(self, cell: Cell) -> list[Row]:
        source, count, trial = self.sources[cell["case"]], cell["samples"], cell["trial"]
        samples, unseen = source.draw(count, trial), source.held_out(self._unseen(source, count), trial)
        peers.warm_up()
        rows = []
        for method, train in METHODS.items():
            start = time.perf_counter()
            tuned = train(samples, trial)
            seconds = round(time.perf_counter() - start, 4)
            score = float(tuned.logpdf(unseen).mean())
            rows.append(
                {"method": method, "held_out": score, "seconds": seconds, "status": "done"} | tuned.choices
            )
        return rows

    def summary(self, runs: pd.DataFrame) -> Iterator[str | Table]:
        leads, means = [], []
        for (case, count), scores in _scores(runs):
            where = {"Case": case, "N": count}
            best = scores[_PEERS].mean().idxmax()
            leads.append(
                where
                | {
                    "Trials": len(scores),
                    "Best peer": _LABELS[best],
                    "Lead": _with_error(scores["estimate"] - scores[best]),
                    "Lead over order 0": _with_error(scores["estimate"] - scores["estimate_order_0"]),
                }
            )
            means.append(where | {_LABELS[method]: _with_error(scores[method]) for method in METHODS})
        seconds = runs.pivot_table("seconds", ["case", "samples"], "method", "median", sort=False)[
            list(METHODS)
        ]
        seconds = seconds.reset_index().rename(columns=_LABELS | {"case": "Case", "samples": "N"})
        key = (
            f"A score is the mean log-density, in nats, of up to {self.held_out:,} samples that the fit has not "
            "seen; higher is better. Entries are means over trials ± their standard error. Within a trial all "
            "methods get the same N samples, and choose their settings by cross-validation on those alone. "
            "The KDE, the Gaussian mixture and the single SNP are mixed with broad Gaussians against stray samples, "
            "as `estimate` is, in the shares that their own cross-validation prefers."
        )
        if any(isinstance(source, SampleFile) for source in self.sources.values()):
            key += (
                f" At most {100 * _FITTED_SHARE:g} % of a file's rows are fitted. Its trials share rows, so "
                "their standard errors are too small."
            )
        yield key
        yield Table(
            "lead",
            "The lead of estimate",
            pd.DataFrame(leads),
            dict.fromkeys(["Lead", "Lead over order 0"], "+z.3f"),
            "The best peer has the highest mean among the Gaussian, the KDE, the Gaussian mixture and the single "
            "SNP. Differences are taken trial by trial, and a negative one is a loss. The lead over estimate "
            "held to order 0 is what the polynomials bring.",
        )
        note = "Held-out log-density in nats: the mean ± its standard error."
        yield Table("scores", "Scores", pd.DataFrame(means), dict.fromkeys(_LABELS.values(), "z.2f"), note)
        note = "The median time to tune and fit, over the trials."
        yield Table("seconds", "Seconds", seconds, dict.fromkeys(_LABELS.values(), ".2f"), note)

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        cases = list(runs["case"].unique())
        columns = min(len(cases), 4)
        figure, axes = panels(-(-len(cases) // columns), columns, (max(3, 8 / columns), 3.6), sharey=True)
        for ax in axes.flat[len(cases) :]:
            ax.set_visible(False)
        for ax, case in zip(axes.flat, cases, strict=False):
            _draw_case(ax, runs[runs["case"] == case])
            ax.set_title(case, fontsize=10, parse_math=False)
        figure.supylabel("Held-out log-density relative to estimate (nats; linear within ±0.1)", fontsize=10)
        handles, labels = axes[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=6, frameon=False, fontsize=9)
        yield "accuracy", figure


def _scores(runs: pd.DataFrame) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Yield each case and sample count with its scores, one row a trial and one column a method."""
    for key, rows in runs.groupby(["case", "samples"], sort=False):
        yield key, rows.pivot(index="trial", columns="method", values="held_out")


def _with_error(values: pd.Series) -> Spread:
    return Spread(values.mean(), values.sem())


def _draw_case(ax: Any, runs: pd.DataFrame) -> None:
    gaps = {count: scores.sub(scores["estimate"], axis=0) for (_, count), scores in _scores(runs)}
    # Gaps run from thousandths of a nat to tens, and both ends matter.
    ax.set_yscale("symlog", linthresh=0.1)
    ax.set_xscale("log")
    ax.axhline(0, color=COLOURS[0], linewidth=2, label=_LABELS["estimate"])
    for k, (method, (colour, style)) in enumerate(_STYLES.items()):
        ax.errorbar(
            [count * 1.05 ** (k - 2) for count in gaps],
            [gap[method].mean() for gap in gaps.values()],
            [gap[method].sem() if len(gap) > 1 else 0 for gap in gaps.values()],
            fmt=style,
            color=colour,
            markersize=4,
            linewidth=1.2,
            label=_LABELS[method],
        )
    ax.set_xticks(list(gaps), [f"{count:,}" for count in gaps])
    ax.set(xlabel="N", xlim=(min(gaps) / 1.5, max(gaps) * 1.5))
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "\N{MINUS SIGN}"))
    ax.minorticks_off()
    ax.grid(axis="y", color="0.9")
