"""A density of one or two dimensions on one pair of axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from snpcvx._arrays import Matrix, Vector, as_finite
from snpcvx._errors import InputError
from snpcvx.density import Density, Region
from snpcvx.density.regions import signed_distance
from snpcvx.density.samples import as_points, as_samples, shown_names
from snpcvx.plots.landmarks import bulk, heights
from snpcvx.plots.spans import Span
from snpcvx.plots.views import GRID, Contours, extent, spans_for

DENSITY_COLOUR = "#0b5394"
SAMPLE_COLOUR = "#9a9a9a"
_MARK_COLOUR = "#444444"
_REGION_COLOUR = "#d55e00"
MASSES = (0.5, 0.9, 0.99)
_MAX_DOTS = 20_000
_ACROSS = 1e-4
"""A sheared grid leaves out this share of the mass outside the last contour, which then lies well within it."""
_PIXELS = 1000
"""Samples that are nearer than one such part of an axis look like one mark."""
_SQUARES = 150
"""Thinned dots keep one in each occupied square of a grid this fine, which is about the size of a dot."""
_FEW_FAR = 100
"""So few far dots are easily missed, and are drawn dark. More would outweigh the bulk."""
_FAINT = 0.02
"""A bar under this share of the plot's height is hard to see, so its samples get marks of their own."""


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
        All are in view: far ones are marked on a shaded, logarithmic end of the axis. Of a DataFrame, the
        column that the density names is used.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    weights : array_like, shape (n,), optional
        The samples' weights.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import snpcvx as snp
    >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
    >>> ax = snp.plots.plot_density(p, ax=Figure().subplots())
    >>> round(float(ax.lines[0].get_ydata().max()), 3)  # 1 / sqrt(2 pi)
    0.399
    """
    points, shares = weighted_points(density, samples, weights, 1)
    (span,) = spans_for(density, points)
    return draw_density(ax or new_axes(), span, density, points[:, 0], shares)


def draw_density(ax: Axes, span: Span, density: Density, values: Vector, shares: Vector) -> Axes:
    grid = np.union1d(span.grid(600), np.linspace(*span.core, 600))
    curve = density.pdf(grid[:, None])
    ax.plot(grid, curve, color=DENSITY_COLOUR, label="density")
    if len(values):
        _histogram(ax, span, values, shares, curve.max())
    ax.set(ylim=(0, None), ylabel="density")
    span.apply(ax, "x")
    ax.set_xlabel(shown_names(density.names, density.dim)[0], parse_math=False)
    return ax


def _histogram(ax: Axes, span: Span, values: Vector, shares: Vector, peak: float) -> None:
    edges = span.grid(int(np.clip(1.5 * np.sqrt(len(values)), 10, 80)) + 1)
    bins = np.searchsorted(edges[1:-1], values, side="right")
    heights = np.bincount(bins, shares, len(edges) - 1) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color=SAMPLE_COLOUR, alpha=0.5, label="samples")
    faint = values[heights[bins] < _FAINT * max(heights.max(), peak)]
    if faint.size:
        marks = faint[np.unique(span.step(faint, _PIXELS), return_index=True)[1]]
        at_foot = ax.get_xaxis_transform()
        ax.plot(marks, np.full(len(marks), 0.025), "|", color=_MARK_COLOUR, markersize=7, transform=at_foot)


def plot_contours(
    density: Density,
    samples: ArrayLike | None = None,
    region: Region | None = None,
    ax: Axes | None = None,
    *,
    masses: Sequence[float] = MASSES,
    label_contours: bool = True,
) -> Axes:
    """Draw the contours of a 2-D density, each labelled with the mass that it encloses.

    The axes are made wide enough that they cut no contour.

    Parameters
    ----------
    density : Density
        Of two dimensions; see `Density.marginal`.
    samples : array_like, shape (n, 2), optional
        Drawn as dots, all in view: an axis gets a shaded, logarithmic end for far ones. Above 20,000, they
        are thinned where they overlap. Of a DataFrame, the columns that the density names are used.
    region : Region, optional
        A 2-D region to shade.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    masses : sequence of float
        The probability inside each contour.
    label_contours : bool
        Whether to write the masses on the contours.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import snpcvx as snp
    >>> p = snp.Density.from_coefficients([[2, 0]], [0.0])  # The standard normal in 2-D.
    >>> ax = snp.plots.plot_contours(p, ax=Figure().subplots(), masses=[0.9])
    >>> ax.texts[0].get_text()
    '90 %'
    """
    points = sample_points(density, samples, 2)
    if region is not None and getattr(region, "dim", None) != 2:
        raise InputError("region must be a 2-D region, such as Box([0, 0], [1, 1]), to be drawn.")
    contours = Contours.of(density, masses)
    view = spans_for(density, points, region, {(0, 1): contours})
    return draw_contours(ax or new_axes(), view, contours, points, region, labelled=label_contours)


def draw_contours(
    ax: Axes,
    view: Sequence[Span],
    contours: Contours,
    points: Matrix,
    region: Region | None = None,
    *,
    labelled: bool = False,
) -> Axes:
    density = contours.density
    labels = {level: f"{100 * mass:g} %" for level, mass in contours.masses.items()}
    if len(points):
        _dots(ax, view, points)
    if region is not None:
        _shade(ax, region, view)
    x, y, grid = _mesh_along(contours, view)
    surface = heights(density, grid).reshape(x.shape)
    widths = contour_widths(len(labels))
    lines = ax.contour(x, y, surface, sorted(labels), colors=DENSITY_COLOUR, linewidths=widths)
    view[0].apply(ax, "x")
    view[1].apply(ax, "y")
    if labelled:
        ax.clabel(lines, fmt=labels, fontsize=7)
    names = shown_names(density.names, density.dim)
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    return ax


def _dots(ax: Axes, view: Sequence[Span], points: Matrix) -> None:
    if len(points) > _MAX_DOTS:
        squares = view[0].step(points[:, 0], _SQUARES) * _SQUARES + view[1].step(points[:, 1], _SQUARES)
        even = np.arange(0, len(points), -(-len(points) // _MAX_DOTS))
        ends = np.r_[points.argmin(axis=0), points.argmax(axis=0)]
        points = points[np.unique(np.r_[even, ends, np.unique(squares, return_index=True)[1]])]
    x, y = points.T
    far = view[0].is_far(x) | view[1].is_far(y)
    size = np.clip(2000 / len(x), 1, 8)
    ax.scatter(x, y, s=size, color=SAMPLE_COLOUR, alpha=0.6, linewidths=0, rasterized=True)
    if 0 < far.sum() <= _FEW_FAR:
        ax.scatter(x[far], y[far], s=10, color=_MARK_COLOUR, linewidths=0, rasterized=True)


def contour_widths(count: int) -> Vector:
    """Return the line widths of contours, from the outermost inwards."""
    return np.linspace(0.6, 1.6, count)


def contour_legend(owner: Axes | Figure, masses: Sequence[float], **options: Any) -> None:
    """Name the contours in a legend, for panels on which labels would hide too much."""
    shown = sorted(set(masses), reverse=True)
    lines = [Line2D([], [], color=DENSITY_COLOUR, lw=width) for width in contour_widths(len(shown))]
    labels = [f"{100 * mass:g} %" for mass in shown]
    owner.legend(lines, labels, title="Mass inside", frameon=False, reverse=True, **options)


def named(density: Density) -> Density:
    """Return the density with names, so that its marginals say which columns they are."""
    return replace(density, names=shown_names(density.names, density.dim))


def weighted_points(
    density: Density, samples: ArrayLike | None, weights: ArrayLike | None, dim: int
) -> tuple[Matrix, Vector]:
    """Return the samples that have any weight, and their shares of it."""
    points = sample_points(density, samples, dim)
    if weights is None or not len(points):
        return points, np.ones(len(points)) / max(len(points), 1)
    checked = as_samples(points, weights)
    return checked.points, checked.weights


def sample_points(density: Density, samples: ArrayLike | None, dim: int) -> Matrix:
    """Return samples as (n, dim), after checking that the density has `dim` dimensions."""
    if density.dim != dim:
        raise InputError(
            f"This plot needs a {dim}-D density, not a {density.dim}-D one. Choose columns with marginal()."
        )
    if samples is None:
        return np.empty((0, dim))
    return as_finite(as_points(samples, dim, density.names)[0], "samples", (None, dim))


def _mesh(view: Sequence[Span], extra: Matrix | None = None) -> tuple[Matrix, Matrix, Matrix]:
    """Return the x and y of a grid over the view, and its points; `extra` adds lines along each axis."""
    lines = [span.grid(GRID) for span in view]
    x, y = np.meshgrid(*(lines if extra is None else map(np.union1d, lines, extra)))
    return x, y, np.column_stack([x.ravel(), y.ravel()])


def _mesh_along(contours: Contours, view: Sequence[Span]) -> tuple[Matrix, Matrix, Matrix]:
    """Return a grid like `_mesh`, sheared to follow a ridge that an upright one would break into beads."""
    density = contours.density
    slope = density.cov[0, 1] / density.cov[0, 0]
    across = bulk(density.transform([[-slope, 1]]), _ACROSS * contours.outside)
    if np.ptp(across) > np.ptp(view[1].core):
        return _mesh(view)
    x, offset = np.meshgrid(view[0].grid(GRID), np.linspace(across[0], across[1], GRID))
    y = offset + slope * x
    return x, y, np.column_stack([x.ravel(), y.ravel()])


def _shade(ax: Axes, region: Region, view: Sequence[Span]) -> None:
    # The region gets grid lines of its own, or a small one would fall between those of the view.
    limits = np.array([span.limits for span in view])
    ends = np.clip(extent(region, 2), limits[:, :1], limits[:, 1:])
    x, y, grid = _mesh(view, np.linspace(ends[:, 0], ends[:, 1], 41).T)
    # Unlike a yes or no, the signed distance places the boundary between grid points.
    margin = np.nan_to_num(signed_distance(region, grid), posinf=1, neginf=-1).reshape(x.shape)
    if margin.max() > 0:
        ax.contourf(x, y, margin, [0, 2 * margin.max()], colors=_REGION_COLOUR, alpha=0.2)
        if margin.min() < 0:
            ax.contour(x, y, margin, [0], colors=_REGION_COLOUR, linewidths=1.2)


def new_axes() -> Axes:
    # pyplot chooses a display, which callers who bring their own axes may not have.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
