import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.mixture import GaussianMixture

import snpcvx as snp
from snpcvx.estimation import folds
from snpcvx.estimation.checking import MISFIT
from snpcvx.hermite.design import Design, StackedDesign
from snpcvx.solvers import newton
from snpcvx.solvers.signed import SignedProblem, degree_ridge


def skewed(n, seed=0):
    return np.random.default_rng(seed).gamma(2, size=(n, 2)) @ [[1, 0.5], [0, 1]]


def test_estimate_beats_a_gaussian_mixture_on_unseen_lorenz_states(lorenz):
    result = snp.estimate(lorenz[:200])
    peer = max(GaussianMixture(k, random_state=0).fit(lorenz[:200]).score(lorenz[200:]) for k in (4, 8, 12))
    held_out = result.density.logpdf(lorenz[200:]).mean()
    assert held_out > peer + 0.75
    assert result.score == pytest.approx(held_out, abs=0.8)


def test_estimate_nears_a_known_law_and_the_polynomials_help():
    law = stats.beta(3, 3)
    x, unseen = law.rvs(1500, random_state=0), law.ppf((np.arange(2000) + 0.5) / 2000)
    losses = [
        (law.logpdf(unseen) - snp.estimate(x, components=1, order=order).density.logpdf(unseen)).mean()
        for order in ("auto", 0)
    ]
    assert 0 < losses[0] < losses[1] / 2


def test_gaussian_samples_nearly_always_give_the_plain_gaussian():
    plain = 0
    for seed in range(10):
        x = np.random.default_rng(seed).normal(size=(200, 2)) @ [[1, 2], [0, 1]]
        density = snp.estimate(x).density
        if (density.n_components, density.order) == (1, 0):
            assert_allclose(density.cov, np.cov(x.T, bias=True))
            plain += 1
    assert plain >= 9


def test_units_row_order_and_repeated_rows_do_not_matter():
    x, counts = skewed(120), np.random.default_rng(0).integers(0, 3, 120)
    expected = snp.estimate(np.repeat(x, counts, axis=0)).density.logpdf(x)
    moved = x * [1e-9, 1e9] + [1e-6, 0]
    assert_allclose(snp.estimate(moved[::-1], 2.5 * counts[::-1]).density.logpdf(moved), expected, atol=1e-5)


def test_importance_weights_recover_the_target():
    x = np.random.default_rng(0).uniform(0, 14, 1500)
    density = snp.estimate(x, stats.gamma(2).pdf(x)).density
    assert_allclose(density.cdf([1, 2, 4]), stats.gamma(2).cdf([1, 2, 4]), atol=0.04)


def test_pinned_settings_are_respected_and_reported():
    frame = pd.DataFrame(skewed(150), columns=["a", "b"])
    result = snp.estimate(frame, components=2, order=[3, 4], penalty=1.0)
    table = result.candidates
    assert sorted(table[["components", "order", "penalty"]].to_numpy().tolist()) == [[2, 3, 1], [2, 4, 1]]
    assert table["weight"].sum() == pytest.approx(1)
    assert table["score"].is_monotonic_decreasing
    assert pickle.loads(pickle.dumps(result)).density.names == ("a", "b")
    assert snp.estimate(frame, order=0).density.order == 0


def test_a_far_outlier_leaves_the_bulk_alone():
    x, unseen = skewed(300), skewed(1000, 1)
    spoilt = snp.estimate(np.vstack([x, [1e4, -1e4]])).density
    assert spoilt.logpdf(unseen).mean() > snp.estimate(x).density.logpdf(unseen).mean() - 0.1
    assert spoilt.logpdf([1e4, -1e4]) > -40


def test_a_stray_new_sample_costs_little():
    assert snp.estimate(skewed(200)).density.logpdf([-60, 60]) > -50


def test_distant_clusters_are_each_resolved():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 2)) + 1e4 * rng.normal(size=(3, 2))[rng.integers(3, size=900)]
    assert snp.estimate(x[:400]).density.logpdf(x[400:]).mean() > -np.log(3 * 2 * np.pi * np.e) - 0.2


@pytest.mark.filterwarnings(f"ignore:{MISFIT}")
def test_rounded_samples_give_a_smooth_density_and_not_spikes():
    x = np.round(stats.gamma(2, scale=3).rvs(600, random_state=0))
    density = snp.estimate(x).density
    assert density.pdf(4.5) == pytest.approx(density.pdf([4.0, 5.0]).mean(), rel=0.25)
    assert density.cdf(4.5) == pytest.approx(np.mean(x < 4.5), abs=0.03)


@pytest.mark.parametrize("seed", range(14))
@pytest.mark.filterwarnings(f"ignore:{MISFIT}")
def test_awkward_samples_give_a_finite_density(seed):
    rng = np.random.default_rng(seed)
    dim, n = [(1, 2), (1, 3), (2, 3), (3, 5), (20, 22), (6, 60), (2, 80)][seed % 7]
    x = rng.standard_t(1 + seed // 7, size=(n, dim))
    if n >= 60:
        x[: n // 3] = 0
        x[:, 0] = np.maximum(x[:, 0], 0)
    result = snp.estimate(x, np.exp(4 * rng.normal(size=n)) if seed > 6 else None)
    assert np.isfinite([*result.density.logpdf(x), *result.density.cov.ravel(), result.score]).all()


def test_many_rows_are_thinned_without_bias(monkeypatch):
    monkeypatch.setattr(folds, "MAX_ROWS", 500)
    assert snp.estimate(np.sort(skewed(5000)[:, 0]), order=0).density.mean[0] == pytest.approx(2, abs=0.15)


def test_a_stack_of_problems_has_the_optima_of_each():
    rng = np.random.default_rng(0)
    z, weights, penalties = (
        rng.standard_t(4, size=(2, 3, 50)),
        rng.dirichlet(np.ones(50), 3),
        np.c_[[0, 0.1, 1]],
    )
    stack = StackedDesign(z, 4)
    found = newton.minimise(
        SignedProblem(stack, weights, 1.0, degree_ridge(stack, penalties)), np.eye(1, 15).repeat(3, 0)
    )
    for k, c in enumerate(found.coefficients):
        design = Design(z[:, k], 4)
        alone = newton.minimise(SignedProblem(design, weights[k], 1.0, degree_ridge(design, penalties[k])))
        assert_allclose(c, alone.coefficients, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "at least 1"),
        ({"components": 500}, "at most 30"),
        ({"order": "best"}, "'auto'"),
        ({"order": 31}, "limit"),
        ({"penalty": -1}, "0 or more"),
        ({"rng": "seed"}, "rng"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(snp.InputError, match=message):
        snp.estimate(skewed(30), **options)
