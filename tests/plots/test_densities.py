import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.path import Path

from snpcvx._errors import InputError
from snpcvx.density import Ball, Box, Density
from snpcvx.plots import fit_figure, plot_contours, plot_corner, plot_density, save_figure


def gaussian(dim, names=None):
    return Density.from_coefficients([[2] + [0] * (dim - 1)], [0.0], np.zeros(dim), np.eye(dim), names=names)


def test_contours_enclose_the_mass_on_their_labels():
    ax = plot_contours(gaussian(2), region=Box([0, -np.inf], [1, 0]), ax=Figure().subplots())
    contours = [artist for artist in ax.collections if isinstance(artist, ContourSet)][-1]
    for path, mass in zip(contours.get_paths(), (0.99, 0.9, 0.5), strict=True):
        np.testing.assert_allclose(1 - np.exp(-(path.vertices**2).sum(axis=1) / 2), mass, atol=2e-3)
    assert [text.get_text() for text in ax.texts] == ["99 %", "90 %", "50 %"]


@pytest.mark.parametrize("region", [Ball([5, 0], 1), ~Ball([5, 0], 1), Ball([0.3, 0.2], 1e-3)], ids=repr)
def test_ball_is_in_view_and_round_however_small(region):
    ax = plot_contours(gaussian(2), region=region, ax=Figure().subplots())
    ball = region if isinstance(region, Ball) else ~region
    outline = ax.collections[1].get_paths()[0].vertices - ball.center
    np.testing.assert_allclose(np.hypot(*outline.T), ball.radius, rtol=1e-3)
    np.testing.assert_allclose(np.ptp(outline, axis=0), 2 * ball.radius, rtol=1e-3)


def test_contour_of_a_thin_ridge_is_one_closed_curve():
    ridge = gaussian(2).transform(scale := np.array([[1, 0], [2, 1e-4]]))
    (path,) = (
        plot_contours(ridge, ax=Figure().subplots(), masses=[0.9], label_contours=False)
        .collections[0]
        .get_paths()
    )
    assert (path.codes == path.MOVETO).sum() == 1
    np.testing.assert_allclose(
        np.square(np.linalg.solve(scale, path.vertices.T)).sum(axis=0), 2 * np.log(10), rtol=1e-2
    )


def lobed():
    """A lobe with too little mass to set the axes lies on their end, and is high enough for the 99 % contour."""
    lobe = Density.from_coefficients([[2, 0]], [0.0], [3.6, 0], 0.2 * np.eye(2))
    return Density.mixture([gaussian(2), lobe], [0.9994, 0.0006])


def closed(ax):
    codes = np.concatenate([path.codes for path in ax.collections[-1].get_paths()])
    return (codes == Path.MOVETO).sum() == (codes == Path.CLOSEPOLY).sum()


@pytest.mark.parametrize(("density", "mass"), [(gaussian(2), 0.99999), (lobed(), 0.99)])
def test_axes_cut_no_contour(density, mass):
    assert closed(plot_contours(density, ax=Figure().subplots(), masses=[mass], label_contours=False))


def test_corner_cuts_no_contour_and_keeps_its_panels_aligned():
    axes = plot_corner(lobed(), axes=Figure().subplots(2, 2))
    assert closed(axes[1, 0])
    assert (axes[0, 0].get_xlim(), axes[1, 1].get_xlim()) == (axes[1, 0].get_xlim(), axes[1, 0].get_ylim())


def test_pdf_has_outline_fonts_and_no_date(tmp_path):
    save_figure(fit_figure(gaussian(1)), tmp_path / "fit.pdf")
    content = (tmp_path / "fit.pdf").read_bytes()
    assert (b"/FontFile2" in content, b"/Type3" in content, b"/CreationDate" in content) == (
        True,
        False,
        False,
    )


def test_histogram_is_weighted_and_normalised():
    ax = plot_density(gaussian(1), [-1, 1], Figure().subplots(), weights=[1, 3])
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose((heights * np.diff(edges))[heights > 0], [0.25, 0.75])


def test_name_with_dollars_stays_text(tmp_path):
    figure = fit_figure(gaussian(1, [r"$\oops$"]))
    save_figure(figure, tmp_path / "fit.svg")
    assert r"$\oops$" in (tmp_path / "fit.svg").read_text()


def test_many_dimensions_get_one_panel_each():
    assert [ax.get_xlabel() for ax in fit_figure(gaussian(7)).axes] == [f"x{i}" for i in range(7)]


def test_wrong_dimension_and_format_are_explained(tmp_path):
    with pytest.raises(InputError, match="marginal"):
        plot_contours(gaussian(3))
    with pytest.raises(InputError, match="image format"):
        save_figure(Figure(), tmp_path / "fit.docx")
    assert not list(tmp_path.iterdir())
