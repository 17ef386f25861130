import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp
from snpcvx.surrogates.sparse import sparse_polynomials
from snpcvx.surrogates.terms import Families, candidates


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def test_family_of_a_uniform_input_is_legendres():
    draws, x = np.linspace(-1, 1, 40_001)[1::2, None], np.linspace(-1, 1, 7)
    expected = legendre.legvander(x, 8).T * np.sqrt(2 * np.arange(9) + 1)[:, None]
    assert_allclose(Families.of(draws).table(x[:, None], 8)[:, 0], expected, atol=1e-3)


def test_input_with_three_values_has_no_cubic():
    draws = np.tile([-1.0, 0.0, 2.0], 5)[:, None]
    values = Families.of(draws).table(draws, 5)[:, 0]
    assert_allclose(values @ values.T / 15, np.diag([1, 1, 1, 0, 0, 0]), atol=1e-12)


@pytest.mark.parametrize("dim", [1, 3, 20, 100])
def test_candidates_are_distinct_and_hold_every_linear_term(dim):
    terms, ranks = candidates(dim, 1500)
    dense = np.zeros((len(ranks), dim), int)
    np.add.at(dense, (np.arange(len(ranks))[:, None], terms.axes), terms.degrees)
    assert len(np.unique(dense, axis=0)) == len(ranks) <= 1501
    assert np.array_equal(dense[: dim + 1], np.eye(dim + 1, dim, -1))


def test_few_terms_among_a_hundred_inputs_are_found_in_far_fewer_runs():
    def model(x):
        return (3 * x[:, 7] + x[:, 40] * x[:, 90] - x[:, 3] ** 3)[:, None]

    runs, fresh = np.random.default_rng(0).normal(size=(2, 90, 100))
    (fit,) = sparse_polynomials(runs, model(runs), Families.hermite(100))
    assert_allclose(fit(fresh), model(fresh), atol=1e-9)


def test_cross_validation_is_not_flattered_by_the_choice_of_terms():
    rng, claimed, true = np.random.default_rng(0), [], []
    for runs, fresh in rng.normal(size=(8, 2, 60, 20)):
        noisy = [x[:, :1] + rng.normal(size=(60, 1)) for x in (runs, fresh)]
        (fit,) = sparse_polynomials(runs, noisy[0], Families.hermite(20))
        claimed.append(np.abs(fit.residuals).mean())
        true.append(np.abs(fit(fresh) - noisy[1]).mean())
    assert np.mean(claimed) > 0.9 * np.mean(true)


def test_ishigamis_tail_from_a_hundred_runs():
    result = snp.propagate(ishigami, [stats.uniform(-np.pi, 2 * np.pi)] * 3, budget=100, rng=3)
    found = result.probability(snp.Box([13.0694], [None]))
    assert result.surrogate == "sparse polynomial chaos"
    assert found.value == pytest.approx(0.01, rel=0.02)
    assert found.low < 0.01 < found.high
    # The variances of the two main effects, and of the first input with the third.
    a, b, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    expected = np.array([[a, a + both], [b, b], [0, both]]) / (a + b + both)
    assert_allclose(result.sensitivity()[["first", "total"]], expected, atol=0.01)


def test_many_equal_squares_are_fitted_whole():
    x = np.random.default_rng(0).normal(size=(130, 30))
    result = snp.analyse(x, np.square(x).sum(axis=1), distribution=[stats.norm()] * 30)
    assert result.surrogate == "additive polynomial chaos of degree 2"
    assert result.errors[result.surrogate] < 1e-9
