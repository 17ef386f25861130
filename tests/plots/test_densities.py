import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

from snpcvx._errors import InputError
from snpcvx.density import Box, Density
from snpcvx.plots import fit_figure, plot_contours, plot_density, save_figure


def gaussian(dim, names=None):
    return Density.from_coefficients([[2] + [0] * (dim - 1)], [0.0], np.zeros(dim), np.eye(dim), names=names)


def test_contours_enclose_the_mass_on_their_labels():
    ax = plot_contours(gaussian(2), region=Box([0, -np.inf], [1, 0]), ax=Figure().subplots())
    contours = [artist for artist in ax.collections if isinstance(artist, ContourSet)][-1]
    for path, mass in zip(contours.get_paths(), (0.99, 0.9, 0.5), strict=True):
        np.testing.assert_allclose(1 - np.exp(-(path.vertices**2).sum(axis=1) / 2), mass, atol=2e-3)
    assert [text.get_text() for text in ax.texts] == ["99 %", "90 %", "50 %"]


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
