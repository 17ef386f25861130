"""The basis, derivatives and matrices that a Problem offers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import hermite_e
from numpy.testing import assert_allclose
from scipy import optimize, stats

import snpcvx as snp
from tests.reference import Reference


def correlated(seed, dim, order, **settings):
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, size=(60, dim)) @ (np.eye(dim) + rng.uniform(-0.4, 0.4, (dim, dim)))
    problem = snp.Problem(x, order, **settings)
    return x, problem, rng.normal(size=len(problem.q)) / np.sqrt(problem.q * len(problem.q))


def quotient(matrix, problem, theta):
    v = np.append(1, theta)
    return v @ matrix @ v / (1 + problem.q @ theta**2)


def test_basis_is_the_papers_hermite_products():
    x, problem, theta = correlated(0, 2, 4)
    z = np.linalg.solve(problem.scale, (x - problem.mean).T)
    first, second = (hermite_e.hermevander(row, 4) for row in z)
    expected = first[:, problem.indices[:, 0]] * second[:, problem.indices[:, 1]]
    assert_allclose(problem.basis(), expected, atol=1e-10)
    assert_allclose(problem.basis(x[:3]), expected[:3], atol=1e-10)
    assert problem.basis(np.empty((0, 2))).shape == (0, 12)
    relaxed = problem.q @ theta**2 - 2 * problem.weights @ np.log(abs(1 + problem.basis() @ theta))
    assert problem.relaxed_objective(theta) == pytest.approx(relaxed)


def test_basis_has_a_row_for_each_weight_and_pairs_columns_by_name():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"])
    problem = snp.Problem(table, 3, np.arange(20))
    assert_allclose(problem.basis(), problem.basis(table[["b", "a"]][1:]))


@pytest.mark.parametrize("size", [0.02, 1.0])
def test_derivatives_match_differences_whatever_the_signs(size):
    _, problem, theta = correlated(1, 2, 3, weights=np.arange(1, 61))
    theta = size * theta
    assert_allclose(
        problem.gradient(theta), optimize.approx_fprime(theta, problem.objective), rtol=1e-3, atol=1e-5
    )
    assert_allclose(
        problem.hessian(theta), optimize.approx_fprime(theta, problem.gradient), rtol=1e-3, atol=1e-4
    )


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 5), st.integers(1, 2))
def test_matrices_match_quadrature(seed, dim, order, min_degree):
    _, problem, theta = correlated(seed, dim, order, min_degree=min_degree)
    reference = Reference([(1.0, problem.indices, theta, problem.mean, problem.scale)])
    lower, upper = problem.mean - 2, problem.mean + 1
    inside = reference.box(lower, upper, 24)
    assert quotient(problem.mass_matrix(snp.Box(lower, upper)), problem, theta) == pytest.approx(
        inside, abs=1e-9
    )
    assert quotient(problem.mass_matrix(~snp.Box(lower, upper)), problem, theta) == pytest.approx(1 - inside)
    powers = np.random.default_rng(seed).integers(3, size=dim)
    expected = reference.expect(lambda x: (x**powers).prod(axis=1))
    assert quotient(problem.moment_matrix(powers), problem, theta) == pytest.approx(expected)


@pytest.mark.parametrize(
    "region",
    [
        snp.Ball([4, 4, 4], 2),
        ~snp.Ball([4, 4, 4], 25),
        snp.Ellipsoid([3, 4, 5], [[4, 1, 0], [1, 2, 0], [0, 0, 9]]),
        snp.HalfSpace([1, -1, 0], -30),
        snp.Polytope([[1, 1, 0], [-1, 0, 0], [0, -1, 0]], [8, 0, 0]),
        snp.Box([4, None, 2], [4 + 1e-9, None, 5]),
        snp.Box([25, 0, None], [26, 9, None]),
        snp.Box([None] * 3, [None] * 3),
        snp.Box([1, 1, 1], [1, 2, 2]),
        snp.Polytope([[1, 0, 0], [-1, 0, 0], [0, 1, 0]], [1, -2, 5]),
    ],
    ids=repr,
)
def test_mass_matrix_keeps_the_relative_accuracy_of_probability(region):
    _, problem, theta = correlated(2, 3, 3)
    expected = problem.density(theta).probability(region)
    assert quotient(problem.mass_matrix(region), problem, theta) == pytest.approx(expected, rel=1e-7, abs=0)


def test_four_directions_are_exact_for_a_whitened_box_and_else_sampled_with_a_warning():
    x, problem, theta = correlated(3, 4, 2)
    aligned = snp.Problem(x, 2, frame=([4] * 4, 2 * np.eye(4)))
    assert aligned.mass_matrix(snp.Box([4] * 4, [6] * 4))[0, 0] == pytest.approx(
        (stats.norm.cdf(1) - 0.5) ** 4
    )
    ball = snp.Ball(problem.mean, 4)
    with pytest.warns(snp.SnpWarning, match="sampled"):
        matrix = problem.mass_matrix(ball)
    assert quotient(matrix, problem, theta) == pytest.approx(
        problem.density(theta).probability(ball), rel=3e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.mass_matrix(snp.Ball([0], 1)), "1-D"),
        (lambda p: p.mass_matrix([0, 1]), "Expected a region"),
        (lambda p: p.moment_matrix([1]), "shape"),
        (lambda p: p.moment_matrix([-1, 0]), "whole number"),
        (lambda p: p.moment_matrix([300, 0]), "too large"),
        (lambda p: p.gradient([0.0]), "shape"),
        (lambda p: p.basis(np.zeros((4, 3))), "2-D"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(snp.InputError, match=message):
        call(correlated(0, 2, 3)[1])
