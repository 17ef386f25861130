import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import snpcvx as snp
from tests.reference import box_rule, random_reference

seeds, dims, counts = st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 2)


def near(reference, n=5):
    return reference.centre + reference.units * np.random.default_rng(0).normal(
        size=(n, len(reference.centre))
    )


def integrate_out(reference, point, axes):
    """Integrate the reference over `axes`, with the other coordinates at `point`."""
    reach = 12 * reference.units[axes]
    x, w = box_rule(reference.centre[axes] - reach, reference.centre[axes] + reach, 130)
    points = np.tile(point, (len(x), 1))
    points[:, axes] = x
    return w @ reference.pdf(points)


@given(seeds, dims, counts)
def test_pdf_matches_the_formula(seed, dim, components):
    reference = random_reference(seed, dim, components=components)
    assert_allclose(reference.density.pdf(near(reference)), reference.pdf(near(reference)), rtol=1e-8)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_density_integrates_to_one(dim):
    reference = random_reference(dim, dim, components=2)
    x, w = box_rule(reference.centre - 10 * reference.units, reference.centre + 10 * reference.units, 90)
    assert w @ reference.density.pdf(x) == pytest.approx(1, abs=1e-9)


@given(seeds, st.permutations([0, 1, 2]), st.integers(1, 2), counts)
def test_marginal_matches_quadrature(seed, axes, keep, components):
    reference = random_reference(seed, 3, components=components)
    point = near(reference)[0]
    found = reference.density.marginal(axes[:keep]).pdf([point[axes[:keep]]])
    assert_allclose(found, integrate_out(reference, point, axes[keep:]), rtol=1e-8)


@given(seeds, st.permutations([0, 1, 2]), st.integers(1, 2), counts)
def test_conditional_matches_quadrature(seed, axes, known, components):
    reference = random_reference(seed, 3, components=components)
    point, free = near(reference)[0], sorted(axes[known:])
    found = reference.density.conditional({axis: point[axis] for axis in axes[:known]}).pdf([point[free]])
    assert_allclose(found, reference.pdf(point[None]) / integrate_out(reference, point, free), rtol=1e-8)


@given(seeds, dims, counts)
def test_moments_match_quadrature(seed, dim, components):
    reference = random_reference(seed, dim, components=components)
    p, powers = reference.density, np.random.default_rng(seed).integers(0, 4, dim)
    mean, units = reference.expect(lambda x: x), np.outer(reference.units, reference.units)
    cov = reference.expect(lambda x: np.einsum("ni,nj->nij", x - mean, x - mean).reshape(len(x), -1))
    assert_allclose(p.mean, mean, rtol=1e-9)
    assert_allclose(p.cov / units, cov.reshape(dim, dim) / units, atol=1e-9)
    assert_allclose(p.moment(powers), reference.expect(lambda x: (x**powers).prod(axis=1)), rtol=1e-9)


@given(seeds, dims, counts)
def test_linear_image_has_the_moments_of_the_mapped_points(seed, rows, components):
    reference, rng = random_reference(seed, 3, components=components), np.random.default_rng(seed)
    matrix, offset, powers = (
        rng.normal(size=(rows, 3)) / reference.units,
        rng.normal(size=rows),
        [4, 2, 2][:rows],
    )
    expected = reference.expect(lambda x: ((x @ matrix.T + offset) ** powers).prod(axis=1))
    assert_allclose(reference.density.transform(matrix, offset).moment(powers), expected, rtol=1e-9)


def test_whitening_uses_the_frame_of_one_component_and_the_moments_of_a_mixture():
    reference = random_reference(0, 2)
    *_, mean, scale = reference.parts[0]
    z = np.array([[0.3, -1.2]])
    expected = reference.pdf(mean + z @ scale.T) * abs(np.linalg.det(scale))
    assert_allclose(reference.density.whitened().pdf(z), expected)
    white = random_reference(0, 2, components=3).density.whitened()
    assert_allclose(np.column_stack([white.mean, white.cov]), np.eye(2, 3, 1), atol=1e-12)


@settings(max_examples=6)
@given(seeds, counts)
def test_quantiles_match_quadrature_in_both_tails(seed, components):
    reference = random_reference(seed, 1, 6, components)
    p, reach, q = reference.density, 14 * reference.units, np.array([1e-30, 1e-6, 0.3, 0.5, 0.9])
    assert_allclose([reference.box(reference.centre - 2 * reach, [x], 200) for x in p.ppf(q)], q, rtol=1e-8)
    assert_allclose([reference.box([x], reference.centre + 2 * reach, 200) for x in p.isf(q)], q, rtol=1e-8)
    assert_allclose(p.sf(p.isf(q)), q, rtol=1e-9)
    assert_allclose(p.cdf(p.interval(0.9)), [0.05, 0.95], rtol=1e-9)


def test_quantiles_cross_a_gap_between_far_components():
    parts = [
        snp.Density.from_coefficients([[2]], [0.0], mean=[m], scale=[[s]]) for m, s in [(0, 1e-6), (1e6, 1)]
    ]
    found = snp.Density.mixture(parts).ppf([0, 0.25, 0.75, 1, np.nan])
    assert_allclose(found, [-np.inf, 0, 1e6, np.inf, np.nan], atol=1e-9)


