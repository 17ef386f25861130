import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp
from snpcvx.density.samples import as_samples
from snpcvx.estimation import folds, pile_groups
from snpcvx.estimation.checking import MISFIT
from snpcvx.estimation.sample_piles import find_piles

# A spike has half of its pile on either side of the value, which `estimate` warns of.
pytestmark = pytest.mark.filterwarnings(f"ignore:{MISFIT}")


def with_pile(n, share, at, seed=0):
    x = stats.weibull_min(1.5).rvs(n, random_state=seed)
    x[: round(share * n)] = at
    return x


@pytest.mark.parametrize("at", [0.0, 0.7])
@pytest.mark.parametrize(("n", "share"), [(60, 0.05), (60, 0.95), (400, 0.5), (3000, 0.05), (3000, 0.95)])
def test_a_pile_keeps_its_share_and_the_moments_are_the_samples(n, share, at):
    x = with_pile(n, share, at)
    density = snp.estimate(x).density
    assert density.cdf(at + 1e-3) - density.cdf(at - 1e-3) == pytest.approx(share, abs=0.01)
    assert density.mean[0] == pytest.approx(x.mean(), abs=0.05 * x.std())
    assert density.cov[0, 0] == pytest.approx(x.var(), rel=0.15)
    if at == 0:
        assert density.cdf(-0.05) < 1e-3


def test_a_limit_holds_when_the_rows_are_thinned(monkeypatch):
    monkeypatch.setattr(folds, "MAX_ROWS", 300)
    monkeypatch.setattr(pile_groups, "MAX_ROWS", 300)
    density = snp.estimate(with_pile(3000, 0.3, 0.0)).density
    assert density.cdf(-0.05) < 1e-3
    assert density.cdf(1e-3) == pytest.approx(0.3, abs=0.02)


def test_the_rest_is_fitted_as_if_alone():
    x, between = with_pile(500, 0.6, 0.7), np.array([0.3, 0.6, 0.8, 1.5])
    alone = snp.estimate(x[300:]).density
    assert_allclose(snp.estimate(x).density.pdf(between), 0.4 * alone.pdf(between), rtol=0.01)


def test_a_flag_among_continuous_columns_parts_them(tmp_path):
    rng = np.random.default_rng(0)
    flag = rng.random(600) < 0.3
    x = np.c_[rng.beta(3, 3, 600) + 2 * flag, flag, rng.normal(size=600)]
    result = snp.estimate(x)
    density = result.density
    assert density.probability(snp.Box([None, 0.99, None], [None, 1.01, None])) == pytest.approx(
        flag.mean(), abs=2e-3
    )
    assert density.probability(snp.Box([1.5, None, None], [None, 0.5, None])) < 1e-3
    assert_allclose(density.cov, np.cov(x.T), atol=0.04)
    assert np.mean(np.abs(density.rvs(2000, rng=0)[:, 1] - 0.5) < 0.49) < 2e-3
    assert result.score == pytest.approx(density.logpdf(x).mean(), abs=0.1)
    assert result.candidates["weight"].sum() == pytest.approx(1)
    assert density.logpdf([0.5, 7, 0]) > -50
    density.save(tmp_path / "model.json")
    assert_allclose(snp.load(tmp_path / "model.json").logpdf(x), density.logpdf(x))


def test_a_clipped_column_may_stand_beside_its_source():
    demand = np.random.default_rng(0).normal(size=400)
    density = snp.estimate(np.c_[demand, np.clip(demand, -1, 0.5)]).density
    supplied = density.marginal([1])
    assert_allclose(
        supplied.cdf([-1.05, -0.99, 0, 0.49, 0.55]), [0, *stats.norm.cdf([-1, 0, 0.5]), 1], atol=0.05
    )


@pytest.mark.parametrize("levels", [[0, 1], [0, 1, 2, 3], [0.1, 0.5, 2.7]])
def test_a_few_levels_get_their_frequencies(levels):
    x = np.random.default_rng(0).choice(levels, 200)
    density, at = snp.estimate(x).density, np.array(levels)
    assert_allclose(
        density.cdf(at + 0.01) - density.cdf(at - 0.01), (x[:, None] == at).mean(axis=0), atol=1e-3
    )


def test_a_pile_is_found_among_rounded_values_and_under_importance_weights():
    x = with_pile(2000, 0.3, 0.7)
    for samples in as_samples(x.round(1)), as_samples(x, np.exp(-x)):
        assert set(samples.points[find_piles(samples)[0]]) == {0.7}


@pytest.mark.parametrize("n", [60, 2000])
def test_repeats_and_whole_weights_are_no_piles(n):
    rng = np.random.default_rng(0)
    for counts in rng.poisson(1, n), rng.geometric(0.2, n), rng.integers(1, 50, n), rng.zipf(2.5, n):
        assert not find_piles(as_samples(rng.normal(size=(n, 2)), counts))[0].any()


def test_with_piles_units_row_order_and_repeated_rows_do_not_matter():
    x = np.c_[with_pile(150, 0.4, 0.0), np.random.default_rng(1).gamma(3, size=150)]
    counts = np.random.default_rng(2).integers(1, 3, 150)
    expected = snp.estimate(np.repeat(x, counts, axis=0)).density.logpdf(x)
    moved = x * [1e-9, 1e9]
    assert_allclose(snp.estimate(moved[::-1], counts[::-1]).density.logpdf(moved), expected, atol=1e-4)
