"""Rosenblatt's map: the smooth, triangular change of variables from standard normals to a density."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, row_blocks
from snpcvx.density.component import LOG_2PI, Component
from snpcvx.density.distribution import Density, mixture_of
from snpcvx.density.quantiles import invert_tail
from snpcvx.hermite.basis import table
from snpcvx.hermite.indices import split
from snpcvx.hermite.integrals import REACH, interval_mass, line_density
from snpcvx.hermite.squares import HIGHEST_SQUARED, squaring

# The normal tail beyond this underflows.
_FARTHEST = 35.0
# A component is dropped from a row once its share is this far below the tail masses that the row asks for.
_NEGLIGIBLE = np.log(1e-9)


@dataclass(frozen=True)
class _Pairs:
    """Components of one shape, each given the earlier coordinates of a row. Last axes run over these pairs.

    `mean` and `series` cover the coordinates still to come; `scales` holds each component's triangular frame.
    """

    order: int
    scales: Array
    row: Indices
    component: Indices
    log_share: Vector
    mean: Matrix
    series: Array

    @classmethod
    def of(cls, members: list[tuple[float, Component]], n: int) -> "_Pairs":
        weights, parts = zip(*members, strict=True)
        scales, means, series = (
            np.stack([getattr(part, name) for part in parts], axis=-1) for name in ("scale", "mean", "series")
        )
        arrays: tuple[Any, ...] = (np.arange(len(parts)), np.log(weights), means, series)
        repeated = (np.repeat(a, n, axis=-1) for a in arrays)
        return cls(parts[0].order, scales, np.tile(np.arange(n), len(parts)), *repeated)

    @cached_property
    def column(self) -> Matrix:
        """How the next whitened coordinate moves it and the later ones."""
        return self.scales[-len(self.mean) :, -len(self.mean)].take(self.component, axis=1)

    @cached_property
    def grid(self) -> Array:
        return split(self.series, len(self.mean), self.order, 1)

    def given(self, x: Vector) -> "_Pairs":
        z = (x[self.row] - self.mean[0]) / self.column[0]
        log_share, series = self.log_share - z * z / 2 - np.log(self.column[0]), self.series
        if self.order:
            series = np.einsum("kmrn,kn->mrn", self.grid, table(np.clip(z, -1e4, 1e4), self.order))
            mass = np.maximum(np.einsum("mrn,mrn->n", series, series), 1e-300)
            log_share, series = log_share + np.log(mass), series / np.sqrt(mass)
        return replace(self, log_share=log_share, mean=self.mean[1:] + self.column[1:] * z, series=series)

    def pruned(self, log_total: Vector, floor: Vector) -> "_Pairs":
        log_share = self.log_share - log_total[self.row]
        kept = np.flatnonzero(log_share > floor[self.row])
        arrays: tuple[Any, ...] = (self.row, self.component, log_share, self.mean, self.series)
        return _Pairs(self.order, self.scales, *(a.take(kept, axis=-1) for a in arrays))


class _Lines:
    """The pairs' laws for the next coordinate, mirrored in the rows that ask for an upper tail."""

    def __init__(self, pairs: _Pairs, sign: Vector) -> None:
        self.order, self.row, self.share = pairs.order, pairs.row, np.exp(pairs.log_share)
        self.mean, self.scale = sign[pairs.row] * pairs.mean[0], pairs.column[0]
        series = pairs.grid.reshape(self.order + 1, -1, len(pairs.row))
        if self.order <= HIGHEST_SQUARED:
            to_values, to_series = squaring(self.order)
            values = np.tensordot(to_values, series, axes=1)
            series = to_series @ np.einsum("kmn,kmn->kn", values, values)
        self.series = series.copy()
        self.series[1::2] *= sign[pairs.row]

    def keep(self, open_rows: Mask) -> None:
        if len(kept := np.flatnonzero(open_rows[self.row])) < 0.9 * len(self.row):
            for name in ("row", "share", "mean", "scale", "series"):
                setattr(self, name, getattr(self, name).take(kept, axis=-1))

    def tail(self, x: Vector) -> tuple[Vector, Vector]:
        """Return each pair's mass below its row's `x`, and its whitened density there."""
        z = np.clip((x[self.row] - self.mean) / self.scale, -REACH, REACH)
        if self.order > HIGHEST_SQUARED:
            return interval_mass(self.series, np.full(len(z), -np.inf), z), line_density(self.series, z)
        mass, normal = special.ndtr(z), np.exp(-(z * z + LOG_2PI) / 2)
        if not self.order:
            return mass, normal
        terms, values = self.series[1:], table(z, 2 * self.order)
        # The integral of phi h_n is -phi h_(n-1) / sqrt(n).
        mass -= normal * np.einsum("kn,kn,k->n", terms, values[:-1], np.arange(1.0, len(values)) ** -0.5)
        return np.maximum(mass, 0.0), normal * (1 + np.einsum("kn,kn->n", terms, values[1:]))


