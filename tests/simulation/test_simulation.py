import numpy as np
import pytest
from scipy import stats

from snpcvx._errors import InputError, SnpWarning
from snpcvx.density import Density
from snpcvx.simulation import simulate
from snpcvx.simulation.samplers import shifted_sobol_normals


@pytest.mark.parametrize(
    "inputs",
    [
        stats.multivariate_normal([1, 2], [4, 3]),
        [stats.norm(1, 2), stats.uniform(-1, 6)],
        Density.from_coefficients([[2, 0]], [0.0], mean=[1, 2], scale=np.diag([2, 3**0.5])),
    ],
)
def test_runs_follow_each_kind_of_inputs_and_their_seed(inputs):
    runs = simulate(lambda x: x.sum(axis=1), inputs, 4000, rng=0)
    np.testing.assert_allclose(runs.weights @ runs.inputs, [1, 2], atol=0.12)
    np.testing.assert_allclose(np.cov(runs.inputs.T), np.diag([4, 3]), atol=0.35)
    np.testing.assert_array_equal(runs.outputs[:, 0], runs.inputs.sum(axis=1))
    first, second = (simulate(np.copy, inputs, 1, rng=1).inputs for _ in range(2))
    assert first.shape == (1, 2)
    np.testing.assert_array_equal(first, second)


def test_model_that_works_in_place_leaves_the_inputs_alone():
    runs = simulate(lambda x: np.negative(x, out=x), [stats.norm()], 5, rng=0)
    np.testing.assert_array_equal(runs.outputs, -runs.inputs)
    assert not runs.outputs.flags.writeable


def test_failed_runs_are_kept_and_counted():
    with pytest.warns(SnpWarning, match="2 of 3 runs.*row 1"):
        assert len(simulate(lambda x: [0, np.nan, np.inf], [stats.norm()], 3, rng=0)) == 3


@pytest.mark.parametrize(
    ("model", "inputs", "sampler", "message"),
    [
        (np.transpose, [stats.norm()], "random", "one row a run"),
        (np.copy, [stats.norm], "random", "frozen"),
        (np.copy, ["normal"], "random", "not a distribution"),
        (np.copy, [stats.norm(), 3.0], "random", r"inputs\[1\].*norm\(3.0, 0\)"),
        (np.copy, [stats.norm(0, -1)], "random", "parameters"),
        (np.copy, [stats.norm()], "randon", "Did you mean 'random'"),
    ],
)
def test_bad_input_is_explained(model, inputs, sampler, message):
    with pytest.raises(InputError, match=message):
        simulate(model, inputs, 5, sampler, rng=0)


def test_shifted_sobol_points_fill_every_stratum_and_differ_between_calls():
    generator = np.random.default_rng(0)
    first, second = (stats.norm.cdf(shifted_sobol_normals(3, 256, generator)) for _ in range(2))
    assert (np.sort(np.floor(256 * first), axis=0) == np.arange(256)[:, None]).all()
    assert not np.isin(first, second).any()
