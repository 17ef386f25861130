"""Working out, from its first lines, how a text table is delimited and what its columns are called."""

import csv
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from snpcvx._errors import InputError, SnpWarning
from snpcvx.tables.entries import Request
from snpcvx.tables.header import Header, Opening, Row, column_names, skipped, trimmed
from snpcvx.tables.numerals import is_number, shown_mark

DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
# A spreadsheet's #N/A or #DIV/0! in the first column starts a row, not a comment.
COMMENT = r"[ \t]*(?:%|```|#(?!N/A|[A-Z/0]+[!?]))"
_IS_COMMENT = re.compile(COMMENT)
_WORD = re.compile(r'"([^"]*)"|([^ \t\n]+)')
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 100, 100_000


@dataclass(frozen=True)
class Layout:
    """`start` is the first line of samples, and `above` the number of lines before it that are not comments.

    A row needs `filled` entries; the other names belong to empty columns. `headed` says whether the file gave them.
    """

    delimiter: str
    decimal: str | None
    names: list[str]
    filled: int
    start: int
    above: int
    notes: tuple[str, ...]
    headed: bool


def split(lines: Iterable[str], delimiter: str, start: int = 1) -> Iterator[Row]:
    """Yield each row with the number of its first line. A quoted entry may span lines."""
    if delimiter == " ":
        for number, line in enumerate(lines, start):
            yield number, [quoted or bare for quoted, bare in _WORD.findall(line.partition(" # ")[0])]
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), start
    try:
        for entries in reader:
            yield number, entries
            number = start + reader.line_num
    except csv.Error as error:
        raise csv.Error(number, error) from None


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
    headers = {key: _header(opening, key, lines, comments) for key, opening in openings.items()}
    if (
        request.decimal == ","
        and " " in openings
        and openings[" "].width == 1
        and '"' not in "".join(lines[-1:])
    ):
        openings.pop(",", None)

    def merit(key: str) -> float:
        return openings[key].digits * (1 if headers[key].names else 0.6) * (0.9 if key == " " else 1)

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
    )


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


def _header(opening: Opening, delimiter: str, lines: list[str], comments: list[tuple[int, str]]) -> Header:
    """Look for names that are in a comment, or that the delimiter alone does not split into the right number."""
    header = opening.header
    if header.names is not None:
        # Between spaces, any title of the right length passes for a header.
        below = dict(comments).get(opening.body[0][0] - 1, "").lstrip("#% \t")
        if (
            delimiter == " "
            and len(below.split()) == opening.width
            and (names := _names(below, " ", opening))
        ):
            at = opening.body[0][0] - 1
            return Header(names, at + 1, at, rival=header.line) if at >= header.start else header
        return header if delimiter != " " else replace(header, rival=None)
    marked = [(at, line.lstrip("#% \t")) for at, line in comments if at < header.start]
    plain = [(at, lines[at - 1]) for at, _ in opening.rows if at < header.start][-1:]
    for at, line in sorted([*marked[-20:], *plain], reverse=True):
        if names := _names(line, delimiter, opening):
            return replace(header, names=names, line=at)
    for at, entries in (row for row in opening.rows if plain and row[0] == plain[0][0]):
        # R, and pandas when it prints, give the column of row names no heading.
        labels = [each[0].strip() for _, each in opening.body]
        counts = len(labels) > 2 and labels in ([str(i + k) for i in range(len(labels))] for k in (0, 1))
        unheaded = counts or 0 not in opening.numeric
        if (
            unheaded
            and len(entries) == opening.width - 1
            and (delimiter == " " or plain[0][1].startswith('"'))
        ):
            return replace(header, names=["", *entries], line=at)
    return header


def _names(line: str, delimiter: str, opening: Opening) -> list[str] | None:
    if re.search(r"\s=\s|:\s", line):
        return None
    try:
        ways = [next(split([line], each), (0, []))[1] for each in dict.fromkeys([delimiter, ",", "\t", " "])]
    except csv.Error:
        return None
    ways += [re.split(r"\s{2,}", line.strip()), re.split(r"\s+(?![\s\[(])", line.strip())]
    for names in ways:
        if opening.fits(names) and any(char.isalpha() for char in line) and not all(map(is_number, names)):
            return [name.strip(", ") for name in names]
    return None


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
            "title, and the columns are x0, x1 and so on.",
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
