"""Keeping a fit out of the ranges that its samples rule out.

The likelihood hardly minds a wide component that covers a long tail on one side and spills as far on the other.
Quantiles and moments do, so such a component is replaced by narrower pieces fitted to the same samples. The walls
leave room for the tail that few samples have not shown; `draws` needs none, and follows an edge more closely.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector, gram_factor
from snpcvx.density.component import Component, inverse_scale, triangulate
from snpcvx.density.mixture import Mixture
from snpcvx.density.quantiles import line_mass
from snpcvx.estimation.gaussian_mixture import PRIOR_SAMPLES

_TAIL_SAMPLES, _TAIL_LENGTHS = 10, 2.0
"""A wall stands twice the span of the outermost ten samples beyond them. An exponential tail, which is heavier
than most, then has 0.02 of a sample beyond the wall on average."""
_SHARPEST_EDGE = 0.02
"""The least margin, in interquartile ranges. Each halving of it costs about one more piece at a hard limit."""
_MOST_SPILL = 5e-4
"""The mass that may lie beyond a wall, so that the 0.1 % quantile does not. It is never above one sample's."""
_BEARABLE_SPILL = 0.5
"""So many samples' mass may stay there instead, if the pieces would fit the samples worse than what they replace."""
_CLEARANCE = 3.0
"""A Gaussian this many deviations from a wall has about a thousandth of its mass beyond it."""
_SHARPNESS = 3.0
"""The slope of a split, for each deviation of the log-distance. Sharper ones leave dips, softer ones more pieces."""
_UNDERWEIGHT = 2.0
"""A component that explains this many times its weight is given more. Lesser gaps are noise, or the blend's choice."""
_ROUNDING = 1e-12
_MOST_SPLITS = 64
"""Every piece slows each later question. One column needs about ten, and the worst spills are mended first."""


@dataclass(frozen=True, eq=False)
class Walls:
    """For each column, the limits beyond which the samples leave room for next to no mass."""

    low: Vector
    high: Vector

    @classmethod
    def around(cls, points: Matrix, counts: Vector, blur: Vector) -> "Walls":
        """Place the walls. `counts` are in effective samples, and `blur` is each column's least deviation."""
        tail = min(_TAIL_SAMPLES / counts.sum(), 0.5)
        # The levels are nudged off the steps of equal weights, where rounding would decide the quantile.
        levels = np.array([tail, 0.25, 0.75, 1 - tail]) + 1e-9 * np.array([-1, -1, 1, 1])
        lower, first, third, upper = np.quantile(points, levels, 0, weights=counts, method="inverted_cdf")
        low, high = points.min(axis=0), points.max(axis=0)
        middle = np.where(third > first, third - first, high - low)
        least = np.maximum(_SHARPEST_EDGE * middle, _CLEARANCE * blur) + 4 * np.spacing(
            np.maximum(-low, high)
        )
        return cls(
            low - np.maximum(_TAIL_LENGTHS * (lower - low), least),
            high + np.maximum(_TAIL_LENGTHS * (high - upper), least),
        )

    def at_limits(self, low: Vector, high: Vector, middle: Vector) -> "Walls":
        """Move the walls up to known limits, which are NaN where there is none; `middle` is the columns' spread."""
        margin = _SHARPEST_EDGE * middle
        return Walls(np.fmax(self.low, low - margin), np.fmin(self.high, high + margin))

    def room(self, mean: Vector) -> Matrix:
        """Return the distances to the lower walls and to the upper ones, as two rows."""
        return np.array([mean - self.low, self.high - mean])

    def narrowed(self, mean: Vector, scale: Matrix, deviations: float = _CLEARANCE) -> Matrix:
        """Shrink a Gaussian's scale along each column until both walls are so many deviations away."""
        for column, room in enumerate(self.room(mean).min(axis=0)):
            if (spread := np.linalg.norm(scale[column])) * deviations > room:
                axis = scale[column] / spread
                # With the column along the first axis, shrinking is a product and no digits cancel.
                scale = scale @ np.linalg.qr(axis[:, None], mode="complete")[0]
                scale[column, 1:] = 0
                scale[:, 0] *= room / (deviations * spread)
        return triangulate(scale)[0]

    def spill(self, part: Component) -> Matrix:
        """Return a component's mass beyond each wall, laid out as `room` is."""
        reach = self.room(part.mean) / np.linalg.norm(part.scale, axis=1)
        mass = special.ndtr(-reach)
        if part.order:
            # A Hermite function of degree k dies away beyond root(4 k + 2) deviations.
            for j in np.flatnonzero(reach.min(axis=0) < np.sqrt(4 * part.order + 2) + _CLEARANCE):
                line = Mixture.of([1.0], [part.image(np.eye(part.dim)[[j]], np.zeros(1))])
                mass[:, j] = line_mass(
                    line, np.array([-np.inf, self.high[j]]), np.array([self.low[j], np.inf])
                )
        return mass


def confined(mixture: Mixture, points: Matrix, counts: Vector, walls: Walls, blur: Vector) -> Mixture:
    """Replace the components that spill most, until little mass is beyond any wall.

    `counts` are the points' weights in effective samples, and `blur` is a piece's least deviation in each column.
    """
    size = counts.sum()
    within = partial(_within, mixture, points, counts, walls, blur)
    strict = within(min(_MOST_SPILL, 1 / size))
    if strict is mixture or _BEARABLE_SPILL / size <= _MOST_SPILL:
        return strict
    # Gaussian pieces cannot bend as a series does, so a slight spill may be the price of following a curved cloud.
    return max(strict, within(_BEARABLE_SPILL / size), key=lambda fit: counts @ fit.logpdf(points))


