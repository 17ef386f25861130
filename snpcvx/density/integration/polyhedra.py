"""Integrals over a polyhedron of up to three dimensions, by the divergence theorem.

The integral of a basis function over the solid is a sum over its faces, that over a face a sum over its edges,
and so on down to the vertices. Only the Gaussian masses themselves need quadrature, along the edges. A part of
the polyhedron is described from its *foot*: the point of its plane or line that is nearest to the mean.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from snpcvx._arrays import Array, Indices, Matrix, Vector
from snpcvx.density.component import Component, triangulate
from snpcvx.density.integration.formula import MOST_DIRECTIONS, ROUNDING, Integrals
from snpcvx.density.integration.lattice import PARALLEL, Links, lattice_of
from snpcvx.density.integration.quadrature import NODES_A_PANEL, integrate
from snpcvx.density.mixture import Mixture
from snpcvx.density.regions import Slabs, slabs_of
from snpcvx.hermite.algebra import descent, expectations
from snpcvx.hermite.basis import table
from snpcvx.hermite.indices import count, multi_indices
from snpcvx.hermite.integrals import REACH, normal_mass
from snpcvx.hermite.squares import squared

_MOST_FACES = 120
"""Finding the edges takes memory like the cube of the number of faces."""
_FADED = 80.0
"""Where the squared distance has grown by this much, the Gaussian has fallen to 4e-18 of its value."""


class _Level(NamedTuple):
    """The parts of one level as n components see them. Vectors run along the first axis, and n along the last.

    A part has a `foot`, the projector `across` onto its normals, and the factor `frailty` by which its nearly
    parallel faces magnify rounding. A link has the unit vector `outward`, and the `room` from the foot along it.
    """

    foot: Array
    across: Array
    frailty: Matrix
    outward: Array
    room: Array


def _levels(lattice: list[Links], normals: Array, offsets: Matrix) -> list[_Level]:
    """Lay out every level, given ``(d, faces, n)`` unit normals and their offsets. The last has no links."""
    dim, _, n = normals.shape
    foot, across, frailty = np.zeros((dim, 1, n)), np.zeros((dim, dim, 1, n)), np.ones((1, n))
    levels = []
    for links in lattice:
        cutting, used = normals[:, links.face], links.used[..., None]
        outward = cutting - np.einsum("ijsn,jsln->isln", across, cutting)
        sine = np.where(used, np.sqrt(np.square(outward).sum(axis=0)), np.inf)
        outward /= sine
        room = (offsets[links.face] - np.einsum("isln,isn->sln", cutting, foot)) / sine
        levels.append(_Level(foot, across, frailty, outward, np.where(used, room, np.inf)))
        part, link = np.divmod(links.first, links.face.shape[1])
        step = outward[:, part, link]
        foot = foot[:, part] + room[part, link] * step
        across, frailty = across[:, :, part] + step[:, None] * step, frailty[part] / sine[part, link]
    return [*levels, _Level(foot, across, frailty, np.empty(0), np.empty(0))]


def _along_edges(height: Array, room: Array, ends: Array, solid: bool, order: int) -> Array:
    """Integrate over the angle that each edge fills as seen from its polygon's foot, in units of a full turn.

    The polygon lies `height` from the mean, and the edge `room` from the foot; `ends` are the distances along
    it both ways. With r the distance from the mean, the integrands are ``exp(-r^2 / 2)`` and, for a solid,
    ``|height| Phi(-r) / r``. The variable is ``asinh(distance along / room)``, in which both are smooth.
    """
    shape, offset = room.shape, np.maximum(np.abs(room), 1e-30)
    start, end = np.maximum(-ends[::-1], 0.0), ends
    nearest = np.where((end > start) & np.isfinite(room), height**2 + offset**2 + start**2, np.inf)
    last = nearest.reshape(-1, shape[-1]).min(axis=0) + _FADED + 4 * order
    place = np.nonzero(nearest < np.minimum(last, REACH**2))
    start, end = start[place], np.minimum(end[place], np.sqrt((last - nearest)[place] + start[place] ** 2))
    h, p = np.abs(np.broadcast_to(height, shape))[place[1:]], offset[place[1:]]

    def integrands(piece: Indices, u: Vector) -> Matrix:
        stretch, lift = np.cosh(u), h[piece]
        squares = np.square(p[piece] * stretch) + lift * lift
        values = np.empty((1 + solid, len(u)))
        values[0] = np.exp(-0.5 * squares)
        if solid:
            r = np.sqrt(squares)
            values[1] = lift * special.ndtr(-r) / r
        return values / stretch

    pieces = np.arange(len(p))
    limits = np.arcsinh(start / p), np.arcsinh(end / p)
    found = integrate(integrands, pieces, *limits, (1 + solid, len(p)), floor=np.zeros(len(p)), curved=False)
    result = np.zeros((1 + solid, 2, *shape))
    result.reshape(len(found), -1)[:, np.ravel_multi_index(place, nearest.shape)] = found
    return result.sum(axis=1) * np.where(room < 0, -1, 1) / (2 * np.pi)


def _gaussian_masses(
    lattice: list[Links], levels: list[_Level], order: int
) -> tuple[list[Matrix], list[Matrix]]:
    """Return the standard normal's integral over each part, and the size of the terms that it was found from.

    For the whole polyhedron, the 1 that it gains by holding the mean is left out.
    """
    dim = len(lattice)
    heights = [
        np.exp(-np.square(each.foot).sum(axis=0) / 2) / (2 * np.pi) ** (k / 2)
        for k, each in enumerate(levels)
    ]
    masses, sizes = list(heights), list(heights)
    ends = levels[dim - 1].room.swapaxes(0, 1)
    sizes[dim - 1] = heights[dim - 1] * special.ndtr(-np.abs(ends)).sum(axis=0)
    if dim == 1:
        masses[0] = -(np.where(ends < 0, -1, 1) * special.ndtr(-np.abs(ends))).sum(axis=0)
        return masses, sizes
    masses[dim - 1] = heights[dim - 1] * normal_mass(-ends[0], ends[1])
    sizes[dim - 1] += np.abs(masses[dim - 1])

    room, ends = levels[dim - 2].room, ends[:, lattice[dim - 2].child]
    height = levels[0].room[0, : len(room), None] if dim == 3 else np.zeros(1)
    turns = _along_edges(height, room, ends, dim == 3, order)
    # Seen from a foot very near a vertex or a mean very near an edge, the angles are lost in rounding.
    nearest = np.hypot(room, np.abs(ends).min(axis=0))
    if dim == 3:
        nearest = np.minimum(nearest, np.hypot(np.hypot(room, height), np.minimum(ends.min(axis=0), 0.0)))
    blur = (
        (1 + np.abs(height))
        * np.exp(-nearest * nearest / 2)
        / nearest
        * levels[dim - 1].frailty[lattice[dim - 2].child]
    )
    if dim == 2:
        masses[0], sizes[0] = -turns[0].sum(axis=1), (np.abs(turns[0]) + blur).sum(axis=1)
        return masses, sizes
    holds_foot, tail = (room >= 0).all(axis=1), special.ndtr(-np.abs(height[:, 0]))
    masses[1] = heights[1] * holds_foot - turns[0].sum(axis=1) / np.sqrt(2 * np.pi)
    sizes[1] = heights[1] * (holds_foot + blur.sum(axis=1)) + np.abs(turns[0]).sum(axis=1)
    shadows = np.where(height[:, 0] < 0, -1, 1) * (holds_foot * tail - turns[1].sum(axis=1))
    masses[0], sizes[0] = -shadows.sum(axis=0, keepdims=True), sizes[1].sum(axis=0, keepdims=True)
    return masses, sizes


def _flux(links: Links, outward: Array, below: list[Array], degree: int) -> Matrix:
    """Return what the boundaries add to each part's integrals of this degree."""
    step, n = descent(len(outward), degree), outward.shape[-1]
    children = below[degree - 1].reshape(len(below[degree - 1]), -1, n)[:, links.child]
    flux = np.einsum("msln,msln->msn", children[step.parent], outward[step.axis])
    return -flux.reshape(len(flux), -1)


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The set ``matrix @ x <= bounds``. Its rows `spanning` are independent, and span the others."""

    matrix: Matrix
    bounds: Vector
    spanning: Indices
    lattice: list[Links]

    @classmethod
    def of(cls, region: Slabs, mixture: Mixture) -> "Polyhedron | None":
        """Return the faces that any component can reach, or None if they do not suit the formula."""
        matrix, lower, upper = slabs_of(region)
        every = cls(np.vstack([matrix, -matrix]), np.concatenate([upper, -lower]), np.empty(0, np.intp), [])
        offsets = mixture.gathered(lambda parts: every._faces(parts)[2])
        near = (offsets < REACH).any(axis=0)
        if not 0 < near.sum() <= _MOST_FACES or not np.isfinite(offsets[:, near]).all():
            return None
        matrix, bounds = every.matrix[near], every.bounds[near]
        # Any frame shows the same pattern. This one gives the coordinates like sizes, and ignores stray components.
        mean = np.median(mixture.gathered(lambda parts: parts.mean), axis=0)
        units = np.median(mixture.gathered(lambda parts: np.abs(parts.scale).max(axis=2)), axis=0)
        lengths = np.hypot.reduce(matrix * units, axis=1, initial=0.0)
        normals = matrix * units / lengths[:, None]
        axes, triangle, pivots = linalg.qr(normals.T, pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > PARALLEL).sum())
        if rank > MOST_DIRECTIONS:
            return None
        lattice = lattice_of(normals @ axes[:, :rank], (bounds - matrix @ mean) / lengths)
        return cls(matrix, bounds, pivots[:rank], lattice) if lattice else None

    def _faces(self, parts: Component) -> tuple[Array, Matrix, Matrix]:
        """Return each component's unit normals, the faces' deviations along them, and their offsets."""
        whitened = self.matrix @ parts.scale
        lengths = np.hypot.reduce(whitened, axis=-1, initial=0.0)
        return whitened / lengths[..., None], lengths, (self.bounds - parts.mean @ self.matrix.T) / lengths

    def width(self, parts: Component) -> int:
        size = count(len(self.lattice), 2 * parts.order)
        return sum(links.face.size for links in self.lattice) * (size + NODES_A_PANEL)

    def gaps(self, parts: Component) -> tuple[Vector, Vector]:
        least = self._faces(parts)[2].min(axis=1)
        return -least, least

    def integrals(self, parts: Component) -> Integrals:
        dim, order, n = len(self.lattice), 2 * parts.order, len(parts.mean)
        normals, lengths, offsets = self._faces(parts)
        series = parts.series
        if dim < parts.dim:
            rotation = triangulate(normals[:, self.spanning])[1]
            normals, series = normals @ rotation[..., :dim], parts.along(rotation, dim)
        square = squared(series, dim, parts.order)[:, *multi_indices(dim, order).T].T
        levels = _levels(self.lattice, np.ascontiguousarray(normals.T), offsets.T)
        masses, sizes = _gaussian_masses(self.lattice, levels, parts.order)

        blocks: list[Array] = []
        found, error = {}, np.zeros(n)
        for k in range(dim, -1, -1):
            foot, across, frailty, outward, _ = levels[k]
            # A part out of reach adds nothing, and its foot might overflow the recurrence.
            distance = np.minimum(np.sqrt(np.square(foot).sum(axis=0)), REACH)
            foot = np.where(distance < REACH, foot, 0.0)
            flux = partial(_flux, self.lattice[k], outward, blocks) if k < dim else None
            excess = -across.reshape(dim, dim, -1) if k else None
            blocks = expectations(order, masses[k].ravel(), foot.reshape(dim, -1), excess, flux)
            if k < 2:
                found[k] = np.einsum("msn,mn->sn", np.vstack(blocks).reshape(len(square), -1, n), square)
            growth = np.sqrt(np.square(table(distance, order)).sum(axis=0))
            error += (sizes[k] * growth * (frailty + distance * distance)).sum(axis=0)
        error *= ROUNDING * np.linalg.norm(square, axis=0)

        faces = self.lattice[0].face[0, self.lattice[0].used[0]]
        holds, per_length = (offsets[:, faces] >= 0).all(axis=1), 1 / lengths[:, faces]
        slopes = -(found[1].T * per_length) @ self.matrix[faces]
        scales = np.column_stack([np.ones((n, 2)), per_length @ np.abs(self.matrix[faces])])
        return Integrals(
            np.column_stack([holds + found[0][0], ~holds - found[0][0], slopes]), error[:, None] * scales
        )
