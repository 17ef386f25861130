"""Finding a run's outputs in what it printed and wrote."""

import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, TypeVar

import numpy as np

from snpcvx._arrays import Vector
from snpcvx._errors import InputError, check_choice
from snpcvx._files import read_bytes
from snpcvx.campaign.laws import check_name
from snpcvx.campaign.listings import whole_table
from snpcvx.study.settings import Section

STDOUT, STDERR = "snpcvx-stdout.txt", "snpcvx-stderr.txt"
_TAKES: dict[str, Callable[[Vector], Any]] = {
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
    "min": np.min,
    "max": np.max,
}
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")
"""Where Fortran has D for E, or for an exponent of three digits, no letter."""
_REST_OF_A_NUMBER = re.compile(r"\.\d|[eEdD][+-]?\d")
_START_OF_A_NUMBER = re.compile(r"(?:\d|(?<![^\W\d])\.|[\d.][eEdD][+-]?|(?<![\w-])-)\Z")
_LOOSE_START = re.compile(r"(?:^|[*+?])\((?!\?[^P])")
"""A pattern whose group comes first or after a wildcard, and so does not say where the number starts."""

Series = tuple[Vector, Vector]
"""A path's own times, and its values at them."""
Readings = dict[str, float | Series]
Used = TypeVar("Used")
"""What is made of a run's readings."""


class Unreadable(Exception):
    """A run gave no usable output. The text says why."""


class Interrupted(Unreadable):
    """A run was ended from outside, which says nothing of its inputs. It is made again when the campaign resumes."""


@dataclass(frozen=True)
class Output:
    """Where an output is: in a `pattern` or a `column` of a `file`. With a column of `time`, it is a path."""

    name: str
    unit: str = ""
    pattern: str | None = None
    file: str | None = None
    column: str | None = None
    take: str | None = None
    time: str | None = None

    @property
    def reading(self) -> dict[str, str]:
        """The keys that decide its value."""
        return {key: text for key, text in asdict(self).items() if text and key not in ("name", "unit")}

    def reduced(self, values: Vector, times: Vector | None = None) -> float | Series:
        """Return the number or the path that this output makes of the values found for it."""
        if times is not None:
            if not np.isfinite(times).all():
                raise Unreadable(
                    f"a time of {self.name!r}, in column {self.time!r}, is missing or not finite"
                )
            if (np.diff(times) < 0).any():
                raise Unreadable(f"the times of {self.name!r}, in column {self.time!r}, do not increase")
            return times, values
        if self.take is None and len(np.unique(values)) > 1:
            raise Unreadable(
                f"{self.name!r} was found {len(values):,} times, with different values; "
                'give it take = "first", "last", "min" or "max"'
            )
        if not np.isfinite(value := float(_TAKES[self.take or "first"](values))):
            raise Unreadable(f"{self.name!r} is missing or not a finite number")
        return value


def inside_folder(name: str, place: str) -> str:
    """Return a file's name, unless it could lead out of a run's folder."""
    path = PurePosixPath(name)
    if not path.parts or "\0" in name or ".." in path.parts or PureWindowsPath(name).anchor:
        raise InputError(
            f"{place} names {name!r}, which is not within a run's folder. Name a file in it, without '..'."
        )
    return str(path)


def read_outputs(section: Section, inputs: list[str]) -> tuple[Output, ...]:
    outputs: list[Output] = []
    for name in section.values:
        check_name(section, name, [*inputs, *(each.name for each in outputs)])
        entry = section.section(name).allow(["unit", "pattern", "file", "column", "take", "time"])
        given = {key: entry.text(key) for key in entry.values}
        for one, other in (("pattern", "column"), ("pattern", "time"), ("take", "time")):
            if one in given and other in given:
                raise InputError(f"{entry.name} has both {one!r} and {other!r}. Leave one out.")
        if "take" in given:
            check_choice(entry.place("take"), given["take"], _TAKES)
        if "file" in given:
            given["file"] = inside_folder(given["file"], entry.place("file"))
        if "pattern" in given:
            _check_pattern(given["pattern"], entry.place("pattern"))
        outputs.append(Output(name, **given))
    return tuple(outputs)


def _check_pattern(pattern: str, place: str) -> None:
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise InputError(f"{place} is no regular expression: {error}. Write it in single quotes.") from None
    if groups != 1:
        raise InputError(f"{place} needs one pair of round brackets, about the number, and has {groups}.")


def text_of(content: bytes) -> str:
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return content.decode(encoding, "replace").replace("\r\n", "\n")


def _matches(output: Output, text: str, where: str) -> Vector:
    assert output.pattern is not None
    if not (found := list(re.finditer(output.pattern, text, re.MULTILINE))):
        raise Unreadable(f"the pattern of {output.name!r} is not in {where}")
    chosen = {"first": found[:1], "last": found[-1:]}.get(output.take or "", found)
    return np.array([_number(match, f"the pattern of {output.name!r}") for match in chosen])


def _number(match: re.Match[str], place: str) -> float:
    given, (start, end) = match[1] or "", match.span(1)
    try:
        value = float(_FORTRAN.sub("e", given.strip()).replace("_", "?"))
    except ValueError:
        raise Unreadable(f"{place} found {given[:40]!r}, which is no number") from None
    before, after = match.string[max(start - 4, 0) : start], match.string[end : end + 12]
    signed = given[0] in "+- \t" and not before.endswith(tuple("eEdD"))
    cut_in_front = not signed and _LOOSE_START.search(match.re.pattern) and _START_OF_A_NUMBER.search(before)
    # A pattern that goes on after its group, as for fields of fixed width, may have said where the digits end.
    cut_behind = not given[-1].isspace() and (
        _REST_OF_A_NUMBER.match(after) or (end == match.end() and after[:1].isdigit())
    )
    if cut_in_front or cut_behind:
        raise Unreadable(
            f"{place} found {given!r}, which is only a part of the number in {(before + given + after).strip()!r}; "
            r"match it all, as by =\s*(\S+)"
        )
    return value


def read_run(outputs: Sequence[Output], folder: Path) -> Readings:
    """Return the outputs of a run that has finished in a folder."""

    def located(output: Output) -> Path:
        path = (folder / (output.file or STDOUT)).resolve()
        if not path.is_relative_to(folder.resolve()):
            raise Unreadable(f"{output.file!r} is a link that leads out of the run's folder")
        if not path.is_file():
            raise Unreadable(f"it wrote no file {output.file!r}")
        if not path.stat().st_mtime:
            raise Unreadable(f"it left {output.file!r} as it was copied")
        return path

    text, table, found = cache(lambda path: text_of(read_bytes(path))), cache(whole_table), {}
    try:
        for output in outputs:
            if output.pattern is not None:
                where = "what it printed" if output.file is None else repr(output.file)
                found[output.name] = output.reduced(_matches(output, text(located(output)), where))
                continue
            columns = table(located(output))
            names = filter(None, (output.column, output.time))
            found[output.name] = output.reduced(*(columns.numbers(*columns.find([name])) for name in names))
    except InputError as error:
        reason = re.sub(r"[^.]* --[a-z].*", "", str(error))  # The reader's flags are those of `fit`.
        raise Unreadable(reason.replace(f"{folder.resolve()}/", "").rstrip(".")) from None
    return found
