import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from snpcvx._errors import InputError
from snpcvx.density import Density
from snpcvx.plots import plot_calibration, plot_corner

NORMAL = Density.from_coefficients([[2, 0]], [0.0], [0, 100], np.eye(2), names=["a", "b"])


def test_corner_aligns_each_column_and_finds_it_by_name():
    table = pd.DataFrame({"b": [99, 107, 0], "other": 0, "a": [-1, 1, 0]})
    given = Figure().subplots(2, 2)
    axes = plot_corner(NORMAL, table, given, weights=[1, 1, 0])
    assert (axes == given).all()
    assert [ax.axison for ax in axes.flat] == [True, False, True, True]
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel(), axes[1, 1].get_xlabel()) == ("a", "b", "b")
    assert (axes[0, 0].get_xlim(), axes[1, 1].get_xlim()) == (axes[1, 0].get_xlim(), axes[1, 0].get_ylim())
    assert axes[1, 0].collections[0].get_offsets().tolist() == [[-1, 99], [1, 107]]


def test_calibration_of_a_narrow_gaussian_matches_the_closed_form():
    samples = np.random.default_rng(0).normal([0, 100], 2, (40_000, 2))
    ax = plot_calibration(NORMAL, samples, Figure().subplots())
    curves = {line.get_label(): line.get_data() for line in ax.lines}
    mass, share = curves["inside a contour"]
    np.testing.assert_allclose(share, 1 - (1 - mass) ** 0.25, atol=0.01)
    mass, share = curves["below a quantile of b"]
    np.testing.assert_allclose(share, stats.norm.cdf(stats.norm.ppf(mass) / 2), atol=0.01)


def test_calibration_weights_act_as_repeated_rows_and_widen_the_band():
    samples, weights = np.random.default_rng(0).normal([0, 100], 1, (30, 2)), np.tile([0, 1, 2], 10)
    weighted = plot_calibration(NORMAL, samples, Figure().subplots(), weights=weights)
    repeated = plot_calibration(NORMAL, samples.repeat(weights, axis=0), Figure().subplots())
    np.testing.assert_allclose(weighted.lines[1].get_ydata(), repeated.lines[1].get_ydata())
    for ax, effective in ((weighted, 18), (repeated, 30)):
        reach = np.ptp(ax.collections[0].get_paths()[0].vertices @ [-1, 1]) / 2
        assert reach == pytest.approx(stats.kstwo(effective).ppf(0.95), rel=0.01)


def test_bad_arguments_are_explained():
    with pytest.raises(InputError, match=r"subplots\(2, 2\)"):
        plot_corner(NORMAL, axes=Figure().subplots(1, 2))
    with pytest.raises(InputError, match="needs samples"):
        plot_calibration(NORMAL, [])
    with pytest.raises(InputError, match="negative"):
        plot_calibration(NORMAL, np.eye(2), weights=[1, -1])
