"""Checked samples and query points, and the frame that whitens samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import (
    Indices,
    Matrix,
    Vector,
    as_count,
    as_finite,
    as_floats,
    frozen,
    gram_factor,
    row_blocks,
)
from snpcvx._errors import InputError, counted, suggestion
from snpcvx._limits import MAX_DIM, check_dim, check_rows

Dimension = int | str
Names = tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Samples:
    """Finite points ``(n, d)`` with positive weights that sum to 1.

    `rows` holds each point's row in the input, which had `given_rows` rows before those of weight 0 were
    left out. `total_weight` is the sum of the weights as they were given.
    """

    points: Matrix
    weights: Vector
    names: Names
    rows: Indices
    given_rows: int
    total_weight: float

    def labels(self, columns: Sequence[int] | Indices) -> str:
        words = [repr(self.names[j]) if self.names else str(j) for j in columns]
        return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def as_names(names: Sequence[Any] | None, dim: int) -> Names:
    if names is None:
        return None
    result = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(result) != dim or len(set(result)) != dim:
        raise InputError(
            f"{dim} dimensions need {dim} distinct names, not {list(result)}. Rename the columns."
        )
    return result


def shown_names(names: Names, dim: int) -> tuple[str, ...]:
    """Return the names, or x0, x1, ... if there are none."""
    return names or tuple(f"x{i}" for i in range(dim))


def column_labels(table: Any) -> list[Any] | None:
    """Return the labels of a DataFrame or a Series, unless they are pandas' default positions."""
    if hasattr(table, "columns"):
        labels = list(table.columns)
        return None if labels == list(range(len(labels))) else labels
    return [table.name] if isinstance(getattr(table, "name", None), str) else None


def coordinate_labels(values: Any) -> Names:
    """Return the text labels on the last axis of a Series or a DataFrame, if it has any."""
    labels = list(values.axes[-1]) if hasattr(values, "iloc") else []
    return tuple(map(str, labels)) if any(isinstance(label, str) for label in labels) else None


def dimension(key: Any, names: Names, dim: int) -> int:
    """Return the position of a dimension given by position or by name."""
    if isinstance(key, str):
        if names is None:
            raise InputError(f"The dimensions have no names, so {key!r} is unknown. Use 0 to {dim - 1}.")
        if key in names:
            return names.index(key)
        loose = [j for j, name in enumerate(names) if name.strip().casefold() == key.strip().casefold()]
        if len(loose) != 1:
            raise InputError(f"There is no dimension {key!r}. {suggestion(key, names)}")
        return loose[0]
    if isinstance(key, bool) or not isinstance(key, int | np.integer) or not -dim <= key < dim:
        raise InputError(f"There is no dimension {key!r}. Use a name, or a position from 0 to {dim - 1}.")
    return int(key) % dim


def dimensions(keys: Dimension | Sequence[Dimension], names: Names, dim: int) -> list[int]:
    """Return the positions of one or more distinct dimensions, given by position or name."""
    listed = [keys] if np.ndim(keys) == 0 else list(keys)  # type: ignore[arg-type]
    axes = [dimension(key, names, dim) for key in listed]
    if len(set(axes)) < len(axes):
        raise InputError(f"A dimension is repeated in {listed}. Give each once.")
    return axes


def as_powers(powers: ArrayLike | Mapping[Dimension, int], names: Names, dim: int) -> dict[int, int]:
    """Return a moment's powers by position, without those of 0."""
    if isinstance(powers, Mapping):
        by_axis = dict(zip(dimensions(list(powers), names, dim), powers.values(), strict=True))
    else:
        by_axis = dict(enumerate(as_finite(powers, "The powers", (dim,)).tolist()))
    return {axis: whole for axis, power in by_axis.items() if (whole := as_count(power, "A power"))}


def _as_table(values: Any, what: str) -> Matrix:
    """Convert to floats, naming the column of a DataFrame that does not hold numbers."""
    try:
        return as_floats(values, what)
    except InputError:
        for label, column in values.items() if hasattr(values, "columns") and hasattr(values, "iloc") else ():
            try:
                as_floats(column, f"{what} in column {label!r}")
            except InputError as error:
                raise InputError(f"{error} Leave that column out, or convert it.") from None
        raise


def by_name(table: Any, names: Names) -> Any:
    """Put a DataFrame's columns, or a Series' entries, in the order of `names`. Anything else is left alone."""
    if names and hasattr(table, "columns") and (labels := column_labels(table)):
        columns = tuple(map(str, labels))
        return table.iloc[:, [dimension(name, columns, len(columns)) for name in names]]
    if names and (index := coordinate_labels(table)) and (len(names) > 1 or names[0] in index):
        return table.iloc[[dimension(name, index, len(index)) for name in names]]
    return table


def as_points(x: ArrayLike, dim: int, names: Names = None) -> tuple[Matrix, tuple[int, ...]]:
    """Return query points as ``(n, dim)``, and the shape of an answer with one value a point."""
    x = by_name(x, names)
    points = _as_table(x, "The points")
    if points.shape == (0,) or (dim == 1 and (points.ndim < 2 or points.shape[-1] != 1)):
        if points.ndim == 2:
            raise InputError(f"Points in 1-D have shape (n,) or (n, 1), not {points.shape}.")
        return points.reshape(-1, dim), points.shape
    if points.ndim == 0 or points.shape[-1] != dim:
        raise InputError(f"Points in {dim}-D have shape (n, {dim}), one a row, not {points.shape}.")
    return points.reshape(-1, dim), points.shape[:-1]


