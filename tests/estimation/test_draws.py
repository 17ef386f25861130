import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from snpcvx.density.samples import as_samples
from snpcvx.estimation.draws import fit_draws


def fitted(function, dim=1):
    """Fit a function of standard normals, from widened and weighted Sobol draws."""
    z = 1.5 * stats.norm.ppf(stats.qmc.Sobol(dim, seed=0).random(2**14))
    weights = np.exp(-np.square(z).sum(axis=1) * (1 - 1.5**-2) / 2)
    return fit_draws(as_samples(function(z), weights), 16 if dim == 1 else 48)


@pytest.mark.parametrize(
    "law", [stats.lognorm(1.3), stats.uniform(), stats.beta(0.5, 2), stats.chi2(1), stats.expon()]
)
def test_bounded_laws_keep_their_range_and_quantiles(law):
    density = fitted(lambda z: law.isf(stats.norm.sf(z)))
    low, high = law.support()
    assert density.cdf(low) + density.sf(high) < 1e-3
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    assert_allclose(law.cdf(density.ppf(levels)), levels, atol=3e-3)


def test_a_skewed_column_stays_positive_beside_another():
    column = fitted(lambda z: np.column_stack([np.exp(1.3 * z[:, 0]), z.sum(axis=1)]), 2).marginal(0)
    assert column.cdf(0) < 1e-3
    assert column.ppf(0.01) == pytest.approx(stats.lognorm(1.3).ppf(0.01), rel=0.15)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_pile_at_a_limit_stays_there(dim):
    column = fitted(lambda z: np.maximum(z, [0.0, -np.inf][:dim]), dim).marginal(0)
    assert_allclose(column.cdf([0, 1e-3, 1]), [0, 0.5, stats.norm.cdf(1)], atol=3e-3)


def test_a_clipped_column_may_stand_beside_its_source():
    column = fitted(lambda z: np.column_stack([z, np.clip(z, -1, 0.5)])).marginal(1)
    expected = [0, *stats.norm.cdf([-0.99, 0, 0.49]), 1]
    assert_allclose(column.cdf([-1, -0.99, 0, 0.49, 0.5]), expected, atol=3e-3)


@pytest.mark.parametrize(("law", "error"), [(stats.lognorm(1), 2e-3), (stats.chi2(1), 1e-2)])
def test_three_skewed_columns_keep_their_edges_at_once(law, error):
    density, levels = fitted(lambda z: law.isf(stats.norm.sf(z)), 3), np.array([0, 0.01, 0.1, 0.5])
    for j in range(3):
        assert_allclose(density.marginal(j).cdf(law.ppf(levels)), levels, atol=error)


@pytest.mark.parametrize("spread", [0.3, 8])
def test_whole_numbers_stay_whole(spread):
    density, k = fitted(lambda z: np.rint(spread * z)), np.arange(-20, 21)
    expected = stats.norm.cdf((k + 0.5) / spread) - stats.norm.cdf((k - 0.5) / spread)
    assert_allclose(density.cdf(k + 0.01) - density.cdf(k - 0.01), expected, atol=1e-3)


def test_modes_with_a_gaussians_low_moments_are_kept():
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    weights /= weights.sum()
    noise = 0.02 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    density = fit_draws(as_samples((nodes[:, None] + noise).ravel(), np.repeat(weights, 2000)), 16)
    assert_allclose(density.cdf(nodes + 0.1) - density.cdf(nodes - 0.1), weights, atol=1e-3)


@pytest.mark.parametrize("dim", [1, 3])
def test_gaussian_draws_of_a_line_give_one_component(dim):
    assert fitted(np.copy, dim).n_components == 1


def test_a_thin_sheet_that_bends_across_its_length_is_followed():
    def sheet(z):
        return np.column_stack([z[:, :3], z[:, 0] + 0.02 * z[:, 1] ** 2 + 1e-3 * z[:, 3], z[:, 2] + z[:, 4]])

    fresh = np.random.default_rng(0).normal(size=(4000, 5))
    # The map is triangular, so it divides the density by the product of its diagonal.
    best = stats.norm.logpdf(fresh).sum(axis=1).mean() - np.log(1e-3)
    assert best - 0.35 < fitted(sheet, 5).logpdf(sheet(fresh)).mean() < best


def test_a_fit_is_no_thinner_than_the_errors_of_its_draws():
    z = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**12))
    draws = as_samples(np.column_stack([z[:, 0], np.sin(z[:, 0]) + 1e-4 * z[:, 1]]))
    errors = np.broadcast_to([0.0, 0.05], (1, len(z), 2))
    across = fit_draws(draws, 32, errors=errors).conditional({0: 0.5})
    assert across.mean[0] == pytest.approx(np.sin(0.5), abs=0.015)
    assert np.sqrt(across.cov[0, 0]) == pytest.approx(0.04, abs=0.015)
