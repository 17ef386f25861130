"""Systems, runs and propagation."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy import stats
from scipy.stats import norm

import snpcvx as snp

pytestmark = pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning")


def total(x):
    return x.sum(axis=-1)


def test_lorenz_decays_along_its_axis():
    model = snp.systems.lorenz(duration=0.5, sigma=9, rho=20, beta=2)
    assert_allclose(model(inputs=[[0, 0, 1]]), [[0, 0, np.exp(-1)]], atol=1e-5)
    assert_allclose(model.trajectory(state=[0, 0, 1], points=3)[:, 2], np.exp([0, -0.5, -1]), atol=1e-5)


def test_circular_orbit_turns_a_quarter():
    model = snp.systems.two_body(duration=np.pi / 2, mu=1, j2=0, radius=0.5)
    assert_allclose(model([[1, 0, 0, 0, 1, 0]]), [[0, 1, 0, -1, 0, 0]], atol=1e-6)


def test_lagrange_point_stays_put():
    point = [[0.5 - 0.02, 3**0.5 / 2, 0, 0, 0, 0]]
    assert_allclose(snp.systems.three_body(duration=1, mu=0.02)(point), point, atol=1e-7)


def test_undamped_oscillator_is_harmonic():
    expected = [[np.cos(1), -np.sin(1)]]
    assert_allclose(snp.systems.van_der_pol(duration=1, mu=0)([[1, 0]]), expected, atol=1e-6)
    assert_allclose(snp.systems.van_der_pol(duration=1, mu="uncertain")([[1, 0, 0]]), expected, atol=1e-6)


@pytest.mark.parametrize("vectorized", [False, True])
def test_own_systems_take_parameters_from_the_last_columns(vectorized):
    options = {"parameters": 1, "vectorized": vectorized}
    decay = snp.systems.from_ode(rhs=lambda t, x, k: -k * x, duration=1, rtol=1e-9, atol=1e-11, **options)
    assert_allclose(decay([[3, 2]]), [[3 * np.exp(-2)]], rtol=1e-6)
    assert_allclose(snp.systems.from_map(step=lambda x, k: k * x, steps=3, **options)([[3, 2]]), [[24]])


@pytest.mark.parametrize("sampler", ["random", "sobol", "lhs", "importance"])
def test_sampler_gives_repeatable_weighted_runs(sampler):
    runs = snp.simulate(model=total, inputs=[norm(1), norm(2)], n=256, sampler=sampler, rng=1)
    assert isinstance(runs, snp.Runs)
    assert (len(runs), runs.inputs.shape, runs.names, runs.failures) == (256, (256, 2), None, ())
    assert_allclose(runs.outputs, runs.inputs.sum(axis=1, keepdims=True))
    assert runs.weights.sum() == approx(1)
    assert_allclose(runs.weights @ runs.inputs, [1, 2], atol=0.4)
    assert_array_equal(runs.inputs, snp.simulate(total, [norm(1), norm(2)], 256, sampler, rng=1).inputs)


def test_inputs_may_mix_every_kind_of_law(gaussian):
    laws = [stats.multivariate_normal([5, 6]), stats.Normal(), stats.poisson(3), norm(7, 0), gaussian]
    runs = snp.simulate(total, laws, 64, "sobol", rng=0)
    assert_allclose(runs.inputs.mean(axis=0), [5, 6, 0, 3, 7, 1, -1], atol=0.3)


def test_proposal_reaches_a_rare_event():
    runs = snp.simulate(np.copy, norm(), 2000, "importance", proposal=norm(5), rng=0)
    assert runs.probability(snp.Box([5], [None])).value == approx(norm.sf(5), rel=0.5)


@pytest.mark.parametrize(("name", "size"), [("simulate", "n"), ("propagate", "budget")])
def test_expensive_model_is_run_once_a_point(name, size, capsys):
    seen = []

    def model(x):
        seen.append(x.shape)
        return x.sum()

    call = {"model": model, "inputs": [norm(), norm()], size: 12, "rng": 1, "store": "runs.jsonl"}
    with ThreadPoolExecutor(1) as pool:
        getattr(snp, name)(**call, vectorized=False, executor=pool, progress=True, batch=4)
        assert pool.submit(int).result() == 0
    assert capsys.readouterr().out == ""
    getattr(snp, name)(**call, vectorized=False, jobs=1)
    assert seen == [(2,)] * 12
    assert len(snp.Runs.load(path="runs.jsonl")) == 12


def test_processes_give_the_same_runs():
    alone, shared = (snp.simulate(np.copy, norm(), 4, rng=1, jobs=jobs) for jobs in (1, 2))
    assert_array_equal(shared.outputs, alone.outputs)


def test_failed_runs_are_listed():
    def model(x):
        return pd.DataFrame({"height": np.where(x[:, 0] > 0, np.nan, x[:, 0])})

    with pytest.warns(snp.SnpWarning):
        runs = snp.simulate(model, norm(), 16, "sobol", rng=0)
    assert runs.names == ("height",)
    assert_array_equal(runs.failed, runs.inputs[:, 0] > 0)
    assert [failure.row for failure in runs.failures] == np.flatnonzero(runs.failed).tolist()
    first = runs.failures[0]
    assert_array_equal(first.input, runs.inputs[first.row])
    assert runs.to_frame()["failure"][first.row] == first.reason != ""
    again = snp.Runs(runs.inputs, runs.outputs, runs.weights, failures=runs.failures, names=["h"])
    assert (again.failures, again.names) == (runs.failures, ("h",))
    assert {"x0", "h", "weight", "failure"} <= set(again.to_frame())


def test_runs_count_their_outputs():
    x = norm.ppf((np.arange(20) + 0.5) / 20)
    runs = snp.Runs(inputs=x, outputs=x + 3, weights=np.ones(20))
    answer = runs.probability(region=snp.Box([3], [None]), level=0.9)
    assert (answer.value, answer.level) == approx((0.5, 0.9))
    assert 0 < answer.low < 0.5 < answer.high < 1
    assert_allclose(runs.to_frame()[["x0", "y0", "weight"]], np.c_[x, x + 3, np.full(20, 0.05)])
    assert_allclose(runs.density.mean, [3], atol=0.2)


def check_linear(result, count):
    """The result must be that of a sum of two standard normals, found through a surrogate."""
    assert isinstance(result, snp.Propagation)
    assert result.method.startswith("surrogate")
    assert result.errors[result.surrogate] < 0.01
    assert 0 < len(result.runs) <= count
    answer = result.probability(region=snp.HalfSpace([1], 1), level=0.9)
    assert (answer.value, answer.level) == approx((norm.cdf(0.5**0.5), 0.9), abs=0.01)
    assert answer.low <= answer.value <= answer.high


def test_propagate_learns_a_linear_model():
    result = snp.propagate(total, [norm(), norm()], budget=16, focus=snp.HalfSpace([1], 1), rng=1)
    check_linear(result, 16)
    assert_allclose(result.density.cov, [[2]], rtol=0.1)


def test_analyse_learns_a_linear_model():
    x = np.random.default_rng(0).normal(size=(30, 2))
    result = snp.analyse(
        inputs=x, outputs=total(x), weights=np.ones(30), distribution=[norm(), norm()], rng=1
    )
    check_linear(result, 30)


def test_outputs_unrelated_to_the_inputs_are_fitted_directly():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    result = snp.analyse(x, y)
    assert result.method.startswith("direct")
    assert result.surrogate is None
