import numpy as np
import pandas as pd
import pytest
from scipy.stats import lognorm, multivariate_normal, norm, uniform

import snpcvx as snp

INPUTS = {"load": lognorm(0.5), "at": multivariate_normal([1, 2], [[1, 0.9], [0.9, 1]])}
POINTS = np.array([[1.2, 0.5, 1.7], [0.6, 2.0, 2.8]])
FRAME = pd.DataFrame(POINTS, columns=["load", "at[0]", "at[1]"])


def model(x):
    # This is a polynomial in the normals alone, so the surrogate must see those.
    return np.log(x[:, 0]) + x[:, 1] * x[:, 2]


@pytest.fixture(scope="module")
def result():
    return snp.propagate(model, INPUTS, 30)


@pytest.mark.parametrize(
    "x",
    [
        POINTS,
        FRAME.assign(note="text").iloc[:, ::-1],
        {"at": POINTS[:, 1:], "load": POINTS[:, 0]},
        FRAME.iloc[:, ::-1].to_dict("list"),
    ],
)
def test_predictions_match_the_model(result, x):
    assert result.predict(x) == pytest.approx(model(POINTS)[:, None])


@pytest.mark.parametrize("x", [POINTS[0], FRAME.iloc[0, ::-1], {"load": 1.2, "at": [0.5, 1.7]}])
def test_one_point_gives_one_row(result, x):
    assert result.predict(x) == pytest.approx(model(POINTS)[:1])


def test_a_point_that_is_not_finite_affects_only_itself(result):
    found = result.predict([POINTS[0], [np.nan, 1, np.inf]])[:, 0]
    assert found == pytest.approx([model(POINTS)[0], np.nan], nan_ok=True)
    assert result.predict(POINTS[:0]).shape == (0, 1)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([-1, 1, 2], "no density"),
        ([1, 12, 13], "far beyond"),
        ([1, 3, 0], "far beyond"),
        ([1e300, 1, 2], "lie"),
    ],
)
def test_strange_points_are_warned_of(result, x, message):
    with pytest.warns(snp.SnpWarning, match=message):
        assert np.isfinite(result.predict(x)).all()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"lode": 1, "at": [1, 2]}, "'load' is missing.*'lode'"),
        ({"load": 1, "at": [1, 2, 3]}, "'at' has 2 columns"),
        ({"load": [1, 2, 3], "at": POINTS[:, 1:]}, "one length"),
        (FRAME[["load", "load", "at[0]", "at[1]"]], "given twice"),
        ([1, 2], r"shape \(n, 3\)"),
    ],
)
def test_points_that_do_not_fit_are_refused(result, x, message):
    with pytest.raises(snp.InputError, match=message):
        result.predict(x)


def test_a_rough_output_is_warned_of_and_does_not_spoil_a_smooth_one():
    both = snp.propagate(lambda x: {"smooth": x[:, 0] ** 2, "rough": np.sin(1e4 * x[:, 0])}, uniform(), 20)
    with pytest.warns(snp.SnpWarning, match="'rough' are not trusted"):
        assert both.predict([0, 0.5, 1])[:, 0] == pytest.approx([0, 0.25, 1])


@pytest.mark.parametrize(("low", "width", "high"), [(1.8, 0.4, 2.2), (0.1, 0.2, 0.3)])
def test_the_ends_of_a_range_are_ordinary_points_however_they_round(low, width, high):
    inputs = [lognorm(1), uniform(low, width)]
    result = snp.propagate(lambda x: np.log(x[:, 0]) + 0.1 * x[:, 1], inputs, 60)
    assert result.predict([[1, low], [1, high]])[:, 0] == pytest.approx([0.1 * low, 0.1 * high], abs=0.02)


def test_without_a_surrogate_nothing_is_predicted():
    with pytest.raises(snp.InputError, match="no surrogate"):
        snp.propagate(lambda x: x, norm(), 4).predict(0)


@pytest.mark.parametrize("law", [None, [norm(5), norm()], {"b": norm(), "a": norm(5)}])
def test_analyse_keeps_the_names_of_the_columns(law):
    runs = pd.DataFrame(np.random.default_rng(0).normal([5, 0], size=(30, 2)), columns=["a", "b"])
    known = snp.analyse(runs, runs.a - 2 * runs.b, distribution=law)
    assert known.predict({"b": 1, "a": 5}) == pytest.approx([3])
    assert "placed" not in known.runs.kinds
