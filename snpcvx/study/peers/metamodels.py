"""OpenTURNS' sparse polynomial chaos and Gaussian process, tuned for each output by leave-one-out.

OpenTURNS fits them. NumPy evaluates them from its coefficients, which is several times faster.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from snpcvx._arrays import Matrix, Vector, row_blocks
from snpcvx.simulation import Runs
from snpcvx.study.peers.specialists import (
    LENGTH_BOUNDS,
    MOST_LENGTHS,
    NoAnswer,
    Predictor,
    Task,
    standardised,
)

_EXACT = 1e-14
"""A leave-one-out error, as a share of the variance, at which the search for a better fit ends."""
_NORMS = (0.5, 0.75, 1.0)
"""The q-norms that truncate a chaos. The lower, the fewer of its terms join several inputs."""
_MOST_DEGREE, _MOST_TERMS = 20, 1000
"""The largest basis from which least-angle regression picks. Its time grows with the terms."""
_PATIENCE = 3
"""The degrees without gain that end the search. An even or odd model gains only at every second one."""
_STARTS = (0.5, 1, 2, 4, 8, 16, 32, 64)
"""The likeliest of these lengths starts the search. From a fixed one it often ends at a poor local optimum."""
_SEARCH = {"maxiter": 25, "ftol": 1e-4, "eps": 1e-3}
"""For the logarithms of the lengths. The long step of the differences stays above the likelihood's rounding."""
_BLOCK = 2**14
"""The kernel's entries that are found at once, so that its several temporaries stay in the cache."""
_NUGGET = 1e-10
"""Added to a kernel's diagonal. Less would extrapolate better, but leave long lengths a noisy likelihood."""


@dataclass(frozen=True)
class _Fit:
    error: float
    function: Callable[[Matrix], Vector]
    choice: str


Fitter = Callable[[ModuleType, Task, Matrix, Matrix], Iterator[_Fit]]


def sparse_chaos(ot: ModuleType, task: Task, x: Matrix, y: Matrix) -> Iterator[_Fit]:
    """Yield least-angle regressions on ever larger bases, with their corrected leave-one-out errors."""
    laws = [getattr(ot, each.law)(*each.shapes, *each.parameters) for each in task.variables]
    families = [getattr(ot, f"{each.polynomials}Factory")(*each.shapes) for each in task.variables]
    joint = ot.JointDistribution(laws)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    for norm in _NORMS:
        order = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), norm)
        basis = ot.OrthogonalProductPolynomialFactory(families, order)
        least, best_degree = np.inf, 0
        for degree in range(1, _MOST_DEGREE + 1):
            if degree > best_degree + _PATIENCE or _too_many_terms(len(laws), degree, norm):
                break
            terms = ot.FixedStrategy(basis, order.getBasisSizeFromTotalDegree(degree))
            chaos = ot.FunctionalChaosAlgorithm(x, y, joint, terms, ot.LeastSquaresStrategy(selection))
            chaos.run()
            result = chaos.getResult()
            if (error := min(result.getErrorHistory(), default=np.inf)) < least:
                least, best_degree = error, degree
                choice = f"degree {degree}, q {norm:g}, {len(result.getIndices())} terms"
                yield _Fit(error, partial(chaos_values, result), choice)


def chaos_values(result: Any, x: Matrix) -> Vector:
    """Evaluate a `FunctionalChaosResult` whose inputs have mean 0 and deviation 1."""
    basis = result.getOrthogonalBasis().getImplementation()
    degrees = np.array([list(basis.getEnumerateFunction()(k)) for k in result.getIndices()])
    tables = []
    for family, column, most in zip(
        basis.getPolynomialFamilyCollection(), x.T, degrees.max(axis=0), strict=True
    ):
        measure = family.getMeasure()
        z = measure.getMean()[0] + measure.getStandardDeviation()[0] * column
        table = [np.zeros(len(x)), np.ones(len(x))]
        for a, b, c in map(family.getRecurrenceCoefficients, range(most)):
            table.append((a * z + b) * table[-1] + c * table[-2])
        tables.append(table[1:])
    values = np.zeros(len(x))
    for term, (coefficient,) in zip(degrees, result.getCoefficients(), strict=True):
        values += math.prod((tables[k][term[k]] for k in np.flatnonzero(term)), start=coefficient)
    return values


def _too_many_terms(dim: int, degree: int, norm: float) -> bool:
    """Count a basis without listing it, as OpenTURNS would: with many inputs it may have millions of terms."""
    costs, used = np.arange(degree + 1) ** norm, np.zeros(1)
    for _ in range(dim):
        used = (used[:, None] + costs).ravel()
        if len(used := used[used <= costs[-1] + 1e-9]) > _MOST_TERMS:
            return True
    return False


