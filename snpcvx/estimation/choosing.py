"""Choosing and blending mixtures by cross-validation: the density behind `estimate`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from snpcvx._arrays import Indices, Mask, Matrix, Vector, as_count, as_finite
from snpcvx._errors import InputError
from snpcvx._limits import check_series
from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.density.component import LOG_2PI, Component, log_sum
from snpcvx.density.distribution import mixture_of
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Names, Samples, effective_size, sample_frame
from snpcvx.estimation.blending import blend
from snpcvx.estimation.confining import Walls, confined, extended
from snpcvx.estimation.folds import Folds, prepare, repeat_counts
from snpcvx.estimation.guards import far_guard, guard
from snpcvx.estimation.pile_groups import joined, split_into_groups
from snpcvx.estimation.sample_piles import find_piles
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
_EDGE_LEVEL = 0.02
"""The p-value at which abrupt ends object. The Gaussian was fitted to the samples, so chance gives it less often."""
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
    if lead >= _CLEAR_LEAD or folds.edge_p_value() < _EDGE_LEVEL:
        return False
    p_value = folds.gaussian_p_value(folds.size)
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

    frame = sample_frame(data)
    piled, labels = find_piles(data)
    smooth = partial(_choose_smooth, generator, sizes, orders, penalties, data.points.shape[1])
    # The matrices are small, and threads would only wait for each other.
    with blas_threads(1):
        if not piled.any():
            return smooth(data)
        return _choose_by_group(data, frame, piled, labels, smooth)


def _choose_by_group(
    data: Samples,
    frame: tuple[Vector, Matrix],
    piled: Mask,
    labels: Indices,
    smooth: Callable[[Samples], Choice],
) -> Choice:
    """Fit each group alone. The settings and candidates reported are those of the heaviest that was searched."""
    groups, mixtures, score = list(split_into_groups(data, piled, labels)), [], 0.0
    searched: list[tuple[float, Choice]] = []
    for group in groups:
        mixture, own_score = group.sketch, 0.0
        if mixture is not None:
            own_score = float(group.samples.weights @ mixture.logpdf(group.samples.points))
        elif group.embedding.free.size:
            choice = smooth(group.samples)
            searched.append((group.share, choice))
            mixture, own_score = mixture_of(choice.density), choice.score
        mixtures.append(mixture)
        score += group.share * (group.log_height + own_score)

    counts = repeat_counts(data)
    guards, stray = far_guard(*frame, effective_size(data.weights) if counts is None else counts.sum())
    density = Density(
        Mixture.joined([1 - stray, stray], [joined(data, piled, groups, mixtures), guards]), data.names
    )
    # Beside the gain from a pile, what a Gaussian loses on held-out rows is nothing.
    gaussian_score = -float(np.log(np.diag(frame[1])).sum()) - len(frame[0]) * (1 + LOG_2PI) / 2
    if not searched:
        row = {"components": len(groups), "order": 0, "penalty": 0.0, "width": 1.0}
        row |= {"score": score, "error": 0.0, "weight": 1.0}
        return Choice(density, len(groups), 0, 0.0, score, gaussian_score, (row,))
    share, main = max(searched, key=lambda each: each[0])
    rows = tuple(
        row | {"score": score + share * (row["score"] - main.score), "error": share * row["error"]}
        for row in main.rows
    )
    return replace(main, density=density, score=score, gaussian_score=gaussian_score, rows=rows)


def _finished(blended: Mixture, folds: Folds, names: Names) -> Density:
    """Make a blend in u reach as far as its samples and little further, guard it, and give it the user's units."""
    centred = partial(Mixture.moved, matrix=folds.scale, target=np.zeros(folds.dim))
    columns, counts, blur = folds.points @ folds.scale.T, folds.weights[-1], folds.blur(folds.scale)
    walls, (guards, share) = Walls.around(columns, counts, blur), guard(folds)
    covering = extended(centred(blended), columns, counts, walls, folds.scale)
    inside = confined(covering, columns, counts, walls, blur)
    whole = Mixture.joined([1 - share, share], [inside, centred(guards)])
    return Density(whole.moved(np.eye(folds.dim), folds.origin), names)


def _choose_smooth(
    generator: np.random.Generator,
    sizes: list[int] | None,
    orders: list[int] | None,
    penalties: list[float] | None,
    stored_dim: int,
    data: Samples,
) -> Choice:
    """Search and blend for samples without piles."""
    folds = prepare(data, generator)
    # A group may have fewer rows than the components that were asked of the whole.
    sizes = sizes and sorted({min(size, len(data.points)) for size in sizes})
    search = Search(folds, stored_dim)
    gaussian = search.climb_sizes([1])[0]
    allowed = [
        each for each in _search(search, sizes, orders, penalties) if not sizes or each.components in sizes
    ]
    shares = blend(
        np.array([each.held_out for each in allowed]), search.weights, [each.components for each in allowed]
    )
    chosen = {each: share for each, share in zip(allowed, shares, strict=True) if share}
    held_out = log_sum(np.array([each.held_out + np.log(share) for each, share in chosen.items()]))
    may_be_gaussian = any((each.components, each.order) == (1, 0) for each in allowed)
    if may_be_gaussian and _passes_for_gaussian(folds, held_out - gaussian.held_out, search.weights):
        chosen, held_out = {search.tried[1, 0, 0.0, 1.0]: 1.0}, gaussian.held_out
        density = Density(Mixture.of([1.0], [Component.gaussian(*sample_frame(data))]), data.names)
    else:
        blended = Mixture.joined(list(chosen.values()), [each.refit() for each in chosen])
        # Reshaping adds components, so it is for those who have left their number open.
        density = (
            folds.in_user_frame(guarded(blended, folds), data.names)
            if sizes
            else _finished(blended, folds, data.names)
        )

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
