"""Telling a file's format from its content, and handing it to that format's reader."""

import os
import zipfile
from dataclasses import replace
from functools import partial
from typing import IO

from snpcvx._errors import InputError
from snpcvx._limits import MAX_ROWS, check_rows
from snpcvx.tables import hdf5, matlab, npy, parquet, sheets
from snpcvx.tables.content import BLOCK, as_utf8, check_lines, plain_lines, wide_encoding
from snpcvx.tables.delimited import read_delimited
from snpcvx.tables.entries import Entries, Request
from snpcvx.tables.layout import find_layout, without_row_brackets
from snpcvx.tables.records import holds_records, read_records
from snpcvx.tables.stan import only_draws

_HDF5 = b"\x89HDF\r\n\x1a\n"
_PACKED = "is compressed. Unpack it, or pipe it to standard input"
_REFUSED = {
    b"\x1f\x8b": _PACKED,
    b"\xfd7zXZ": _PACKED,
    b"\x28\xb5\x2f\xfd": _PACKED,
    b"\xd0\xcf\x11\xe0": "is an old .xls workbook, or one with a password. Save it as .xlsx or CSV",
    **{
        b"CDF"
        + bytes(
            [version]
        ): "is netCDF in its classic format. Convert it with nccopy -k nc4, or save it as CSV"
        for version in (1, 2, 5)
    },
    **{
        bytes([0x80, protocol]): "is a pickle, which is never loaded. Save it as CSV"
        for protocol in range(2, 6)
    },
}


def read_entries(file: IO[bytes], request: Request) -> Entries:
    entries = _dispatch(file, request)
    check_rows(len(entries.grid))
    if entries.grid.empty and not entries.unread:
        raise request.empty()
    return entries


def _dispatch(file: IO[bytes], request: Request) -> Entries:
    head = file.read(BLOCK)
    file.seek(0)
    for magic, reason in _REFUSED.items():
        if head.startswith(magic):
            raise InputError(f"{request.where} {reason}.")
    if _HDF5 in (head[:8], head[512:520]):
        return hdf5.read_hdf5(file, request, matlab=head.startswith(b"MATLAB"))
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return matlab.read_mat(file, request)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return _read_archive(file, request)
    if request.variable is not None:
        raise InputError(f"{request.where} holds one table, so it has no variable to choose. Use --columns.")
    if head.startswith(b"\x93NUMPY"):
        return npy.read_npy(file, request)
    # A header may start with a parameter called PAR1.
    if head.startswith(b"PAR1") and b"\0" in head:
        return parquet.read_parquet(file, request)
    return _read_text(file, head, request)


def _read_archive(file: IO[bytes], request: Request) -> Entries:
    with request.parsing("a .npz or .xlsx file"), zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if any(name.endswith(".npy") for name in names):
            return npy.read_npz(archive, request)
        if not any(name.startswith("xl/") for name in names):
            raise InputError(
                f"{request.where} is a zip file, but not .npz or .xlsx. Unpack it, or save it as CSV."
            )
        request.check_size(sum(member.file_size for member in archive.infolist()))
        return sheets.read_xlsx(file, request)


def _read_text(file: IO[bytes], head: bytes, request: Request) -> Entries:
    """Settle the layout and the limits on the first block, before the whole file is in memory."""
    size = file.seek(0, os.SEEK_END)
    data, guess = as_utf8(head, request, whole=size == len(head))
    data = without_row_brackets(plain_lines(data))
    records = holds_records(data)
    layout = None if records else find_layout(data.decode(), request)
    if size > len(head):
        if layout is not None:
            request.preview(read_delimited(data, layout, replace(request, drop_missing=True)))
        elif records:
            request.preview(read_records(data, replace(request, drop_missing=True)))
        # A file that promises far fewer rows is counted only once it is read.
        if data.count(b"\n") * size > len(head) * MAX_ROWS / 4 or size > 20 * MAX_ROWS:
            file.seek(0)
            blocks = iter(partial(file.read, BLOCK // 4), b"")
            check_lines(blocks, wide_encoding(head), layout.above if layout else 0, request.where)
        file.seek(0)
        data = without_row_brackets(as_utf8(file.read(size), request)[0])
        if layout is None:
            data = plain_lines(data)
            records = holds_records(data)
            layout = None if records else find_layout(data.decode(), request)
    if records:
        return replace(read_records(data, request), guessed_encoding=guess)
    if layout is None:
        raise request.empty()
    return replace(only_draws(read_delimited(data, layout, request), data, request), guessed_encoding=guess)
