"""An array in a file, before it is loaded, and the columns that it gives."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

# Naming each value of a sample costs time, and an array this wide is a field or an image, not a few outputs.
WIDEST = 10_000
_FLOAT = np.dtype(float)
# The fields that lead to a value within one sample, and its position among theirs.
Part = tuple[tuple[str, ...], tuple[int, ...]]


@dataclass(frozen=True)
class Stored:
    """An array that has not been loaded yet.

    `leading` counts the first axes that are known to run over samples: 2 for chain and draw, 0 if the file
    does not say. `take(axis, positions)` loads part of a matrix. An array with a reason in `aside` is read
    only by name. Arrays with the same `identity` are one array under several names.
    """

    shape: tuple[int, ...]
    load: Callable[[], Any]
    dtype: np.dtype[Any] = _FLOAT
    leading: int = 0
    take: Callable[[int, list[int]], Any] | None = None
    aside: str | None = None
    identity: Hashable = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size for size in self.shape if size != 1)

    @property
    def rows(self) -> int:
        """The number of samples, when the array is read as columns."""
        return math.prod(self.shape[: self.leading or None])

    @property
    def within(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return tuple(size for size in self.shape[self.leading :] if size != 1) if self.leading else ()

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * max(self.dtype.itemsize, 8)

    @property
    def gives_columns(self) -> bool:
        """Tell whether it is plain which values make a sample."""
        return math.prod(self.within) <= WIDEST if self.leading else len(self.sizes) == 1

    def parts(self, name: str) -> dict[str, Part]:
        """Name each column, as ``position[0]`` or ``impact.x``."""
        return dict(_parts(name, self.dtype, self.within, ((), ())))

    def __str__(self) -> str:
        return " by ".join(map(str, self.shape)) or "1"


@dataclass(frozen=True)
class Unread:
    """Something that cannot be read. It is `minor` if it cannot hold samples, as a title or a seed cannot."""

    reason: str
    minor: bool = False


Found = dict[str, Stored | Unread]


def unread_type(dtype: np.dtype[Any], shape: tuple[int, ...]) -> Unread | None:
    """Return the reason, if there is one, that values of a type are not read."""
    if dtype.kind in "iuf" or dtype.names is not None:
        return None
    kinds = {
        "b": "true or false",
        "c": "complex numbers",
        "S": "text",
        "U": "text",
        "M": "dates",
        "m": "durations",
    }
    return Unread(kinds.get(dtype.kind, "text or objects"), minor=math.prod(shape) <= 1)


def column(values: Any, stored: Stored, part: Part) -> Any:
    """Take one column out of a loaded array. Chains follow one another."""
    fields, position = part
    values = np.asarray(values).reshape(stored.rows, *stored.within)
    for key in fields:
        values = values[key]
    return as_floats(values[:, *position])


def as_floats(values: Any) -> Any:
    if values.dtype.kind not in "iuf":
        return np.full(len(values), "text", object)
    with np.errstate(all="ignore"):
        return values.astype(float, copy=False)


def _parts(
    name: str, dtype: np.dtype[Any], shape: tuple[int, ...], above: Part
) -> Iterator[tuple[str, Part]]:
    for index in np.ndindex(shape):
        label = name + "".join(f"[{i}]" for i in index)
        fields, position = above[0], (*above[1], *index)
        if dtype.names is None:
            yield label, (fields, position)
        for key in dtype.names or ():
            inner = f"{label}.{key}" if label else key
            yield from _parts(inner, dtype[key].base, dtype[key].shape, ((*fields, key), position))
