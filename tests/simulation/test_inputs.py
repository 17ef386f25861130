import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from snpcvx._errors import InputError
from snpcvx.density import Box, Density
from snpcvx.simulation import simulate
from snpcvx.simulation.inputs import as_inputs
from snpcvx.simulation.samplers import SAMPLERS, sobol_normals

SKEWED = Density.from_coefficients([[2, 1]], [0.3], mean=[1, 2], scale=[[1, 0], [0.5, 2]])
MIXED = [
    stats.multivariate_normal([1, 2], [[4, 1], [1, 3]]),
    stats.poisson(3),
    SKEWED,
    stats.Uniform(a=0, b=6),
    stats.gamma([2, 3]),
    stats.rv_discrete(values=([0, 10], [0.7, 0.3])),
    stats.norm(5, 0),
]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_gives_the_moments_of_mixed_inputs(sampler):
    runs = simulate(np.copy, MIXED, 4000, sampler, rng=0)
    mean = np.array([1, 2, 3, *SKEWED.mean, 3, 2, 3, 3, 5])
    variance = np.array([4, 3, 3, *np.diag(SKEWED.cov), 3, 2, 3, 21, 0])
    assert (np.abs(runs.weights @ (runs.inputs - mean)) <= 0.08 * np.sqrt(variance)).all()
    np.testing.assert_allclose(runs.weights @ np.square(runs.inputs - mean), variance, rtol=0.12)


@pytest.mark.parametrize("sampler", ["random", "sobol", "importance"])
def test_larger_sample_starts_with_exactly_the_same_points(sampler):
    large = simulate(np.copy, MIXED, 300, sampler, rng=3).inputs
    for n in (1, 131):
        np.testing.assert_array_equal(simulate(np.copy, MIXED, n, sampler, rng=3).inputs, large[:n])


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(0, 4), st.lists(st.integers(-9, 9), min_size=4, max_size=4))
def test_gaussian_keeps_its_rank_its_small_columns_and_its_fixed_inputs(seed, rank, powers):
    factor = np.random.default_rng(seed).standard_normal((4, rank)) * 10.0 ** np.c_[powers]
    factor = np.insert(factor, 2, 0, axis=0)
    cov, spread = factor @ factor.T, np.linalg.norm(factor, axis=1)
    law = as_inputs(stats.multivariate_normal([0, 0, 0.1, 0, 0], cov, allow_singular=True))
    assert (law.dim, law.rank) == (5, rank)
    rows = law.from_normal(np.eye(rank)) - [0, 0, 0.1, 0, 0]
    assert (np.abs(rows.T @ rows - cov) <= 1e-10 * np.outer(spread, spread)).all()


@pytest.mark.parametrize(
    "cov", [np.eye(2), [[1, 1], [1, 3]], stats.Covariance.from_cholesky([[1, 0], [2, 3]])]
)
def test_random_gaussian_rows_are_those_of_scipy(cov):
    law = stats.multivariate_normal([1, 2], cov)
    expected = law.rvs(9, random_state=np.random.default_rng(4))
    np.testing.assert_allclose(simulate(np.copy, law, 9, rng=4).inputs, expected, atol=1e-14)


def test_both_tails_keep_their_digits():
    u = np.array([[-20.0], [-9], [9], [20]])
    np.testing.assert_allclose(as_inputs(stats.lognorm(1)).from_normal(u), np.exp(u), rtol=1e-12)
    np.testing.assert_allclose(as_inputs(stats.Normal()).from_normal(u), u, rtol=1e-12)
    assert (np.diff(as_inputs(stats.poisson(3)).from_normal(u)[:, 0]) >= 0).all()


def test_quantiles_without_a_formula_are_interpolated():
    class Logistic(stats.rv_continuous):
        def _cdf(self, x):
            return special.expit(x)

        def _isf(self, q):
            return -special.logit(q)

    u = np.linspace(-6.2, 6.2, 500)[:, None]
    expected = special.log_ndtr(u) - special.log_ndtr(-u)
    np.testing.assert_allclose(as_inputs(Logistic()).from_normal(u), expected, atol=1e-5)


@pytest.mark.parametrize("sampler", ["sobol", "lhs"])
def test_stratified_samplers_put_one_point_in_each_slice(sampler):
    points = simulate(np.copy, [stats.uniform()] * 3, 64, sampler, rng=0).inputs
    assert (np.sort(np.floor(64 * points), axis=0) == np.c_[:64]).all()


def test_sobol_normals_are_a_prefix_for_any_count():
    few, many = (sobol_normals(3, n, np.random.default_rng(1)) for n in (7, 100))
    np.testing.assert_array_equal(few, many[:7])


def test_fixed_inputs_alone_can_be_sampled():
    for sampler in SAMPLERS:
        assert simulate(np.copy, stats.norm(2, 0), 3, sampler, rng=0).inputs.tolist() == [[2]] * 3


def singular(mean, variance):
    return stats.multivariate_normal([mean, mean, 7], variance * np.outer([1, 1, 0], [1, 1, 0]), True)


@pytest.mark.parametrize(
    ("inputs", "proposal", "bound", "truth"),
    [
        (stats.norm(), None, 3.5, stats.norm.sf(3.5)),
        (stats.expon(), stats.norm(12, 5), 12, np.exp(-12)),
        (stats.poisson(2), stats.poisson(12), 11.5, stats.poisson(2).sf(11)),
        (singular(0, 1), singular(5, 2), 5, stats.norm.sf(5)),
    ],
)
def test_importance_intervals_are_narrow_and_cover_a_rare_event(inputs, proposal, bound, truth):
    samples = (
        simulate(lambda x: x[:, 0], inputs, 1000, "importance", proposal=proposal, rng=k) for k in range(20)
    )
    answers = [runs.probability(Box([bound], [None])) for runs in samples]
    assert sum(answer.low <= truth <= answer.high < 3 * truth for answer in answers) >= 17
    assert np.mean([answer.value for answer in answers]) == pytest.approx(truth, rel=0.12)


def test_unsuitable_proposals_are_refused():
    for proposal in (stats.poisson(2), [stats.norm()] * 2):
        with pytest.raises(InputError, match="proposal must match"):
            simulate(np.copy, stats.norm(), 5, "importance", proposal=proposal)
    with pytest.raises(InputError, match="takes no proposal"):
        simulate(np.copy, stats.norm(), 5, proposal=stats.norm())


@pytest.mark.parametrize("law", [stats.hypergeom(30, 9, 14), stats.betabinom(8, 2, 3), stats.poisson(1e4)])
def test_discrete_laws_give_their_own_values(law):
    u = np.random.default_rng(0).normal(size=(300, 1))
    assert np.array_equal(as_inputs(law).from_normal(u), law.ppf(stats.norm.cdf(u)))
