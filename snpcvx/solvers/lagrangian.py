"""The augmented Lagrangian that enforces the forms of shape constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Array, Matrix, Vector
from snpcvx.solvers.forms import ROUNDING, Forms

MOST_ROUNDS = 60
"""A tight mass falls about tenfold in a round, and the multipliers then settle in three or four."""
_STIFFNESS = 15.0
"""The penalty's curvature over the likelihood's. The multipliers' error falls by about this factor in a round,
and a round of L-BFGS gets longer with it."""
_FIRMEST = 1e3
"""The most by which the stiffness is raised where the multipliers stall, as they do under nearly parallel forms."""
_SETTLED = 1e-3
"""Multipliers that change by less than this share in a round are taken as found."""
_LEAST_SHIFT = 1e-6
"""So are those whose change shifts the fit by less than this, which serves for multipliers that are truly near 0."""
_FIRMING = 3.0
"""The factor on the stiffness after a round that did not halve the multipliers' move."""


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
        stiffness = firmness * _STIFFNESS / np.maximum(2 * softness, ROUNDING**2)
        return cls(forms, multipliers, stiffness, axes, factor, (values, pushes))

    def forms_at(self, factor: Array) -> tuple[Vector, Array]:
        """Evaluate the forms by their change since the origin; a huge multiplier would magnify their rounding."""
        (values, pushes), step = self.at_origin, factor - self.origin
        squares, turns = self.forms.evaluate(step)
        return values + 2 * pushes.reshape(len(values), -1) @ step.ravel() + squares, pushes + turns

    def updated(self, values: Vector) -> tuple[Vector, Matrix]:
        """Return the multipliers at which the Lagrangian has this penalty's gradient, and the projection to them."""
        raised = self.multipliers + self.stiffness * values
        onto = self.forms.onto_allowed(raised, np.sqrt(self.stiffness))
        return onto @ raised, onto

    def evaluate(self, factor: Array) -> tuple[float, Array]:
        """Return the terms' sum, and half its gradient."""
        values, pushes = self.forms_at(factor)
        raised, onto = self.updated(values)
        # This is the multipliers' move over the stiffness, in a form that does not cancel when they are huge.
        counted = values @ onto + (onto @ self.multipliers - self.multipliers) / self.stiffness
        return float(counted @ (self.multipliers + raised)) / 2, np.tensordot(raised, pushes, axes=1)

    def half_hessian(self, c: Vector) -> Matrix:
        values, pushes = self.forms_at(c)
        raised, onto = self.updated(values)
        return self.forms.combined(raised) + 2 * pushes.T @ (onto * self.stiffness) @ pushes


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
        self.multipliers = penalty.updated(penalty.forms_at(factor)[0])[0]
        moves = self.multipliers - penalty.multipliers
        least = _LEAST_SHIFT * np.sqrt(penalty.stiffness / self._firmness)
        self.settled = bool(np.all(np.abs(moves) <= _SETTLED * np.abs(self.multipliers) + least))
        self.contradictory = self.forms.contradict(self.multipliers) or self.forms.contradict(moves)
        progress = float(np.linalg.norm(moves / np.sqrt(penalty.stiffness * self._firmness)))
        if not self.settled and progress > self._last / 2:
            self._firmness = min(_FIRMING * self._firmness, _FIRMEST)
        self._last = progress

    def hopeless(self, factor: Array) -> bool:
        """Say whether the factor is shrinking to 0, which meets every form when no density does."""
        return bool(np.vdot(factor, factor) < ROUNDING)
