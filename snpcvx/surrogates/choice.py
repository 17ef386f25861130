"""Choosing a surrogate by cross-validation."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector
from snpcvx.estimation.ties import is_categorical
from snpcvx.surrogates.families import (
    Expansion,
    Tuning,
    kernel_fits,
    polynomials,
    trended_processes,
    tune_processes,
    untuned_processes,
)
from snpcvx.surrogates.points import InputPoints, View, views_of
from snpcvx.surrogates.shapes import Shape
from snpcvx.surrogates.sparse import additive_polynomials, sparse_polynomials
from snpcvx.surrogates.surrogate import Surrogate, mean_and_deviation
from snpcvx.surrogates.terms import Families

FEWEST_RUNS = 8
"""Among fewer, one of the many fits would pass cross-validation by chance."""
_MOST_RUNS = 2_000
"""A kernel fit's time grows with the cube of this."""
_MOST_SURPRISES = 200
"""Of more runs than that, this many places are kept for those that a fit to the rest misses most."""
MOST_QUICK_RUNS = 400
"""Above this, a quick choice is among polynomials alone."""
_ROUNDING = 1e-9
"""Fits whose errors are below this share of the spread are equally exact."""
_WILD, _MOST_WILD = 10.0, 0.1
"""A run is wild if it misses by so many times the median, and is among this share of the runs that miss most."""
_WORTH_CONTAINING = 0.7
"""Wild runs are set aside if the others' error then falls to this share. Choosing again alone gains a little."""
_TUNING_FOLDS, _RUNS_A_LENGTH = 5, 15
"""With fewer runs than the second for each of a kernel's lengths, tuning flatters its error by over a tenth. It is
then repeated without each of so many folds, each of which costs as much again."""
_THINNEST = 1e-2
"""A thin direction of the outputs is magnified at most as if it had this share of the greatest variance."""


@dataclass(frozen=True, eq=False)
class _Examples:
    """Distinct, successful runs. `importance` weighs them in the choice, and `weights` in the error."""

    points: InputPoints
    outputs: Matrix
    weights: Vector
    importance: Vector
    gridded: Mask | None
    pool: InputPoints | None
    strict: bool = False
    sparse: bool = True

    def __getitem__(self, rows: np.ndarray) -> "_Examples":
        parts = {name: getattr(self, name)[rows] for name in ("points", "outputs", "weights", "importance")}
        return replace(self, **parts)

    def levels(self) -> list[np.ndarray]:
        columns = () if self.gridded is None else self.points.inputs.T[self.gridded]
        groups = (np.unique(column, return_inverse=True, return_counts=True)[1:] for column in columns)
        return [np.flatnonzero(group == k) for group, counts in groups for k in np.flatnonzero(counts > 1)]


