"""The density of two states of a tube at several times, along their mean path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from snpcvx._arrays import Array, Matrix, Vector, as_finite, as_fraction
from snpcvx._errors import InputError
from snpcvx._quiet import ignoring
from snpcvx.density import Density
from snpcvx.density.samples import Dimension, dimensions
from snpcvx.plots.densities import SAMPLE_COLOUR, contour_widths, draw_contours, new_axes
from snpcvx.plots.landmarks import heights
from snpcvx.plots.spans import Span
from snpcvx.plots.survivors import Survivors, check_tube
from snpcvx.plots.views import Contours, spans_for
from snpcvx.propagation.paths.tube import Tube
from snpcvx.propagation.result import Propagation

_TIMES = 5
_DRAWS = 3000
"""So many draws find a cloud's area and its ends, and run together as a line along a thin one."""
_THIN = 1.5
"""The area of a contour, in units of the cloud's deviations, under which it is a thread that a grid breaks into
beads. A Gaussian's 90 % contour has 14, and an arc that is ten steps of the grid thick has about this."""
_LABEL_GAP = 0.05
"""A label is judged by the room at this share of the axes from its cloud, which is about where its middle falls."""
_MARGIN = 0.06
"""The share by which each axis is lengthened on each side, to leave room for labels."""
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])


def plot_tube(
    tube: Tube,
    outputs: Sequence[Dimension] = (0, 1),
    times: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    masses: Sequence[float] = (0.5, 0.9),
) -> Axes:
    """Draw the density of two states at several times, as labelled contours along the runs' mean path.

    A cloud that is too thin for contours is drawn as a line of its draws. Where there is no 2-D density, as at a
    fixed start, or under ten runs go on, the runs are drawn as dots. Once paths end, all is of those still going,
    and the labels give their share. The view holds the path from the first time shown to the last, and whatever was
    on the axes already.

    Parameters
    ----------
    tube : Tube
        From `propagate_paths` or `analyse_paths`.
    outputs : pair of int or str
        The states across and up, by position or name.
    times : array_like, optional
        Some of the reported times. By default, five that are spread along the path. Each takes a fit of a density.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    masses : sequence of float
        The probability inside each contour.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> times = np.linspace(0, 2, 5)
    >>> def thrown(speeds):
    ...     return {"range": speeds[:, :1] * times, "height": speeds[:, 1:] * times - 4.9 * times**2}
    >>> tube = snp.propagate_paths(thrown, [norm(10, 0.5), norm(10, 0.5)], 20, times=times)
    >>> ax = snp.plots.plot_tube(tube, times=[0, 1, 2], ax=Figure().subplots())
    >>> [text.get_text() for text in ax.texts]
    ['t = 0', 't = 1', 't = 2']
    """
    names = check_tube(tube)
    if len(names) < 2:
        raise InputError("This plot needs two states, and the paths have one. Use plot_fan.")
    if len(columns := dimensions(outputs, tube.names, len(names))) != 2:
        raise InputError(
            f"This plot needs two states, not {len(columns)}. Choose them, as with outputs=(0, 1)."
        )
    if not (masses := sorted({as_fraction(mass, "Each mass") for mass in masses}, reverse=True)):
        raise InputError("masses is empty. Give the probability inside at least one contour.")
    pair, survivors = tube.marginal(columns), Survivors.of(tube)
    paths = pair.paths[survivors.rows]
    mean, spread = _moments(paths, survivors)
    asked = _spread_out(tube.times, mean, spread) if times is None else _as_times(times)
    moments = {int(np.abs(tube.times - time).argmin()): pair.at(time) for time in asked}
    ax, clouds, contoured = ax or new_axes(), [], False
    earlier = ax.dataLim.get_points().copy() if np.isfinite(ax.dataLim.extents).all() else mean[:0]
    label = "mean of the paths still going" if survivors.ended.any() else "mean path"
    keys = ax.plot(*mean.T, color=SAMPLE_COLOUR, linewidth=1, zorder=1, label=label)
    # The yellow end of the map is too pale for thin lines and text.
    colours = colormaps["viridis"](np.linspace(0, 0.7, len(moments)))
    for (k, moment), colour in zip(moments.items(), colours, strict=True):
        if survivors.enough[k] and (density := _density_of(moment)) is not None:
            clouds.append(_draw_cloud(ax, Contours.of(density, masses), colour))
            contoured = True
        else:
            clouds.append(np.unique(paths[survivors.weights[:, k] > 0, k], axis=0))
            _dots(ax, clouds[-1], np.clip(40 / len(clouds[-1]), 5, 20), colour)
        if k < len(mean):
            # This also shows a cloud that is smaller than a pixel.
            ax.plot(*mean[k], ".", color=colour, markersize=3)
    _frame(ax, np.vstack([earlier, mean[min(moments) : max(moments) + 1], *clouds]))
    _label(ax, [_caption(tube.times, k, survivors) for k in moments], clouds, colours, mean)
    ax.set_xlabel(names[columns[0]], parse_math=False)
    ax.set_ylabel(names[columns[1]], parse_math=False)
    for mass, width in zip(masses, contour_widths(len(masses)), strict=True) if contoured else ():
        keys.insert(1, Line2D([], [], color=colours[0], linewidth=width, label=f"{100 * mass:g} % inside"))
    survivors.legend(ax, keys)
    return ax


