"""The global stage: a bound over all sign patterns, and the search for a single square near it."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from snpcvx._arrays import Matrix, Seed, Vector, as_count, as_finite, as_generator
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.solvers import newton, square
from snpcvx.solvers.bounding import LEAST_COLUMN, LEAST_SQUARE, Bound, bound
from snpcvx.solvers.forms import CONTRADICTORY, Forms
from snpcvx.solvers.problem import Problem, whitened_of
from snpcvx.solvers.shapes import Shapes, as_shapes, reading
from snpcvx.solvers.signed import Outcome, SignedProblem
from snpcvx.solvers.solution import ACCURACY, Solution, Status, Terms

if TYPE_CHECKING:
    import pandas as pd

_SPREADS = (0.3, 1.0, 3.0)
"""How far the random mixes stray from the factor's leading column: from a few changed signs to unrelated ones."""
_MIXES_A_TRY = 16
"""The mixes scored for each sign pattern solved. A score is one pass over the samples, and a solve some dozens."""
_CLOSED_GAP = ACCURACY / 10
"""A square this near to the bound is the global optimum, with room for its own solve's error."""
_NO_DENSITY = (
    "No density was found that meets the shape constraints, and no proof that there is none. "
    "They are at the edge of what this order allows: loosen them, or raise the order."
)
_NO_SQUARE = (
    "No single square was found that meets the shape constraints. Use the sum of squares, or raise the order."
)


@dataclass(frozen=True, eq=False, repr=False)
class GlobalSolution:
    """The best single square found, and how far from the global optimum it can be.

    Attributes
    ----------
    best
        The best single-square fit: the exact optimum of the best sign pattern tried.
    lower_bound
        No polynomial of this order, and no sum of squares, has a lower objective. It holds even if the solver
        stopped early.
    gap
        ``best.objective - lower_bound``. Near 0, it certifies `best` as the global optimum.
    density, objective, rank
        The sum-of-squares density that solves the semidefinite programme, its objective, and its number of
        squares. ``objective - lower_bound`` is the accuracy of the bound. If no density was found to meet
        the shape constraints, it is None and the objective is infinite.
    message
        Why the bound failed or stopped short. `best` has its own.
    duals
        One for each shape constraint: the slope of `objective` in that constraint's limit.
    """

    best: Solution
    lower_bound: float
    gap: float
    density: Density | Any  # Any stands for None, as in FitResult.
    objective: float
    rank: int
    status: Status
    iterations: int
    seconds: float
    message: str = ""
    duals: tuple[float, ...] = ()
    _certificates: tuple[tuple[float, ...], ...] = ()

    @property
    def history(self) -> pd.DataFrame:
        """The ``iteration``, ``objective``, ``lower_bound`` and ``seconds`` at each certificate of the bound."""
        import pandas as pd

        return pd.DataFrame(self._certificates, columns=["iteration", "objective", "lower_bound", "seconds"])

    def __repr__(self) -> str:
        return (
            f"GlobalSolution(best objective {self.best.objective:.6f}, lower bound {self.lower_bound:.6f}, "
            f"gap {self.gap:.2g}, rank {self.rank}, {self.status})"
        )


def _objective(signed: SignedProblem, c: Vector | None) -> float:
    """Return the nonlinear objective of a series, whatever its signs."""
    if c is None:
        return np.inf
    return float(
        np.log(c @ c) - 2 * signed.weights @ np.log(np.maximum(np.abs(signed.design.apply(c)), LEAST_SQUARE))
    )


def _starts(
    signed: SignedProblem, factor: Matrix, tries: int, generator: np.random.Generator
) -> list[Vector]:
    """Return combinations of the factor's columns, the most promising first."""
    rank = factor.shape[1]
    spreads = np.resize(_SPREADS, _MIXES_A_TRY * tries)
    mixes = np.eye(rank, 1) + generator.standard_normal((rank, len(spreads))) * spreads
    return [factor[:, 0], *sorted((factor @ mixes).T, key=lambda c: _objective(signed, c))]


def _round(
    signed: SignedProblem,
    forms: Forms,
    found: Bound,
    best: Outcome,
    tries: int,
    generator: np.random.Generator,
) -> Outcome:
    """Solve the sign patterns that the bound's factor suggests, and keep the best."""
    assert found.factor is not None
    value = _objective(signed, best.coefficients)
    # Under constraints a pattern has several optima, so the positive one is worth a second start.
    seen = set() if len(forms) else {np.packbits(np.ones(signed.design.n, dtype=bool)).tobytes()}
    limit = len(seen) + tries
    for start in _starts(signed, found.factor, tries, generator):
        if len(seen) >= limit or value - found.lower < _CLOSED_GAP:
            break
        positive = signed.design.apply(start) >= 0
        if (key := np.packbits(positive == positive[0]).tobytes()) in seen:
            continue
        seen.add(key)
        pattern = replace(signed, signs=np.where(positive, 1.0, -1.0))
        outcome = newton.minimise(pattern, start / np.linalg.norm(start))
        if len(forms) and _objective(signed, outcome.coefficients) < value:
            inside = start if pattern.margins(start).min() > 0 else outcome.coefficients
            outcome = square.minimise(pattern, forms, inside, found.multipliers, value)
        if (candidate := _objective(signed, outcome.coefficients)) < value:
            best, value = outcome, candidate
    return best


