"""A campaign whose runs are made elsewhere, as under a batch queue: their design, and their results."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from snpcvx._arrays import Indices, Matrix
from snpcvx._errors import InputError, SnpWarning, counted
from snpcvx._files import PathLike
from snpcvx.campaign.description import Campaign
from snpcvx.campaign.folder import STORE, Folder
from snpcvx.campaign.laws import RESERVED
from snpcvx.campaign.layout import Layout, times_of
from snpcvx.campaign.outputs import Output, Readings, Unreadable
from snpcvx.campaign.report.doubts import Doubts
from snpcvx.campaign.results import CampaignResult, finish, inputs_table
from snpcvx.campaign.simulator import stored
from snpcvx.propagation.learning import Setting
from snpcvx.simulation.evaluation import Failure
from snpcvx.simulation.runfile import Record, RunFile
from snpcvx.study.report import csv_text
from snpcvx.surrogates.points import InputPoints
from snpcvx.tables.columns import Columns
from snpcvx.tables.entries import folded
from snpcvx.tables.reading import read_columns

_IDENTITY = {"the way of making runs": "design and collect"}
_SAME_SPREAD, _SAME_DIGITS = 1e-3, 1e-4
"""An input in the results is the design's if it is within this share of the spread, or agrees to five digits."""


def _points(campaign: Campaign) -> InputPoints:
    return InputPoints(campaign.law.from_normal(normals := campaign.plain_normals(campaign.budget)), normals)


def design(path: PathLike) -> str:
    """Return the inputs of every run as CSV. A larger budget starts with the same runs."""
    campaign = Campaign.read(path)
    if campaign.focus is not None:
        doubt = "A design is made at once, so no run is placed near the focus. Only 'snpcvx run' can do that."
        warnings.warn(doubt, SnpWarning, stacklevel=2)
    return csv_text(inputs_table(campaign, _points(campaign).inputs))


def _run_numbers(table: Columns, budget: int) -> Indices:
    numbers, entries = table.numbers(*table.find(["run"])), table.entries
    for row in np.flatnonzero(~np.isin(numbers, np.arange(budget)))[:1]:
        raise InputError(
            f"{entries.unit.capitalize()} {entries.grid.index[row]} of {table.request.where} is of run "
            f"{numbers[row]:g}, but the design has the runs 0 to {budget - 1}. Use the numbers and the budget of "
            "the design."
        )
    return numbers.astype(np.intp)


def _check_inputs(table: Columns, campaign: Campaign, inputs: Matrix, runs: Indices) -> None:
    """Refuse results whose own columns of inputs, if they have any, are not the design's."""
    present = set(map(folded, table.names))
    for name, column in zip(campaign.names, inputs.T, strict=True):
        if folded(name) in present:
            given, allowed = table.numbers(*table.find([name])), _SAME_SPREAD * column.std()
            for row in np.flatnonzero(np.abs(given - column[runs]) > allowed + _SAME_DIGITS * np.abs(given))[
                :1
            ]:
                raise InputError(
                    f"In {table.request.where}, run {runs[row]} has {name} = {given[row]:.8g}, but the campaign gives "
                    f"it {column[runs[row]]:.8g}. Use the inputs and the seed that the design was made with."
                )


def _outputs(table: Columns, campaign: Campaign) -> tuple[Output, ...]:
    taken = set(map(folded, (*RESERVED, *campaign.names)))
    others = [(j, name) for j, name in enumerate(table.names) if folded(name) not in taken]
    found = tuple(Output(name) for j, name in others if table.useless(j) not in ("text", "empty"))
    if not (outputs := campaign.outputs or found):
        raise InputError(f"{table.request.where} has no column of outputs. Add one beside 'run'.")
    return outputs


def _readings(
    table: Columns, outputs: tuple[Output, ...], runs: Indices, budget: int
) -> Iterator[Readings | str]:
    """Yield each run's outputs, or the reason why it has none. A path has a row for each of its times."""
    values = [table.numbers(*table.find([each.name])) for each in outputs]
    times = [table.numbers(*table.find([each.time])) if each.time else None for each in outputs]
    order = np.argsort(runs, kind="stable")
    for run, rows in enumerate(np.split(order, np.searchsorted(runs[order], np.arange(1, budget)))):
        found: Readings = {}
        for output, column, time in zip(outputs, values, times, strict=True):
            # A job that was run again has a row without a result, and one with.
            if not (given := rows[np.isfinite(column[rows])]).size:
                continue
            keys = np.zeros(len(given)) if time is None else time[given]
            pairs = np.unique(np.column_stack([keys, column[given]]), axis=0)
            if (np.diff(pairs[:, 0]) == 0).any():
                raise InputError(
                    f"{table.request.where} gives run {run} different values of {output.name!r}. Keep one of them."
                )
            if time is None or (
                np.isfinite(keys).all() and not (time[rows] < keys.max())[~np.isfinite(column[rows])].any()
            ):
                found[output.name] = float(pairs[0, 1]) if time is None else (pairs[:, 0], pairs[:, 1])
        if missing := [each.name for each in outputs if each.name not in found]:
            yield f"{missing[0]!r} is missing or not a finite number" if rows.size else "it has no result"
        else:
            yield found


def collect(path: PathLike, results: PathLike, output: PathLike | None = None) -> CampaignResult:
    """Analyse the results of a design, and write the report. A run without a result has failed."""
    with (doubts := Doubts()).gathering(stacklevel=2):
        campaign, table = Campaign.read(path), read_columns(results)
        points, runs = _points(campaign), _run_numbers(table, campaign.budget)
        _check_inputs(table, campaign, points.inputs, runs)
        outputs = _outputs(table, campaign)
        campaign.zones(outputs)
        readings = list(_readings(table, outputs, runs, campaign.budget))
        layout = Layout(outputs, _longest_times(readings) if campaign.times is None else campaign.times)
        outcomes = [stored(layout, each) for each in readings]
        if not (good := [each for each in outcomes if np.isfinite(each.values).all()]):
            raise InputError(
                f"No run in {table.request.where} has all its outputs; for run 0, {outcomes[0].reason}."
            )
        rows = np.vstack([np.broadcast_to(each.values, good[0].values.shape) for each in outcomes])
        records = [
            Record(run, point, None, reason=each.reason)
            if np.isnan(row).any()
            else Record(run, point, row.tolist())
            for run, (point, row, each) in enumerate(zip(points.inputs.tolist(), rows, outcomes, strict=True))
        ]
        failures = tuple(Failure(each.row, tuple(each.input), each.reason) for each in records if each.reason)
        if absent := campaign.budget - len(set(runs)):
            doubts.append(
                f"{counted(absent, 'run')} of the design gave no result, and count as failed. If they are only still "
                'waiting, whatever their inputs, write failed = "ignore" in the campaign.'
            )
        with Folder.claimed(campaign.folder(output)) as folder:
            folder.earlier(_IDENTITY)
            times = None if layout.times is None else layout.times.tolist()
            folder.begin(_IDENTITY, outputs=[each.name for each in outputs], times=times)
            RunFile.open(folder.path / STORE, campaign.law.dim, campaign.seed).append(records, good[0].names)
            setting = Setting(points, campaign.law, campaign.seed)
            return finish(
                campaign, layout, folder, rows, np.ones(len(rows)), failures, setting, doubts, source=results
            )


def _longest_times(readings: list[Readings | str]) -> np.ndarray | None:
    grids = []
    for each in readings:
        with suppress(Unreadable):
            grids.append(None if isinstance(each, str) else times_of(each))
    return max((grid for grid in grids if grid is not None), key=lambda grid: grid[-1], default=None)
