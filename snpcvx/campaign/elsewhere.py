"""A campaign whose runs are made elsewhere, as under a batch queue: their design, and their results."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx._errors import InputError, SnpWarning, counted
from snpcvx._files import PathLike
from snpcvx.campaign.description import Campaign
from snpcvx.campaign.folder import STORE, Folder
from snpcvx.campaign.laws import RESERVED
from snpcvx.campaign.layout import Layout, failure
from snpcvx.campaign.outputs import Output, Readings, Series, Unreadable
from snpcvx.campaign.report.doubts import Doubts
from snpcvx.campaign.resampling import stops_short, times_of
from snpcvx.campaign.results import CampaignResult, finish, inputs_table
from snpcvx.campaign.simulator import record_of
from snpcvx.propagation.learning import Setting
from snpcvx.simulation.evaluation import Failure
from snpcvx.simulation.outcomes import Returned
from snpcvx.simulation.runfile import RunFile
from snpcvx.study.report import csv_text
from snpcvx.surrogates.points import InputPoints
from snpcvx.tables.columns import Columns
from snpcvx.tables.entries import folded
from snpcvx.tables.reading import read_columns

_IDENTITY = {"simulator": "elsewhere"}
_SAME_SPREAD = 1e-3
"""An input in the results is the design's if it is within this share of the spread, or its last printed digit."""


def _points(campaign: Campaign) -> InputPoints:
    return InputPoints(campaign.law.from_normal(normals := campaign.plain_normals(campaign.budget)), normals)


def design(path: PathLike) -> str:
    """Return the inputs of every run as CSV. A larger budget starts with the same runs."""
    campaign = Campaign.read(path)
    if campaign.focus is not None:
        doubt = "A design is made at once, so no run is placed near the focus. Only 'snpcvx run' can do that."
        warnings.warn(doubt, SnpWarning, stacklevel=2)
    return csv_text(inputs_table(campaign, _points(campaign).inputs))


def _read_results(path: PathLike) -> Columns:
    """Read a table, which may be many jobs' files joined end to end, each with its header."""
    table = read_columns(path)
    grid = table.entries.grid
    texts = (
        grid.iloc[:, j].astype(str).map(folded)
        for j, kind in enumerate(grid.dtypes)
        if kind.kind not in "fiub"
    )
    headers = np.any([np.zeros(len(grid), dtype=bool), *(each == "run" for each in texts)], axis=0)
    headers &= np.isnan(table.numbers(*table.find(["run"])))
    for line, *names in grid[headers].itertuples(name=None):
        if any(
            isinstance(a, str) and folded(a) != folded(b) for a, b in zip(names, table.names, strict=True)
        ):
            raise InputError(
                f"{table.entries.unit.capitalize()} {line} of {table.request.where} starts a table with other "
                "columns. Give every job's file the same columns, in the same order."
            )
    return Columns(replace(table.entries, grid=grid[~headers]), table.request)


def _run_numbers(table: Columns, budget: int) -> Indices:
    numbers, entries = table.numbers(position := table.find(["run"])[0]), table.entries
    for row in np.flatnonzero(~np.isin(numbers, np.arange(budget)))[:1]:
        raise InputError(
            f"{entries.unit.capitalize()} {entries.grid.index[row]} of {table.request.where} is of run "
            f"{str(entries.grid.iat[row, position])[:40]!r}, but the design has the runs 0 to {budget - 1}. "
            "Use the numbers and the budget of the design."
        )
    return numbers.astype(np.intp)


def _last_digit(values: Vector) -> float:
    """Return the size of the last digit to which the largest of some numbers may have been rounded."""
    if not (values := np.abs(values[np.isfinite(values) & (values != 0)])).size:
        return 0.0
    digits = max(len(Decimal(repr(value)).normalize().as_tuple().digits) for value in values.tolist())
    return float(10 ** (np.floor(np.log10(values.max())) + 1 - digits))


def _check_inputs(table: Columns, campaign: Campaign, inputs: Matrix, runs: Indices) -> None:
    """Refuse results whose own columns of inputs, if they have any, are not the design's."""
    if not any(_has(table, name) for name in campaign.names):
        doubt = (
            f"{table.request.where} has no column of inputs, so nothing shows that the campaign's distributions and "
            "seed are still those of its design. Keep those columns in the results, and that is checked."
        )
        warnings.warn(doubt, SnpWarning, stacklevel=3)
    for name, column, whole in zip(campaign.names, inputs.T, campaign.law.discrete, strict=True):
        if _has(table, name):
            given = table.numbers(*table.find([name]))
            allowed = max(_SAME_SPREAD * column.std(), 0.0 if whole else _last_digit(given))
            for row in np.flatnonzero(np.abs(given - column[runs]) > allowed):
                raise InputError(
                    f"In {table.request.where}, run {runs[row]} has {name} = {given[row]:.12g}, but the campaign gives "
                    f"it {column[runs[row]]:.12g}. Use the inputs and the seed that the design was made with."
                )


def _has(table: Columns, name: str) -> bool:
    return folded(name) in map(folded, table.names)


def _outputs(table: Columns, campaign: Campaign) -> tuple[Output, ...]:
    taken = set(map(folded, (*RESERVED, *campaign.names)))
    others = [(j, name) for j, name in enumerate(table.names) if folded(name) not in taken]
    found = tuple(Output(name) for j, name in others if table.useless(j) not in ("text", "empty"))
    if not (outputs := campaign.outputs or found):
        raise InputError(f"{table.request.where} has no column of outputs. Add one beside 'run'.")
    return outputs


