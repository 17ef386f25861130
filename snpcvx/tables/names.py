"""Splitting lines into entries, and finding names that are not split as the rows are."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from snpcvx.tables.entries import Request, folded
from snpcvx.tables.header import Header, Opening, Row, column_names, is_units, trimmed
from snpcvx.tables.numerals import is_number

_WORD = re.compile(r'"([^"]*)"|([^ \t\n]+)')
_SETTING = re.compile(r"\s=\s|:\s")
# Words of a program rather than of a sentence: one or two letters, or with an underscore or a digit.
_SYMBOL = re.compile(r"\w{1,2}|\S*[_\d]\S*")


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


def find_header(
    opening: Opening, delimiter: str, lines: list[str], comments: list[tuple[int, str]], request: Request
) -> Header:
    """Return the header that fits the rows, or else one that names more columns than they have."""
    header = _fitting(opening, delimiter, lines, comments)
    names = header.names
    if names is None or is_units(names) or len(trimmed(names)) < opening.filled or opening.width == 1:
        return _longer(opening, header, delimiter, lines, comments, request) or header
    return header


def _fitting(opening: Opening, delimiter: str, lines: list[str], comments: list[tuple[int, str]]) -> Header:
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
    if _SETTING.search(line):
        return None
    ways = [_entries(line, delimiter)]
    # A line that the rows' own delimiter splits is not split anew at the spaces within its names.
    if delimiter == " " or len(ways[0]) < 2 or (delimiter == "\t" and len(ways[0]) < opening.filled):
        ways += [_entries(line, each) for each in ",\t "]
        ways += [re.split(r"\s{2,}", line.strip()), re.split(r"\s+(?![\s\[(])", line.strip())]
    for names in ways:
        if opening.fits(names) and any(char.isalpha() for char in line) and not all(map(is_number, names)):
            return [name.strip(", ") for name in names]
    return None


def _entries(line: str, delimiter: str) -> list[str]:
    try:
        return next(split([line], delimiter), (0, []))[1]
    except csv.Error:
        return []


def _longer(
    opening: Opening,
    fitting: Header,
    delimiter: str,
    lines: list[str],
    comments: list[tuple[int, str]],
    request: Request,
) -> Header | None:
    """Look just above the samples for a line with more names than most rows have entries."""
    first = opening.body[0][0] if fitting.names else fitting.start
    if opening.uneven + sum(first <= at < opening.body[0][0] for at, _ in opening.rows) >= len(opening.body):
        return None
    above, units = [row for row in opening.rows if row[0] < first], None
    if len(above) > 1 and is_units(above[-1][1]) and above[-2][0] == above[-1][0] - 1:
        units = above.pop()[0]
    candidates = [(at, lines[at - 1], False) for at, _ in above[-1:]]
    if fitting.names is None:
        candidates += [(at, line.lstrip("#% \t"), True) for at, line in comments if at < first][-1:]
    for at, line, commented in candidates:
        row = lines[opening.body[-1][0] - 1]
        names = _at_delimiters(line, row, delimiter, commented=commented)
        if len(names) <= opening.width and delimiter in " \t":
            names = _at_spaces(line, row, opening.width, request, commented=commented)
        # A single column's name may well hold spaces.
        whole = fitting.names is not None and opening.width == 1 and not re.search(r"\t|[,;|]\S", line)
        if len(names) <= opening.width or whole or any(map(is_number, names)):
            continue
        if not _SETTING.search(line if commented or delimiter == " " else names[0]):
            names = column_names(names, len(names))
            start = max(at, units or 0, *(each for each, _ in above[-1:])) + 1
            return Header(names[: opening.width], start, at, units, spare=tuple(names[opening.width :]))
    return None


def _at_delimiters(line: str, row: str, delimiter: str, *, commented: bool) -> list[str]:
    """Split a line of names at the rows' delimiter, or at any if the rows have only spaces."""
    bare = re.sub(r'\[[^]]*]|\([^)]*\)|"[^"]*"', "", line)
    for each in delimiter if delimiter != " " else ",;|":
        # In a comment, a comma before a space is punctuation, unless the rows are written so too.
        punctuates = each in ",;" and (commented or delimiter == " ") and f"{each} " not in row
        if re.search(re.escape(each) + r"\S" * punctuates, bare):
            return list(trimmed(_entries(line, each)))
    return []


def _at_spaces(line: str, row: str, width: int, request: Request, *, commented: bool) -> list[str]:
    """Split a line of names at white space. Return nothing if it reads as a title."""
    words, padded = _entries(line, " "), re.split(r"\s*\t\s*|\s{2,}", line.strip())
    if request.columns and {*map(folded, request.columns)} <= {*map(folded, words)}:
        return words
    if line.count('"') == 2 * len(words):
        return words
    if len(padded) > width:
        return padded
    plain = [word for word in words if word and not _SYMBOL.fullmatch(word)]
    if len({word[0].isupper() for word in plain}) > 1 or any(
        re.search(r"^[\[(]|[,.:]$", word) for word in words
    ):
        return []
    # Whatever pads the rows, or puts tabs in them, would do so in their header too.
    alike = len(padded) > 1 or not (commented or re.search(r"\t|  ", row))
    return words if alike or 2 * len(plain) < len(words) else []
