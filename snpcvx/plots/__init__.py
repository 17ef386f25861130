"""Figures of densities. Importing this loads Matplotlib."""

from snpcvx.plots.densities import plot_contours, plot_density
from snpcvx.plots.figures import fit_figure, save_figure

__all__ = ["fit_figure", "plot_contours", "plot_density", "save_figure"]
