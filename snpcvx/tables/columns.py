"""Choosing columns, and checking that they hold numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector
from snpcvx._errors import InputError, counted
from snpcvx.tables.entries import Entries, Request, find_name, warn
from snpcvx.tables.numerals import column_numbers, in_round_brackets, is_missing, signed_in_brackets

_TOTAL = re.compile(
    r"\s*((grand |sub)?totals?|sum|count|mean|average|avg|median|std|st\.? ?dev|sd|sem|var(iance)?|skew|kurt(osis)?"
    r"|min(imum)?|max(imum)?|\d\d?(\.\d+)?%)\s*:?\s*",
    re.I,
)
# Enough rows to see how a file writes its signs, at no cost in time.
_OPENING_ROWS = 1000


class Columns:
    """The columns of a table by position, each converted to numbers at most once."""

    def __init__(self, entries: Entries, request: Request) -> None:
        self.entries, self.request = entries, request
        self.names: list[str] = list(entries.grid.columns)
        self._numbers: dict[int, Vector] = {}
        self.doubts: dict[int, str] = {}

    def numbers(self, position: int) -> Vector:
        if position not in self._numbers:
            entries, request = self.entries, self.request
            place = f"In column {self.names[position]!r} of {request.where}, {entries.unit}"
            column = entries.grid.iloc[:, position]
            values = column_numbers(column, request.decimal, entries.decimal, place)
            if column.dtype.kind == "O":
                self._settle_brackets(position, values, place)
            self._numbers[position] = values
        return self._numbers[position]

    def _settle_brackets(self, position: int, values: Vector, place: str) -> None:
        """Round brackets mean a minus, unless the file puts signs inside them. Record a doubt about that."""
        negative = np.flatnonzero(values < 0)
        column = self.entries.grid.iloc[negative, position]
        texts = column.tolist()
        rows = negative[[in_round_brackets(entry) for entry in texts]]
        if not rows.size:
            return
        if self._signs_in_brackets or any(map(signed_in_brackets, texts)):
            values[rows] *= -1
        elif rows.size < negative.size or rows.size == np.isfinite(values).sum():
            grid = self.entries.grid
            reason = (
                "others have a minus sign" if rows.size < negative.size else "the whole column is in brackets"
            )
            self.doubts[position] = (
                f"{place} {grid.index[rows[0]]} holds {str(grid.iat[rows[0], position]).strip()!r}. Such numbers "
                f"were read as negative, though {reason}. If they are positive, remove the brackets."
            )

    @cached_property
    def _signs_in_brackets(self) -> bool:
        return any(map(signed_in_brackets, self.entries.grid.iloc[:_OPENING_ROWS].to_numpy().flat))

    def find(self, names: Sequence[str]) -> list[int]:
        where = self.request.where
        positions = [find_name(name, self.names, where) for name in names]
        if not positions:
            raise InputError(f"No columns of {where} were chosen. Name at least one.")
        for i, position in enumerate(positions):
            if position in positions[:i]:
                name = self.names[position]
                raise InputError(f"Column {name!r} of {where} was chosen twice. Name each column once.")
        return positions

    def useless(self, position: int) -> str | None:
        """Return the reason, if there is one, to leave a column out unless it is asked for."""
        values = self.numbers(position)
        good = np.isfinite(values)
        finite = values if good.all() else values[good]
        if 2 * finite.size < values.size:
            others = self.entries.grid.iloc[~good, position].dropna()
            words = sum(not is_missing(str(entry)) for entry in others.iloc[: 2 * finite.size + 1000])
            if words > finite.size:
                return "text"
        if not finite.size:
            return "empty"
        if finite.size > 1 and finite.min() == finite.max():
            return "constant"
        if finite.size > 2 and finite[0].is_integer() and (finite[0] in (0, 1) or finite.size >= 10):
            # Failed runs that were deleted leave gaps in the count, and shuffled rows disorder it.
            with np.errstate(over="ignore"):
                steps = np.diff(np.sort(finite) if finite.size >= 10 else finite)
            if steps.min() == 1 and np.mean(steps == 1) > 0.8 and np.all(finite % 1 == 0):
                return "row counter"
        return None

    def complete_rows(self, positions: Sequence[int]) -> Mask:
        """Mark the rows with a number in every chosen column; the others are an error, or dropped aloud."""
        entries, where = self.entries, self.request.where
        good = np.logical_and.reduce([np.isfinite(self.numbers(position)) for position in positions])
        if good.all():
            return good
        row = int(np.argmin(good))
        position = next(each for each in positions if not np.isfinite(self.numbers(each)[row]))
        first = f"{entries.unit} {entries.grid.index[row]}"
        if self.request.drop_missing and good.any():
            warn(
                f"Dropped {np.sum(~good):,} of {counted(good.size, 'row')} of {where} for a missing or "
                f"non-numeric cell; the first is {first}."
            )
            return good
        entry = entries.grid.iat[row, position]
        shown = f" ({entry.strip()[:40]!r})" if isinstance(entry, str) and entry.strip() else ""
        remedy = "drop those rows with --drop-missing" if good.any() else "correct the file"
        raise InputError(
            f"Column {self.names[position]!r} of {where} is missing or not a finite number in "
            f"{np.sum(~np.isfinite(self.numbers(position))):,} of {counted(good.size, 'row')}, "
            f"first on {first}{shown}. Choose other columns, or {remedy}."
        )


def is_total(entry: object) -> bool:
    return isinstance(entry, str) and _TOTAL.fullmatch(entry) is not None


def without_totals(entries: Entries, where: str) -> Entries:
    """Take off a spreadsheet's closing rows of totals, which have numbers in all the right places."""
    grid, end = entries.grid, len(entries.grid)
    labels: list[str] = []

    def label(row: int) -> str | None:
        return next(filter(is_total, grid.iloc[row]), None)

    # If such words label rows all the way up, they are data.
    while end > 3 and (found := label(end - 1)) and not label(0) and len(labels) < 20:
        end, labels = end - 1, [repr(found.strip()), *labels]
    if all("%" in each for each in labels) or len(set(labels)) < len(labels):
        return entries
    note = f"the summary from {entries.unit} {grid.index[end]} on ({', '.join(labels)})"
    warn(f"Left out of {where}: {note}. If those are samples, label them otherwise.")
    return replace(entries, grid=grid.iloc[:end], notes=(*entries.notes, note))


def check_markers(values: Matrix, where: str) -> None:
    """Warn if one row is repeated far more often than any other, as a marker for failed runs is."""
    some = values[:: len(values) // 5000 + 1]
    rows, counts = np.unique(some, axis=0, return_counts=True)
    *_, second, most = np.r_[1, np.sort(counts)]
    if most < max(3 * second, 0.005 * len(some)):
        return
    row = rows[np.argmax(counts)]
    count = int(np.all(values == row, axis=1).sum())
    shown = f"{row[0]:.10g}" if np.all(row == row[0]) else f"({', '.join(f'{x:.10g}' for x in row)})"
    warn(
        f"{count:,} of {len(values):,} rows of {where} repeat the value {shown} in every chosen column. "
        "If that marks failed runs, remove them: they distort the density."
    )
