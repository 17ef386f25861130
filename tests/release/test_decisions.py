"""The filter, chance constraints and keep-out zones, where the noise is Gaussian and the answer known."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.stats import ncx2, norm

import snpcvx as snp

pytestmark = pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning")


def test_filter_of_a_linear_system_is_kalmans():
    def transition(x, rng):
        return 2 * x + rng.normal(0, 0.1, x.shape)

    f = snp.Filter(initial=[norm()], transition=transition, budget=40, components=1, order=2, rng=1)
    assert (f.budget, f.transition, f.log_evidence) == (40, transition, 0)
    assert f.update(y=1.0, measure=[[1]], noise_cov=1.0) is f.density
    assert (f.density.mean[0], f.density.cov[0, 0]) == approx((0.5, 0.5), abs=0.01)
    assert f.log_evidence == approx(norm(0, 2**0.5).logpdf(1), abs=0.01)
    assert f.predict() is f.density
    assert (f.density.mean[0], f.density.cov[0, 0]) == approx((1, 2.01), rel=0.15)
    assert_allclose(f.update(y=3.0, measure=lambda x: x[:, 0], noise_cov=2.0).mean, [2], atol=0.2)
    before = f.density.mean
    assert_allclose(f.update(None, [[1]], 1.0).mean, before)


def test_chance_constraint_backs_off_by_a_quantile(standard):
    x = cp.Variable(2)
    wall = snp.chance_constraint(x=x, normal=[1, 0], bound=4, noise=standard, risk=0.01)
    assert cp.Problem(cp.Maximize(x[0]), [wall]).solve() == approx(4 - norm.isf(0.01), abs=1e-5)


@pytest.mark.parametrize(
    ("shares", "least", "most"),
    [("equal", 0.005, 0.005), ([3, 1], 0.0075, 0.0075), ("optimised", 0.008, 0.01)],
)
def test_faces_share_the_risk(standard, shares, least, most):
    x = cp.Variable(2)
    room = snp.joint_chance_constraint(
        x=x, matrix=np.eye(2), bounds=[4, 20], noise=standard, risk=0.01, shares=shares
    )
    assert isinstance(room, list)
    reach = cp.Problem(cp.Maximize(x[0]), [*room, x[1] == 0]).solve()
    assert least - 1e-6 <= norm.sf(4 - reach) <= most + 1e-6


def test_zone_linearises_a_half_space_exactly(standard):
    region, x = snp.HalfSpace([1, 0], 0), cp.Variable(2)
    zone = snp.KeepOut(region=region, noise=standard, risk=0.01)
    assert (zone.region, zone.noise, zone.risk) == (region, standard, 0.01)
    assert zone.probability(point=[1, 0]) == approx(norm.sf(1))
    nearest = cp.Problem(cp.Minimize(x[0]), [zone.constraint(x=x, at=[1, 0]), x[1] == 0]).solve()
    assert nearest == approx(norm.isf(0.01), abs=1e-4)


def test_keep_out_stops_where_the_risk_is_met(standard):
    x, risk = cp.Variable(2), ncx2.cdf(1, 2, 3**2)
    found = snp.solve_keep_out(
        problem=cp.Problem(cp.Minimize(cp.norm(x - [1, 0]))),
        zones=[(x, snp.KeepOut(snp.Ball([0, 0], 1), standard, risk))],
        start=[[2, 0]],
        tolerance=1e-3,
        max_iterations=20,
        solver="CLARABEL",
    )
    assert isinstance(found, snp.KeepOutSolution)
    assert found.status is snp.Status.optimal
    assert found.objective == approx(2, abs=0.01)
    assert_allclose([*found.points, x.value], [[3, 0], [3, 0]], atol=0.01)
    assert_allclose(found.probabilities, [risk], rtol=0.01)
    assert 1 <= found.iterations <= 20
