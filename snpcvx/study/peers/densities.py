"""The estimators that `estimate` and `propagate` are compared with, each tuned on its training samples alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from snpcvx._arrays import Indices, Matrix, Vector, row_blocks
from snpcvx._errors import InputError
from snpcvx._quiet import ignoring
from snpcvx.density import Box, Density, Region
from snpcvx.density.samples import as_samples, sample_frame
from snpcvx.estimation.folds import deal
from snpcvx.simulation import Runs
from snpcvx.simulation.samplers import sobol_normals
from snpcvx.solvers import fit
from snpcvx.study.peers.protection import LogPdf, Protection
from snpcvx.surrogates.families import polynomials

_SCORED_ROWS = 2000
_LEFT_OUT_ROWS = 1000
_COMPONENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_DEFAULT_RIDGE = 1e-6
_RIDGES = (1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_REAL_GAIN = 0.01
"""The nats that a ridge must gain before all sizes are tried again with it, which doubles the time."""
_ORDERS = (2, 3, 4, 5, 6, 8, 10, 12, 16)
_MAX_COEFFICIENTS = 500
_DRAWS = 2**16
_CHEAP_RUNS = 2**18


@dataclass(frozen=True)
class Tuned:
    """A fitted density in the samples' own units, and the settings that were chosen for it."""

    logpdf: LogPdf
    probability: Callable[[Region], float]
    choices: dict[str, Any]


@cache
def warm_up() -> None:
    """Load what the methods load on first use, once in each process, so that no time includes it."""
    from sklearn.mixture import GaussianMixture

    samples = sobol_normals(2, 32, np.random.default_rng(0))
    GaussianMixture(2, random_state=0).fit(samples)
    _snp(samples, 3).probability(Box([0, 0], [1, 1]))


def _snp(samples: Matrix, order: int) -> Density:
    density = fit(samples, order=order, method="exact").density
    assert density is not None  # Only contradictory constraints leave a fit without one.
    return density


def gaussian(samples: Matrix, seed: int) -> Tuned:
    """Fit a Gaussian by maximum likelihood."""

    def standard(z: Matrix) -> Vector:
        return -0.5 * (np.square(z).sum(axis=1) + z.shape[1] * math.log(2 * math.pi))

    frame = _Frame.of(samples, "whitened")
    mass = partial(_mixture_mass, frame, np.ones(1), np.zeros((1, samples.shape[1])), 1.0, seed)
    return Tuned(frame.pull_back(standard), mass, {})


def kernel_density(samples: Matrix, seed: int) -> Tuned:
    """Fit a Gaussian KDE, with the bandwidth and the scaling of the columns that leave-one-out prefers."""
    scored = np.random.default_rng(seed).permutation(len(samples))[:_LEFT_OUT_ROWS]
    best, protection = [], Protection(samples)
    for scaling in ("standardised", "whitened"):
        frame = _Frame.of(samples, scaling)
        z, width = frame.apply(samples), 2.0**-4
        # A coarse grid from 1/256 to 1, and then two finer ones about the best so far.
        for octaves in (np.arange(-4.0, 5, 2), np.arange(-1.5, 2, 0.5), np.arange(-0.25, 0.3, 0.125)):
            widths = width * 2**octaves
            left_out = _kernel_sums(z[scored], z, widths, own=scored) - frame.log_volume
            weighed = [protection.weigh(scored, values) for values in left_out]
            place = int(np.argmax([score for score, _ in weighed]))
            width = float(widths[place])
        best.append((*weighed[place], scaling, width, frame, z))
    _, shares, scaling, width, frame, z = max(best, key=lambda entry: entry[0])
    logpdf = frame.pull_back(lambda points: _kernel_sums(points, z, np.array([width]))[0])
    mass = partial(_mixture_mass, frame, np.full(len(z), 1 / len(z)), z, width, seed)
    return Tuned(
        protection.added_to(logpdf, shares),
        protection.mass_with(mass, shares),
        {"bandwidth": width, "scaling": scaling},
    )


def gaussian_mixture(samples: Matrix, seed: int) -> Tuned:
    """Fit scikit-learn's mixture to standardised columns, cross-validating its size and `reg_covar` in turn."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture
    from threadpoolctl import threadpool_limits

    def train(components: int, ridge: float, rows: Matrix) -> Any:
        return GaussianMixture(components, reg_covar=ridge, random_state=seed).fit(rows)

    @cache
    def score(components: int, ridge: float) -> tuple[float, Vector]:
        try:
            return protection.weigh(
                *_held_out(lambda rows: train(components, ridge, rows).score_samples, z, seed)
            )
        except ValueError:  # More components than rows, or one that collapsed under a small ridge.
            return -math.inf, protection.least_shares

    frame = _Frame.of(samples, "standardised")
    z = frame.apply(samples)
    # A component with fewer than d + 1 samples has no covariance of its own.
    protection, sizes = (
        Protection(z),
        [size for size in _COMPONENTS if size <= max(len(z) / (z.shape[1] + 1), 1)],
    )
    # k-means sums in an order that depends on its threads, and rows must not depend on the number of jobs.
    with ignoring(ConvergenceWarning), threadpool_limits(1, user_api="openmp"):
        size = max(sizes, key=lambda count: score(count, _DEFAULT_RIDGE)[0])
        ridge = max(_RIDGES, key=lambda ridge: score(size, ridge)[0])
        # Another ridge can favour another size, unless it made no real difference.
        if score(size, ridge)[0] > score(size, _DEFAULT_RIDGE)[0] + _REAL_GAIN:
            size = max(sizes, key=lambda count: score(count, ridge)[0])
        best = train(size, ridge, z)
    factors = np.linalg.inv(best.precisions_cholesky_).transpose(0, 2, 1)
    mass = partial(_mixture_mass, frame, best.weights_, best.means_, factors, seed)
    shares = score(size, ridge)[1]
    logpdf = frame.pull_back(protection.added_to(best.score_samples, shares))
    return Tuned(
        logpdf, Protection(samples).mass_with(mass, shares), {"components": size, "reg_covar": ridge}
    )


def single_snp(samples: Matrix, seed: int) -> Tuned:
    """Fit the paper's density, cross-validating its order."""

    def train(order: int, rows: Matrix) -> LogPdf:
        return _snp(rows, order).logpdf

    @cache
    def score(order: int) -> tuple[float, Vector]:
        try:
            return protection.weigh(*_held_out(partial(train, order), samples, seed))
        except InputError:  # A fold may be degenerate where the whole is not.
            return -math.inf, protection.least_shares

    protection = Protection(samples)
    orders = [order for order in _ORDERS if math.comb(samples.shape[1] + order, order) <= _MAX_COEFFICIENTS]
    order = max(orders, key=lambda order: score(order)[0])
    density = _snp(samples, order)
    shares = score(order)[1]
    mass = protection.mass_with(density.probability, shares)
    return Tuned(protection.added_to(density.logpdf, shares), mass, {"order": order})