def _as_times(times: ArrayLike) -> Vector:
    asked = as_finite(np.atleast_1d(times) if np.isscalar(times) else times, "times", (None,))
    if not asked.size:
        raise InputError("times is empty. Give at least one of the reported times, or leave it out.")
    return np.unique(asked)


def _moments(paths: Array, survivors: Survivors) -> tuple[Matrix, Matrix]:
    """Return the (times, 2) means and deviations of the runs, until paths have ended and left only a few."""
    stop = np.count_nonzero(survivors.enough | ~survivors.ended)
    shares = (survivors.weights[:, :stop] / survivors.weights[:, :stop].sum(axis=0))[..., None]
    states = np.nan_to_num(paths[:, :stop])
    mean = (shares * states).sum(axis=0)
    return mean, np.sqrt((shares * np.square(states - mean)).sum(axis=0))


def _spread_out(times: Vector, mean: Matrix, spread: Matrix) -> Vector:
    """Return times between which the cloud moves or grows about equally, however unevenly they are reported."""
    size = np.ptp(np.vstack([mean - spread, mean + spread]), axis=0)
    changes = np.diff(np.hstack([mean, spread]), axis=0) / np.tile(np.where(size > 0, size, 1), 2)
    # The small addition spreads the times of a cloud that stays as it is.
    along = np.r_[0, np.cumsum(np.linalg.norm(changes, axis=1) + 1e-6)]
    return times[np.unique(np.abs(along[:, None] - np.linspace(0, along[-1], _TIMES)).argmin(axis=0))]


def _density_of(moment: Propagation) -> Density | None:
    try:
        # The figure itself says which runs have failed or ended.
        with ignoring("The density leaves out"):
            return moment.density
    except InputError:
        return None


def _draw_cloud(ax: Axes, contours: Contours, colour: Any) -> Matrix:
    """Draw one density on a grid of its own, however small it is. Return draws from within its outer contour."""
    density, nothing = contours.density, np.empty((0, 2))
    draws = density.rvs(_DRAWS, rng=0)
    pdf = heights(density, draws)
    inside = pdf >= min(*contours.masses, pdf.max())
    area = np.sum(1 / pdf[inside]) / _DRAWS
    if area < _THIN * np.sqrt(np.linalg.det(density.cov)):
        for level, width in zip(contours.masses, contour_widths(len(contours.masses)), strict=True):
            _dots(ax, draws[pdf >= level], width**2, colour)
    else:
        draw_contours(ax, spans_for(density, nothing, planes={(0, 1): contours}), contours, nothing)
        ax.collections[-1].set_edgecolor(colour)
    return draws[inside]


def _dots(ax: Axes, points: Matrix, size: float, colour: Any) -> None:
    ax.scatter(points[:, 0], points[:, 1], size, color=colour, linewidths=0, rasterized=True)


def _frame(ax: Axes, points: Matrix) -> None:
    for which, values in zip(("x", "y"), points.T, strict=True):
        low, high = values.min(), values.max()
        # The mean of a constant state differs from it by rounding.
        margin = _MARGIN * (high - low if high - low > 1e-13 * abs(high) else abs(high) or 1.0)
        ends = low - margin, high + margin
        getattr(ax, f"set_{which}lim")(Span(ends, ends).limits)


def _caption(times: Vector, k: int, survivors: Survivors) -> str:
    """Name a time with enough digits to tell it from its neighbours."""
    near = times[max(k - 1, 0) : k + 2]
    digits = 2 + int(np.log10(max(abs(times[k]) / np.diff(near).min(), 10)))
    time = f"{float(f'{times[k] + 0.0:.{digits}g}'):.15g}".replace("-", "\N{MINUS SIGN}")
    left = 100 * survivors.shares[k]
    return f"t = {time}" + f"\n{left:.{2 if left < 99.5 else 4}g} % go on" * bool(survivors.ended[k])


def _label(ax: Axes, captions: list[str], clouds: list[Matrix], colours: Array, mean: Matrix) -> None:
    """Put each caption on the side of its cloud that is farthest from the frame and from all else that is drawn."""
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    corner, size = limits[:, 0], np.ptp(limits, axis=1)
    places = [(cloud - corner) / size for cloud in clouds]
    path = (np.vstack([mean, *np.linspace(mean[:-1], mean[1:], 10)]) - corner) / size
    shapes = (patch.get_patch_transform().transform(patch.get_path().vertices) for patch in ax.patches)
    taken = np.vstack([path, *places, *((shape - corner) / size for shape in shapes)])
    directions = _SIDES / np.linalg.norm(_SIDES, axis=1)[:, None]
    for caption, cloud, place, colour in zip(captions, clouds, places, colours, strict=True):
        anchors = (place @ directions.T).argmax(axis=0)
        middles = place[anchors] + _LABEL_GAP * directions
        room = np.minimum(KDTree(taken).query(middles)[0], np.minimum(middles, 1 - middles).min(axis=1))
        # Of sides that are about as free, the first keeps the text centred on its cloud.
        best = int(np.argmax(room >= room.max() - 0.1 * _LABEL_GAP))
        across, up = _SIDES[best]
        ax.annotate(
            caption,
            cloud[anchors[best]],
            (4 * across, 4 * up),
            textcoords="offset points",
            ha=("center", "left", "right")[across],
            va=("center", "bottom", "top")[up],
            color=colour,
            fontsize=8,
        )
        taken = np.vstack([taken, middles[best] + np.outer([-1, 0, 1], [_LABEL_GAP, 0])])
