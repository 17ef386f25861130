"""Densities and regions, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.stats import norm

import snpcvx as snp

pytestmark = pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning")


def test_coefficients_give_the_papers_density():
    p = snp.Density.from_coefficients(indices=[[2]], theta=[0.5], mean=[1], scale=[[2]], names=["a"])
    z = np.array([-1.0, 0.0, 2.0])
    expected = norm.pdf(z) * (1 + 0.5 * (z**2 - 1)) ** 2 / 1.5 / 2
    assert (p.dim, p.order, p.n_components, p.names) == (1, 2, 1, ("a",))
    assert_allclose(p.pdf(x=1 + 2 * z), expected)
    assert_allclose(p.logpdf(x=1 + 2 * z), np.log(expected))
    assert_allclose(p.whitened().pdf(z), 2 * expected)


def test_moments(gaussian):
    assert_allclose(gaussian.mean, [1, -1])
    assert_allclose(gaussian.cov, np.diag([4, 1]), atol=1e-12)
    assert gaussian.moment(powers=[2, 1]) == approx(-5)
    assert gaussian.moment(powers={"a": 2, 1: 1}) == approx(-5)


def test_mixture_normalises_its_weights(gaussian):
    moved = gaussian.transform(np.eye(2), 4)
    mixed = snp.Density.mixture(densities=[gaussian, moved], weights=[3, 1])
    assert mixed.n_components == 2
    assert_allclose(mixed.mean, [2, 0], atol=1e-12)


def test_cdf_is_the_mass_of_a_box(gaussian):
    assert_allclose(gaussian.cdf(x=[[1, -1]]), [0.25])
    assert_allclose(gaussian.cdf(x=[[3, 0]], lower_limit=[1, -1]), [(norm.cdf(1) - 0.5) ** 2])


def test_tails_and_quantiles(gaussian):
    p, law = gaussian.marginal(dims="a"), norm(1, 2)
    assert_allclose(p.sf(x=[0, 5]), law.sf([0, 5]))
    assert_allclose(p.ppf(q=[0.1, 0.7]), law.ppf([0.1, 0.7]))
    assert p.isf(q=0.01) == approx(law.isf(0.01))
    assert_allclose(p.interval(confidence=0.9), law.interval(0.9))


def test_scipy_distribution(gaussian):
    law = gaussian.marginal(0).to_scipy()
    assert (law.median(), law.cdf(1), law.pdf(1)) == approx((1, 0.5, norm.pdf(0) / 2))
    assert_allclose(law.stats("mvsk"), [1, 4, 0, 0], atol=1e-8)
    assert law.rvs(3, random_state=0).shape == (3,)


def test_derived_densities(gaussian):
    assert gaussian.marginal(dims=["b", 0]).names == ("b", "a")
    image = gaussian.transform(matrix=[[1, 0], [1, 1]], offset=[0, 3], names=["a", "sum"])
    given = image.conditional(values={"a": 2.0})
    assert given.names == ("sum",)
    assert (given.mean[0], given.cov[0, 0]) == approx((4, 1))


def test_update_is_kalmans(gaussian):
    measurement = {"y": 3.0, "matrix": [[1, 0]], "noise_cov": 4.0}
    posterior = gaussian.update(**measurement)
    assert_allclose(posterior.mean, [2, -1])
    assert_allclose(posterior.cov, np.diag([2, 1]), atol=1e-12)
    assert gaussian.log_evidence(**measurement) == approx(norm(1, 8**0.5).logpdf(3))


def test_draws_follow_their_seed(gaussian):
    draws = gaussian.rvs(size=2000, rng=1)
    assert (draws.shape, gaussian.rvs().shape) == ((2000, 2), (1, 2))
    assert_array_equal(draws, gaussian.rvs(2000, rng=np.random.default_rng(1)))
    assert_allclose(draws.mean(axis=0), [1, -1], atol=0.25)


def test_saved_density_loads_exactly(gaussian):
    gaussian.save(path="model.json")
    loaded = snp.load(path="model.json")
    assert loaded.names == ("a", "b")
    assert_array_equal(loaded.logpdf([[0.3, 2]]), gaussian.logpdf([[0.3, 2]]))


@pytest.mark.parametrize(
    ("name", "fields", "mass"),
    [
        ("Box", {"lower": [-1, -np.inf], "upper": [1, np.inf]}, 1 - 2 * norm.sf(1)),
        ("HalfSpace", {"normal": [3, 4], "bound": 5}, norm.cdf(1)),
        ("Polytope", {"matrix": [[1, 0], [0, 1]], "bounds": [1, 2]}, norm.cdf(1) * norm.cdf(2)),
        ("Ball", {"center": [0, 0], "radius": 2}, 1 - np.exp(-2)),
        ("Ellipsoid", {"center": [0, 0], "shape": [[4, 0], [0, 4]]}, 1 - np.exp(-2)),
    ],
)
def test_region_and_its_complement(standard, name, fields, mass):
    region, points = getattr(snp, name)(**fields), [[0, 0], [9, 9]]
    for field, value in fields.items():
        assert_array_equal(getattr(region, field), value)
    for each, inside, expected in ((region, [True, False], mass), (~region, [False, True], 1 - mass)):
        assert isinstance(each, snp.Region)
        assert each.dim == 2
        assert each.contains(x=points).tolist() == inside
        assert standard.probability(region=each) == approx(expected)


def test_return_error_adds_a_second_value(standard):
    half = snp.Box([0, None], [None, None])
    assert standard.probability(region=half, return_error=True) == approx((0.5, 0), abs=1e-8)
    gradient, error = standard.probability_gradient(region=half, return_error=True)
    assert_allclose([gradient, error], [[norm.pdf(0), 0], [0, 0]], atol=1e-8)
    assert_allclose(standard.probability_gradient(half), gradient)
    level, error = standard.enclosing_level(mass=0.9, return_error=True)
    assert (level, error) == approx((0.1 / (2 * np.pi), 0), abs=1e-8)
    assert standard.enclosing_level(0.9) == approx(level)


def test_impossible_input_is_an_input_error():
    with pytest.raises(snp.InputError):
        snp.Ball([0, 0], -1)
