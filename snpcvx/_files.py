"""Writing a file so that an interruption never damages an earlier one, and opening one to read."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from snpcvx._errors import InputError
from snpcvx._limits import check_bytes

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and rename it to `path` if the block succeeds.

    The new file is on the disk before it takes the name, and has the permissions of the one that it replaces.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write '{path}': it is not a regular file. Give a file name.")
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    earlier = target.stat() if target.exists() else None
    try:
        # A private file's new content must not be readable even while it is written.
        temporary.touch(0o666 if earlier is None else 0o600)
    except OSError as error:
        raise InputError(
            f"Cannot write '{path}': {error.strerror}. Choose an existing, writable folder."
        ) from None
    try:
        yield temporary
        with temporary.open("rb+") as file:
            if earlier is not None:
                _inherit(temporary, earlier)
            os.fsync(file.fileno())
        os.replace(temporary, target)
        sync_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)


def _inherit(path: Path, earlier: os.stat_result) -> None:
    # Only some users may give a file away, and some file systems have no permissions.
    if hasattr(os, "chown"):
        for owner, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(earlier.st_mode))


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on the disk, where the system allows it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
