"""Polynomial chaos with far more terms to choose from than there are runs.

Terms are added one at a time, each the one that explains most of what is left. Leaving out a run after the terms
were chosen with its help would flatter the fit, so the whole choice is repeated without each fold of the runs.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx.surrogates.families import Expansion, Levels, least_squares
from snpcvx.surrogates.terms import Families, Terms, additive, candidates

_FOLDS = 10
"""More folds judge the fit on more of its runs, and each costs a little more time."""
_LEAST_CANDIDATES, _CANDIDATES_AN_INPUT, _MOST_VALUES = 1500, 65, 3_000_000
"""The terms on offer: enough for all triples of 20 inputs or all pairs of 100, if their values fit in memory."""
_PLAINNESS = 3.0
"""A term must gain this times the log of the number of terms as plain as itself. At 2 the best of those would just
pass by chance; on six public test functions, 3 erred least."""
_PATIENCE = 12
"""The search ends after this many terms without a gain on the folds, or after a third more than the best size."""
_MOST_TERMS, _MOST_SHARE = 150, 0.75
"""Nor does it take more terms than this, or than this share of the runs."""
_STEERING_OUTPUTS = 4
"""Of many outputs, this many principal components steer the choice."""
_ADDITIVE_DEGREES, _RUNS_A_TERM = (2, 3, 4), 1.3
"""Sums of one polynomial in each input are tried whole, since no one of a hundred equal terms stands out."""
_DEPENDENT, _EXACT = 1e-8, 1e-11
"""A term with less than this share of its square left adds only rounding; and a fit with this error is exact."""


def _search(values: Matrix, handicaps: Vector, outputs: Matrix) -> tuple[Indices, Matrix]:
    """Return the chosen rows of the ``(terms, n)`` values, and each run's residual from the search without its fold.

    The searches run side by side, as lanes; the last has all the runs. A lane makes its terms orthonormal on its
    own runs but keeps their values on all, which predicts the others at no cost.
    """
    n, lanes = len(outputs), _FOLDS + 1
    each, fold = np.arange(n), np.random.default_rng(0).permutation(n) % _FOLDS
    own = (fold != np.arange(lanes)[:, None]).astype(float)
    steering = np.linalg.svd(outputs - outputs.mean(axis=0), full_matrices=False)[2][:_STEERING_OUTPUTS]
    residuals, counts = np.tile(outputs.T, (lanes, 1, 1)), own.sum(axis=1, keepdims=True)
    whole, pulls = own @ np.square(values).T, (steering @ residuals * own[:, None]) @ values.T
    left, span = (
        whole.copy(),
        np.empty((lanes, min(int(_MOST_SHARE * counts.min()), _MOST_TERMS, len(values)), n)),
    )
    picks, chosen = np.zeros(lanes, np.intp), []
    least, size, held_out = np.inf, 0, outputs
    for k in range(span.shape[1]):
        new = values[picks]
        for _ in range(2):  # Once leaves rounding errors that grow from term to term.
            new = new - ((span[:, :k] @ (own * new)[..., None]).mT @ span[:, :k])[:, 0]
        span[:, k] = new = new / np.sqrt((own * new * new).sum(axis=1, keepdims=True))
        overlaps, loads = (own * new) @ values.T, residuals @ (own * new)[..., None]
        residuals -= loads * new[:, None]
        pulls -= steering @ loads * overlaps[:, None]
        left -= overlaps * overlaps
        chosen.append(picks[-1])
        if (error := np.linalg.norm(missed := residuals[fold, :, each], axis=1).mean()) < least:
            least, size, held_out = error, k + 1, missed
        usable = left > _DEPENDENT * whole
        if least < _EXACT or k + 1 - size > max(_PATIENCE, size // 3) or not usable.any(axis=1).all():
            break
        total = (np.square(steering @ residuals).sum(axis=1) * own).sum(axis=1, keepdims=True)
        shares = np.square(pulls).sum(axis=1) / np.where(usable, np.maximum(left * total, 1e-300), np.inf)
        gains = -(counts - k) * np.log1p(-np.minimum(shares, 1 - 1e-15)) - handicaps
        picks = np.where(usable, gains, -np.inf).argmax(axis=1)
    return np.array(chosen[:size]), held_out


def _expansion(
    name: str, terms: Terms, families: Families, trend: Matrix, residuals: Matrix, slack: Vector
) -> Expansion:
    """Wrap a fit up. Distances between points count each feature by the size of the terms that it is in."""
    dim, sizes = families.norms.shape[1], np.square(trend).sum(axis=1, keepdims=True) * (terms.degrees > 0)
    effects = np.sqrt(np.bincount(terms.axes.ravel(), sizes.ravel(), dim))
    metric = np.diag(effects) if effects.any() else np.eye(dim)
    return Expansion(name, residuals, partial(terms.at, families), trend, metric, slack)


def sparse_polynomials(features: Matrix, outputs: Matrix, families: Families) -> Iterator[Expansion]:
    """Yield the fit of the terms that cross-validate best, if any do better than a constant."""
    n, dim = features.shape
    terms, ranks = candidates(dim, min(max(_LEAST_CANDIDATES, _CANDIDATES_AN_INPUT * dim), _MOST_VALUES // n))
    values = terms.at(families, features)
    chosen, residuals = _search(values, _PLAINNESS * np.log(ranks), outputs)
    if len(chosen) > 1:
        span, triangle = np.linalg.qr(values[chosen].T)
        trend, slack = np.linalg.solve(triangle, span.T @ outputs), (1 - np.square(span).sum(axis=1)).clip(0)
        yield _expansion("sparse polynomial chaos", terms.take(chosen), families, trend, residuals, slack)


def additive_polynomials(
    features: Matrix, outputs: Matrix, families: Families, levels: Levels
) -> Iterator[Expansion]:
    n, dim = features.shape
    degrees: Sequence[int] = [k for k in _ADDITIVE_DEGREES if dim > 1 and _RUNS_A_TERM * (1 + k * dim) <= n]
    if degrees:
        terms, sizes = additive(dim, degrees[-1]), [1 + k * dim for k in degrees]
        for degree, fit in zip(
            degrees, least_squares(terms.at(families, features).T, outputs, sizes, levels), strict=False
        ):
            yield _expansion(
                f"additive polynomial chaos of degree {degree}",
                terms.take(np.arange(len(fit[0]))),
                families,
                *fit,
            )
