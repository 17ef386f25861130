"""Files of named arrays: NumPy's, MATLAB's and HDF5. Shapes are checked before any values are loaded."""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from snpcvx._errors import InputError, SnpWarning
from snpcvx._extras import require
from snpcvx._limits import MAX_DIM, check_rows
from snpcvx.tables.entries import Entries, Request, find_name
from snpcvx.tables.header import column_names
from snpcvx.tables.matlab import check_variable

_MATLAB_NUMBERS = {
    "double",
    "single",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


@dataclass(frozen=True)
class Stored:
    """An array that has not been loaded yet."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    width: int = 8

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size for size in self.shape if size != 1)

    def __str__(self) -> str:
        return " by ".join(map(str, self.shape)) or "1"


def read_npy(file: IO[bytes], request: Request) -> Entries:
    with request.parsing("a .npy file"):
        stored = _npy(lambda: _rewound(file))
        if stored is None:
            raise InputError(
                f"{request.where} holds text, complex numbers or pickled objects, which are never loaded. "
                "Save an array of real numbers."
            )
        return _table("", stored, "a NumPy array", request)


def read_npz(archive: zipfile.ZipFile, request: Request) -> Entries:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    found = {name.removesuffix(".npy"): _npy(partial(archive.open, name)) for name in members}
    return _choose({name: each for name, each in found.items() if each}, "a .npz file", request)


def read_mat(file: IO[bytes], request: Request) -> Entries:
    from scipy.io import loadmat, whosmat

    def load(name: str, **options: Any) -> Any:
        check_variable(file, [each[0] for each in listed].index(name), request)
        return loadmat(_rewound(file), variable_names=[name], **options)[name]

    with request.parsing("a .mat file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        found = {}
        wanted = (request.variable or "").partition(".")[0].strip().casefold()
        listed = whosmat(file)
        narrowed = [each for each in listed if each[0].casefold() == wanted] or listed
        for name, shape, kind in narrowed:
            if kind in _MATLAB_NUMBERS:
                found[name] = Stored(shape, partial(load, name))
            elif kind == "struct":
                check_rows(math.prod(shape))
                found.update(_fields(name, load(name, simplify_cells=True)))
        return _choose(found, "a MATLAB file", request)


def read_hdf5(file: IO[bytes], request: Request, *, matlab: bool) -> Entries:
    h5py = require("h5py", "hdf5")
    found = {}

    def visit(name: str, item: Any) -> None:
        # External and virtual datasets would read other files.
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class", "double")
        if (
            _is_numeric(item.dtype)
            and (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_NUMBERS
        ):
            # MATLAB stores its columns as HDF5's rows.
            shape = item.shape[::-1] if matlab else item.shape
            stored = Stored(shape or (), lambda: item[()].T if matlab else item[()], item.dtype.itemsize)
            if "MATLAB_empty" not in item.attrs and item.dtype.names != ("real", "imag"):
                found[name.replace("/", ".")] = stored

    with request.parsing("HDF5"), h5py.File(file, "r") as root:
        root.visititems(visit)
        return _choose(found, "a MATLAB file" if matlab else "an HDF5 file", request)


def _rewound(file: IO[bytes]) -> IO[bytes]:
    file.seek(0)
    return file


def _is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iuf" or (dtype.names is not None and not dtype.hasobject)


def _npy(reopen: Callable[[], IO[bytes]]) -> Stored | None:
    layout, file = np.lib.format, reopen()
    read_header = (
        layout.read_array_header_1_0 if layout.read_magic(file)[0] == 1 else layout.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if not _is_numeric(dtype):
        return None
    return Stored(shape, lambda: layout.read_array(reopen(), allow_pickle=False), dtype.itemsize)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    """Walk a struct. In an array of structs, each element is a sample."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _fields(f"{name}.{key}", item)
    elif isinstance(value, list) and value and all(isinstance(each, Mapping) for each in value):
        for key in value[0]:
            yield from _fields(f"{name}.{key}", _stacked([each.get(key) for each in value]))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        yield name, Stored(value.shape, lambda: value)


def _stacked(items: list[Any]) -> Any:
    if all(isinstance(item, Mapping) for item in items):
        return items
    try:
        # A run that failed leaves its field empty.
        blank = np.full(np.shape(max(items, key=np.size)), np.nan)
        return np.array([item if np.size(item) else blank for item in items])
    except ValueError:
        return None


def _choose(found: dict[str, Stored], kind: str, request: Request) -> Entries:
    """Read the array that was named, or the only table, or vectors of one length as columns."""
    prefix = ""
    if request.variable is not None:
        parents = [name[:i] for name in found for i, char in enumerate(name) if char == "."]
        names = list(dict.fromkeys([*found, *parents]))
        wanted = (
            request.variable if request.variable in names else request.variable.strip("/").replace("/", ".")
        )
        name = names[find_name(wanted, names, request.where, "numeric array")]
        if name in found:
            return _table(name, found[name], kind, request)
        prefix = f"{name}."
    usable = {
        name: each
        for name, each in found.items()
        if name.startswith(prefix) and len(each.sizes) in (1, 2) and 0 not in each.sizes
    }
    listing = ", ".join(f"{name!r} ({each})" for name, each in list((usable or found).items())[:30])
    if not usable:
        raise InputError(
            f"{request.where} has no 1-D or 2-D array of real numbers{f', only {listing}' if found else ''}. "
            "Save the samples as a matrix, or as CSV."
        )
    if len(usable) == 1:
        return _table(*usable.popitem(), kind, request)
    vectors = _short_names({name: each for name, each in usable.items() if len(each.sizes) == 1})
    if request.columns is not None and len(vectors) < len(usable):
        known = {name.casefold() for name in vectors}
        complete = all(str(name).strip().casefold() in known for name in request.columns)
    else:
        complete = len(vectors) == len(usable)
    if complete and request.columns:
        names = list(vectors)
        length = vectors[names[find_name(request.columns[0], names, request.where)]].sizes
        if all(
            vectors[names[find_name(name, names, request.where)]].sizes == length for name in request.columns
        ):
            vectors = {name: each for name, each in vectors.items() if each.sizes == length}
    if not complete or len({each.sizes for each in vectors.values()}) != 1:
        raise InputError(
            f"{request.where} holds several arrays: {listing}. Choose one with --variable"
            f"{', or vectors of one length with --columns' if len(vectors) > 1 else ''}."
        )
    check_rows(rows := next(iter(vectors.values())).sizes[0])
    request.check_size(rows * sum(max(each.width, 8) for each in vectors.values()))
    grid = pd.DataFrame({name: _native(each.load().ravel()) for name, each in vectors.items()})
    return Entries(grid.set_axis(pd.RangeIndex(1, rows + 1)), f"the vectors of {kind}", "sample")


def _short_names(vectors: dict[str, Stored]) -> dict[str, Stored]:
    """Call a struct's fields by their own names, where those differ."""
    short = {name.rpartition(".")[2]: each for name, each in vectors.items()}
    return short if len(short) == len(vectors) else vectors


def _native(values: Any) -> Any:
    if values.dtype.kind not in "iuf":
        return np.full(len(values), "text", object)
    with np.errstate(all="ignore"):
        return values.astype(float, copy=False)


def _table(name: str, stored: Stored, kind: str, request: Request) -> Entries:
    what = f"Array {name!r} of {request.where}" if name else f"The array in {request.where}"
    if len(stored.sizes) > 2:
        raise InputError(f"{what} is {stored}. Reshape it to two dimensions, with one sample a row.")
    if 0 in stored.shape:
        raise request.empty()
    rows, width = (*stored.sizes, 1, 1)[:2]
    turned = rows < width and rows <= MAX_DIM
    check_rows(width if turned else rows)
    request.check_size(rows * width * max(stored.width, 8))
    values = np.asarray(stored.load()).reshape(rows, width)
    if values.dtype.kind == "c":
        raise InputError(f"{what} holds complex numbers. Save its real and imaginary parts as columns.")
    if rows < width:
        taken = (
            f"its columns were taken as {width:,} samples of {rows} values. If they are not, add more rows"
            if turned
            else f"it has fewer samples ({rows:,} rows) than columns. If the samples are its columns, transpose it"
        )
        warnings.warn(f"{what} is {stored}, so {taken}.", SnpWarning, stacklevel=2)
    if values.dtype.names:
        fields = [key for key in values.dtype.names if not values.dtype[key].shape]
        grid = pd.DataFrame({key: _native(values[key].ravel()) for key in fields})
    else:
        values = _native(values.T if turned else values)
        labels = [name.rpartition(".")[2]] if values.shape[1] == 1 else None
        grid = pd.DataFrame(values, columns=column_names(labels, values.shape[1]), copy=False)
    described = f"array {name!r} of {kind}" if name else kind
    grid.index = pd.RangeIndex(1, len(grid) + 1)
    return Entries(grid, described + ", with samples as columns" * turned, "sample")