@pytest.mark.parametrize(("dim", "order", "components"), [(1, 12, 1), (2, 6, 3), (3, 4, 2), (5, 2, 1)])
def test_draws_pass_kolmogorov_smirnov_on_every_marginal_and_a_slanted_one(dim, order, components):
    reference = random_reference(dim, dim, order, components)
    p = reference.density
    draws = p.rvs(20_000, rng=0)
    for direction in [*np.eye(dim), 1 / reference.units]:
        assert stats.kstest(draws @ direction, p.transform(direction).cdf).pvalue > 1e-3
    assert np.array_equal(p.rvs(10, rng=1), p.rvs(10, rng=1))


def test_draws_from_a_sum_of_squares_pass_kolmogorov_smirnov():
    p = random_reference(0, 3).density.marginal([2, 0])
    assert stats.kstest(p.rvs(20_000, rng=0)[:, 1], p.marginal(1).cdf).pvalue > 1e-3


def test_enclosing_level_on_a_line_matches_quadrature():
    reference = random_reference(3, 1, 5, 2, units=False)
    level = reference.density.enclosing_level(0.8)

    def excess(x):
        return reference.pdf(np.array([[x]]))[0] - level

    grid = np.linspace(-10, 15, 2000)
    crossed = np.flatnonzero(np.diff(reference.pdf(grid[:, None]) > level))
    ends = np.reshape([optimize.brentq(excess, grid[i], grid[i + 1]) for i in crossed], (-1, 2))
    mass = sum(integrate.quad(excess, a, b)[0] + level * (b - a) for a, b in ends)
    assert mass == pytest.approx(0.8, abs=1e-9)


def test_enclosing_level_in_the_plane_matches_a_grid_and_a_gaussian():
    reference = random_reference(1, 2, 4, 2)
    levels, errors = reference.density.enclosing_level([0.5, 0.95], return_error=True)
    x, w = box_rule(reference.centre - 8 * reference.units, reference.centre + 8 * reference.units, 500)
    heights = reference.pdf(x)
    assert_allclose([w @ (heights * (heights > level)) for level in levels], [0.5, 0.95], atol=3e-3)
    assert np.all((errors > 0) & (errors < 0.02 * levels))
    assert snp.Density.from_coefficients([[2, 0]], [0.0]).enclosing_level(0.9) == pytest.approx(
        0.1 / (2 * np.pi)
    )


def test_awkward_query_points_affect_only_themselves():
    p = random_reference(0, 2, 10, 2, units=False).density
    points = np.array([[3, 3], [1e100, 0], [np.inf, 0], [np.nan, 0], [np.inf, -np.inf]])
    values = p.logpdf(points)
    assert values[0] == pytest.approx(p.logpdf([3, 3]))
    assert -np.inf < values[1] < -1e150
    assert_allclose(values[2:], [-np.inf, np.nan, -np.inf])
    assert_allclose(p.cdf(points[1:]), [p.marginal(1).cdf(0.0)] * 2 + [np.nan, 0])
    assert p.pdf(np.empty((0, 2))).shape == p.cdf([]).shape == p.marginal(0).ppf([]).shape == (0,)
    assert p.rvs(0).shape == (0, 2)


def test_names_serve_wherever_a_dimension_does(lorenz):
    frame = pd.DataFrame(lorenz[:200], columns=["x", "y", "z"])
    p = snp.fit(frame, 3, method="exact").density
    assert p.marginal(["z", "X "]).names == ("z", "x")
    assert p.conditional({"y": 1.0}).names == ("x", "z")
    assert p.moment({"z": 1}) == pytest.approx(p.mean[2])
    assert_allclose(p.logpdf(frame[["z", "x", "y"]]), p.logpdf(lorenz[:200]))
    with pytest.raises(snp.InputError, match="Did you mean 'z'"):
        p.marginal("zz")


def test_density_is_immutable_and_pickles():
    mean = np.zeros(1)
    p = snp.Density.from_coefficients([[2]], [0.5], mean=mean)
    mean[0] = 5
    assert pickle.loads(pickle.dumps(p)).mean[0] == 0
    with pytest.raises(FrozenInstanceError):
        p.names = ("a",)
    with pytest.raises(ValueError, match="read-only"):
        p.mean[0] = 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.pdf(np.zeros((2, 5))), r"shape \(n, 2\)"),
        (lambda p: p.marginal([0, 0]), "repeated"),
        (lambda p: p.marginal([2]), "no dimension 2"),
        (lambda p: p.conditional({0: 1, 1: 1}), "Leave one free"),
        (lambda p: p.conditional({0: np.nan}), "finite"),
        (lambda p: p.transform([[1, 2], [2, 4]]), "dependent rows"),
        (lambda p: p.ppf(0.5), "marginal first"),
        (lambda p: p.marginal(0).ppf(99), "0.99 for 99"),
        (lambda p: p.moment([1.5, 0]), "whole number"),
        (lambda p: p.cdf([0, 0], lower_limit=[1, 0]), "Swap"),
        (lambda p: p.probability(snp.Box([0], [1])), "1-D and the density 2-D"),
        (lambda p: p.rvs(10**9), "limit"),
        (lambda p: p.from_coefficients([[2], [2]], [1, 1]), "distinct"),
        (lambda p: p.from_coefficients([[31]], [1]), "limit of 30"),
        (lambda p: p.from_coefficients([[2, 0]], [1], scale=np.ones((2, 2))), "singular"),
    ],
)
def test_bad_requests_name_their_remedy(call, message):
    with pytest.raises(snp.InputError, match=message):
        call(random_reference(0, 2).density)
