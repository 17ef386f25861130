"""Numbers as people and programs write them."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pandas as pd

from snpcvx._arrays import Vector
from snpcvx._errors import InputError

_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity)|na|n/a|null|none|missing|fail(ed)?|[-?.*]+|#(n/a|[a-z/0]+[!?])", re.I
)
_SPACED_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019\xa0\u202f\u2009]\d{3})+([.,]\d+)?", re.A)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.A),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", re.A),
}
# Fortran writes D for the exponent, and no letter at all if it has three digits.
_FORTRAN = re.compile(
    r"([-+]?(?:\d+\.\d*|\.\d+))(?:[dD]([-+]?\d+)|([-+]\d{3}))|([-+]?\d+)[dD]([-+]\d+)", re.A
)
_WIDE = re.compile("[\uff0b-\uff19]")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_DIGITS = r"[.,]?\d(?:[\d.,' \u2019\xa0\u202f\u2009]*\d)?\.?(?:[eEdD][-+]?\d+)?"
# Accountants write (1.5) or 1.5- for -1.5. NumPy prints an array of one number as [1.5].
_ROUND = re.compile(rf"\s*\(\s*({_DIGITS})\s*\)\s*")
_SIGNED = re.compile(rf"\s*\(\s*([-+\u2212]{_DIGITS})\s*\)\s*")
_SQUARE = re.compile(rf"\[+\s*([-+]?{_DIGITS})\s*\]+")
_TRAILING = re.compile(rf"({_DIGITS}) ?-")


def in_round_brackets(entry: object) -> bool:
    """Tell whether an entry is a number without a sign, in round brackets."""
    return isinstance(entry, str) and "(" in entry and _ROUND.fullmatch(entry) is not None


def signed_in_brackets(entry: object) -> bool:
    return isinstance(entry, str) and _SIGNED.fullmatch(entry) is not None


def is_missing(text: str) -> bool:
    """Tell whether an entry is empty, or one of the usual words for no value."""
    return _MISSING.fullmatch(text.strip()) is not None


def is_number(text: str) -> bool:
    return bool(np.isfinite(parse(text, ".")) or ("," in text and np.isfinite(parse(text, ","))))


def parse(text: str, mark: str) -> float:
    """Return the number in an entry with the given decimal mark, or NaN."""
    # Python would read the label 1_2 as 12.
    if "_" in text:
        return np.nan
    if mark == "." or "." not in text:
        try:
            return float(text if mark == "." else text.replace(",", "."))
        except ValueError:
            pass
    text = unicodedata.normalize("NFKC", text) if _WIDE.search(text) else text
    text = _plainly_signed(text)
    if _SPACED_GROUPS.fullmatch(text):
        text = re.sub(r"[^-\d.,]", "", text)
    elif _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    if mark == ",":
        if "." in text or text.endswith(","):
            return np.nan
        text = text.replace(",", ".")
    if match := _FORTRAN.fullmatch(text):
        text = "e".join(filter(None, match.groups()))
    try:
        return float(text)
    except ValueError:
        return np.nan


def _plainly_signed(text: str) -> str:
    """Take off any brackets, and put the sign first."""
    text = text.strip().replace("\u2212", "-").replace("\u2013", "-")
    if text.endswith((")", "]", "-")):
        for form, sign in ((_ROUND, "-"), (_TRAILING, "-"), (_SIGNED, ""), (_SQUARE, "")):
            if match := form.fullmatch(text):
                return sign + match[1]
    return text


def shown_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark of most entries that can be read in only one way, among the first thousand such."""
    votes = {".": 0, ",": 0}
    for text in texts:
        if ("." in text or "," in text) and not _EITHER.fullmatch(_plainly_signed(text)):
            point, comma = (bool(np.isfinite(parse(text, mark))) for mark in ".,")
            if point != comma:
                votes["." if point else ","] += 1
                if sum(votes.values()) == 1000:
                    break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def column_numbers(column: pd.Series, given: str | None, shown: str | None, place: str) -> Vector:
    """Convert entries to floats, with NaN for whatever is not a number.

    The decimal mark is the one `given` by the user, or else the column's own, or else the one `shown` by the
    rest of the file. `place` describes the column up to the number of a row.
    """
    if column.dtype.kind in "iuf":
        with np.errstate(all="ignore"):
            return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind != "O":
        return np.full(len(column), np.nan)
    entries = column.tolist()
    mark = given or shown_mark(entry for entry in entries if isinstance(entry, str))
    if mark is None:
        # Beside decimal commas, 1.234 may be a thousand, or a column that was pasted from elsewhere.
        doubtful = {None: ",", ",": "."}.get(shown)
        for row, entry in zip(column.index, entries, strict=True) if doubtful else ():
            if isinstance(entry, str) and str(doubtful) in entry and is_number(entry):
                raise InputError(
                    f"{place} {row} holds {entry.strip()!r}, in which {doubtful!r} may mark decimals or "
                    "thousands. Give the decimal mark, as --decimal . or --decimal ,"
                )
    mark = mark or shown or "."
    return np.fromiter(
        (parse(entry, mark) if isinstance(entry, str) else _number(entry) for entry in entries),
        float,
        len(entries),
    )


def _number(entry: object) -> float:
    if isinstance(entry, bool) or not isinstance(entry, int | float | Decimal):
        return np.nan
    try:
        return float(entry)
    except (ValueError, OverflowError):
        return np.nan
