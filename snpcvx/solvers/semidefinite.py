"""The global bound: a semidefinite programme in low-rank form, its certificate, and rounding."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Matrix, Seed, Vector, as_count, as_finite, as_generator
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.solvers import newton
from snpcvx.solvers.problem import Problem, whitened_of
from snpcvx.solvers.signed import Outcome, SignedProblem
from snpcvx.solvers.solution import Solution, Status
from snpcvx.solvers.whitened import Whitened

_FIRST_RANK = 6
_ROUNDS = 12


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
        squares. ``objective - lower_bound`` is the accuracy of the bound.
    """

    best: Solution
    lower_bound: float
    gap: float
    density: Density
    objective: float
    rank: int
    status: Status
    iterations: int
    seconds: float

    def __repr__(self) -> str:
        return (
            f"GlobalSolution(best objective {self.best.objective:.6f}, lower bound {self.lower_bound:.6f}, "
            f"gap {self.gap:.2g}, rank {self.rank}, {self.status})"
        )


def _descend(whitened: Whitened, factor: Matrix, steps: int) -> tuple[Matrix, int]:
    """Minimise ``|C|^2 - sum w log |C'h|^2`` by L-BFGS; near the optimum its Hessian is at most 6."""
    from scipy import optimize

    design, weights = whitened.design, whitened.weights

    def loss(flat: Vector) -> tuple[float, Vector]:
        values = design.apply(flat.reshape(factor.shape))
        squares = np.maximum(np.einsum("rn,rn->n", values, values), 1e-300)
        pull = design.adjoint(values * (weights / squares))
        return flat @ flat - weights @ np.log(squares), 2 * (flat - pull.ravel())

    options = {"maxiter": steps, "maxcor": 12, "ftol": 0.0, "gtol": 1e-10}
    result = optimize.minimize(loss, factor.ravel(), jac=True, method="L-BFGS-B", options=options)
    left, singular, _ = np.linalg.svd(result.x.reshape(factor.shape), full_matrices=False)
    return left * (singular / np.linalg.norm(singular)), result.nit


def _certificate(whitened: Whitened, factor: Matrix) -> tuple[float, float, Matrix]:
    """Return the objective at ``X = C C'``, its greatest distance from the optimum, and ways down.

    With ``R = sum w h h' / (h'X h)``, Jensen's inequality puts the optimum within ``log(lambda_max(R))``.
    """
    squares = np.maximum(np.square(whitened.design.apply(factor)).sum(axis=0), 1e-300)
    eigenvalues, vectors = np.linalg.eigh(whitened.design.gram(whitened.weights / squares))
    slack = float(np.log(max(eigenvalues[-1], 1.0))) + 1e-12
    return float(-whitened.weights @ np.log(squares)), slack, vectors[:, eigenvalues > 1 + slack / 2][:, -4:]


def _bound(
    whitened: Whitened, start: Vector, tolerance: float, generator: np.random.Generator
) -> tuple[Matrix, float, float, int]:
    """Return a factor of the solution, its objective, the lower bound and the number of steps."""
    factor, size, steps = start[:, None], len(start), 0
    objective, slack, _ = _certificate(whitened, factor)
    lower = objective - slack
    added = generator.standard_normal((size, min(_FIRST_RANK, size) - 1)) * (0.2 / np.sqrt(size))
    for _ in range(_ROUNDS):
        if objective - lower <= tolerance:
            break
        factor, taken = _descend(whitened, np.hstack([factor, added]), 250)
        objective, slack, ways = _certificate(whitened, factor)
        lower, steps = max(lower, objective - slack), steps + taken
        lengths = np.linalg.norm(factor, axis=0)
        # With a column to spare the low rank hides nothing; without one, add the ways down.
        added = ways * min(0.1, np.sqrt(slack)) if lengths[-1] > 1e-2 or taken < 250 else ways[:, :0]
    return factor, objective, lower, steps


def _round(
    whitened: Whitened,
    factor: Matrix,
    best: Outcome,
    lower: float,
    tries: int,
    generator: np.random.Generator,
) -> Outcome:
    """Solve the sign patterns of combinations of the factor's columns, the most promising first."""
    design, weights = whitened.design, whitened.weights

    def objective(c: Vector) -> float:
        return float(np.log(c @ c) - 2 * weights @ np.log(np.maximum(np.abs(design.apply(c)), 1e-300)))

    rank = factor.shape[1]
    spreads = np.resize([0.3, 1.0, 3.0], 16 * tries)
    mixes = np.eye(rank, 1) + generator.standard_normal((rank, len(spreads))) * spreads
    starts = [factor[:, 0], *sorted((factor @ mixes).T, key=objective)]
    assert best.coefficients is not None
    value, seen = objective(best.coefficients), {np.packbits(np.ones(design.n, dtype=bool)).tobytes()}
    for start in starts:
        if len(seen) > tries or value - lower < 1e-7:
            break
        positive = design.apply(start) >= 0
        if (key := np.packbits(positive == positive[0]).tobytes()) in seen:
            continue
        seen.add(key)
        signed = SignedProblem(design, weights, np.where(positive, 1.0, -1.0), np.ones(design.size))
        found = newton.minimise(signed, start / np.linalg.norm(start))
        if found.coefficients is not None and (candidate := objective(found.coefficients)) < value:
            best, value = found, candidate
    return best


def solve_global(
    problem: Problem, *, tolerance: float = 1e-5, cells: int = 12, rng: Seed = 0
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
    whitened = whitened_of(problem)
    started = time.perf_counter()
    generator, tries = as_generator(rng), as_count(cells, "The number of cells")
    if not as_finite(tolerance, "The tolerance", ()) > 0:
        raise InputError(f"The tolerance must be positive, not {tolerance!r}.")
    design = whitened.design
    signed = SignedProblem(design, whitened.weights, 1.0, np.ones(design.size))
    best = newton.minimise(signed)
    if best.coefficients is None:
        best = Outcome(np.eye(1, design.size)[0], Status.inaccurate, best.iterations)
    assert best.coefficients is not None
    # L-BFGS alternates between SciPy's BLAS and NumPy's, whose threads would fight.
    with blas_threads(1):
        start = best.coefficients / np.linalg.norm(best.coefficients)
        factor, objective, lower, steps = _bound(whitened, start, tolerance, generator)
    best = _round(whitened, factor, best, lower, tries, generator)
    solution = whitened.solution(
        best,
        signed.gradient_norm(best.coefficients),
        stage="global",
        branch="",
        solver="newton",
        started=started,
    )
    if solution.objective < objective and best.coefficients is not None:
        factor, objective = best.coefficients[:, None], solution.objective
    return GlobalSolution(
        best=solution,
        lower_bound=lower,
        gap=solution.objective - lower,
        density=whitened.density(factor),
        objective=objective,
        rank=int((np.linalg.norm(factor, axis=0) > 1e-2).sum()),
        status=Status.optimal if objective - lower <= tolerance else Status.inaccurate,
        iterations=steps,
        seconds=time.perf_counter() - started,
    )
