"""Cross-validating the paper's single series at a given order."""

import numpy as np

from snpcvx._arrays import Matrix, Vector
from snpcvx._errors import InputError, SnpWarning
from snpcvx._quiet import ignoring
from snpcvx.estimation.folds import deal
from snpcvx.solvers import fit

# Above this, one fold gives a score that is precise enough.
_MANY_ROWS = 20_000


def held_out_scores(points: Matrix, weights: Vector | None, order: int) -> tuple[float, float]:
    """Return the held-out mean log-density of `fit` and of a Gaussian, or NaN if too few rows remain to fit."""
    weights = np.ones(len(points)) if weights is None else weights / weights.max()
    points, weights = points[weights > 0], weights[weights > 0]
    # Copies of a row share a fold, or the fit would be scored on rows that it has seen.
    groups = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    totals, mass = np.zeros(2), 0.0
    for fold in deal(groups.max() + 1, np.random.default_rng(0))[: 1 if len(points) > _MANY_ROWS else None]:
        held = np.isin(groups, fold)
        try:
            with ignoring(SnpWarning):
                result = fit(points[~held], order, weights[~held], solver="newton")
        except InputError:
            return np.nan, np.nan
        gaussian = result.problem.density(np.zeros(len(result.problem.q)))
        totals += [weights[held] @ each.logpdf(points[held]) for each in (result.density, gaussian)]
        mass += weights[held].sum()
    return totals[0] / mass, totals[1] / mass