def as_boxes(
    lower_limit: ArrayLike | None, x: ArrayLike, dim: int, names: Names
) -> tuple[Matrix, Matrix, tuple[int, ...]]:
    """Return the lower and upper corners of boxes, one a row, and the shape of an answer."""
    upper, shape = as_points(x, dim, names)
    lower = np.full_like(upper, -np.inf)
    if lower_limit is not None:
        lower, lower_shape = as_points(lower_limit, dim, names)
        if len(lower) != len(upper) and 1 not in (len(lower), len(upper)):
            raise InputError(
                f"There are {len(upper)} points and {len(lower)} lower limits. Give one, or one each."
            )
        shape = lower_shape if len(upper) == 1 and len(lower) != 1 else shape
        lower, upper = np.broadcast_arrays(lower, upper)
    if (bad := np.flatnonzero((lower > upper).any(axis=1))).size:
        raise InputError(f"At point {bad[0]} a lower limit is above the upper one. Swap them.")
    return lower, upper, shape


def by_row_label(values: Any, table: Any, what: str, of: str) -> Any:
    """Put the rows of a Series or a DataFrame into the order of another's index."""
    if not (hasattr(values, "iloc") and hasattr(table, "iloc")):
        return values
    given, wanted = values.index, table.index
    if given.equals(wanted) or len(given) != len(wanted):
        return values
    if given.is_unique and wanted.is_unique and wanted.isin(given).all():
        return values.reindex(wanted)
    raise InputError(
        f"The {what} and the {of} have different row labels. Give them the same index, "
        f"or pass {what}.to_numpy() to pair them by position."
    )


def as_weights(weights: ArrayLike | None, rows: int) -> Vector:
    if weights is None:
        return np.ones(rows)
    values = as_floats(weights, "The weights")
    if values.shape != (rows,):
        raise InputError(f"{rows:,} samples need weights of shape ({rows},), not {values.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        raise InputError(
            f"{bad.size:,} weights are negative or not finite, the first in row {bad[0]}. "
            "Give every row a weight of 0 or more."
        )
    if not values.any():
        raise InputError("The weights are all zero. Give some rows a positive weight.")
    return values


def effective_size(weights: Vector) -> float:
    """Return Kish's number of equally weighted samples whose mean is as precise, for weights that sum to 1."""
    return 1 / float(weights @ weights)


def as_samples(samples: ArrayLike, weights: ArrayLike | None = None, *, any_width: bool = False) -> Samples:
    """Check samples and their weights, and copy the rows that have any weight.

    `any_width` is for columns of which no density will be fitted.
    """
    if shape := getattr(samples, "shape", None):
        check_rows(shape[0])
    points = _as_table(samples, "The samples")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or 0 in points.shape:
        raise InputError(
            f"The samples must have shape (n, d), one a row, and not be empty; got {points.shape}."
        )
    n, dim = points.shape
    check_rows(n)
    if n < dim and n <= MAX_DIM:
        raise InputError(
            f"Too few rows: the samples have shape {points.shape}, and one sample is one row. "
            "If they are (d, n), pass the transpose."
        )
    if not any_width:
        check_dim(dim)
    given = as_weights(by_row_label(weights, samples, "weights", "samples"), n)
    scaled = given / given.max()
    rows = np.flatnonzero(scaled)
    points = points.take(rows, axis=0)
    if not np.isfinite(points).all():
        bad = rows[~np.isfinite(points).all(axis=1)]
        raise InputError(
            f"The samples hold NaN or infinity in {counted(bad.size, 'row')}, "
            f"first in row {bad[0]} (counting from 0). Remove or repair those rows."
        )
    total = float(scaled.sum())
    names = as_names(column_labels(samples), dim)
    return Samples(frozen(points), frozen(scaled[rows] / total), names, rows, n, total * float(given.max()))


def sample_frame(samples: Samples) -> tuple[Vector, Matrix]:
    """Return the weighted mean and the lower Cholesky factor of the weighted covariance."""
    points, weights = samples.points, samples.weights
    n, dim = points.shape
    if n <= dim:
        raise InputError(
            f"Too few rows: a {dim}-D density needs at least {dim + 1} samples, and there are {n}."
        )
    # Along the rows of a narrow table NumPy is ten times slower than down each column.
    low, high = np.array([(column.min(), column.max()) for column in points.T]).T
    size, span = np.maximum(np.abs(low), np.abs(high)), high - low
    if (constant := np.flatnonzero(span <= 4 * np.spacing(size))).size:
        subject = "Column {} is" if constant.size == 1 else "Columns {} are"
        raise InputError(
            f"{subject.format(samples.labels(constant))} constant, so the samples have no {dim}-D density. "
            f"Leave {'it' if constant.size == 1 else 'them'} out."
        )
    blocks = row_blocks(n, dim)
    mean = low + sum(weights[block] @ (points[block] - low) for block in blocks)
    # QR of the centred rows keeps the thin directions that forming the covariance would lose.
    factor: Matrix = np.zeros((0, dim))
    for block in blocks:
        centred = (points[block].T.copy() - mean[:, None]) / span[:, None] * np.sqrt(weights[block])
        factor = gram_factor(np.hstack([factor.T, centred]).T)
    spread = np.linalg.norm(factor, axis=0)
    _, singular, directions = np.linalg.svd(factor / spread)
    rounding = np.abs(directions) @ (np.spacing(size) / (spread * span))
    if (flat := singular <= 1e-7 + rounding).any():
        involved = np.abs(directions[flat]).max(axis=0) > 1e-5 + 100 * singular[flat].max()
        raise InputError(
            f"Columns {samples.labels(np.flatnonzero(involved) if involved.any() else range(dim))} are linearly "
            f"dependent, so the samples have no {dim}-D density. Leave one of them out."
        )
    return frozen(mean), frozen(span[:, None] * factor.T * np.sign(np.diag(factor)))
