"""A table that a simulator wrote, which may be laid out for a line printer."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import read_bytes
from snpcvx._quiet import ignoring
from snpcvx.tables.columns import Columns
from snpcvx.tables.numerals import is_missing
from snpcvx.tables.reading import read_columns

_TOUCHING = re.compile(rb"(?<=[\d.])(?=-\d*\.\d)")
"""Fields of fixed width touch where the second has a minus sign."""
_RULE = re.compile(rb"[-=_\s]*[-=_]{3}[-=_\s]*")
_SOLID_RULE = re.compile(rb"\s*[-=_]{5,}\s*")
"""Among the rows, shorter or broken dashes may stand for missing values."""
_ROW = re.compile(rb"\s*[+-]?\.?\d")


def _plain(content: bytes) -> bytes:
    """Return a listing with its fields apart, and without the rules and the header that each page repeats."""
    lines, heads, begun = [], set(), False
    for line in content.splitlines(keepends=True):
        if _ROW.match(line):
            begun, line = True, _TOUCHING.sub(b" ", line)
        elif not begun:
            heads.add(line.strip())
        skipped = line.strip() in heads or _SOLID_RULE.fullmatch(line) if begun else _RULE.fullmatch(line)
        lines.append(b"\n" if skipped else line)
    return b"".join(lines)


def _read(path: Path) -> Columns:
    content = read_bytes(path)
    if b"\0" in content or (plain := _plain(content)).split() == content.split():
        return read_columns(path)
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch, path.name)).write_bytes(plain)
        try:
            table = read_columns(copy)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None
    return Columns(table.entries, replace(table.request, where=f"'{path}'"))


def whole_table(path: Path) -> Columns:
    """Read a table, and refuse one in which a footer would put numbers in the wrong column."""
    with ignoring(SnpWarning):
        table = _read(path)
    grid = table.entries.grid
    for position in (j for j, kind in enumerate(grid.dtypes) if kind.kind not in "fiub"):
        numbers = np.isfinite(table.numbers(position))
        for row, entry in grid.iloc[~numbers, position].dropna().astype(str).items():
            if numbers.any() and not is_missing(entry):
                raise InputError(
                    f"{table.entries.unit} {row} of '{path.name}' has {entry.strip()[:40]!r} among the numbers; "
                    "write the table alone, with a space between its fields, or use a pattern"
                )
    return table
