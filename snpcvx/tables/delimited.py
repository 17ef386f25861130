"""Delimited and space-padded text."""

import csv
import io
import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from snpcvx._errors import InputError, counted
from snpcvx._quiet import ignoring
from snpcvx.tables.content import BLOCK, plain_lines
from snpcvx.tables.entries import Entries, Request, without_header
from snpcvx.tables.header import trimmed
from snpcvx.tables.layout import COMMENT, DELIMITERS, Layout
from snpcvx.tables.names import split
from snpcvx.tables.numerals import is_number

_COMMENT_LINE = re.compile(rf"{COMMENT}[^\r\n]*".encode())
_LINE_ENDS = re.compile(rb"[\r\n]*")


def read_delimited(data: bytes, layout: Layout, request: Request) -> Entries:
    """Read the samples of UTF-8 text whose layout is known."""
    # pandas takes CRLF in its stride, and replacing it would take as long as parsing the numbers.
    if not data.count(b"\r", 0, BLOCK) == data.count(b"\r\n", 0, BLOCK + 1) > 0:
        data = plain_lines(data)
    offset = 0
    for _ in range(layout.start - 1):
        offset = data.find(b"\n", offset) + 1 or len(data)
    spans = sorted(_comments(data))
    comments = len(spans)
    if inner := [edge for span in spans if span[0] >= offset for edge in span]:
        # The empty lines that remain keep the others' numbers.
        edges, view = [offset, *inner, len(data)], memoryview(data)
        pieces = [view[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]
        while pieces and _LINE_ENDS.fullmatch(pieces[-1]):
            pieces.pop()
        data, offset = b"".join(pieces), 0
    grid = _quickly(data, offset, layout)
    if grid is None:
        grid = _line_by_line(plain_lines(data[offset:]).decode(), layout, request)
    if layout.spare:
        grid = grid.reindex(columns=range(len(layout.names) + len(layout.spare)))
    grid.columns = pd.Index([*layout.names, *layout.spare], dtype=object)
    # Trailing delimiters make columns that have neither a name nor a value.
    if not layout.spare and grid.iloc[:, layout.filled :].isna().all(axis=None):
        grid = grid.iloc[:, : layout.filled]
    described = f"{DELIMITERS[layout.delimiter]}-separated text" if len(layout.names) > 1 else "text"
    described += " with decimal commas" * (layout.decimal == ",")
    return Entries(
        grid,
        described if layout.headed else described + without_header("line", layout.start),
        decimal=layout.decimal,
        notes=(*layout.notes, *([counted(comments, "comment line")] if comments else [])),
    )


def _comments(data: bytes) -> set[tuple[int, int]]:
    """Return the spans of the comment lines. Looking for their marks is far quicker than matching every line."""
    spans = set()
    for mark in b"#%`":
        at = 0
        while (at := data.find(mark, at)) >= 0:
            if match := _COMMENT_LINE.match(data, data.rfind(b"\n", 0, at) + 1):
                spans.add(match.span())
            at = data.find(b"\n", at) + 1 or len(data)
    return spans


@cache
def _exact_parser() -> dict[str, Any]:
    """Older versions of pandas lose digits unless asked not to; newer ones warn if they are asked."""
    hard = [
        "0.00000000000000000123456",
        "0.30000000000000004",
        "1.2345678901234567e-300",
        "0.9999999999999999",
    ]
    read = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0].tolist()
    return {} if read == list(map(float, hard)) else {"float_precision": "round_trip"}


def _quickly(data: bytes, offset: int, layout: Layout) -> pd.DataFrame | None:
    """Read with pandas, or return None where it may have padded a short row or lost count of the lines."""
    width, spaced = len(layout.names), layout.delimiter == " "
    start = layout.start
    while data.startswith((b"\n", b"\r\n"), offset):
        offset, start = data.index(b"\n", offset) + 1, start + 1
    stream = io.BytesIO(data)
    stream.seek(offset)
    try:
        with ignoring(pd.errors.DtypeWarning):
            grid = pd.read_csv(
                stream,
                sep=r"\s+" if spaced else layout.delimiter,
                header=None,
                decimal="," if layout.decimal == "," and layout.delimiter != "," else ".",
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                **_exact_parser(),
            )
    except (ValueError, OverflowError):
        return None
    quoted = data.find(b'"', offset) >= 0
    if grid.shape[1] != width or (quoted and len(grid) != data.count(b"\n", offset) + (data[-1:] != b"\n")):
        return None
    if layout.delimiter == "," and layout.decimal == ",":
        return None
    grid.index = pd.RangeIndex(start, start + len(grid))
    if grid[width - 1].isna().any():
        grid = grid[grid.notna().any(axis=1)]
        # No row is too long, so if the delimiters add up, none is too short.
        if grid[layout.filled - 1].isna().any() and (
            spaced or quoted or _delimiters_differ(data, offset, layout.delimiter, width)
        ):
            return None
    return grid


def _delimiters_differ(data: bytes, offset: int, delimiter: str, width: int) -> bool:
    ends = np.frombuffer(data, np.uint8, offset=offset) == 10
    lines = np.count_nonzero(ends[:-1] & ~ends[1:]) + 1
    return bool(data.count(delimiter.encode(), offset) != lines * (width - 1))


def _line_by_line(text: str, layout: Layout, request: Request) -> pd.DataFrame:
    usual, rows = len(layout.names), {}
    width = usual + len(layout.spare)
    try:
        for number, entries in split(io.StringIO(text), layout.delimiter, layout.start):
            if not (used := trimmed(entries)):
                continue
            swallowed = any(entry.count("\n") and _holds_rows(entry, layout) for entry in used)
            if swallowed:
                raise csv.Error(number, "a quote is not closed")
            ragged = (
                len(entries) < layout.filled or len(used) > width or usual < len(used) <= len(entries) < width
            )
            if ragged and layout.delimiter == "\t":
                # A line that was typed in may have spaces for a tab, or two tabs for one.
                words = " ".join(used).split()
                if len(words) == layout.filled and all(map(is_number, words)):
                    used, ragged = words, False
            if ragged:
                if not request.drop_missing:
                    raise InputError(
                        f"Line {number} of {request.where} has {counted(len(entries), 'cell')}, but the table has "
                        f"{layout.filled} columns. Correct the line, or drop such lines with --drop-missing."
                    )
                # Nothing tells which entry is absent or extra, so none of them can be trusted.
                used = []
            rows[number] = [*used, *[None] * (width - len(used))]
    except csv.Error as error:
        number, reason = error.args
        raise InputError(f"Line {number} of {request.where} is not CSV ({reason}). Correct it.") from None
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=range(width), dtype=object)


def _holds_rows(entry: str, layout: Layout) -> bool:
    """Tell a note of several lines from the rows that a stray quote has drawn into one entry."""
    return any(
        line.count(layout.delimiter) == len(layout.names) - 1 and re.search(r"\d", line)
        for line in entry.split("\n")[1:]
    )
