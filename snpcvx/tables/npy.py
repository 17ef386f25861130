"""NumPy's .npy and .npz files."""

import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np

from snpcvx._errors import InputError
from snpcvx.tables.arrays import choose, table
from snpcvx.tables.content import BLOCK
from snpcvx.tables.entries import Entries, Request
from snpcvx.tables.stored import Stored, Unread, unread_type


def read_npy(file: IO[bytes], request: Request) -> Entries:
    def rewound() -> IO[bytes]:
        file.seek(0)
        return file

    with request.parsing("a .npy file"):
        stored = _stored(rewound)
        if isinstance(stored, Unread):
            raise InputError(
                f"{request.where} holds {stored.reason}, which cannot be read. Save an array of real numbers."
            )
        return table("", stored, "a NumPy array", request)


def read_npz(archive: zipfile.ZipFile, request: Request) -> Entries:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    found = {name.removesuffix(".npy"): _stored(partial(archive.open, name)) for name in members}
    return choose(found, "a .npz file", request)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    layout = np.lib.format
    first = layout.read_magic(file)[0] == 1
    return (layout.read_array_header_1_0 if first else layout.read_array_header_2_0)(file)


def _stored(reopen: Callable[[], IO[bytes]]) -> Stored | Unread:
    shape, _, dtype = _header(reopen())
    if dtype.hasobject:
        return Unread("pickled objects")
    return unread_type(dtype, shape) or Stored(
        shape,
        lambda: np.lib.format.read_array(reopen(), allow_pickle=False),
        dtype,
        take=lambda axis, positions: _take(reopen(), axis, positions),
    )


def _take(file: IO[bytes], axis: int, positions: list[int]) -> Any:
    """Read some rows or columns of a matrix, a block of the file at a time."""
    shape, fortran, dtype = _header(file)
    lines, length = shape[::-1] if fortran else shape
    across = axis != fortran
    step = max(BLOCK // (length * dtype.itemsize), 1)
    taken = np.empty((lines, len(positions)) if across else (len(positions), length), dtype)
    for start in range(0, lines, step):
        count = min(step, lines - start)
        block = np.frombuffer(file.read(count * length * dtype.itemsize), dtype).reshape(count, length)
        if across:
            taken[start : start + count] = block[:, positions]
        else:
            for i, position in enumerate(positions):
                if start <= position < start + count:
                    taken[i] = block[position - start]
    return taken.T if fortran else taken
