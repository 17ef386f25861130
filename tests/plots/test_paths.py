import numpy as np
import pytest
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from scipy.stats import chi2, norm

import snpcvx as snp
from snpcvx.plots import plot_fan, plot_tube

TIMES, NAME = np.array([0, 0.1, 0.25, 1, 2, 3]), r"$\oops$"
MEAN, DEVIATIONS = np.array([1.0, 0.0]), np.array([0.1, 0.2])


def turn(time):
    return np.array([[np.cos(time), np.sin(time)], [-np.sin(time), np.cos(time)]])


def oscillator(starts):
    x, v = np.einsum("ijt,nj->int", turn(TIMES), starts)
    return {NAME: x, "v": v, "mass": np.full_like(x, 0.3)}


@pytest.fixture(scope="module")
def tube():
    return snp.propagate_paths(oscillator, list(map(norm, MEAN, DEVIATIONS)), 30, TIMES)


def counted(paths, times=TIMES):
    """Return a tube that can only count, since its runs all have the same input."""
    return snp.analyse_paths(np.zeros(len(paths)), paths, times)


def walks(*shape):
    return np.random.default_rng(0).normal(size=shape).cumsum(axis=1)


def axes():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax, kind):
    return [each for each in ax.collections if isinstance(each, kind)]


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label)


def filled(ax):
    """Return each filled band's times, lower edge and upper edge."""
    bands = {}
    for band in drawn(ax, PolyCollection):
        x, y = np.vstack([path.vertices for path in band.get_paths()]).T
        bands[band.get_label()] = np.transpose([(t, y[x == t].min(), y[x == t].max()) for t in np.unique(x)])
    return bands


def test_an_oscillators_bands_match_their_closed_form(tube):
    ax = plot_fan(tube, NAME, [0.99, 0.25, 0.5, 0.01], runs=2, ax=axes())
    ax.figure.draw_without_rendering()
    assert legend(ax) == ["median", "25 to 75 %", "1 to 99 %", "single runs"]
    assert ax.get_ylabel() == NAME
    spread = np.linalg.norm(DEVIATIONS * turn(TIMES)[0].T, axis=1)
    for label, q in {"25 to 75 %": 0.25, "1 to 99 %": 0.01}.items():
        expected = [TIMES, *norm(np.cos(TIMES), spread).ppf([[q], [1 - q]])]
        assert filled(ax)[label] == pytest.approx(np.array(expected), abs=0.003)
    assert line(ax, "median").get_ydata() == pytest.approx(np.cos(TIMES), abs=0.001)
    typical = tube.paths[tube.runs.kinds == "random", :, 0]
    assert np.array_equal([each.get_ydata() for each in ax.lines[1:]], typical[:2])


def test_a_band_beyond_what_the_runs_support_is_only_outlined():
    paths = walks(100, len(TIMES))
    ax = plot_fan(counted(paths), ax=axes())
    assert set(filled(ax)) == {"5 to 95 %", "25 to 75 %"}
    assert line(ax, "1 to 99 %").get_linestyle() == ":"
    assert "dotted: too few runs to be sure" in legend(ax)
    assert filled(ax)["5 to 95 %"][1] == pytest.approx(np.quantile(paths, 0.05, axis=0), abs=0.3)


def test_bands_are_of_the_paths_still_going_and_stop_before_the_last_few():
    paths = walks(102, len(TIMES))
    paths[41:, 2:] = paths[4:, 4:] = paths[100:] = np.nan
    with pytest.warns(snp.SnpWarning, match="2 of 102 runs failed"):
        ended = counted(paths)
    ax = plot_fan(ended, ax=axes())
    median = line(ax, "median").get_ydata()
    assert median[2:4] == pytest.approx(np.median(paths[:41, 2:4], axis=0))
    assert np.isnan(median[4:]).all()
    assert {label: band[0, -1] for label, band in filled(ax).items()} == {"5 to 95 %": 0.1, "25 to 75 %": 1}
    assert line(ax, "then only paths still going").get_xdata()[0] == 0.1
    last = line(ax, "single runs, too few for bands").get_ydata()
    assert np.array_equal(last, np.r_[[np.nan] * 3, paths[0, 3:]], equal_nan=True)
    assert legend(ax)[-1] == "without 2 failed runs"