def _examples(
    points: InputPoints,
    outputs: Matrix,
    weights: Vector,
    placed_share: float,
    gridded: Mask | None,
    pool: InputPoints | None,
) -> _Examples | None:
    good = np.flatnonzero(np.isfinite(outputs).all(axis=1))
    # Leaving out one copy of a run would test nothing. Runs that share only their inputs show a model's noise.
    runs = np.hstack([points.inputs, outputs])[good]
    _, first, group = np.unique(runs, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rows = good[first[order]]
    weights = np.asarray(np.bincount(group.ravel(), weights[good])[order], dtype=float)
    if len(np.unique(points.inputs[rows[weights > 0]], axis=0)) < FEWEST_RUNS:
        return None
    weights = weights / weights.sum()
    importance = weights + placed_share * (weights == 0) / max(np.count_nonzero(weights == 0), 1)
    return _Examples(points[rows], outputs[rows], weights, importance, gridded, pool)


def _from_many(examples: _Examples, choose: Callable[[_Examples], Surrogate | None]) -> Surrogate | None:
    """Fit a random part of the runs, and fit again with those of the others that this misses worse than its own."""
    room, weights = _MOST_RUNS - _MOST_SURPRISES, examples.weights
    # The runs placed on purpose are the most valuable.
    placed = np.flatnonzero(weights == 0)[-room // 2 :]
    drawn = np.random.default_rng(0).permutation(np.flatnonzero(weights))[: room - len(placed)]

    def part(surprises: np.ndarray) -> _Examples:
        # The surprises stand for themselves alone, and the random part for all the rest.
        scaled = weights.copy()
        scaled[drawn] *= (1 - weights[surprises].sum()) / weights[drawn].sum()
        rescaled = replace(examples, weights=scaled, importance=examples.importance - weights + scaled)
        return rescaled[np.sort(np.concatenate([placed, drawn, surprises]))]

    if (first := choose(part(drawn[:0]))) is None:
        return None
    others = np.setdiff1d(np.arange(len(weights)), np.append(placed, drawn))
    deviation = mean_and_deviation(first.outputs, first.weights)[1]
    predicted = first(examples.points[others]).clip(*first.shape.limits)
    misses = (np.abs(predicted - examples.outputs[others]) / deviation).max(axis=1)
    worst = np.argsort(-misses)[:_MOST_SURPRISES]
    surprises = others[worst[misses[worst] > max(first.misses.max(), _ROUNDING)]]
    return choose(part(surprises)) if surprises.size else first


def thin_emphasis(outputs: Matrix, weights: Vector) -> Matrix:
    """Return the map under which errors are compared: it magnifies the cloud's thin directions, within reason."""
    variances, axes = np.linalg.eigh(outputs.T * weights @ outputs)
    return axes / np.sqrt(np.maximum(variances, _THINNEST * max(variances[-1], 1e-300)))


def mean_miss(residuals: Matrix, importance: Vector) -> float:
    """Return what the choice minimises. Fits exact to rounding tie, and the first, which is the simplest, wins."""
    return max(float(importance @ np.sqrt(np.einsum("nk,nk->n", residuals, residuals))), _ROUNDING)


def _polynomial_fits(runs: _Examples, views: list[View], outputs: Matrix) -> Iterator[tuple[Expansion, View]]:
    """Yield the polynomials in each view. Where fits tie the earlier wins, so the plainest come first."""
    levels = runs.levels()
    for view in views:
        yield from ((each, view) for each in polynomials(view(runs.points), outputs, levels))
    if runs.pool is None:
        return
    for view in reversed(views):
        features, drawn = view(runs.points), view(runs.pool)
        own = Families.behind(drawn, runs.pool.inputs) if view.columns is None else Families.of(drawn)
        yield from ((each, view) for each in additive_polynomials(features, outputs, own, levels))
        # Its folds would not leave out a grid's levels whole.
        if runs.sparse and not levels:
            yield from ((each, view) for each in sparse_polynomials(features, outputs, own))


def _kernel_fits(
    runs: _Examples, view: View, outputs: Matrix, tuning: Tuning, *, quick: bool
) -> Iterator[Expansion]:
    features, levels = view(runs.points), runs.levels()
    yield from kernel_fits(features, outputs, tuning, levels)
    if not quick:
        yield from trended_processes(features, outputs, tuning, levels)


def _retested(fits: list[Expansion], runs: _Examples, view: View, outputs: Matrix) -> list[Expansion]:
    """Give kernel fits the residuals that each run has under kernels tuned without its fold."""

    def labelled(found: Iterable[Expansion]) -> dict[tuple[str, int], Expansion]:
        seen: defaultdict[str, Iterator[int]] = defaultdict(count)
        return {(each.name, next(seen[each.name])): each for each in found}

    fold = np.random.default_rng(0).permutation(len(outputs)) % _TUNING_FOLDS
    residuals = {label: fit.residuals.copy() for label, fit in labelled(fits).items()}
    for held in fold == np.arange(_TUNING_FOLDS)[:, None]:
        tuning = tune_processes(view(runs.points[~held]), outputs[~held])
        for label, fit in labelled(_kernel_fits(runs, view, outputs, tuning, quick=False)).items():
            if label in residuals:
                residuals[label][held] = fit.residuals[held]
    return [replace(fit, residuals=own) for fit, own in zip(fits, residuals.values(), strict=True)]


def _best(
    examples: _Examples, shape: Shape, tunings: list[Tuning], *, quick: bool, aside: Mask | None = None
) -> Surrogate | None:
    """Return the best fit of one shape. Runs that it clips, and those set `aside`, test the fit but do not bend it."""
    counted = np.ones(len(examples.outputs), dtype=bool) if aside is None else ~aside
    used = counted & ~(shape.saturated & shape.clipped)
    if used.sum() < FEWEST_RUNS:
        return None
    smooth, fitted = shape.to_smooth(examples.outputs), examples[used]
    offset, spread = mean_and_deviation(smooth, examples.weights)
    scaled, views = (smooth[used] - offset) / spread, views_of(examples.points)
    emphasis = thin_emphasis((smooth - offset) / spread, examples.weights) / spread[:, None]
    importance = examples.importance * counted

    def surrogate(expansion: Expansion, view: View) -> Surrogate:
        residuals, slack = np.empty(smooth.shape), np.ones(len(smooth))
        residuals[used], slack[used] = expansion.residuals * spread, expansion.slack
        predicted = shape.realistic(offset + spread * expansion(view(examples.points[~used])))
        residuals[~used] = smooth[~used] - shape.to_smooth(predicted)
        return Surrogate(
            expansion,
            view,
            shape,
            view(examples.points),
            examples.weights,
            offset,
            spread,
            residuals,
            slack,
            tunings,
        )

    def miss(fit: Surrogate) -> float:
        return mean_miss(fit.residuals @ emphasis, importance)

    fits: list[Surrogate] = []

    def expansions() -> Iterator[tuple[Expansion, View]]:
        nonlocal tunings
        yield from _polynomial_fits(fitted, views, scaled)
        if quick and len(scaled) > MOST_QUICK_RUNS:
            return
        if len(tunings) != len(views):
            features = [view(fitted.points) for view in views]
            tunings = [
                untuned_processes(x.shape[1]) if quick else tune_processes(x, scaled) for x in features
            ]
        for view, tuning in zip(views, tunings, strict=True):
            found = list(_kernel_fits(fitted, view, scaled, tuning, quick=quick))
            if examples.strict and len(scaled) < _RUNS_A_LENGTH * len(tuning[0][2]):
                # Retesting seldom lowers an error, so it is spared the fits that have lost already.
                to_beat = min(map(miss, fits), default=np.inf)
                if any(miss(surrogate(each, view)) < to_beat for each in found):
                    found = _retested(found, fitted, view, scaled)
            yield from ((each, view) for each in found)

    for expansion, view in expansions():
        fits.append(surrogate(expansion, view))
        if miss(fits[-1]) <= _ROUNDING:
            break
    fits.sort(key=miss)
    scores = {fit.name: 0.0 for fit in fits} | {fit.name: fit.error for fit in reversed(fits)}
    return replace(fits[0], scores=scores, tunings=tunings) if fits else None


def _typical_miss(surrogate: Surrogate, importance: Vector) -> float:
    """Return the mean logarithm of the misses, which favours neither the large outputs nor the small."""
    return float((importance @ np.log(np.maximum(surrogate.misses, _ROUNDING))).mean())


def _contained(whole: Surrogate, examples: _Examples, tunings: list[Tuning]) -> Surrogate:
    """Keep a few wild runs from rippling through the fit, by leaving them out of it except near themselves."""
    misses = whole.misses.max(axis=1)
    aside = misses > max(_WILD * np.median(misses), np.quantile(misses, 1 - _MOST_WILD), _ROUNDING)
    if not aside.any() or (core := _best(examples, whole.shape, tunings, quick=False, aside=aside)) is None:
        return whole
    others = examples.importance * ~aside
    if (others @ core.misses).max() > _WORTH_CONTAINING * (others @ whole.misses).max():
        return whole
    # The ripples make a wild run's neighbours look wild too, but the fit without them all predicts those well.
    aside &= _WILD * core.misses.max(axis=1) > misses
    residuals = np.where(aside[:, None], whole.residuals, core.residuals)
    both = replace(
        core, residuals=residuals, slack=np.where(aside, whole.slack, core.slack), whole=whole, aside=aside
    )
    return replace(both, scores=whole.scores | {both.name: both.error})


def choose_surrogate(
    points: InputPoints,
    outputs: Matrix,
    weights: Vector,
    earlier: Surrogate | None = None,
    *,
    quick: bool = False,
    shaped: bool = False,
    placed_share: float = 1.0,
    gridded: Mask | None = None,
    pool: InputPoints | None = None,
    strict: bool = False,
    sparse: bool = True,
) -> Surrogate | None:
    """Return the surrogate with the least leave-one-out error, or None if the runs are too few for any.

    Parameters
    ----------
    weights
        Runs of weight 0 were placed on purpose, and do not count in the surrogate's `error`.
    earlier
        A surrogate of fewer of the same runs. Its scale and its kernels' settings are kept.
    quick
        Whether to leave the kernels untuned, and with many runs to leave them out.
    shaped
        Whether also to try the logarithm of the outputs, a fit that runs on past their limits, and one that
        sets wild runs aside.
    placed_share
        What the placed runs count for in the choice, together, as a share of what the others do.
    gridded
        The input columns that are continuous, but may have been run at a few levels only.
    pool
        Equally likely draws of the inputs. With them, polynomials of each input's own family are tried too.
    strict
        Whether to test the kernels' tuning too on runs that it has not seen. That is for an error that is reported.
    sparse
        Whether to search for a sparse polynomial, which costs as much as all the untuned fits together.
    """
    if (examples := _examples(points, outputs, weights, placed_share, gridded, pool)) is None:
        return None
    examples = replace(examples, strict=strict, sparse=sparse)
    choose = partial(_choose, earlier=earlier, quick=quick, shaped=shaped)
    return _from_many(examples, choose) if len(examples.weights) > _MOST_RUNS else choose(examples)


def is_coarse(points: InputPoints, gridded: Mask | None) -> bool:
    """Say whether a design may itself have made the ties and lattices among its outputs."""
    columns = () if gridded is None else points.inputs.T[gridded]
    return any(is_categorical(column) or not (column % 1).any() for column in columns)


def _choose(examples: _Examples, *, earlier: Surrogate | None, quick: bool, shaped: bool) -> Surrogate | None:
    coarse = is_coarse(examples.points, examples.gridded)
    shape = Shape(examples.outputs, np.zeros(examples.outputs.shape[1]), ties_tell=not coarse)
    logarithmic = shape.logarithmic() if shaped else None
    if earlier is not None:
        shape, logarithmic = (logarithmic if earlier.shape.signs.any() else None) or shape, None
    if (best := _best(examples, shape, earlier.tunings if earlier else [], quick=quick)) is None:
        return None
    if logarithmic and best.error > _ROUNDING and (other := _best(examples, logarithmic, [], quick=quick)):
        winner = min(best, other, key=lambda fit: _typical_miss(fit, examples.importance))
        best = replace(winner, scores=winner.scores | best.scores | other.scores)
    if shaped and shape.saturated.any():
        other = _best(examples, replace(best.shape, clipped=True), [], quick=quick)
        if other and (examples.importance @ other.misses).max() < (examples.importance @ best.misses).max():
            best = replace(other, scores=best.scores | other.scores)
    return _contained(best, examples, earlier.tunings if earlier else []) if shaped and not quick else best