def _ending(found: Bound, tolerance: float) -> tuple[Status, str]:
    if found.factor is None:
        return (Status.infeasible, CONTRADICTORY) if found.contradictory else (Status.failed, _NO_DENSITY)
    if (gap := found.objective - found.lower) <= tolerance:
        return Status.optimal, ""
    return Status.inaccurate, f"The bound holds, but may lie {gap:.1e} below the best one. Try another rng."


def solve_global(
    problem: Problem, *, tolerance: float = 1e-5, cells: int = 12, rng: Seed = 0, shape: Shapes | None = None
) -> GlobalSolution:
    """Bound the likelihood over every sign pattern, and search for the best single square.

    The bound minimises ``-sum w log(h'X h)`` over positive semidefinite X of trace 1, in the form ``X = C C'``.

    Parameters
    ----------
    problem : Problem
        The samples and the basis.
    tolerance : float
        The accuracy wanted of the bound.
    cells : int
        The most sign patterns to solve, beside the positive one.
    rng : int, numpy.random.Generator or None
        Seeds the bound's starting point and the choice of sign patterns.
    shape : list of Mass and Moment, optional
        Constraints on the density. The bound, its density and the best square all respect them. If they
        contradict each other, the status is ``infeasible``.

    Returns
    -------
    GlobalSolution
        The `best` single square, the `lower_bound` on every objective, and the `gap` between them.

    Examples
    --------
    >>> import snpcvx as snp
    >>> found = snp.solve_global(snp.Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=4))
    >>> found.lower_bound <= found.objective <= found.best.objective + 1e-5
    True
    """
    whitened, shapes = whitened_of(problem), as_shapes(shape)
    started = time.perf_counter()
    generator, tries = as_generator(rng), as_count(cells, "The number of cells")
    if not as_finite(tolerance, "The tolerance", ()) > 0:
        raise InputError(f"The tolerance must be positive, not {tolerance!r}.")
    forms = Forms.of(whitened, shapes)
    signed = SignedProblem(whitened.design, whitened.weights, 1.0, np.ones(whitened.design.size))
    best = newton.solve(signed)
    if (start := best.coefficients) is None:
        best = best._replace(coefficients=(start := signed.gaussian), status=Status.inaccurate)
    # L-BFGS alternates between SciPy's BLAS and NumPy's, whose threads would fight.
    with blas_threads(1):
        found = bound(whitened, forms, start / np.linalg.norm(start), tolerance, generator)
    if found.factor is None:
        status, message = _ending(found, tolerance)
        best = Outcome(None, status, 0, message)
    else:
        if len(forms):
            best = square.minimise(signed, forms, start)
        best = _round(signed, forms, found, best, tries, generator)
        if best.coefficients is None:
            best = best._replace(status=Status.failed, message=_NO_SQUARE)
        elif not len(forms):
            pattern = replace(signed, signs=np.sign(signed.design.apply(best.coefficients)))
            best = best._replace(
                gradient_norm=pattern.gradient_norm(best.coefficients), duals=forms.duals(np.zeros(0))
            )
    solution = whitened.solution(
        best, Terms(shape=shapes), stage="global", branch="mixed", solver="newton", started=started
    )
    if solution.objective < found.objective and best.coefficients is not None:
        found.factor, found.objective = best.coefficients[:, None], solution.objective
    status, message = _ending(found, tolerance)
    lower = np.inf if status == Status.infeasible else found.lower
    duals = () if found.factor is None else forms.duals(found.multipliers)
    return GlobalSolution(
        best=solution,
        lower_bound=lower,
        gap=np.inf if solution.theta is None else solution.objective - lower,
        density=None if found.factor is None else whitened.density(found.factor),
        objective=found.objective,
        rank=0 if found.factor is None else int((np.linalg.norm(found.factor, axis=0) > LEAST_COLUMN).sum()),
        status=status,
        iterations=found.iterations,
        seconds=time.perf_counter() - started,
        message=message or reading(shapes, duals),
        duals=duals,
        _certificates=tuple((*row, clock - started) for *row, clock in found.certificates),
    )
