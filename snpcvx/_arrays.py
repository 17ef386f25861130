"""Users' arrays and numbers as checked float64 values."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from snpcvx._errors import InputError

Array = NDArray[np.floating[Any]]
Vector = Array
Matrix = Array
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make an array that we own read-only."""
    array.setflags(write=False)
    return array


def as_floats(values: ArrayLike, what: str) -> Array:
    """Convert to float64, without a copy where possible. Masked entries become NaN."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if values is None or array.dtype.kind in "cmM":
            raise TypeError(f"got {'None' if values is None else array.dtype}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be real numbers in a rectangular array ({error}).") from None


def as_finite(values: ArrayLike, what: str, shape: tuple[int | None, ...]) -> Array:
    """Return a finite, read-only copy of a given shape. None allows any length; leading 1s may be left out."""
    given = as_floats(values, what)
    array = np.array(given, ndmin=len(shape))
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("any" if n is None else str(n) for n in shape)
        raise InputError(f"{what} must have shape ({wanted}), not {given.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, but holds NaN or infinity.")
    return frozen(array)


def as_count(value: Any, what: str, minimum: int = 0) -> int:
    """Return a whole number of at least `minimum`; a float such as 1e3 will do."""
    try:
        count = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < minimum:
        raise InputError(f"{what} must be a whole number of at least {minimum}, not {value!r}.")
    return count


def as_fraction(value: Any, what: str) -> float:
    """Return a number strictly between 0 and 1."""
    fraction = float(as_finite(value, what, ()))
    if not 0 < fraction < 1:
        raise InputError(f"{what} must lie strictly between 0 and 1, not {value!r}.")
    return fraction


def as_shares(values: ArrayLike, count: int | None) -> Vector:
    """Return `count` weights on any scale, of which none is negative and some are positive."""
    shares = as_finite(values, "The weights", (count,))
    if (shares < 0).any() or not shares.any():
        raise InputError("The weights must not be negative, nor all zero.")
    return shares


def as_generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng must be a non-negative integer, a Generator or None, not {rng!r}.") from None


def cholesky_factor(values: ArrayLike, what: str, dim: int) -> Matrix:
    """Return the lower Cholesky factor of a symmetric positive definite matrix."""
    matrix = as_finite(values, what, (dim, dim))
    spread = np.sqrt(np.abs(np.diag(matrix)))
    if np.all(np.abs(matrix - matrix.T) <= 1e-7 * np.outer(spread, spread)):
        try:
            return np.linalg.cholesky((matrix + matrix.T) / 2)
        except np.linalg.LinAlgError:
            pass
    raise InputError(f"{what} must be symmetric and positive definite.")


def gram_factor(rows: Matrix) -> Matrix:
    """Return an upper triangular R with ``R'R = rows'rows``, without squaring the condition number."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def squared_distances(rows: Matrix, others: Matrix) -> Matrix:
    """Return those from each row to each of the others, by one matrix product.

    They are off by the rounding of the rows' squared lengths, and so may be slightly negative.
    """
    left, right = np.ones((rows.shape[1] + 2, len(rows))), np.ones((rows.shape[1] + 2, len(others)))
    left[:-2], right[:-2] = rows.T, others.T
    left[-2], right[-1] = np.square(left[:-2]).sum(axis=0), np.square(right[:-2]).sum(axis=0)
    right[:-2] *= -2
    return left.T @ right


def row_blocks(rows: int, width: int, entries: int = 1 << 18) -> list[slice]:
    """Split `rows` rows of `width` numbers into blocks that stay in the processor's cache."""
    step = max(entries // max(width, 1), 1)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]
