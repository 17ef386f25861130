"""The sweep over fits of the paper's density, which three kinds share."""

import math
import time
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from snpcvx._errors import InputError
from snpcvx._limits import check_series
from snpcvx.density import Density
from snpcvx.solvers import Problem
from snpcvx.study.cells import Cell, Row, read_axis, trial_range
from snpcvx.study.kind import Kind
from snpcvx.study.report import described_cell, groups
from snpcvx.study.sampling import Drawn, Sampling
from snpcvx.study.settings import Section
from snpcvx.study.solving import read_solvers

FIT_KEYS = ("source", "solver_options")
_MOST_DRAWN = 12
"""The settings that get figures of their own. Each takes seconds to draw, and nobody reads more."""
_SWEEP_KEYS = ("samples", "order", "solver", "penalty", "min_degree", "parameters", "trials")
_DEFAULTS: dict[str, Any] = {"penalty": 0.0, "min_degree": 2}
_TIME_DIGITS = 6
"""Microseconds: the quickest solves take some hundreds of them."""


class FitKind(Kind):
    """A kind whose cells are fits. A *setting* is one combination of its `further` axes.

    Those are the penalty, the lowest degree and the model's parameters, as far as the study sweeps them.
    """

    def __init__(self, settings: Section, folder: Path, own_axes: Sequence[str] = ()) -> None:
        sweep = settings.section("sweep").allow([*_SWEEP_KEYS, *own_axes])
        self.sampling = sampling = Sampling(settings, folder)
        self.held_out = settings.count("held_out", 0)
        samples = sweep.counts("samples", minimum=len(sampling.names) + 1)
        orders = sweep.counts("order", minimum=2)
        check_series(len(sampling.names), max(orders))
        sampling.source.check_supply(max(samples), self.held_out)
        further = _read_fit_axes(sweep) | sampling.axes
        self.solver = read_solvers(settings, folder, penalised=any(further.get("penalty", ())))
        self.trials = trial_range(sweep.count("trials", 1, minimum=1))
        self.further = list(further)
        self.grids = [
            {
                "samples": samples,
                "order": orders,
                "solver": list(self.solver),
                **further,
                "trial": self.trials,
            }
        ]
        self.digest = sampling.source.digest
        self.defaults = _DEFAULTS | sampling.defaults
        self.solvers = {name: solver.definition() for name, solver in self.solver.items()}

    def problem(self, cell: Cell, samples: Drawn) -> Problem:
        return Problem(samples.points, cell["order"], samples.weights, (_DEFAULTS | cell)["min_degree"])

    def fit(self, cell: Cell, samples: Drawn) -> tuple[Density | None, Row]:
        """Return a cell's density, if its solver found one, and the objective, status, message and time."""
        solver, cell = self.solver[cell["solver"]], _DEFAULTS | cell
        solver.warm_up(len(self.sampling.names))
        start = time.perf_counter()
        best, message = solver.fit(samples, int(cell["order"]), int(cell["min_degree"]), cell["penalty"])
        row = {"objective": float(best.objective), "status": best.status.value}
        return best.density, row | {"seconds": rounded(time.perf_counter() - start), "message": message}

    def drawn_settings(
        self, runs: pd.DataFrame, axes: Sequence[str] | None = None
    ) -> Iterator[tuple[str, str, pd.DataFrame]]:
        """Yield the settings that are drawn: the ending of their figures' names, their words and their rows."""
        settings = groups(runs, self.further if axes is None else axes)
        for number, (setting, rows) in enumerate(islice(settings, _MOST_DRAWN), 1):
            yield f"_{number}" * (number > 1), described_cell(setting), rows

    def described_fit(self, cell: Cell, setting: str) -> str:
        """Return the end of the title of a figure that shows one fit."""
        solver = f"by {cell['solver']}" * (len(self.solver) > 1)
        details = ", ".join(filter(None, [solver, setting]))
        return f"K = {cell['order']:.0f}, fitted to {cell['samples']:,} samples\n{details}".strip()

    def undrawn(self) -> str:
        """Return a sentence, with a space in front, if there are more settings than get figures."""
        count = math.prod(len(self.grids[0][axis]) for axis in self.further)
        return f" Only the first {_MOST_DRAWN} of {count:,} settings have figures." * (count > _MOST_DRAWN)


def largest_fit(runs: pd.DataFrame) -> Cell | None:
    """Return the first row with the most samples and the highest order, among those that did not fail."""
    fitted = runs[runs["status"] != "failed"]
    ranked = fitted.sort_values(["samples", "order", "trial"], ascending=[False, False, True])
    return next(iter(ranked.head(1).to_dict("records")), None)


def rounded(seconds: float) -> float:
    return round(float(seconds), _TIME_DIGITS)


def _read_fit_axes(sweep: Section) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    if "penalty" in sweep:
        for value in (values := read_axis(sweep, "penalty").values()):
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < float("inf"):
                raise InputError(f"{sweep.place('penalty')} must hold numbers of 0 or more, not {value!r}.")
        axes["penalty"] = sorted(map(float, values))
    if "min_degree" in sweep:
        axes["min_degree"] = sweep.counts("min_degree", minimum=1)
        if (highest := max(axes["min_degree"])) > 2:
            raise InputError(f"{sweep.place('min_degree')} must be 1, 2 or both, not {highest}.")
    return axes
