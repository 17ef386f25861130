"""Each plot draws on the axes that it is given, and returns them."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import snpcvx as snp
from snpcvx.plots import fit_figure, plot_calibration, plot_contours, plot_corner, plot_density, save_figure

pytestmark = pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning")

WEIGHTS = np.arange(1.0, 61)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_density(gaussian, samples, ax):
    assert plot_density(density=gaussian.marginal("a"), samples=samples["a"], ax=ax, weights=WEIGHTS) is ax
    assert ax.has_data()
    assert ax.get_xlabel() == "a"


def test_contours(gaussian, samples, ax):
    region = snp.Ball([0, 0], 1)
    drawn = plot_contours(
        density=gaussian, samples=samples, region=region, ax=ax, masses=[0.5], label_contours=False
    )
    assert drawn is ax
    assert ax.has_data()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


def test_corner(gaussian, samples):
    axes = Figure().subplots(2, 2)
    drawn = plot_corner(density=gaussian, samples=samples, axes=axes, weights=WEIGHTS, masses=[0.5])
    assert drawn.tolist() == axes.tolist()
    assert all(each.has_data() for each in axes[np.tril_indices(2)])


def test_calibration(gaussian, samples, ax):
    assert plot_calibration(density=gaussian, samples=samples, ax=ax, weights=WEIGHTS) is ax
    assert ax.has_data()


def test_fit_figure(gaussian, samples):
    figure = fit_figure(density=gaussian.marginal("a"), samples=samples[["a"]], weights=WEIGHTS)
    assert isinstance(figure, Figure)
    assert figure.axes[0].has_data()


@pytest.mark.parametrize(("suffix", "mark"), [("png", b"PNG"), ("pdf", b"%PDF"), ("svg", b"<svg")])
def test_suffix_names_the_format(suffix, mark):
    save_figure(figure=Figure(figsize=(1, 1)), path=f"figure.{suffix}")
    assert mark in Path(f"figure.{suffix}").read_bytes()[:500]
