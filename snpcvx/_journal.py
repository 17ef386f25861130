"""A file of JSON lines that only grows, so that a kill costs at most the line being written."""

import json
import os
from collections.abc import Generator, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from snpcvx._errors import InputError
from snpcvx._files import PathLike

_LONGEST_LINE = 2**28
"""A journal may be of any size, but a large file of another kind, given by mistake, must not be read whole."""


class Journal:
    """Read it to its end, then append. Reading never changes the file."""

    def __init__(self, path: PathLike) -> None:
        self.name = os.fspath(path)
        # A model may change the working directory.
        self._path = Path(path).absolute()
        self._torn_at: int | None = None
        self._unterminated = False

    def read(self) -> Generator[tuple[int, Any], None, None]:
        """Yield each line's number and its value, or None if it is not JSON. A last line cut short is left out."""
        try:
            with self._path.open("rb") as file:
                for number, line in enumerate(iter(partial(file.readline, _LONGEST_LINE), b""), 1):
                    value, whole = _parsed(line), line.endswith(b"\n")
                    if value is None and not whole and len(line) < _LONGEST_LINE:
                        self._torn_at = file.tell() - len(line)
                    elif line.strip():
                        self._unterminated = not whole
                        yield number, value
        except OSError as error:
            raise InputError(f"Cannot read '{self.name}': {error.strerror}. Check the path.") from None

    def append(self, values: Iterable[Any]) -> None:
        """Add a line for each value, and return once they are on the disk."""
        lines = [json.dumps(value) + "\n" for value in values]
        if any(len(line) > _LONGEST_LINE for line in lines):
            raise InputError(
                f"An entry of '{self.name}' would exceed {_LONGEST_LINE / 1e6:.0f} MB, and could not be read "
                "again. Return fewer outputs."
            )
        text = memoryview(("\n" * self._unterminated + "".join(lines)).encode())
        with self._path.open("ab", buffering=0) as file:
            if self._torn_at is not None:
                file.truncate(self._torn_at)
            # If the disk fills up midway, the next lines must not be joined to the fragment.
            self._torn_at = file.seek(0, os.SEEK_END)
            while text:
                text = text[file.write(text) :]
            os.fsync(file.fileno())
        self._torn_at, self._unterminated = None, False


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
