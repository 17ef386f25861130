"""Active kriging: Echard, Gayton and Lemaire's AK-MCS, on importance-sampled candidates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from snpcvx._arrays import Indices, Matrix, Vector, row_blocks
from snpcvx.simulation.samplers import sobol_normals, widening
from snpcvx.study.peers.importance import Proposal, refitted
from snpcvx.study.peers.specialists import LENGTH_BOUNDS, MOST_LENGTHS, Predictor, Task, standardised

_FIRST_RUNS = 16
"""Or two for each input, within half the budget. Sobol points then reach each sixteenth of every input."""
_FIRST_VARIANCE_RATIO = 5.0
"""The first runs are widened to weights of this mean square, since runs near the mean tell little of a far branch."""
_SURE = 2.0
"""The value of U, the margin over its deviation, from which a candidate's side counts as known; as in AK-MCS."""
_CONFIRMATIONS = 2
"""The successive sets of candidates that must all be sure, with the kernel refitted in between."""
_CANDIDATES = 2**12
"""Drawn anew at each step, and mostly near the region."""
_NEGLIGIBLE = 1e-3
"""The lightest candidates are passed over, as long as they weigh less than this share of the probability."""
_SHORTLIST = 256
"""The least sure candidates, from which a step's runs are picked."""
_GROWTH = 0.1
"""A step adds this share of the runs so far, and at least one. Single runs would take six times the steps."""
_REFIT = 1.5
"""The kernel is refitted whenever the runs have grown by this factor, and at the end."""
_LIKELIHOODS = 30
"""The most steps of each search for the kernel, which starts from the last one."""
_NUGGET = 1e-8
"""Added to the diagonal, for outputs of variance 1. It keeps runs that crowd on a boundary from making it singular."""
_VARIANCE_BOUNDS = (1e-2, 1e5)
"""The kernel's variance, which is large where a long length follows a polynomial."""


@dataclass(frozen=True, eq=False)
class _Kriging:
    """A Gaussian process of all outputs, which share its kernel."""

    task: Task
    process: Any
    mean: Vector
    spread: Vector

    def __call__(self, normals: Matrix) -> Matrix:
        x = self.task.features(normals)
        parts = [self.process.predict(x[rows]) for rows in row_blocks(len(x), len(self.process.X_train_))]
        return self._outputs(np.concatenate(parts))

    def _outputs(self, z: Matrix) -> Matrix:
        return self.mean + self.spread * z.reshape(len(z), -1)

    def judge(self, normals: Matrix) -> tuple[Vector, Vector]:
        """Return the predicted margins, and U: their sizes in deviations, which are carried over to first order."""
        z, deviations = self.process.predict(self.task.features(normals), return_std=True)
        outputs, deviation = self._outputs(z), deviations.reshape(len(z), -1)[:, :1]
        margins = self.task.margins(outputs)
        shifts = [self.task.margins(outputs + deviation * step) - margins for step in np.diag(self.spread)]
        return margins, np.abs(margins) / np.maximum(np.linalg.norm(shifts, axis=0), np.finfo(float).eps ** 2)

    def pick(self, normals: Matrix, sureness: Vector, count: int) -> Indices:
        """Return the least sure points one by one, each as if those before it had been run."""
        covariance = self.process.predict(self.task.features(normals), return_cov=True)[1]
        covariance = covariance.reshape(len(normals), len(normals), -1)[..., 0]
        before = np.maximum(np.diag(covariance), _NUGGET)
        picks: list[int] = []
        for _ in range(min(count, len(normals))):
            now = sureness * np.sqrt(before / np.maximum(np.diag(covariance), _NUGGET))
            now[picks] = np.inf
            if picks and now.min() >= _SURE:
                break
            picks.append(k := int(now.argmin()))
            covariance = covariance - np.outer(covariance[k], covariance[k]) / (
                abs(covariance[k, k]) + _NUGGET
            )
        return np.array(picks)


def _first_kernels(rank: int) -> list[Any]:
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

    lengths = np.full(rank if rank <= MOST_LENGTHS else 1, rank**0.5)
    shapes = Matern(lengths, LENGTH_BOUNDS, nu=2.5), RBF(lengths, LENGTH_BOUNDS)
    return [ConstantKernel(1.0, _VARIANCE_BOUNDS) * shape for shape in shapes]


def _search(objective: Any, start: Vector, bounds: Matrix) -> tuple[Vector, float]:
    # The first step is as long as the gradient, and a steep one would land on the flat of the shortest lengths.
    unit = max(float(np.linalg.norm(objective(start)[1])), 1.0)

    def scaled(theta: Vector) -> tuple[float, Vector]:
        value, gradient = objective(theta)
        return value / unit, gradient / unit

    options = {"maxfun": _LIKELIHOODS}
    found = optimize.minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, found.fun * unit


def _fitted(task: Task, normals: Matrix, outputs: Matrix, kernel: Any, *, tune: bool) -> _Kriging:
    from sklearn.gaussian_process import GaussianProcessRegressor

    z, mean, spread = standardised(outputs)
    process = GaussianProcessRegressor(kernel, alpha=_NUGGET, optimizer=_search if tune else None)
    return _Kriging(task, process.fit(task.features(normals), z), mean, spread)


def _weighty(weights: Vector, margins: Vector) -> Indices:
    order = np.argsort(weights)
    return order[np.cumsum(weights[order]) >= _NEGLIGIBLE * weights[margins >= 0].sum()]


def active_kriging(task: Task, generator: np.random.Generator) -> tuple[Predictor, str]:
    """Run the model where its side of the boundary is least sure. Return the last surrogate, and its settings."""
    rank = task.rank
    first = min(max(_FIRST_RUNS, 2 * rank), task.budget // 2)
    normals = widening(rank, _FIRST_VARIANCE_RATIO) * sobol_normals(rank, first, generator)
    outputs, kernels, proposal = task.model(normals), _first_kernels(rank), Proposal.wide(rank)
    tuned_at = confirmations = best = 0
    while True:
        left = task.budget - len(normals)
        if len(normals) >= _REFIT * tuned_at or (len(normals) > tuned_at and (confirmations or not left)):
            fits = [_fitted(task, normals, outputs, kernel, tune=True) for kernel in kernels]
            kernels, tuned_at = [fit.process.kernel_ for fit in fits], len(normals)
            best = int(np.argmax([fit.process.log_marginal_likelihood_value_ for fit in fits]))
        kriging = _fitted(task, normals, outputs, kernels[best], tune=False)
        if not left or confirmations == _CONFIRMATIONS:
            return kriging, f"{('Matern 5/2', 'Gaussian')[best]} kernel, {'sure' if left else 'budget spent'}"
        candidates, weights = proposal.draw(_CANDIDATES, generator)
        margins, sureness = kriging.judge(candidates)
        proposal, kept = refitted(candidates, weights, margins), _weighty(weights, margins)
        kept = kept[np.argsort(sureness[kept])[:_SHORTLIST]]
        # Until runs lie on both sides of the boundary, being sure of it is an extrapolation.
        bracketed = len(set(task.margins(outputs) >= 0)) == 2
        confirmations = confirmations + 1 if bracketed and sureness[kept[0]] >= _SURE else 0
        if not confirmations:
            count = min(max(int(_GROWTH * len(normals)), 1), left)
            new = candidates[kept[kriging.pick(candidates[kept], sureness[kept], count)]]
            normals, outputs = np.vstack([normals, new]), np.vstack([outputs, task.model(new)])
