"""One physical problem, stated in many ways, against the closed form for a Gaussian and a disc."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import snpcvx as snp

ROUND = snp.Density.from_coefficients([[2, 0]], [0.0])
DISC = snp.KeepOut(snp.Ball([0, 0], 2), ROUND, 1e-3)
CLEARANCE = optimize.brentq(lambda r: stats.ncx2.cdf(4, 2, r * r) - 1e-3, 2, 10)
OUT = np.array([0.6, 0.8])


def bounded_by(size):
    limit = cp.Variable()
    return limit, [size <= limit]


COSTS = {
    "norm": lambda v: (cp.norm(v), []),
    "quadratic": lambda v: (cp.sum_squares(v), []),
    "linear over a norm": lambda v: bounded_by(cp.norm(v)),
    "linear over a square": lambda v: bounded_by(cp.sum_squares(v)),
}


def design(objective, constraints, position, zone=DISC, **options):
    found = snp.solve_keep_out(cp.Problem(objective, constraints), [(position, zone)], **options)
    assert (found.status, found.message) == ("optimal", "")
    assert found.objective == objective.value
    assert found.points[0] == pytest.approx(position.value)
    assert found.probabilities[0] <= zone.risk * (1 + 1e-4)
    return found.points[0]


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize(
    ("factor", "constant", "length", "speed", "solver"),
    [
        (1e-12, 0, 1, 1, "CLARABEL"),
        (-1e12, 0, 1e3, 1e-6, "CLARABEL"),
        (1, 1e15, 1e-6, 1e6, "CLARABEL"),
        (-1e-9, 5, 1e-3, 1e-6, "SCS"),
    ],
)
def test_design_is_the_same_in_any_units(cost, factor, constant, length, speed, solver):
    zone = snp.KeepOut(snp.Ball([0, 0], 2 * length), ROUND.transform(length * np.eye(2)), 1e-3)
    burn = cp.Variable(2)
    size, constraints = COSTS[cost](burn)
    objective = (cp.Minimize if factor > 0 else cp.Maximize)(factor * size + constant)
    position = length * (OUT + burn / speed)
    point = design(objective, constraints, position, zone, start=[[5 * length, 0]], solver=solver)
    assert point / length == pytest.approx(CLEARANCE * OUT, abs=5e-3)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_a_variable_of_the_objective_alone_is_optimal_whatever_its_weight(factor):
    x, other = cp.Variable(2), cp.Variable()
    point = design(cp.Minimize(factor * cp.norm(x - OUT) + cp.abs(other - 7)), [], x)
    assert [*point, other.value] == pytest.approx([*CLEARANCE * OUT, 7], rel=1e-5)


@pytest.mark.parametrize("cost", [cp.norm, cp.sum_squares])
@pytest.mark.parametrize("effect", [1e-7, 1e-17])
def test_a_thruster_that_does_almost_nothing_is_left_idle(cost, effect):
    burn = cp.Variable(3)
    position = OUT + 1e6 * np.array([[1, effect, effect], [0, 1, effect]]) @ burn
    point = design(cp.Minimize(cost(burn)), [], position, start=[[5, 0]])
    assert point == pytest.approx(CLEARANCE * OUT, abs=5e-3)


def test_a_distant_free_optimum_does_not_loosen_the_tolerance():
    x = cp.Variable(2)
    zone = snp.KeepOut(snp.HalfSpace([1, 0], 0), ROUND, 1e-3)
    point = design(cp.Minimize(x[0]), [x[0] >= -1e9, x[1] == 0], x, zone)
    assert point[0] == pytest.approx(stats.norm.isf(1e-3), abs=1e-4)


@pytest.mark.parametrize(("offset", "start"), [(1.0, -OUT), (0.02, [0.8, -0.6])], ids=["highest", "level"])
def test_small_steps_along_the_edge_are_not_taken_for_an_optimum(offset, start):
    x = cp.Variable(2)
    point = design(cp.Minimize(cp.norm(x - offset * OUT)), [], x, start=[CLEARANCE * np.array(start)])
    assert np.linalg.norm(point - offset * OUT) == pytest.approx(CLEARANCE - offset, abs=1e-4)


def test_the_far_side_of_a_zone_much_wider_than_its_noise_is_not_an_optimum():
    x, zone = cp.Variable(2), snp.KeepOut(snp.Ball([0, 0], 1), ROUND.transform(1e-3 * np.eye(2)), 1e-3)
    point = design(cp.Minimize(cp.norm(x - 0.01 * OUT)), [], x, zone, start=[-1.003 * OUT])
    assert point == pytest.approx((1 + 1e-3 * stats.norm.isf(1e-3)) * OUT, abs=1e-2)


def test_the_side_taken_from_a_centre_does_not_hang_on_rounding():
    x = cp.Variable(2)
    first, second = (design(cp.Minimize(cp.norm(x - shift * OUT)), [], x) for shift in (1e-10, -1e-10))
    assert first == pytest.approx(second, abs=1e-4)


def test_skewed_noise_matches_a_scan_of_the_edge():
    noise = snp.Density.from_coefficients([[2, 1]], [0.2], [0.1, 0], [[0.3, 0], [0.1, 0.2]])
    zone, target = snp.KeepOut(snp.Ball([0, 0], 1), noise, 1e-3), np.array([0.3, -0.9])

    def reach(angle):
        ray = np.array([np.cos(angle), np.sin(angle)])
        return optimize.brentq(lambda r: zone.probability(target + r * ray) - 1e-3, 0, 4, xtol=1e-7)

    burn = cp.Variable(2)
    point = design(cp.Minimize(cp.sum_squares(burn)), [], target + 5400 * burn, zone)
    least = optimize.minimize_scalar(reach, bounds=(-2.5, 0), options={"xatol": 1e-3}).fun
    assert np.linalg.norm(point - target) == pytest.approx(least, rel=1e-4)


def test_a_path_is_the_same_in_metres_and_kilometres():
    def path(metre):
        state, push = cp.Variable((7, 4)), cp.Variable((6, 2))
        coast, kick = np.eye(4) + 60 * np.eye(4, k=2), np.vstack([1800 * np.eye(2), 60 * np.eye(2)])
        flown = [state[1:] == state[:-1] @ coast.T + push @ kick.T]
        ends = [state[0] == 0, state[-1] == [30 * metre, 0, 0, 0]]
        zone = snp.KeepOut(snp.Ball([14 * metre, metre], 2 * metre), ROUND.transform(metre * np.eye(2)), 1e-3)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(push)), flown + ends)
        found = snp.solve_keep_out(problem, [(state[k, :2], zone) for k in (2, 3, 4)])
        assert found.status == "optimal"
        assert np.linalg.norm(found.points[1] / metre - [14, 1]) == pytest.approx(CLEARANCE, rel=1e-4)
        return state.value / metre

    assert path(1e-3) == pytest.approx(path(1.0), abs=1e-4)


@pytest.mark.parametrize(
    ("state", "solver"),
    [
        (lambda x: (cp.log_sum_exp(cp.hstack([x, -x])), []), "CLARABEL"),
        (lambda x: (cp.quad_form(x, np.array([[2, 1], [1, 3]])), [x <= np.inf]), "OSQP"),
        (
            lambda x: (cp.lambda_max(cp.bmat([[x[0], 1, 2], [1, x[1], 0], [2, 0, -x[0]]])), [x[1] >= 1]),
            "CLARABEL",
        ),
        (
            lambda x: (
                -x[1],
                [cp.PowCone3D(x[0], 1, x[1], 0.3), x[0] == cp.Variable(bounds=[0, 9]), x[1] <= 1.5],
            ),
            "SCS",
        ),
        (lambda x: (cp.norm1(x - [0.2, 0.7]), [x == cp.Variable(2, integer=True)]), "SCIPY"),
    ],
    ids=["exponential", "quadratic", "semidefinite", "power", "integer"],
)
def test_every_cone_matches_a_direct_solve_behind_the_exact_wall(state, solver):
    x = cp.Variable(2)
    cost, constraints = state(x)
    objective = cp.Minimize(cost + x[0] / 10)
    direct = cp.Problem(objective, [*constraints, x[0] >= stats.norm.isf(1e-5)])
    expected = direct.solve(solver="SCIPY" if solver == "SCIPY" else "CLARABEL")
    design(objective, constraints, x, snp.KeepOut(snp.HalfSpace([1, 0], 0), ROUND, 1e-5), solver=solver)
    assert objective.value == pytest.approx(expected, rel=1e-5)


def test_duals_are_in_the_users_units():
    x = cp.Variable(2)
    limits = [1e3 * x[1] == 2e3, x[0] <= 50]
    design(cp.Minimize(1e-6 * x[0]), [*limits, x[0] >= 0], x, start=[[5, 2]])
    # The optimum is 1e-6 sqrt(CLEARANCE ** 2 - y ** 2), at y = 2.
    assert limits[0].dual_value == pytest.approx(2e-9 / np.sqrt(CLEARANCE**2 - 4), rel=1e-2)
    assert limits[1].dual_value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "cone",
    [
        lambda x, y: cp.SOC(cp.Constant(9.0), cp.hstack([x, 3 * y])),
        lambda x, y: cp.SOC(9 - x / 2, cp.vstack([y, 2 * y + 1, x])),
        lambda x, y: cp.SOC(x[0] + 3, cp.hstack([x[0] - 3, y])),
        lambda x, y: cp.bmat([[x[0], y[0], y[1]], [y[0], 2, 0.5], [y[1], 0.5, 1]]) >> 0,
        lambda x, y: cp.ExpCone(y, np.array([1.0, 2.0]), x),
        lambda x, y: cp.PowCone3D(x, np.array([1.0, 2.0]), y, [0.3, 0.6]),
    ],
    ids=["norm", "norms", "rotated", "semidefinite", "exponential", "power"],
)
def test_duals_of_cones_match_a_direct_solve_behind_the_exact_wall(cone):
    x, y, apart = cp.Variable(2), cp.Variable(2), cp.Variable()
    objective = cp.Minimize(1e4 * cp.square(apart) + 30 * x[0] + 5 * x[1] - 7 * y[0] - 9 * y[1])
    limits = [cone(x, y), x[1] >= 1]
    cp.Problem(objective, [*limits, x[0] >= stats.norm.isf(1e-5)]).solve(solver="CLARABEL")
    expected = [dual.value for dual in limits[0].dual_variables]
    design(objective, [*limits, x[0] >= 0], x, snp.KeepOut(snp.HalfSpace([1, 0], 0), ROUND, 1e-5))
    assert np.abs(expected[0]).max() > 0.1
    for dual, value in zip(limits[0].dual_variables, expected, strict=True):
        assert dual.value == pytest.approx(value, rel=1e-2, abs=1e-3)
