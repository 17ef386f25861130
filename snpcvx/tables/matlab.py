"""A check of a version 5 MAT-file's structure. SciPy trusts it, and a wrong byte can crash the interpreter."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO

from snpcvx._limits import MAX_FILE_BYTES
from snpcvx.tables.entries import Request

_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17


def check_variable(file: IO[bytes], position: int, request: Request) -> None:
    """Raise a ValueError unless the variable at a position has the parts that its class calls for."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    for _ in range(position):
        file.seek(struct.unpack(f"{order}II", file.read(8))[1], 1)
    kind, size = struct.unpack(f"{order}II", file.read(8))
    content = memoryview(file.read(min(size, MAX_FILE_BYTES)))
    if kind == _COMPRESSED:
        size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(content, 8))[1]
        request.check_size(size)
        content = memoryview(zlib.decompressobj().decompress(content, size + 8))[8:]
    _check_matrix(content, order)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:  # Up to four bytes share the tag's eight.
            yield kind & 0xFFFF, content[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        elif at + 8 + size > len(content):
            raise ValueError("a part is longer than the array that holds it")
        else:
            yield kind, content[at + 8 : at + 8 + size]
            at += 8 + size + -size % 8


def _check_matrix(content: memoryview, order: str) -> None:
    if not content:
        return
    kinds, parts = zip(*_elements(content, order), strict=True)
    flags = struct.unpack(f"{order}II", parts[0])[0]
    category, imaginary = flags & 0xFF, flags >> 11 & 1

    def integers(part: memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{order}{len(part) // 4}i", part)

    # After the flags, the shape and the name come plain parts, and then nested arrays.
    if category in (_STRUCT, _OBJECT):
        plain = 5 + (category == _OBJECT)
        nested = math.prod(integers(parts[1])) * (len(parts[plain - 1]) // integers(parts[plain - 2])[0])
    elif category == _CELL:
        plain, nested = 3, math.prod(integers(parts[1]))
    else:
        layouts = {_CHAR: (4, 0), _SPARSE: (6 + imaginary, 0), _FUNCTION: (3, 1), _OPAQUE: (4, 1)}
        plain, nested = layouts.get(category, (4 + imaginary, 0))
    if (
        len(kinds) != plain + nested
        or (category != _OPAQUE and len(parts[1]) < 4)
        or not _PLAIN.issuperset(kinds[:plain])
        or set(kinds[plain:]) - {_MATRIX}
    ):
        raise ValueError("an array lacks the parts that its class needs")
    for part in parts[plain:]:
        _check_matrix(part, order)
