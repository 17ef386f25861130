"""Whole figures, made and saved without a display."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike, replacing
from snpcvx.density import Density
from snpcvx.plots.corner import corner_size, plot_corner
from snpcvx.plots.densities import named, plot_density, weighted_points

# The others need LaTeX, or are bare pixels that no viewer opens.
_FORMATS = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf", "raw", "rgba"})
_MAX_PAIRED = 6
_FOR_PRINT: dict[str, Any] = {"dpi": 300, "metadata": {"CreationDate": None}}
"""A PDF's dots are pixels, at the resolution that journals ask for. Without a date, equal figures are equal files."""


def fit_figure(
    density: Density, samples: ArrayLike | None = None, *, weights: ArrayLike | None = None
) -> Figure:
    """Draw every 1-D marginal of a density and, up to six dimensions, every 2-D one.

    Parameters
    ----------
    density : Density
        The density to draw, of d dimensions.
    samples : array_like, shape (n, d), optional
        Drawn under the marginals.
    weights : array_like, shape (n,), optional
        The samples' weights in the histograms. Samples of weight 0 are not drawn.

    Returns
    -------
    matplotlib.figure.Figure
        A figure that pyplot does not hold, so it needs no display and no closing. See `save_figure`.

    Examples
    --------
    >>> import snpcvx as snp
    >>> p = snp.Density.from_coefficients([[2, 0]], [0.0])  # The standard normal in 2-D.
    >>> len(snp.plots.fit_figure(p, p.rvs(50, rng=0)).axes)  # A grid of 2 by 2.
    4
    """
    dim = density.dim
    if dim <= _MAX_PAIRED:
        figure = Figure(figsize=corner_size(dim), layout="constrained")
        plot_corner(density, samples, figure.subplots(dim, dim), weights=weights)
    else:
        points, shares = weighted_points(density, samples, weights, dim)
        rows = -(-dim // 4)
        figure = Figure(figsize=(10.4, 2.2 * rows), layout="constrained")
        for i in range(dim):
            ax = figure.add_subplot(rows, 4, i + 1)
            plot_density(named(density).marginal([i]), points[:, i], ax, weights=shares)
    return figure


def figure_format(path: PathLike) -> str:
    """Return the image format that a file name asks for."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(f"Cannot tell an image format from '{path}'. End the name in .png, .pdf or .svg.")
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format that the suffix names; an earlier file survives a failure.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure to write, such as one from `fit_figure`.
    path : path-like
        The file, ending in ``.png``, ``.pdf``, ``.svg`` or another of Matplotlib's image suffixes.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from matplotlib.figure import Figure
    >>> import snpcvx as snp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "blank.pdf")
    ...     snp.plots.save_figure(Figure(), path)
    ...     path.read_bytes()[:4]
    b'%PDF'
    """
    image_format = figure_format(path)
    with replacing(path) as temporary, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Publishers' checks refuse Matplotlib's default, Type 3 fonts.
        with rc_context({"pdf.fonttype": 42}):
            options = _FOR_PRINT if image_format == "pdf" else {"dpi": 150}
            figure.savefig(temporary, format=image_format, **options)
    # Matplotlib repeats a warning, such as that of a missing glyph, on every pass over the figure.
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warnings.warn(f"In '{path}': {message}", SnpWarning, stacklevel=2)
