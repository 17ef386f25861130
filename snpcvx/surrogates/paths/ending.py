"""When a path ends: at a boundary in its states, as at an impact, or at a time that its inputs set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector
from snpcvx._quiet import ignoring
from snpcvx.surrogates.choice import choose_surrogate
from snpcvx.surrogates.paths.examples import PathExamples
from snpcvx.surrogates.paths.stepping import units_of, unshown_inputs
from snpcvx.surrogates.points import InputPoints

_UNSEEN = 3
"""The ends are in doubt for as large a share of the paths as were predicted wrongly, and so many runs more."""
_NEAR_END = 0.02
"""An end that is predicted within this share of the times, or within one, is only a little off."""
_LAST_STEPS, _OTHER_STEPS = 2, 10
"""A boundary is fitted to so many of each path's last states, and so many of the others."""
_MOST_CURVED_STATES = 8
_FIRMNESS = 1e6
"""The inverse of the logistic regression's penalty. It is nearly none, since an impact separates the states fully."""

Score = Callable[[InputPoints, Array], Matrix]
"""From inputs and their endless paths to a number for each time. A path ends where that is first positive."""


def _first_above(scores: Matrix, threshold: float) -> Indices:
    """Return the paths' lengths. Every path has its first time."""
    above = np.column_stack([scores[:, 1:] > threshold, np.ones(len(scores), dtype=bool)])
    return above.argmax(axis=1) + 1


@dataclass(frozen=True, eq=False)
class Ending:
    """A `score` that may be off by `play`, the runs' `held_out` lengths, and those runs whose ends it has `lost`."""

    score: Score
    play: float
    held_out: Indices
    lost: Mask

    def lengths(self, points: InputPoints, paths: Array) -> Indices:
        """Return three rows: the paths' likely lengths, the shortest that they may be, and the longest."""
        scores = self.score(points, paths)
        return np.array([_first_above(scores, each) for each in (0.0, -self.play, self.play)])


def _threshold(scores: Matrix, lengths: Indices) -> tuple[int, float, float]:
    """Return the fewest runs that any threshold ends at the wrong time, less the room about it, and that threshold."""
    times, ended = np.arange(scores.shape[1]), lengths < scores.shape[1]
    going = np.sort(np.where((times < lengths[:, None]) & (times > 0), scores, scores.min()).max(axis=1))
    gone = np.sort(scores[ended, lengths[ended]])
    if len(values := np.unique([*going, *gone])) < 2 or not ended.any():
        return len(gone), 0.0, np.inf
    cuts = (values[1:] + values[:-1]) / 2
    wrong = len(going) - np.searchsorted(going, cuts) + np.searchsorted(gone, cuts)
    best = np.lexsort([-np.diff(values), wrong])[0]
    return int(wrong[best]), -float(np.diff(values)[best]), float(cuts[best])


