import numpy as np
import pytest
from scipy import special, stats

import snpcvx as snp
from snpcvx.study.peers import densities as peers
from snpcvx.study.peers.protection import Protection

UNITS = np.array([1e-6, 1e5])


def clusters(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, 2)) + 9 * rng.integers(2, size=(count, 1))


def test_gaussian_matches_scipy(lorenz):
    law = stats.multivariate_normal(lorenz.mean(axis=0), np.cov(lorenz.T, bias=True))
    np.testing.assert_allclose(peers.gaussian(lorenz, 0).logpdf(lorenz[:9]), law.logpdf(lorenz[:9]))


def test_kde_of_a_thin_ridge_is_whitened_and_matches_scipy():
    samples = clusters(150) @ [[1, 1], [0, 1e-3]]
    tuned = peers.kernel_density(samples, 0)
    assert tuned.choices["scaling"] == "whitened"
    reference = stats.gaussian_kde(samples.T, tuned.choices["bandwidth"] * np.sqrt(149 / 150))
    np.testing.assert_allclose(tuned.logpdf(samples[:5]), reference.logpdf(samples[:5].T), atol=0.1)


def test_kde_bandwidth_maximises_the_leave_one_out_likelihood():
    x = stats.zscore(clusters(80)[:, 0])
    widths = np.geomspace(0.01, 1, 150)
    logs = stats.norm.logpdf(x[:, None], x, widths[:, None, None])
    scores = special.logsumexp(logs, b=1 - np.eye(80), axis=2).sum(axis=1)
    chosen = peers.kernel_density(x[:, None], 0).choices["bandwidth"]
    assert chosen == pytest.approx(widths[scores.argmax()], rel=0.1)


def test_mixture_finds_two_clusters_and_their_density_in_any_units():
    tuned, unseen = peers.gaussian_mixture(clusters(200) * UNITS, 0), clusters(500, 1)
    truth = np.log(stats.norm.pdf(unseen).prod(axis=1) / 2 + stats.norm.pdf(unseen - 9).prod(axis=1) / 2)
    assert tuned.choices["components"] == 2
    assert tuned.logpdf(unseen * UNITS).mean() == pytest.approx(truth.mean() - np.log(UNITS).sum(), abs=0.1)


def test_single_snp_raises_its_order_for_two_clusters():
    samples, unseen = clusters(200)[:, :1], clusters(500, 1)[:, :1]
    tuned = peers.single_snp(samples, 0)
    assert tuned.choices["order"] >= 4
    assert tuned.logpdf(unseen).mean() > peers.gaussian(samples, 0).logpdf(unseen).mean() + 0.3


@pytest.mark.parametrize("peer", [peers.kernel_density, peers.gaussian_mixture, peers.single_snp])
def test_a_peer_is_a_density_and_fears_strays_no_more_than_estimate(peer):
    samples, strays = clusters(40)[:, :1], np.array([[40.0], [-150.0], [2000.0]])
    tuned, grid = peer(samples, 0), np.linspace(-60, 70, 20_001)
    assert np.trapezoid(np.exp(tuned.logpdf(grid[:, None])), grid) == pytest.approx(1, abs=1e-3)
    assert (tuned.logpdf(strays) > snp.estimate(samples).density.logpdf(strays)).all()


def test_protection_finds_the_share_of_strays():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 1)) * np.where(rng.random((4000, 1)) < 0.1, 30, 1)
    _, shares = Protection(x).weigh(np.arange(4000), stats.norm.logpdf(x[:, 0]))
    assert shares[0] == pytest.approx(0.9, abs=0.02)


def test_the_mixtures_search_passes_sizes_that_gain_nothing():
    rng = np.random.default_rng(0)
    comb = rng.integers(12, size=(360, 1)) + 0.03 * rng.normal(size=(360, 1))
    assert peers.gaussian_mixture(comb, 0).choices["components"] >= 12


def test_protection_scores_its_gaussians_on_samples_that_they_have_not_seen():
    x = np.random.default_rng(0).normal(size=(30, 6))
    rests = [np.delete(x, row, axis=0) for row in range(30)]
    laws = [stats.multivariate_normal(rest.mean(axis=0), np.cov(rest.T, bias=True)) for rest in rests]
    left_out = np.array([law.logpdf(point) for law, point in zip(laws, x, strict=True)])
    protection = Protection(x)
    np.testing.assert_allclose(protection._broad[0], left_out)
    assert protection.weigh(np.arange(30), left_out + 1)[1][0] > 0.8


def test_a_fit_may_lose_all_its_share():
    x = clusters(40)
    protection = Protection(x)
    _, shares = protection.weigh(np.arange(len(x)), np.full(len(x), -1e4))
    assert np.isfinite(protection.added_to(peers.gaussian(x, 0).logpdf, shares)(x)).all()