def _within(
    mixture: Mixture, points: Matrix, counts: Vector, walls: Walls, blur: Vector, allowed: float
) -> Mixture:
    size = counts.sum()
    pieces = [_Piece(weight, part, weight * walls.spill(part)) for weight, part in mixture]
    if np.sum([piece.spill for piece in pieces], axis=0).max() <= allowed:
        return mixture
    log_density, splits = mixture.logpdf(points), 0

    def shares_of(piece: _Piece) -> Vector:
        return counts * np.exp(np.minimum(np.log(piece.weight) + piece.part.logpdf(points) - log_density, 0))

    # A refitted component keeps only the samples that it explains best, so the others must carry all of theirs.
    for index, piece in enumerate(pieces):
        if (gain := shares_of(piece).sum() / (size * piece.weight)) > _UNDERWEIGHT:
            pieces[index] = replace(piece, gain=gain)

    def fitted(shares: Vector, parent: Matrix, *, whole: bool = False) -> list[_Piece]:
        if (weight := shares.sum() / size) < _ROUNDING:
            return []
        part = _gaussian(points, shares, walls, parent, blur)
        if whole:
            # The width that the component had across a thin cloud was earned on held-out samples, and spills nowhere.
            spread = np.linalg.norm(part.scale, axis=1)
            across = Walls(-spread, spread).narrowed(np.zeros(len(spread)), parent, 1.0)
            part = replace(part, scale=_covering(part.scale, across))
        return [_Piece(weight, part, weight * walls.spill(part), shares)]

    while splits < _MOST_SPLITS:
        spills = np.array([piece.gain * piece.spill for piece in pieces])
        if (totals := spills.sum(axis=0)).max() <= allowed:
            break
        side, column = np.unravel_index(totals.argmax(), totals.shape)
        worst = pieces.pop(int(spills[:, side, column].argmax()))
        part = worst.part
        if worst.shares is None:
            pieces += fitted(shares_of(worst), part.scale, whole=True)
            continue
        splits += 1
        if halves := _halves(np.abs(points[:, column] - (walls.low, walls.high)[side][column]), worst.shares):
            pieces += [piece for half in halves for piece in fitted(half, part.scale)]
        else:
            part = Component.gaussian(part.mean, walls.narrowed(part.mean, part.scale))
            pieces.append(_Piece(worst.weight, part, np.zeros(totals.shape), worst.shares))
    return Mixture.of([piece.gain * piece.weight for piece in pieces], [piece.part for piece in pieces])


def extended(mixture: Mixture, points: Matrix, counts: Vector, walls: Walls, scale: Matrix) -> Mixture:
    """Give each lone outlier the mass that a fit denies it, in a Gaussian about as wide as `scale`.

    Cross-validation cannot reward a component on such a sample, since no fit that is scored on it has seen it.
    """
    if len(points) <= 2 * _TAIL_SAMPLES:
        return mixture
    order = np.argsort(points, axis=0)
    ranks = np.array([0, 1, _TAIL_SAMPLES])
    rows = np.stack([order[ranks], order[-1 - ranks]], axis=1)
    last, second, inner = points[rows, np.arange(mixture.dim)]
    lone = np.abs(last - second) > _TAIL_LENGTHS * np.abs(second - inner)
    lone &= second != inner  # Equal values measure no tail.
    if not lone.any():
        return mixture
    halfway, size = Walls(*(last + second) / 2), counts.sum()
    given = size * sum(weight * halfway.spill(part) for weight, part in mixture)
    denied = np.zeros(len(points))
    np.maximum.at(denied, rows[0][lone], (counts[rows[0]] - given)[lone])
    outliers = np.flatnonzero(denied)
    parts = [_gaussian(points[[row]], counts[[row]], walls, scale, np.zeros(mixture.dim)) for row in outliers]
    weights = [*mixture.weights * (size - denied.sum()), *denied[outliers]]
    return Mixture.of(weights, [*mixture.components, *parts])


@dataclass(frozen=True, eq=False)
class _Piece:
    """A weighted component, its mass beyond each wall and, once it is refitted, its share of each point.

    `gain` multiplies the weight of one that explains more samples than its weight says.
    """

    weight: float
    part: Component
    spill: Matrix
    shares: Vector | None = None
    gain: float = 1.0


def _gaussian(points: Matrix, shares: Vector, walls: Walls, parent: Matrix, blur: Vector) -> Component:
    """Match the moments of weighted points. Where they are few, the parent's scale fills in, if there is room."""
    count, anchor = shares.sum(), points[shares.argmax()]
    mean = anchor + shares @ (points - anchor) / count
    own = (points - mean) * np.sqrt(shares[:, None])
    prior = walls.narrowed(mean, parent).T * np.sqrt(PRIOR_SAMPLES)
    rows = np.vstack([own, prior]) / np.sqrt(count + PRIOR_SAMPLES)
    return Component.gaussian(mean, triangulate(gram_factor(np.vstack([rows, np.diag(blur)])).T)[0])


def _covering(first: Matrix, second: Matrix) -> Matrix:
    """Return a scale that is in every direction at least as wide as both."""
    axes, ratios, _ = np.linalg.svd(inverse_scale(first) @ second)
    return triangulate(first @ axes * np.maximum(ratios, 1))[0]


def _halves(distances: Vector, shares: Vector) -> list[Vector]:
    """Part the shares softly into those near a wall and those far from it, unless all are equally far.

    Pieces as wide as they are far from the wall can follow a long tail, so the split is in the log-distance.
    """
    logs = np.log(distances)
    logs -= shares @ logs / shares.sum()
    deviation = np.sqrt(shares @ logs**2 / shares.sum())
    if deviation < _ROUNDING:
        return []
    return [shares * special.expit(sign * _SHARPNESS * logs / deviation) for sign in (-1, 1)]
