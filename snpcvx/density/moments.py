"""The first two moments of a mixture."""

from collections.abc import Sequence

import numpy as np

from snpcvx._arrays import Matrix, Vector, frozen, gram_factor
from snpcvx.density.component import Component, triangulate


def mean_and_root(weights: Vector, components: Sequence[Component]) -> tuple[Vector, Matrix]:
    """Return the mean, and a lower triangular square root of the covariance."""
    origin = components[0].mean
    means = np.array([c.mean - origin + c.scale @ c.whitened_moments[0] for c in components])
    mean = weights @ means
    roots = [
        np.sqrt(weight)
        * np.column_stack([c.scale @ np.linalg.cholesky(c.whitened_moments[1]), centre - mean])
        for weight, c, centre in zip(weights, components, means, strict=True)
    ]
    return frozen(origin + mean), triangulate(gram_factor(np.hstack(roots).T).T)[0]
