"""Shape constraints as quadratic forms.

A factor C, with one column for each square, gives the density of ``X = C C' / |C|^2``. A mass or a moment is
``tr(A X)``, so each limit b becomes ``tr(C'(A - b I) C) <= 0`` or ``= 0``, whatever the length of C.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from snpcvx._arrays import Array, Mask, Matrix, Vector
from snpcvx._errors import InputError
from snpcvx.solvers.shapes import NEGLIGIBLE_MASS, RECENTRE, Mass, Moment, Shape, last_digits
from snpcvx.solvers.whitened import Whitened

CONTRADICTORY = (
    "No density of this order, in this frame, meets all the shape constraints. "
    "Loosen them, raise the order, or use min_degree=1."
)
ROUNDING = 1e-14
"""Below this, the value or an eigenvalue of a form of norm 1 cannot be told from 0."""
_INTEGRATION = 1e-9
"""The relative error of a mass matrix. A smaller difference between two of them is no constraint."""
_PARALLEL = 0.1
"""Forms at a smaller angle, in radians, make their multipliers crawl. Others are left as they are, since a tight
mass is easy to hold only while its form stays nearly semidefinite."""
_MOST_BLUR = 1e-2
"""The share of a form's norm that the last digits of the limits may decide. A second moment reaches it some
2e7 deviations from the origin, where it gives the variance to about a tenth."""
_PROJECTIONS = 8
"""Gauss-Newton doubles the digits at each step, so a projection that needs more started too far away."""


class _Form(NamedTuple):
    """One constraint, its derivative by each shape's limit (as a multiple of I), and the error of its matrix."""

    matrix: Matrix
    equal: bool
    owner: int
    slopes: Vector
    error: float

    @property
    def varies(self) -> bool:
        """Whether the value differs between densities, as that of a multiple of I does not."""
        return bool(np.abs(self.matrix - self.matrix[0, 0] * np.eye(len(self.matrix))).max() > self.error)

    def over(self, norm: float) -> _Form:
        return self._replace(matrix=self.matrix / norm, slopes=self.slopes / norm, error=self.error / norm)

    def beyond(self, others: Sequence[_Form]) -> tuple[_Form, Vector]:
        """Return what the form adds to others that it nearly repeats, and the share of each that was taken out.

        Far from the origin a second moment is almost a multiple of the mean, and the variance is the difference.
        """
        spanned = np.reshape([each.matrix for each in others], (len(others), self.matrix.size))
        shares = np.linalg.lstsq(spanned.T, self.matrix.ravel(), rcond=_INTEGRATION)[0]
        rest = self.matrix - (shares @ spanned).reshape(self.matrix.shape)
        if not np.abs(rest).max() < _PARALLEL * np.abs(self.matrix).max():
            return self, np.zeros(len(others))
        slopes = self.slopes - shares @ np.array([each.slopes for each in others])
        error = self.error + float(np.abs(shares) @ [each.error + ROUNDING for each in others])
        return self._replace(matrix=rest, slopes=slopes, error=error), shares * (np.abs(shares) > error)


def _stated(whitened: Whitened, shapes: Sequence[Shape]) -> Iterator[_Form]:
    """Yield a form for each limit, as the user gave it, but for those that no density can break."""
    for owner, shape in enumerate(shapes):
        (low, high), sign, centre = shape.limits, 1.0, Fraction(0)
        if isinstance(shape, Moment):
            (centre, matrix), accuracy = whitened.moment_parts(shape.powers), ROUNDING
        else:
            assert isinstance(shape, Mass)
            region = shape.region
            if low > 0.5:
                # A mass near 1 has no digits left for what it leaves out.
                region, low, high, sign = ~region, 1 - high, 1 - low, -1.0
            low, high = low if low > 0 else -np.inf, (high or NEGLIGIBLE_MASS) if high < 1 else np.inf
            matrix, accuracy = whitened.mass_matrix(region), _INTEGRATION
        for side, limit in [(1, high)] if low == high else [(1, high), (-1, low)]:
            if np.isfinite(limit):
                form = side * (matrix - float(Fraction(limit) - centre) * np.eye(len(matrix)))
                slopes = -side * sign * np.eye(1, len(shapes), owner)[0]
                if low == high or np.linalg.eigvalsh(form)[-1] > 0:
                    yield _Form(form, low == high, owner, slopes, accuracy * float(np.abs(matrix).max()))