def gaussian_process(ot: ModuleType, task: Task, x: Matrix, y: Matrix) -> Iterator[_Fit]:
    """Yield Matern processes on a linear and a constant trend, then a Gaussian kernel on the better trend."""
    errors = {}
    for trend in ("linear", "constant") if len(x) >= 2 * (x.shape[1] + 1) else ("constant",):
        # A kernel that turns out singular raises one of these, and the others may still do.
        with suppress(RuntimeError, TypeError, ValueError):
            yield (fit := _process(ot, x, y, "Matern 5/2", trend))
            errors[trend] = fit.error
    with suppress(RuntimeError, TypeError, ValueError):
        yield _process(ot, x, y, "Gaussian", min(errors, key=errors.__getitem__, default="constant"))


def fitted_process(ot: ModuleType, x: Matrix, y: Matrix, kernel: str, trend: str) -> Any:
    """Return the `GaussianProcessRegressionResult` at the likeliest lengths."""
    dim = x.shape[1]
    ones = np.ones(dim if dim <= MOST_LENGTHS else 1)
    basis = (ot.LinearBasisFactory if trend == "linear" else ot.ConstantBasisFactory)(dim).build()

    def fitter_at(lengths: Vector) -> Any:
        covariance = ot.SquaredExponential(lengths) if kernel == "Gaussian" else ot.MaternModel(lengths, 2.5)
        if len(lengths) < dim:
            covariance = ot.IsotropicCovarianceModel(covariance, dim)
        covariance.setNuggetFactor(_NUGGET)
        return ot.GaussianProcessFitter(x, y, covariance, basis)

    # OpenTURNS' own search, Cobyla on the lengths themselves, ends at nearly twice the error with 20 inputs.
    likelihood = (searcher := fitter_at(ones)).getReducedLogLikelihoodFunction()

    def loss(logs: Vector) -> float:
        return -likelihood(np.exp(logs))[0] / len(x)

    start = min((np.log(length * ones) for length in _STARTS), key=loss)
    bounds = [np.log(LENGTH_BOUNDS)] * len(ones)
    found = optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=_SEARCH)
    del searcher  # The likelihood points into it, so it had to live until here.
    fitter = fitter_at(np.exp(found.x))
    fitter.setOptimizeParameters(False)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return regression.getResult()


def process_values(result: Any, kernel: str, x: Matrix) -> Vector:
    """Evaluate the mean of a `GaussianProcessRegressionResult`."""
    covariance, trend = result.getCovarianceModel(), np.array(result.getTrendCoefficients())
    lengths = np.array(covariance.getScale())
    runs = np.array(result.getInputSample()) / lengths
    weights = covariance.getAmplitude()[0] ** 2 * np.array(result.getCovarianceCoefficients())[:, 0]
    values = trend[0] + x[:, : len(trend) - 1] @ trend[1:]
    for rows in row_blocks(len(x), len(runs), _BLOCK):
        squares = cdist(x[rows] / lengths, runs, "sqeuclidean")
        if kernel == "Gaussian":
            values[rows] += np.exp(-0.5 * squares) @ weights
        else:
            r = np.sqrt(5 * squares)
            values[rows] += (1 + r + 5 / 3 * squares) * np.exp(-r) @ weights
    return values


def _process(ot: ModuleType, x: Matrix, y: Matrix, kernel: str, trend: str) -> _Fit:
    result, count = fitted_process(ot, x, y, kernel, trend), len(x)
    # Dubrule's formula gives the leave-one-out residuals from the inverse of the kriging system.
    gram = np.array(result.getCovarianceModel().discretize(x))
    terms = np.column_stack([np.ones(count), x])[:, : len(result.getTrendCoefficients())]
    system = np.block([[gram / gram[0, 0], terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    inverse = np.linalg.inv(system)[:count, :count]
    error = float(np.square(inverse @ y[:, 0] / np.diag(inverse)).mean())
    return _Fit(error, partial(process_values, result, kernel), f"{kernel} kernel, {trend} trend")


def metamodel(ot: ModuleType, fitter: Fitter, task: Task, runs: Runs) -> tuple[Predictor, str]:
    """Return the best of a fitter's surrogates for each output, and their settings."""
    x, (outputs, mean, spread) = task.features(runs.inputs), standardised(runs.outputs)
    fits = [_best(fitter(ot, task, x, y[:, None])) for y in outputs.T]

    def predict(normals: Matrix) -> Matrix:
        points = task.features(normals)
        return mean + spread * np.column_stack([fit.function(points) for fit in fits])

    return predict, "; ".join(fit.choice for fit in fits)


def _best(fits: Iterator[_Fit]) -> _Fit:
    best = None
    for fit in fits:
        if fit.error < (best.error if best else np.inf):
            best = fit
        if fit.error <= _EXACT:
            break
    if best is None:
        raise NoAnswer("No surrogate could be fitted to the runs.")
    return best
