"""Excel workbooks."""

import itertools
import warnings
from collections.abc import Iterator
from typing import IO, Any

import pandas as pd

from snpcvx._errors import InputError
from snpcvx._extras import require
from snpcvx.tables.entries import Entries, Request, find_name, without_header
from snpcvx.tables.header import Opening, column_names, skipped, trimmed
from snpcvx.tables.numerals import shown_mark

_SAMPLE_ROWS = 200


def read_xlsx(file: IO[bytes], request: Request) -> Entries:
    """Read the sheet that was named, or the only one with numbers. A formula gives its saved value."""
    openpyxl = require("openpyxl", "excel")
    with warnings.catch_warnings():
        # It warns of styles and extensions that it does not know, which hold no values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        try:
            sheets = book.worksheets
            if request.variable is not None:
                titles = [sheet.title for sheet in sheets]
                sheets = [sheets[find_name(request.variable, titles, request.where, "sheet")]]
            openings = {sheet: _opening(sheet) for sheet in sheets}
            filled = [sheet for sheet in sheets if openings[sheet].width]
            if len(filled) > 1:
                listed = ", ".join(repr(sheet.title) for sheet in filled)
                raise InputError(f"{request.where} has several sheets: {listed}. Choose one with --variable.")
            if not filled:
                raise request.empty()
            return _sheet(filled[0], openings[filled[0]], request)
        finally:
            book.close()


def _rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    # Some programs write wrong dimensions, which would cut the table short.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if used := len(trimmed(_texts(row))):
            yield number, list(row[:used])


def _texts(row: Any) -> list[str]:
    return ["" if entry is None else str(entry) for entry in row]


def _opening(sheet: Any) -> Opening:
    rows = [(number, _texts(row)) for number, row in itertools.islice(_rows(sheet), _SAMPLE_ROWS)]
    width = max((len(row) for _, row in rows), default=0)
    return Opening([(number, row + [""] * (width - len(row))) for number, row in rows])


def _sheet(sheet: Any, opening: Opening, request: Request) -> Entries:
    header = opening.header
    rows = {number: row for number, row in _rows(sheet) if number >= header.start}
    width = max([len(trimmed(header.names or ())), *map(len, rows.values())])
    request.check_size(8 * width * len(rows))
    entries = [row + [None] * (width - len(row)) for row in rows.values()]
    grid = pd.DataFrame(entries, index=list(rows), columns=column_names(header.names, width), dtype=object)
    # A table need not start in column A.
    headed = [bool(name.strip()) for name in header.names or ()] + [False] * width
    grid = grid.loc[:, grid.notna().any().to_numpy() | headed[:width]]
    described = f"sheet {sheet.title!r} of an Excel workbook"
    if header.names is None:
        described += without_header("row", header.start)
        grid.columns = pd.Index(column_names(None, grid.shape[1]))
    titles = sum(number < (header.line or header.start) for number, _ in opening.rows)
    mark = shown_mark(entry for row in entries[:_SAMPLE_ROWS] for entry in row if isinstance(entry, str))
    return Entries(grid, described, "row", mark, skipped(header, titles))
