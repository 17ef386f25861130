"""Shape constraints as quadratic forms, and the augmented Lagrangian that enforces them.

A factor C, with one column for each square, gives the density of ``X = C C' / |C|^2``. A mass or a moment is
``tr(A X)``, so each limit b becomes ``tr(C'(A - b I) C) <= 0`` or ``= 0``, whatever the length of C.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector
from snpcvx.solvers.shapes import NEGLIGIBLE_MASS, Mass, Moment, Shape
from snpcvx.solvers.whitened import Whitened

CONTRADICTORY = (
    "No density of this order, in this frame, meets all the shape constraints. "
    "Loosen them, raise the order, or use min_degree=1."
)
MOST_ROUNDS = 60
"""A tight mass falls about tenfold in a round, and the multipliers then settle in three or four."""
_STIFFNESS = 15.0
"""The penalty's curvature over the likelihood's. The multipliers' error falls by about this factor in a round,
and a round of L-BFGS gets longer with it."""
_FIRMEST = 1e3
"""The most by which the stiffness is raised where the multipliers stall, as they do under nearly parallel forms."""
_SETTLED = 1e-3
"""Multipliers that change by less than this share in a round are taken as found."""
_ROUNDING = 1e-14
"""Below this, the value or an eigenvalue of a form of norm 1 cannot be told from 0."""
_PROJECTIONS = 8
"""Gauss-Newton doubles the digits at each step, so a projection that needs more started too far away."""


@dataclass(frozen=True, eq=False)
class Forms:
    """The constraints ``tr(C' matrices[k] C) <= 0``, or ``= 0`` where `equal`; each matrix has norm 1.

    Form k comes from the shape `owners[k]`, of `count` in all, and ``slopes[k]`` turns its multiplier into the
    slope of the objective in that shape's limit.
    """

    matrices: Array
    equal: Mask
    owners: Indices
    slopes: Vector
    count: int

    @classmethod
    def of(cls, whitened: Whitened, shapes: Sequence[Shape]) -> Forms:
        size = whitened.design.size
        matrices, equal, owners, slopes = [], [], [], []
        for owner, shape in enumerate(shapes):
            matrix, low, high, sign = _stated(whitened, shape)
            for side, limit in [(1, high)] if low == high else [(1, high), (-1, low)]:
                if not np.isfinite(limit):
                    continue
                form = side * (matrix - limit * np.eye(size))
                # A form that is all rounding error is met by every density.
                if (norm := np.abs(np.linalg.eigvalsh(form)).max()) > _ROUNDING * abs(limit):
                    matrices.append(form / norm)
                    equal.append(low == high)
                    owners.append(owner)
                    slopes.append(-side * sign / norm)
        stacked = np.reshape(matrices, (len(equal), size, size))
        return cls(stacked, np.array(equal, bool), np.array(owners, np.intp), np.array(slopes), len(shapes))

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
        allowed = np.where(self.equal, multipliers, np.maximum(multipliers, 0))
        return bool(np.linalg.eigvalsh(self.combined(allowed))[0] > _ROUNDING * np.abs(allowed).sum())

    def duals(self, multipliers: Vector) -> tuple[float, ...]:
        return tuple(np.bincount(self.owners, self.slopes * multipliers, self.count).astype(float).tolist())

    def projected(self, factor: Array, axes: Matrix) -> Array | None:
        """Return the nearest factor of length 1 that meets the forms to rounding, moving along `axes`."""
        held = self.equal.copy()
        for _ in range(_PROJECTIONS):
            factor = factor / np.linalg.norm(factor)
            values, pushes = self.evaluate(factor)
            if not (broken := np.where(self.equal, np.abs(values), values) > _ROUNDING / 10).any():
                return factor
            held |= broken
            rows = (axes.T @ pushes[held].reshape(held.sum(), len(axes), -1)).reshape(held.sum(), -1)
            # A limit with room to spare must not be pulled back to its edge, where another may forbid that.
            wanted = np.where(self.equal, values, np.maximum(values, 0))[held]
            step = np.linalg.lstsq(rows, wanted / 2, rcond=1e-12)[0]
            factor = factor - (axes @ step.reshape(len(axes), -1)).reshape(factor.shape)
        return None


def _stated(whitened: Whitened, shape: Shape) -> tuple[Matrix, float, float, float]:
    """Return a shape's matrix and limits, and -1 if they are those of the complement, else 1."""
    low, high = shape.limits
    if isinstance(shape, Moment):
        return whitened.moment_matrix(shape.powers), low, high, 1.0
    assert isinstance(shape, Mass)
    region, sign = shape.region, 1.0
    if low > 0.5:
        # A mass near 1 has no digits left for what it leaves out.
        region, low, high, sign = ~region, 1 - high, 1 - low, -1.0
    low, high = low if low > 0 else -np.inf, high or NEGLIGIBLE_MASS
    return whitened.mass_matrix(region), low, high if high < 1 else np.inf, sign


@dataclass(frozen=True, eq=False)
class Penalty:
    """The forms' terms in the augmented Lagrangian, for one round.

    A tight limit on a mass has a huge multiplier, which makes some directions stiff. Along `axes` they are not.
    """

    forms: Forms
    multipliers: Vector
    stiffness: Vector
    axes: Matrix
    origin: Array
    at_origin: tuple[Vector, Array]

    @classmethod
    def at(cls, forms: Forms, multipliers: Vector, factor: Array, firmness: float = 1.0) -> Penalty:
        """Return the penalty for a round that starts at `factor`, made `firmness` times as stiff as usual."""
        eigenvalues, vectors = np.linalg.eigh(forms.combined(multipliers))
        axes = vectors / np.sqrt(1 + np.maximum(eigenvalues, 0))
        values, pushes = forms.evaluate(factor)
        softness = np.square(axes.T @ pushes.reshape(len(forms), len(axes), -1)).sum(axis=(1, 2))
        stiffness = firmness * _STIFFNESS / np.maximum(2 * softness, _ROUNDING**2)
        return cls(forms, multipliers, stiffness, axes, factor, (values, pushes))

    def forms_at(self, factor: Array) -> tuple[Vector, Array]:
        """Evaluate the forms by their change since the origin; a huge multiplier would magnify their rounding."""
        (values, pushes), step = self.at_origin, factor - self.origin
        squares, turns = self.forms.evaluate(step)
        return values + 2 * pushes.reshape(len(values), -1) @ step.ravel() + squares, pushes + turns

    def updated(self, values: Vector) -> Vector:
        """Return the multipliers at which the Lagrangian has this penalty's gradient."""
        raised = self.multipliers + self.stiffness * values
        return np.where(self.forms.equal, raised, np.maximum(raised, 0))

    def evaluate(self, factor: Array) -> tuple[float, Array]:
        """Return the terms' sum, and half its gradient."""
        values, pushes = self.forms_at(factor)
        raised = self.updated(values)
        counted = np.where(raised != 0, values, -self.multipliers / self.stiffness)
        return float(counted @ (self.multipliers + raised)) / 2, np.tensordot(raised, pushes, axes=1)

    def half_hessian(self, c: Vector) -> Matrix:
        values, pushes = self.forms_at(c)
        raised = self.updated(values)
        return self.forms.combined(raised) + 2 * (pushes.T * (self.stiffness * (raised != 0))) @ pushes


class Rounds:
    """The outer loop of the augmented Lagrangian: the multipliers, and how hard to press."""

    def __init__(self, forms: Forms, multipliers: Vector | None = None) -> None:
        self.forms = forms
        self.multipliers = np.zeros(len(forms)) if multipliers is None else multipliers
        self.settled = self.contradictory = False
        self._firmness, self._last = 1.0, np.inf

    def penalty(self, factor: Array) -> Penalty:
        return Penalty.at(self.forms, self.multipliers, factor, self._firmness)

    def advance(self, penalty: Penalty, factor: Array) -> None:
        """Take the multipliers from the minimiser of a round."""
        self.multipliers = penalty.updated(penalty.forms_at(factor)[0])
        moves = self.multipliers - penalty.multipliers
        # The second term is the move that shifts the fit by a millionth, for multipliers that are truly near 0.
        least = 1e-6 * np.sqrt(penalty.stiffness / self._firmness)
        self.settled = bool(np.all(np.abs(moves) <= _SETTLED * np.abs(self.multipliers) + least))
        self.contradictory = self.forms.contradict(self.multipliers) or self.forms.contradict(moves)
        progress = float(np.linalg.norm(moves / np.sqrt(penalty.stiffness * self._firmness)))
        if not self.settled and progress > self._last / 2:
            self._firmness = min(3 * self._firmness, _FIRMEST)
        self._last = progress

    def hopeless(self, factor: Array) -> bool:
        """Say whether the factor is shrinking to 0, which meets every form when no density does."""
        return bool(np.vdot(factor, factor) < _ROUNDING)
