"""Figures of densities, of paths and of sensitivity indices. Importing this loads Matplotlib."""

from snpcvx.plots.calibration import plot_calibration
from snpcvx.plots.corner import plot_corner
from snpcvx.plots.densities import plot_contours, plot_density
from snpcvx.plots.fan import plot_fan
from snpcvx.plots.figures import fit_figure, save_figure
from snpcvx.plots.paths import plot_tube
from snpcvx.plots.sensitivity import plot_sensitivity

__all__ = [
    "fit_figure",
    "plot_calibration",
    "plot_contours",
    "plot_corner",
    "plot_density",
    "plot_fan",
    "plot_sensitivity",
    "plot_tube",
    "save_figure",
]