def _reading(output: Output, values: Vector, times: Vector | None) -> float | Series:
    """Return an output from a run's rows. A job that was run again has rows without a result beside those with.

    With a `take`, such rows cannot be told from those of a run that diverged, and so are not passed over.
    """
    if not (given := ~np.isnan(values)).any():
        raise Unreadable(f"{output.name!r} is missing or not a number")
    if output.take is not None:
        return output.reduced(values)
    keys = np.zeros(len(values)) if times is None else times
    own, found = np.unique(np.column_stack([keys, values])[given], axis=0).T
    if (np.diff(own) == 0).any():
        raise InputError(f"different values of {output.name!r}")
    if np.isin(keys[keys < own[-1]], own, invert=True).any():
        raise Unreadable(f"the path of {output.name!r} has a gap")
    return output.reduced(found, None if times is None else own)


def _readings(
    table: Columns, outputs: tuple[Output, ...], runs: Indices, budget: int
) -> Iterator[Readings | Unreadable]:
    """Yield each run's outputs, or why it has none. A path has a row for each of its times."""
    names = (each.column if each.column and _has(table, each.column) else each.name for each in outputs)
    values = [table.numbers(*table.find([name])) for name in names]
    times = [table.numbers(*table.find([each.time])) if each.time else None for each in outputs]
    clock = next((each for each in times if each is not None), None)
    order = np.lexsort([runs] if clock is None else [clock, runs])
    for output, column in zip(outputs, values, strict=True):
        ends = output.take in ("first", "last") and clock is None
        if ends and (pd.Series(column).groupby(runs).nunique() > 1).any():
            doubt = (
                f"Of a run's several values of {output.name!r}, the {output.take} in {table.request.where} is taken. "
                "That is right only if each run's rows are in their own order."
            )
            warnings.warn(doubt, SnpWarning, stacklevel=3)
    for run, rows in enumerate(np.split(order, np.searchsorted(runs[order], np.arange(1, budget)))):
        try:
            yield {
                output.name: _reading(output, column[rows], None if time is None else time[rows])
                for output, column, time in zip(outputs, values, times, strict=True)
            }
        except Unreadable as error:
            yield error if rows.size else Unreadable("it has no result")
        except InputError as error:
            raise InputError(f"{table.request.where} gives run {run} {error}. Keep one of them.") from None


def _outcome(layout: Layout, readings: Readings | Unreadable, early_ends: bool) -> Returned:
    """Return a run's row. Here no exit status says that a job finished, so a short path may be a killed one."""
    if isinstance(readings, Unreadable):
        return failure(str(readings))
    if layout.times is not None and not early_ends:
        for own in (each[0] for each in readings.values() if isinstance(each, tuple)):
            if stops_short(own, layout.times[-1]):
                return failure(
                    f"its path ends at time {own[-1]:g}, before {layout.times[-1]:g}; if paths may end early, as at "
                    "an impact, write early_ends = true in the campaign"
                )
    try:
        return layout.row(readings)
    except Unreadable as error:
        return failure(str(error))


def collect(path: PathLike, results: PathLike, output: PathLike | None = None) -> CampaignResult:
    """Analyse the results of a design, and write the report. A run without a result has failed."""
    with (doubts := Doubts()).gathering(stacklevel=2):
        campaign, table = Campaign.read(path), _read_results(results)
        points, runs = _points(campaign), _run_numbers(table, campaign.budget)
        _check_inputs(table, campaign, points.inputs, runs)
        outputs = _outputs(table, campaign)
        readings = list(_readings(table, outputs, runs, campaign.budget))
        layout = Layout(outputs, _longest_times(readings) if campaign.times is None else campaign.times)
        campaign.zones(outputs, layout.times)
        campaign.check_size(layout.times)
        outcomes = [_outcome(layout, each, campaign.early_ends) for each in readings]
        if not (good := [each for each in outcomes if np.isfinite(each.values).all()]):
            raise InputError(
                f"No run in {table.request.where} has all its outputs; for run 0, {outcomes[0].reason}."
            )
        rows = np.vstack([np.broadcast_to(each.values, good[0].values.shape) for each in outcomes])
        records = [record_of(run, points.inputs[run], each) for run, each in enumerate(outcomes)]
        failures = tuple(Failure(each.row, tuple(each.input), each.reason) for each in records if each.reason)
        if absent := campaign.budget - len(set(runs)):
            doubts.append(
                f"{counted(absent, 'run')} of the design gave no result. Such runs count as failed. If they are only "
                'waiting, whatever their inputs, write failed = "ignore" in the campaign.'
            )
        if faulty := [each for each in failures if each.row in runs]:
            doubts.append(
                f"{counted(len(faulty), 'run')} gave no usable result, first run {faulty[0].row} ({faulty[0].reason})."
            )
        with Folder.claimed(campaign.folder(output)) as folder:
            folder.earlier(_IDENTITY)
            folder.begin(_IDENTITY, layout)
            RunFile.open(folder.path / STORE, campaign.law.dim, campaign.seed).append(records, good[0].names)
            setting = Setting(points, campaign.law, campaign.seed)
            return finish(
                campaign, layout, folder, rows, np.ones(len(rows)), failures, setting, doubts, source=results
            )


def _longest_times(readings: list[Readings | Unreadable]) -> np.ndarray | None:
    grids = []
    for each in readings:
        with suppress(Unreadable):
            grids.append(None if isinstance(each, Unreadable) else times_of(each))
    return max((grid for grid in grids if grid is not None), key=lambda grid: grid[-1], default=None)
