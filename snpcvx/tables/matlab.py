"""MAT-files of version 5. SciPy trusts their structure, and a wrong byte can crash it, so that is checked first."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from functools import partial
from typing import IO, Any

import numpy as np

from snpcvx._limits import MAX_FILE_BYTES, check_rows
from snpcvx.tables.arrays import choose
from snpcvx.tables.entries import Entries, Request
from snpcvx.tables.stored import Found, Stored, Unread

NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_OTHERS = {_CELL: "cell", _OBJECT: "object", _CHAR: "char", _SPARSE: "sparse matrix", _FUNCTION: "function"}
_LOGICAL, _COMPLEX = 1 << 9, 1 << 11
_FILE_HEADER = 128
# A variable's flags, shape and name come first, and fit in this many bytes, packed or not.
_OPENING = 4096


def read_mat(file: IO[bytes], request: Request) -> Entries:
    with request.parsing("a .mat file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        found: Found = {}
        wanted = (request.variable or "").replace("/", ".").strip(". ").partition(".")[0].casefold()
        listed = list(_variables(file))
        for name, start, shape, kind in [each for each in listed if each[0].casefold() == wanted] or listed:
            load = partial(_load, file, start, name, request)
            if isinstance(kind, Unread):
                found[name] = kind
            elif kind == _STRUCT:
                check_rows(math.prod(shape))
                found.update(_fields(name, load(simplify_cells=True)))
            else:
                found[name] = Stored(shape, load)
        return choose(found, "a MATLAB file", request)


def _byte_order(file: IO[bytes]) -> str:
    file.seek(_FILE_HEADER - 2)
    return "<" if file.read(2) == b"IM" else ">"


def _variables(file: IO[bytes]) -> Iterator[tuple[str, int, tuple[int, ...], int | Unread]]:
    """Yield each variable's name, place, shape and class. SciPy's own list fails on strings, dates and tables."""
    order, start = _byte_order(file), _FILE_HEADER
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        opening = file.read(min(size, _OPENING))
        if kind == _COMPRESSED:
            opening = zlib.decompressobj().decompress(opening, _OPENING)[8:]
        elif kind != _MATRIX:
            raise ValueError("a variable is not an array")
        parts = (bytes(part) for _, part in _elements(memoryview(opening), order))
        flags, second, third = struct.unpack(f"{order}II", next(parts))[0], next(parts), next(parts)
        category = flags & 0xFF
        if category == _OPAQUE:
            yield second.decode("latin1"), start, (), Unread(f"MATLAB {next(parts).decode('latin1')}")
        elif third:  # The variable without a name holds the insides of objects and functions.
            shape = struct.unpack(f"{order}{len(second) // 4}i", second)
            yield third.decode("latin1"), start, shape, _unread(flags, shape) or category
        start = file.seek(start + 8 + size)


def _unread(flags: int, shape: tuple[int, ...]) -> Unread | None:
    category, size = flags & 0xFF, math.prod(shape)
    if category in _OTHERS:
        minor = not size or category == _FUNCTION or (category == _CHAR and shape[0] == 1)
        return Unread(f"MATLAB {_OTHERS[category]}", minor)
    if flags & (_LOGICAL | _COMPLEX):
        return Unread("complex numbers" if flags & _COMPLEX else "MATLAB logical", minor=size <= 1)
    return None


def _load(file: IO[bytes], start: int, name: str, request: Request, **options: Any) -> Any:
    """Check that a variable has the parts that its class calls for, and hand SciPy that variable alone."""
    from scipy.io import loadmat

    order = _byte_order(file)
    file.seek(0)
    header = file.read(_FILE_HEADER)
    file.seek(start)
    kind, size = struct.unpack(f"{order}II", file.read(8))
    content = memoryview(file.read(min(size, MAX_FILE_BYTES)))
    if kind == _COMPRESSED:
        size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(content, 8))[1]
        request.check_size(size)
        # Room past the end lets zlib reach its checksum.
        content = memoryview(zlib.decompressobj().decompress(content, size + 16))[8:]
        if len(content) > size:
            raise ValueError("a variable unpacks to more than its stated size")
    _check_matrix(content, order)
    alone = io.BytesIO(b"".join([header, struct.pack(f"{order}II", _MATRIX, len(content)), content]))
    del content
    return loadmat(alone, **options)[name]


def _fields(name: str, value: Any, leading: int = 0) -> Iterator[tuple[str, Stored | Unread]]:
    """Walk a struct. In an array of structs, each element is a sample."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _fields(f"{name}.{key}", item)
    elif isinstance(value, list) and value and all(isinstance(each, Mapping) for each in value):
        for key in dict.fromkeys(key for each in value for key in each):
            yield from _fields(f"{name}.{key}", _stacked([each.get(key, ()) for each in value]), 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        yield name, Stored(value.shape, lambda: value, leading=leading)
    elif isinstance(value, str | int | float | complex):
        yield name, Unread("a single value", minor=True)
    else:
        kind = value.dtype.kind if isinstance(value, np.ndarray) else ""
        reason = {"U": "text", "c": "complex numbers"}.get(
            kind, "a cell, an object or arrays of unequal size"
        )
        yield name, Unread(reason, minor=bool(kind) and not value.size)


def _stacked(items: list[Any]) -> Any:
    # A run that failed leaves its field empty.
    if any(isinstance(item, Mapping) for item in items):
        return [item if isinstance(item, Mapping) else {} for item in items]
    try:
        blank = np.full(np.shape(max(items, key=np.size)), np.nan)
        return np.array([item if np.size(item) else blank for item in items])
    except (ValueError, TypeError):
        return None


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
