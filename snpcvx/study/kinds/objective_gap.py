"""The ladder from the convex relaxation, through the likelihood optimum, down to the certified bound."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from snpcvx._arrays import Matrix
from snpcvx.solvers import Problem, Solution, refine, relax, solve_exact, solve_global
from snpcvx.solvers.convex import BRANCHES
from snpcvx.study.kind import SWEEP_KEYS, Cell, Row, read_sweep
from snpcvx.study.report import COLOURS, finite, markdown_table, panels, tally
from snpcvx.study.settings import Section
from snpcvx.study.sources import read_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The rungs from the relaxation downwards. For each column: its heading, its legend entry and its marker.
LADDER = {
    "relaxed_objective": ("Relaxed", "Relaxed objective", "s"),
    "objective_at_relaxed": ("At relaxed", "Nonlinear objective at the relaxed point", "^"),
    "refined_objective": ("Refined", "Refined objective", "o"),
    "exact_objective": ("Exact", "Exact optimum, positive signs", "x"),
    "best_objective": ("Best signs", "Best signs found", "v"),
    "lower_bound": ("Bound", "Certified lower bound", "_"),
}
_OTHER_NUMBERS = {
    "relaxation_gap": "Gap",
    "refinement_gain": "Gain",
    "held_out_relaxed": "Held out, relaxed",
    "held_out_refined": "Held out, refined",
    "held_out_best": "Held out, best",
    "relax_seconds": "Relax, s",
    "refine_seconds": "Refine, s",
}
_KEY = """\
Objectives are in nats a sample, and lower is better; the fitted Gaussian has 0. *Relaxed* is the optimum of
the convex problem, *at relaxed* the nonlinear objective at that point, and *refined* the nonlinear objective
after the trust region. *Gap* is the first less the second, and *gain* the second less the third. *Exact* is the
optimum of the positive sign pattern, *best signs* that of the best pattern found, and no fit lies below *bound*.
*Held out* is the mean log-density of {held_out:,} other samples, and higher is better. Trials a row: {trials}; numbers
are means over those with a solution."""


class ObjectiveGap:
    """Relax and refine both branches: two rows a cell."""

    keys: ClassVar[tuple[str, ...]] = ("source", "held_out")

    def __init__(self, settings: Section, folder: Path) -> None:
        self.source = source = read_source(settings.section("source"), settings.count("seed"), folder)
        self.digest = source.digest
        self.held_out = settings.count("held_out", 0)
        self.grids = [read_sweep(settings.section("sweep").allow(SWEEP_KEYS), source, self.held_out)]

    def run(self, cell: Cell) -> list[Row]:
        problem = Problem(self.source.draw(cell["samples"], cell["trial"]), order=cell["order"])
        unseen = self.source.held_out(self.held_out, cell["trial"]) if self.held_out else None
        positive, negative = (_run_branch(problem, branch, cell["solver"], unseen) for branch in BRANCHES)
        beyond = _beyond_the_relaxation(problem, unseen)
        return [positive | beyond, negative | dict.fromkeys(beyond, math.nan)]

    def summary(self, runs: pd.DataFrame) -> str:
        numbers = {column: rung[0] for column, rung in LADDER.items()} | _OTHER_NUMBERS
        formats = {
            heading: ".2f" if column.endswith("seconds") else "z.3f" if "held" in column else "z.4f"
            for column, heading in numbers.items()
        }
        rules = dict.fromkeys(numbers, "mean") | {"relax_status": tally, "status": tally}
        headings = numbers | {"samples": "N", "order": "K", "relax_status": "Relax", "status": "Refine"}
        parts = [_KEY.format(held_out=self.held_out, trials=len(self.grids[0]["trial"]))]
        for (solver, branch), rows in finite(runs).groupby(["solver", "branch"], sort=False):
            table = rows.groupby(["samples", "order"]).agg(rules).dropna(axis=1, how="all").reset_index()
            parts.append(f"## {branch.capitalize()} branch, solver `{solver}`")
            parts.append(markdown_table(table.rename(columns=headings), formats))
        return "\n\n".join(parts)

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        # The solvers reach one optimum, so their runs are pooled.
        columns = [*LADDER, "held_out_relaxed", "held_out_refined", "held_out_best"]
        means = finite(runs).groupby(["samples", "branch", "order"])[columns].mean()
        counts = sorted(runs["samples"].unique())
        height = 3 if self.held_out else 2
        figure, axes = panels(
            height, len(counts), (max(3.3, 8 / len(counts)), 2.7), sharex=True, sharey="row"
        )
        for column, count in zip(axes.T, counts, strict=True):
            column[0].set_title(f"N = {count:,}")
            column[-1].set_xlabel("Order K")
            column[-1].set_xticks(sorted(runs["order"].unique()))
            for ax, branch in zip(column, BRANCHES, strict=False):
                _draw_rungs(ax, means.loc[count, branch], dict(zip(LADDER, LADDER, strict=True)))
            if self.held_out:
                scores = {
                    "objective_at_relaxed": "held_out_relaxed",
                    "refined_objective": "held_out_refined",
                    "best_objective": "held_out_best",
                }
                _draw_rungs(column[2], means.loc[count, "positive"], scores)
        labels = (
            "Positive branch\nobjective",
            "Negative branch\nobjective",
            "Positive branch\nheld-out log-density",
        )
        for ax, label in zip(axes[:, 0], labels, strict=False):
            ax.set_ylabel(f"{label} (nats)")
        figure.legend(handles=axes[0, 0].lines, loc="outside upper center", ncols=3, frameon=False)
        yield "objective_gap.png", figure


def _run_branch(problem: Problem, branch: Any, solver: Any, unseen: Matrix | None) -> Row:
    relaxed = relax(problem, branch, solver=solver)
    solved = relaxed.theta is not None
    refined = refine(problem, relaxed) if solved else relaxed
    return {
        "branch": branch,
        "coefficients": len(problem.indices),
        "relaxed_objective": float(relaxed.relaxed_objective),
        "objective_at_relaxed": float(relaxed.objective),
        "refined_objective": float(refined.objective),
        "relaxation_gap": float(relaxed.relaxed_objective - relaxed.objective) if solved else math.nan,
        "refinement_gain": float(relaxed.objective - refined.objective) if solved else math.nan,
        "held_out_relaxed": _score(relaxed, unseen),
        "held_out_refined": _score(refined, unseen),
        "relax_status": relaxed.status.value,
        "status": refined.status.value,
        "relax_iterations": int(relaxed.iterations),
        "refine_iterations": int(refined.iterations) if solved else 0,
        "relax_seconds": round(relaxed.seconds, 4),
        "refine_seconds": round(refined.seconds, 4) if solved else math.nan,
    }


def _beyond_the_relaxation(problem: Problem, unseen: Matrix | None) -> Row:
    exact, found = solve_exact(problem), solve_global(problem)
    return {
        "exact_objective": exact.objective,
        "best_objective": found.best.objective,
        "lower_bound": found.lower_bound,
        "held_out_best": _score(found.best, unseen),
        "exact_seconds": round(exact.seconds, 4),
        "global_seconds": round(found.seconds, 4),
    }


def _score(solution: Solution, unseen: Matrix | None) -> float:
    if unseen is None or solution.theta is None or solution.density is None:
        return math.nan
    return float(solution.density.logpdf(unseen).mean())


def _draw_rungs(ax: Any, means: pd.DataFrame, columns: dict[str, str]) -> None:
    """Draw `columns[rung]` against the order, in the style of that rung."""
    for colour, (rung, (_, label, marker)) in zip(COLOURS, LADDER.items(), strict=False):
        if rung in columns:
            ax.plot(
                means.index, means[columns[rung]], color=colour, marker=marker, markersize=4.5, label=label
            )
    ax.grid(color="0.92")
