from math import comb, factorial, prod

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import hermite_e
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp
from tests.reference import Reference, box_rule, random_reference

seeds, dims, counts = st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 2)


def gaussian(mean, cov):
    return snp.Density.from_coefficients([[2] + [0] * (len(mean) - 1)], [0.0], mean, np.linalg.cholesky(cov))


def random_region(kind, reference, rng):
    """Return a region, with quadrature nodes and weights for it."""
    dim, units = len(reference.centre), reference.units
    corner = reference.centre + units * rng.uniform(-2, 0.5, dim)
    if kind == "box":
        upper = corner + units * rng.uniform(0.2, 3, dim)
        return snp.Box(corner, upper), *box_rule(corner, upper, 24)
    edges = units[:, None] * (2 * np.eye(dim) + rng.uniform(-0.7, 0.7, (dim, dim)))
    if kind == "simplex":
        t, w = box_rule(np.zeros(dim), np.ones(dim), 24)
        left = np.cumprod(np.column_stack([np.ones(len(t)), 1 - t[:, :-1]]), axis=1)
        u, w, inverse = t * left, w * left.prod(axis=1), np.linalg.inv(edges)
        faces = np.vstack([-inverse, inverse.sum(axis=0)])
        region = snp.Polytope(faces, faces @ corner + np.eye(dim + 1)[-1])
    else:
        t, w = box_rule([-1, 0, 0][:dim], [1, np.pi, np.pi][:dim], 36)
        sines = np.cumprod(np.column_stack([t[:, 0], np.sin(t[:, 1:])]), axis=1)
        u = sines * np.column_stack([np.cos(t[:, 1:]), np.ones(len(t))])
        w = w * np.abs(t[:, 0]) ** (dim - 1) * (np.sin(t[:, 1]) if dim == 3 else 1)
        if dim == 2:
            half, w = box_rule([0, 0], [1, 2 * np.pi], 60)
            u, w = half[:, :1] * np.column_stack([np.cos(half[:, 1]), np.sin(half[:, 1])]), w * half[:, 0]
        region = snp.Ellipsoid(corner, edges @ edges.T)
    return region, corner + u @ edges.T, w * abs(np.linalg.det(edges))


@pytest.mark.parametrize("kind", ["box", "simplex", "ellipsoid"])
@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=4)
@given(seed=seeds, components=counts)
def test_probability_complement_and_gradient_match_quadrature(kind, dim, seed, components):
    reference = random_reference(seed, dim, 3, components)
    region, x, w = random_region(kind, reference, np.random.default_rng(seed))
    p, expected = reference.density, w @ reference.pdf(x)
    assert region.contains(x).all()
    assert p.probability(region) == pytest.approx(expected, rel=1e-8, abs=0)
    assert p.probability(~region) == pytest.approx(1 - expected, rel=1e-9)
    # The complex step differentiates the reference to rounding error.
    slopes = [(w @ reference.pdf(x - 1e-20j * step)).imag * 1e20 for step in np.diag(reference.units)]
    assert_allclose(p.probability_gradient(region) * reference.units, slopes, atol=1e-9)


@settings(max_examples=6)
@given(seeds, dims)
def test_cdf_matches_quadrature_in_correlated_coordinates(seed, dim):
    reference = random_reference(seed, dim, 3)
    x, p = reference.centre + 0.4 * reference.units, reference.density
    assert_allclose(p.cdf([x]), reference.box(x - 10 * reference.units, x, 50), atol=1e-9)
    assert_allclose(
        p.cdf([x], lower_limit=[x - reference.units]), reference.box(x - reference.units, x, 20), rtol=1e-9
    )


def test_whitened_cdf_is_the_papers_formula_in_four_dimensions():
    reference = random_reference(0, 4, 2)
    _, indices, theta, *_ = reference.parts[0]
    z, terms = [0.3, -1.0, 1.5, 0.1], [((0,) * 4, 1.0), *zip(indices, theta, strict=True)]

    def g(n, x):
        return stats.norm.cdf(x) if n == 0 else -hermite_e.hermeval(x, np.eye(n)[-1]) * stats.norm.pdf(x)

    def j(p, q, x):
        return sum(factorial(k) * comb(p, k) * comb(q, k) * g(p + q - 2 * k, x) for k in range(min(p, q) + 1))

    total = sum(s * t * prod(map(j, a, b, z)) for a, s in terms for b, t in terms)
    expected = total / sum(t * t * prod(map(factorial, a)) for a, t in terms)
    white = reference.density.whitened()
    assert white.cdf(z) == pytest.approx(expected, rel=1e-11)
    assert white.probability(~snp.Box([None] * 4, z)) == pytest.approx(1 - expected, rel=1e-11)


def test_conjunction_square_matches_the_value_published_with_nasas_cara_tools():
    p = gaussian([0, 0], [[11.493179239816058, -0.769923146607], [-0.769923146607, 0.7077479831925341]])
    centre = np.array([4.593226407616697, 0])
    assert_allclose(p.probability(snp.Box(centre - 0.02, centre + 0.02)), 3.44534649703584e-05, rtol=1e-9)


