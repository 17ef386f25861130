"""A file or standard input as bytes within the limits, and those bytes as UTF-8."""

import codecs
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

import numpy as np

from snpcvx._errors import InputError
from snpcvx._files import PathLike
from snpcvx._limits import MAX_ROWS, check_bytes
from snpcvx.tables.entries import Request

BLOCK = 1 << 20
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_UNITS = {"utf-32-le": "<u4", "utf-32-be": ">u4", "utf-16-le": "<u2", "utf-16-be": ">u2"}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "big5", "cp949"]
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


@contextmanager
def opened(path: PathLike, where: str) -> Iterator[IO[bytes]]:
    """Yield a seekable file within the size limit. A pipe goes to disk first, so that it costs no memory."""
    with ExitStack() as stack:
        try:
            if path == "-":
                if sys.stdin is None or sys.stdin.isatty():
                    raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
                stream: IO[bytes] = sys.stdin.buffer
            else:
                stream = stack.enter_context(open(path, "rb"))
            if path != "-" and stat.S_ISREG((status := os.fstat(stream.fileno())).st_mode):
                check_bytes(status.st_size, where)
                file = stream
            else:
                file = stack.enter_context(tempfile.SpooledTemporaryFile(16 * BLOCK))
                _copy(stream, file, where)
        except OSError as error:
            raise InputError(f"Cannot read {where}: {error.strerror or error}. Check the path.") from None
        yield file


def _copy(stream: IO[bytes], file: IO[bytes], where: str) -> None:
    def copied() -> Iterator[bytes]:
        while block := stream.read(BLOCK):
            check_bytes(file.tell() + len(block), where)
            file.write(block)
            yield block

    blocks = copied()
    if b"\0" not in next(blocks, b""):
        # The first block goes uncounted, which leaves room for any title; the exact count comes later.
        check_lines(blocks, None, 0, where)
    for _ in blocks:
        pass
    file.seek(0)


def check_lines(blocks: Iterable[bytes], wide: str | None, titles: int, where: str) -> None:
    """Refuse text as soon as it has too many lines, not counting `titles`, empty lines and comments."""
    unit, count, before = np.dtype(_UNITS.get(wide or "", "u1")), -titles, True
    for block in blocks:
        codes = np.frombuffer(block, unit, len(block) // unit.itemsize)
        if not codes.size:
            continue
        ends = (codes == 10) | (codes == 13)
        filled = ~ends & (codes != 35)
        count += int(np.count_nonzero(ends[:-1] & filled[1:])) + bool(before and filled[0])
        before = ends[-1]
        if count > MAX_ROWS:
            raise InputError(
                f"{where} has more rows than the limit of {MAX_ROWS:,}. Use at most that many at a time."
            )


def wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or UTF-16 by the zero bytes beside ASCII characters."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    even, odd = head[:1000:2], head[1:1000:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.6 * len(high) and low.count(0) <= 0.05 * len(low):
            return name
    return None


def as_utf8(data: bytes, request: Request, *, whole: bool = True) -> tuple[bytes, str | None]:
    """Return UTF-8, and the code page if it was guessed. A part ends with a whole line."""
    encoding, guess = wide_encoding(data), None
    if encoding is None and not whole:
        data = data[: max(data.rfind(b"\n"), data.rfind(b"\r")) + 1]
    if encoding is None and not data.startswith(codecs.BOM_UTF8):
        encoding = request.encoding
    if encoding is None and not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = data.removeprefix(codecs.BOM_UTF8)
            _refuse_binary(data, request)
            if _mostly_utf8(data):
                data, guess = data.decode(errors="replace").encode(), "UTF-8 with stray bytes"
            else:
                encoding = guess = _code_page(data)
    if encoding is not None:
        try:
            data = data.decode(encoding, "strict" if whole and not guess else "replace").encode()
        except (LookupError, ValueError) as error:
            raise InputError(
                f"Cannot decode {request.where} as {encoding} ({error}). "
                "Name its encoding with --encoding, or save it as UTF-8."
            ) from None
    if b"\xef" in data:
        # Files that were joined end to end have marks in the middle too.
        data = data.replace(codecs.BOM_UTF8, b"")
    _refuse_binary(data, request)
    if b"\0" in data:
        # pandas would end an entry there, and so read the first digits of a damaged number.
        data = data.rstrip(b"\0").replace(b"\0", "\ufffd".encode())
    if whole:
        return data.removesuffix(b"\x1a"), guess
    return data[: max(data.rfind(b"\n"), data.rfind(b"\r")) + 1], guess


def plain_lines(data: bytes) -> bytes:
    """End every line with a line feed alone."""
    if b"\r" not in data:
        return data
    # Python's csv module, on Windows, ends lines with two returns.
    ending = b"\r\r\n" if b"\r\r\n" in data[:BLOCK] else b"\r\n"
    return data.replace(ending, b"\n").replace(b"\r", b"\n")


def _refuse_binary(data: bytes, request: Request) -> None:
    if data.count(0, 0, 4096) > 0.2 * len(data[:4096]) or _CONTROL.search(data, 0, 4096):
        raise InputError(
            f"{request.where} is damaged text, or a binary format that snpcvx does not read. "
            "Save it as CSV, JSON lines, .npy, .npz, .mat, HDF5, .xlsx or Parquet."
        )


def _mostly_utf8(data: bytes) -> bool:
    """Tell whether most characters beyond ASCII are valid UTF-8, which in a code page few are by chance."""
    text = data[:BLOCK].decode(errors="replace")
    beyond = len(text) - len(text.encode("ascii", "ignore"))
    return beyond > 3 * text.count("\ufffd")


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    start = max(re.search(rb"[\x80-\xff]|$", data).start() - 200, 0)  # type: ignore[union-attr]
    sample = b"\n".join(line for line in data[start : start + BLOCK].splitlines()[:500] if not line.isascii())
    # A few scattered accents are too little for statistics, and nearly always come from Western Windows.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
