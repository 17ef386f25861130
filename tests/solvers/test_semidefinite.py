import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import hermite_e
from scipy import special, stats

import snpcvx as snp


@pytest.mark.parametrize("seed", range(3))
def test_bound_matches_a_cvxpy_statement(seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.uniform(-1.5, 1.5, size=40), rng.dirichlet(np.ones(40))
    h = hermite_e.hermevander(x, 4) / np.sqrt(special.factorial(np.arange(5)))
    matrix = cp.Variable((5, 5), PSD=True)
    loss = -weights @ cp.log(cp.sum(cp.multiply(h @ matrix, h), axis=1))
    expected = cp.Problem(cp.Minimize(loss), [cp.trace(matrix) == 1]).solve(cp.CLARABEL)
    found = snp.solve_global(snp.Problem(x, 4, weights, min_degree=1, frame=([0], [[1]])))
    assert found.lower_bound == pytest.approx(expected, abs=1e-5)
    assert weights @ (stats.norm.logpdf(x) - found.density.logpdf(x)) == pytest.approx(found.objective)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 5), st.sampled_from([1e-5, 10.0]))
def test_bound_never_exceeds_any_objective(seed, dim, order, tolerance):
    rng = np.random.default_rng(seed)
    result = snp.fit(
        rng.standard_t(3, size=(60, dim)) + 4 * rng.integers(2, size=(60, 1)), order, solver="newton"
    )
    found = snp.solve_global(result.problem, tolerance=tolerance)
    others = [result.problem.objective(rng.normal(size=len(result.problem.q)))]
    assert found.lower_bound <= min(found.best.objective, found.objective, result.best.objective, *others)
    assert found.best.objective <= result.stages[1].objective + 1e-9
    assert found.status == "optimal"


def test_search_leaves_the_positive_cell_and_certifies_the_result():
    x = snp.Density.from_coefficients([[2]], [1.8]).rvs(2000, rng=0)
    problem = snp.Problem(x, 2, frame=([0], [[1]]))
    found = snp.solve_global(problem)
    assert found.best.objective < snp.solve_exact(problem).objective - 0.03
    assert found.best.theta == pytest.approx([1.8], abs=0.2)
    assert 0 <= found.gap < 1e-4


def test_global_fit_is_repeatable_and_keeps_its_bound(lorenz):
    first, second = (snp.fit(lorenz[:100], 6, method="global") for _ in range(2))
    assert np.array_equal(first.best.theta, second.best.theta)
    assert first.bound.lower_bound < first.best.objective < -0.950407 - 0.01
