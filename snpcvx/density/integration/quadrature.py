"""Adaptive quadrature of many integrals at once.

SciPy's adaptive rules share one subdivision between all the entries of an integrand. The inner integrals of
a nested rule each have their own limits and break points, so they need a subdivision each.
"""

from collections.abc import Callable, Iterator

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
NODES_A_PANEL = len(_NODES)


Function = Callable[[Indices, Vector], Matrix]


def _settled(
    function: Function, owner: Indices, start: Vector, end: Vector, total: Matrix, floor: Vector, curved: bool
) -> Iterator[tuple[Indices, Matrix, Matrix]]:
    """Halve panels until they are good enough, adding them to `total`; yield their owners, nodes and stretches."""
    length = end - start
    low, width = np.zeros(len(owner)), np.ones(len(owner))
    for rounds_left in range(_MAX_ROUNDS, -1, -1):
        if not len(owner):
            break
        t = low[:, None] + width[:, None] * _NODES
        position, slope = (t * t * (3 - 2 * t), 6 * t * (1 - t)) if curved else (t, 1.0)
        nodes, stretch = start[:, None] + length[:, None] * position, slope * (length * width)[:, None]
        values = (
            function(np.repeat(owner, len(_NODES)), nodes.ravel()).reshape(len(total), *t.shape) * stretch
        )
        parts, errors = values @ _WEIGHTS, np.abs(values @ _ERROR_WEIGHTS).sum(axis=0)
        size = total.sum(axis=0) + np.bincount(owner, parts.sum(axis=0), total.shape[1])
        # The difference is the Gauss rule's error; the Kronrod value that is kept has about its square.
        again = errors > _TOLERANCE * size[owner] + floor[owner]
        if not rounds_left or again.sum() > 256 * total.shape[1]:
            again[:] = False
        np.add.at(total.T, owner[~again], parts.T[~again])
        yield owner[~again], nodes[~again], stretch[~again]
        owner, start, length, low, width = (
            np.repeat(a[again], 2) for a in (owner, start, length, low, width / 2)
        )
        low[1::2] += width[1::2]


def integrate(
    function: Function,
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
    for _ in _settled(function, owner, start, end, total, floor, curved):
        pass
    return total


def rule(
    function: Function,
    owner: Indices,
    start: Vector,
    end: Vector,
    shape: tuple[int, int],
    *,
    floor: Vector,
    curved: bool,
) -> tuple[Indices, Vector, Vector]:
    """Return the owner, the place and the weight of each node that `integrate` ends on."""
    parts: list[tuple[Indices, Vector, Vector]] = [(np.empty(0, np.intp), np.empty(0), np.empty(0))]
    for owners, nodes, stretch in _settled(function, owner, start, end, np.zeros(shape), floor, curved):
        parts.append((np.repeat(owners, len(_NODES)), nodes.ravel(), (stretch * _WEIGHTS).ravel()))
    owners, nodes, weights = map(np.concatenate, zip(*parts, strict=True))
    return owners, nodes, weights
