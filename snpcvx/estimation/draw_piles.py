"""Finding piles among cheap draws.

No draw is a copy of another, so any value that a few share is a pile, however light. A user's rows may be repeated
or rounded, and `sample_piles` asks for more evidence.
"""

import numpy as np

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx.estimation.embedding import PILE_WIDTH
from snpcvx.estimation.peaks import MOST_GROUPS, rows_by_label

_COPIES = 4
"""A value that so many draws share is a pile. Rounding to single precision makes pairs, but hardly more."""
_INWARD = 4
"""A pile at the end of its column's range moves inside by so many widths, which leaves 3e-5 of it outside."""


def group_by_piles(points: Matrix, weights: Vector) -> tuple[Matrix, Matrix, list[Indices]]:
    """Group the draws by the piles that they lie on, in any of the columns.

    Return the points with the outermost piles moved inside, each entry's width (0 off a pile), and the groups.
    Columns with few piles come first, and a column is left smooth if it would make too many groups.
    """
    points, widths = points.copy(), np.zeros(points.shape)
    ranked = np.sort(points.T.copy())
    if not (ranked[:, _COPIES - 1 :] == ranked[:, : 1 - _COPIES]).any():
        return points, widths, [np.arange(len(points))]
    labels = np.zeros(len(points), dtype=np.intp)
    columns = [np.unique(column, return_inverse=True, return_counts=True) for column in points.T]
    for axis in np.argsort([np.count_nonzero(counts >= _COPIES) for *_, counts in columns]):
        values, place, counts = columns[axis]
        piled = counts >= _COPIES
        if piled.sum() >= MOST_GROUPS:
            # Of very many piles, only those that stand out from the rest are more than rounding.
            masses = np.bincount(place, weights)
            piled &= masses > max(1 / MOST_GROUPS, _COPIES * np.median(masses[piled]))
        if not piled.any() or len(values) == 1:
            continue
        joint = np.unique(labels * (len(values) + 1) + (place + 1) * piled[place], return_inverse=True)[1]
        if joint.max() >= MOST_GROUPS:
            continue
        deviation = np.sqrt(weights @ np.square(points[:, axis] - weights @ points[:, axis]))
        gap = np.median(np.diff(values[piled])) if piled.sum() > 1 else np.inf
        width = max(PILE_WIDTH * min(gap, deviation), 64 * np.spacing(np.abs(values).max()))
        labels, widths[:, axis] = joint, width * piled[place]
        points[:, axis] += _INWARD * widths[:, axis] * (1.0 * (place == 0) - (place == len(values) - 1))
    return points, widths, rows_by_label(labels)