def _quantiles(groups: list[_Pairs], u: Vector, start: Vector | None) -> Vector:
    """Return the next coordinate of each row: the point with as much mass beyond it as the normal `u`."""
    n, sign, u = len(u), np.where(u > 0, -1.0, 1.0), -np.abs(u)
    lines, at = [_Lines(pairs, sign) for pairs in groups], np.zeros(n)

    def tail(rows: Indices, x: Vector) -> tuple[Vector, Vector]:
        mass, density = np.zeros((2, n))
        open_rows = np.zeros(n, dtype=bool)
        at[rows], open_rows[rows] = x, True
        for line in lines:
            line.keep(open_rows)
            if line.row.size:
                below, height = line.tail(at)
                mass += np.bincount(line.row, line.share * below, n)
                density += np.bincount(line.row, line.share * height / line.scale, n)
        return mass[rows], density[rows]

    low: Any = np.full(n, np.inf)
    high: Any = np.full(n, -np.inf)
    guess = np.zeros(n)
    for line in lines:
        # A mixture's quantile lies among its components'. Past its turning point a series decays like a normal.
        reach = 2 * np.sqrt(line.order + 1) + 2 if line.order else 0.01
        normal = line.mean + line.scale * u[line.row]
        np.minimum.at(low, line.row, normal - reach * line.scale)
        np.maximum.at(high, line.row, (line.mean if line.order else normal) + reach * line.scale)
        guess += np.bincount(line.row, line.share * normal, n)
    first = guess if start is None else np.clip(sign * start, low, high)
    return sign * invert_tail(tail, special.ndtr(u), first, low, high)


def _conditioned(groups: list[_Pairs], x: Vector, floor: Vector) -> list[_Pairs]:
    """Fix each row's next coordinate at `x`, and drop the pairs whose log-share then falls to its `floor`."""
    groups = [pairs.given(x) for pairs in groups]
    top = np.full(len(x), -np.inf)
    for pairs in groups:
        np.maximum.at(top, pairs.row, pairs.log_share)
    total = sum(np.bincount(p.row, np.exp(p.log_share - top[p.row]), len(top)) for p in groups)
    return [kept for pairs in groups if (kept := pairs.pruned(top + np.log(total), floor)).row.size]


def _scores(groups: list[_Pairs], x: Vector) -> Vector:
    """Undo `_quantiles`. Each tail is summed from its own end, which keeps the digits of the smaller."""
    below, above = tails = np.zeros((2, len(x)))
    for mass, sign in zip(tails, (1.0, -1.0), strict=True):
        for line in (_Lines(pairs, np.full(len(x), sign)) for pairs in groups):
            mass += np.bincount(line.row, line.share * line.tail(sign * x)[0], len(x))
    return np.clip(normal_scores(below, above), -_FARTHEST, _FARTHEST)


def normal_scores(below: Array, above: Array) -> Array:
    """Return the standard normals that have these masses on their two sides."""
    return np.where(below < above, 1.0, -1.0) * special.ndtri(np.minimum(below, above))


def _map_block(groups: list[_Pairs], u: Matrix, start: Vector) -> Matrix:
    """Map ``(d, n)`` normals, given a guess of the first coordinate."""
    x = [_quantiles(groups, u[0], start)]
    floors = _NEGLIGIBLE + np.cumsum(special.log_ndtr(-np.abs(u))[::-1], axis=0)[::-1]
    for normals, floor in zip(u[1:], floors[1:], strict=True):
        groups = _conditioned(groups, x[-1], floor)
        x.append(_quantiles(groups, normals, None))
    return np.array(x)


class Rosenblatt:
    """Maps ``(n, d)`` standard normals to draws: each coordinate is a quantile, given the earlier ones."""

    def __init__(self, density: Density) -> None:
        # Standardising keeps the digits of a small spread on a large offset.
        self._centre, self._spread = density.mean, np.sqrt(np.diag(density.cov))
        identity, origin = np.eye(density.dim), np.zeros(density.dim)
        shapes = defaultdict(list)
        for weight, component in mixture_of(density):
            if weight:
                part = component.in_frame(self._centre, identity / self._spread).image(identity, origin)
                shapes[part.series.shape].append((weight, part))
        self._groups = list(shapes.values())
        self._width = sum(part.series.size + 4 for group in self._groups for _, part in group)
        # Every row shares the first coordinate's law, so a table saves most of its Newton steps.
        self._nodes = np.linspace(-5, 5, 401)
        self._table = np.concatenate(
            [_quantiles(pairs, self._nodes[block], None) for block, pairs in self._blocks(len(self._nodes))]
        )

    def _blocks(self, n: int) -> Iterator[tuple[slice, list[_Pairs]]]:
        for block in row_blocks(n, self._width, 1 << 19):
            yield block, [_Pairs.of(group, block.stop - block.start) for group in self._groups]

    def __call__(self, u: Matrix) -> Matrix:
        x = np.empty(u.shape)
        for block, pairs in self._blocks(len(u)):
            normals = np.clip(u[block], -_FARTHEST, _FARTHEST).T
            x[block] = _map_block(pairs, normals, np.interp(normals[0], self._nodes, self._table)).T
        return self._centre + self._spread * x

    def inverse(self, x: Matrix) -> Matrix:
        """Return the standard normals that map to ``(n, d)`` points."""
        u, standard = np.empty(x.shape), np.clip((x - self._centre) / self._spread, -1e100, 1e100)
        for block, pairs in self._blocks(len(x)):
            columns = standard[block].T
            for j, column in enumerate(columns):
                if j:
                    pairs = _conditioned(pairs, columns[j - 1], np.full(len(column), -np.inf))
                u[block, j] = _scores(pairs, column)
        return u
