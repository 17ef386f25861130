"""Polynomial chaos, radial basis functions and Gaussian processes, each with its leave-one-out residuals.

All three are linear in the outputs, so leaving out each run in turn costs no more than one fit. In a grid, a run
has neighbours that share its value of an input, so the whole level is left out with it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist, pdist, squareform

from snpcvx._arrays import Indices, Matrix, Vector, row_blocks, squared_distances
from snpcvx.hermite.basis import basis
from snpcvx.hermite.indices import count

_MOST_TERMS = 500
_TUNING_RUNS = 200
_ROUGH_TOLERANCE = 1e-2
"""A rough tuning stops once a step gains less than this share of the loss, after about half of the steps."""
_FEW_PROCESSES = ((0.75, 1e-6), (1.5, 1e-4), (3.0, 1e-3))
"""Lengths and nuggets. On steps of six filtering problems, these three erred as little as nine fits."""
_SINGULAR = 1e-9
"""A term, or a run's influence on its own prediction, that is independent of the rest by less than this is not."""

Levels = Sequence[Indices]
"""Groups of runs that share the value of some input."""


def _cubic(squares: Matrix) -> Matrix:
    return squares * np.sqrt(squares)


def _quintic(squares: Matrix) -> Matrix:
    return -squares * _cubic(squares)


def _matern(squares: Matrix) -> Matrix:
    r = np.sqrt(5 * squares)
    values = squares * (5 / 3)
    values += r
    values += 1
    values *= np.exp(np.negative(r, out=r), out=r)
    return values


def _matern_slope(squares: Matrix, values: Matrix) -> Matrix:
    r = np.sqrt(5 * squares)
    r += 1
    np.divide(squares, r, out=r)
    r *= -2
    r -= 1.2
    return np.divide(values, r, out=r)


def bell(squares: Matrix) -> Matrix:
    values = -0.5 * squares
    return np.exp(values, out=values)


def _bell_slope(squares: Matrix, values: Matrix) -> Matrix:
    return -0.5 * values


Kernel = Callable[[Matrix], Matrix]
Slope = Callable[[Matrix, Matrix], Matrix]
"""A kernel's derivative in the squared distance, from that and the kernel's values."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """Polynomial `terms` with the coefficients `trend`, plus a kernel about each centre in ``features @ metric``.

    `slack` is the share of each leave-one-out residual that remains when the run is kept: 0 where the fit passes
    through the run, and near 1 where it averages over many.
    """

    name: str
    residuals: Matrix
    terms: Callable[[Matrix], Matrix]
    trend: Matrix
    metric: Matrix
    slack: Vector
    kernel: Kernel | None = None
    centres: Matrix | None = None
    loads: Matrix | None = None

    @property
    def smoothing(self) -> float:
        return float(self.slack.mean())

    def __call__(self, features: Matrix) -> Matrix:
        values = np.empty((len(features), self.trend.shape[1]))
        for block in row_blocks(len(features), len(self.trend), 1 << 16):
            values[block] = self.terms(features[block]).T @ self.trend
        if self.kernel is not None and self.centres is not None and self.loads is not None:
            for block in row_blocks(len(features), len(self.centres), 1 << 16):
                squares = squared_distances(features[block] @ self.metric, self.centres)
                values[block] += self.kernel(np.abs(squares, out=squares)) @ self.loads
        return values


def _leave_out_levels(
    residuals: Matrix, levels: Levels, precision: Callable[[Indices], Matrix], loads: Matrix, outputs: Matrix
) -> None:
    """Replace each residual by the one from leaving out its run's level, where that is larger."""
    for rows in levels:
        values, axes = np.linalg.eigh(precision(rows))
        # If the other runs do not determine the fit here, it is no better than the outputs' mean.
        missed = outputs[rows] - outputs.mean(axis=0)
        if values[0] > np.finfo(float).eps * len(outputs) * max(values[-1], 1.0):
            missed = axes / values @ (axes.T @ loads[rows])
        residuals[rows] = np.where(np.abs(missed) > np.abs(residuals[rows]), missed, residuals[rows])


def hermite_terms(degree: int, features: Matrix) -> Matrix:
    return basis(features.T, degree)


def least_squares(
    terms: Matrix, outputs: Matrix, sizes: Sequence[int], levels: Levels
) -> Iterator[tuple[Matrix, Matrix, Vector]]:
    """Yield the coefficients, residuals and slack of the fit to the first so many columns, from one factorisation.

    It ends early at a size that adds nothing.
    """
    q, r = np.linalg.qr(terms)
    # An input with few values has no higher powers of its own, which must not hold back the other inputs'.
    kept = np.flatnonzero(
        np.abs(np.diag(r)) > _SINGULAR * np.maximum(np.linalg.norm(terms, axis=0), abs(r[0, 0]))
    )
    if len(kept) < len(r):
        q, r = np.linalg.qr(terms[:, kept])
    before = 0
    for size in sizes:
        if (used := int(np.searchsorted(kept, size))) == before:
            return
        span, before = q[:, :used], used
        projected = span.T @ outputs
        misfit, freedom = outputs - span @ projected, 1 - np.square(span).sum(axis=1, keepdims=True)
        # A run that alone fixes a term is matched exactly, which says nothing for the fit.
        residuals = np.where(
            freedom > _SINGULAR, misfit / np.maximum(freedom, _SINGULAR), outputs - outputs.mean(axis=0)
        )
        _leave_out_levels(residuals, levels, partial(_unexplained, span), misfit, outputs)
        trend = np.zeros((size, outputs.shape[1]))
        trend[kept[:used]] = linalg.lapack.dtrtrs(r[:used, :used], projected)[0]
        yield trend, residuals, freedom[:, 0].clip(0)


