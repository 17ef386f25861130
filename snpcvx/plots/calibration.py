"""Whether a density's probabilities are borne out by samples."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import special

from snpcvx._arrays import Vector
from snpcvx._errors import InputError
from snpcvx.density import Density
from snpcvx.density.samples import effective_size, shown_names
from snpcvx.plots.densities import DENSITY_COLOUR, SAMPLE_COLOUR, new_axes, weighted_points

_MASSES = np.linspace(0.01, 0.99, 99)
_COLOURS = ("#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", ":", "-.")


def plot_calibration(
    density: Density, samples: ArrayLike, ax: Axes | None = None, *, weights: ArrayLike | None = None
) -> Axes:
    """Draw the share of samples in a region against the mass that the density gives it.

    The thick curve is for the insides of the density's contours: below the diagonal, the density is too
    narrow. Each thin curve is for the values below the quantiles of one column. If the samples are
    independent draws from the density, a whole curve stays in the grey band with a probability of about 95 %.

    Parameters
    ----------
    density : Density
        The density to judge, of d dimensions.
    samples : array_like, shape (n, d)
        Best kept out of the fit, which flatters its own samples.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    weights : array_like, shape (n,), optional
        The band then uses the effective number of samples, ``sum(w)^2 / sum(w^2)``.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import snpcvx as snp
    >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
    >>> ax = snp.plots.plot_calibration(p, p.rvs(100, rng=0), Figure().subplots())
    >>> ax.get_ylabel()
    'share of the samples'
    """
    points, shares = weighted_points(density, samples, weights, density.dim)
    if not len(points):
        raise InputError("A calibration plot needs samples. Pass some that the fit has not seen.")
    ax = ax or new_axes()
    stated = np.r_[0, _MASSES, 1]
    # Kolmogorov's limit, with Stephens' correction for few samples.
    root = np.sqrt(effective_size(shares))
    reach = special.kolmogi(0.05) / (root + 0.12 + 0.11 / root)
    band = ax.fill_between(stated, stated - reach, stated + reach, color=SAMPLE_COLOUR, alpha=0.25, lw=0)
    ax.axline((0, 0), (1, 1), color=SAMPLE_COLOUR, linewidth=0.8)
    inside = _share_below(-density.pdf(points), shares, -density.enclosing_level(_MASSES))
    curves = ax.plot(stated, inside, color=DENSITY_COLOUR, linewidth=2.2, zorder=3, label="inside a contour")
    for k, name in enumerate(shown_names(density.names, density.dim)):
        below = _share_below(points[:, k], shares, density.marginal([k]).ppf(_MASSES))
        style = _DASHES[k // len(_COLOURS)]
        label = f"below a quantile of {name}"
        curves += ax.plot(stated, below, style, color=_COLOURS[k % len(_COLOURS)], linewidth=1, label=label)
    band.set_label("95 % band")
    legend = ax.legend(handles=[*curves, band], loc="upper left", fontsize=8, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect=1, xlabel="mass under the density", ylabel="share of the samples")
    return ax


def _share_below(values: Vector, shares: Vector, limits: Vector) -> Vector:
    """Return the weight of the values up to each limit, between a leading 0 and a closing 1."""
    order = np.argsort(values)
    totals = np.r_[0, np.cumsum(shares[order])]
    return np.r_[0, totals[np.searchsorted(values[order], limits, side="right")], 1]
