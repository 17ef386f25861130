"""`estimate`: a density from samples, with every choice made by cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

from snpcvx._arrays import Seed, as_fraction, as_generator
from snpcvx._errors import SnpWarning
from snpcvx.density import Density, Region
from snpcvx.density.samples import Samples, as_samples
from snpcvx.estimation.choosing import choose_density
from snpcvx.estimation.folds import repeat_counts
from snpcvx.estimation.intervals import Probability, counted_interval

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The outcome of `estimate`.

    Attributes
    ----------
    density
        The candidates that have any weight, blended, and three light, broad Gaussians against stray samples.
        If the samples pass for Gaussian, it is that Gaussian alone.
    components, order, penalty
        The settings of the candidate with the most weight.
    score, gaussian_score
        The cross-validated mean log-density of `density`, and of one Gaussian.
    """

    density: Density
    components: int
    order: int
    penalty: float
    score: float
    gaussian_score: float
    _rows: tuple[dict[str, float], ...]
    _samples: Samples

    @property
    def candidates(self) -> pd.DataFrame:
        """What was tried, best first: the settings, the `score`, the standard `error` of its distance from the
        best one's, and the `weight` in the density. A `width` above 1 marks a widened copy."""
        import pandas as pd

        return pd.DataFrame(self._rows).sort_values("score", ascending=False, ignore_index=True)

    def probability(self, region: Region, level: float = 0.95) -> Probability:
        """Return the density's mass in a region, with an interval.

        A fit's bias shows only against the samples, so the interval is the one from counting them, stretched
        if need be to reach the fit's value. It warns if no sample lies in the region.
        """
        level = as_fraction(level, "The level")
        value, samples = self.density.probability(region), self._samples
        inside = region.contains(samples.points)
        if not inside.any():
            warnings.warn(
                f"No sample lies in the region, so its probability of {value:.2g} rests on the shape of the fit "
                "alone. Rely on the upper limit, or add samples there.",
                SnpWarning,
                stacklevel=2,
            )
        low, high = counted_interval(inside, samples.weights, repeat_counts(samples), level)
        return Probability(value, min(low, value), max(high, value), level)

    def __repr__(self) -> str:
        return (
            f"Estimate(components={self.components}, order={self.order}, penalty={self.penalty:g}: "
            f"{self.score - self.gaussian_score:.3f} nats above a Gaussian, {self.density!r})"
        )


def estimate(
    samples: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    components: int | Sequence[int] | Literal["auto"] = "auto",
    order: int | Sequence[int] | Literal["auto"] = "auto",
    penalty: float | Sequence[float] | Literal["auto"] = "auto",
    rng: Seed = 0,
) -> Estimate:
    """Estimate a density as a mixture of SNP components, chosen and blended by five-fold cross-validation.

    Parameters
    ----------
    samples : array_like, shape (n, d) or (n,)
        One row a sample, or n scalars. A DataFrame's columns name the density's dimensions. Above 100,000
        rows, a random 100,000 are fitted.
    weights : array_like, shape (n,), optional
        One a row, on any scale: a weight of 2 is a repeated row, and 0 a missing one.
    components : "auto", int or sequence of int
        The number of components. Like the next two, it is ``"auto"``, a value to pin it, or a list to choose
        from.
    order : "auto", int or sequence of int
        The highest total degree of each component's series. Order 0 gives a Gaussian mixture.
    penalty : "auto", float or sequence of float
        A component of n samples has ``penalty / n * sum |a| c_a^2`` added to its objective.
    rng : int, numpy.random.Generator or None
        Deals the folds.

    Returns
    -------
    Estimate
        The `density`, the settings chosen, and their cross-validated `score`.

    Examples
    --------
    >>> import numpy as np
    >>> import snpcvx as snp
    >>> samples = np.random.default_rng(0).gamma(2, size=300)
    >>> result = snp.estimate(samples)
    >>> result.score > result.gaussian_score
    True
    """
    data = as_samples(samples, weights)
    fit = choose_density(data, as_generator(rng), components, order, penalty)
    return Estimate(
        fit.density, fit.components, fit.order, fit.penalty, fit.score, fit.gaussian_score, fit.rows, data
    )