@dataclass(frozen=True, eq=False)
class _Boundaries:
    """Fits boundaries to the runs' `rolled` paths. Only those show the state at which a path went missing."""

    examples: PathExamples
    rolled: Array
    mean: Vector
    units: Vector
    carried: Indices

    @classmethod
    def of(cls, examples: PathExamples, rolled: Array) -> "_Boundaries":
        carried = unshown_inputs(examples)
        seen = _columns(examples.points.inputs[:, carried], rolled, examples.times)
        seen = seen[np.arange(len(examples.times)) <= examples.lengths[:, None]]
        return cls(examples, rolled, seen.mean(axis=0), units_of(seen), carried)

    def _features(self, points: InputPoints, paths: Array, *, curved: bool = False) -> Array:
        columns = _columns(points.inputs[:, self.carried], paths, self.examples.times[: paths.shape[1]])
        z = (columns - self.mean) / self.units
        i, j = np.triu_indices(paths.shape[2] * curved)
        return np.concatenate([z, z[..., i] * z[..., j]], axis=2)

    def _best_of(self, normals: Matrix, rows: Mask, *, curved: bool = False) -> Score:
        features = self._features(self.examples.points[rows], self.rolled[rows], curved=curved)
        found = [_threshold(features @ normal, self.examples.lengths[rows]) for normal in normals]
        best = found.index(min(found))
        return partial(self._score, normals[best], found[best][2], curved)

    def _score(self, normal: Vector, cut: float, curved: bool, points: InputPoints, paths: Array) -> Matrix:
        return self._features(points, paths, curved=curved) @ normal - cut

    def level(self, rows: Mask) -> Score:
        """Return the best limit on one state, or on the time."""
        axes = np.eye(len(self.mean))[: self.rolled.shape[2] + 1]
        return self._best_of(np.vstack([axes, -axes]), rows)

    def surface(self, rows: Mask, *, curved: bool) -> Score:
        """Return the best plane or quadric, by logistic regression."""
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import LogisticRegression

        count = len(self.examples.times)
        left = self.examples.lengths[rows, None] - np.arange(count)
        used = (left >= 0) & ((left <= _LAST_STEPS) | (left % -(-count // _OTHER_STEPS) == 0))
        if (left != 0).all():
            return self.level(rows)
        features = self._features(self.examples.points[rows], self.rolled[rows], curved=curved)[used]
        with ignoring(ConvergenceWarning):
            fit = LogisticRegression(C=_FIRMNESS, tol=1e-8, max_iter=500).fit(features, left[used] == 0)
        return self._best_of(fit.coef_ / (np.linalg.norm(fit.coef_) or 1.0), rows, curved=curved)


def _columns(inputs: Matrix, paths: Array, times: Vector) -> Array:
    shape = paths.shape[:2]
    constant = np.broadcast_to(inputs[:, None], (*shape, inputs.shape[1]))
    return np.concatenate([paths, np.broadcast_to(times, shape)[..., None], constant], axis=2)


def _overdue(lengths: Matrix, paths: Array) -> Matrix:
    return np.arange(paths.shape[1]) + 0.5 - lengths


def _score_by_inputs(predict: Callable[[InputPoints], Matrix], points: InputPoints, paths: Array) -> Matrix:
    return _overdue(predict(points), paths)


def _scores(examples: PathExamples, rolled: Array) -> Iterator[tuple[Score, Matrix]]:
    """Yield each kind of score, plainest first, with its held-out values at the runs."""
    boundaries, n = _Boundaries.of(examples, rolled), len(rolled)
    surfaces = [False, *[True] * (rolled.shape[2] <= _MOST_CURVED_STATES)]
    fits: list[Callable[[Mask], Score]] = [partial(boundaries.surface, curved=each) for each in surfaces]
    for fit in (boundaries.level, *fits):
        held_out = np.empty(rolled.shape[:2])
        for fold in examples.folds:
            held_out[fold] = fit(~fold)(examples.points[fold], rolled[fold])
        yield fit(np.ones(n, dtype=bool)), held_out
    lengths = examples.lengths[:, None].astype(float)
    options = {"gridded": examples.gridded, "pool": examples.pool, "strict": True}
    if surrogate := choose_surrogate(examples.points, lengths, np.full(n, 1 / n), **options):  # type: ignore[arg-type]
        yield partial(_score_by_inputs, surrogate.smooth), _overdue(lengths - surrogate.residuals, rolled)


def _tested(examples: PathExamples, rolled: Array, score: Score, held_out: Matrix) -> Ending:
    lengths, scores = _first_above(held_out, 0.0), score(examples.points, rolled)
    misses = np.abs([lengths, _first_above(scores, 0.0)] - examples.lengths).max(axis=0)
    lost = misses > max(_NEAR_END * scores.shape[1], 1)
    # A path has the length k while the threshold lies between columns k - 1 and k of these running maxima.
    edges = np.pad(
        np.maximum.accumulate(scores[:, 1:], axis=1),
        ((0, 0), (1, 1)),
        constant_values=((0, 0), (-np.inf, np.inf)),
    )
    below, above = (edges[np.arange(len(edges)), examples.lengths - k] for k in (1, 0))
    usual = np.sort(np.abs(edges).min(axis=1))[min(int(np.count_nonzero(misses)) + _UNSEEN, len(edges)) - 1]
    needed = np.maximum(below, -above)[~lost].max(initial=0.0)
    return Ending(score, float(max(usual, needed)), lengths, lost)


def choose_ending(examples: PathExamples, rolled: Array) -> Ending:
    """Return the rule that best predicts the lengths of the runs, given their held-out paths in `rolled`."""
    endings = []
    for score, held_out in _scores(examples, rolled):
        endings.append(_tested(examples, rolled, score, held_out))
        if np.array_equal(endings[-1].held_out, examples.lengths):
            break
    return min(endings, key=lambda each: np.abs(each.held_out - examples.lengths).sum())
