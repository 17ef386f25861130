"""JSON lines, lines of Python dicts, and JSON documents."""

import ast
import io
import json
import re
from typing import Any

import pandas as pd

from snpcvx._errors import InputError, counted
from snpcvx._limits import MAX_DIM
from snpcvx._quiet import ignoring
from snpcvx.tables.entries import Entries, Request

_OPENING = re.compile(
    rb"""(?:\s|(?:#|//|```)[^\n]*\n)*+(?:\{\s*["'}]|\[\s*(?:[\[{]|[-\d][-+\d.eE]*\s*,(?![^]\n]*\][;\t ]+\[)))"""
)
_NUMPY_SCALAR = re.compile(r"(np|numpy)\.(float|u?int)\d+|(np\.|numpy\.)?array")
_DEEPEST = 5


def holds_records(data: bytes) -> bool:
    return _OPENING.match(data) is not None


def read_records(data: bytes, request: Request) -> Entries:
    """Read one record a line, or else one document with a list of records or an object of columns."""
    text = data.decode()
    if (listed := _document(text)) is not None:
        return Entries(_grid(dict(enumerate(listed, 1)), request), "JSON", "record", request.decimal)
    records, comments, kind = {}, 0, "JSON lines"
    for number, line in enumerate(map(str.strip, io.StringIO(text)), 1):
        if line.startswith(("#", "//", "```")):
            comments += 1
        elif line:
            record = _json(line := line.removesuffix(","))
            if record is None and (record := _python(line)) is not None:
                kind = "Python dict lines"
            if not isinstance(record, dict | list):
                if not request.drop_missing:
                    raise InputError(
                        f"Line {number} of {request.where} is not a whole JSON object or Python dict. "
                        "Correct it, or drop such lines with --drop-missing."
                    )
                record = {}
            records[number] = record
    notes = (counted(comments, "comment line"),) if comments else ()
    return Entries(_grid(records, request), kind, notes=notes)


def _json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _document(text: str) -> list[Any] | None:
    document = _json(text)
    if isinstance(document, list):
        return document
    if isinstance(document, dict):
        values = list(document.values())
        if values and all(isinstance(each, list) and len(each) == len(values[0]) for each in values):
            return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
        return [document]
    return None


def _python(line: str) -> Any:
    try:
        with ignoring(Warning):
            return _literal(ast.parse(line, mode="eval").body)
    except (ValueError, SyntaxError, RecursionError, MemoryError):
        return None


def _literal(node: ast.expr | None) -> Any:
    """Take the values out of a syntax tree. Unlike `ast.literal_eval`, it survives nan and np.float64(1.5)."""
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
            return -value
        case ast.Dict(keys, values):
            return {str(_literal(key)): _literal(value) for key, value in zip(keys, values, strict=True)}
        case ast.List(items) | ast.Tuple(items):
            return [_literal(item) for item in items]
        case ast.Call(function, [argument]) if _NUMPY_SCALAR.fullmatch(ast.unparse(function)):
            return _literal(argument)
    return None


def _flatten(value: Any, name: str, row: dict[str, Any], depth: int) -> None:
    """Give nested values names such as ``impact.x`` and ``position[0]``."""
    if isinstance(value, dict) and depth < _DEEPEST:
        for key, item in value.items():
            _flatten(item, f"{name}.{key}" if depth else key, row, depth + 1)
    elif isinstance(value, list) and depth < _DEEPEST and (not depth or len(value) <= MAX_DIM):
        for i, item in enumerate(value):
            _flatten(item, f"{name}[{i}]" if depth else f"x{i}", row, depth + 1)
    else:
        row[name if depth else "x0"] = (
            value if isinstance(value, int | float | str | None) else "not a number"
        )


def _grid(records: dict[int, Any], request: Request) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for record in records.values():
        rows.append({})
        _flatten(record, "", rows[-1], 0)
    names = list(dict.fromkeys(name for row in rows for name in row))
    request.check_size(8 * len(names) * len(rows))
    # A lone surrogate is valid JSON, but cannot be printed or saved.
    labels = pd.Index([name.encode(errors="replace").decode().strip() for name in names], dtype=object)
    entries = [[row.get(name) for name in names] for row in rows]
    return pd.DataFrame(entries, index=list(records), columns=labels, dtype=object)
