"""`estimate`: a density from samples, with every choice made by cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Seed, Vector, as_count, as_finite, as_fraction, as_generator
from snpcvx._errors import InputError, SnpWarning
from snpcvx._limits import check_series
from snpcvx._threads import blas_threads
from snpcvx.density import Density, Region
from snpcvx.density.component import Component, log_sum
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Samples, as_samples, effective_size, sample_frame
from snpcvx.estimation.blending import blend
from snpcvx.estimation.folds import Folds, prepare, repeat_counts
from snpcvx.estimation.intervals import Probability, counted_interval
from snpcvx.estimation.selection import Candidate, Search, guarded

if TYPE_CHECKING:
    import pandas as pd

Number = TypeVar("Number", int, float)
MAX_COMPONENTS = 256

_NEGLIGIBLE_GAIN = 0.002
"""The nats that a blend gains on the folds by having been chosen on them; a smaller gain is no evidence."""
_CLEAR_LEAD = 3.0
"""A lead of this many standard errors over the Gaussian needs no support from the moments."""
_SOME_LEAD = 1.3
"""A lead that chance gives one time in ten. With it, the moments need object only at the usual level."""
_USUAL_LEVEL, _STRICT_LEVEL = 0.05, 0.005
"""The p-values at which the moments object. Higher ones catch fainter shapes, and fit more noise."""
_SMALLER_BY = 2
"""Polynomials do the work of several Gaussians, so they are also tried this many sizes below the best mixture."""
_SINGLE_SERIES_BELOW = 5
"""If the best mixture is among this many smallest sizes, one series alone may still follow the samples."""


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


def _choices(given: Any, what: str, convert: Callable[[Any], Number]) -> list[Number] | None:
    if given is None or (isinstance(given, str) and given == "auto"):
        return None
    if isinstance(given, str) or not np.size(given):
        raise InputError(f"{what} must be 'auto', a number or a list of numbers, not {given!r}.")
    return sorted({convert(value) for value in (given if np.ndim(given) else [given])})


def _passes_for_gaussian(folds: Folds, gain: Vector, weights: Vector) -> bool:
    """Accept unless the blend clearly wins or a smooth test objects; cross-validation alone has little power."""
    mean_gain = weights @ gain
    lead = (mean_gain - _NEGLIGIBLE_GAIN) / (np.linalg.norm(weights * (gain - mean_gain)) + 1e-12)
    if mean_gain <= 0 or lead >= _CLEAR_LEAD:
        return bool(mean_gain <= 0)
    shares = folds.weights[-1] / folds.size
    p_value = folds.gaussian_p_value(effective_size(shares))
    return p_value > (_USUAL_LEVEL if lead > _SOME_LEAD else _STRICT_LEVEL)


def _search(
    search: Search, sizes: list[int] | None, orders: list[int] | None, penalties: list[float] | None
) -> list[Candidate]:
    """Run the search, and return the candidates that respect the user's choices."""
    ladder = search.climb_sizes(sizes)
    best = int(np.argmax([candidate.score for candidate in ladder]))
    if orders != [0]:
        promising = {best, max(best - _SMALLER_BY, 0)} | ({0} if best < _SINGLE_SERIES_BELOW else set())
        for place in range(len(ladder)) if sizes else sorted(promising):
            search.climb_series(ladder[place].components, orders and [k for k in orders if k], penalties)
    if sizes is None and (orders is None or 0 in orders):
        search.halo(ladder[best].components)
    return [candidate for candidate in search.tried.values() if orders is None or candidate.order in orders]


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
    sizes = _choices(components, "components", lambda value: as_count(value, "components", 1))
    orders = _choices(order, "order", lambda value: as_count(value, "The order"))
    penalties = _choices(penalty, "penalty", lambda value: float(as_finite(value, "The penalty", ())))
    check_series(data.points.shape[1], max(orders or [0]))
    if penalties and penalties[0] < 0:
        raise InputError(f"The penalty must be 0 or more, not {penalties[0]:g}.")
    if sizes and sizes[-1] > (most := min(MAX_COMPONENTS, len(data.points))):
        raise InputError(f"{sizes[-1]:,} components are too many for these samples. Use at most {most}.")

    # The matrices are small, and threads would only wait for each other.
    with blas_threads(1):
        folds = prepare(data, as_generator(rng))
        search = Search(folds)
        gaussian = search.climb_sizes([1])[0]
        allowed = [
            each
            for each in _search(search, sizes, orders, penalties)
            if not sizes or each.components in sizes
        ]
        shares = blend(
            np.array([each.held_out for each in allowed]),
            search.weights,
            [each.components for each in allowed],
        )
        chosen = {each: share for each, share in zip(allowed, shares, strict=True) if share}
        held_out = log_sum(np.array([each.held_out + np.log(share) for each, share in chosen.items()]))
        may_be_gaussian = any((each.components, each.order) == (1, 0) for each in allowed)
        if may_be_gaussian and _passes_for_gaussian(folds, held_out - gaussian.held_out, search.weights):
            chosen, held_out = {search.tried[1, 0, 0.0, 1.0]: 1.0}, gaussian.held_out
            density = Density(Mixture.of([1.0], [Component.gaussian(*sample_frame(data))]), data.names)
        else:
            blended = Mixture.joined(list(chosen.values()), [each.refit() for each in chosen])
            density = folds.in_user_frame(guarded(blended, folds), data.names)

    log_volume = float(np.log(np.diag(folds.scale)).sum())
    best = max(allowed, key=lambda each: each.score)
    rows = tuple(
        {
            "components": each.components,
            "order": each.order,
            "penalty": each.penalty,
            "width": each.width,
            "score": each.score - log_volume,
            "error": float(
                np.linalg.norm(search.weights * (each.held_out - best.held_out - each.score + best.score))
            ),
            "weight": float(chosen.get(each, 0.0)),
        }
        for each in allowed
    )
    leader = max(chosen, key=chosen.__getitem__)
    scores = (float(search.weights @ values) - log_volume for values in (held_out, gaussian.held_out))
    return Estimate(
        density, leader.components, leader.order, leader.penalty, next(scores), next(scores), rows, data
    )