def test_a_handful_of_runs_is_drawn_without_bands():
    ax = plot_fan(counted(paths := walks(5, len(TIMES))), ax=axes())
    assert not ax.collections
    assert np.array_equal([each.get_ydata() for each in ax.lines], paths)


def test_a_constant_state_is_a_line_in_view(tube):
    fan, plane = plot_fan(tube, "mass", 0.25, ax=axes()), plot_tube(tube, ("v", "mass"), [1], axes())
    assert line(fan, "median").get_ydata() == pytest.approx(0.3)
    assert set(drawn(plane, PathCollection)[0].get_offsets()[:, 1]) == {0.3}
    for ax in (fan, plane):
        assert ax.get_ylim()[0] < 0.299 < 0.301 < ax.get_ylim()[1]


def test_an_oscillators_contours_are_its_ellipses_and_in_view(tube):
    ax = plot_tube(tube, times=[3, 0], ax=axes(), masses=[0.9])
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] == ["t = 0", "t = 3"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (NAME, "v")
    for time, contour in zip([0, 3], drawn(ax, ContourSet), strict=True):
        points = contour.get_paths()[0].vertices
        radii = np.square((points @ turn(time) - MEAN) / DEVIATIONS).sum(axis=1)
        assert radii == pytest.approx(chi2(2).ppf(0.9), rel=0.02)
        assert all(ax.viewLim.contains(*point) for point in points)
    assert line(ax, "mean path").get_xydata() == pytest.approx(turn(TIMES)[:, 0].T, abs=0.02)


def test_default_times_are_even_along_the_path_and_a_fixed_start_is_a_dot():
    times = np.r_[np.arange(20) / 1000, 1, 2, 3, 4]
    speeds = np.linspace(0.9, 1.1, 20)[:, None, None] * [1, 2]
    ax = plot_tube(counted(speeds * times[:, None], times), ax=axes())
    assert [text.get_text() for text in ax.texts] == [f"t = {time}" for time in range(5)]
    start, *_, end = (dots.get_offsets().tolist() for dots in drawn(ax, PathCollection))
    assert start == [[0, 0]]
    assert end == (4 * speeds[:, 0]).tolist()


def test_a_label_gives_the_share_of_paths_that_go_on():
    paths = walks(50, len(TIMES), 2)
    paths[20:, 2:] = paths[4:, 4:] = np.nan
    ax = plot_tube(counted(paths), times=[1, 3], ax=axes())
    assert [text.get_text() for text in ax.texts] == ["t = 1\n40 % go on", "t = 3\n8 % go on"]
    assert len(drawn(ax, ContourSet)) == 1
    assert len(drawn(ax, PathCollection)[0].get_offsets()) == 4


def test_a_small_thin_arc_is_drawn_unbroken():
    times = np.array([0, 1, 2])

    def bent(x):
        return {"x": 1000 * times + x[:, :1], "y": (x[:, :1] ** 2 + 0.002 * x[:, 1:]) * times}

    ax = plot_tube(
        snp.propagate_paths(bent, [norm(), norm()], 30, times), times=[0, 1], ax=axes(), masses=[0.9]
    )
    x, y = np.array(drawn(ax, PathCollection)[-1].get_offsets()).T
    assert y == pytest.approx((x - 1000) ** 2, abs=0.05)
    assert np.histogram(x - 1000, 50, (-1.2, 1.2))[0].all()


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plot_fan, {}, "several states"),
        (plot_fan, {"output": "speed"}, "no dimension"),
        (plot_fan, {"output": 0, "levels": [5, 95]}, "level"),
        (plot_fan, {"output": 0, "runs": -1}, "whole number"),
        (plot_tube, {"outputs": [0]}, "two states"),
        (plot_tube, {"outputs": [1, "v"]}, "repeated"),
        (plot_tube, {"times": [0.5]}, "do not report"),
        (plot_tube, {"times": []}, "empty"),
        (plot_tube, {"masses": [90]}, "mass"),
    ],
)
def test_an_unclear_request_is_refused_before_anything_is_drawn(tube, plot, options, message):
    with pytest.raises(snp.InputError, match=message):
        plot(tube, ax=(ax := axes()), **options)
    assert not ax.has_data()


def test_what_is_not_a_fitting_tube_is_refused(tube):
    with pytest.raises(snp.InputError, match="needs the Tube"):
        plot_fan(tube.at(1))
    with pytest.raises(snp.InputError, match="Use plot_fan"):
        plot_tube(tube.marginal("v"))
