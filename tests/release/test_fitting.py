"""The solver stages, the automatic estimate and the scikit-learn estimator."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.stats import multivariate_normal
from sklearn.base import clone

import snpcvx as snp
from snpcvx.sklearn import SNPDensity

pytestmark = pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning")


@pytest.fixture
def problem(samples):
    return snp.Problem(samples, 3)


def test_problem_states_the_papers_objectives():
    x, weights = np.array([0.0, 1.0, 2.0, 5.0]), np.array([1, 1, 2, 4])
    problem = snp.Problem(samples=x, order=2, weights=weights, min_degree=1, frame=([1], [[2]]))
    assert (problem.dim, problem.order, problem.min_degree, problem.names) == (1, 2, 1, None)
    assert (problem.indices.tolist(), problem.q.tolist()) == ([[1], [2]], [1, 2])
    assert (problem.mean.tolist(), problem.scale.tolist()) == ([1], [[2]])
    assert_allclose(problem.weights, weights / 8)
    assert not problem.overparameterised
    z, theta = (x - 1) / 2, [0.1, 0.2]
    misfit = -2 * weights / 8 @ np.log(1 + 0.1 * z + 0.2 * (z**2 - 1))
    assert problem.objective(theta=theta) == approx(misfit + np.log(1.09))
    assert problem.relaxed_objective(theta=theta) == approx(misfit + 0.09)
    same = snp.Density.from_coefficients([[1], [2]], theta, [1], [[2]])
    assert_allclose(problem.density(theta=theta).pdf(x), same.pdf(x))


@pytest.mark.parametrize("solver", ["auto", "clarabel", "newton"])
def test_refined_relaxation_reaches_the_exact_optimum(problem, solver):
    relaxed = snp.relax(problem=problem, branch="positive", solver=solver)
    refined = snp.refine(problem=problem, start=relaxed)
    exact = snp.solve_exact(problem=problem, signs=np.ones(60), solver=solver, penalty=0.0)
    for solution, stage in ((relaxed, "relax"), (refined, "refine"), (exact, "exact")):
        assert isinstance(solution, snp.Solution)
        assert (solution.stage, solution.branch, solution.status) == (stage, "positive", snp.Status.optimal)
        assert solution.objective == approx(problem.objective(solution.theta))
        assert solution.relaxed_objective == approx(problem.relaxed_objective(solution.theta))
        assert isinstance(solution.solver, str)
        assert min(solution.iterations, solution.seconds, solution.gradient_norm) >= 0
        assert solution.density.names == problem.names == ("a", "b")
    assert refined.objective == approx(exact.objective, abs=1e-5)
    assert snp.refine(problem, start=relaxed.theta).objective == approx(exact.objective, abs=1e-5)


def test_infeasible_stage_has_no_point(samples):
    solution = snp.relax(snp.Problem(samples, 2), branch="negative")
    assert (solution.status, solution.theta, solution.density) == ("infeasible", None, None)
    assert solution.objective == solution.relaxed_objective == np.inf


def test_constraints_and_penalty_restrict_the_fit(problem):
    pinned = snp.relax(problem, constraints=lambda theta: [theta == 0])
    assert_allclose(pinned.theta, 0, atol=1e-6)
    assert snp.solve_exact(problem, penalty=1.0).objective > snp.solve_exact(problem).objective


def test_programs_have_the_stages_optima(problem):
    relaxed = snp.relaxed_program(problem=problem, branch="positive")
    exact = snp.exact_program(problem=problem, signs=np.ones(60), penalty=0.0)
    assert isinstance(relaxed, snp.ConvexProgram)
    assert relaxed.problem.solve("CLARABEL") / 60 == approx(snp.relax(problem).relaxed_objective, abs=1e-5)
    assert (relaxed.theta.shape, relaxed.constant.value) == (problem.q.shape, 1)
    exact.problem.solve("CLARABEL")
    assert_allclose(exact.theta.value / exact.constant.value, snp.solve_exact(problem).theta, atol=1e-3)


def test_global_bound_lies_below_every_fit(problem):
    found = snp.solve_global(problem=problem, tolerance=1e-4, cells=2, rng=1)
    assert isinstance(found, snp.GlobalSolution)
    assert found.lower_bound - 1e-6 <= found.best.objective <= snp.solve_exact(problem).objective + 1e-6
    assert found.gap == approx(found.best.objective - found.lower_bound, abs=1e-6)
    assert found.objective == approx(found.lower_bound, abs=1e-3)
    assert (found.status, found.best.stage, found.density.dim) == (snp.Status.optimal, "global", 2)
    assert found.rank >= 1
    assert min(found.iterations, found.seconds) >= 0


@pytest.mark.parametrize(
    ("method", "stages"),
    [("relax-refine", {"relax", "refine"}), ("exact", {"exact"}), ("global", {"global"})],
)
def test_fit_reports_its_stages(samples, method, stages):
    frame = ([3, 3], 2 * np.eye(2))
    result = snp.fit(
        samples=samples,
        order=2,
        weights=np.ones(60),
        method=method,
        solver="auto",
        min_degree=1,
        frame=frame,
        rng=1,
    )
    assert isinstance(result, snp.FitResult)
    assert {each.stage for each in result.stages} >= stages
    assert (result.problem.min_degree, result.density.order, result.overparameterised) == (1, 2, False)
    assert isinstance(result.bound, snp.GlobalSolution) if method == "global" else result.bound is None
    gain = result.density.logpdf(samples) - multivariate_normal([3, 3], 4).logpdf(samples)
    assert result.best.objective == approx(-gain.mean())
    table = result.to_frame()
    columns = "stage branch solver status objective relaxed_objective iterations seconds gradient_norm"
    for column in columns.split():
        assert table[column].tolist() == approx(
            [getattr(each, column) for each in result.stages], nan_ok=True
        )
    assert table["objective"][table["best"]].tolist() == [result.best.objective]


def test_estimate_keeps_to_pinned_settings(samples):
    result = snp.estimate(samples=samples, weights=np.ones(60), components=1, order=[3], penalty=2.0, rng=1)
    assert isinstance(result, snp.Estimate)
    assert (result.components, result.order, result.penalty) == (1, 3, 2.0)
    assert result.density.names == ("a", "b")
    assert np.isfinite([result.score, result.gaussian_score]).all()
    table = result.candidates
    assert {"components", "order", "penalty", "width", "score", "error", "weight"} <= set(table)
    assert table["weight"].sum() == approx(1)
    region = snp.HalfSpace([1, 0], 3)
    answer = result.probability(region=region, level=0.9)
    assert isinstance(answer, snp.Probability)
    assert 0 <= answer.low <= answer.value <= answer.high <= 1
    assert (answer.value, answer.level) == approx((region.contains(samples).mean(), 0.9), abs=0.15)


def test_probability_is_a_value():
    answer = snp.Probability(value=0.2, low=0.1, high=0.4, level=0.9)
    assert (float(answer), answer.value, answer.low, answer.high, answer.level) == (0.2, 0.2, 0.1, 0.4, 0.9)
    assert {answer} == {snp.Probability(0.2, 0.1, 0.4, 0.9)}


def test_estimator_with_an_order_is_fit(samples):
    model, weights = SNPDensity(order=3), np.arange(1.0, 61)
    assert model.fit(X=samples, y=None, sample_weight=weights) is model
    assert isinstance(model.result_, snp.FitResult)
    assert (model.n_features_in_, list(model.feature_names_in_)) == (2, ["a", "b"])
    scores = model.score_samples(X=samples)
    assert_allclose(scores, model.density_.logpdf(samples))
    assert_allclose(scores, snp.fit(samples, 3, weights, "exact").density.logpdf(samples), atol=1e-2)
    assert model.score(X=samples, y=None, sample_weight=weights) == approx(weights @ scores)
    draws = model.sample(n_samples=3, random_state=0)
    assert draws.shape == (3, 2)
    assert_array_equal(draws, pickle.loads(pickle.dumps(model)).sample(3, 0))


def test_estimator_with_components_is_estimate(samples):
    settings = {"order": 2, "components": 1, "penalty": 1.0, "random_state": 3}
    model = clone(SNPDensity(**settings)).fit(samples)
    assert model.get_params().items() >= settings.items()
    assert isinstance(model.result_, snp.Estimate)
    assert_array_equal(model.sample(2), model.sample(2))