@dataclass(frozen=True, eq=False)
class Forms:
    """Forms ``v[k] = tr(C' matrices[k] C)`` of norm 1, no two of them nearly parallel.

    The constraints are ``v[equal] = 0`` and ``limits @ v <= 0``. A row of `limits` picks out one form, unless its
    inequality nearly repeats others. ``slopes[k]`` turns the multiplier of form k into the slopes of the objective
    in the shapes' limits.
    """

    matrices: Array
    equal: Mask
    limits: Matrix
    slopes: Matrix

    @classmethod
    def of(cls, whitened: Whitened, shapes: Sequence[Shape]) -> Forms:
        stated = sorted(_stated(whitened, shapes), key=lambda form: not form.equal)
        kept: list[_Form] = []
        recipes = np.zeros((len(stated), len(stated)))
        for given, recipe in zip(stated, recipes, strict=True):
            form, recipe[: len(kept)] = given.beyond(kept)
            norm = float(np.abs(np.linalg.eigvalsh(form.matrix)).max())
            if norm > form.error + np.abs(form.slopes) @ last_digits(shapes) / _MOST_BLUR:
                recipe[len(kept)] = norm
                kept.append(form.over(norm))
            elif form.varies:
                raise InputError(
                    f"What {shapes[form.owner]!r} says is lost in the last digits of the limits. {RECENTRE}"
                )
        size, equal = whitened.design.size, np.array([form.equal for form in kept], bool)
        limits = recipes[:, : len(kept)] * ~equal
        limits = limits[limits.any(axis=1)]
        return cls(
            np.reshape([form.matrix for form in kept], (len(kept), size, size)),
            equal,
            limits / np.abs(limits).max(axis=1, keepdims=True, initial=0.0),
            np.reshape([form.slopes for form in kept], (len(kept), len(shapes))),
        )

    @cached_property
    def _separate(self) -> bool:
        return np.array_equal(self.limits, np.eye(len(self))[~self.equal])

    def onto_allowed(self, multipliers: Vector, units: Vector) -> Matrix:
        """Return the projection that takes `multipliers` to the nearest, in these `units`, with the right signs.

        Those are any for the equalities, plus a positive combination of the rows of `limits`.
        """
        if self._separate:
            return np.diag((self.equal | (multipliers > 0)).astype(float))
        rays = (self.limits / units).T
        rays = rays / np.linalg.norm(rays, axis=0)
        # The combination cancels where rays are nearly opposed, so it only tells which of them count.
        face = np.linalg.qr(rays[:, optimize.nnls(rays, multipliers / units)[0] > 0])[0]
        return np.diag(self.equal) + (face * units[:, None]) @ (face.T / units)

    def __len__(self) -> int:
        return len(self.matrices)

    def evaluate(self, factor: Array) -> tuple[Vector, Array]:
        """Return each form's value at a factor or a single series, and half its gradient."""
        pushes = self.matrices @ factor
        return pushes.reshape(len(self), factor.size) @ factor.ravel(), pushes

    def combined(self, multipliers: Vector) -> Matrix:
        return np.tensordot(multipliers, self.matrices, axes=1)

    def contradict(self, multipliers: Vector) -> bool:
        """Say whether the multipliers are Farkas' proof: a definite combination, which no density makes 0."""
        allowed = self.onto_allowed(multipliers, np.ones(len(self))) @ multipliers
        return bool(np.linalg.eigvalsh(self.combined(allowed))[0] > ROUNDING * np.abs(allowed).sum())

    def duals(self, multipliers: Vector) -> tuple[float, ...]:
        return tuple((multipliers @ self.slopes + 0.0).tolist())

    def projected(self, factor: Array, axes: Matrix) -> Array | None:
        """Return the nearest factor of length 1 that meets the forms to rounding, moving along `axes`."""
        stated = np.vstack([np.eye(len(self))[self.equal], self.limits])
        held = equal = np.arange(len(stated)) < self.equal.sum()
        for _ in range(_PROJECTIONS):
            factor = factor / np.linalg.norm(factor)
            values, pushes = self.evaluate(factor)
            # A limit with room to spare must not be pulled back to its edge, where another may forbid that.
            excess = np.where(equal, stated @ values, np.maximum(stated @ values, 0))
            if not (broken := np.abs(excess) > ROUNDING / 10).any():
                return factor
            held = held | broken
            rows = stated[held] @ (axes.T @ pushes.reshape(len(self), len(axes), -1)).reshape(len(self), -1)
            step = np.linalg.lstsq(rows, excess[held] / 2, rcond=100 * ROUNDING)[0]
            factor = factor - (axes @ step.reshape(len(axes), -1)).reshape(factor.shape)
        return None
