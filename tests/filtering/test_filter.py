import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp
from tests.reference import box_rule

PRIOR = stats.multivariate_normal([1.0, 0.0], [[1.0, 0.3], [0.3, 0.5]])
STEP = np.array([[0.9, 0.3], [-0.2, 0.8]])


def drift(x, rng):
    return x @ STEP.T + rng.normal(0, 0.2, x.shape)


@pytest.mark.parametrize(("budget", "slack"), [(100, 0.15), (3000, 0.05)])
def test_filter_tracks_the_kalman_filter(budget, slack):
    tracker, mean, cov, evidence = snp.Filter(PRIOR, drift, budget), PRIOR.mean, PRIOR.cov, 0.0
    for y in np.random.default_rng(0).normal(0, 0.5, 10):
        mean, cov = STEP @ mean, STEP @ cov @ STEP.T + 0.04 * np.eye(2)
        evidence += stats.norm(mean[0], np.sqrt(cov[0, 0] + 0.25)).logpdf(y)
        gain = cov[0] / (cov[0, 0] + 0.25)
        mean, cov = mean + gain * (y - mean[0]), cov - np.outer(gain, cov[0])
        tracker.predict()
        belief = tracker.update(y, [[1, 0]], 0.25)
        assert np.all(np.abs(belief.mean - mean) < slack * np.sqrt(np.diag(cov)))
        assert_allclose(np.diag(belief.cov), np.diag(cov), rtol=slack)
    assert tracker.log_evidence == pytest.approx(evidence, abs=2 * slack)


def test_prediction_keeps_to_the_budget_and_follows_a_curved_map():
    sizes = []

    def bend(x, rng):
        sizes.append(len(x))
        return np.column_stack([x[:, 0], x[:, 1] + x[:, 0] ** 2])

    belief = snp.Filter([stats.norm(), stats.norm(0, 0.2)], bend, 30).predict()
    assert sizes == [30]
    assert belief.n_components <= 12
    assert_allclose([belief.mean[1], belief.conditional({0: 1.5}).mean[0]], [1, 2.25], atol=0.1)


def test_skewed_process_noise_keeps_its_skew():
    belief = snp.Filter([stats.norm(0, 0.1)], lambda x, rng: x + rng.exponential(size=x.shape), 300).predict()
    assert belief.mean[0] - belief.ppf(0.5) == pytest.approx(1 - np.log(2), abs=0.15)


@pytest.mark.parametrize("variance", [0.1, 1e-3])
def test_nonlinear_update_matches_quadrature(variance):
    tracker = snp.Filter(PRIOR, drift, components=16)
    belief = tracker.update(1.5, lambda x: np.linalg.norm(x, axis=1), variance)
    x, w = box_rule([-3, -3], [3, 3], 500)
    joint = w * PRIOR.pdf(x) * stats.norm(1.5, np.sqrt(variance)).pdf(np.linalg.norm(x, axis=1))
    assert_allclose(belief.mean, joint @ x / joint.sum(), atol=0.04)
    assert tracker.log_evidence == pytest.approx(np.log(joint.sum()), abs=0.1)


def test_missing_measurements_are_skipped():
    tracker = snp.Filter(PRIOR, drift)
    before = tracker.density
    assert tracker.update(None, np.eye(2), 1) is tracker.update([np.nan] * 2, np.eye(2), 1) is before
    assert_allclose(tracker.update([np.nan, 2], np.eye(2), [1, 3]).mean, before.update(2, [0, 1], 3).mean)


@pytest.mark.parametrize("y", [1e3, 1e300])
@pytest.mark.parametrize("measure", [[[1, 0]], lambda x: x[:, 0]], ids=["matrix", "function"])
def test_wild_measurement_warns_and_the_filter_goes_on(y, measure):
    tracker = snp.Filter(PRIOR, drift, components=2)
    before = tracker.density
    for _ in range(2):
        with pytest.warns(snp.SnpWarning, match="skipped"):
            assert tracker.update(y, measure, 1.0) is before
    with pytest.warns(snp.SnpWarning, match="applied" if y == 1e3 else "skipped"):
        tracker.update(y, measure, 1.0)
    assert np.isfinite(tracker.predict().cov).all()
    assert not np.isnan(tracker.log_evidence)


def test_failing_transition_is_reported_and_loses_no_belief():
    tracker = snp.Filter(PRIOR, lambda x, rng: np.where(x > 2.5, np.nan, x))
    with pytest.warns(snp.SnpWarning, match="NaN"):
        before = tracker.predict()
    tracker.transition = lambda x, rng: x[:, 0]
    with pytest.raises(snp.InputError, match="shape"):
        tracker.predict()
    assert tracker.density is before


def test_unmeasured_constant_states_keep_their_uncertainty():
    tracker = snp.Filter(
        stats.multivariate_normal(np.zeros(3)), lambda x, rng: x + rng.normal(size=x.shape) * [1, 0, 0]
    )
    for _ in range(40):
        tracker.predict()
        belief = tracker.update(0, [[1, 0, 0]], 1)
    assert belief.n_components == 1
    assert_allclose(np.diag(belief.cov), [(np.sqrt(5) - 1) / 2, 1, 1], rtol=0.1)


def test_a_linear_transition_that_changes_is_learnt_anew():
    tracker = snp.Filter([stats.norm()], lambda x, rng: 0.5 * x + rng.normal(0, 0.1, x.shape))
    for _ in range(3):
        tracker.predict()
    tracker.transition = lambda x, rng: 0.5 * x + rng.normal(0.2, 0.1, x.shape)
    assert tracker.predict().mean[0] == pytest.approx(0.2, abs=0.04)


def test_a_state_without_spread_asks_for_process_noise():
    with pytest.raises(snp.InputError, match="process noise"):
        snp.Filter(PRIOR, lambda x, rng: x * [1, 0]).predict()


def test_a_wide_belief_keeps_its_tails_through_a_chaotic_step():
    flow, start = snp.systems.lorenz(duration=0.25), stats.multivariate_normal([1.0, 1.0, 12.0], 4.0)

    def step(x, rng):
        return flow(x) + rng.normal(0, 0.1, x.shape)

    generator, levels = np.random.default_rng(0), np.array([0.01, 0.2, 0.5, 0.8, 0.99])
    particles = step(start.rvs(20_000, random_state=generator), generator)
    belief = snp.Filter(start, step).predict()
    for j, column in enumerate(particles.T):
        found = belief.marginal(j).cdf(np.quantile(column, levels))
        assert_allclose(found, levels, atol=0.03)
        assert_allclose([found[0], 1 - found[-1]], 0.01, atol=0.007)


@pytest.mark.parametrize("seed", range(3))
def test_a_map_that_winds_within_the_belief_is_not_taken_for_noise(seed):
    def wind(x, rng):
        return np.column_stack([x[:, 0], 0.1 * x[:, 1] + np.sin(x[:, 0])]) + rng.normal(0, 0.05, x.shape)

    start, generator = stats.multivariate_normal([0.0, 0.0], [49.0, 1.0]), np.random.default_rng(0)
    particles = wind(start.rvs(4000, random_state=generator), generator)
    gaussian = stats.multivariate_normal(particles.mean(axis=0), np.cov(particles.T))
    belief = snp.Filter(start, wind, components=32, rng=seed).predict()
    assert belief.logpdf(particles).mean() > gaussian.logpdf(particles).mean() + 0.5
