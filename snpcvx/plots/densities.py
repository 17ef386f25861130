"""A density of one or two dimensions on one pair of axes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from snpcvx._arrays import Matrix, as_finite, as_fraction
from snpcvx._errors import InputError
from snpcvx.density import Density, Region
from snpcvx.density.samples import as_points

_DENSITY_COLOUR = "#0b5394"
_SAMPLE_COLOUR = "#9a9a9a"
_REGION_COLOUR = "#d55e00"
_MAX_DOTS = 20_000


def plot_density(
    density: Density,
    samples: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Axes:
    """Draw a 1-D density, over a histogram of samples if any are given.

    Parameters
    ----------
    density : Density
        Of one dimension; see `Density.marginal`.
    samples : array_like, shape (n,) or (n, 1), optional
        Of a DataFrame, the column that the density names is used.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    weights : array_like, shape (n,), optional
        The samples' weights.

    Returns
    -------
    matplotlib.axes.Axes
    """
    points = sample_points(density, samples, 1)
    ((low, high),) = _view(density, points)
    ax = ax or _new_axes()
    if len(points):
        mass = np.ones(len(points)) if weights is None else as_finite(weights, "weights", (len(points),))
        edges = np.linspace(low, high, int(np.clip(1.5 * np.sqrt(len(points)), 10, 80)) + 1)
        # Samples out of view still count towards the total, or the bars would stand above the curve.
        heights = np.histogram(points[:, 0], edges, weights=mass / mass.sum())[0] / np.diff(edges)
        ax.stairs(heights, edges, fill=True, color=_SAMPLE_COLOUR, alpha=0.5, label="samples")
    grid = np.linspace(low, high, 600)
    ax.plot(grid, density.pdf(grid[:, None]), color=_DENSITY_COLOUR, label="density")
    ax.set(xlim=(low, high), ylim=(0, None), ylabel="density")
    ax.set_xlabel(column_names(density)[0], parse_math=False)
    return ax


def plot_contours(
    density: Density,
    samples: ArrayLike | None = None,
    region: Region | None = None,
    ax: Axes | None = None,
    *,
    masses: Sequence[float] = (0.5, 0.9, 0.99),
) -> Axes:
    """Draw the contours of a 2-D density, each labelled with the mass that it encloses.

    Parameters
    ----------
    density : Density
        Of two dimensions; see `Density.marginal`.
    samples : array_like, shape (n, 2), optional
        Drawn as dots, evenly thinned to 20,000. Of a DataFrame, the columns that the density names are used.
    region : Region, optional
        A 2-D region to shade.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    masses : sequence of float
        The probability inside each contour.

    Returns
    -------
    matplotlib.axes.Axes
    """
    points = sample_points(density, samples, 2)
    if region is not None and getattr(region, "dim", None) != 2:
        raise InputError("region must be a 2-D region, such as Box([0, 0], [1, 1]), to be drawn.")
    masses = sorted({as_fraction(mass, "Each mass") for mass in masses}, reverse=True)
    labels = {
        float(level): f"{100 * mass:g} %"
        for level, mass in zip(density.enclosing_level(masses), masses, strict=True)
    }
    view = _view(density, points, region)
    ax = ax or _new_axes()
    if len(points):
        x, y = points[:: -(-len(points) // _MAX_DOTS)].T
        size = np.clip(4000 / len(x), 1, 8)
        ax.scatter(x, y, s=size, color=_SAMPLE_COLOUR, alpha=0.6, linewidths=0, rasterized=True)
    x, y = np.meshgrid(*(np.linspace(low, high, 300) for low, high in view))
    grid = np.column_stack([x.ravel(), y.ravel()])
    if region is not None and (inside := region.contains(grid).reshape(x.shape).astype(float)).any():
        ax.contourf(x, y, inside, [0.5, 1.5], colors=_REGION_COLOUR, alpha=0.2)
        if not inside.all():
            ax.contour(x, y, inside, [0.5], colors=_REGION_COLOUR, linewidths=1.2)
    heights = density.pdf(grid).reshape(x.shape)
    widths = np.linspace(0.7, 1.6, len(labels))
    contours = ax.contour(x, y, heights, sorted(labels), colors=_DENSITY_COLOUR, linewidths=widths)
    ax.set(xlim=view[0], ylim=view[1])
    ax.clabel(contours, fmt=labels, fontsize=7)
    names = column_names(density)
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    return ax


def column_names(density: Density) -> tuple[str, ...]:
    """Return the density's names, or x0, x1, ... if it has none."""
    return density.names or tuple(f"x{i}" for i in range(density.dim))


def sample_points(density: Density, samples: ArrayLike | None, dim: int) -> Matrix:
    """Return samples as (n, dim), after checking that the density has `dim` dimensions."""
    if density.dim != dim:
        raise InputError(
            f"This plot needs a {dim}-D density, not a {density.dim}-D one. Choose columns with marginal()."
        )
    if samples is None:
        return np.empty((0, dim))
    return as_finite(as_points(samples, dim, density.names)[0], "samples", (None, dim))


def _view(density: Density, points: Matrix, region: Region | None = None) -> Matrix:
    """Return (d, 2) limits that hold the bulk of the density and of the samples, and a box's corners."""
    spread = np.sqrt(np.diag(density.cov))
    marks = [density.mean - 3.2 * spread, density.mean + 3.2 * spread]
    if len(points):
        marks.extend(np.quantile(points, [0.001, 0.999], axis=0))
    for side in ("lower", "upper"):
        corner = getattr(region, side, density.mean)
        marks.append(np.where(np.isfinite(corner), corner, density.mean))
    # A far outlier or corner must not squeeze the density into one cell of the grid.
    bounded = np.clip(marks, density.mean - 12 * spread, density.mean + 12 * spread)
    low, high = bounded.min(axis=0), bounded.max(axis=0)
    return np.column_stack([low - 0.04 * (high - low), high + 0.04 * (high - low)])


def _new_axes() -> Axes:
    # pyplot chooses a display, which callers who bring their own axes may not have.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
