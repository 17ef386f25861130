"""The choice of solver, its options, and what it reports."""

import pickle

import numpy as np
import pytest
from agreement import seeded_problem
from numpy.testing import assert_allclose

import snpcvx as snp
from snpcvx.solvers import newton
from snpcvx.solvers.convex import judged


@pytest.fixture(scope="module")
def problem(lorenz):
    return snp.Problem(lorenz[:100], 4)


@pytest.mark.parametrize("name", ["scs", "SCS"])
def test_any_cvxpy_solver_takes_its_options(problem, name):
    found = snp.relax(problem, solver=name, options={"eps": 1e-8})
    assert (found.solver, found.status) == ("scs", "optimal")
    assert found.relaxed_objective == pytest.approx(-0.606074, abs=1e-6)
    assert snp.solve_exact(problem, solver=name, options={"eps": 1e-8}).objective == pytest.approx(
        -0.68251, abs=1e-6
    )


@pytest.mark.parametrize("seed", [1006, 1024, 1049, 1100, 1196, 2003, 2596, 3369])
def test_clarabel_solves_barely_possible_signs_without_newton(seed, monkeypatch):
    problem = seeded_problem(seed)[1]
    expected = snp.relax(problem, "negative", "newton")
    monkeypatch.setattr(newton, "minimise", None)
    found = snp.relax(problem, "negative")
    assert (expected.status, found.status, found.solver) == ("optimal", "optimal", "clarabel")
    assert found.relaxed_objective == pytest.approx(expected.relaxed_objective, rel=1e-7)


@pytest.mark.parametrize(
    ("solver", "options"),
    [("clarabel", {"max_iter": 2}), ("scs", {"max_iters": 3}), ("newton", {"max_iterations": 2})],
)
@pytest.mark.parametrize("branch", ["positive", "negative"])
def test_a_solver_that_stops_early_says_why(problem, solver, options, branch):
    found = snp.relax(problem, branch, solver, options=options)
    assert found.status in ("failed", "inaccurate")
    assert "option" in found.message
    assert found.message in repr(found)


def test_every_ending_but_optimal_has_a_message(lorenz):
    stages = snp.fit(lorenz[:50], 2).stages + snp.fit(lorenz[:50], 4, solver="newton").stages
    assert {str(stage.status) for stage in stages} == {"optimal", "infeasible", "diverged"}
    assert [bool(stage.message) for stage in stages] == [stage.status != "optimal" for stage in stages]
    short = snp.refine(snp.Problem(lorenz[:50], 4), np.zeros(31), options={"maxiter": 1})
    assert (short.status, short.iterations) == ("inaccurate", 1)
    assert "Maximum number of iterations" in short.message


@pytest.mark.parametrize(
    "solve",
    [
        lambda p: snp.relax(p, solver="newton"),
        lambda p: snp.relax(p, "negative", "newton"),
        lambda p: snp.relax(p),
        lambda p: snp.solve_exact(p),
        lambda p: snp.solve_exact(p, constraints=lambda theta: [theta[0] == 0]),
        lambda p: snp.solve_exact(p, shape=[snp.Moment([1, 0, 0], equals=1)]),
        lambda p: snp.refine(p, np.zeros(31)),
    ],
)
def test_history_ends_at_the_solution(problem, solve):
    found = solve(problem)
    history = found.history
    assert list(history) == ["iteration", "objective", "gradient_norm", "seconds"]
    assert (len(history) == 1) == ((found.solver, found.stage) == ("clarabel", "relax"))
    last = history.iloc[-1]
    assert last["objective"] == pytest.approx(
        found.relaxed_objective if found.stage == "relax" else found.objective
    )
    assert last["gradient_norm"] == pytest.approx(found.gradient_norm, abs=1e-6)
    assert history["seconds"].is_monotonic_increasing
    assert 0 <= history["seconds"].iloc[0] <= last["seconds"] <= found.seconds
    assert history["objective"].min() >= last["objective"] - 1e-8
    assert pickle.loads(pickle.dumps(found)).history.equals(history)


def test_global_history_closes_on_the_bound(problem):
    found = snp.solve_global(problem)
    assert found.history["lower_bound"].is_monotonic_increasing
    assert found.history["lower_bound"].iloc[-1] == pytest.approx(found.lower_bound)


@pytest.mark.parametrize("law", ["gamma", "standard_t", "lognormal"])
@pytest.mark.parametrize(("n", "order"), [(200, 5), (6000, 6)])
def test_cheap_steps_reach_the_kernels_optimum(law, n, order):
    rng = np.random.default_rng(0)
    problem = snp.Problem(getattr(rng, law)(3, size=(n, 3)), order, rng.exponential(size=n))
    # Signs given one by one go to the Newton kernel alone.
    found, expected = snp.solve_exact(problem), snp.solve_exact(problem, np.ones(n))
    assert found.status == "optimal"
    assert found.objective == pytest.approx(expected.objective, abs=1e-10)
    assert found.objective == pytest.approx(problem.objective(found.theta), abs=1e-11)
    assert_allclose(problem.gradient(found.theta) / np.sqrt(problem.q), 0, atol=1e-5)


def test_every_stage_has_the_same_penalty(lorenz, problem):
    expected = snp.solve_exact(problem, penalty=0.3)
    assert expected.objective > -0.68
    for found in (
        snp.refine(problem, snp.relax(problem, penalty=0.3)),
        snp.refine(problem, np.zeros(31), penalty=0.3, solver="newton"),
        snp.fit(lorenz[:100], 4, solver="newton", penalty=0.3).best,
    ):
        assert_allclose(found.theta, expected.theta, atol=1e-5)


def test_exact_programs_value_is_the_objective_times_the_samples(problem):
    assert snp.exact_program(problem).problem.solve("CLARABEL") / 100 == pytest.approx(-0.682510, abs=1e-6)


def test_a_users_theta_gets_the_status_that_it_earns(problem):
    best = snp.relax(problem, solver="newton").theta
    thetas = [best, best / 2, best * 50, None, [1.0], best * np.nan]
    found = [judged(problem, "positive", theta, solver="mine", seconds=2.0) for theta in thetas]
    assert [each.status for each in found] == ["optimal", "inaccurate", *["failed"] * 4]
    assert all(each.message and each.seconds == 2.0 for each in found[1:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": "osqp"}, "no exponential cone"),
        ({"solver": "clarabell"}, "Did you mean 'clarabel'"),
        ({"solver": None}, "Unknown solver"),
        ({"options": {"max_itre": 3}}, "max_itre"),
        ({"solver": "scs", "options": {"epsilon": 3}}, "epsilon"),
        ({"solver": "newton", "options": {"tol": 1}}, "tolerance"),
        ({"solver": "newton", "options": {"tolerance": 0}}, "positive"),
        ({"solver": "auto", "options": {"max_iter": 3}}, "name it"),
        ({"options": [1]}, "dict"),
    ],
)
def test_bad_solvers_and_options_are_refused(problem, arguments, message):
    with pytest.raises(snp.InputError, match=message):
        snp.relax(problem, **arguments)
