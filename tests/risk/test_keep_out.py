import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import snpcvx as snp
from snpcvx.risk.keep_out import KeepOut, solve_keep_out

ROUND = snp.Density.from_coefficients([[2, 0]], [0.0])
SKEWED = snp.Density.from_coefficients([[2, 1]], [0.2], [0.1, 0], [[0.3, 0], [0.1, 0.2]])
DISC = KeepOut(snp.Ball([0, 0], 2), ROUND, 1e-3)
CLEARANCE = optimize.brentq(lambda r: stats.ncx2.cdf(4, 2, r * r) - 1e-3, 2, 10)


def nearest(target, zone, **options):
    x = cp.Variable(len(target))
    return solve_keep_out(cp.Problem(cp.Minimize(cp.sum_squares(x - target))), [(x, zone)], **options)


def test_probability_matches_the_noncentral_chi_square():
    assert DISC.probability([3, 1]) == pytest.approx(stats.ncx2.cdf(4, 2, 10), rel=1e-8)


@pytest.mark.parametrize("at", [[0, 0], [1e-9, 0], [4.9, 0], [1e6, 0]])
def test_constraint_touches_the_level_set_from_the_centre_and_from_afar(at):
    x = cp.Variable(2)
    distance = cp.Problem(cp.Minimize(cp.norm(x)), [DISC.constraint(x, at=at)]).solve(solver="CLARABEL")
    assert distance == pytest.approx(CLEARANCE, rel=1e-4)


def test_solution_matches_the_closed_form_and_start_chooses_the_side():
    assert nearest([0.6, 0.8], DISC).points[0] == pytest.approx(CLEARANCE * np.array([0.6, 0.8]), rel=1e-4)
    assert nearest([0, 0], DISC, start=[[0, -9]]).points[0] == pytest.approx([0, -CLEARANCE], abs=1e-3)


@pytest.mark.parametrize(
    "region",
    [
        snp.Ellipsoid([0, 0], [[4, 1], [1, 1]]),
        snp.Box([-50, -90], [50, 90]),
        snp.Polytope([[1, 1], [-1, 1], [0, -1]], [1, 1, 1]),
    ],
)
def test_optimum_spends_the_risk_and_is_stationary(region):
    found = nearest([0, 0], KeepOut(region, SKEWED, 1e-3))
    moved = SKEWED.transform(np.eye(2), found.points[0])
    slope = moved.probability_gradient(region)
    assert found.status == "optimal"
    assert moved.probability(region) == pytest.approx(1e-3, rel=2e-3)
    assert -slope @ found.points[0] > 0.999 * np.linalg.norm(slope) * np.linalg.norm(found.points[0])


def test_iterates_settle_in_a_hollow_of_the_level_set():
    pair = snp.Density.mixture([ROUND.transform(np.eye(2), [side, 0]) for side in (-3, 3)])
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[1]), [cp.abs(x[0]) <= 2, x[1] >= 0])
    found = solve_keep_out(problem, [(x, KeepOut(snp.Ball([0, 0], 2), pair, 1e-3))], start=[[1, 4]])
    assert found.status == "optimal"
    assert found.objective == pytest.approx(np.sqrt(CLEARANCE**2 - 9), rel=1e-3)


def test_a_zone_too_small_to_matter_changes_nothing():
    zone, x = KeepOut(snp.Ball([0, 0], 0.01), ROUND, 1e-3), cp.Variable(2)
    assert nearest([0, 0], zone).iterations == 0
    x.value = np.zeros(2)
    assert zone.constraint(x, at=[500, 0]).value()


def test_an_impossible_demand_is_reported():
    x = cp.Variable(2)
    with pytest.warns(snp.SnpWarning, match="too high a chance"):
        found = solve_keep_out(cp.Problem(cp.Minimize(0), [cp.abs(x) <= 1]), [(x, DISC)], max_iterations=2)
    assert found.status == "failed"
    assert solve_keep_out(cp.Problem(cp.Minimize(0), [x >= 1, x <= 0]), [(x, DISC)]).status == "infeasible"


def test_bad_arguments_are_refused():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm(x)))
    for message, call in {
        "complement": lambda: KeepOut(~DISC.region, ROUND, 0.1),
        "all of space": lambda: KeepOut(snp.Box([None, None], [None, None]), ROUND, 0.1),
        "3-D": lambda: KeepOut(snp.Ball([0, 0, 0], 1), ROUND, 0.1),
        "point must be": lambda: DISC.constraint(x, at=x.value),
        "not a pair": lambda: solve_keep_out(problem, (x, DISC)),
        "not affine": lambda: solve_keep_out(problem, [(cp.abs(x), DISC)]),
        "lacks": lambda: solve_keep_out(problem, [(cp.Variable(2), DISC)]),
        "one point for each": lambda: solve_keep_out(problem, [(x, DISC)], start=[1, 2]),
        "unbounded": lambda: solve_keep_out(cp.Problem(cp.Minimize(x[0])), [(x, DISC)]),
    }.items():
        with pytest.raises(snp.InputError, match=message):
            call()
