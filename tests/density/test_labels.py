import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpcvx as snp
from snpcvx.density.samples import as_samples

P = snp.Density.from_coefficients([[2, 1]], [0.2], [0, 3], np.diag([1, 2]), names=["a", "b"])
TABLE = pd.DataFrame({"b": [3.0, 1.0, 5.0], "a": [0.5, -1.0, 2.0]})


def test_series_point_is_aligned_by_name():
    assert P.pdf(TABLE.iloc[0]) == P.pdf([0.5, 3.0])
    assert P.marginal("a").pdf(TABLE.iloc[0]) == P.marginal("a").pdf([0.5])
    with pytest.raises(snp.InputError, match="'a'"):
        P.pdf(pd.Series({"b": 1.0, "c": 2.0}))


@pytest.mark.parametrize(
    "build",
    [
        lambda t: snp.Box(t.min(), t.max()),
        lambda t: ~snp.Ball(t.mean(), 2),
        lambda t: snp.HalfSpace(t.mean(), 2),
        lambda t: snp.Polytope(t, [5, 5, 5]),
        lambda t: snp.Ellipsoid(t.mean(), t.cov() + np.eye(2)),
    ],
)
def test_region_labelled_in_another_order_is_refused(build):
    with pytest.raises(snp.InputError, match=r"labelled \['b', 'a'\]"):
        P.probability(build(TABLE))
    region = build(TABLE[["a", "b"]])
    assert 0 < P.probability(region) < 1
    assert (region.contains(TABLE) == region.contains(TABLE[["a", "b"]].to_numpy())).all()


def test_limits_labelled_differently_are_refused():
    with pytest.raises(snp.InputError, match="labelled differently"):
        snp.Box(TABLE.min(), TABLE.max()[["a", "b"]])


def test_weights_follow_the_row_labels():
    assert_allclose(as_samples(TABLE, pd.Series([5, 3, 2], [2, 0, 1])).weights, [0.3, 0.2, 0.5])
    with pytest.raises(snp.InputError, match="row labels"):
        as_samples(TABLE, pd.Series([5, 3, 2], [7, 0, 1]))


def test_text_column_is_named():
    with pytest.raises(snp.InputError, match="column 'run'"):
        as_samples(TABLE.assign(run=["p", "q", "r"]))
