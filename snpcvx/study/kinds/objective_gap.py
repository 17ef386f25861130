"""The ladder from the convex relaxation, through the likelihood optimum, down to the certified bound."""

import math
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from snpcvx.solvers import Problem, Solution, refine, solve_exact, solve_global
from snpcvx.solvers.convex import BRANCHES
from snpcvx.study.cells import Cell, Row, axes_of
from snpcvx.study.figures.gaps import axis_figure, gap_figure, ladder_figure
from snpcvx.study.figures.solvers import convergence_figure, profile_figure
from snpcvx.study.fits import FIT_KEYS, FitKind, rounded
from snpcvx.study.report import Table, finite, groups, heading, over_trials, trials_note
from snpcvx.study.rows import steps_table
from snpcvx.study.sampling import Drawn
from snpcvx.study.solving import SHORT, messages

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For each column: its heading, and the format of its numbers.
_COLUMNS = {
    "relaxed_objective": ("Relaxed", "z.4f"),
    "objective_at_relaxed": ("At relaxed", "z.4f"),
    "refined_objective": ("Refined", "z.4f"),
    "relaxation_gap": ("Gap", "z.4f"),
    "refinement_gain": ("Gain", "z.4f"),
    "exact_objective": ("Exact", "z.4f"),
    "best_objective": ("Best signs", "z.4f"),
    "lower_bound": ("Bound", "z.4f"),
    "held_out_relaxed": ("Relaxed", "z.3f"),
    "held_out_refined": ("Refined", "z.3f"),
    "held_out_best": ("Best signs", "z.3f"),
    "relax_seconds": ("Relax, ms", ",.1f"),
    "relax_iterations": ("Relax, steps", ",.1f"),
    "relax_status": ("Relax", ""),
    "refine_seconds": ("Refine, ms", ",.1f"),
    "status": ("Refine", ""),
}
# For each table of a branch and a solver: what it holds, and its columns.
_TABLES = {
    "gap": ("Objectives and gap", list(_COLUMNS)[:5]),
    "bound": ("Optima and bound", list(_COLUMNS)[5:8]),
    "held_out": ("Held-out log-density", list(_COLUMNS)[8:11]),
    "time": ("Time and status", list(_COLUMNS)[11:]),
}
_KEY = """\
Objectives are in nats a sample, and lower is better; the fitted Gaussian has 0. *Relaxed* is the optimum of
the convex problem, *at relaxed* the nonlinear objective at that point, and *refined* the nonlinear objective
after the trust region. *Gap* is the first less the second, and *gain* the second less the third. *Exact* is the
optimum of the positive sign pattern, *best signs* that of the best pattern found, and no fit lies below *bound*.
Trials without a solution are left out of the objectives, and counted under *time and status*. A table has a *status*
if a relaxation in it is inaccurate: that point is not the optimum, so a small gap there is no merit."""
_SETTINGS_A_FIGURE = 4
"""Rows of panels in one figure of the gap: as many as fit on a page."""


