"""Every way of stopping short has a status, a message and a known state of the variables."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import snpcvx as snp

DISC = snp.KeepOut(snp.Ball([0, 0], 2), snp.Density.from_coefficients([[2, 0]], [0.0]), 1e-3)


class Case:
    def __init__(self, limit=50):
        self.x, self.other = cp.Variable(2), cp.Variable()
        cost = cp.norm(self.x - [0.6, 0.8]) + cp.square(self.other - 3)
        self.problem = cp.Problem(cp.Minimize(cost), [cp.abs(self.x) <= limit])

    def solve(self, **options):
        return snp.solve_keep_out(self.problem, [(self.x, DISC)], start=[[5, 0]], **options)

    def stop_short(self, match, **options):
        with pytest.warns(snp.SnpWarning, match=match) as caught:
            found = self.solve(**options)
        assert [str(each.message) for each in caught] == [found.message]
        if found.points:
            assert found.points[0] == pytest.approx(self.x.value)
            assert found.probabilities == (DISC.probability(self.x.value),)
            assert (found.objective, self.other.value) == pytest.approx((self.problem.objective.value, 3))
        else:
            assert (self.x.value, self.other.value, found.objective) == (None, None, np.inf)
        return found


def break_solver(monkeypatch, fault, calls):
    solve, count = cp.Problem.solve, itertools.count()

    def broken(problem, **options):
        if next(count) not in calls:
            return solve(problem, **options)
        if fault == "error":
            raise cp.SolverError("It broke.")
        y = cp.Variable()
        solve(other := cp.Problem(cp.Minimize(y), [y <= 0, y >= 1][: 1 + (fault == "infeasible")]), **options)
        problem.unpack(other.solution)

    monkeypatch.setattr(cp.Problem, "solve", broken)


@pytest.mark.parametrize("fault", ["error", "infeasible", "unbounded"])
@pytest.mark.parametrize(("first", "status"), [(1, "failed"), (2, "inaccurate"), (5, "inaccurate")])
def test_a_solver_that_breaks_down_leaves_the_best_design(monkeypatch, fault, first, status):
    break_solver(monkeypatch, fault, range(first, 1000))
    found = Case().stop_short("CLARABEL failed in iteration .* Try another solver")
    assert found.status == status
    assert (found.probabilities[0] <= 1.0001e-3) == (status == "inaccurate")


@pytest.mark.parametrize("call", [0, 1, 4])
def test_one_failed_solve_is_retried(monkeypatch, call):
    expected = Case().solve()
    break_solver(monkeypatch, "error", [call])
    found = Case().solve()
    assert (found.status, found.objective) == ("optimal", pytest.approx(expected.objective))


@pytest.mark.parametrize("caught", [snp.InputError, cp.SolverError])
def test_a_misspelt_solver_is_refused(caught):
    with pytest.raises(caught, match="Did you mean 'CLARABEL'"):
        Case().solve(solver="CLARABL")


def test_an_unfit_solver_leaves_no_design():
    case = Case()
    case.problem.solve(solver="CLARABEL")
    found = case.stop_short("OSQP failed.*CLARABEL", solver="OSQP")
    assert (found.status, found.points, found.iterations) == ("failed", (), 0)


def test_running_out_of_iterations_keeps_a_safe_design():
    found = Case().stop_short("Raise max_iterations", max_iterations=1)
    assert (found.status, found.iterations) == ("inaccurate", 1)
    assert found.probabilities[0] <= 1e-3


def test_no_room_ends_early_at_the_least_breach():
    found = Case(limit=1).stop_short("too high a chance.*no room")
    assert found.status == "failed"
    assert found.iterations < 10
    assert found.points[0] == pytest.approx([1, 1], abs=1e-3)


def test_conflicting_constraints_leave_no_design():
    case = Case(limit=-1)
    case.other.value = 1.0
    found = case.solve()
    assert (found.status, case.x.value, case.other.value) == ("infeasible", None, None)
    assert "even without the zones" in found.message


def test_a_parameter_without_a_value_is_refused():
    x = cp.Variable(2)
    with pytest.raises(snp.InputError, match="aim has no value"):
        snp.solve_keep_out(cp.Problem(cp.Minimize(cp.norm(x))), [(x - cp.Parameter(2, name="aim"), DISC)])


def test_the_message_is_optional():
    assert snp.KeepOutSolution(snp.Status.optimal, 0.0, (), (), 0).message == ""
