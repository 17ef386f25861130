"""What counting proves, under every reading of the rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import snpcvx as snp
from snpcvx.density.samples import as_samples
from snpcvx.estimation.chains import correlation_time
from snpcvx.estimation.intervals import share_limits
from snpcvx.estimation.tally import Tally

GAUSSIAN = {"components": 1, "order": 0}


def above(limit):
    return snp.Box([limit], [None])


def counted(x, region, weights=None, kind=None):
    return Tally.of_samples(as_samples(x, weights), kind).weigh(region, 0.95, "either")


def autoregressive(n, correlation, seed):
    shocks = np.random.default_rng(seed).normal(size=n)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)


@given(st.integers(1, 400), st.floats(0, 1), st.floats(0.1, 0.999))
def test_equal_weights_give_clopper_and_pearsons_limits(n, share, level):
    hits, weights = round(n * share), np.full(n, 1 / n)
    limits = share_limits(weights, weights, np.arange(n) < hits, np.zeros(n), level)
    assert limits == pytest.approx(stats.binomtest(hits, n).proportion_ci(level), abs=1e-9)


def test_interval_covers_under_importance_weights():
    covered = 0
    for x in np.random.default_rng(0).normal(0, 2, size=(200, 300)):
        _, low, high, _ = counted(x, above(2), np.exp(-3 * x * x / 8))
        covered += low < stats.norm.sf(2) < high
        assert high - low < 0.03
    assert covered >= 188


def test_a_few_light_hits_do_not_pass_for_a_narrow_interval():
    covered = 0
    for x in np.random.default_rng(0).normal(0, 2.5, size=(300, 30)):
        _, low, high, _ = counted(x, above(4), stats.norm.pdf(x) / stats.norm.pdf(x, 0, 2.5))
        covered += low <= stats.norm.sf(4) <= high
    assert covered >= 285


def test_correlation_time_is_that_of_an_autoregression():
    assert correlation_time(autoregressive(100_000, 0.9, 0)) == pytest.approx((1 + 0.9) / (1 - 0.9), rel=0.15)


def test_chains_get_intervals_that_hold_and_a_warning():
    verdicts = [counted(autoregressive(2000, 0.95, seed), above(1)) for seed in range(100)]
    assert sum(each.low <= stats.norm.sf(1) <= each.high for each in verdicts) >= 93
    assert np.median([each.high - each.low for each in verdicts]) < 0.3
    with pytest.warns(snp.SnpWarning, match="Markov chain"):
        snp.estimate(autoregressive(2000, 0.95, 0), **GAUSSIAN).quantile(0.5)


def test_interleaved_chains_and_gusts_are_chains():
    walkers = [
        np.column_stack([autoregressive(200, 0.95, 8 * k + j) for j in range(8)]).ravel() for k in range(30)
    ]
    assert sum(v.low <= stats.norm.sf(1) <= v.high for v in (counted(x, above(1)) for x in walkers)) >= 28
    gusts = np.exp(autoregressive(4000, 0.99, 0)) * np.random.default_rng(1).normal(size=4000)
    assert "Markov chain" in counted(gusts, above(2)).doubts[0]


@pytest.mark.parametrize("n", [64, 100, 1000])
def test_sobol_points_are_no_chain(n):
    for seed in range(10):
        x = snp.simulate(np.copy, [stats.norm()] * 3, n, "sobol", rng=seed).outputs
        for y in (x[:, 0], x[:, 2], x.sum(axis=1), x[:, 0] * x[:, 1]):
            assert not counted(y, above(0.5)).doubts


def test_independent_rows_seldom_pass_for_a_chain():
    samples = np.random.default_rng(0).standard_cauchy(size=(300, 80))
    assert sum(bool(counted(x, above(0)).doubts) for x in samples) <= 2


def test_a_branch_that_the_proposal_left_out_widens_the_interval():
    runs = [
        snp.simulate(np.abs, stats.norm(), 1000, "importance", proposal=stats.norm(3.4), rng=k)
        for k in range(20)
    ]
    assert sum(each.probability(above(3.4)).high > 2 * stats.norm.sf(3.4) for each in runs) >= 17


def test_a_sticky_chain_of_flags_is_a_chain():
    flags = autoregressive(3000, 0.98, 0) > 0
    chain, shuffled = (counted(x, above(1)) for x in (flags, np.random.default_rng(0).permutation(flags)))
    assert chain.high - chain.low > 4 * (shuffled.high - shuffled.low)


def test_sorting_independent_rows_changes_nothing():
    x = np.random.default_rng(0).normal(size=(300, 2)) @ [[1, 1], [0, 0.3]]
    region = snp.Box([None, 0.5], [None, None])
    answers = [snp.estimate(rows, **GAUSSIAN).probability(region) for rows in (x, x[np.argsort(x[:, 0])])]
    assert (answers[0].low, answers[0].high) == pytest.approx((answers[1].low, answers[1].high))


def test_whole_weights_count_as_repeated_rows():
    x, counts = np.random.default_rng(0).normal(size=60), np.resize([1, 2, 2], 60)
    weighted, copied = counted(x, above(0), counts), counted(np.repeat(x, counts), above(0))
    exact = stats.binomtest(int(counts[x >= 0].sum()), int(counts.sum())).proportion_ci()
    assert weighted[1:3] == pytest.approx(exact)
    assert copied[1:3] == pytest.approx(exact)


def test_the_meaning_of_weights_is_asked_for_where_it_matters():
    x, counts = np.random.default_rng(0).normal(size=50), np.random.default_rng(1).integers(200, 900, 50)
    repeats, importance = (counted(x, above(0), counts, kind) for kind in ("repeats", "importance"))
    assert repeats[1:3] == pytest.approx(stats.binomtest(counts[x >= 0].sum(), counts.sum()).proportion_ci())
    assert importance.high - importance.low > 0.25
    assert not repeats.doubts + importance.doubts + counted(x, above(0), np.exp(x / 4)).doubts
    for weights, released in ((counts, repeats), (counts / counts.sum(), importance)):
        with pytest.warns(snp.SnpWarning, match="weight_kind"):
            answer = snp.estimate(x, weights, **GAUSSIAN).probability(above(0))
        assert (answer.low, answer.high) == pytest.approx(released[1:3])


@pytest.mark.parametrize(("kind", "message"), [("repeats", "whole numbers"), ("repeat", "Did you mean")])
def test_impossible_kind_of_weights_is_refused(kind, message):
    with pytest.raises(snp.InputError, match=message):
        snp.estimate([0, 1, 3, 4], [1, 2, 0.5, 1], weight_kind=kind)


@pytest.mark.parametrize("least", [1e-40, 1e-310])
def test_a_vanishing_weight_is_no_sign_of_repeats(least):
    x = np.random.default_rng(0).normal(size=50)
    assert not counted(x, above(0), np.append(least, np.exp(x[1:]))).doubts
