"""What every format's reader is asked for, and what it hands back."""

import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import pandas as pd

from snpcvx._errors import InputError, SnpWarning, suggestion
from snpcvx._limits import MAX_FILE_BYTES


@dataclass(frozen=True, eq=False)
class Entries:
    """A table whose entries are not yet known to be numbers.

    `grid` is indexed by each row's number in the file, counted in `unit`s. `decimal` is the decimal mark, if
    the file shows it. `notes` say what was skipped, and `guessed_encoding` names a code page that was guessed.
    `unread` gives the reason for each column or array that is in the file but not in the grid.
    """

    grid: pd.DataFrame
    format: str
    unit: str = "line"
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    guessed_encoding: str | None = None
    unread: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """The user's options. `preview` is shown the first rows of a large file, and may refuse it at once."""

    where: str
    columns: Sequence[str] | None = None
    variable: str | None = None
    drop_missing: bool = False
    decimal: str | None = None
    encoding: str | None = None
    preview: Callable[[Entries], None] = lambda entries: None

    def positions(self, names: Sequence[str]) -> list[int]:
        """Return the positions of the columns that have to be loaded, in the file's order."""
        if not self.columns:
            return list(range(len(names)))
        return sorted({find_name(name, names, self.where) for name in self.columns})

    def empty(self) -> InputError:
        return InputError(
            f"{self.where} holds no samples. Give a table of numbers with one sample a row; "
            "lines that start with # or % are comments."
        )

    def check_size(self, size: float) -> None:
        """Refuse content that is small on disk but not once it is unpacked."""
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"{self.where} unpacks to {size / 1e9:.1f} GB, above the limit of {MAX_FILE_BYTES / 1e9:g} GB. "
                "Save fewer rows or columns."
            )

    @contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Explain a binary parser's failure; on a damaged file, they raise errors of any kind."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            reason = str(error)[:200] or type(error).__name__
            raise InputError(
                f"Cannot read {self.where} as {what}: it may be damaged or cut short ({reason}). Save it again."
            ) from None


def warn(message: str) -> None:
    warnings.warn(message, SnpWarning, stacklevel=3)


def without_header(unit: str, start: int) -> str:
    """Return the end of a format's description, for a table whose first row was taken for a sample."""
    return f"; no header, so the samples start on {unit} {start}"


def find_name(name: str, names: Sequence[str], where: str, what: str = "column") -> int:
    """Return the position of a name; case and outer spaces matter only to tell two names apart."""
    wanted = folded(str(name))
    matches = [i for i, known in enumerate(names) if known == name] or [
        i for i, known in enumerate(names) if folded(known) == wanted
    ]
    if not matches:
        raise InputError(f"{where} has no {what} {name!r}. {suggestion(name, names)}")
    if len(matches) > 1:
        listed = " and ".join(repr(names[i]) for i in matches[:5])
        raise InputError(f"{name!r} matches {what}s {listed} of {where}. Spell it exactly, or rename one.")
    return matches[0]


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()
