import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import snpcvx as snp
from snpcvx.solvers.conic_solving import ConicSolver
from snpcvx.solvers.signed import Outcome
from tests.reference import squared_series

# Samples, order; the relaxed positive, the exact positive and the relaxed negative optimum.
TABLE = [
    (100, 2, 0.0, 0.0, np.inf),
    (100, 4, -0.606074, -0.682510, 6.6192),
    (100, 6, -0.815585, -0.950407, 3.8434),
    (100, 8, -1.008350, -1.202944, 2.5235),
    (100, 10, -1.185001, -1.432125, 1.7276),
    (1000, 2, 0.0, 0.0, np.inf),
    (1000, 4, -0.556282, -0.619608, 8.6920),
    (1000, 6, -0.769402, -0.887239, 4.9096),
    (1000, 8, -0.928970, -1.094813, 3.4039),
    (1000, 10, -1.058061, -1.262931, 2.5906),
]


# Clarabel needs 20 seconds for the last row, a sixth of the whole suite.
@pytest.mark.parametrize(
    ("solver", "n", "order", "positive", "exact", "negative"),
    [("newton", *row) for row in TABLE] + [("clarabel", *row) for row in TABLE[:-1]],
)
def test_stages_give_the_reference_values(lorenz, solver, n, order, positive, exact, negative):
    problem = snp.Problem(lorenz[:n], order)
    relaxed, mirrored = (snp.relax(problem, branch, solver) for branch in ("positive", "negative"))
    assert (relaxed.status, relaxed.solver) == ("optimal", solver)
    assert relaxed.relaxed_objective == pytest.approx(positive, abs=1e-5)
    assert mirrored.relaxed_objective == pytest.approx(negative, abs=1e-3)
    assert mirrored.status == ("infeasible" if order == 2 else "optimal")
    assert (mirrored.theta is None) == (order == 2)
    assert snp.refine(problem, relaxed).objective == pytest.approx(exact, abs=1e-6)
    assert snp.solve_exact(problem).objective == pytest.approx(exact, abs=1e-6)


def test_objectives_are_the_papers_formulas(lorenz):
    problem = snp.Problem(lorenz[:50], 4)
    theta = np.random.default_rng(0).normal(size=len(problem.q)) / 10
    assert_allclose(problem.scale, np.linalg.cholesky(np.cov(lorenz[:50].T, bias=True)))
    z = np.linalg.solve(problem.scale, (lorenz[:50] - problem.mean).T)
    expected, penalty = -np.log(squared_series(problem.indices, theta, z)).mean(), problem.q @ theta**2
    assert problem.objective(theta) == pytest.approx(expected)
    assert problem.relaxed_objective(theta) == pytest.approx(expected - np.log1p(penalty) + penalty)
    gaussian = stats.multivariate_normal(problem.mean, problem.scale @ problem.scale.T)
    assert (
        gaussian.logpdf(lorenz[:50]) - problem.density(theta).logpdf(lorenz[:50])
    ).mean() == pytest.approx(expected)


def test_fit_reports_all_four_stages_and_the_negative_branch_diverges(lorenz):
    result = snp.fit(lorenz[:100], 4)
    assert result.to_frame()[["stage", "branch", "solver", "status", "best"]].to_numpy().tolist() == [
        ["relax", "positive", "clarabel", "optimal", False],
        ["refine", "positive", "trust-exact", "optimal", True],
        ["relax", "negative", "clarabel", "optimal", False],
        ["refine", "negative", "trust-exact", "diverged", False],
    ]
    assert result.best.objective < result.stages[3].objective < result.stages[2].objective
    assert result.best.gradient_norm < 1e-7


def test_refine_from_any_theta_agrees_with_a_derivative_free_method():
    problem = snp.Problem(np.random.default_rng(0).uniform(size=60), 4)
    expected = optimize.minimize(problem.objective, np.zeros(3), method="Powell", tol=1e-12)
    assert snp.refine(problem, np.zeros(3)).objective == pytest.approx(expected.fun, abs=1e-8)


