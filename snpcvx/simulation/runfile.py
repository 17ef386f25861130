"""A file that keeps runs as they finish: one line of JSON for a header, then one a run."""

import json
import math
import os
import secrets
from collections.abc import Iterable
from contextlib import closing
from typing import Any, NamedTuple

from snpcvx._errors import InputError
from snpcvx._files import PathLike, write_text
from snpcvx._journal import Journal
from snpcvx.density.samples import Names

FORMAT = "snpcvx-runs"
VERSION = 2
"""Version 2 marks runs with the model that made them. A file of version 1 stays one, and gets no marks."""

Mark = dict[str, Any]


class Record(NamedTuple):
    """One run. A failed one has a `reason` and no `output`; `raised` tells an error from a NaN.

    If the model names its outputs, the first run that succeeds carries the `names` for the whole file.
    The mark in `model` holds for this run and the following ones, up to the next mark.
    """

    row: int
    input: list[float]
    output: list[float] | None = None
    weight: float = 1.0
    reason: str | None = None
    raised: bool = False
    names: list[str] | None = None
    model: Mark | None = None


def _numbers(values: Any, size: int | None) -> bool:
    return (
        isinstance(values, list)
        and len(values) == (size or len(values) or 1)
        and all(type(value) in (int, float) and math.isfinite(value) for value in values)
    )


def _names_fit(record: Record) -> bool:
    return record.names is None or (
        isinstance(record.names, list)
        and all(isinstance(name, str) for name in record.names)
        and len(record.names) == len(set(record.names)) == len(record.output or ()) > 0
    )


def _mark_fits(mark: Any) -> bool:
    return mark is None or (
        isinstance(mark, dict)
        and all(isinstance(mark.get(key), str) for key in ("python", "code"))
        and all(isinstance(mark.get(key), dict) for key in ("values", "noise"))
        and all(isinstance(start, str) for start in mark["noise"].values())
    )


class RunFile:
    """The runs in a file, and a way to add to them. Opening an existing file never changes it.

    Attributes
    ----------
    dim, width
        The numbers of inputs and of outputs; `width` is None until a run has succeeded.
    names
        The names of the outputs, if the model gave any.
    marks
        What the file knows of the models that made its runs; see `Provenance`.
    seed
        What to draw inputs with when the user gives no `rng`.
    """

    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"A run file is given by its path, not {path!r}.")
        self._journal = Journal(path)
        self.name = self._journal.name
        self.width: int | None = None
        self.names: Names = None
        self.records: list[Record] = []
        self.marks: list[Mark] = []
        with closing(self._journal.read()) as lines:
            self._version, self.dim, self.seed = self._header(next(lines, (1, None))[1])
            for number, fields in lines:
                self._keep(self._record(fields, number))

    @classmethod
    def open(cls, path: PathLike, dim: int, seed: int | None = None) -> "RunFile":
        """Open the file for runs with `dim` inputs, or start it if it is missing or empty."""
        if isinstance(path, str | os.PathLike) and not (os.path.isfile(path) and os.path.getsize(path)):
            seed = secrets.randbits(53) if seed is None else seed
            write_text(
                path, json.dumps({"format": FORMAT, "version": VERSION, "inputs": dim, "seed": seed}) + "\n"
            )
        file = cls(path)
        file.check_shape("inputs", file.dim, dim)
        if not os.access(path, os.W_OK):
            raise InputError(f"Cannot add runs to '{path}': it is read-only. Give a writable copy as store.")
        return file

    def check_shape(self, what: str, stored: int | None, given: int) -> None:
        if stored not in (None, given):
            raise InputError(
                f"'{self.name}' holds runs with {stored} {what}, but this model has {given}. "
                "Give each model a store of its own."
            )

    def _header(self, header: Any) -> tuple[int, int, int]:
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError(
                f"'{self.name}' is not a run file. Give the path of one, or a new path as store."
            )
        version, dim, seed = (header.get(key) for key in ("version", "inputs", "seed"))
        if type(version) is int and version > VERSION:
            raise InputError(
                f"'{self.name}' has the later format {version}, and this snpcvx reads up to {VERSION}. "
                "Upgrade snpcvx."
            )
        if (
            version not in (1, VERSION)
            or type(dim) is not int
            or type(seed) is not int
            or dim < 1
            or seed < 0
        ):
            raise InputError(f"The header of '{self.name}', in line 1, is damaged. Restore it from a copy.")
        return int(version), dim, seed

    def _record(self, fields: Any, number: int) -> Record:
        try:
            record = Record(**fields)
            if (
                type(record.row) is int
                and _numbers(record.input, self.dim)
                and _numbers([record.weight], 1)
                and record.weight >= 0
                and (isinstance(record.reason, str) if record.output is None else record.reason is None)
                and (record.output is None or _numbers(record.output, self.width))
                and _names_fit(record)
                and _mark_fits(record.model)
            ):
                return record
        except (TypeError, OverflowError):
            pass
        raise InputError(
            f"Line {number} of '{self.name}' is damaged. Delete that line to keep the other runs."
        )

    def _keep(self, record: Record) -> None:
        self.records.append(record)
        if record.output is not None:
            self.width = len(record.output)
        if record.names is not None:
            self.names = tuple(record.names)
        if record.model is not None:
            self.marks.append(record.model)

    def append(self, records: Iterable[Record], names: Names = None, mark: Mark | None = None) -> None:
        """Add runs, and return once they are on the disk."""
        lines = []
        for record in records:
            if names and not self.names and record.output is not None:
                record = record._replace(names=list(names))
            if self._version > 1 and mark is not None and self.marks[-1:] != [mark]:
                record = record._replace(model=mark)
            if not (_numbers([record.weight], 1) and record.weight >= 0):
                raise InputError(
                    f"A run has the weight {record.weight}, which '{self.name}' cannot hold. Check the proposal."
                )
            self._keep(record)
            defaults = Record._field_defaults
            lines.append({k: v for k, v in record._asdict().items() if k not in defaults or v != defaults[k]})
        self._journal.append(lines)

    def marks_of_results(self) -> list[Mark]:
        """Return the marks under which some run returned. Errors are tried again, so theirs do not matter."""
        found, mark = {}, None
        for record in self.records:
            mark = record.model or mark
            if mark is not None and not record.raised:
                found[id(mark)] = mark
        return list(found.values())

    def latest(self) -> list[Record]:
        """Return the runs in the order of their rows, less the errors that a later attempt replaced."""
        last = {(record.row, *record.input): record for record in self.records}
        kept = (r for r in self.records if not r.raised or last[r.row, *r.input] is r)
        return sorted(kept, key=lambda record: record.row)
