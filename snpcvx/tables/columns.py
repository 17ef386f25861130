"""Finding columns by name, and checking that they hold numbers."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from snpcvx._arrays import Vector
from snpcvx._errors import InputError, SnpWarning, suggestion


def find_column(name: str, names: Sequence[str], where: str) -> int:
    """Return the position of a name; case and outer spaces matter only to tell two columns apart."""
    wanted = str(name).strip().casefold()
    matches = [i for i, known in enumerate(names) if known == name] or [
        i for i, known in enumerate(names) if known.strip().casefold() == wanted
    ]
    if not matches:
        raise InputError(f"{where} has no column {name!r}. {suggestion(name, names)}")
    if len(matches) > 1:
        listed = " and ".join(repr(names[i]) for i in matches)
        raise InputError(f"{name!r} matches columns {listed} of {where}. Spell it exactly, or rename one.")
    return matches[0]


def numeric_columns(cells: pd.DataFrame, columns: Sequence[str] | None, where: str) -> pd.DataFrame:
    """Return the chosen columns as floats, or all that vary. `cells` is indexed by line number."""
    names = list(cells.columns)
    if columns is None:
        columns = _varying(cells, where)
    chosen = [names[find_column(name, names, where)] for name in columns]
    if not chosen:
        raise InputError(f"No columns of {where} were chosen. Name at least one.")
    table = {}
    for name in chosen:
        if name in table:
            raise InputError(f"Column {name!r} of {where} was chosen twice. Name each column once.")
        table[name] = _numbers(cells[name])
        if (bad := np.flatnonzero(~np.isfinite(table[name]))).size:
            raise InputError(
                f"Column {name!r} of {where} is missing or not a finite number in {bad.size:,} of "
                f"{len(cells):,} rows, first on line {cells.index[bad[0]]}. "
                "Correct or remove those rows, or choose other columns."
            )
    return pd.DataFrame(table)


def _varying(cells: pd.DataFrame, where: str) -> list[str]:
    kept, left_out = [], []
    for name, column in cells.items():
        values = _numbers(column)
        finite = values[np.isfinite(values)]
        if not finite.size:
            left_out.append(f"{name!r} (no numbers)")
        elif finite.size > 1 and finite.min() == finite.max():
            left_out.append(f"{name!r} (constant)")
        elif finite.size > 2 and values[0] in (0, 1) and np.all(np.diff(values) == 1):
            left_out.append(f"{name!r} (row counter)")
        else:
            kept.append(name)
    if not kept:
        raise InputError(
            f"{where} has no column of varying numbers: {', '.join(left_out[:20])}. "
            "Save it as comma-separated values or JSON lines."
        )
    if left_out:
        warnings.warn(f"Left out of {where}: {', '.join(left_out)}.", SnpWarning, stacklevel=5)
    return kept


def _numbers(column: pd.Series) -> Vector:
    """Convert cells to floats, with NaN for whatever is not a number."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(float)
    return np.fromiter(map(_number, column), float, len(column))


def _number(cell: object) -> float:
    # Python would read True as 1 and the label 1_2 as 12.
    if isinstance(cell, bool) or not isinstance(cell, str | int | float) or "_" in str(cell):
        return np.nan
    try:
        return float(cell)
    except (ValueError, OverflowError):
        return np.nan
