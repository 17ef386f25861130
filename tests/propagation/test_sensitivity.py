import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import bernoulli, multivariate_normal, norm, uniform

import snpcvx as snp
from snpcvx.propagation import pick_freeze
from snpcvx.simulation.inputs import as_inputs

WEIGHTS = np.array([0, 1, 4.5, 9])


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def sobol_g(x):
    return np.prod((np.abs(4 * x - 2) + WEIGHTS) / (1 + WEIGHTS), axis=1)


def of_a_product(variances):
    """Return the indices of a product of independent factors with mean 1."""
    whole = np.prod(1 + variances)
    return np.array([variances, variances * whole / (1 + variances)]) / (whole - 1)


def values(table, end=""):
    return table[[f"first{end}", f"total{end}"]].to_numpy().T


def holds(table, truth):
    return (values(table, "_low") <= np.add(truth, 1e-9)) & (
        np.subtract(truth, 1e-9) <= values(table, "_high")
    )


G_INDICES = of_a_product(1 / 3 / (1 + WEIGHTS) ** 2)
SLOPES = 1 / np.arange(1, 31)


@pytest.mark.parametrize(
    ("model", "inputs", "truth"),
    [
        (ishigami, [uniform(-np.pi, 2 * np.pi)] * 3, [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]]),
        (sobol_g, [uniform()] * 4, G_INDICES),
        (lambda x: x @ SLOPES, [norm()] * 30, [SLOPES**2 / (SLOPES @ SLOPES)] * 2),
    ],
)
def test_pick_freeze_matches_closed_forms(model, inputs, truth):
    law = as_inputs(inputs)
    found, _ = pick_freeze.indices(
        lambda at: model(at.inputs), law, law.blocks(), np.random.default_rng(0), 7e-4
    )
    assert found == pytest.approx(np.array(truth), abs=0.003)


def test_each_output_has_its_own_surrogate_and_a_fixed_input_no_share():
    def model(x):
        return {
            "sum": 1e9 + x[:, 0] + 2 * x[:, 2],
            "product": np.exp(0.8 * x[:, 0] + 0.5 * x[:, 2]) * x[:, 1],
        }

    table = snp.propagate(model, {"a": norm(), "fixed": norm(3, 0), "b": norm()}, 30).sensitivity()
    assert list(table)[:6] == ["output", "input", "first", "total", "total_low", "total_high"]
    assert list(zip(table.output, table.input, strict=True)) == [
        *itertools.product(["sum", "product"], ["a", "fixed", "b"])
    ]
    truth = np.hstack([[[0.2, 0, 0.8]] * 2, of_a_product(np.expm1(np.square([0.8, 0, 0.5])))])
    assert values(table) == pytest.approx(truth, abs=0.003)
    assert holds(table, truth).all()
    assert (values(table, "_high") - values(table, "_low")).max() < 0.01


def test_correlated_gaussian_inputs_are_grouped():
    # Equal eigenvalues let the covariance's factor mix the normals of the two blocks.
    cov = np.kron([[1, 0.6], [0.6, 1]], np.eye(2))
    result = snp.propagate(lambda x: x @ [1, 2, 1, -1], {"v": multivariate_normal(cov=cov)}, 20)
    table = result.sensitivity()
    assert list(table.input) == ["v[0], v[2]", "v[1], v[3]"]
    assert values(table) == pytest.approx(np.array([[3.2, 2.6]] * 2) / 5.8, abs=0.003)


def test_a_density_is_one_group_beside_a_flag():
    pair = snp.Density.from_coefficients([[2, 0]], [0.0], names=["east", "north"])
    table = snp.propagate(lambda x: x @ [1, 1, 2], [pair, bernoulli(0.5)], 20).sensitivity()
    assert list(table.input) == ["east, north", "x2"]
    assert values(table) == pytest.approx(np.array([[2, 1]] * 2) / 3, abs=0.003)


def test_inputs_that_all_depend_on_each_other_are_refused():
    result = snp.propagate(lambda x: x.sum(axis=1), multivariate_normal(cov=[[1, 0.5], [0.5, 1]]), 12)
    with pytest.raises(snp.InputError, match="x0, x1 have one joint distribution"):
        result.sensitivity()


@pytest.mark.filterwarnings("ignore:.*Rely on the intervals")
def test_intervals_of_a_poor_surrogate_hold_and_say_something():
    for seed in range(3):
        x = np.random.default_rng(seed).random((80, 4))
        table = snp.analyse(x, sobol_g(x), distribution=[uniform()] * 4).sensitivity()
        assert holds(table, G_INDICES).all()
        assert table.total_low[0] > table.total_high[3] - 0.1


def test_a_rough_model_gets_a_warning_and_no_confident_number():
    result = snp.propagate(lambda x: np.sin(1e4 * x[:, 0]), [uniform()] * 2, 30)
    with pytest.warns(snp.SnpWarning, match="only a guess"):
        assert holds(result.sensitivity(), [1, 0]).all()


def test_intervals_allow_for_a_law_that_was_estimated():
    held = []
    for seed in range(6):
        x = np.random.default_rng(seed).normal(size=(60, 3)) @ [[1, 0.8, 0], [0, 0.6, 0], [0, 0, 1]]
        table = snp.analyse(pd.DataFrame(x, columns=[*"abc"]), x @ [1, 1, 2]).sensitivity()
        assert list(table.input) == ["a, b", "c"]
        assert (table.total_high - table.total_low).max() < 0.5
        held.append(holds(table, np.array([3.6, 4]) / 7.6))
    assert np.mean(held) > 0.8


def test_dependence_without_correlation_is_refused():
    a, b = np.random.default_rng(0).uniform(-1, 1, (2, 80))
    x = np.column_stack([a, a**2 + 0.1 * b])
    with pytest.raises(snp.InputError, match="x0 and x1 depend on each other"):
        snp.analyse(x, x.sum(axis=1)).sensitivity()


def test_nothing_is_claimed_where_the_runs_leave_a_hole():
    x = np.random.default_rng(0).uniform(-0.5, 0.5, (40, 2))
    with pytest.warns(snp.SnpWarning, match="anything from 0 to 1"):
        table = snp.analyse(x, x.sum(axis=1), distribution=[norm()] * 2).sensitivity()
    assert (table.total_low.max(), table.total_high.min()) == (0, 1)


def test_scatter_of_a_random_model_widens_the_intervals():
    def model(x, rng):
        return x[0] + 2 * x[1] + 0.2 * rng.normal()

    with pytest.warns(snp.SnpWarning, match="random model"):
        table = snp.propagate(model, [norm()] * 2, 40, vectorized=False).sensitivity()
    assert holds(table, np.array([1, 4]) / 5.04).all()
    assert holds(table, np.array([1, 4]) / 5).all()


def test_a_constant_output_has_no_indices():
    result = snp.propagate(lambda x: {"y": x[:, 0], "c": np.full(len(x), 0.1)}, [norm()] * 2, 12)
    with pytest.warns(snp.SnpWarning, match="'c' are NaN"):
        assert result.sensitivity().total.tolist() == pytest.approx(
            [1, 0, np.nan, np.nan], abs=0.003, nan_ok=True
        )
    with pytest.raises(snp.InputError, match="no variance"):
        result.marginal("c").sensitivity()


def test_too_few_runs_and_a_bad_level_are_refused():
    result = snp.propagate(lambda x: x, [norm()], 4)
    with pytest.raises(snp.InputError, match="no surrogate"):
        result.sensitivity()
    with pytest.raises(snp.InputError, match="level must"):
        result.sensitivity(95)
