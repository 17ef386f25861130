"""Working out, from its first lines, how a text table is delimited and what its columns are called."""

import csv
import re
import warnings
from dataclasses import dataclass

from snpcvx._errors import InputError, SnpWarning
from snpcvx.tables.content import plain_lines
from snpcvx.tables.entries import Request, warn
from snpcvx.tables.header import Header, Opening, Row, column_names, skipped, trimmed
from snpcvx.tables.names import find_header, split
from snpcvx.tables.numerals import is_number, shown_mark
from snpcvx.tables.records import holds_records

DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
# A spreadsheet's #N/A or #DIV/0! in the first column starts a row, not a comment.
COMMENT = r"[ \t]*(?:%|```|#(?!N/A|[A-Z/0]+[!?]))"
_IS_COMMENT = re.compile(COMMENT)
# A way of splitting scores the digits that it reads as numbers, times these. A header that fits counts for more
# than one with spare names, and that for more than none. Spaces lose a tie, as they also occur within entries.
_SPARE_NAMES, _NO_NAMES, _SPACES = 0.8, 0.6, 0.9
_ROW = r"[ \t]*[\[(]+[ \t]*([^][()\n]*)[])]+,?[ \t]*"
_BRACKETED_ROW, _ROW_IN_BRACKETS = re.compile(_ROW), re.compile(f"(?m)^{_ROW}$".encode())
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 100, 100_000


@dataclass(frozen=True)
class Layout:
    """`start` is the first line of samples, and `above` the number of lines before it that are not comments.

    A row needs `filled` entries; the other names belong to empty columns. `headed` says whether the file gave them.
    `spare` holds the header's further names, for which most rows have no entries.
    """

    delimiter: str
    decimal: str | None
    names: list[str]
    filled: int
    start: int
    above: int
    notes: tuple[str, ...]
    headed: bool
    spare: tuple[str, ...]


def find_layout(text: str, request: Request) -> Layout | None:
    """Return the layout under which most of the text is numbers, or None if it holds none."""
    lines, comments = _first_lines(text)
    openings = {}
    for delimiter in DELIMITERS:
        if delimiter == " " or any(delimiter in line for line in lines):
            try:
                opening = Opening(list(split(lines, delimiter)))
            except csv.Error:
                continue
            if opening.width > (delimiter != " "):
                openings[delimiter] = opening
    if not openings:
        return None
    headers = {key: find_header(opening, key, lines, comments, request) for key, opening in openings.items()}
    if (
        request.decimal == ","
        and " " in openings
        and openings[" "].width == 1
        and '"' not in "".join(lines[-1:])
    ):
        openings.pop(",", None)

    if "\t" in openings and " " in openings and _tabs_are_padding(openings, headers, request):
        del openings["\t"]

    def merit(key: str) -> float:
        named = _SPARE_NAMES if headers[key].spare else 1 if headers[key].names else _NO_NAMES
        return openings[key].digits * named * (_SPACES if key == " " else 1)

    delimiter = max(openings, key=merit)
    opening, header = openings[delimiter], headers[delimiter]
    titles = [row for row in opening.rows if row[0] < (header.line or header.start)]
    if header.rival is not None:
        warnings.warn(
            f"Lines {header.rival} and {header.line} of {request.where} both look like the header. The second was "
            "taken; if that is wrong, remove it.",
            SnpWarning,
            stacklevel=2,
        )
    if header.spare:
        spaced = " If a name holds a space, put it in quotes." * (delimiter == " ")
        warn(
            f"Line {header.line} of {request.where} gives {opening.width + len(header.spare)} names, but the rows "
            f"have {opening.width} cells, so the names from {header.spare[0]!r} on have no values.{spaced} "
            "If the line should be taken for a title, start it with #."
        )
    if header.names is None:
        _check_headless(opening, delimiter, titles, lines, request)
    samples = [entry for line, entries in opening.body if line >= header.start for entry in entries]
    # Semicolons are what spreadsheets write where the comma marks decimals.
    decimal = request.decimal or shown_mark(samples)
    if decimal is None and delimiter == ";":
        decimal = "," if any("," in entry and is_number(entry) for entry in samples) else None
    return Layout(
        delimiter,
        decimal,
        column_names(header.names, opening.width),
        max(opening.filled, len(trimmed(header.names or ()))),
        header.start,
        sum(line != "\n" for line in lines[: header.start - 1])
        + sum("#" not in line[0] for _, line in comments),
        skipped(header, len(titles)),
        header.names is not None,
        header.spare,
    )