def polynomials(features: Matrix, outputs: Matrix, levels: Levels = ()) -> Iterator[Expansion]:
    """Yield least-squares polynomial chaos of each affordable degree."""
    n, dim = features.shape
    if sizes := [count(dim, k) for k in range(1, 11) if count(dim, k) <= min(n / 1.5, _MOST_TERMS)]:
        fits = least_squares(hermite_terms(len(sizes), features).T, outputs, sizes, levels)
        for degree, (trend, residuals, slack) in enumerate(fits, 1):
            name = f"polynomial chaos of degree {degree}"
            yield Expansion(name, residuals, partial(hermite_terms, degree), trend, np.eye(dim), slack)


def _unexplained(span: Matrix, rows: Indices) -> Matrix:
    return np.eye(len(rows)) - span[rows] @ span[rows].T


def _kernel_fit(
    name: str,
    features: Matrix,
    outputs: Matrix,
    kernel: Kernel,
    metric: Matrix,
    degree: int,
    levels: Levels,
    nugget: float = 0.0,
) -> Iterator[Expansion]:
    """Yield the fit, unless its system is singular. The residuals are by Rippa's formula."""
    n, centres = len(features), features @ metric
    terms = basis(features.T, degree)
    if len(terms) > n - 3:
        return
    gram = kernel(cdist(centres, centres, "sqeuclidean"))
    gram.ravel()[:: n + 1] += nugget + 1e-15 * np.abs(gram).mean()
    system, right = np.zeros((n + len(terms),) * 2), np.zeros((n + len(terms), outputs.shape[1]))
    system[:n, :n], system[n:, :n], system[:n, n:], right[:n] = gram, terms, terms.T, outputs
    factors, pivots, singular = linalg.lapack.dgetrf(system)
    if singular:
        return
    solution, _ = linalg.lapack.dgetrs(factors, pivots, right)
    inverse = linalg.lapack.dgetri(factors, pivots, lwork=64 * n)[0]
    diagonal = np.diag(inverse)[:n]
    if np.all(diagonal > 0):
        # Rippa's formula assumes that the system was solved exactly, so add whatever rounding has left.
        residuals = solution[:n] / diagonal[:, None] + (outputs - system[:n] @ solution)
        _leave_out_levels(residuals, levels, lambda rows: inverse[np.ix_(rows, rows)], solution[:n], outputs)
        slack = np.minimum(nugget * diagonal, 1.0)
        yield Expansion(
            name,
            residuals,
            partial(hermite_terms, degree),
            solution[n:],
            metric,
            slack,
            kernel,
            centres,
            solution[:n],
        )


def _tune(
    features: Matrix, outputs: Matrix, kernel: Kernel, slope: Slope, tolerance: float = 1e-4
) -> tuple[Vector, float, float]:
    """Maximise the marginal likelihood; return each feature's inverse length, the nugget and the loss."""
    n, dim = features.shape
    features, centred = features - features.mean(axis=0), outputs - outputs.mean(axis=0)

    def loss(logs: Vector) -> tuple[float, Vector]:
        x, nugget = features * np.exp(logs[:-1]), np.exp(logs[-1])
        squares = squareform(pdist(x, "sqeuclidean"), checks=False)
        values = kernel(squares)
        gram = values.copy()
        gram.ravel()[:: n + 1] += nugget
        factor = linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
        root = linalg.lapack.dtrtri(factor, lower=True)[0]
        inverse = root.T @ root
        loads = inverse @ centred
        variances = np.maximum((loads * centred).sum(axis=0) / n, 1e-30)
        pull = np.subtract(inverse, np.dot(loads / (variances * len(variances)), loads.T), out=inverse)
        by_nugget = nugget * np.trace(pull)
        pull *= slope(squares, values)
        # The sum of pull_ij (x_i - x_j)^2 over all pairs, for each feature.
        by_rates = 4 * (x * (pull.sum(axis=1, keepdims=True) * x - pull @ x)).sum(axis=0)
        gradient = np.append(by_rates, by_nugget) / n
        return np.log(variances).mean() + 2 * np.log(np.diag(factor)).mean(), gradient

    start = np.append(np.full(dim, -np.log(1.5 * np.sqrt(dim))), -7.0)
    bounds = [(-7.0, 2.5)] * dim + [(-23.0, 1.0)]
    found = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 30, "ftol": tolerance}
    )
    return np.exp(found.x[:-1]), float(np.exp(found.x[-1])), float(found.fun)


