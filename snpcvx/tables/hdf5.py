"""HDF5, and the files built on it: MATLAB's version 7.3, netCDF-4 and ArviZ's."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from snpcvx._errors import InputError
from snpcvx._extras import require
from snpcvx.tables.arrays import choose
from snpcvx.tables.content import BLOCK
from snpcvx.tables.entries import Entries, Request
from snpcvx.tables.matlab import NUMBERS
from snpcvx.tables.netcdf import attribute_text, decoded
from snpcvx.tables.stored import Found, Stored, Unread, unread_type

# The HDF5 library's own limit on soft links in a row.
_MOST_LINKS = 16
# Groups that link to one another can give a small file endlessly many paths. This many take about a minute.
_MOST_NAMES = 200_000
# The groups whose first two axes are chain and draw, by ArviZ's schema.
_CHAINED = {"posterior", "posterior_predictive", "sample_stats", "log_likelihood", "warmup_posterior"}
# A matrix with such a name holds every parameter, not the chains of one.
_TABLES = ("samples", "draws")


def read_hdf5(file: IO[bytes], request: Request, *, matlab: bool) -> Entries:
    h5py = require("h5py", "hdf5")
    with request.parsing("HDF5"), h5py.File(file, "r") as root:
        found: Found = {}
        for count, (name, item) in enumerate(_walk(h5py, root, "", ())):
            if count > _MOST_NAMES:
                raise InputError(
                    f"{request.where} has more than {_MOST_NAMES:,} arrays. Save the samples in a file of their own."
                )
            if isinstance(item, Unread):
                found[name] = item
            elif isinstance(item, h5py.Dataset) and not _is_bare_dimension(item):
                found[name] = _unread(item) or _stored(name, item, request, matlab=matlab)
        return choose(found, "a MATLAB file" if matlab else "an HDF5 file", request)


def _walk(h5py: Any, group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Yield every name of every object. h5py's own visitor gives only one, and skips soft links."""
    above = (*above, group.id)
    for key in sorted(group, key=lambda key: not isinstance(group.get(key, getlink=True), h5py.HardLink)):
        # MATLAB keeps the insides of cells and objects here; they are named where they are used.
        if key in ("#refs#", "#subsystem#"):
            continue
        name, item = prefix + key, _follow(h5py, group, key, _MOST_LINKS)
        if isinstance(item, h5py.Group):
            kind = "sparse matrix" if "MATLAB_sparse" in item.attrs else attribute_text(item, "MATLAB_class")
            if kind not in ("", "struct"):
                yield name, Unread(f"MATLAB {kind}")
                continue
        yield name, item
        if isinstance(item, h5py.Group) and item.id not in above:
            yield from _walk(h5py, item, f"{name}.", above)


def _follow(h5py: Any, group: Any, path: str, links: int) -> Any:
    """Resolve a path one step at a time, so that no link leads into another file."""
    item = group.file if path.startswith("/") else group
    for step in path.split("/"):
        if step in ("", ".") or isinstance(item, Unread):
            continue
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            item = item[step]
        elif isinstance(link, h5py.SoftLink) and links:
            item = _follow(h5py, item, link.path, links - 1)
        else:
            return Unread(
                "a link to another file" if isinstance(link, h5py.ExternalLink) else "a broken link"
            )
    return item


def _is_bare_dimension(item: Any) -> bool:
    """Recognise the placeholder that netCDF writes for a dimension, which holds no values."""
    return attribute_text(item, "NAME").startswith("This is a netCDF dimension but not")


def _unread(item: Any) -> Unread | None:
    if item.external or item.is_virtual:
        return Unread("stored in other files")
    if item.shape is None or "MATLAB_empty" in item.attrs:
        return Unread("empty", minor=True)
    kind = attribute_text(item, "MATLAB_class")
    if kind and kind not in NUMBERS:
        line = kind == "char" and item.size == max(item.shape, default=1)
        return Unread(f"MATLAB {kind}", minor=line or (kind == "logical" and item.size == 1))
    if item.dtype.names == ("real", "imag"):
        return Unread("complex numbers", minor=item.size == 1)
    return unread_type(item.dtype.base, item.shape)


def _stored(name: str, item: Any, request: Request, *, matlab: bool) -> Stored:
    # An element may itself be an array, which h5py reads as further axes.
    full = (*item.shape, *item.dtype.shape)
    axes, leading = list(range(len(full))), 0
    dimensions = _dimensions(item) if len(full) > 1 else []
    if matlab:
        # MATLAB stores its columns as HDF5's rows.
        axes.reverse()
    elif "chain" in dimensions and "draw" in dimensions:
        first = [dimensions.index("chain"), dimensions.index("draw")]
        axes, leading = first + [axis for axis in axes if axis not in first], 2
    elif len(full) > 1 and not any(dimensions) and _CHAINED.intersection(name.split(".")[-2:-1]):
        # Without names on the axes, only a short first one vouches for the schema.
        is_table = len(full) == 2 and name.rpartition(".")[2].casefold() in _TABLES
        leading = 2 * (full[0] <= full[1] and not is_table)

    def meant(raw: Any) -> Any:
        return decoded(raw, item, f"{name!r} of {request.where}").transpose(axes)

    def take(axis: int, positions: list[int]) -> Any:
        if axes[axis] == 0:
            return meant(item[positions])
        # HDF5 picks scattered values a hundred times more slowly than it reads whole rows.
        chunk = item.chunks[0] if item.chunks else 1
        step = max(BLOCK // (full[1] * item.dtype.itemsize * chunk), 1) * chunk
        blocks = [item[start : start + step][:, positions] for start in range(0, full[0], step)]
        return meant(np.concatenate(blocks, dtype=item.dtype))

    scale = attribute_text(item, "CLASS") == "DIMENSION_SCALE"
    return Stored(
        tuple(full[axis] for axis in axes),
        lambda: meant(item[...]),
        item.dtype.base,
        leading,
        None if item.dtype.shape else take,
        "the labels of an axis" if scale and math.prod(full) else None,
        item.id,
    )


def _dimensions(item: Any) -> list[str]:
    """Return each axis's name, from its label or its dimension scale, or "" if it has none."""
    return [
        (axis.label or (axis[0].name or "" if len(axis) else "")).rpartition("/")[2].casefold()
        for axis in item.dims
    ]
