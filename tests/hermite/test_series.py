from math import comb, factorial, sqrt

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import hermite_e
from numpy.testing import assert_allclose

from snpcvx.hermite import design
from snpcvx.hermite.algebra import rotate, substitute
from snpcvx.hermite.basis import basis, evaluate, project
from snpcvx.hermite.indices import count, multi_indices, positions
from snpcvx.hermite.integrals import LineForms, interval_mass, interval_matrix

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(("dim", "order"), [(1, 30), (3, 10), (6, 4), (20, 3), (2, 0)])
def test_multi_indices_are_complete_graded_and_ranked(dim, order):
    indices = multi_indices(dim, order)
    assert len(np.unique(indices, axis=0)) == comb(dim + order, order)
    assert np.all(np.diff(indices.sum(axis=1)) >= 0)
    assert indices.sum(axis=1).max() == order
    assert np.array_equal(positions(indices), np.arange(len(indices)))


@given(seeds, st.integers(1, 5), st.integers(0, 6))
def test_basis_and_its_contractions_match_numpy(seed, dim, order):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(dim, 7))
    tables = hermite_e.hermevander(z, order) / np.sqrt([factorial(k) for k in range(order + 1)])
    expected = np.array([np.prod(tables[np.arange(dim), :, a], axis=0) for a in multi_indices(dim, order)])
    series, weights = rng.normal(size=(len(expected), 2)), rng.normal(size=7)
    assert_allclose(basis(z, order), expected, atol=1e-11)
    assert_allclose(evaluate(series, z, order), series.T @ expected, atol=1e-10)
    assert_allclose(project(weights, z, order), expected @ weights, atol=1e-10)


@given(seeds, st.integers(1, 4), st.integers(1, 4), st.integers(0, 6))
def test_substitution_keeps_the_values(seed, dim, new_dim, order):
    rng = np.random.default_rng(seed)
    series, u = rng.normal(size=(count(dim, order), 2)), rng.normal(size=(new_dim, 5))
    matrix, offset = rng.normal(size=(dim, new_dim)), rng.normal(size=dim)
    expected = evaluate(series, offset[:, None] + matrix @ u, order)
    assert_allclose(
        evaluate(substitute(series, order, matrix, offset), u, order), expected, rtol=1e-8, atol=1e-8
    )


@given(seeds, st.integers(1, 3), st.integers(1, 5))
def test_stacked_rotations_keep_the_values(seed, dim, order):
    rng = np.random.default_rng(seed)
    series, u = rng.normal(size=(3, count(dim, order), 2)), rng.normal(size=(dim, 5))
    rotations = np.linalg.qr(rng.normal(size=(3, dim, dim)))[0]
    for old, new, rotation in zip(series, rotate(series, order, rotations), rotations, strict=True):
        assert_allclose(evaluate(new, u, order), evaluate(old, rotation @ u, order), atol=1e-10)


def test_rotation_keeps_the_norm_at_the_highest_order():
    series = np.random.default_rng(0).normal(size=(count(2, 30), 1))
    rotated = substitute(series, 30, np.array([[1, 1], [-1, 1]]) / sqrt(2), np.zeros(2))
    assert np.linalg.norm(rotated) == pytest.approx(np.linalg.norm(series), rel=1e-11)


@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (10, 11), (-21, -20), (0.3, 0.3 + 1e-9), (4, 4.01)])
@pytest.mark.parametrize("order", [3, 30])
def test_interval_integrals_match_mpmath(lower, upper, order):
    series = np.random.default_rng(order).normal(size=order + 1)

    def integrand(x):
        values = [0, 1]
        for n in range(order):
            values.append((x * values[-1] - mpmath.sqrt(n) * values[-2]) / mpmath.sqrt(n + 1))
        return mpmath.npdf(x) * mpmath.fdot(series.tolist(), values[1:]) ** 2

    with mpmath.workdps(25):
        size = integrand(mpmath.mpf(lower))
        pieces = mpmath.linspace(lower, upper, 4)
        expected = float(size * mpmath.quad(lambda x: integrand(x) / size, pieces, method="gauss-legendre"))
    ends = np.array([lower], float), np.array([upper], float)
    assert_allclose(interval_mass(series[:, None, None], *ends), expected, rtol=1e-10)
    forms = LineForms(series[None, :, None])
    assert_allclose(forms.between(*(each[None] for each in (*ends, ends[1] - ends[0]))), expected, rtol=1e-10)
    assert_allclose(
        series @ interval_matrix(*ends, order, ends[1] - ends[0])[0] @ series, expected, rtol=1e-10
    )


@pytest.mark.parametrize("min_degree", [1, 2])
def test_streamed_design_equals_the_stored_one(monkeypatch, min_degree):
    rng = np.random.default_rng(0)
    z, weights = rng.standard_t(5, size=(3, 7000)), rng.random(7000)
    matrix = basis(z, 7)[np.isin(multi_indices(3, 7).sum(axis=1), [0, *range(min_degree, 8)])]
    monkeypatch.setattr(design, "STORED_ENTRIES", 0)
    streamed, c = design.Design(z, 7, min_degree), rng.normal(size=(len(matrix), 2))
    assert_allclose(streamed.norms, np.linalg.norm(matrix, axis=0))
    assert_allclose(streamed.apply(c), c.T @ matrix, rtol=1e-8)
    assert_allclose(streamed.adjoint(weights), matrix @ weights, rtol=1e-8)
    assert_allclose(streamed.adjoint(z[:2]), matrix @ z[:2].T, rtol=1e-8)
    gram = matrix * weights @ matrix.T
    for precise in (True, False):
        assert_allclose(streamed.gram(weights, precise=precise), gram, atol=1e-12 * gram.max())
