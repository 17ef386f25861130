"""Telling a table's title, header and units from its first row of samples."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from snpcvx._errors import counted
from snpcvx.tables.numerals import is_missing, is_number

Row = tuple[int, list[str]]
_UNIT = re.compile(r"|-|%|°C?|[\[(].*[\])]|([kcm]?[msgNWJV]|[kM]?Pa|K|Hz|deg|rad)(\^?\d)?(/\w+(\^?\d)?)?")


@dataclass(frozen=True)
class Header:
    """The names of the columns, if any were found, and the numbers of the lines that matter.

    `spare` holds the names past the end of the rows.
    """

    names: list[str] | None
    start: int
    line: int | None = None
    units: int | None = None
    rival: int | None = None
    spare: tuple[str, ...] = ()


class Opening:
    """The first rows of a table, each with its line number, and the shape that most of them share."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = [row for row in rows if any(entry.strip() for entry in row[1])]
        self._numbers = {line: list(map(is_number, entries)) for line, entries in self.rows}
        # Reversed, so that a tie goes to the later rows, which are less likely to be a title.
        numeric = [entries for line, entries in reversed(self.rows) if any(self._numbers[line])]
        self.width = Counter(map(len, numeric)).most_common(1)[0][0] if numeric else 0
        self.body = [row for row in self.rows if len(row[1]) == self.width and any(self._numbers[row[0]])]

    @cached_property
    def digits(self) -> int:
        """How many digits are read as part of a number."""
        return sum(
            sum(map(str.isdigit, entry))
            for line, entries in self.body
            for entry, number in zip(entries, self._numbers[line], strict=True)
            if number
        )

    @cached_property
    def filled(self) -> int:
        """The width without the empty columns that trailing delimiters make."""
        return max((len(trimmed(entries)) for _, entries in self.body), default=0)

    @cached_property
    def uneven(self) -> int:
        """How many rows, from the first of the usual width on, have another width."""
        start = self.body[0][0] if self.body else 0
        return sum(line > start and len(entries) != self.width for line, entries in self.rows)

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that mostly hold numbers."""
        votes = [0] * self.width
        for line, entries in self.body:
            for i, (entry, number) in enumerate(zip(entries, self._numbers[line], strict=True)):
                votes[i] += 1 if number else -(not is_missing(entry))
        return [i for i, vote in enumerate(votes) if vote > 0]

    def fits(self, entries: Sequence[str]) -> bool:
        """Tell whether a row has an entry for every column, and no more."""
        return len(entries) >= self.filled and len(trimmed(entries)) <= self.width

    def _words(self, entries: Sequence[str]) -> list[str]:
        among = [entries[i] for i in self.numeric if i < len(entries)]
        return [entry.strip() for entry in among if not is_number(entry) and not is_missing(entry)]

    def _is_sample(self, row: Row) -> bool:
        line, entries = row
        # Reports number their columns (1), (2), (3), and give [1] as the unit of a pure number.
        marks = [entry.strip() for entry in trimmed(entries)]
        if len(marks) > 1 and marks in ([f"({i + 1})" for i in range(len(marks))], ["[1]"] * len(marks)):
            return False
        return self.fits(entries) and any(self._numbers[line]) and not self._words(entries)

    def _is_names(self, row: Row, *, among_numbers: bool) -> bool:
        entries = row[1]
        if not self.fits(entries) or not (words := self._words(entries)):
            return False
        if entries[0].rstrip().endswith((":", "=")) and not any(word.endswith(":") for word in words[1:]):
            return False  # A setting, such as "Samples: 500".
        numbers = [entries[i].strip() for i in self.numeric if i < len(entries) and is_number(entries[i])]
        return not numbers or (
            among_numbers and (len(words) > len(numbers) or all(map(str.isdigit, numbers)))
        )

    @cached_property
    def header(self) -> Header:
        first = next((i for i, row in enumerate(self.rows) if self._is_sample(row)), None)
        if first is None:
            first = self.rows.index(self.body[0])
        # Settings above the header, such as "Runs,500" or a lone year, can pass for samples.
        for i, row in enumerate(self.rows[first + 1 : first + 8], first + 1):
            if len(trimmed(self.rows[i - 1][1])) >= self.filled:
                break
            if self._is_names(row, among_numbers=False) and len(trimmed(row[1])) >= self.filled:
                first = i + 1
                break
        above = self.rows[:first]
        named = [row for row in above if self._is_names(row, among_numbers=False)]
        if (
            above
            and self._is_names(above[-1], among_numbers=True)
            and (not named or len(trimmed(named[-1][1])) < self.filled)
        ):
            named.append(above[-1])
        if not named:
            return self._without_names(first)
        # A title that a spreadsheet padded has fewer different entries than a header, and so has "oops,oops".
        spread = [len({entry.strip() for entry in entries} - {""}) for _, entries in named]
        ranks = [
            (len(trimmed(entries)) >= self.filled, not is_units(entries), count)
            for (_, entries), count in zip(named, spread, strict=True)
        ]
        best = max(range(len(named)), key=lambda i: (ranks[i], i))
        line, names = named[best]
        below = above[above.index(named[best]) + 1 :]
        units = below[0][0] if below and below[0][0] == line + 1 and is_units(below[0][1]) else None
        tied = best and ranks[best - 1] == ranks[best] and named[best - 1][0] == line - 1
        return Header(names, (units or line) + 1, line, units, line - 1 if tied else None)

    def _without_names(self, first: int) -> Header:
        line, entries = self.rows[first]
        labels = [entry.strip() for entry in entries[not entries[0].strip() :]]
        others = [each for at, each in self.body if at > line]
        # pandas heads unnamed columns 0, 1, 2. Above rows of whole numbers, that is a sample like any other.
        if labels == [str(i) for i in range(len(labels))] and (
            not entries[0].strip()
            or (
                len(labels) > 1
                and not all(entry.strip().lstrip("-").isdigit() for each in others for entry in each)
            )
        ):
            return Header(entries, line + 1, line)
        # Rows that hold numbers or only marks of missing values are faulty samples, not a title.
        for at, each in reversed(self.rows[:first]):
            values = sum(is_number(entry) or is_missing(entry) for entry in trimmed(each))
            if 2 * values < len(trimmed(each)) or each[0].rstrip().endswith((":", "=")):
                break
            line = at
        return Header(None, line)


def trimmed(entries: Sequence[str]) -> Sequence[str]:
    end = len(entries)
    while end and not entries[end - 1].strip():
        end -= 1
    return entries[:end]


def column_names(names: Sequence[object] | None, width: int) -> list[str]:
    """Return `width` names, with x0, x1 and so on where there are none."""
    given = [" ".join(str(name).split()) for name in names or ()][:width]
    return [name or f"x{i}" for i, name in enumerate(given + [""] * (width - len(given)))]


def skipped(header: Header, titles: int) -> tuple[str, ...]:
    """Describe what was passed over above the samples."""
    notes = [counted(titles, "title line")] if titles else []
    return (*notes, *([f"the units on line {header.units}"] if header.units else []))


def is_units(entries: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(entry.strip()) for entry in entries)