Tuning = list[tuple[str, Kernel, Matrix, float]]


def _tuning_rows(n: int) -> Indices:
    return np.unique(np.linspace(0, n - 1, _TUNING_RUNS).astype(int))


def _isotropic(dim: int, grid: Sequence[tuple[float, float]]) -> Tuning:
    """Return a squared-exponential kernel for each length and nugget."""
    return [
        ("squared-exponential", bell, np.eye(dim) / (length * np.sqrt(dim)), nugget)
        for length, nugget in grid
    ]


def _processes(features: Matrix, outputs: Matrix, tuning: Tuning, levels: Levels = ()) -> Iterator[Expansion]:
    for name, kernel, metric, nugget in tuning:
        yield from _kernel_fit(
            f"a {name} Gaussian process", features, outputs, kernel, metric, 0, levels, nugget
        )


def _slope_axes(features: Matrix, outputs: Matrix) -> Matrix:
    """Return the directions in which the features move the outputs, strongest first."""
    return np.linalg.svd(np.linalg.lstsq(basis(features.T, 1).T, outputs)[0][1:])[0]


def roughly_tuned_fit(features: Matrix, outputs: Matrix) -> Iterator[Expansion]:
    """Yield one tuned Gaussian process, of the kernel that extrapolates safest."""
    rows = _tuning_rows(len(features))
    rotation = _slope_axes(features, outputs)
    rates, nugget, _ = _tune(
        features[rows] @ rotation, outputs[rows], _matern, _matern_slope, _ROUGH_TOLERANCE
    )
    yield from _processes(features, outputs, [("Matern", _matern, rotation * rates, nugget)])


def relevances(features: Matrix, outputs: Matrix) -> Vector:
    """Return the inverse of the length that a Gaussian process takes for each feature."""
    rows = _tuning_rows(len(features))
    return _tune(features[rows], outputs[rows], _matern, _matern_slope)[0]


def isotropic_processes(
    features: Matrix, outputs: Matrix, grid: Sequence[tuple[float, float]] = _FEW_PROCESSES
) -> Iterator[Expansion]:
    """Yield a Gaussian process for each length and nugget, with no tuning."""
    yield from _processes(features, outputs, _isotropic(features.shape[1], grid))


def tune_processes(features: Matrix, outputs: Matrix) -> Tuning:
    """Choose each kernel's metric and nugget, along the inputs or along the directions that move the outputs."""
    rows = _tuning_rows(len(features))
    features, outputs = features[rows], outputs[rows]
    dim = features.shape[1]
    rotations = [np.eye(dim), _slope_axes(features, outputs)][: min(dim, 2)]
    tuned = [
        (*_tune(features @ rotation, outputs, _matern, _matern_slope), rotation) for rotation in rotations
    ]
    # The directions were fitted to these very runs, so they pay Akaike's price, corrected for few runs.
    price = 2 * dim / max(len(features) - dim - 2, 1e-9)
    rates, nugget, _, rotation = tuned[-1] if tuned[-1][2] + price < tuned[0][2] else tuned[0]
    smooth_rates, smooth_nugget, _ = _tune(features @ rotation, outputs, bell, _bell_slope)
    return [
        ("Matern", _matern, rotation * rates, nugget),
        ("squared-exponential", bell, rotation * smooth_rates, smooth_nugget),
    ]


def untuned_processes(dim: int) -> Tuning:
    """Return a small grid of isotropic kernels, for leave-one-out to choose from when tuning costs too much."""
    grid = [(1.5, 1e-3), (1.5, 1e-5), (3, 1e-2), (3, 1e-4), (3, 1e-6), (6, 1e-4), (6, 1e-6)]
    return _isotropic(dim, grid)


def kernel_fits(
    features: Matrix, outputs: Matrix, tuning: Tuning, levels: Levels = ()
) -> Iterator[Expansion]:
    """Yield Gaussian processes, and radial basis fits in the plain metric and in the one that the first learnt."""
    yield from _processes(features, outputs, tuning, levels)
    metrics = [np.eye(features.shape[1])]
    if np.linalg.cond(tuning[0][2]) > 1.01:
        metrics.insert(0, tuning[0][2] / np.linalg.norm(tuning[0][2], 2))
    for metric in metrics:
        yield from _kernel_fit("a cubic radial basis", features, outputs, _cubic, metric, 1, levels)
        yield from _kernel_fit("a quintic radial basis", features, outputs, _quintic, metric, 2, levels)


def trended_processes(
    features: Matrix, outputs: Matrix, tuning: Tuning, levels: Levels
) -> Iterator[Expansion]:
    """Yield the Gaussian processes over a linear trend, to which they return far from the runs."""
    for name, kernel, metric, nugget in tuning:
        yield from _kernel_fit(
            f"a {name} Gaussian process with a trend", features, outputs, kernel, metric, 1, levels, nugget
        )
