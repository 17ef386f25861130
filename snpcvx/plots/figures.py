"""Whole figures, made and saved without a display."""

import warnings
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from snpcvx._arrays import as_finite
from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike, replacing
from snpcvx.density import Density
from snpcvx.plots.densities import column_names, plot_contours, plot_density, sample_points

# The others need LaTeX, or are bare pixels that no viewer opens.
_FORMATS = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf", "raw", "rgba"})
_MAX_PAIRED = 6


def fit_figure(
    density: Density, samples: ArrayLike | None = None, *, weights: ArrayLike | None = None
) -> Figure:
    """Draw every 1-D marginal of a density and, up to six dimensions, every 2-D one.

    Parameters
    ----------
    density : Density
    samples : array_like, shape (n, d), optional
        Drawn under the marginals.
    weights : array_like, shape (n,), optional
        The samples' weights in the histograms. Samples of weight 0 are not drawn.

    Returns
    -------
    matplotlib.figure.Figure
    """
    dim = density.dim
    points = sample_points(density, samples, dim)
    if weights is not None:
        weights = as_finite(weights, "weights", (len(points),))
        points, weights = points[weights > 0], weights[weights > 0]
    paired = dim <= _MAX_PAIRED
    rows, columns = (dim, dim) if paired else (-(-dim // 4), 4)
    inches = max(7 / columns, 2.6)
    figure = Figure(figsize=(inches * columns, 0.85 * inches * rows), layout="constrained")
    cells = figure.add_gridspec(rows, columns)
    names = column_names(density)
    for i in range(dim):
        diagonal = figure.add_subplot(cells[i, i] if paired else cells[i])
        plot_density(density.marginal([i]), points[:, i], diagonal, weights=weights)
        diagonal.set_xlabel(names[i], parse_math=False)
        for j in range(i + 1, dim if paired else 0):
            ax = figure.add_subplot(cells[j, i])
            plot_contours(density.marginal([i, j]), points[:, [i, j]], ax=ax)
            ax.set_xlabel(names[i], parse_math=False)
            ax.set_ylabel(names[j], parse_math=False)
    return figure


def figure_format(path: PathLike) -> str:
    """Return the image format that a file name asks for."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(f"Cannot tell an image format from '{path}'. End the name in .png, .pdf or .svg.")
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format that the suffix names; an earlier file survives a failure."""
    image_format = figure_format(path)
    with replacing(path) as temporary, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(temporary, format=image_format, dpi=150)
    # Matplotlib repeats a warning, such as that of a missing glyph, on every pass over the figure.
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warnings.warn(f"In '{path}': {message}", SnpWarning, stacklevel=2)
