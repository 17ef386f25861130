"""Mixtures of many components and several orders, which are worked on a stack at a time."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import snpcvx as snp
from snpcvx.density import sampling
from snpcvx.density.distribution import mixture_of
from snpcvx.density.evaluation import envelope
from tests.reference import Reference, random_reference, squared_series

seeds = st.integers(0, 10**6)


def scattered(seed, dim, count=12, orders=(1, 2, 4)):
    """Return components of mixed orders, sizes and weights, of which few matter at any one point."""
    rng, parts = np.random.default_rng(seed), []
    for k, weight in enumerate(special.softmax(rng.normal(0, 3, count))):
        _, indices, theta, _, scale = random_reference(seed + k, dim, rng.choice(orders), units=False).parts[
            0
        ]
        parts.append((weight, indices, theta, rng.normal(0, 4, dim), scale * 10 ** rng.uniform(-1.5, 0.5)))
    return Reference(parts)


def log_reference(reference, x):
    logs = []
    for weight, indices, theta, mean, scale in reference.parts:
        z = np.linalg.solve(scale, (x - mean).T)
        series = np.log(squared_series(indices, theta, z)) - np.linalg.slogdet(scale)[1]
        logs.append(np.log(weight) + series + stats.norm.logpdf(z).sum(axis=0))
    return special.logsumexp(logs, axis=0)


@settings(max_examples=8)
@given(seeds, st.sampled_from([1, 2, 3, 5]))
def test_screened_logpdf_matches_the_sum_of_all_terms_near_and_far(seed, dim):
    reference, rng = scattered(seed, dim, orders=(1, 2, 3)), np.random.default_rng(seed)
    p = reference.density
    x = np.vstack([p.rvs(600, rng=seed), rng.normal(size=(600, dim)) * 10 ** rng.uniform(0, 4, (600, 1))])
    assert_allclose(p.logpdf(x), log_reference(reference, x), rtol=1e-10, atol=1e-9)


def test_bad_points_among_many_spoil_only_themselves():
    p = scattered(0, 2).density
    x = p.rvs(2000, rng=0)
    spoilt = x.copy()
    spoilt[[3, 500, -1], 0] = np.nan, -np.inf, 1e200
    found = p.logpdf(spoilt)
    assert_array_equal(found[[3, 500, -1]], [np.nan, -np.inf, -np.inf])
    assert_allclose(np.delete(found, [3, 500, -1]), np.delete(p.logpdf(x), [3, 500, -1]), rtol=1e-12)


def test_needle_far_from_the_heaviest_component_is_not_screened_out():
    laws = [stats.norm(0, 1), stats.norm(1e3, 1e-9)]
    parts = [snp.Density.from_coefficients([[2]], [0], [law.mean()], [[law.std()]]) for law in laws]
    x = 1e3 + 1e-9 * np.linspace(-8, 8, 5000)
    assert_allclose(snp.Density.mixture(parts, [3, 1]).logpdf(x), laws[1].logpdf(x) - np.log(4), atol=1e-9)


@given(seeds, st.integers(1, 3), st.integers(1, 6))
def test_envelope_lies_above_the_series(seed, dim, order):
    reference = random_reference(seed, dim, order)
    height, slope = envelope(mixture_of(reference.density).stacks[0].parts)
    z = np.random.default_rng(seed).normal(size=(dim, 300)) * np.geomspace(0.1, 30, 300)
    assert (np.log(squared_series(*reference.parts[0][1:3], z)) <= height + slope * (z * z).sum(axis=0)).all()


def test_moments_and_marginals_keep_each_component_with_its_weight():
    reference = scattered(1, 2)
    p, mean = reference.density, reference.expect(lambda x: x)
    assert_allclose(p.mean, mean, rtol=1e-10)
    assert_allclose(p.cov[0], reference.expect(lambda x: (x - mean) * (x - mean)[:, :1]), rtol=1e-10)
    assert p.marginal(1).moment([3]) == pytest.approx(reference.expect(lambda x: x[:, 1] ** 3), rel=1e-10)


def test_quantiles_of_many_components_hold_their_mass():
    reference = scattered(2, 1)
    levels = np.array([1e-12, 0.01, 0.4, 0.9])
    edges = np.append(-150, reference.density.ppf(levels))
    masses = [
        sum(reference.box([a], [b], 20) for a, b in pairwise(cuts))
        for cuts in np.linspace(edges[:-1], edges[1:], 100).T
    ]
    assert_allclose(np.cumsum(masses), levels, rtol=1e-7)


@pytest.mark.parametrize("order", [1, 4, 10, 12])
def test_inversion_leaves_the_uniform_number_below_each_draw(order):
    _, indices, theta, _, _ = random_reference(order, 1, order).parts[0]
    p = snp.Density.from_coefficients(indices, theta)
    uniform = np.append(np.linspace(0.001, 0.999, 500), [1e-15, 1e-9])
    series = np.repeat(mixture_of(p).components[0].series, len(uniform), axis=1)
    assert_allclose(p.cdf(sampling._invert(series, uniform)), uniform, rtol=1e-9)


def test_draws_from_several_stacks_follow_the_density():
    p = scattered(3, 3).density
    x = p.rvs(4000, rng=0)
    for direction in np.array([[1, 0, 0], [0, 0, 1], [1, -2, 1]]):
        assert stats.kstest(x @ direction, p.transform([direction]).cdf).pvalue > 0.001


def test_spread_draws_reach_the_lightest_component():
    reference = scattered(4, 2)
    points, shares = sampling.spread_draws(mixture_of(reference.density), 1 << 14, 0)
    assert shares.sum() == pytest.approx(1)
    assert shares.min() < min(part[0] for part in reference.parts) / 100
    assert_allclose(shares @ points**2, reference.expect(lambda x: x * x), rtol=0.01)


@pytest.mark.parametrize("far", [0.0, 300.0])
def test_conditional_is_proportional_to_the_joint_density_near_and_far(far):
    reference = scattered(0, 3, orders=(1, 2, 3))
    found = reference.density.conditional({2: 1.0 + far, 0: -0.5})
    free = found.mean + np.sqrt(found.cov[0]) * np.linspace(-2, 2, 9)[:, None]
    joint = log_reference(reference, np.column_stack([np.full(9, -0.5), free, np.full(9, 1.0 + far)]))
    evidence = reference.density.marginal([0, 2]).logpdf([[-0.5, 1.0 + far]])
    assert_allclose(found.logpdf(free), joint - evidence, atol=1e-7)


def test_conditioning_drops_a_component_that_vanishes_there():
    # The first is proportional to (1 + x)^2, and shares its stack with the second.
    parts = [
        snp.Density.from_coefficients([[1, 0]], [theta], [0, mean]) for theta, mean in [(1, 5), (0.5, -5)]
    ]
    found = snp.Density.mixture(parts, [0.5, 0.5]).conditional({0: -1.0})
    assert found.n_components == 1
    assert_allclose(found.mean, [-5.0])
