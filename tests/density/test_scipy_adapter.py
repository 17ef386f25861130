import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from snpcvx import Density, InputError, simulate

SKEWED = Density.from_coefficients([[2], [3]], [0.1, 0.05], mean=[3.0], scale=[[2.0]])


@given(st.floats(-100, 100), st.integers(-9, 9))
def test_gaussian_agrees_with_scipy_at_any_scale(shift, power):
    mean, spread = shift * 10.0**power, 10.0**power
    ours = Density.from_coefficients([[2]], [0.0], mean=[mean], scale=[[spread]]).to_scipy()
    theirs = stats.norm(mean, spread)
    points, levels = mean + spread * np.array([[-9, -1], [0.5, 9]]), np.array([[1e-12, 0.3], [0.9, 1]])
    for name in ("pdf", "logpdf", "cdf", "sf", "ppf", "isf"):
        at = levels if name in ("ppf", "isf") else points
        np.testing.assert_allclose(getattr(ours, name)(at), getattr(theirs, name)(at), rtol=1e-8)


def test_moments_and_entropy_match_quadrature():
    law, x = SKEWED.to_scipy(), np.linspace(-25, 30, 20_001)

    def mean_of(values):
        return integrate.trapezoid(values * SKEWED.pdf(x), x)

    mean, variance = mean_of(x), mean_of((x - mean_of(x)) ** 2)
    z = (x - mean) / variance**0.5
    np.testing.assert_allclose(law.stats("mvsk"), [mean, variance, mean_of(z**3), mean_of(z**4) - 3])
    assert law.moment(5) == pytest.approx(mean_of(x**5))
    assert law.entropy() == pytest.approx(-mean_of(SKEWED.logpdf(x)))


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_draws_follow_the_density_after_pickling(seed):
    law = pickle.loads(pickle.dumps(SKEWED.to_scipy()))
    draws = law.rvs((50, 20), random_state=seed(0))
    np.testing.assert_array_equal(draws, law.rvs((50, 20), random_state=seed(0)))
    assert stats.kstest(draws.ravel(), SKEWED.cdf).pvalue > 0.001
    assert np.ndim(law.rvs()) == 0


def test_it_serves_as_an_input_of_a_simulation():
    runs = simulate(np.copy, [SKEWED.to_scipy()], 10, "lhs", rng=0)
    assert sorted((10 * SKEWED.cdf(runs.outputs)).astype(int)) == list(range(10))


def test_more_dimensions_are_refused():
    with pytest.raises(InputError, match="marginal"):
        Density.from_coefficients([[2, 0]], [0.1]).to_scipy()


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_quadratures_find_narrow_far_modes_in_any_units(unit):
    means, widths, weights = (
        np.array([-40, 3, 900]) * unit,
        np.array([1e-3, 2, 1e-2]) * unit,
        [0.2, 0.799, 0.001],
    )
    parts = [Density.from_coefficients([[2]], [0.0], [m], [[s]]) for m, s in zip(means, widths, strict=True)]
    law, exact = Density.mixture(parts, weights).to_scipy(), stats.norm(means, widths)
    assert law.entropy() == pytest.approx(weights @ (exact.entropy() - np.log(weights)))
    assert law.expect() / unit == pytest.approx(weights @ means / unit)
    assert law.expect(np.square) / unit**2 == pytest.approx(weights @ (means**2 + widths**2) / unit**2)
    assert law.expect(lambda x: x - law.mean()) / unit == pytest.approx(0, abs=1e-8)
    assert law.expect(lambda x: 1, lb=means[0], ub=means[1]) == pytest.approx(0.1 + 0.799 / 2)
    assert law.expect(lb=100 * unit, conditional=True) / unit == pytest.approx(900)
    assert law.dist(loc=1, scale=2).expect() == pytest.approx(1)


def test_far_tails_keep_their_digits():
    law = Density.from_coefficients([[2]], [0.0]).to_scipy()
    assert law.expect(lb=12, conditional=True) == pytest.approx(stats.truncnorm(12, np.inf).mean())
    assert law.expect(np.exp) == pytest.approx(np.exp(0.5))
    assert law.logcdf(10) == pytest.approx(stats.norm.logcdf(10), rel=1e-8, abs=0)


def test_a_weight_of_quad_is_in_the_users_units():
    law = Density.from_coefficients([[2]], [0.0], [1.0], [[2.0]]).to_scipy()
    assert law.expect(lambda x: 1, lb=-20, ub=20, weight="cos", wvar=1) == pytest.approx(np.cos(1) / np.e**2)
