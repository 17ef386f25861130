import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp


def belief(means, width, weights=None):
    means = np.reshape(means, (len(means), -1))
    dim = means.shape[1]
    parts = [
        snp.Density.from_coefficients([[2] + [0] * (dim - 1)], [0.0], m, width * np.eye(dim)) for m in means
    ]
    return snp.Density.mixture(parts, np.ones(len(means)) if weights is None else weights)


def still(x, rng):
    return x


def masses_near(density, centres, reach):
    """Of the first state."""
    line = density.marginal(0)
    return line.cdf(np.add(centres, reach)) - line.cdf(np.subtract(centres, reach))


def grid_posterior(prior, likelihood, low, high):
    x = np.linspace(low, high, 200_001)
    joint = prior(x) * likelihood(x) * (x[1] - x[0])
    return x, joint / joint.sum(), np.log(joint.sum())


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_many_narrow_and_light_modes_outlast_an_update(dim):
    means = np.column_stack([np.arange(12.0), np.random.default_rng(0).normal(size=(12, dim - 1))])
    weights = np.append(np.ones(11), 1e-2)
    tracker = snp.Filter(belief(means, 0.01, weights), still)
    posterior = tracker.update(4.0, lambda x: x[:, 0], 25.0)
    joint = weights / weights.sum() * stats.norm(means[:, 0], 5).pdf(4.0)
    assert_allclose(masses_near(posterior, means[:, 0], 0.01), 0.6827 * joint / joint.sum(), rtol=0.02)
    assert tracker.log_evidence == pytest.approx(np.log(joint.sum()), abs=1e-3)


def test_modes_outlast_curved_predictions():
    centres, weights = np.arange(10.0), np.append(np.ones(9), 1e-2)
    weights /= weights.sum()

    def bend(x, rng):
        return x + 0.01 * x**2 + rng.normal(0, 0.01, x.shape)

    trackers, variances = [snp.Filter(belief(centres, 0.02, weights), bend, rng=k) for k in range(4)], 0.02**2
    for _ in range(4):
        centres, variances = centres + 0.01 * centres**2, variances * (1 + 0.02 * centres) ** 2 + 0.01**2
        predicted = [tracker.predict() for tracker in trackers]
    # The noise of a step's 100 runs moves each filter's modes a little, which the mean of several averages away.
    masses = np.mean([masses_near(each, centres, 2 * np.sqrt(variances)) for each in predicted], axis=0)
    assert_allclose(masses, 0.9545 * weights, rtol=0.02)


def test_initial_inputs_keep_their_modes():
    law = stats.Mixture([stats.Normal(mu=mu, sigma=0.05) for mu in range(12)])
    assert_allclose(masses_near(snp.Filter([law], still).density, range(12), 0.1), 0.9545 / 12, rtol=0.02)


@pytest.mark.parametrize("variance", [0.3, 1e-6])
def test_a_square_makes_two_modes(variance):
    prior, noise = stats.norm(0.5, 2), stats.norm(4, np.sqrt(variance))
    tracker = snp.Filter([prior], still)
    posterior = tracker.update(4.0, np.square, variance)
    x, shares, evidence = grid_posterior(prior.pdf, lambda x: noise.pdf(x**2), -3, 3)
    reach = np.sqrt(variance) / 4
    expected = [shares[np.abs(x - root) < reach].sum() for root in (-2, 2)]
    assert_allclose(masses_near(posterior, [-2, 2], reach), expected, atol=0.02)
    assert tracker.log_evidence == pytest.approx(evidence, abs=0.02)


def test_many_weak_updates_equal_one_strong_one():
    tracker = snp.Filter([stats.norm()], still)
    for _ in range(20):
        posterior = tracker.update(2.0, np.square, 20 * 0.5)
    x, shares, _ = grid_posterior(stats.norm.pdf, lambda x: stats.norm(2, 0.5**0.5).pdf(x**2), -4, 4)
    assert_allclose(posterior.cdf(x[::5000]), np.cumsum(shares)[::5000], atol=0.005)


def test_a_ring_stays_hollow_and_thin():
    tracker = snp.Filter([stats.norm(0, 3), stats.norm(0, 3)], still)
    tracker.update(3.0, lambda x: np.hypot(*x.T), 0.1**2)
    for _ in range(5):
        ring = tracker.update(0.0, lambda x: x[:, 0], 1e4)
    radii = np.hypot(*ring.rvs(20_000, rng=0).T)
    assert np.mean(np.abs(radii - 3) < 0.2) == pytest.approx(0.9545, abs=0.05)


@pytest.mark.parametrize("measure", [[[1.0]], np.copy], ids=["matrix", "function"])
def test_a_measurement_at_a_light_far_mode_is_believed(measure):
    tracker = snp.Filter(belief([0.0, 500.0], 1.0, [1, 1e-7]), still)
    tracker.update(0.0, np.copy, 1e8)
    before = tracker.log_evidence
    posterior = tracker.update(501.0, measure, 1.0)
    assert_allclose([posterior.mean[0], posterior.cov[0, 0]], [500.5, 0.5], atol=0.02)
    assert tracker.log_evidence - before == pytest.approx(
        np.log(1e-7) + stats.norm(0, 2**0.5).logpdf(1), abs=0.02
    )


