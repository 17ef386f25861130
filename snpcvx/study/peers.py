"""The estimators that `estimate` is compared with, each tuned on its training samples alone."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from snpcvx._arrays import Indices, Matrix, Vector, row_blocks
from snpcvx._errors import InputError
from snpcvx.density.samples import as_samples, sample_frame
from snpcvx.solvers import fit

LogPdf = Callable[[Matrix], Vector]

_FOLDS = 5
_SCORED_ROWS = 2000
_LEFT_OUT_ROWS = 1000
_COMPONENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_DEFAULT_RIDGE = 1e-6
_OTHER_RIDGES = ((1e-5, 1e-4, 1e-3, 1e-2, 1e-1), (1e-8, 1e-10, 1e-12))
_ORDERS = (2, 3, 4, 5, 6, 8, 10, 12, 16)
_MAX_COEFFICIENTS = 500


@dataclass(frozen=True)
class Tuned:
    """A fitted log-density in the samples' own units, and the settings that were chosen for it."""

    logpdf: LogPdf
    choices: dict[str, Any]


def gaussian(samples: Matrix, seed: int) -> Tuned:
    """Fit a Gaussian by maximum likelihood."""

    def standard(z: Matrix) -> Vector:
        return -0.5 * (np.square(z).sum(axis=1) + z.shape[1] * math.log(2 * math.pi))

    return Tuned(_Frame.of(samples, "whitened").pull_back(standard), {})


def kernel_density(samples: Matrix, seed: int) -> Tuned:
    """Fit a Gaussian KDE, with the bandwidth and the scaling of the columns that leave-one-out prefers."""
    scored = np.random.default_rng(seed).permutation(len(samples))[:_LEFT_OUT_ROWS]
    best = []
    for scaling in ("standardised", "whitened"):
        frame = _Frame.of(samples, scaling)
        z, width = frame.apply(samples), 2.0**-4
        # A coarse grid from 1/256 to 1, and then two finer ones about the best so far.
        for octaves in (np.arange(-4.0, 5, 2), np.arange(-1.5, 2, 0.5), np.arange(-0.25, 0.3, 0.125)):
            widths = width * 2**octaves
            scores = _kernel_sums(z[scored], z, widths, own=scored).mean(axis=1)
            width = float(widths[scores.argmax()])
        best.append((scores.max() - frame.log_volume, scaling, width, frame, z))
    _, scaling, width, frame, z = max(best, key=lambda entry: entry[0])
    logpdf = frame.pull_back(lambda points: _kernel_sums(points, z, np.array([width]))[0])
    return Tuned(logpdf, {"bandwidth": width, "scaling": scaling})


def gaussian_mixture(samples: Matrix, seed: int) -> Tuned:
    """Fit scikit-learn's mixture to standardised columns, cross-validating its size and then `reg_covar`."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture
    from threadpoolctl import threadpool_limits

    def train(components: int, ridge: float, rows: Matrix) -> LogPdf:
        return GaussianMixture(components, reg_covar=ridge, random_state=seed).fit(rows).score_samples

    @cache
    def score(components: int, ridge: float) -> float:
        try:
            return _cross_validate(partial(train, components, ridge), z, seed)
        except ValueError:  # More components than rows, or one that collapsed under a small ridge.
            return -math.inf

    frame = _Frame.of(samples, "standardised")
    z = frame.apply(samples)
    # k-means sums in an order that depends on its threads, and rows must not depend on the number of jobs.
    with warnings.catch_warnings(), threadpool_limits(1, user_api="openmp"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        size = _climb(_COMPONENTS, lambda count: score(count, _DEFAULT_RIDGE))
        ridges = [_climb((_DEFAULT_RIDGE, *way), partial(score, size), patience=1) for way in _OTHER_RIDGES]
        ridge = max(ridges, key=partial(score, size))
        return Tuned(frame.pull_back(train(size, ridge, z)), {"components": size, "reg_covar": ridge})


def single_snp(samples: Matrix, seed: int) -> Tuned:
    """Fit the paper's density, cross-validating its order."""

    def train(order: int, rows: Matrix) -> LogPdf:
        return fit(rows, order=order, method="exact").density.logpdf

    def score(order: int) -> float:
        try:
            return _cross_validate(partial(train, order), samples, seed)
        except InputError:  # A fold may be degenerate where the whole is not.
            return -math.inf

    orders = [order for order in _ORDERS if math.comb(samples.shape[1] + order, order) <= _MAX_COEFFICIENTS]
    order = _climb(orders, score)
    return Tuned(train(order, samples), {"order": order})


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


def _climb(ladder: Iterable[Any], score: Callable[[Any], float], patience: int = 2) -> Any:
    """Return the best rung, giving up after `patience` in a row without gain."""
    rungs, scores = [], []
    for rung in ladder:
        rungs.append(rung)
        scores.append(score(rung))
        if len(scores) - 1 - np.argmax(scores) >= patience:
            break
    return rungs[np.argmax(scores)]


def _cross_validate(train: Callable[[Matrix], LogPdf], samples: Matrix, seed: int) -> float:
    """Return the mean log-density over five folds, or over as many of them as hold 2,000 rows."""
    folds = np.array_split(np.random.default_rng(seed).permutation(len(samples)), _FOLDS)
    used = folds[: math.ceil(_SCORED_ROWS / len(folds[0]))]
    scores = [train(np.delete(samples, fold, axis=0))(samples[fold]) for fold in used]
    return float(np.concatenate(scores).mean())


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
