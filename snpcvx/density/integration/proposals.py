"""Where to draw the outer coordinates of a domain that holds little mass, or lets little escape."""

import numpy as np
from scipy import optimize

from snpcvx._arrays import Matrix, Vector
from snpcvx.density.integration.domains import FlatDomain, RoundDomain

Faces = tuple[Matrix, Vector]
"""The set ``normals @ v <= bounds``."""

_MAX_FACES = 150


def faces_of(domain: FlatDomain) -> Faces:
    normals, bounds = (
        np.vstack([domain.matrix, -domain.matrix]),
        np.concatenate([domain.upper, -domain.lower]),
    )
    return normals[bounds < np.inf], bounds[bounds < np.inf]


def tilted(anchor: Vector, radii: Vector, spread: Vector, tilt: float) -> tuple[Vector, Vector]:
    """Return the mean of v and its deviations under ``N(0, spread^2) exp(-tilt |v / radii|^2 / 2)`` in u."""
    precision = 1 + tilt * np.square(spread / radii)
    return -anchor / precision, spread / np.sqrt(precision)


def saddle_point(domain: RoundDomain, spread: Vector, outside: bool) -> float:
    """Return the tilt that puts the typical draw on the boundary, or 0 if it is on the wanted side already."""
    pole = float(np.square(domain.radii / spread).min())

    def excess(step: float) -> float:
        mean, sigma = tilted(domain.anchor, domain.radii, spread, pole * np.expm1(step))
        return float(np.square(np.array([mean, sigma]) / domain.radii).sum()) - 1

    end = -25.0 if outside else 200.0
    return pole * float(np.expm1(optimize.brentq(excess, 0, end))) if excess(0) * excess(end) < 0 else 0.0


def _extent(normals: Matrix, bounds: Vector) -> Faces:
    """Return a box around a polytope, padded for the solver's tolerance."""
    axes = np.vstack([np.eye(normals.shape[1]), -np.eye(normals.shape[1])])
    found = [optimize.linprog(-axis, normals, bounds, bounds=(None, None)) for axis in axes]
    ends = np.array([1e-6 - result.fun if result.status == 0 else np.inf for result in found])
    return axes[ends < np.inf], ends[ends < np.inf]


def shadows(domain: FlatDomain) -> list[Faces]:
    """Return, for each coordinate, the faces that limit it given the earlier ones.

    Fourier-Motzkin elimination adds those that the later coordinates imply, so that no draw is a dead end.
    Where they grow too many, a bounding box stands in for the ones left out.
    """
    normals, bounds = faces_of(domain)
    parents = np.eye(len(bounds), dtype=bool)
    levels: list[Faces] = []
    complete, dim = True, len(domain.anchor)
    for level in reversed(range(dim)):
        slope = normals[:, level]
        up, down, free = (
            np.flatnonzero(side) for side in (slope > 1e-13, slope < -1e-13, abs(slope) <= 1e-13)
        )
        levels.insert(0, (normals[np.r_[up, down], : level + 1], bounds[np.r_[up, down]]))
        i, j = (pair.ravel() for pair in np.meshgrid(up[:_MAX_FACES], down[:_MAX_FACES]))
        share = slope[i] / (slope[i] - slope[j])
        added = (1 - share[:, None]) * normals[i, :level] + share[:, None] * normals[j, :level]
        length, both = np.linalg.norm(added, axis=1), parents[i] | parents[j]
        # Chernikov's rule: after k eliminations, a face made from more than k + 1 given ones is redundant.
        kept = np.flatnonzero((length > 1e-9) & (both.sum(axis=1) <= dim - level + 1))
        complete &= max(len(kept), len(up), len(down)) <= _MAX_FACES
        kept = kept[:: len(kept) // (_MAX_FACES + 1) + 1]
        normals = np.vstack([normals[free, :level], added[kept] / length[kept, None]])
        bounds = np.r_[bounds[free], ((1 - share) * bounds[i] + share * bounds[j])[kept] / length[kept]]
        parents = np.vstack([parents[free], both[kept]])
    if not complete:
        for axis, end in zip(*_extent(*faces_of(domain)), strict=True):
            level = int(np.flatnonzero(axis)[0])
            levels[level] = np.vstack([levels[level][0], axis[: level + 1]]), np.append(levels[level][1], end)
    return levels


def limits_within(levels: list[Faces], outer: Matrix) -> tuple[Vector, Vector]:
    """Return the interval of the next coordinate that `shadows` allows."""
    normals, bounds = levels[len(outer)]
    slope = normals[:, -1]
    ends = (bounds[:, None] - normals[:, :-1] @ outer) / slope[:, None]
    low, high = ends[slope < 0].max(axis=0, initial=-np.inf), ends[slope > 0].min(axis=0, initial=np.inf)
    return low, np.maximum(low, high)


def flat_centre(domain: FlatDomain, levels: list[Faces]) -> Vector:
    """Return the mean of v to draw about: the domain's nearest point to u = 0, less what its limits supply."""
    normals, bounds = faces_of(domain)
    # Lawson and Hanson's reduction of a least distance to non-negative least squares.
    system = -np.vstack([normals.T, bounds + normals @ domain.anchor])
    target = np.eye(len(system))[-1]
    residual = system @ optimize.nnls(system, target, maxiter=100 * len(bounds))[0] - target
    if residual[-1] > -1e-6:
        return -domain.anchor
    u = -residual[:-1] / residual[-1]
    v = u - domain.anchor
    low, high = np.array([limits_within(levels, v[:level, None]) for level in range(len(v))])[:, :, 0].T
    return np.where(np.where(u > 0, v - low, high - v) < 1e-6, 0.0, u) - domain.anchor