def test_a_measurement_between_the_modes_warns():
    with pytest.warns(snp.SnpWarning, match="applied"):
        snp.Filter(belief([-50.0, 50.0], 1.0), still).update(0.0, [[1.0]], 1.0)


@pytest.mark.parametrize("period", [2 * np.pi, 360.0])
def test_a_bearing_across_the_cut_matches_particles(period):
    def sensors(x):
        return np.column_stack([np.hypot(*x.T), np.arctan2(x[:, 1], x[:, 0]) * period / (2 * np.pi)])

    y, deviations = np.array([6.2, -0.495 * period]), np.array([0.5, 0.01 * period])
    tracker = snp.Filter([stats.norm(-6, 1), stats.norm(0.3, 1)], still)
    posterior = tracker.update(y, sensors, deviations**2, period=[None, period])
    particles = np.random.default_rng(0).normal([-6, 0.3], 1, (400_000, 2))
    errors = y - sensors(particles)
    errors[:, 1] -= period * np.rint(errors[:, 1] / period)
    weights = stats.norm(0, deviations).pdf(errors).prod(axis=1)
    assert_allclose(posterior.mean, weights @ particles / weights.sum(), atol=0.01)
    assert_allclose(posterior.cov, np.cov(particles.T, aweights=weights), atol=0.01)
    assert tracker.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.02)


@pytest.mark.parametrize("measure", [[[1.0]], lambda x: x % 360], ids=["matrix", "function"])
@pytest.mark.parametrize(("spread", "noise"), [(3, 5), (700, 10), (100, 150), (100, 1e5)])
def test_periodic_update_matches_quadrature(measure, spread, noise):
    def wrapped_normal(x):
        k = np.arange(1, 60)[:, None]
        terms = np.exp(-((2 * np.pi * k * noise / 360) ** 2) / 2) * np.cos(2 * np.pi * k * (x - 725) / 360)
        return (1 + 2 * terms.sum(axis=0)) / 360

    prior = stats.norm(355, spread)
    tracker = snp.Filter([prior], still)
    posterior = tracker.update(725.0, measure, noise**2, period=360)
    x = np.linspace(*prior.interval(1 - 1e-9), 20_001)
    joint = prior.pdf(x) * wrapped_normal(x) * (x[1] - x[0])
    assert_allclose(posterior.cdf(x[::20]), (np.cumsum(joint) - joint / 2)[::20] / joint.sum(), atol=0.01)
    assert tracker.log_evidence == pytest.approx(np.log(joint.sum()), abs=0.01)


@pytest.mark.parametrize("measure", [[[1.0]], np.copy], ids=["matrix", "function"])
def test_the_far_side_of_the_circle_is_skipped(measure):
    with pytest.warns(snp.SnpWarning, match="skipped"):
        snp.Filter([stats.norm(0, 1)], still).update(180.0, measure, 1.0, period=360)


@pytest.mark.parametrize(("mean", "spread"), [(359, 3), (4, 2), (0, 900)])
def test_a_wrap_without_a_period_warns(mean, spread):
    with pytest.warns(snp.SnpWarning, match="period="):
        snp.Filter([stats.norm(mean, spread)], still).update(3.0, lambda x: x % 360, 100.0)


@pytest.mark.parametrize(
    "measure",
    [np.copy, np.sign, np.sin, np.reciprocal, lambda x: np.tanh(300 * x) + x / 1e3, lambda x: np.sign(x) + x],
)
@pytest.mark.parametrize("means", [[0.0], [-3.1, 3.1]])
def test_gaps_steps_and_poles_are_no_wraps(measure, means):
    snp.Filter(belief(means, 0.1), still).update(1.0, measure, 4.0)


@pytest.mark.parametrize("period", [0, -1, np.inf, True, "turn", [1, 2]])
def test_a_bad_period_is_refused(period):
    with pytest.raises(snp.InputError, match="period"):
        snp.Filter([stats.norm()], still).update(0.0, [[1.0]], 1.0, period=period)


def test_a_transition_that_clips_keeps_its_pile():
    tracker = snp.Filter([stats.norm()], lambda x, rng: np.maximum(x, 0), 2048)
    for _ in range(2):
        assert_allclose(tracker.predict().cdf([-0.01, 0.01, 1]), [0, 0.504, stats.norm.cdf(1)], atol=0.01)


def test_a_light_mode_outlasts_predictions():
    tracker = snp.Filter(belief([0.0, 30.0], 0.5, [1, 1e-6]), lambda x, rng: x + 0.002 * x**2)
    assert masses_near(tracker.predict(), 31.8, 0.56) == pytest.approx(0.6827e-6, rel=0.05)


def steep(x):
    return np.exp(np.minimum(x, 700))


def test_the_guards_do_not_excuse_a_wild_measurement_of_a_steep_function():
    tracker = snp.Filter([stats.uniform(-3, 6)], still)
    with pytest.warns(snp.SnpWarning, match="skipped"):
        assert tracker.update(1e6, steep, 0.1).mean[0] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("prior", [stats.uniform(-100, 105), stats.norm(0, 150)])
def test_a_steep_function_may_be_huge_far_from_the_measurement(prior):
    x, shares, _ = grid_posterior(prior.pdf, lambda x: stats.norm(2, 0.1).pdf(steep(x)), -2, 2)
    assert snp.Filter([prior], still).update(2.0, steep, 0.01).mean[0] == pytest.approx(shares @ x, abs=0.01)
