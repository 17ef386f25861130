"""A kind that the user wrote, named as ``module:Class``. All but its `run` is optional, and filled in here."""

import inspect
import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from snpcvx._errors import InputError
from snpcvx._text import described
from snpcvx.study.cells import Cell, Grid, Row, axes_of, read_axis, read_parameter_axes, trial_range
from snpcvx.study.code import Code
from snpcvx.study.kind import COMMON_KEYS, Kind
from snpcvx.study.report import Table, over_trials, trials_note
from snpcvx.study.rows import without_histories
from snpcvx.study.sampling import Sampling
from snpcvx.study.settings import Section, as_plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OFFERED = ("samples", "weights", "rng")
"""The parameters that `run` may have beside the cell."""


class OwnKind(Kind):
    """It holds the user's code and not their instance, so that any process can make one of its own."""

    def __init__(self, settings: Section, folder: Path) -> None:
        self.settings, self.folder = settings, folder
        self.code = Code.read(target := settings.text("kind"), folder)
        own = self.code.function()
        if not inspect.isclass(own) or not callable(getattr(own, "run", None)):
            raise InputError(f"The kind {target!r} must be a class with a method run(self, cell). Add one.")
        if hasattr(own, "keys"):
            settings.allow([*COMMON_KEYS, "source", *own.keys])
        self.seed, self.code_digest = settings.count("seed"), self.code.digest()
        self.wanted = self._wanted_by(self.instance.run)
        self._values: dict[str, dict[Any, Any]] = {}
        self.grids = self._own_grids() if hasattr(self.instance, "grids") else [self._read_grid()]
        self.sampling = self._read_sampling() if {"samples", "weights"} & self.wanted else None
        self.digest = [as_plain(getattr(self.instance, "digest", None))]
        if self.sampling is not None:
            self.digest.append(self.sampling.source.digest)
            self.defaults = self.sampling.defaults

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "instance"}

    @cached_property
    def instance(self) -> Any:
        own = self.code.function()
        try:
            return own(*(self.settings, self.folder)[: len(inspect.signature(own).parameters)])
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(
                f"Cannot make the kind {self.code.target!r} ({described(error)}). "
                "Check its __init__, which is given the settings and the study's folder."
            ) from error

    def _wanted_by(self, run: Any) -> set[str]:
        signature = inspect.signature(run)
        wanted = set(list(signature.parameters)[1:]) & set(_OFFERED)
        try:
            signature.bind(None, **dict.fromkeys(wanted))
        except TypeError as error:
            raise InputError(
                f"The method run of {self.code.target!r} cannot be called: {error}. It takes the cell, and may "
                f"also take {', '.join(_OFFERED)}."
            ) from None
        return wanted

    def _own_grids(self) -> list[Grid]:
        grids = as_plain(self.instance.grids)
        if not (grids and isinstance(grids, list) and all(isinstance(grid, dict) for grid in grids)):
            raise InputError(
                f"The grids of {self.code.target!r} must be a list of dicts, such as [{{'k': [1, 2]}}]."
            )
        return [
            self._grid({axis: read_axis(Section(grid, "grids"), axis) for axis in grid}) for grid in grids
        ]

    def _read_grid(self) -> Grid:
        sweep = self.settings.section("sweep", {})
        if "trial" in sweep:
            raise InputError(
                "sweep.trial would be the number of a trial. Write sweep.trials for their count."
            )
        axes = {key: read_axis(sweep, key) for key in sweep.values if key not in ("trials", "parameters")}
        trials = trial_range(sweep.count("trials", 1, minimum=1))
        return {**self._grid(axes | read_parameter_axes(sweep)), "trial": trials}

    def _grid(self, axes: dict[str, dict[Any, Any]]) -> Grid:
        """Return the coordinates of some axes, and remember the values that they stand for."""
        for axis, values in axes.items():
            self._values.setdefault(axis, {}).update(values)
        return {axis: list(values) for axis, values in axes.items()}

    def _read_sampling(self) -> Sampling:
        sampling = Sampling(self.settings, self.folder)
        for grid in self.grids:
            if missing := [axis for axis in ("samples", "trial", *sampling.axes) if axis not in grid]:
                raise InputError(
                    f"To draw samples for {self.code.target!r}, its sweep needs {missing[0]!r}. Add it."
                )
            counts = Section({"samples": list(grid["samples"])}, "sweep").counts("samples", minimum=1)
            sampling.source.check_supply(max(counts))
        if sampling.source.weighted and "weights" not in self.wanted:
            raise InputError(
                f"source.weights would be ignored by {self.code.target!r}. Give its run a parameter 'weights'."
            )
        return sampling

    def run(self, cell: Cell) -> list[Row]:
        offered: dict[str, Any] = {"rng": np.random.default_rng([self.seed, cell.get("trial", 0)])}
        if self.sampling is not None:
            offered["samples"], offered["weights"] = self.sampling.draw(cell)
        values = {axis: self._values.get(axis, {}).get(at, at) for axis, at in cell.items()}
        given = self.instance.run(values, **{name: offered[name] for name in self.wanted})
        if isinstance(given, pd.DataFrame):
            given = given.to_dict("records")
        rows = list(given) if isinstance(given, list | tuple | Iterator) else [given]
        if not rows or not all(isinstance(row, Mapping) for row in rows):
            raise InputError(f"run returned {given!r:.60}. Return a dict of results, or a list of them.")
        return [_checked(row, cell) for row in rows]

    def summary(self, runs: pd.DataFrame) -> Iterator[str | Table]:
        if not hasattr(self.instance, "summary"):
            yield self._means(runs)
            return
        given = self.instance.summary(without_histories(runs))
        for part in [given] if isinstance(given, str | pd.DataFrame) else given:
            if isinstance(part, pd.DataFrame):
                rows = part.reset_index(drop=not any(part.index.names))
                # An aggregation or a pivot may give each column several names.
                names = [" ".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in rows]
                rows = rows.set_axis([name.strip() for name in names], axis=1)
                yield Table("results", "Results", rows, _digits(rows))
            else:
                yield part if isinstance(part, Table) else str(part)

    def _means(self, runs: pd.DataFrame) -> Table:
        axes = [axis for axis in axes_of(self.grids) if axis != "trial"]
        results = [column for column in runs if column not in (*axes, "trial", "history", "message", "error")]
        # The rows of one cell are different things, so each is averaged with those in its own place.
        place = runs.groupby(axes_of(self.grids), dropna=False).cumcount()
        table = over_trials(runs.assign(_place=place), [*axes, "_place"], results).drop(columns="_place")
        trials = runs["trial"].nunique() if "trial" in runs else 1
        return Table("results", "Results", table, dict.fromkeys(results, ".4g"), trials_note(trials))

    def figures(self, runs: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
        given = self.instance.figures(without_histories(runs)) if hasattr(self.instance, "figures") else ()
        for name, figure in given.items() if isinstance(given, Mapping) else given:
            yield str(name).removesuffix(".png").removesuffix(".pdf"), figure


def _digits(rows: pd.DataFrame) -> dict[str, str]:
    return dict.fromkeys(rows.select_dtypes("float"), ".4g")


def _checked(given: Mapping[str, Any], cell: Cell) -> Row:
    """Return a row as it will come back from the journal."""
    row: Row = json.loads(json.dumps({str(key): _entry(key, value) for key, value in given.items()}))
    for key in row.keys() & cell.keys():
        if row.pop(key) != cell[key]:
            raise InputError(
                f"run returned {key!r}, which is an axis of the sweep. Give the result another name."
            )
    if "history" in row:
        raise InputError("run returned 'history', a name that snpcvx keeps for itself. Choose another.")
    return row | {"status": str(row.get("status", "done"))}


def _entry(key: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0 else value
    if not isinstance(value, int | float | str | None):
        raise InputError(
            f"run returned a {type(value).__name__} as {key!r}. A result must be one number or text."
        )
    return value
