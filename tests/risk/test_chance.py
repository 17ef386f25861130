import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import snpcvx as snp
from snpcvx.risk.chance import _tail_bound, chance_constraint, joint_chance_constraint

SKEWED = snp.Density.from_coefficients(
    [[2, 1], [3, 0]], [0.2, 0.1], [0.5, -1], [[1, 0], [0.5, 2]], ["a", "b"]
)
NORMAL = snp.Density.from_coefficients([[2]], [0.0])
FACES, LIMITS = np.vstack([np.eye(2), -np.eye(2)]), np.full(4, 30.0)


def maximise(objective, constraints):
    return cp.Problem(cp.Maximize(objective), constraints).solve(solver="CLARABEL")


def test_active_constraint_has_the_risk_asked_for_by_quadrature():
    x = cp.Variable(2)
    maximise(x[0], [x[1] == 1, chance_constraint(x, [1, 2], 3, noise=SKEWED, risk=0.01)])
    gap = 3 - x.value @ [1, 2]
    beyond = integrate.cubature(
        lambda u: SKEWED.pdf(np.column_stack([u[:, 0], (gap + u[:, 1] - u[:, 0]) / 2])) / 2,
        [-12, 0],
        [12, 50],
    )
    assert beyond.estimate == pytest.approx(0.01, abs=1e-8)


@settings(max_examples=4)
@given(st.floats(-12, -0.1), st.sampled_from([-3.0, 0.5]))
def test_scalar_margin_is_the_gaussian_quantile(exponent, normal):
    x, bound = cp.Variable(), cp.Variable()
    least = -maximise(-bound, [x == 1, chance_constraint(x, normal, bound, NORMAL, 10**exponent)])
    assert least == pytest.approx(normal + abs(normal) * stats.norm.isf(10**exponent), abs=1e-6)


def test_each_row_gets_its_own_bound():
    x = cp.Variable((3, 1))
    maximise(cp.sum(x), [chance_constraint(x, [1], [1, 2, 3], NORMAL, 0.1)])
    assert x.value[:, 0] == pytest.approx(np.array([1, 2, 3]) - stats.norm.isf(0.1), abs=1e-6)


def test_given_shares_are_the_risks_of_active_faces():
    x = cp.Variable(2)
    maximise(cp.sum(x), joint_chance_constraint(x, np.eye(2), [0, 0], SKEWED, 0.04, shares=[3, 1]))
    assert [SKEWED.marginal(i).sf(-x.value[i]) for i in range(2)] == pytest.approx([0.03, 0.01], rel=1e-5)


def test_optimised_shares_use_the_risk_that_equal_ones_waste():
    x, spent = cp.Variable(2), {}
    for shares in ("equal", "optimised"):
        maximise(cp.sum(x), joint_chance_constraint(x, FACES, LIMITS, SKEWED, 1e-6, shares=shares))
        spent[shares] = SKEWED.probability(~snp.Polytope(FACES, LIMITS - FACES @ x.value)) / 1e-6
    assert spent["equal"] <= 0.5001
    assert 0.97 < spent["optimised"] <= 1


@pytest.mark.parametrize(("place", "width", "mass"), [(4, 0.02, 5e-3), (50, 1, 1e-4), (2.5, 1e-4, 2e-3)])
def test_tail_bound_holds_over_bumps(place, width, mass):
    line = snp.Density.mixture([NORMAL, NORMAL.transform(width, place)], [1 - mass, mass])
    slack = cp.Parameter()
    bound, start = _tail_bound(slack, line, 0.01, 1e-4)
    for value in np.append(np.linspace(start, 3 * place, 40), place + width * np.linspace(-4, 4, 33)):
        slack.value = value
        tail = (1 - mass) * stats.norm.sf(value) + mass * stats.norm.sf(value, place, width)
        assert value < start or bound.value >= tail / 0.01
    assert bound.value < 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": cp.Variable(3)}, r"shape \(2,\)"),
        ({"x": cp.Variable((2, 1))}, r"not \(2, 1\)"),
        ({"x": cp.square(cp.Variable(2)), "normal": [1, -1]}, "not convex"),
        ({"normal": [0, 0]}, "zero normal"),
        ({"normal": [1]}, "normal must have shape"),
        ({"normal": pd.Series({"b": 1, "a": 0})}, "labelled"),
        ({"bound": [1, 2]}, "joint_chance_constraint"),
        ({"bound": np.nan}, "finite"),
        ({"noise": stats.norm()}, "must be a Density"),
        ({"risk": 1}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"x": cp.Variable(2), "normal": [1, 0], "bound": 1, "noise": SKEWED, "risk": 0.1}
    with pytest.raises(snp.InputError, match=message):
        chance_constraint(**arguments | change)


@pytest.mark.parametrize(
    ("bounds", "shares", "message"),
    [(LIMITS, "optimized", "Did you mean"), (LIMITS, [1, 0, 1, 1], "Share 1"), ([1, 2], "equal", "4 rows")],
)
def test_bad_joint_arguments_are_refused(bounds, shares, message):
    with pytest.raises(snp.InputError, match=message):
        joint_chance_constraint(cp.Variable(2), FACES, bounds, SKEWED, 0.1, shares=shares)
