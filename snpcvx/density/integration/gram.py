"""The Gram matrix of the basis over a region, which gives the region's mass under every series at once."""

import warnings
from dataclasses import replace

import numpy as np

from snpcvx._arrays import Array, Matrix, Vector, row_blocks
from snpcvx._errors import SnpWarning
from snpcvx.density.component import Component
from snpcvx.density.integration.closed import reach_of
from snpcvx.density.integration.domains import Domain, FlatDomain, domain_of
from snpcvx.density.integration.integrand import Integrand, Lines, box_gram
from snpcvx.density.integration.masses import floor_of, split_complement
from snpcvx.density.integration.qmc import sampled_lines
from snpcvx.density.mixture import Mixture
from snpcvx.density.regions import Region
from snpcvx.hermite.algebra import rotate
from snpcvx.hermite.basis import basis
from snpcvx.hermite.indices import count, degrees, halves, multi_indices
from snpcvx.hermite.integrals import REACH, interval_matrix

_PROBES = 3
"""The quadrature rule is refined on this many arbitrary series. One would do, but for its zeros."""


def _over_lines(lines: Lines, anchor: Vector, order: int, outside: bool) -> Matrix:
    """Sum the Gram matrix of the coordinates up to the lines' own, between their limits or beyond them."""
    level = len(lines.outer)
    indices = multi_indices(level + 1, order)
    leading, last = halves(level + 1, order, level)[0], indices[:, -1]
    gram: Matrix = np.zeros((len(indices), len(indices)))
    for block in row_blocks(len(lines.weights), len(indices) + (order + 1) ** 2):
        lower, upper = lines.low[block] + anchor[level], lines.high[block] + anchor[level]
        inner: Array
        if outside:
            far = np.full(len(lower), np.inf)
            inner = interval_matrix(-far, lower, order, far) + interval_matrix(upper, far, order, far)
        else:
            width = lines.high[block] - lines.low[block]
            inner = interval_matrix(lower, np.maximum(lower, upper), order, width)
        weighted = (inner * lines.weights[block, None, None]).transpose(1, 2, 0).copy()
        values = basis(np.clip(lines.outer[:, block] + anchor[:level, None], -REACH, REACH), order)[leading]
        for degree in range(order + 1):
            rows, columns = np.flatnonzero(last == degree), np.flatnonzero(last >= degree)
            gram[np.ix_(rows, columns)] += (
                values[rows] @ (values[columns] * weighted[degree, last[columns]]).T
            )
    return np.where(last[:, None] > last, gram.T, gram)


def _widened(gram: Matrix, leading: int, dim: int, order: int) -> Matrix:
    """Extend a Gram matrix over the first coordinates to `dim` of them, the others being unlimited."""
    first, rest = halves(dim, order, leading)
    return gram[np.ix_(first, first)] * (rest[:, None] == rest)


def _over_domain(probe: Component, domain: Domain, outside: bool, floor: float) -> Matrix:
    k, order = len(domain.anchor), probe.order
    if isinstance(domain, FlatDomain) and domain.aligned:
        return np.vstack([rows for _, rows in box_gram(domain, order, outside)])
    if domain.suits_quadrature:
        rule = Integrand(domain.anchor, order, [probe.along(domain.rotation, k)]).lines(
            domain, outside, floor
        )
    else:
        warnings.warn(
            f"The region limits {k} directions or has very many faces, so its mass matrix was sampled, and is "
            "good to only a few digits. Check a fitted density with probability(region, return_error=True).",
            SnpWarning,
            stacklevel=2,
        )
        rule = sampled_lines(domain, np.full(k, np.sqrt(1 + degrees(k, order).mean() / k)))
    gram = np.zeros((count(k, order),) * 2)
    for lines in rule:
        if outside or len(lines.outer) == k - 1:
            gram += _widened(
                _over_lines(lines, domain.anchor, order, outside), len(lines.outer) + 1, k, order
            )
    return gram


def region_gram(frame: Component, order: int, region: Region) -> Matrix:
    """Return the integral of ``phi h h'`` over a region, for the basis of this order in a Gaussian's frame."""
    size = count(frame.dim, order)
    series = np.random.default_rng(0).standard_normal((size, _PROBES))
    probe = replace(frame, order=order, series=series / np.linalg.norm(series))
    floor, _ = floor_of(Mixture.of([1.0], [probe]), region)
    region, outside = split_complement(region)
    domain = domain_of(probe, region, float(reach_of(order, frame.dim, floor)))
    if isinstance(domain, bool):
        return np.eye(size) * (domain != outside)
    gram = _widened(_over_domain(probe, domain, outside, floor), len(domain.anchor), frame.dim, order)
    turned = rotate(np.eye(size), order, domain.rotation)
    gram = turned.T @ gram @ turned
    return (gram + gram.T) / 2
