"""`estimate`: a density from samples, with every choice made by cross-validation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

from snpcvx._arrays import Seed, as_generator
from snpcvx.density import Density, Region
from snpcvx.density.samples import Names, as_samples
from snpcvx.estimation.answers import Answers, is_smooth
from snpcvx.estimation.checking import check_density, warn_of_misfits
from snpcvx.estimation.choosing import choose_density
from snpcvx.estimation.tally import Tally

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Answers):
    """The outcome of `estimate`.

    `probability` and `quantile` take their intervals from counting the samples. Their value is the density's,
    unless the samples contradict it or hold piles; then it is the count's.

    Attributes
    ----------
    density
        The candidates that have any weight, blended, and four light, broad Gaussians against stray samples.
        If the samples pass for Gaussian, it is that Gaussian alone.
    components, order, penalty
        The settings of the candidate with the most weight.
    score, gaussian_score
        The cross-validated mean log-density of `density`, and of one Gaussian. In a `marginal`, these and the
        settings still describe the fit to all the columns.
    """

    density: Density
    components: int
    order: int
    penalty: float
    score: float
    gaussian_score: float
    _rows: tuple[dict[str, float], ...]
    _counted: Tally

    @property
    def candidates(self) -> pd.DataFrame:
        """What was tried, best first: the settings, the `score`, the standard `error` of its distance from the
        best one's, and the `weight` in the density. A `width` above 1 marks a widened copy."""
        import pandas as pd

        return pd.DataFrame(self._rows).sort_values("score", ascending=False, ignore_index=True)

    @property
    def _tally(self) -> Tally:
        return self._counted

    @property
    def _names(self) -> Names:
        return self.density.names

    @cached_property
    def _fit(self) -> Density | None:
        return self.density if is_smooth(self._counted) else None

    def _restricted(self, columns: list[int], names: Names) -> Estimate:
        return replace(self, density=self.density.marginal(columns), _counted=self._counted.marginal(columns))

    def _joint_density(self) -> Density:
        return self.density

    def _extrapolation(self, region: Region, value: float) -> str:
        return (
            f"No sample lies in the region, so its probability of {value:.2g} is an extrapolation. "
            "Rely on the upper limit, or add samples there."
        )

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
    weight_kind: Literal["importance", "repeats"] | None = None,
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
    weight_kind : {"importance", "repeats"}, optional
        What the weights mean for the intervals: how much each of n independent samples matters, or how many
        independent samples had that row. By default whole numbers are repeats, after division by their common
        factor, and a warning says when the other reading would change an interval by more than half.

    Returns
    -------
    Estimate
        The `density`, the settings chosen, their cross-validated `score`, and answers with intervals. An
        `SnpWarning` names any column that a smooth density cannot follow.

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
    tally = Tally.of_samples(data, weight_kind)
    fit = choose_density(data, as_generator(rng), components, order, penalty)
    # A user who pins the settings has chosen the shape, and `check` still says how well it fits.
    chosen_freely = all(isinstance(setting, str) for setting in (components, order))
    warn_of_misfits(check_density(fit.density, tally, shape=chosen_freely), stacklevel=2)
    return Estimate(
        fit.density, fit.components, fit.order, fit.penalty, fit.score, fit.gaussian_score, fit.rows, tally
    )
