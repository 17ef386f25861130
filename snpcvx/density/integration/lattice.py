"""Which faces of a polyhedron meet in its edges and vertices. Every component sees the same pattern."""

from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Indices, Mask, Matrix, Vector

PARALLEL, _TOUCHING = 1e-13, 1e-9
"""A face this nearly parallel to an edge does not end it. If moving a face this far changes an edge, the pattern is
in doubt."""


class Links(NamedTuple):
    """The boundaries of the parts of one level: the solid, its faces, their edges or those edges' ends.

    Each array has a row for each part, padded where `used` is false. The part is cut off by the planes `face`,
    in the parts `child` of the next level. `first` holds, for each of those, the flat place of one link to it.
    """

    face: Indices
    child: Indices
    used: Mask
    first: Indices


def _segments(normals: Matrix, offsets: Vector) -> dict[tuple[int, ...], list[int]] | None:
    """Return the faces that end each edge, keyed by the faces that meet in it; or None if that is in doubt."""
    faces, dim = normals.shape
    meeting = np.array(list(combinations(range(faces), dim - 1)), dtype=np.intp)
    if dim == 1:
        direction, point = np.ones((1, 1)), np.zeros((1, 1))
    else:
        left, sizes, axes = np.linalg.svd(normals[meeting])
        crossing = sizes[:, -1] > PARALLEL
        meeting, left, sizes, axes = meeting[crossing], left[crossing], sizes[crossing], axes[crossing]
        direction = axes[:, -1]
        point = np.einsum("eij,ei,ej,ejd->ed", left, offsets[meeting], 1 / sizes, axes[:, :-1])
    rate, room = direction @ normals.T, offsets - point @ normals.T
    np.put_along_axis(rate, meeting, 0.0, axis=1)
    np.put_along_axis(room, meeting, np.inf, axis=1)
    parallel = np.abs(rate) <= PARALLEL
    ends = room / np.where(parallel, 1.0, rate)
    lower, upper = (
        np.where(~parallel & (rate < 0), ends, -np.inf),
        np.where(~parallel & (rate > 0), ends, np.inf),
    )
    blur = _TOUCHING * (1 + np.abs(offsets) + np.abs(point) @ np.abs(normals.T))
    slack = blur / np.where(parallel, 1.0, np.abs(rate))
    slack[~np.isfinite(slack)] = 0.0
    surely = (lower + slack).max(axis=1) < (upper - slack).min(axis=1)
    exists = ((lower - slack).max(axis=1) < (upper + slack).min(axis=1)) & ~(parallel & (room < -blur)).any(
        axis=1
    )
    if not exists.any() or not surely[exists].all() or (parallel & (room < blur))[exists].any():
        return None
    return {
        tuple(meeting[e].tolist()): [
            int(side.argmin()) for side in (-lower[e], upper[e]) if np.isfinite(side.min())
        ]
        for e in np.flatnonzero(exists)
    }


def lattice_of(normals: Matrix, offsets: Vector) -> list[Links] | None:
    """Return the links of each level of ``normals @ v <= offsets``, whose unit normals span the space.

    It is None if the set is empty, or if rounding could change the pattern, as with a repeated face or more
    faces through a vertex than there are dimensions.
    """
    if not (segments := _segments(normals, offsets)):
        return None
    cuts: dict[tuple[int, ...], set[int]] = defaultdict(set)
    for edge, ends in segments.items():
        cuts[edge].update(ends)
        for size in range(len(edge)):
            for part in combinations(edge, size):
                cuts[part].update(set(edge) - set(part))
    levels = []
    parts: list[tuple[int, ...]] = [()]
    for _ in range(normals.shape[1]):
        # An edge always has two places for its ends.
        shape = len(parts), max(2, *(len(cuts[part]) for part in parts))
        face, child, used = np.zeros(shape, np.intp), np.zeros(shape, np.intp), np.zeros(shape, bool)
        found: dict[tuple[int, ...], int] = {}
        first = []
        for row, part in enumerate(parts):
            for column, cut in enumerate(sorted(cuts[part])):
                if (key := tuple(sorted((*part, cut)))) not in found:
                    found[key] = len(found)
                    first.append(row * shape[1] + column)
                face[row, column], child[row, column], used[row, column] = cut, found[key], True
        levels.append(Links(face, child, used, np.array(first)))
        parts = list(found)
    return levels
