import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp

NORMALS = [stats.norm(), stats.norm()]
NEGATIVE = snp.HalfSpace([1], 0)


def lognormal(x):
    return np.exp(0.3 * x[:, 0] + 0.4 * x[:, 1]) - 0.6


LOGNORMAL_NEGATIVE = stats.norm.cdf(np.log(0.6) / 0.5)


def four_branches(x):
    u, v = (x[:, 0] + x[:, 1]) / np.sqrt(2), x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * v**2 - np.abs(u), 7 / np.sqrt(2) - np.abs(v))


class Counted:
    def __init__(self, model):
        self.model, self.calls = model, 0

    def __call__(self, x):
        self.calls += len(x)
        return self.model(x)


def test_smooth_model_gives_its_law_from_forty_runs():
    model = Counted(lognormal)
    result = snp.propagate(model, NORMALS, 40)
    answer = pickle.loads(pickle.dumps(result)).probability(NEGATIVE)
    assert model.calls == len(result.runs) == 40
    assert result.method.startswith("surrogate")
    assert answer.low < LOGNORMAL_NEGATIVE < answer.high < answer.low + 0.005
    levels = np.array([0.01, 0.5, 0.99])
    assert_allclose(result.density.cdf(stats.lognorm(0.5).ppf(levels) - 0.6), levels, atol=1e-3)


def test_linear_model_of_a_singular_gaussian_gives_the_gaussian():
    inputs = stats.multivariate_normal([1, 2, 3], np.diag([4.0, 0, 9]), allow_singular=True)
    density = snp.propagate(lambda x: x @ [[1, 0], [1, 1], [1, 2]], inputs, 15).density
    assert density.n_components == 1
    assert_allclose(density.mean, [6, 8], atol=2e-3)
    assert_allclose(density.cov, [[13, 18], [18, 36]], rtol=2e-3)


def test_the_papers_box_from_a_hundred_runs():
    to_frame = np.column_stack([np.linalg.inv([[0.56, 0], [0.039, 0.1045]]), [0, 0]])
    centre = to_frame @ [-5.576, -8.128, 0]
    box = snp.Polytope(
        np.vstack([to_frame, -to_frame]), np.concatenate([centre + np.array([-0.5, 2]), [1, 0] - centre])
    )
    result = snp.propagate(snp.systems.lorenz(0.63), stats.multivariate_normal(np.ones(3), 0.09), 100)
    assert result.probability(box).value == pytest.approx(0.06380, abs=1e-3)
    assert result.density.probability(box) == pytest.approx(0.06380, abs=2e-3)


def test_chaos_is_fitted_directly():
    result = snp.propagate(snp.systems.lorenz(3), stats.multivariate_normal(np.ones(3), 25), 60)
    assert (result.method.split(":")[0], result.surrogate) == ("direct", None)
    points = result.runs.outputs
    assert np.array_equal(result.density.logpdf(points), snp.estimate(points).density.logpdf(points))


def test_focus_finds_all_four_branches_and_resumes_without_a_new_run(tmp_path):
    model = Counted(four_branches)
    results = [snp.propagate(model, NORMALS, 120, NEGATIVE, store=tmp_path / "runs.jsonl") for _ in range(2)]
    answer = results[1].probability(NEGATIVE)
    assert model.calls == 120
    # The value published with OpenTURNS' otbenchmark.
    assert answer.value == pytest.approx(2.22279507e-3, rel=0.05)
    assert answer.low < 2.22279507e-3 < answer.high


def test_a_random_model_keeps_its_scatter():
    rng = np.random.default_rng(1)
    result = snp.propagate(
        lambda x: x + [0, 0.08] * rng.normal(size=(len(x), 2)), [stats.uniform(-2, 4)], 300
    )
    assert result.surrogate is not None
    assert result.density.transform([[1, -1]]).cov ** 0.5 == pytest.approx(0.08, rel=0.15)


