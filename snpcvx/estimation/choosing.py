"""Choosing and blending mixtures by cross-validation: the density behind `estimate`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from snpcvx._arrays import Vector, as_count, as_finite
from snpcvx._errors import InputError
from snpcvx._limits import check_series
from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.density.component import Component, log_sum
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Samples, effective_size, sample_frame
from snpcvx.estimation.blending import blend
from snpcvx.estimation.folds import Folds, prepare
from snpcvx.estimation.selection import Candidate, Search, guarded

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


@dataclass(frozen=True, eq=False)
class Choice:
    """A density, and the fields of `Estimate` that describe how it was chosen; `rows` are its `candidates`."""

    density: Density
    components: int
    order: int
    penalty: float
    score: float
    gaussian_score: float
    rows: tuple[dict[str, float], ...]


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


def choose_density(
    data: Samples,
    generator: np.random.Generator,
    components: Any = "auto",
    order: Any = "auto",
    penalty: Any = "auto",
) -> Choice:
    """Check the settings, which are those of `estimate`, and fit."""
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
        folds = prepare(data, generator)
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
    return Choice(density, leader.components, leader.order, leader.penalty, next(scores), next(scores), rows)
