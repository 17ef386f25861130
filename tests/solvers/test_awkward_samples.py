import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpcvx as snp


def fitted(samples, order=4, **options):
    return snp.fit(samples, order, method="exact", **options).density


def hard_problem(seed):
    rng = np.random.default_rng(seed)
    dim = 1 + seed % 6
    order = rng.integers(2, [31, 15, 9, 6, 5, 4][dim - 1] + 1 - (dim == 1))
    n = rng.choice([dim + 8, 40, 200, 600])
    x = rng.standard_t(rng.choice([1, 2, 5, 50]), size=(n, dim))
    kind = seed // 6 % 5
    if kind == 1:
        x[dim + 1 :] = np.round(x[dim + 1 :])
    elif kind == 2:
        x[0] = 1e4 * rng.normal(size=dim)
    elif kind == 3:
        x = np.exp(np.clip(x, -8, 8))
    weights = np.exp(rng.normal(size=n) * rng.choice([1, 3])) if kind == 4 else None
    return x, order, weights


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_newton_never_fails_on_hard_problems(first):
    for seed in range(first, first + 50):
        x, order, weights = hard_problem(seed)
        result = snp.fit(x, order, weights, method="exact")
        relaxed, negative = (
            snp.relax(result.problem, branch, "newton") for branch in ("positive", "negative")
        )
        assert (result.best.status, relaxed.status) == ("optimal", "optimal"), seed
        assert negative.status in ("optimal", "infeasible"), seed
        assert snp.refine(result.problem, relaxed).objective == pytest.approx(
            result.best.objective, abs=1e-6
        ), seed
        if seed % 7 == 0:
            assert snp.refine(result.problem, negative).status in ("diverged", "infeasible"), seed
        assert np.isfinite(result.density.logpdf(x)).all(), seed


@pytest.mark.parametrize("seed", range(6))
def test_weights_over_many_decades_do_not_stall_newton(seed):
    x = np.random.default_rng(seed).normal(size=(500, 2)) * 3
    problem = snp.Problem(x, 6, np.exp(-(1 + seed) * np.square(x).sum(axis=1)), min_degree=1)
    assert snp.solve_exact(problem).status == "optimal"


def test_units_and_offsets_do_not_matter(lorenz):
    scale, offset = np.array([1e-9, 1e9, 1e-3]), np.array([0, 0, 1e6])
    found = fitted(lorenz * scale + offset).logpdf(lorenz * scale + offset) + np.log(scale).sum()
    assert_allclose(found, fitted(lorenz).logpdf(lorenz), atol=1e-5)


@pytest.mark.parametrize("convert", [np.float32, np.int64, list, pd.Series])
def test_other_containers_fit_as_float64(convert):
    x = np.random.default_rng(0).integers(0, 20, 50).astype(float)
    assert np.array_equal(fitted(convert(x)).logpdf(x), fitted(x).logpdf(x))


def test_doubled_weight_equals_repeated_row(lorenz):
    counts = np.random.default_rng(0).integers(0, 3, 100)
    expected = fitted(np.repeat(lorenz[:100], counts, axis=0)).logpdf(lorenz[:5])
    holed = np.where(counts[:, None] > 0, lorenz[:100], np.nan)
    assert_allclose(fitted(holed, weights=counts).logpdf(lorenz[:5]), expected, atol=1e-7)


def test_result_says_when_coefficients_outnumber_samples(lorenz):
    result = snp.fit(lorenz[:20], 6, method="exact")
    assert result.overparameterised
    assert "more coefficients than samples" in repr(result)
    assert not snp.fit(lorenz, 4, method="exact").overparameterised


def test_a_sample_far_outside_a_fixed_frame_fits():
    x = np.append(np.random.default_rng(0).normal(size=200), 1e4)
    result = snp.fit(x, 10, solver="newton", frame=([0], [[1]]))
    assert result.best.status == "optimal"
    assert np.isfinite(result.density.logpdf(x)).all()


@pytest.mark.parametrize("seed", range(10))
def test_dependent_columns_are_named_for_every_seed(seed):
    a, b, c = np.random.default_rng(seed).normal(size=(3, 50))
    with pytest.raises(snp.InputError, match="'a', 'c' and 'sum' are linearly dependent"):
        snp.Problem(pd.DataFrame({"a": a, "b": b, "c": 1e6 * c, "sum": 0.1 * a + c + 10.0**seed}))


X = np.random.default_rng(0).normal(size=(30, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": np.vstack([X, [[0, np.nan], [np.inf, 0]]])}, "in 2 rows, first in row 30"),
        ({"samples": np.column_stack([X, np.full(30, 0.1)])}, "Column 2 is constant"),
        ({"samples": X.T}, "transpose"),
        ({"samples": X[:2]}, "Too few rows"),
        ({"samples": []}, "not be empty"),
        ({"samples": [["a", "b"]]}, "real numbers"),
        ({"samples": X * 1j}, "real numbers"),
        ({"samples": X, "weights": -np.ones(30)}, "negative"),
        ({"samples": X, "weights": np.zeros(30)}, "all zero"),
        ({"samples": X, "weights": np.ones(3)}, r"shape \(30,\)"),
        ({"samples": X, "order": 31}, "limit of 30"),
        ({"samples": X, "order": 2.5}, "whole number"),
        ({"samples": X, "method": "exakt"}, "Did you mean 'exact'"),
        ({"samples": X, "order": 30, "frame": ([0, 0], 1e-9 * np.eye(2))}, "overflows"),
        ({"samples": np.zeros((100, 21))}, "limit of 20"),
        ({"samples": np.zeros((100, 10)), "order": 6}, "use order 5 or lower"),
        ({"samples": np.broadcast_to(0.0, (10**7 + 1, 2))}, "limit of 10,000,000"),
    ],
)
def test_impossible_input_names_its_cause(arguments, message):
    with pytest.raises(snp.InputError, match=message):
        snp.fit(**arguments)
