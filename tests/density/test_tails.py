from itertools import product
from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import snpcvx as snp
from tests.reference import box_rule, random_reference


def gaussian(scale, mean=None):
    return snp.Density.from_coefficients([[2] + [0] * (len(scale) - 1)], [0.0], mean, scale)


def check(p, region, expected, rtol=0.02):
    value, error = p.probability(region, return_error=True)
    assert value == pytest.approx(expected, rel=rtol, abs=0)
    assert abs(value - expected) < 6 * error


@pytest.mark.parametrize(("dim", "radius"), [(6, 7), (4, 25), (10, 9)])
def test_far_outside_of_a_ball_matches_the_chi_squared_law(dim, radius):
    check(gaussian(np.eye(dim)), ~snp.Ball(np.zeros(dim), radius), stats.chi2(dim).sf(radius**2))


@pytest.mark.parametrize(("dim", "distance", "radius"), [(10, 10, 5), (6, 1, 1e-5), (5, 20, 8)])
def test_far_and_small_balls_match_the_chi_squared_law(dim, distance, radius):
    ball = snp.Ball(np.full(dim, distance / np.sqrt(dim)), radius)
    check(gaussian(np.eye(dim)), ball, stats.ncx2(dim, distance**2).cdf(radius**2))


@pytest.mark.parametrize("dim", [4, 8])
def test_tails_of_correlated_boxes_match_a_one_factor_integral(dim):
    p = gaussian(np.linalg.cholesky(0.9 + 0.1 * np.eye(dim)))
    t = np.linspace(-12, 12, 4001)
    above, below = (stats.norm.sf((5 + sign * 0.9**0.5 * t) / 0.1**0.5) for sign in (-1, 1))
    leaves = -np.expm1(dim * np.log1p(-np.minimum(above + below, 1 - 1e-16)))
    check(p, ~snp.Box([-5] * dim, [5] * dim), integrate.trapezoid(stats.norm.pdf(t) * leaves, t))
    check(p, snp.Box([5] * dim, [None] * dim), integrate.trapezoid(stats.norm.pdf(t) * above**dim, t))


@pytest.mark.parametrize("dim", [4, 8])
def test_small_simplex_has_its_volume_times_the_density(dim):
    simplex = snp.Polytope(np.r_[-np.eye(dim), np.ones((1, dim))], [0] * dim + [1e-5])
    check(gaussian(np.eye(dim)), simplex, 1e-5**dim / factorial(dim) / (2 * np.pi) ** (dim / 2))


def test_small_polytope_of_many_faces_has_its_volume_times_the_density():
    diamond = snp.Polytope(list(product([-1, 1], repeat=5)), [1e-3] * 32)
    check(gaussian(np.eye(5)), diamond, 2e-3**5 / 120 / (2 * np.pi) ** 2.5, rtol=0.05)


def test_rare_box_of_a_mixture_of_series_matches_quadrature():
    reference = random_reference(1, 4, 2, 2, units=False)
    lower = reference.centre + np.array([5, -4, 3, 0])
    x, w = box_rule(lower, lower + 1, 12)
    check(reference.density, snp.Box(lower, lower + 1), w @ reference.pdf(x))


def test_gradient_along_a_thin_direction_matches_the_flat_limit():
    slopes = gaussian(np.diag([1, 1, 1, 1e-6])).probability_gradient(snp.Ball([0.5, 0, 0, 0.6], 1.5))
    room = 1.5**2 - 0.6**2
    along = 0.5 * (stats.ncx2(3, 0.25).cdf(room) - stats.ncx2(5, 0.25).cdf(room))
    assert_allclose(slopes, [along, 0, 0, 1.2 * stats.ncx2(3, 0.25).pdf(room)], atol=3e-4)


def test_gradient_of_a_far_ball_matches_the_chi_squared_law():
    slopes = gaussian(np.eye(4)).probability_gradient(snp.Ball([4] * 4, 2))
    assert_allclose(slopes, 4 * (stats.ncx2(4, 64).cdf(4) - stats.ncx2(6, 64).cdf(4)), rtol=0.01)


def test_gradient_of_a_polytope_along_a_thin_direction_matches_the_flat_limit():
    faces, flat = np.random.default_rng(0).normal(size=(6, 4)), gaussian(np.eye(3))
    expected = [
        flat.probability(snp.Polytope(faces[:, :3], 1 - step))
        - flat.probability(snp.Polytope(faces[:, :3], 1 + step))
        for step in 1e-4 * faces.T
    ]
    p, repeated = gaussian(np.diag([1, 1, 1, 1e-6])), snp.Polytope(faces[[*range(6), 0]], np.ones(7))
    assert_allclose(p.probability_gradient(~repeated), np.divide(expected, -2e-4), atol=1e-6)


def test_a_large_sampling_error_warns_unless_it_was_asked_for():
    p = gaussian(np.diag([1, 1, 1, 1e-12]))
    ball = snp.Ball([0.5, 0, 0, 0.6], 1.5)
    with pytest.warns(snp.SnpWarning, match="standard error"):
        p.probability_gradient(ball)
    assert p.probability_gradient(ball, return_error=True)[1][3] > 0


@pytest.mark.parametrize("dim", [2, 3])
def test_cdf_of_many_points_equals_one_box_at_a_time(dim):
    reference = random_reference(3, dim, 3, 2)
    p, steps = reference.density, np.random.default_rng(0).normal(0, 3, (6, dim))
    steps[0], steps[1, 0], steps[2, 1], steps[3] = np.inf, np.inf, -np.inf, -7
    x = reference.centre + reference.units * steps
    assert_allclose(p.cdf(x), [p.probability(snp.Box([None] * dim, row)) for row in x], rtol=1e-9)
    lower = x[3:] - reference.units * np.array([[2], [1e-9], [0.5]])
    expected = [p.probability(snp.Box(*ends)) for ends in zip(lower, x[3:], strict=True)]
    assert_allclose(p.cdf(x[3:], lower), expected, rtol=1e-9)


def test_quantiles_of_widely_separated_components_do_not_overflow():
    parts = [gaussian([[scale]], [mean]) for mean, scale in [(0, 1), (5, 1e-9), (1e6, 1)]]
    x = snp.Density.mixture(parts, [0.5, 0.3, 0.2]).ppf([0.25, 0.5, 0.65, 0.8, 0.9])
    assert_allclose(x[[0, 2, 4]], [0, 5, 1e6], atol=1e-8)
