"""Adaptive quadrature of many integrals at once.

SciPy's adaptive rules share one subdivision between all the entries of an integrand. The inner integrals of
a nested rule each have their own limits and break points, so they need a subdivision each.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from snpcvx._arrays import Indices, Matrix, Vector

_TOLERANCE = 1e-8
_MAX_ROUNDS = 12


def _kronrod(n: int) -> tuple[Vector, Vector, Vector]:
    """Return the Gauss-Kronrod nodes on [0, 1], their weights, and those less the Gauss rule's."""
    gauss, gauss_weights = legendre.leggauss(n)
    x, w = legendre.leggauss(2 * n)
    values = legendre.legvander(x, n + 1)
    # The new nodes are the roots of the polynomial that is orthogonal to lower degrees under the weight P_n.
    moments = (values[:, : n + 1].T * w * values[:, n]) @ values
    added = legendre.legroots(np.append(np.linalg.solve(moments[:, :-1], -moments[:, -1]), 1)).real
    nodes = np.concatenate([gauss, added])
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * n).T, np.eye(2 * n + 1)[0])
    return (nodes + 1) / 2, weights, weights - np.pad(gauss_weights / 2, (0, n + 1))


_NODES, _WEIGHTS, _ERROR_WEIGHTS = _kronrod(15)


def integrate(
    function: Callable[[Indices, Vector], Matrix],
    owner: Indices,
    start: Vector,
    end: Vector,
    shape: tuple[int, int],
    *,
    floor: Vector,
    curved: bool,
) -> Matrix:
    """Return ``(g, n)`` integrals, each summed over the panels that it owns.

    ``function(owner, x)`` gives g non-negative values a point. Errors below an owner's `floor` are ignored. With
    `curved`, a change of variable removes square-root singularities at the ends of the panels.
    """
    total = np.zeros(shape)
    length = end - start
    low, width = np.zeros(len(owner)), np.ones(len(owner))
    for rounds_left in range(_MAX_ROUNDS, -1, -1):
        if not len(owner):
            break
        t = low[:, None] + width[:, None] * _NODES
        position, slope = (t * t * (3 - 2 * t), 6 * t * (1 - t)) if curved else (t, 1.0)
        values = function(
            np.repeat(owner, len(_NODES)), (start[:, None] + length[:, None] * position).ravel()
        )
        values = values.reshape(shape[0], *t.shape) * (slope * (length * width)[:, None])
        parts, errors = values @ _WEIGHTS, np.abs(values @ _ERROR_WEIGHTS).sum(axis=0)
        size = total.sum(axis=0) + np.bincount(owner, parts.sum(axis=0), shape[1])
        # The difference is the Gauss rule's error; the Kronrod value that is kept has about its square.
        again = errors > _TOLERANCE * size[owner] + floor[owner]
        if not rounds_left or again.sum() > 256 * shape[1]:
            again[:] = False
        np.add.at(total.T, owner[~again], parts.T[~again])
        owner, start, length, low, width = (
            np.repeat(a[again], 2) for a in (owner, start, length, low, width / 2)
        )
        low[1::2] += width[1::2]
    return total
