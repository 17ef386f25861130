"""The semidefinite programme in low-rank form, and its certificate."""

import time
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from snpcvx._arrays import Matrix, Vector
from snpcvx.solvers.forms import ROUNDING, Forms
from snpcvx.solvers.lagrangian import MOST_ROUNDS, Penalty, Rounds
from snpcvx.solvers.whitened import Whitened

_FIRST_RANK = 6
"""Solutions mostly have rank 1 to 4, and a column to spare shows that the low rank hides nothing."""
_FREE_ROUNDS, _STEPS = 12, 250
"""The rounds of a solve without constraints, and the L-BFGS steps between two certificates."""
_FINEST_SLOPE, _FIRST_SLOPE, _SLOPE_FALL = 1e-10, 3e-3, 0.1
"""Where L-BFGS stops. While the multipliers are still wrong, more digits would be wasted."""
LEAST_COLUMN = 1e-2
"""A shorter column of the factor does not count towards its rank."""
LEAST_SQUARE = 1e-300
"""Stands for 0 under a logarithm, so that a series that vanishes at a sample has a huge objective and no NaN."""
_MEMORY = 12
"""The pairs that L-BFGS keeps. More save few steps on so well conditioned a problem, and each step costs more."""
_MARGIN = 1e-12
"""Taken off each lower bound, to cover the rounding of the sums over the samples."""
_MOST_WAYS = 4
"""The columns that a round may add: the usual rank of a solution. Each makes every later step dearer."""
_FIRST_COLUMN, _LONGEST_COLUMN = 0.2, 0.1
"""The length of the first, random columns, and the most for later ones: enough to leave the saddle at 0, and
little enough to keep what the other columns have gained."""


@dataclass(eq=False)
class Bound:
    """The best factor that meets the constraints, if any, and the highest lower bound so far."""

    factor: Matrix | None = None
    objective: float = np.inf
    lower: float = -np.inf
    multipliers: Vector = field(default_factory=lambda: np.zeros(0))
    contradictory: bool = False
    iterations: int = 0
    certificates: list[tuple[int, float, float, float]] = field(default_factory=list)
    """The iterations, the objective, the lower bound and the clock, as each was made."""


def _squares(whitened: Whitened, factor: Matrix) -> Vector:
    return np.maximum(np.square(whitened.design.apply(factor)).sum(axis=0), LEAST_SQUARE)


def _descend(whitened: Whitened, factor: Matrix, penalty: Penalty | None, slope: float) -> tuple[Matrix, int]:
    """Minimise ``|C|^2 - sum w log |C'h|^2`` and any penalty by L-BFGS; near the optimum the first has a Hessian
    of at most 6."""
    design, weights = whitened.design, whitened.weights

    def loss(flat: Vector) -> tuple[float, Vector]:
        c = (
            flat.reshape(factor.shape)
            if penalty is None
            else factor + penalty.axes @ flat.reshape(factor.shape)
        )
        values = design.apply(c)
        squares = np.maximum(np.einsum("rn,rn->n", values, values), LEAST_SQUARE)
        value, half = (
            np.vdot(c, c) - weights @ np.log(squares),
            c - design.adjoint(values * (weights / squares)),
        )
        if penalty is not None:
            added, push = penalty.evaluate(c)
            value, half = value + added, penalty.axes.T @ (half + push)
        return value, 2 * half.ravel()

    options = {"maxiter": _STEPS, "maxcor": _MEMORY, "ftol": 0.0, "gtol": slope}
    start = factor.ravel() if penalty is None else np.zeros(factor.size)
    result = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    found = result.x.reshape(factor.shape)
    return found if penalty is None else factor + penalty.axes @ found, result.nit


def _certificate(whitened: Whitened, factor: Matrix, forces: Matrix | float) -> tuple[float, float, Matrix]:
    """Return a lower bound from any ``X = C C'`` of trace 1, its distance below X's objective, and ways down.

    With ``R = sum w h h' / (h'X h)``, Jensen's inequality keeps any Y's objective above X's less ``log tr(R Y)``.
    If Y meets the constraints, their `forces` have ``tr(F Y) <= 0``, so that trace is at most ``lambda_max(R - F)``.
    """
    squares = _squares(whitened, factor)
    eigenvalues, vectors = np.linalg.eigh(whitened.design.gram(whitened.weights / squares) - forces)
    # An eigenvalue is only as exact as the largest in size, which a huge multiplier can be.
    top = max(eigenvalues[-1], 0.0) + ROUNDING * np.abs(eigenvalues).max()
    slack = float(np.log(top)) + _MARGIN
    ways = vectors[:, eigenvalues > 1 + max(slack, 0.0) / 2][:, -_MOST_WAYS:]
    return float(-whitened.weights @ np.log(squares)) - slack, max(slack, 0.0), ways


def bound(
    whitened: Whitened, forms: Forms, start: Vector, tolerance: float, generator: np.random.Generator
) -> Bound:
    """Solve the programme from a single series of length 1."""
    found, rounds, factor, size = Bound(), Rounds(forms), start[:, None], len(start)

    def record(axes: Matrix) -> tuple[float, Matrix]:
        lower, slack, ways = _certificate(whitened, factor, forms.combined(rounds.multipliers))
        found.lower, found.multipliers = max(found.lower, lower), rounds.multipliers
        if (met := forms.projected(factor, axes)) is not None and (
            objective := float(-whitened.weights @ np.log(_squares(whitened, met)))
        ) < found.objective:
            found.factor, found.objective = met, objective
        found.certificates.append((found.iterations, found.objective, found.lower, time.perf_counter()))
        return slack, ways

    record(np.eye(size))
    added = generator.standard_normal((size, min(_FIRST_RANK, size) - 1)) * (_FIRST_COLUMN / np.sqrt(size))
    for number in range(MOST_ROUNDS if len(forms) else _FREE_ROUNDS):
        if found.objective - found.lower < tolerance and (rounds.settled or not len(forms)):
            break
        factor = np.hstack([factor, added])
        penalty = rounds.penalty(factor) if len(forms) else None
        slope = max(_FIRST_SLOPE * _SLOPE_FALL**number, _FINEST_SLOPE) if penalty else _FINEST_SLOPE
        factor, taken = _descend(whitened, factor, penalty, slope)
        found.iterations += taken
        if penalty is not None:
            rounds.advance(penalty, factor)
            found.contradictory = rounds.contradictory
            if rounds.contradictory or rounds.hopeless(factor):
                break
        left, lengths, _ = np.linalg.svd(factor, full_matrices=False)
        lengths /= np.linalg.norm(lengths)
        factor = left * lengths
        slack, ways = record(np.eye(size) if penalty is None else penalty.axes)
        # With a column to spare the low rank hides nothing; without one, add the ways down.
        wanted = lengths[-1] > LEAST_COLUMN or (taken < _STEPS and (rounds.settled or penalty is None))
        added = ways * min(_LONGEST_COLUMN, np.sqrt(slack)) if wanted else ways[:, :0]
    return found
