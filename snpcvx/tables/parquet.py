"""Parquet files, of which only the columns that are needed are loaded."""

from collections import deque
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from snpcvx._errors import InputError
from snpcvx._extras import require
from snpcvx._limits import MAX_DIM, check_rows
from snpcvx.tables.columns import is_total
from snpcvx.tables.entries import Entries, Request, folded
from snpcvx.tables.numerals import is_missing, is_number

# Text and lists can be of any size, so they come this many rows at a time. Fewer would cost speed.
_BATCH = 1024
# No number takes more characters than this, so longer text need not be kept.
_LONGEST = 64
_OTHER = "not a number"


def read_parquet(file: IO[bytes], request: Request) -> Entries:
    parquet = require("pyarrow.parquet", "parquet")
    with request.parsing("Parquet"):
        reader = parquet.ParquetFile(file)
        check_rows(rows := reader.metadata.num_rows)
        if not rows:
            raise request.empty()
        fields = list(reader.schema_arrow)
        _check_distinct(own_names := [field.name for field in fields], request)
        needed = _needed(fields, request)
        request.check_size(8 * rows * sum(_is_numeric(field.type) for field in needed))
        columns, unread = {}, {}
        for field in needed:
            if _is_numeric(field.type):
                columns[field.name] = _values(reader.read([field.name], use_threads=False).column(field.name))
                continue
            first = next(_batches(reader, field.name))
            names = []
            for name, values in first.items():
                if request.columns is None and _is_text(values):
                    unread[name] = "text"
                elif request.columns is None or any(folded(name) == folded(each) for each in request.columns):
                    names.append(name)
            _check_distinct([*own_names, *(name for name in names if name != field.name)], request)
            request.check_size(8 * rows * (len(columns) + len(names)))
            columns |= _gathered(reader, field.name, names, request)
        if request.columns is not None and not {*map(folded, request.columns)} <= {*map(folded, columns)}:
            request.positions([name for field in fields for name in next(_batches(reader, field.name))])
        columns |= _labels(reader, [field for field in fields if field.name not in columns], request)
    grid = pd.DataFrame(columns, index=pd.RangeIndex(1, rows + 1), copy=False)
    return Entries(
        grid, "Parquet", "row", unread={name: unread[name] for name in unread if name not in columns}
    )


def _check_distinct(names: list[str], request: Request) -> None:
    if (twice := pd.Index(names)).has_duplicates:
        raise InputError(
            f"{request.where} has two columns called {twice[twice.duplicated()][0]!r}. Rename one."
        )


def _needed(fields: list[Any], request: Request) -> list[Any]:
    if request.columns is None:
        return [field for field in fields if not field.name.startswith("__index_level_")]
    asked = [folded(name) for name in request.columns]
    return [
        field
        for field in fields
        if any(
            name == (own := folded(field.name)) or name.startswith((f"{own}.", f"{own}[")) for name in asked
        )
    ]


def _labels(reader: Any, fields: list[Any], request: Request) -> dict[str, Any]:
    """Load a column of short text if it ends in a label such as Total, so that such rows can be left out."""
    last, paths = reader.num_row_groups - 1, [column.path for column in reader.schema]
    for field in fields:
        if not _is_string(field.type) or field.name.startswith("__index_level_"):
            continue
        known = reader.metadata.row_group(last).column(paths.index(field.name)).statistics
        if known is None or not known.has_min_max or max(len(known.min), len(known.max)) > _LONGEST:
            continue
        batches = reader.iter_batches(_BATCH, [last], [field.name], use_threads=False)
        if any(is_total(batch.column(field.name)[-1].as_py()) for batch in deque(batches, maxlen=1)):
            return _gathered(reader, field.name, [field.name], request)
    return {}


def _gathered(reader: Any, field: str, names: list[str], request: Request) -> dict[str, Any]:
    pieces: dict[str, list[Any]] = {name: [] for name in names}
    for batch in _batches(reader, field) if names else ():
        size = len(next(iter(batch.values())))
        for name in names:
            pieces[name].append(batch.get(name, np.full(size, np.nan)))
        # Lists that grow after the first rows give further columns.
        for name in batch.keys() - pieces.keys() if request.columns is None else ():
            if not _is_text(batch[name]):
                raise InputError(
                    f"The lists in column {field!r} of {request.where} differ in length, so that {name!r} is "
                    "missing in the first rows. Choose columns with --columns."
                )
    return {name: np.concatenate(each) for name, each in pieces.items()}


def _batches(reader: Any, field: str) -> Iterator[dict[str, Any]]:
    for batch in reader.iter_batches(_BATCH, columns=[field], use_threads=False):
        yield dict(_flattened(field, batch.column(field)))


def _flattened(name: str, array: Any) -> Iterator[tuple[str, Any]]:
    """Give nested values names such as ``impact.x`` and ``position[0]``."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = array.type
    if isinstance(array, pa.ExtensionArray):
        yield from _flattened(name, array.storage)
    elif pa.types.is_dictionary(kind):
        yield from _flattened(name, array.dictionary_decode())
    elif pa.types.is_struct(kind):
        for field, child in zip(kind, array.flatten(), strict=True):
            yield from _flattened(f"{name}.{field.name}", child)
    elif pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        lengths = pc.list_value_length(array).fill_null(0).to_numpy()
        if not 0 < lengths.max(initial=0) <= MAX_DIM:
            yield name, np.where(lengths > 0, np.array(_OTHER, object), np.nan)
            return
        starts, values = np.cumsum(lengths) - lengths, array.flatten()
        for i in range(lengths.max()):
            yield from _flattened(f"{name}[{i}]", values.take(pa.array(starts + i, mask=lengths <= i)))
    elif _is_string(kind):
        short = pc.if_else(pc.greater(pc.binary_length(array), _LONGEST), _OTHER, array)
        yield name, short.to_numpy(zero_copy_only=False)
    elif _is_numeric(kind) or pa.types.is_null(kind):
        yield name, _values(array)
    else:
        yield name, np.full(len(array), _OTHER, object)


def _values(array: Any) -> Any:
    return array.to_numpy(zero_copy_only=False)


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def _is_string(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_string(kind) or types.is_large_string(kind))


def _is_text(values: Any) -> bool:
    """Tell whether a column's first rows hold words, and not one number."""
    texts = [each for each in values if isinstance(each, str)] if values.dtype.kind == "O" else []
    return any(not is_missing(each) for each in texts) and not any(map(is_number, texts))
