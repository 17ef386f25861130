"""Paths straight from the inputs, through surrogates of their principal components. This suits smooth models."""

from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Array, Matrix
from snpcvx.surrogates.choice import choose_surrogate
from snpcvx.surrogates.paths.examples import PathExamples, PathFit
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Surrogate

_GROUP_RANGE, _MOST_GROUPS, _TUNED_GROUPS = 10.0, 10, 3
"""Components within this factor in size share a surrogate, since smaller ones are rougher functions of the inputs.
Only the first groups repay the tuning of a kernel."""
_NEGLIGIBLE, _ROUNDING = 0.3, 1e-12
"""Components are left out once they are this small beside the others' error, or beside the whole."""


@dataclass(frozen=True, eq=False)
class _Components:
    mean: Matrix
    groups: list[tuple[Surrogate, Array]]

    def __call__(self, points: InputPoints, stop: int) -> Array:
        paths = np.tile(self.mean[:stop], (len(points.inputs), 1, 1))
        for surrogate, shapes in self.groups:
            paths += np.tensordot(surrogate.smooth(points), shapes[:, :stop], 1)
        return paths


def _continued(examples: PathExamples) -> Array:
    """Return the paths, with those that end early carried straight on."""
    paths, times = examples.paths.copy(), examples.times
    for row in np.flatnonzero(examples.lengths < len(times)):
        last = examples.lengths[row] - 1
        slope = (paths[row, last] - paths[row, last - 1]) / (times[last] - times[last - 1]) if last else 0.0
        paths[row, last:] = paths[row, last] + (times[last:, None] - times[last]) * slope
    return paths


def principal_fit(examples: PathExamples) -> PathFit:
    """Fit the components in groups, from the largest down, while they still matter."""
    paths, n = _continued(examples), len(examples.paths)
    mean, scales = paths.mean(axis=0), examples.scales
    left, sizes, axes = np.linalg.svd(((paths - mean) / scales).reshape(n, -1), full_matrices=False)
    shapes = axes.reshape(-1, *mean.shape) * np.where(np.isfinite(scales), scales, 0.0)
    groups: list[tuple[Surrogate, Array]] = []
    held_out, done, missed = np.tile(mean, (n, 1, 1)), 0, 0.0
    while len(groups) < _MOST_GROUPS:
        if np.linalg.norm(sizes[done:]) <= max(_NEGLIGIBLE * np.sqrt(missed), _ROUNDING * sizes[0]):
            break
        group = slice(done, done := int(np.count_nonzero(sizes >= sizes[done] / _GROUP_RANGE)))
        scores, tuned = left[:, group] * sizes[group], len(groups) < _TUNED_GROUPS
        surrogate = choose_surrogate(
            examples.points,
            scores,
            np.full(n, 1 / n),
            quick=not tuned,
            strict=tuned,
            gridded=examples.gridded,
            pool=examples.pool,
        )
        if surrogate is None:
            break
        groups.append((surrogate, shapes[group]))
        held_out += np.tensordot(scores - surrogate.residuals, shapes[group], 1)
        missed += float(np.square(surrogate.residuals).sum())
    return PathFit("the paths' principal components", _Components(mean, groups), held_out)
