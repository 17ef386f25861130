import numpy as np
import pytest
from matplotlib.figure import Figure

from snpcvx.density import Box, Density
from snpcvx.plots import fit_figure, plot_contours, plot_density

NORMAL = Density.from_coefficients([[2, 0]], [0.0])


def on_axes(ax, points):
    return (ax.transData + ax.transAxes.inverted()).transform(points)


@pytest.mark.parametrize("far", [5, 30, -1e4, 1e12])
@pytest.mark.parametrize("rows", [5, 200, 50_000])
def test_every_sample_is_in_view_and_the_bulk_stays_wide(far, rows):
    points = np.random.default_rng(0).normal(size=(rows, 2))
    points[1] = far, -far
    ax = plot_contours(NORMAL, points, Box([0, 0], [1, None]), Figure().subplots())
    assert np.abs(on_axes(ax, points) - 0.5).max() < 0.49
    assert [far, -far] in ax.collections[0].get_offsets().tolist()
    assert (np.ptp(on_axes(ax, [[-2, -2], [2, 2]]), axis=0) > 0.2).all()

    ax = plot_density(NORMAL.marginal(0), points[:, 0], Figure().subplots())
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert ax.get_xlim()[0] < points[:, 0].min() < points[:, 0].max() < ax.get_xlim()[1]
    assert rows == 5 or far == 5 or far in ax.lines[1].get_xdata()


def test_a_corner_plot_is_linear_where_it_can_be_and_labels_the_farthest_sample():
    points = np.random.default_rng(0).normal(size=(100, 2))
    points[0, 0] = -999
    figure = fit_figure(NORMAL, points)
    figure.draw_without_rendering()
    ax = figure.axes[2]
    assert (ax.get_xscale(), ax.get_yscale()) == ("function", "linear")
    assert ax.get_xlim() == figure.axes[0].get_xlim()
    assert "\N{MINUS SIGN}999" in [label.get_text() for label in ax.get_xticklabels()]
