"""Mass and Moment constraints."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import hermite_e
from scipy import integrate, special, stats

import snpcvx as snp

TAIL = snp.Box([38], [None])


@pytest.fixture(scope="module")
def height(lorenz):
    return np.asarray(lorenz)[:300, 2]


@pytest.fixture(scope="module")
def problem(height):
    return snp.Problem(height, 6, min_degree=1)


def value(density, shape):
    return density.probability(shape.region) if isinstance(shape, snp.Mass) else density.moment(shape.powers)


def assert_met(density, shapes):
    for shape in shapes:
        low, high = shape.limits
        assert low - 1e-9 <= value(density, shape) <= high + 1e-9


@pytest.mark.parametrize(
    ("shape", "square", "bound"),
    [
        ([], -0.183358, -0.196520),
        ([snp.Mass(TAIL, at_most=1e-3)], -0.178388, -0.190509),
        ([snp.Mass(~TAIL, at_least=0.999)], -0.178388, -0.190509),
        ([snp.Moment([1], equals=25)], None, -0.144684),
    ],
)
def test_reference_values(height, problem, shape, square, bound):
    found, fitted = snp.solve_global(problem, shape=shape), snp.fit(height, 6, min_degree=1, shape=shape)
    assert (found.status, found.best.status, fitted.best.status) == ("optimal",) * 3
    assert found.lower_bound == pytest.approx(bound, abs=1e-5)
    if square is not None:
        assert snp.solve_exact(problem, shape=shape).objective == pytest.approx(square, abs=1e-5)
    assert found.lower_bound < fitted.best.objective == pytest.approx(found.best.objective, abs=1e-8)
    for density in (found.density, found.best.density, fitted.density):
        assert_met(density, shape)


def test_bound_matches_a_cvxpy_statement_with_matrices_by_quadrature():
    x = np.random.default_rng(0).uniform(-1.5, 1.5, size=40)

    def h(z):
        return hermite_e.hermevander(z, 3) / np.sqrt(special.factorial(np.arange(4)))

    def gram(power, start):
        return integrate.quad_vec(lambda z: h(z).T @ h(z) * z**power * stats.norm.pdf(z), start, 12)[0]

    matrix = cp.Variable((4, 4), PSD=True)
    limits = [cp.trace(gram(0, 1) @ matrix) <= 0.1, cp.trace(gram(2, -12) @ matrix) == 1.2]
    loss = -cp.sum(cp.log(cp.sum(cp.multiply(h(x) @ matrix, h(x)), axis=1))) / 40
    expected = cp.Problem(cp.Minimize(loss), [cp.trace(matrix) == 1, *limits]).solve(cp.CLARABEL)
    shape = [snp.Mass(snp.Box([1], [None]), at_most=0.1), snp.Moment([2], equals=1.2)]
    found = snp.solve_global(snp.Problem(x, 3, min_degree=1, frame=([0], [[1]])), shape=shape)
    assert found.lower_bound == pytest.approx(expected, abs=1e-5)
    assert found.duals == pytest.approx([-limit.dual_value for limit in limits], rel=1e-2)


@pytest.mark.parametrize(
    ("make", "limit", "step"),
    [
        (lambda b: snp.Mass(TAIL, at_most=b), 1e-3, 2e-5),
        (lambda b: snp.Mass(~TAIL, at_least=b), 0.999, 2e-5),
        (lambda b: snp.Mass(TAIL, at_least=b, at_most=0.5), 0.05, 1e-3),
        (lambda b: snp.Moment([1], equals=b), 25, 0.02),
        (lambda b: snp.Moment([2], at_least=b), 800, 1),
    ],
)
def test_duals_are_slopes(problem, make, limit, step):
    slack = snp.Moment([1], at_most=100)
    for solve in (snp.solve_global, snp.solve_exact):
        low, middle, high = (solve(problem, shape=[slack, make(limit + k * step)]) for k in (-1, 0, 1))
        assert middle.duals == pytest.approx([0, (high.objective - low.objective) / (2 * step)], rel=1e-2)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_a_shape_taken_from_a_density_is_met_and_bounds_it(seed):
    rng = np.random.default_rng(seed)
    problem = snp.Problem(rng.gamma(2, size=(50, 2)), 3, rng.exponential(size=50))
    theta = rng.normal(size=7) / 10
    witness, ball = problem.density(theta), snp.Ball(rng.uniform(1, 3, 2), 1)
    shape = [
        snp.Mass(ball, equals=witness.probability(ball)),
        snp.Moment([1, 1], at_most=witness.moment([1, 1])),
    ]
    found = snp.solve_global(problem, shape=shape)
    assert found.status == "optimal"
    assert snp.solve_global(problem).lower_bound - 1e-5 <= found.lower_bound <= problem.objective(theta)
    assert_met(found.density, shape)
    assert_met(found.best.density, shape)


def test_bound_holds_when_the_solver_stops_early(problem):
    assert snp.solve_global(problem, shape=[snp.Moment([1], equals=25)], tolerance=1).lower_bound <= -0.144683


@pytest.mark.parametrize(
    "shape",
    [
        [snp.Moment([1], equals=25), snp.Moment([1], at_most=24.9)],
        [snp.Moment([1], equals=25), snp.Moment([2], at_most=600)],
        [snp.Mass(TAIL, at_least=0.6), snp.Mass(snp.Box([None], [30]), at_least=0.6)],
        [snp.Moment([1], equals=1e4)],
        [snp.Moment([0], equals=2)],
    ],
    ids=repr,
)
def test_contradictions_end_infeasible(height, problem, shape):
    found, fitted = snp.solve_global(problem, shape=shape), snp.fit(height, 6, shape=shape)
    for each in (found, found.best, fitted.best, snp.solve_exact(problem, shape=shape)):
        assert (each.status, each.density, each.objective) == ("infeasible", None, np.inf)
        assert "Loosen" in each.message
    assert fitted.density is None


def test_no_mass_below_zero():
    negative = snp.Box([None], [0])
    fitted = snp.fit(np.random.default_rng(0).gamma(4, size=300), 8, shape=snp.Mass(negative, at_most=0))
    assert fitted.best.status == "optimal"
    assert fitted.density.probability(negative) == pytest.approx(5e-7, rel=1e-3)
    assert fitted.bound.status == "optimal"
    assert "5e-07" in fitted.best.message


def test_a_shape_that_holds_already_changes_nothing(lorenz):
    shape = [snp.Mass(snp.HalfSpace([0, 0, 1], 0), at_most=0.5), snp.Moment([0, 0, 0], equals=1)]
    fitted = snp.fit(lorenz[:100], 4, shape=shape)
    assert fitted.best.objective == pytest.approx(-0.682510, abs=1e-6)
    assert fitted.best.duals == (0, 0)


@pytest.mark.parametrize(
    "shape",
    [snp.Mass(TAIL, at_most=1), snp.Mass(TAIL, at_least=0), snp.Moment([0], equals=1)],
    ids=repr,
)
def test_a_shape_that_every_density_has_gives_the_free_fit(height, problem, shape):
    fitted = snp.fit(height, 6, min_degree=1, shape=shape).best
    for found in (
        fitted,
        snp.solve_exact(problem, shape=shape),
        snp.refine(problem, np.zeros(6), shape=shape),
    ):
        assert (found.status, found.duals) == ("optimal", (0,))
        assert found.objective == pytest.approx(-0.183358, abs=1e-6)
    assert snp.solve_global(problem, shape=shape).lower_bound == pytest.approx(-0.196520, abs=1e-5)


def test_duals_under_a_penalty_are_slopes_of_the_penalised_objective(problem):
    def solved(mean):
        found = snp.solve_exact(problem, shape=snp.Moment([1], equals=mean), penalty=1)
        squares = problem.q * found.theta**2
        return found.objective + np.log1p(problem.indices[:, 0] @ squares / (1 + squares.sum())), found.duals[
            0
        ]

    assert solved(28)[1] == pytest.approx((solved(28.01)[0] - solved(27.99)[0]) / 0.02, rel=2e-3)


def spread_about(offset, first="equals", second="equals"):
    """Return samples, and a mean and a variance for them whose limits are exact in floats."""
    shape = [snp.Moment([1], **{first: offset + 2}), snp.Moment([2], **{second: (offset + 2) ** 2 + 1.5})]
    return np.random.default_rng(2).gamma(2, size=150) + offset, shape


@pytest.mark.parametrize("offset", [7e3, 1e7])
@pytest.mark.parametrize(
    "kinds", [("equals", "equals"), ("equals", "at_most"), ("at_least", "equals"), ("at_least", "at_most")]
)
def test_a_mean_and_a_variance_cost_the_same_far_from_the_origin(offset, kinds):
    def stages(x, shape):
        problem = snp.Problem(x, 6)
        yield snp.solve_global(problem, shape=shape)
        yield snp.solve_exact(problem, shape=shape)
        yield snp.refine(problem, np.zeros(5), shape=shape)
        yield snp.fit(x, 6, shape=shape).best

    for near, far in zip(stages(*spread_about(0)), stages(*spread_about(offset, *kinds)), strict=True):
        assert (far.status, far.objective) == ("optimal", pytest.approx(near.objective, abs=1e-5))
        assert far.density.cov.item() == pytest.approx(1.5, abs=1e-5)
        by_mean, by_square = near.duals
        assert far.duals == pytest.approx([by_mean - 2 * offset * by_square, by_square], rel=1e-2)
        assert ("last digits" in far.message) == (offset == 1e7)


def test_a_variance_that_is_lost_in_rounding_is_refused():
    x, shape = spread_about(1e9)
    with pytest.raises(snp.InputError, match="Subtract a constant"):
        snp.fit(x, 6, shape=shape)


def test_shapes_may_repeat_each_other(problem):
    once = [snp.Mass(TAIL, equals=0.03), snp.Moment([1], equals=25)]
    again = [
        snp.Mass(snp.Box([None], [38]), equals=0.97),
        snp.Moment([1], at_least=25),
        snp.Moment([1], at_most=25),
    ]
    expected = snp.solve_exact(problem, shape=once).objective
    for shape in (again, once + again):
        found = snp.solve_exact(problem, shape=shape)
        assert (found.status, found.objective) == ("optimal", pytest.approx(expected, abs=1e-6))


def test_a_square_leaves_the_saddle_of_symmetric_samples():
    x = stats.norm.ppf(np.arange(0.5, 60) / 60)
    fitted = snp.solve_exact(snp.Problem(x, 4), shape=[snp.Moment([3], equals=0.5)])
    assert fitted.status == "optimal"
    assert fitted.density.moment([3]) == pytest.approx(0.5)


def test_a_refinement_keeps_the_shape_of_its_start(problem):
    start = pickle.loads(pickle.dumps(snp.solve_exact(problem, shape=[snp.Mass(TAIL, at_most=1e-3)])))
    assert snp.refine(problem, start).objective == pytest.approx(-0.178388, abs=1e-5)
    assert_met(snp.refine(problem, start, shape=[snp.Moment([1], equals=26)]).density, start.terms.shape)
    assert snp.refine(problem, start.theta).objective == pytest.approx(-0.183358, abs=1e-5)


def test_shape_commutes_with_a_change_of_units(height):
    fitted = snp.fit(1e6 + height * 1e-3, 6, min_degree=1, shape=[snp.Moment([1], equals=1e6 + 25e-3)])
    assert fitted.bound.lower_bound == pytest.approx(-0.144684, abs=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: snp.Mass(TAIL), "either equals"),
        (lambda p: snp.Mass(TAIL, equals=0.1, at_most=0.2), "either equals"),
        (lambda p: snp.Mass(TAIL, at_most=5), "write 0.01"),
        (lambda p: snp.Mass(TAIL, at_least=0.3, at_most=0.2), "Swap"),
        (lambda p: snp.Mass([0, 1], at_most=0.2), "takes a region"),
        (lambda p: snp.Moment([1.5], equals=0), "whole number"),
        (lambda p: snp.Moment([1], equals=np.nan), "finite"),
        (lambda p: snp.solve_global(p, shape=[TAIL]), "list of Mass and Moment"),
        (lambda p: snp.solve_global(p, shape=[snp.Moment([1, 0], equals=0)]), "shape"),
        (
            lambda p: snp.solve_exact(p, solver="scs", shape=[snp.Moment([1], equals=25)]),
            "solver of their own",
        ),
        (
            lambda p: snp.solve_exact(p, constraints=lambda t: [], shape=[snp.Moment([1], equals=25)]),
            "combined",
        ),
    ],
)
def test_bad_shapes_are_refused(problem, call, message):
    with pytest.raises(snp.InputError, match=message):
        call(problem)
