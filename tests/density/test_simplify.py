import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpcvx as snp
from tests.reference import box_rule, random_reference


def normal(mean, sd):
    return snp.Density.from_coefficients([[2]], [0.0], [mean], [[sd]], ["x"])


@pytest.fixture(scope="module")
def crowded():
    return random_reference(0, 2, 2, 10, units=False).density


def test_loss_is_within_the_limit_and_matches_quadrature(crowded):
    x, w = box_rule([-10, -10], [16, 16], 150)
    sizes = []
    for limit in (0.01, 0.1):
        simpler, lost = crowded.simplify(limit, return_loss=True)
        truth = w @ (crowded.pdf(x) * (crowded.logpdf(x) - simpler.logpdf(x)))
        assert truth <= limit
        assert lost == pytest.approx(truth, abs=0.1 * limit)
        assert w @ simpler.pdf(x) == pytest.approx(1, abs=1e-4)
        sizes.append(simpler.n_components)
    assert crowded.n_components > sizes[0] > sizes[1]


def test_overlapping_gaussians_merge_into_the_one_with_their_moments():
    p = snp.Density.mixture([normal(mean, 1) for mean in (-0.5, 0, 0.5)])
    simpler = p.simplify(0.0005)
    assert (simpler.n_components, simpler.names) == (1, ("x",))
    assert_allclose([simpler.mean[0], simpler.cov[0, 0]], [0, 1 + 1 / 6], atol=0.03)


def test_light_far_mode_stays_because_dropping_it_costs_much():
    # Without it the loss would be 1e-5 times 300^2 / 2, or 0.45 nats.
    p = snp.Density.mixture([normal(0, 1), normal(0.1, 1), normal(300, 1)], [1, 1, 2e-5])
    simpler = p.simplify(0.01)
    assert simpler.n_components == 2
    assert simpler.sf(100) == pytest.approx(1e-5, rel=0.05)


def test_what_cannot_be_spared_comes_back_whole():
    for p in (normal(0, 1), snp.Density.mixture([normal(0, 1), normal(9, 1)])):
        same, lost = p.simplify(return_loss=True)
        assert lost == 0
        assert np.array_equal(same.logpdf([0, 5]), p.logpdf([0, 5]))


@pytest.mark.parametrize("loss", [0, -1, np.nan, "small", [0.1, 0.2]])
def test_loss_must_be_one_positive_number(loss):
    with pytest.raises(snp.InputError, match="The loss"):
        normal(0, 1).simplify(loss)


def test_posterior_with_vanishing_weights_loses_them():
    prior = snp.Density.mixture([normal(mean, 0.3) for mean in range(20)])
    posterior = prior.update([3.4], [[1.0]], 0.1)
    simpler = posterior.simplify(0.001)
    assert simpler.n_components <= 4
    assert simpler.mean == pytest.approx(posterior.mean, abs=0.01)


def test_component_at_the_end_of_the_floats_stays():
    p = snp.Density.mixture([normal(0, 1), normal(0.01, 1), normal(1e200, 1)])
    simpler = p.simplify()
    assert simpler.n_components == 2
    assert simpler.sf(1e100) == pytest.approx(1 / 3, abs=0.01)
