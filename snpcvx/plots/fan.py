"""One state of a tube through time, as nested bands."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from snpcvx._arrays import Mask, Matrix, Vector, as_count, as_finite, as_fraction
from snpcvx._errors import InputError, SnpWarning
from snpcvx._quiet import ignoring
from snpcvx.density.samples import Dimension, dimension
from snpcvx.plots.densities import DENSITY_COLOUR, new_axes
from snpcvx.plots.survivors import Survivors, check_tube, note
from snpcvx.propagation.paths.tube import Tube, bands_of

_RUN_COLOUR = "#555555"
_LIGHTEST, _DARKEST = 0.15, 0.5
"""The tints of the outermost and the innermost band, between which the median and the runs stay legible."""
_LIKE_COUNTS = 1.15
"""Times whose numbers of runs are within this factor share one test of their bands, since each takes milliseconds."""


def plot_fan(
    tube: Tube,
    output: Dimension | None = None,
    levels: ArrayLike = (0.01, 0.05, 0.25),
    runs: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fan chart of one state: its median through time, within nested bands of quantiles.

    A band is filled only where both its edges have finite 95 % intervals, and is otherwise a dotted outline. So 100
    counted runs fill the band from 5 to 95 %, but not that from 1 to 99 %. Once paths end, the bands are of those
    still going. The last few, under ten, are drawn as themselves.

    Parameters
    ----------
    tube : Tube
        From `propagate_paths` or `analyse_paths`.
    output : int or str, optional
        The state to show, by position or name, if there are several.
    levels : array_like
        Each level q gives a band from the quantile q to the quantile 1 - q.
    runs : int
        How many of the runs' own paths to draw as well. Those that were placed on purpose are left out.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.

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
    >>> times = np.linspace(0, 2, 9)
    >>> tube = snp.propagate_paths(lambda x: x * np.exp(-times), norm(1, 0.1), 20, times=times)
    >>> ax = snp.plots.plot_fan(tube, levels=[0.05, 0.25], ax=Figure().subplots())
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['median', '25 to 75 %', '5 to 95 %']
    """
    names = check_tube(tube)
    if output is None and len(names) > 1:
        first = tube.names[0] if tube.names else 0
        raise InputError(f"The paths have several states. Choose one, as with output={first!r}.")
    column = dimension(0 if output is None else output, tube.names, len(names))
    tails, runs = _as_tails(levels), as_count(runs, "runs")
    state, survivors = tube.marginal(column), Survivors.of(tube)
    wanted = np.r_[tails, 0.5, 1 - tails[::-1]]
    edges = np.where(survivors.enough[:, None], bands_of(state, 0, wanted), np.nan)
    bounded, ax = _bounded(state, wanted, edges, survivors), ax or new_axes()
    keys = _bands(ax, tube.times, wanted, edges, bounded) if survivors.enough.any() else []
    keys += _runs(ax, state, runs, survivors)
    if survivors.ended.any():
        # The bands are joined by straight lines, so they are already affected after the last time with every path.
        since, label = tube.times[survivors.ended.argmax() - 1], "then only paths still going"
        keys.append(ax.axvline(since, color=_RUN_COLOUR, linestyle="--", linewidth=0.8, label=label))
    ax.update_datalim([(tube.times[0], 0), (tube.times[-1], 0)], updatey=False)
    ax.margins(x=0)
    ax.set_xlabel("time")
    ax.set_ylabel(names[column], parse_math=False)
    survivors.legend(ax, keys)
    return ax


def _as_tails(levels: ArrayLike) -> Vector:
    """Return the level of each band's lower edge, from the outermost inwards."""
    given = as_finite(np.atleast_1d(levels) if np.isscalar(levels) else levels, "levels", (None,))
    checked = [
        as_fraction(q, "Each level, such as 0.05 for the band from 5 to 95 %,") for q in given.tolist()
    ]
    # Rounding makes one band of 0.05 and 0.95.
    return np.array(sorted({float(f"{min(q, 1 - q):.9g}") for q in checked} - {0.5}))


def _bounded(state: Tube, levels: Vector, edges: Matrix, survivors: Survivors) -> Mask:
    """Say which of the (times, levels) quantiles have finite intervals.

    That depends on whether the runs are counted, and on their number, so one time is asked for all that are alike.
    """
    alike: dict[tuple[bool, int], list[int]] = {}
    for k in np.flatnonzero(survivors.enough).tolist():
        counted = state.at(state.times[k]).surrogate is None
        alike.setdefault((counted, int(np.log(survivors.counts[k]) / np.log(_LIKE_COUNTS))), []).append(k)
    bounded = np.zeros(edges.shape, bool)
    for group in alike.values():
        widest = group[np.ptp(edges[group], axis=1).argmax()]
        with ignoring(SnpWarning):
            found = state.quantiles(levels, times=[state.times[widest]], failed="ignore")
        bounded[group] = np.isfinite(found[["low", "high"]].to_numpy()).all(axis=1)
    return bounded


def _bands(ax: Axes, times: Vector, levels: Vector, edges: Matrix, bounded: Mask) -> list[Artist]:
    """Draw the bands and the median, and return their keys for the legend."""
    count, drawn, keys = len(levels) // 2, np.isfinite(edges[:, 0]), list[Artist]()
    for j, tint in enumerate(np.linspace(_DARKEST, _LIGHTEST, count)[::-1]):
        low, high, sure = edges[:, j], edges[:, -1 - j], bounded[:, j] & bounded[:, -1 - j]
        label = f"{100 * levels[j]:.9g} to {100 * levels[-1 - j]:.9g} %"
        # An outline goes on to the next time on each side, where the filling stops.
        unsure = np.convolve(drawn & ~sure, np.ones(3))[1:-1] > 0
        key: Artist
        outline = np.where(unsure[:, None], np.column_stack([low, high]), np.nan)
        if unsure.any():
            key = ax.plot(times, outline, ":", color=DENSITY_COLOUR, linewidth=0.6 + 2 * tint, label=label)[0]
        if sure.any():
            colour = 1 - tint * (1 - np.array(to_rgb(DENSITY_COLOUR)))
            key = ax.fill_between(times, low, high, sure.tolist(), color=colour, linewidth=0, label=label)
        keys.append(key)
    style = "-" if bounded[drawn, count].all() else ":"
    keys += ax.plot(times, edges[:, count], style, color=DENSITY_COLOUR, linewidth=1.8, label="median")
    return keys[::-1] + [note("dotted: too few runs to be sure")] * (not bounded[drawn].all())


def _runs(ax: Axes, state: Tube, count: int, survivors: Survivors) -> list[Line2D]:
    """Draw the first `count` runs, and all that go on where the bands do not. Return their key, if there are any."""
    paths = state.paths[survivors.rows, :, 0]
    bandless = np.r_[~survivors.enough[1:], ~survivors.enough[-1]]
    shown = np.where((np.arange(len(paths)) < count)[:, None] | bandless, paths, np.nan)
    shown = shown[np.isfinite(shown).sum(axis=1) > 1]
    lines = ax.plot(state.times, shown.T, color=_RUN_COLOUR, linewidth=0.6, alpha=0.7) if len(shown) else []
    for line in lines[:1]:
        line.set_label("single runs" if count else "single runs, too few for bands")
    return lines[:1]