class ObjectiveGap(FitKind):
    """Relax and refine both branches: two rows a cell."""

    keys: ClassVar[tuple[str, ...]] = (*FIT_KEYS, "held_out")
    figure_names = ("objective_gap*", "objectives*", "against_*", "convergence*", "performance_profile")

    def run(self, cell: Cell) -> list[Row]:
        problem = self.problem(cell, self.sampling.draw(cell))
        unseen = self.sampling.held_out(cell, self.held_out) if self.held_out else None
        solver, penalty = self.solver[cell["solver"]], cell.get("penalty", 0.0)
        solver.warm_up(problem.dim)
        _warm_up()
        # The first stage to use a problem builds its basis, and should not be charged for that.
        problem.objective(0 * problem.q)
        positive, negative = (
            _stages(problem, branch, solver.relax(problem, branch, penalty), penalty, unseen)
            for branch in BRANCHES
        )
        beyond, said = _beyond_the_relaxation(problem, penalty, unseen)
        positive["message"] = " ".join(filter(None, [positive["message"], said])) or None
        return [positive | beyond, negative | dict.fromkeys(beyond, math.nan)]

    def summary(self, runs: pd.DataFrame) -> Iterator[str | Table]:
        key = _KEY
        if self.held_out:
            key += f"\n*Held out* is the mean log-density of {self.held_out:,} other samples, and higher is better."
        if any(self.grids[0].get("penalty", ())):
            key += "\nObjectives leave the penalty out. The search for better signs takes none, and is then blank."
        yield key + self.undrawn()
        for name, (words, columns) in _TABLES.items():
            # No solver has a part in the optima and the bound, so one solver's rows stand for all.
            shared = name == "bound"
            shown = runs[runs["solver"] == runs["solver"].iloc[0]] if shared else runs
            for at, rows in groups(shown, ["solver", "branch"]):
                if (table := self._table(rows, columns)) is not None:
                    place = "" if shared else f"{at['branch']} {at['solver']}"
                    about = words if shared else f"{words}: {at['branch']} branch, solver {at['solver']}"
                    formats = dict(_COLUMNS[column] for column in columns)
                    yield Table(f"{name} {place}", about, table, formats, trials_note(len(self.trials)))

    def _table(self, runs: pd.DataFrame, columns: list[str]) -> pd.DataFrame | None:
        """Return some columns over the trials, with the rows of each setting together; None if all are empty."""
        axes = [*self.further, "samples", "order"]
        runs = runs.assign(**1000 * runs[["relax_seconds", "refine_seconds"]])
        table = over_trials(runs, axes, columns)
        if not (filled := [column for column in columns if column in table]):
            return None
        if "relaxed_objective" in filled:
            # Where no trial has a solution, the reason takes the place of the number.
            pairs = zip(
                table["relaxed_objective"],
                over_trials(runs, axes, ["relax_status"])["relax_status"],
                strict=True,
            )
            table["relaxed_objective"] = [
                status if math.isnan(value.mean) else value for value, status in pairs
            ]
        headings = [*map(heading, axes), *(_COLUMNS[column][0] for column in filled)]
        counts = [rows[filled[0]].count() for _, rows in groups(finite(runs), axes)]
        if filled[0] != "relax_seconds" and any(0 < count < len(self.trials) for count in counts):
            table, headings = table.assign(counts=counts), [*headings, "Trials solved"]
        if {"relaxed_objective", "held_out_relaxed"} & {*filled} and "inaccurate" in set(
            runs["relax_status"]
        ):
            statuses = over_trials(runs, axes, ["relax_status"])["relax_status"]
            table, headings = table.assign(statuses=statuses), [*headings, "Status"]
        table = pd.concat([rows for _, rows in groups(table, self.further)])
        return table.set_axis(headings, axis=1)

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        runs = finite(runs)
        settings = list(self.drawn_settings(runs))
        for page, first in enumerate(range(0, len(settings), _SETTINGS_A_FIGURE), 1):
            shown = {words: rows for _, words, rows in settings[first : first + _SETTINGS_A_FIGURE]}
            yield "objective_gap" + f"_{page}" * (page > 1), gap_figure(shown)
        for ending, words, rows in settings:
            yield f"objectives{ending}", ladder_figure(rows, words)
        for axis in self.further:
            if runs[axis].nunique() > 1:
                yield f"against_{heading(axis)}", axis_figure(runs, axis, self.further)
        axes = axes_of(self.grids)
        for ending, words, rows in settings:
            if len(steps := steps_table(rows, axes)):
                yield f"convergence{ending}", convergence_figure(steps, words)
        if runs["solver"].nunique() > 1:
            yield "performance_profile", profile_figure(runs, [axis for axis in axes if axis != "solver"])


@cache
def _warm_up() -> None:
    """Run the stages beyond the relaxation once in each process, so that their times include no imports."""
    _beyond_the_relaxation(Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=3), 0.0, None)


def _stages(problem: Problem, branch: str, relaxed: Solution, penalty: float, unseen: Drawn | None) -> Row:
    solved = relaxed.theta is not None
    refined = refine(problem, relaxed, penalty=penalty or None) if solved else relaxed
    history = {"relax": _history(relaxed), "refine": _history(refined)} if solved else {}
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
        "relax_seconds": rounded(relaxed.seconds),
        "refine_seconds": rounded(refined.seconds) if solved else math.nan,
        "message": messages([relaxed, refined]),
        "history": history,
    }


def _history(solution: Solution) -> dict[str, list[Any]]:
    """Return the steps of a stage. Only the objective, whose differences are drawn, needs all its digits."""
    steps = solution.history
    return {
        "iteration": [int(each) for each in steps["iteration"]],
        "objective": [float(each) for each in steps["objective"]],
        "gradient_norm": [float(f"{each:.3g}") for each in steps["gradient_norm"]],
        "seconds": [rounded(each) for each in steps["seconds"]],
    }


def _beyond_the_relaxation(problem: Problem, penalty: float, unseen: Drawn | None) -> tuple[Row, str | None]:
    """Return the columns that only the positive row has, and the messages of their stages."""
    exact, found = solve_exact(problem, penalty=penalty), solve_global(problem)
    # The bound holds for a penalised fit too, but the best signs are those of a fit without a penalty.
    row = {
        "exact_objective": float(exact.objective),
        "best_objective": math.nan if penalty else float(found.best.objective),
        "lower_bound": float(found.lower_bound),
        "held_out_best": math.nan if penalty else _score(found.best, unseen),
        "exact_seconds": rounded(exact.seconds),
        "global_seconds": rounded(found.seconds),
    }
    return row, messages(stage for stage in (exact, found.best) if stage.status in SHORT)


def _score(solution: Solution, unseen: Drawn | None) -> float:
    if unseen is None or solution.theta is None or solution.density is None:
        return math.nan
    return unseen.mean(solution.density.logpdf)
