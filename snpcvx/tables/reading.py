"""Reading CSV and JSON lines."""

import csv
import io
import json
from collections.abc import Sequence

import pandas as pd

from snpcvx._arrays import Vector
from snpcvx._errors import InputError
from snpcvx._files import PathLike, read_bytes
from snpcvx._limits import check_rows
from snpcvx.tables.columns import numeric_columns


def read_samples(path: PathLike, columns: Sequence[str] | str | None = None) -> pd.DataFrame:
    """Read samples from a CSV or JSON-lines file; the content tells which, not the name.

    Parameters
    ----------
    path : path-like
        A UTF-8 file with one sample a line. The columns of a CSV file without a header are named
        ``x0``, ``x1`` and so on.
    columns : sequence of str, optional
        The columns to return, in this order. By default all are, except text, constant, empty and
        row-counter columns, which a warning names.

    Returns
    -------
    pandas.DataFrame
        Finite float64 values, one row a sample.
    """
    return read_weighted(path, [columns] if isinstance(columns, str) else columns, None)[0]


def read_weighted(
    path: PathLike, columns: Sequence[str] | None, weights: str | None
) -> tuple[pd.DataFrame, Vector | None]:
    """Read samples, and their weights from a column that is then no part of the samples."""
    where = f"'{path}'"
    cells = _cells(path, where)
    if weights is None:
        return numeric_columns(cells, columns, where), None
    ((name, values),) = numeric_columns(cells, [weights], where).items()
    if columns is None:
        cells = cells.drop(columns=name)
    samples = numeric_columns(cells, columns, where)
    if name in samples:
        raise InputError(f"Column {name!r} holds the weights, so it cannot be fitted too. Leave it out.")
    if (negative := cells.index[values.to_numpy() < 0]).size:
        raise InputError(f"Line {negative[0]} of {where} has a negative weight. Give weights of 0 or more.")
    return samples, values.to_numpy()


def _cells(path: PathLike, where: str) -> pd.DataFrame:
    """Return the file's cells, indexed by line number."""
    try:
        text = read_bytes(path).decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{where} is not UTF-8 text (byte {error.start}). Save it as UTF-8 CSV or JSON lines."
        ) from None
    check_rows(text.count("\n") - 1)
    cells = _json_lines(text, where) if text.lstrip().startswith("{") else _csv(text, where)
    if cells.empty:
        raise InputError(f"{where} holds no samples. Give a file with one sample a line.")
    return cells


def _json_lines(text: str, where: str) -> pd.DataFrame:
    records = {}
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise InputError(f"Line {number} of {where} is not a whole JSON object. Correct or remove it.")
        records[number] = record
    return pd.DataFrame(list(records.values()), index=list(records))


def _csv(text: str, where: str) -> pd.DataFrame:
    # pandas pads short rows, makes an index of long ones and loses line numbers; the csv module does not.
    reader = csv.reader(io.StringIO(text, newline=None), skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                rows[reader.line_num] = row
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} of {where} is not CSV ({error}). Correct it.") from None
    if not rows:
        return pd.DataFrame()
    first = min(rows)
    if _is_data(rows[first]):
        names = [f"x{i}" for i in range(len(rows[first]))]
    else:
        names = [name.strip() or f"x{i}" for i, name in enumerate(rows.pop(first))]
    for number, row in rows.items():
        if len(row) != len(names):
            raise InputError(
                f"Line {number} of {where} has {len(row)} cells, but line {first} has {len(names)}. "
                "Give every line the same comma-separated columns."
            )
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=names, dtype=object)


def _is_data(row: list[str]) -> bool:
    """Tell numbers from a header, which pandas writes as 0, 1, 2 for unnamed columns."""
    cells = [cell for cell in row if cell.strip()]
    if len(cells) > 1 and cells == [str(i) for i in range(len(cells))]:
        return False
    return bool(pd.to_numeric(pd.Series(cells), errors="coerce").notna().all())
