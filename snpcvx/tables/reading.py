"""`read_samples`: a user's file as a table of finite numbers."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from snpcvx._arrays import Vector
from snpcvx._errors import InputError, check_choice
from snpcvx._files import PathLike
from snpcvx.tables.columns import Columns, check_markers, without_totals
from snpcvx.tables.content import opened
from snpcvx.tables.entries import Entries, Request, warn
from snpcvx.tables.formats import read_entries


@dataclass(frozen=True, eq=False)
class Table:
    """What was read, and what was not: `left_out` gives the reason for each column, `dropped` counts rows."""

    samples: pd.DataFrame
    inputs: pd.DataFrame | None
    weights: Vector | None
    where: str
    format: str
    skipped: tuple[str, ...]
    left_out: dict[str, str]
    dropped: int


def read_samples(
    path: PathLike,
    columns: Sequence[str] | str | None = None,
    *,
    variable: str | None = None,
    drop_missing: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read samples from a file, whose content tells its format.

    Parameters
    ----------
    path : path-like
        Delimited or space-padded text, JSON lines, Python dict lines, ``.npy``, ``.npz``, ``.mat``, HDF5,
        ``.xlsx`` or Parquet. ``"-"`` is standard input. Columns without a name are ``x0``, ``x1`` and so on.
    columns : sequence of str, optional
        The columns to return, in this order. By default all are, except text, constant, empty and
        row-counter columns, which a warning names. Nested values have names such as ``position[0]``.
    variable : str, optional
        The array, struct, group or sheet to read, where there are several. Dots lead into structs and groups.
    drop_missing : bool
        Drop the rows with a missing or non-numeric entry in a chosen column, and count them in a warning.
        By default they are an error.
    decimal : {".", ","}, optional
        The decimal mark, for a file that does not show it.
    encoding : str, optional
        The code page of text that is not Unicode. By default it is guessed.

    Returns
    -------
    pandas.DataFrame
        Finite float64 values, one row a sample. Chains follow one another, without their warm-up draws.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import snpcvx as snp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "runs.csv")
    ...     _ = path.write_text("range;speed\n1,5;20\n2,5;24\n4,0;21\n")
    ...     samples = snp.read_samples(path)
    >>> samples.to_dict("list")
    {'range': [1.5, 2.5, 4.0], 'speed': [20.0, 24.0, 21.0]}
    """
    options = {"variable": variable, "decimal": decimal, "encoding": encoding}
    for name, value in options.items():
        if not isinstance(value, str | None):
            raise InputError(f"{name} must be text or None, not {value!r}.")
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Cannot read a {type(path).__name__} as a path. Give a file's name, or '-'.")
    if columns is not None:
        columns = (
            [str(name) for name in columns]
            if np.iterable(columns) and not isinstance(columns, str)
            else [str(columns)]
        )
    return read_table(
        path, columns, variable=variable, drop_missing=drop_missing, decimal=decimal, encoding=encoding
    ).samples


def read_table(
    path: PathLike,
    columns: Sequence[str] | None,
    *,
    inputs: Sequence[str] | None = None,
    weights: str | None = None,
    variable: str | None = None,
    drop_missing: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    check_width: Callable[[int], None] | None = None,
) -> Table:
    """Read samples, with their inputs and weights from other columns of the same rows.

    `check_width` is given the number of columns, or a lower bound on it, as early as one is known.
    """
    where = "standard input" if path == "-" else f"'{path}'"
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    others = [*(inputs or ()), *([] if weights is None else [weights])]

    def preview(entries: Entries) -> None:
        if check_width and columns is None:
            first = Columns(entries, request)
            try:
                varying = sum(not first.useless(i) for i in range(len(first.names)))
            except InputError:  # The rest of the file may settle a doubt.
                return
            check_width(max(varying - len(others), 1))

    named = None if columns is None else [*columns, *others]
    request = Request(where, named, variable, drop_missing, decimal, encoding, preview)
    with opened(path, where) as file:
        entries = without_totals(read_entries(file, request), where)
    table = Columns(entries, request)
    causes = [] if inputs is None else table.find(inputs)
    weighting = [] if weights is None else table.find([weights])
    chosen, left_out = _choose(table, columns, causes, weighting)
    if check_width:
        check_width(len(chosen))
    if left_out:
        warn(f"Left out of {where}: {listed(left_out)}.")
    if entries.guessed_encoding and columns is None and not all(table.names[i].isascii() for i in chosen):
        warn(
            f"{where} is not UTF-8, and was read as {entries.guessed_encoding}. If a name is wrong, give --encoding."
        )
    kept = table.complete_rows(used := [*chosen, *causes, *weighting])
    for position in sorted(table.doubts.keys() & used):
        warn(table.doubts[position])

    def table_of(positions: list[int]) -> pd.DataFrame:
        values = np.array([table.numbers(position) for position in positions]).T
        names = [table.names[position] for position in positions]
        return pd.DataFrame(values if kept.all() else values[kept], columns=names, copy=False)

    samples = table_of(chosen)
    check_markers(samples.to_numpy(), where)
    shares = table.numbers(weighting[0])[kept] if weighting else None
    if shares is not None and (negative := entries.grid.index[kept][shares < 0]).size:
        raise InputError(
            f"{entries.unit.capitalize()} {negative[0]} of {where} has a negative weight. Give weights of 0 or more."
        )
    dropped = int(np.sum(~kept))
    return Table(
        samples,
        table_of(causes) if causes else None,
        shares,
        where,
        entries.format,
        entries.notes,
        left_out,
        dropped,
    )


def read_columns(path: PathLike, wanted: Sequence[str] | None = None) -> Columns:
    """Read a table for a caller that judges its columns itself. If some are `wanted`, others may be left out."""
    request = Request(where := f"'{path}'", wanted)
    with opened(path, where) as file:
        return Columns(without_totals(read_entries(file, request), where), request)


def listed(left_out: dict[str, str]) -> str:
    shown = [f"{name!r} ({reason})" for name, reason in left_out.items()]
    return ", ".join(shown[:40]) + (f" and {len(shown) - 40:,} more" if len(shown) > 40 else "")


def _choose(
    table: Columns, columns: Sequence[str] | None, inputs: list[int], weights: list[int]
) -> tuple[list[int], dict[str, str]]:
    """Return the positions of the columns to fit, and the reason for each that was left out unasked."""
    names, where = table.names, table.request.where
    chosen = [] if columns is None else table.find(columns)
    for position in set(weights) & {*chosen, *inputs}:
        raise InputError(
            f"Column {names[position]!r} holds the weights, so it cannot be fitted too. Leave it out."
        )
    for position in set(inputs) & set(chosen):
        raise InputError(
            f"Column {names[position]!r} is in both --inputs and --columns. Name it in one of them."
        )
    if columns is not None:
        return chosen, {}
    reasons = {i: table.useless(i) for i in range(len(names)) if i not in inputs and i not in weights}
    chosen = [i for i, reason in reasons.items() if reason is None]
    left_out = {names[i]: reason for i, reason in reasons.items() if reason} | table.entries.unread
    if not chosen and inputs:
        raise InputError("--inputs names every column that varies, so none is left to fit. Name fewer.")
    if not chosen:
        raise InputError(
            f"{where} has no column of varying numbers to fit{f', only {listed(left_out)}' if left_out else ''}. "
            "Give a table with one sample a row, or name the columns."
        )
    kept = [names[i] for i in chosen]
    for name in pd.Index(kept, dtype=object)[pd.Index(kept, dtype=object).duplicated()]:
        raise InputError(f"{where} has two columns called {name!r}. Choose others, or rename one.")
    return chosen, left_out