def without_row_brackets(data: bytes) -> bytes:
    """Take off the brackets around whole rows, as in printed tuples and NumPy arrays."""
    last = data[-_SAMPLE_CHARACTERS:].rstrip().rpartition(b"\n")[2].decode(errors="replace")
    match = _BRACKETED_ROW.fullmatch(last)
    if not match or is_number(match[1]) or ("," in last and holds_records(data)):
        return data
    if not any(map(is_number, re.split(r"[;,\s]+", match[1]))):
        return data
    return _ROW_IN_BRACKETS.sub(rb"\1", plain_lines(data))


def _tabs_are_padding(openings: dict[str, Opening], headers: dict[str, Header], request: Request) -> bool:
    """Tell whether tabs are white space like any other, rather than one between each two entries."""
    tabs, spaces = openings["\t"], openings[" "]
    names = headers["\t"].names or []
    fits = {key: bool(headers[key].names) and not headers[key].spare for key in "\t "}
    if spaces.uneven > tabs.uneven or (fits["\t"] and not fits[" "]):
        return False
    unnamed = any(not names[i].strip() for i in tabs.numeric if 0 < i < len(names))
    joined = [
        (line, entry)
        for line, entries in tabs.body
        for entry in entries
        if " " in entry.strip() and all(map(is_number, entry.split()))
    ]
    if (
        spaces.uneven < tabs.uneven
        or (fits[" "] and unnamed)
        or not all(is_number(entry) for _, entry in joined)
    ):
        return True
    if joined and not fits["\t"] and not fits[" "]:
        warn(
            f"Line {joined[0][0]} of {request.where} holds {joined[0][1].strip()!r}, which was read as one number "
            "with its thousands grouped. If it is two, add a header."
        )
    return bool(joined) and fits[" "]


def _first_lines(text: str) -> tuple[list[str], list[tuple[int, str]]]:
    """Return the first lines with their comments blanked, and those comments."""
    lines, comments, count, size = [], [], 0, 0
    for number, match in enumerate(re.finditer(r"[^\n]*\n|[^\n]+", text), 1):
        line = match.group()
        if _IS_COMMENT.match(line):
            comments.append((number, line))
            line = "\n"
        lines.append(line)
        count, size = count + (line != "\n"), size + len(line)
        if count >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and count >= 5):
            break
    return lines, comments


def _check_headless(
    opening: Opening, delimiter: str, titles: list[Row], lines: list[str], request: Request
) -> None:
    line, entries = opening.body[0]
    if titles and delimiter != " " and len(trimmed(titles[-1][1])) > 1:
        raise InputError(
            f"Line {line} of {request.where} has {len(entries)} cells, but the header on line {titles[-1][0]} has "
            f"{len(titles[-1][1])}. Give every line the same columns, and put decimal commas in quotes. "
            "If that line is a title, start it with #."
        )
    pairs = delimiter == "," and all(
        re.fullmatch(r"-?\d+,\d+", lines[at - 1].strip()) for at, _ in opening.body
    )
    if pairs and request.decimal is None:
        raise InputError(
            f"Line {line} of {request.where} holds {','.join(entries)!r}, which may be two numbers or one with a "
            "decimal comma. Add a header, or give the decimal mark, as --decimal . or --decimal ,"
        )
    if titles:
        warnings.warn(
            f"Line {titles[-1][0]} of {request.where} does not give {opening.filled} names, so it was taken for a "
            "title, and the columns are x0, x1 and so on. If it is the header, put each name in quotes.",
            SnpWarning,
            stacklevel=2,
        )
    elif _numbers_as_names([row for _, row in opening.body]):
        warnings.warn(
            f"Line {line} of {request.where} was read as a sample, but is the only one of whole numbers. "
            "If it is the header, put a letter in each name.",
            SnpWarning,
            stacklevel=2,
        )


def _numbers_as_names(rows: list[list[str]]) -> bool:
    """Tell whether distinct whole numbers, such as years or channels, stand above many rows of fractions."""
    first = [entry.strip() for entry in trimmed(rows[0])]
    whole = [all(re.fullmatch(r"\s*-?\d+\s*", entry) for entry in trimmed(row)) for row in rows]
    return len(rows) >= 10 and len(set(first)) == len(first) and whole[0] and not any(whole[1:])
