import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp
from snpcvx.density.component import Component
from snpcvx.density.distribution import mixture_of
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import as_samples
from snpcvx.estimation.confining import Walls
from snpcvx.estimation.folds import prepare
from snpcvx.estimation.selection import guarded


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("outliers", [[25], [-40, -900], [30, 2e3, 7e4, 1e6]])
def test_outliers_put_no_mass_on_the_other_side(outliers, dim):
    x = np.random.default_rng(0).normal(size=(150, dim))
    x[: len(outliers), 0] = outliers
    line = snp.estimate(x).density.marginal([0])
    assert abs(line.ppf(0.001 if outliers[0] > 0 else 0.999)) < 8
    assert_allclose(line.ppf([0.1, 0.5, 0.9]), np.quantile(x[:, 0], [0.1, 0.5, 0.9]), atol=0.3)
    assert np.sqrt(line.cov[0, 0]) == pytest.approx(x[:, 0].std(), rel=0.25)


def test_a_lone_outlier_among_many_samples_keeps_its_mass():
    x = np.r_[np.random.default_rng(0).normal(size=2999), -30]
    assert 3000 * snp.estimate(x).density.cdf(-15) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("law", [stats.expon(), stats.lognorm(1.2), stats.lomax(2.5), stats.uniform()])
def test_a_positive_law_keeps_its_edge_and_its_samples_shape(law):
    x = law.rvs(200, random_state=0)
    density = snp.estimate(x).density
    assert density.ppf(0.001) > -0.4 * law.median()
    assert density.cdf(0) < 5 / 200
    variance, skewness, kurtosis = density.to_scipy().stats("vsk")
    assert variance == pytest.approx(x.var(), rel=0.15)
    assert skewness == pytest.approx(stats.skew(x), rel=0.2, abs=0.1)
    assert kurtosis + 3 == pytest.approx(stats.kurtosis(x) + 3, rel=0.3)


def test_the_guards_leave_a_gaussians_moments_alone():
    rng = np.random.default_rng(0)
    folds = prepare(as_samples(rng.normal(size=50)), rng)
    gaussian = Mixture.of([1.0], [Component.gaussian(folds.points.mean(axis=0), np.eye(1))])
    law = snp.Density(guarded(gaussian, folds), None).to_scipy()
    assert_allclose(law.stats("vk"), [1, 0], atol=0.05)


def test_the_spill_of_a_series_matches_counting():
    density = snp.fit(np.random.default_rng(0).gamma(3, size=(300, 2)), 4).density
    walls, draws = Walls(np.array([0.5, 1.0]), np.array([7.0, 6.0])), density.rvs(40_000, rng=0)
    counted = [(draws < walls.low).mean(axis=0), (draws > walls.high).mean(axis=0)]
    assert_allclose(walls.spill(mixture_of(density).components[0]), counted, atol=0.005)


@pytest.mark.parametrize("outliers", [[], [50, 80], [1e3, -2e3]])
def test_a_skewed_column_keeps_its_edge_whatever_stands_beside_it(outliers):
    x = np.random.default_rng(0).gamma(2, size=(300, 2))
    x[: len(outliers), 1] = outliers
    assert snp.estimate(x, rng=0).density.marginal(0).cdf(x[:, 0].min()) < 4 / len(x)
