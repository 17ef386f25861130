"""Every marginal of one and two dimensions, on a triangle of axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from snpcvx._errors import InputError
from snpcvx.density import Density
from snpcvx.plots.densities import (
    MASSES,
    contour_legend,
    draw_contours,
    draw_density,
    named,
    weighted_points,
)
from snpcvx.plots.views import Contours, spans_for


def plot_corner(
    density: Density,
    samples: ArrayLike | None = None,
    axes: Any = None,
    *,
    weights: ArrayLike | None = None,
    masses: Sequence[float] = MASSES,
) -> NDArray[Any]:
    """Draw each 1-D marginal on the diagonal of a grid, and each 2-D one below it.

    Parameters
    ----------
    density : Density
        To show only some dimensions, pass their `Density.marginal`.
    samples : array_like, shape (n, d), optional
        Of a DataFrame, the columns that the density names are used.
    axes : array of matplotlib.axes.Axes, shape (d, d), optional
        By default, those of a new pyplot figure. The ones above the diagonal are left blank.
    weights : array_like, shape (n,), optional
        The samples' weights in the histograms. Samples of weight 0 are not drawn.
    masses : sequence of float
        The probability inside each contour.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, shape (d, d)
        The grid drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import snpcvx as snp
    >>> p = snp.Density.from_coefficients([[2, 0]], [0.0], names=["x", "y"])
    >>> axes = snp.plots.plot_corner(p, axes=Figure().subplots(2, 2))
    >>> axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()
    ('x', 'y')
    """
    points, shares = weighted_points(density, samples, weights, density.dim)
    density, dim = named(density), density.dim
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(dim, dim, figsize=corner_size(dim), layout="constrained")[1]
    grid = np.array(axes, dtype=object, ndmin=2)
    if grid.shape != (dim, dim):
        raise InputError(f"axes has shape {grid.shape}. For a {dim}-D density, pass subplots({dim}, {dim}).")
    planes = {(j, i): Contours.of(density.marginal([j, i]), masses) for i in range(dim) for j in range(i)}
    # Only the outer panels have tick labels, so all panels of a dimension must have the same axis.
    spans = spans_for(density, points, planes=planes)
    for i in range(dim):
        draw_density(grid[i, i], spans[i], density.marginal([i]), points[:, i], shares)
    for (j, i), contours in planes.items():
        draw_contours(grid[i, j], [spans[j], spans[i]], contours, points[:, [j, i]])
        grid[j, i].set_axis_off()
    if dim > 1:
        _keep_outer_labels(grid)
        contour_legend(grid[0, 1], masses, loc="center")
    return grid


def _keep_outer_labels(grid: NDArray[Any]) -> None:
    for i, j in zip(*np.tril_indices(len(grid)), strict=True):
        ax = grid[i, j]
        for axis in (ax.xaxis, ax.yaxis):
            # An axis with logarithmic ends has few ticks already, and needs them all.
            if axis.get_scale() == "linear":
                axis.get_major_locator().set_params(nbins=4)
        if i < len(grid) - 1:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        if i == j:
            ax.set(ylabel="", yticks=[])
            ax.spines[["left", "top", "right"]].set_visible(False)
        elif j:
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)


def corner_size(dim: int) -> tuple[float, float]:
    """Return the width and height of a corner plot in inches."""
    width = max(7, 2.3 * dim)
    return width, (0.9 if dim > 1 else 0.65) * width
