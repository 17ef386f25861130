"""Writing a file so that an interruption never damages an earlier one, and opening one to read."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from snpcvx._errors import InputError
from snpcvx._limits import check_bytes

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and rename it to `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write '{path}': it is not a regular file. Give a file name.")
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        temporary.touch()
    except OSError as error:
        raise InputError(
            f"Cannot write '{path}': {error.strerror}. Choose an existing, writable folder."
        ) from None
    try:
        yield temporary
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def read_bytes(path: PathLike) -> bytes:
    """Return the content of a file within the size limit."""
    try:
        check_bytes(os.stat(path).st_size, f"'{path}'")
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