def polynomial_chaos(runs: Runs, region: Region, seed: int) -> tuple[float, int]:
    """Count a least-squares series in standard normal inputs; return that, and the degree of least error.

    The error is the mean size of the leave-one-out residuals, which a few far runs sway less than their squares.
    """
    spread = np.where(np.ptp(runs.outputs, axis=0) > 0, runs.outputs.std(axis=0), 1.0)
    if not (fits := list(polynomials(runs.inputs, runs.outputs))):
        raise InputError(f"{len(runs)} runs are too few for polynomial chaos. Raise the budget.")
    best = min(fits, key=lambda each: max(np.linalg.norm(each.residuals / spread, axis=1).mean(), 1e-9))
    normals = sobol_normals(runs.inputs.shape[1], _CHEAP_RUNS, np.random.default_rng(seed))
    return float(region.contains(best(normals)).mean()), fits.index(best) + 1


@dataclass(frozen=True)
class _Frame:
    """The coordinates z in ``x = mean + scale z``."""

    mean: Vector
    scale: Matrix

    @classmethod
    def of(cls, samples: Matrix, scaling: str) -> "_Frame":
        mean, scale = sample_frame(as_samples(samples))
        return cls(mean, scale if scaling == "whitened" else np.diag(np.linalg.norm(scale, axis=1)))

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.scale)).sum())

    def apply(self, points: Matrix) -> Matrix:
        return np.ascontiguousarray(linalg.solve_triangular(self.scale, (points - self.mean).T, lower=True).T)

    def pull_back(self, logpdf: LogPdf) -> LogPdf:
        return lambda points: logpdf(self.apply(points)) - self.log_volume


def _mixture_mass(
    frame: _Frame, weights: Vector, means: Matrix, factors: np.ndarray | float, seed: int, region: Region
) -> float:
    """Count Sobol draws of a Gaussian mixture in a frame, with a factor a component or one common width."""
    normals = sobol_normals(1 + means.shape[1], _DRAWS, np.random.default_rng(seed))
    picks = np.searchsorted(np.cumsum(weights)[:-1], special.ndtr(normals[:, 0]))
    if isinstance(factors, np.ndarray):
        steps = np.einsum("nij,nj->ni", factors[picks], normals[:, 1:])
    else:
        steps = factors * normals[:, 1:]
    return float(region.contains(frame.mean + (means[picks] + steps) @ frame.scale.T).mean())


def _held_out(train: Callable[[Matrix], LogPdf], samples: Matrix, seed: int) -> tuple[Indices, Vector]:
    """Return the rows of five folds, or of as many of them as hold 2,000, and their held-out log-densities."""
    folds = deal(len(samples), np.random.default_rng(seed))
    used = folds[: math.ceil(_SCORED_ROWS / len(folds[0]))]
    scores = [train(np.delete(samples, fold, axis=0))(samples[fold]) for fold in used]
    return np.concatenate(used), np.concatenate(scores)


def _kernel_sums(points: Matrix, centres: Matrix, widths: Vector, own: Indices | None = None) -> Matrix:
    """Return a KDE's log-density for each width and point, leaving out each point's `own` centre.

    The libraries' KDEs find all distances anew for every width, and cannot leave a point out.
    """
    logs = np.empty((len(widths), len(points)))
    for block in row_blocks(len(points), len(centres)):
        squares = cdist(points[block], centres, "sqeuclidean")
        if own is not None:
            squares[np.arange(len(squares)), own[block]] = np.inf
        nearest = squares.min(axis=1)
        excess = (squares - nearest[:, None]).astype(np.float32)
        for row, rate in zip(logs, (0.5 / widths**2).tolist(), strict=True):
            # The floor adds nothing beside the nearest centre's 1, and avoids slow subnormal numbers.
            terms = np.maximum(-rate * excess, -60)
            row[block] = np.log(np.exp(terms, out=terms).sum(axis=1)) - rate * nearest
    count = len(centres) - (own is not None)
    return logs - math.log(count) - centres.shape[1] * np.log(widths * math.sqrt(2 * math.pi))[:, None]