@pytest.mark.parametrize(
    ("start", "width"),
    [
        ([0, 0, 0], [1e-12, 1, 1]),
        ([0, 1, 0], [1, 1e-10, 1e-11]),
        ([10, 0, 0], [1, 1, 1]),
        ([-11, 8, 0], [1, 1, 1e-9]),
    ],
)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_thin_and_far_boxes_keep_their_relative_accuracy(start, width, dim):
    reference = random_reference(5, dim)
    lower = reference.centre + reference.units * start[:dim]
    upper = lower + reference.units * width[:dim]
    assert_allclose(
        reference.density.probability(snp.Box(lower, upper)), reference.box(lower, upper), rtol=1e-8
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("distance", "radius"), [(0, 9), (1, 1e-6), (12, 1), (1000, 999), (2, 12)])
def test_gaussian_balls_and_their_complements_match_the_chi_squared_law(dim, distance, radius):
    p, ball = gaussian(np.zeros(dim), np.eye(dim)), snp.Ball(np.full(dim, distance / np.sqrt(dim)), radius)
    law = stats.ncx2(dim, distance**2) if distance else stats.chi2(dim)
    assert_allclose(
        [p.probability(ball), p.probability(~ball)], [law.cdf(radius**2), law.sf(radius**2)], rtol=1e-7
    )


def test_half_space_is_exact_in_any_dimension():
    p, normal = random_reference(0, 5, 2, 2, units=False).density, np.arange(1.0, 6)
    line = p.transform(normal)
    assert_allclose(p.probability(~snp.HalfSpace(normal, 130)), line.sf(130.0), rtol=1e-10)
    assert_allclose(p.probability_gradient(snp.HalfSpace(normal, 40)), -line.pdf(40.0) * normal, rtol=1e-9)


def test_orthant_of_a_nearly_singular_gaussian_matches_sheppards_formula():
    r = np.array([[1, 1 - 1e-9, 0.5], [1 - 1e-9, 1, 0.5], [0.5, 0.5, 1]])
    expected = 1 / 8 + np.arcsin(r[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    assert_allclose(gaussian(np.zeros(3), r).cdf(np.zeros(3)), expected, rtol=1e-9)


def test_redundant_parallel_and_contradictory_faces():
    p = random_reference(2, 3, units=False).density
    faces = np.array([[1, 0, 0], [2, 0, 0], [-1, 0, 0], [0, 1, 0], [0, 1, 0], [1, 1, 0]])
    expected = p.probability(snp.Box([2, None, None], [4, 3, None]))
    assert_allclose(p.probability(snp.Polytope(faces, [4, 9, -2, 3, 3, 7])), expected, rtol=1e-9)
    empty = snp.Polytope(faces, [4, 9, -5, 3, 3, 7])
    assert (p.probability(empty), p.probability(~empty)) == (0, pytest.approx(1))
    assert p.probability(snp.Box([None] * 3, [None] * 3)) == 1
    assert p.probability(snp.Box([1, 0, 0], [1, 5, 5])) == 0


def test_quasi_monte_carlo_is_repeatable_and_within_its_error():
    reference = random_reference(1, 4, 2, units=False)
    lower, upper, p = reference.centre - 1, reference.centre + 1.5, reference.density
    value, error = p.probability(snp.Box(lower, upper), return_error=True)
    assert 0 < error < 1e-4
    assert abs(value - reference.box(lower, upper, 14)) < 5 * error
    assert p.probability(snp.Box(lower, upper)) == value
    slopes, errors = p.probability_gradient(snp.Box(lower, upper), return_error=True)
    x, w = box_rule(lower, upper, 14)
    assert np.all(
        np.abs(slopes - [(w @ reference.pdf(x - 1e-20j * e)).imag * 1e20 for e in np.eye(4)]) < 6 * errors
    )


def test_ball_in_six_dimensions_matches_the_chi_squared_law():
    value, error = gaussian(np.zeros(6), np.eye(6)).probability(snp.Ball(np.ones(6), 2), return_error=True)
    assert abs(value - stats.ncx2(6, 6).cdf(4)) < 5 * error < 1e-3


def test_high_order_box_matches_quadrature():
    reference = Reference(
        [(1.0, [(30, 0), (11, 17)], [1e-16, 1e-11], np.zeros(2), np.array([[1, 0], [0.7, 0.6]]))]
    )
    assert_allclose(
        reference.density.probability(snp.Box([-3, -2], [5, 4])), reference.box([-3, -2], [5, 4], 120), 1e-8
    )


def test_contains_includes_the_boundary_and_keeps_nan_out_of_both_sides():
    box, points = snp.Box([0, None], [1, np.inf]), [[1, np.inf], [2, 0], [np.nan, 0]]
    assert box.contains(points).tolist() == [True, False, False]
    assert (~box).contains(points).tolist() == [False, True, False]
    assert ~~box is box
    assert snp.Ball([0], 1).contains([0.5, 1, 2]).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: snp.Box([0, 2], [1, 1]), "dimension 1.*Swap"),
        (lambda: snp.Box([np.nan], [1]), "NaN"),
        (lambda: snp.Ball([0], -1), "positive radius"),
        (lambda: snp.HalfSpace([0, 0], 1), "zero normal"),
        (lambda: snp.Polytope([[1, 0]], [1, 2]), "one row a bound"),
        (lambda: snp.Ellipsoid([0, 0], [[1, 2], [2, 1]]), "positive definite"),
    ],
)
def test_impossible_regions_are_refused(build, message):
    with pytest.raises(snp.InputError, match=message):
        build()
