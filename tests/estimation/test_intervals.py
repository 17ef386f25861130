import numpy as np
import pytest
from scipy import stats

import snpcvx as snp
from snpcvx.estimation.intervals import binomial_interval, counted_interval


@pytest.mark.parametrize("n", [20, 100])
def test_counted_interval_covers_and_lies_inside_clopper_pearsons(n):
    hits = np.arange(n + 1)
    low, high = np.array([binomial_interval(k, n, 0.95) for k in hits]).T
    exact = np.array([stats.binomtest(k, n).proportion_ci() for k in hits])
    assert np.all((exact[:, 0] <= low) & (high <= exact[:, 1]))
    for p in np.linspace(0.002, 0.998, 200):
        assert stats.binom(n, p).pmf(hits) @ ((low <= p) & (p <= high)) > 0.915


def test_interval_covers_under_importance_weights():
    covered = 0
    for x in np.random.default_rng(0).normal(0, 2, size=(200, 300)):
        weights = np.exp(-3 * x * x / 8)
        low, high = counted_interval(x > 2, weights / weights.sum(), None, 0.95)
        covered += low < stats.norm.sf(2) < high
        assert high - low < 0.03
    assert covered >= 180


def test_interval_exposes_a_biased_model():
    x = np.random.default_rng(0).exponential(size=2000)
    answer = snp.estimate(x, components=1, order=0).probability(snp.Box([None], [0.5]))
    assert answer.value < 0.33
    assert answer.low <= answer.value < 1 - np.exp(-0.5) < answer.high


def test_whole_weights_count_as_repeated_rows():
    x, counts = np.random.default_rng(0).normal(size=60), np.resize([1, 2, 3], 60)
    answers = [
        snp.estimate(*data).probability(snp.Box([0], [1])) for data in [(x, counts), (np.repeat(x, counts),)]
    ]
    assert (answers[0].low, answers[0].high) == pytest.approx((answers[1].low, answers[1].high))


def test_region_without_samples_warns_and_keeps_an_upper_limit():
    result = snp.estimate(np.random.default_rng(0).normal(size=100))
    with pytest.warns(snp.SnpWarning, match="No sample"):
        answer = result.probability(snp.Box([6], [7]))
    assert (answer.low, answer.high) == pytest.approx((0, 1 - 0.05 ** (1 / 100)))
    with pytest.raises(snp.InputError, match="between 0 and 1"):
        result.probability(snp.Box([0], [1]), level=95)