def test_failed_runs_are_counted_and_widen_the_interval():
    def fragile(x):
        return np.where(x[:, 0] > 1.3, np.nan, lognormal(x))

    with pytest.warns(snp.SnpWarning, match="runs failed"):
        result = snp.propagate(fragile, NORMALS, 64)
    answer = result.probability(NEGATIVE)
    assert np.array_equal(result.runs.failed, result.runs.inputs[:, 0] > 1.3)
    assert answer.high > LOGNORMAL_NEGATIVE + stats.norm.sf(1.3) - 0.01


def test_region_that_no_run_reached_warns():
    with pytest.warns(snp.SnpWarning, match="focus="):
        snp.propagate(lognormal, NORMALS, 20).probability(snp.Box([30], [None]))


@pytest.mark.parametrize("budget", [2, 5, 9, 13])
@pytest.mark.parametrize("focus", [None, snp.HalfSpace([1], 0.4)])
def test_tiny_budgets_are_kept(budget, focus):
    model = Counted(lognormal)
    assert len(snp.propagate(model, NORMALS, budget, focus).runs) == model.calls == budget


def test_focus_of_the_wrong_dimension_is_refused():
    with pytest.raises(snp.InputError, match="2-D"):
        snp.propagate(lognormal, NORMALS, 40, snp.Ball([0, 0], 1))


def test_model_for_one_run_is_not_mistaken_for_a_vectorised_one():
    with pytest.raises(snp.InputError, match="vectorized=False"):
        snp.propagate(lambda x: x[0] + x[1], NORMALS, 20)


def test_analyse_uses_runs_already_made():
    x = np.random.default_rng(0).normal(size=(150, 2))
    known = snp.analyse(x, pd.DataFrame({"y": lognormal(x)}), distribution=NORMALS)
    assert known.probability(NEGATIVE).value == pytest.approx(LOGNORMAL_NEGATIVE, abs=1e-3)
    assert known.density.names == ("y",)
    answer = snp.analyse(x, lognormal(x)).probability(NEGATIVE)
    assert answer.low < LOGNORMAL_NEGATIVE < answer.high
    assert answer.high - answer.low > 0.08


def test_analyse_notices_inputs_that_its_copula_cannot_describe():
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 300)
    x = np.column_stack([np.cos(angle), np.sin(angle)]) * np.linspace(0.9, 1.1, 300)[:, None]
    assert "does not reproduce" in snp.analyse(x, np.square(x).sum(axis=1)).method


def test_analyse_refuses_mismatched_tables():
    with pytest.raises(snp.InputError, match="as many rows"):
        snp.analyse(np.eye(20, 2), np.zeros(19))
    with pytest.raises(snp.InputError, match="one a column"):
        snp.analyse(np.eye(20, 2), np.arange(20), distribution=[stats.norm()])


def test_saturated_outputs_stay_on_their_limit():
    result = snp.propagate(lambda x: np.maximum(x.sum(axis=1), 0), NORMALS, 60)
    assert result.probability(NEGATIVE).value == pytest.approx(0.5, abs=0.02)
    assert result.probability(snp.Box([0], [None])).value == pytest.approx(1)


def test_flags_and_constants_are_counted_where_no_surrogate_is_trusted():
    result = snp.propagate(lambda x: np.c_[np.sin(40 * x[:, 0]), x[:, 1] > 0, np.ones(len(x))], NORMALS, 32)
    assert result.probability(snp.Box([-2, 1, 0], [None] * 3)).value == 0.5


def test_one_run_that_leaves_the_cloud_does_not_undo_the_surrogate():
    result = snp.propagate(lambda x: lognormal(x) + 30 * (x[:, 0] > 2.66), NORMALS, 256)
    assert result.surrogate is not None
    assert result.probability(NEGATIVE).value == pytest.approx(LOGNORMAL_NEGATIVE, abs=2e-3)