def test_user_constraints_bind_in_the_papers_scaling(lorenz):
    problem = snp.Problem(lorenz[:100], 4)
    held = snp.relax(problem, constraints=lambda theta: [theta[0] == 0.1])
    assert held.theta[0] == pytest.approx(0.1, abs=1e-7)
    program = snp.relaxed_program(problem)
    extended = cp.Problem(program.problem.objective, [*program.problem.constraints, program.theta[0] == 0.1])
    assert extended.solve(cp.CLARABEL) / 100 == pytest.approx(held.relaxed_objective, abs=1e-6)
    assert snp.relax(problem, constraints=lambda theta: [theta >= 1, theta <= 0]).status == "infeasible"


@pytest.mark.parametrize("penalty", [0.0, 0.3])
def test_exact_form_on_a_mixed_cell_agrees_between_solvers(penalty):
    x = np.random.default_rng(0).normal(size=(80, 2))
    problem, signs = snp.Problem(x, 4, min_degree=1), np.sign(x[:, 0] * x[:, 1] - 0.2)
    ours, theirs = (
        snp.solve_exact(problem, signs, solver, penalty=penalty) for solver in ("newton", "clarabel")
    )
    assert (ours.branch, ours.status, theirs.status) == ("mixed", "optimal", "optimal")
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-4)
    value = snp.exact_program(problem, signs, penalty=penalty).problem.solve(cp.CLARABEL) / 80
    squares = problem.q * ours.theta**2
    shrinkage = np.log1p(penalty * problem.indices.sum(axis=1) @ squares / (1 + squares.sum()))
    assert ours.objective + shrinkage == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("solver", ["newton", "clarabel"])
def test_signs_that_no_polynomial_has_are_infeasible(solver):
    solution = snp.solve_exact(snp.Problem(np.arange(12.0), 3), (-1) ** np.arange(12), solver)
    assert solution.status == "infeasible"


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from(["relax-refine", "exact"]))
def test_fit_commutes_with_affine_maps(seed, dim, method):
    rng = np.random.default_rng(seed)
    x, matrix, offset = rng.gamma(3, size=(80, dim)), rng.normal(size=(dim, dim)), rng.normal(size=dim)
    p, q = (snp.fit(data, 4, method=method, solver="newton").density for data in (x, x @ matrix.T + offset))
    assert_allclose(q.logpdf(x @ matrix.T + offset) + np.linalg.slogdet(matrix)[1], p.logpdf(x), atol=1e-5)


def test_clarabel_copes_with_heavy_tails():
    for seed in range(3):
        problem = snp.Problem(np.random.default_rng(seed).standard_t(2, size=(300, 2)), 6)
        expected = snp.relax(problem, solver="newton").relaxed_objective
        assert snp.relax(problem).relaxed_objective == pytest.approx(expected, abs=1e-5)


def test_a_failing_clarabel_costs_no_result(lorenz, monkeypatch):
    monkeypatch.setattr(ConicSolver, "solve", lambda *_: Outcome(None, snp.Status.failed, 0))
    for solver in ("auto", "clarabel"):
        assert snp.fit(lorenz[:100], 4, solver=solver).best.objective == pytest.approx(-0.682510, abs=1e-6)


@pytest.mark.parametrize("method", ["relax-refine", "exact", "global"])
@pytest.mark.parametrize("order", [0, 1])
def test_no_coefficients_give_the_gaussian(lorenz, method, order):
    assert_allclose(snp.fit(lorenz, order, method=method).density.cov, np.cov(lorenz.T, bias=True))


@pytest.mark.parametrize("tolerance", [1.0, 1e-2, 1e-7])
@pytest.mark.parametrize("branch", ["positive", "negative"])
def test_a_loose_newton_solve_is_optimal_only_if_it_is_at_the_optimum(lorenz, branch, tolerance):
    problem = snp.Problem(lorenz[:100], 4)
    found = snp.relax(problem, branch, "newton", options={"tolerance": tolerance})
    excess = found.relaxed_objective - snp.relax(problem, branch, "newton").relaxed_objective
    assert found.status == ("optimal" if excess < 1e-6 else "inaccurate")
    assert ("tolerance" in found.message) == (found.status == "inaccurate")
