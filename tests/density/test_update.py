import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp
from tests.reference import box_rule, random_reference


@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), sensors=st.integers(1, 3), components=st.integers(1, 2))
def test_update_and_evidence_match_quadrature(dim, seed, sensors, components):
    reference, rng = random_reference(seed, dim, 3, components), np.random.default_rng(seed)
    matrix, noise = rng.uniform(-1, 1, (sensors, dim)) / reference.units, 2 * np.eye(sensors) + 0.5
    y = matrix @ reference.centre + rng.normal(size=sensors)
    x, w = box_rule(
        reference.centre - 8.5 * reference.units,
        reference.centre + 8.5 * reference.units,
        [200, 120, 76][dim - 1],
    )
    joint = reference.pdf(x) * stats.multivariate_normal(y, noise).pdf(x @ matrix.T)
    posterior, likely = reference.density.update(y, matrix, noise), np.argsort(joint)[-500::100]
    assert np.exp(reference.density.log_evidence(y, matrix, noise)) == pytest.approx(w @ joint, rel=1e-8)
    assert_allclose(posterior.pdf(x[likely]), joint[likely] / (w @ joint), rtol=1e-8)
    assert_allclose(posterior.mean, w * joint @ x / (w @ joint), rtol=1e-8)


def test_a_precise_measurement_tends_to_the_conditional():
    p = random_reference(0, 2, 5, 2, units=False).density
    assert_allclose(
        p.update(2.5, [0, 1], 1e-20).marginal(0).pdf([2, 3]), p.conditional({1: 2.5}).pdf([2, 3]), 1e-8
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [[1, 0]], 1), "one value a row"),
        ((1, [[1, 0, 0]], 1), "matrix"),
        ((1, [[1, 0]], -1), "positive definite"),
        ((np.nan, [[1, 0]], 1), "finite"),
        ((1e200, [[1, 0]], 1), "zero at"),
    ],
)
def test_impossible_updates_are_refused(arguments, message):
    with pytest.raises(snp.InputError, match=message):
        random_reference(0, 2).density.update(*arguments)


def test_a_labelled_matrix_is_aligned_by_name():
    p = snp.Density.from_coefficients([[2, 0]], [0.0], scale=np.diag([1, 10]), names=["a", "b"])
    matrix = pd.DataFrame({"b": [0], "a": [1]})
    assert_allclose(p.update(2, matrix, 1).mean, [1, 0], atol=1e-12)
    assert_allclose(p.transform(matrix).cov, [[1]])
