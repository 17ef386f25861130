"""The scikit-learn estimator."""

from __future__ import annotations

from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from snpcvx._arrays import Matrix, Seed, Vector, as_count
from snpcvx._errors import InputError
from snpcvx._quiet import ignoring
from snpcvx.density.samples import as_weights
from snpcvx.estimation import estimate
from snpcvx.estimation.checking import MISFIT
from snpcvx.solvers import fit

__all__ = ["SNPDensity"]


def _seed(random_state: Seed | np.random.RandomState) -> Seed:
    if isinstance(random_state, np.random.RandomState):
        return int.from_bytes(random_state.bytes(16))
    return random_state


class SNPDensity(DensityMixin, BaseEstimator):
    """A density estimator with the methods of scikit-learn's `KernelDensity`.

    Parameters
    ----------
    order : "auto" or int
        ``"auto"`` is `snpcvx.estimate`, which chooses a mixture by cross-validation. A number alone is
        `snpcvx.fit`: one Gaussian times a squared series of that order, with no penalty.
    components : "auto" or int
    penalty : "auto" or float
        As for `snpcvx.estimate`. With a number for either, `estimate` is used at any `order`.
    random_state : int, Generator or RandomState, optional
        Deals the folds and seeds `sample`. By default fits are repeatable and draws are fresh.

    Attributes
    ----------
    density_ : Density
        The fitted density, with its marginals, probabilities and `save`.
    result_ : Estimate or FitResult
        What `estimate` or `fit` returned.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if the columns had names.

    Examples
    --------
    >>> samples = np.random.default_rng(0).gamma(2, size=(200, 1))
    >>> SNPDensity(order=4).fit(samples).sample(3, random_state=0).shape
    (3, 1)
    """

    def __init__(
        self,
        order: int | Literal["auto"] = "auto",
        *,
        components: int | Literal["auto"] = "auto",
        penalty: float | Literal["auto"] = "auto",
        random_state: Seed | np.random.RandomState = None,
    ) -> None:
        self.order = order
        self.components = components
        self.penalty = penalty
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to ``(n_samples, n_features)``. A weight of 2 is a repeated row, and `y` is ignored."""
        samples = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        if hasattr(self, "feature_names_in_"):
            samples = pd.DataFrame(samples, columns=self.feature_names_in_)
        # scikit-learn pairs weights with rows by position, whatever their labels.
        weights = as_weights(sample_weight, len(samples))
        if isinstance(self.order, str) and self.order != "auto":
            raise InputError(f"order must be 'auto' or a whole number, not {self.order!r}.")
        result: Any
        if np.isscalar(self.order) and self.order != "auto" and self.components == self.penalty == "auto":
            result = fit(samples, as_count(self.order, "order"), weights, solver="newton")
        else:
            rng = 0 if self.random_state is None else _seed(self.random_state)
            # A search would repeat this warning for every fold; `result_.check()` has the same facts.
            with ignoring(MISFIT):
                result = estimate(
                    samples,
                    weights,
                    components=self.components,
                    order=self.order,
                    penalty=self.penalty,
                    rng=rng,
                )
        self.result_, self.density_ = result, result.density
        return self

    def score_samples(self, X: ArrayLike) -> Vector:
        """Return the log-density of each row."""
        check_is_fitted(self, "density_")
        return self.density_.logpdf(validate_data(self, X, dtype=np.float64, reset=False))

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the total log-likelihood of the rows, each counted as often as its weight says."""
        scores = self.score_samples(X)
        weights = as_weights(sample_weight, len(scores))
        return float(weights[weights > 0] @ scores[weights > 0])

    def sample(self, n_samples: int = 1, random_state: Seed | np.random.RandomState = None) -> Matrix:
        """Return ``(n_samples, n_features)`` draws, seeded by `random_state` or else by the estimator's."""
        check_is_fitted(self, "density_")
        seed = self.random_state if random_state is None else random_state
        return self.density_.rvs(n_samples, rng=_seed(seed))
