"""Constraints on theta, in every stage."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import snpcvx as snp

SAMPLES = np.random.default_rng(1).gamma(2, size=120)
PROBLEM = snp.Problem(SAMPLES, 4)

STAGES = {
    "relax": lambda constraints: snp.relax(PROBLEM, constraints=constraints),
    "exact": lambda constraints: snp.solve_exact(PROBLEM, constraints=constraints),
    "refine": lambda constraints: snp.refine(PROBLEM, snp.relax(PROBLEM, constraints=constraints)),
    "refine anew": lambda constraints: snp.refine(PROBLEM, np.zeros(3), constraints=constraints),
    "fit": lambda constraints: snp.fit(SAMPLES, 4, constraints=constraints).best,
    "fit exact": lambda constraints: snp.fit(SAMPLES, 4, method="exact", constraints=constraints).best,
}


@pytest.mark.parametrize("stage", list(STAGES)[1:])
def test_nonlinear_stages_match_a_search_over_the_free_coefficients(stage):
    expected = optimize.minimize(
        lambda t: PROBLEM.objective([t[0], 0, t[1]]), [0, 0], method="Nelder-Mead", tol=1e-12
    )
    found = STAGES[stage](lambda theta: [theta[1] == 0])
    assert found.status == "optimal"
    assert found.objective == pytest.approx(expected.fun, abs=1e-7)
    assert_allclose(found.theta, [expected.x[0], 0, expected.x[1]], atol=1e-4)
    assert found.gradient_norm < 1e-3


@pytest.mark.parametrize("stage", ["relax", "exact", "refine"])
@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda theta, b: theta[1] <= b, 0.02),
        (lambda theta, b: theta[0] >= b, 0.1),
        (lambda theta, b: theta[2] == b, 0.05),
        (lambda theta, b: cp.Constant(b) == theta[2], 0.05),
        (lambda theta, b: cp.norm1(theta) <= b, 0.05),
        (lambda theta, b: cp.NonNeg(theta[0] - b), 0.1),
        (lambda theta, b: cp.SOC(cp.Constant(b), theta), 0.05),
        (lambda theta, b: cp.exp(theta[1]) <= b, 1.02),
        (lambda theta, b: cp.diag(theta[1:2]) << b, 0.02),
        (lambda theta, b: cp.diag(theta[:1]) >> b, 0.1),
    ],
)
def test_duals_are_slopes(stage, make, limit):
    low, middle, high = (
        STAGES[stage](lambda theta, b=limit + step: [theta <= 9, make(theta, b)]) for step in (-1e-3, 0, 1e-3)
    )
    name = "relaxed_objective" if stage == "relax" else "objective"
    assert_allclose(middle.duals[0], np.zeros(3), atol=1e-6)
    slope = middle.duals[1][0] if isinstance(middle.duals[1], list) else middle.duals[1]
    assert slope == pytest.approx((getattr(high, name) - getattr(low, name)) / 2e-3, rel=1e-2)


@pytest.mark.parametrize("stage", STAGES)
def test_contradictions_end_infeasible(stage):
    found = STAGES[stage](lambda theta: [theta[0] >= 1, theta[0] <= 0])
    assert (found.status, found.theta, found.duals) == ("infeasible", None, ())
    assert "contradict" in found.message


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("factor", [1e-12, 1e9])
def test_a_constraint_means_the_same_on_any_scale(solver, factor):
    plain = snp.relax(PROBLEM, constraints=lambda theta: [theta[0] >= 0.2])
    found = snp.relax(PROBLEM, solver=solver, constraints=lambda theta: [factor * theta[0] >= factor * 0.2])
    assert (found.status, found.theta[0]) == ("optimal", pytest.approx(0.2, abs=1e-6))
    assert factor * found.duals[0] == pytest.approx(plain.duals[0], rel=1e-2)
    torn = snp.relax(
        PROBLEM,
        solver=solver,
        constraints=lambda theta: [factor * theta[0] >= factor / 10, factor * theta[0] <= 0],
    )
    assert torn.status == "infeasible"


@pytest.mark.parametrize(
    "vanish",
    [
        lambda top: [top == 0],
        lambda top: [cp.norm(top) <= 1e-15],
        lambda top: [cp.abs(top) <= (bound := cp.Variable()), bound <= 1e-15],
    ],
)
def test_holding_the_tiny_coefficients_of_high_degrees_at_zero_lowers_the_order(lorenz, vanish):
    height = np.asarray(lorenz)[:100, 2]
    found = snp.relax(snp.Problem(height, 16), constraints=lambda theta: vanish(theta[-2:]))
    lower = snp.relax(snp.Problem(height, 14), solver="newton")
    assert found.status == "optimal"
    assert found.relaxed_objective == pytest.approx(lower.relaxed_objective, abs=1e-6)


def test_a_tiny_limit_on_a_square_is_judged_by_its_root():
    found = snp.relax(PROBLEM, constraints=lambda theta: [cp.sum_squares(theta) <= 1e-16])
    assert found.status != "optimal" or np.linalg.norm(found.theta) < 2e-6


def test_a_refinement_keeps_the_constraints_as_they_were_and_adds_new_ones():
    limit = cp.Parameter(value=0.02)
    start = snp.relax(PROBLEM, constraints=lambda theta: [theta[1] == limit])
    limit.value = 0.0
    for each in (start, pickle.loads(pickle.dumps(start))):
        refined = snp.refine(PROBLEM, each, constraints=lambda theta: theta[0] == 0.1)
        assert_allclose(refined.theta[:2], [0.1, 0.02], atol=1e-7)
        assert len(refined.duals) == 2


def test_cones_and_variables_with_attributes_survive_a_refinement():
    slack, matrix = cp.Variable(nonneg=True), cp.Variable((2, 2), PSD=True)

    def constraints(theta):
        corner = [matrix[0, 0] == 0.01, matrix[1, 1] == 0.01, matrix[0, 1] == theta[1]]
        return [theta[0] == 0.1 + slack, cp.SOC(cp.Constant(1.0), theta), *corner]

    refined = snp.refine(PROBLEM, snp.refine(PROBLEM, snp.relax(PROBLEM, constraints=constraints)))
    assert_allclose(refined.theta[:2], [0.1, 0.01], atol=1e-6)


def test_the_users_own_variables_get_their_values():
    bound = cp.Variable()
    found = snp.relax(PROBLEM, constraints=lambda theta: [cp.abs(theta) <= bound, bound <= 0.01])
    assert bound.value == pytest.approx(abs(found.theta).max(), abs=1e-6)


def test_the_negative_branch_diverges_unless_theta_is_held(lorenz):
    problem = snp.Problem(lorenz[:60], 4)
    free = snp.refine(problem, snp.relax(problem, "negative", "newton"))
    loose = snp.refine(problem, snp.relax(problem, "negative", constraints=lambda theta: []))
    assert (loose.status, loose.objective) == ("diverged", pytest.approx(free.objective, abs=1e-4))
    held = snp.refine(
        problem, snp.relax(problem, "negative", constraints=lambda theta: [cp.norm(theta) <= 5])
    )
    assert (held.status, held.branch) == ("optimal", "negative")
    assert np.linalg.norm(held.theta) == pytest.approx(5)


def test_exact_form_finds_the_other_sign_of_the_constant(lorenz):
    problem = snp.Problem(lorenz[:60], 4)
    only = snp.relax(problem, "negative", "newton").theta * 2
    found = snp.solve_exact(problem, constraints=lambda theta: [theta == only])
    assert (found.status, found.branch) == ("optimal", "negative")
    assert found.objective == pytest.approx(problem.objective(only), abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: snp.relax(PROBLEM, solver="newton", constraints=lambda theta: []), "cvxpy's solvers"),
        (lambda: snp.relax(PROBLEM, constraints=[snp.Moment([1], equals=0)]), "shape="),
        (lambda: snp.relax(PROBLEM, constraints=lambda theta: None), "not a cvxpy constraint"),
        (lambda: snp.relax(PROBLEM, constraints=lambda theta: [cp.norm(theta) >= 1]), "not convex"),
        (lambda: snp.relax(PROBLEM, constraints=lambda theta: [theta[0] <= np.nan]), "NaN"),
        (lambda: snp.relax(PROBLEM, constraints=lambda theta: [theta[0] >= np.inf]), "infinite"),
        (lambda: snp.relax(PROBLEM, constraints=lambda t: [t[0] == cp.Variable(integer=True)]), "integer"),
        (lambda: snp.fit(SAMPLES, method="global", constraints=lambda theta: []), "method='exact'"),
        (
            lambda: snp.refine(snp.Problem(SAMPLES, 5), STAGES["relax"](lambda theta: [])),
            "other coefficients",
        ),
    ],
)
def test_bad_constraints_are_refused(call, message):
    with pytest.raises(snp.InputError, match=message):
        call()
