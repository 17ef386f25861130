"""A surrogate's intervals on outputs and events that do not suit it."""

import warnings

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats import norm

import snpcvx as snp

NORMALS = [norm(), norm()]


def above(limit):
    return snp.Box([limit], [None])


def assert_holds(answer, truth, *, within=None, width=None):
    assert answer.low <= truth <= answer.high, answer
    assert within is None or answer.value == pytest.approx(truth, rel=within)
    assert width is None or answer.high - answer.low < width * abs(truth)


@pytest.mark.parametrize("sign", [1, -1])
def test_skewed_output_of_one_sign_is_right_in_its_short_tail(sign):
    result, law = snp.propagate(lambda x: sign * np.exp(x @ [1.5, 0.8]), NORMALS, 40), stats.lognorm(1.7)
    assert "logarithm" in result.surrogate
    assert_holds(result.probability(snp.HalfSpace([sign], 0.03)), law.cdf(0.03), within=0.01, width=0.05)
    assert_holds(result.quantile(0.5 - sign * 0.49), sign * law.ppf(0.01), within=0.01, width=0.05)


def test_whole_outputs_keep_the_runs_on_a_threshold():
    laws = [stats.poisson(2), stats.poisson(3)]
    result = snp.propagate(lambda x: 0.1 * x.sum(axis=1), laws, 80)
    assert result.surrogate is not None
    assert_holds(result.probability(above(0.1 * 8)), stats.poisson(5).sf(7), within=0.01)
    assert result.quantile(0.9).value == 0.1 * stats.poisson(5).ppf(0.9)


def test_a_saturated_output_is_fitted_past_its_limit():
    result = snp.propagate(lambda x: np.minimum(x.sum(axis=1), 1.0), [norm()] * 4, 50)
    assert_holds(result.probability(above(1)), norm.sf(0.5), width=0.01)
    with pytest.warns(snp.SnpWarning, match="exactly 1 in"):
        assert result.density.sf(1.1) < 1e-3


def test_a_pile_inside_the_range_stays_a_pile():
    result = snp.propagate(lambda x: (s := x.sum(axis=1)) - np.clip(s, -0.7, 0.7), NORMALS, 100)
    assert_holds(result.probability(snp.Box([0], [0])), 2 * norm.cdf(0.7 / 2**0.5) - 1, within=0.15)


def test_one_of_hundreds_of_outputs_has_a_quantile():
    times = np.linspace(0, 2, 250)
    result = snp.propagate(lambda x: x[:, :1] * np.exp(-times), [stats.uniform(1, 2)], 25)
    assert_holds(result.quantile(0.95, 249), 2.9 * np.exp(-2), width=0.01)
    assert result.probability(snp.Box([None] * 250, [2] * 250)).value == pytest.approx(0.5, abs=0.01)


def test_a_chaotic_output_does_not_spoil_a_smooth_one():
    result = snp.propagate(lambda x: np.c_[np.sin(90 * x[:, 0] * x[:, 1]), x[:, 0]], NORMALS, 40)
    assert result.surrogate is None
    assert_holds(result.probability(snp.Box([None, 1], [None, None])), norm.sf(1), width=0.01)


def test_dependent_outputs_are_counted_where_no_surrogate_is_trusted():
    result = snp.propagate(lambda x: np.sin(90 * x[:, :1] * x[:, 1:]) * [1, -2], NORMALS, 50)
    assert_holds(result.probability(snp.Box([0, None], [None, 0])), 0.5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("levels", [[0.992, 0.008, 0], [0.5, 0.008, 0.492]])
def test_a_rare_level_gets_runs(levels, seed):
    law, shifts = stats.rv_discrete(values=([0, 1, 2], levels)), np.array([0, 9, 0.5])
    result = snp.propagate(lambda x: shifts[x[:, 0].astype(int)] + x[:, 1], [law, norm()], 45, rng=seed)
    assert 1 in result.runs.inputs[:, 0]
    assert_holds(result.probability(above(3)), levels @ norm.sf(3 - shifts), within=0.15)


def test_two_rare_flags_are_run_together():
    laws = [stats.bernoulli(0.05), stats.bernoulli(0.05), norm()]
    result = snp.propagate(lambda x: x[:, 2] + 10 * x[:, 0] * x[:, 1], laws, 60)
    assert_holds(result.probability(above(2.5)), 0.0025 + 0.9975 * norm.sf(2.5), within=0.2)


def test_a_level_that_no_run_had_is_left_open():
    x = np.column_stack([np.zeros(40), np.random.default_rng(0).normal(size=40)])
    result = snp.analyse(x, 9 * x[:, 0] + x[:, 1], distribution=[stats.bernoulli(0.03), norm()])
    with pytest.warns(snp.SnpWarning, match="values of input 0 were never run"):
        assert_holds(result.probability(above(1)), 0.03 + 0.97 * norm.sf(1))
    named = snp.analyse(
        x, 9 * x[:, 0] + x[:, 1], distribution={"gust": stats.bernoulli(0.03), "load": norm()}
    )
    with pytest.warns(snp.SnpWarning, match="values of input 'gust' were never run"):
        named.probability(above(1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:Only probes")
def test_a_rare_jump_is_found(seed):
    result = snp.propagate(lambda x: x.sum(axis=1) + 40 * (x[:, 1] < -2.55), NORMALS, 120, rng=seed)
    assert_holds(result.probability(above(20)), norm.cdf(-2.55))
    assert_holds(result.probability(snp.HalfSpace([1], -1)), 0.2347, within=0.1)


@pytest.mark.filterwarnings("ignore:Only probes")
@pytest.mark.parametrize(("dim", "truth"), [(1, 0.012), (2, 0.0385)])
def test_a_rare_flag_is_not_pinned_down_by_a_few_runs_that_raise_it(dim, truth):
    def trips(x):
        return 1.0 * (x.sum(axis=1) > np.sqrt(dim) * norm.isf(truth))

    for seed in range(12, 20):
        assert_holds(snp.propagate(trips, [norm()] * dim, 60, rng=seed).probability(above(0.5)), truth)


def test_a_run_that_nothing_explains_counts_in_the_error():
    x = np.random.default_rng(0).normal(size=(300, 2))
    y = x.sum(axis=1) + 90 * (np.arange(300) == 7)
    result = snp.analyse(x, y, distribution=NORMALS)
    assert min(result.errors.values()) > 0.9 * (90 / 300) / np.abs(y - y.mean()).mean()


def test_a_tail_that_only_probes_reached_warns():
    with pytest.warns(snp.SnpWarning, match="Only probes"):
        assert_holds(snp.propagate(np.copy, norm(), 30).probability(above(2.8)), norm.sf(2.8), width=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_focus_finds_a_branch_that_the_bulk_gives_no_hint_of(seed):
    def margin(x):
        return np.minimum(4.5 - x[:, 0], np.where(x[:, 1] > -3.6, 20, 20 + 100 * (x[:, 1] + 3.6)))

    failure = snp.HalfSpace([1], 0)
    answer = snp.propagate(margin, NORMALS, 160, failure, rng=seed).probability(failure)
    assert_holds(answer, 1 - norm.cdf(4.5) * norm.cdf(3.8))


def test_a_region_far_from_every_run_keeps_the_upper_limit_of_counting():
    region = above(60)
    for focus, advice in ((None, "focus="), (region, "raise the budget")):
        with pytest.warns(snp.SnpWarning, match=advice):
            answer = snp.propagate(lambda x: np.sin(x).sum(axis=1), NORMALS, 40, focus).probability(region)
        assert answer.value == 0 < 3 / 40 < answer.high


def test_failed_runs_mean_what_the_user_says():
    def model(x):
        return np.where(x[:, 1] > 1.2, np.nan, x[:, 0])

    with pytest.warns(snp.SnpWarning, match="runs failed"):
        result = snp.propagate(model, NORMALS, 100)
    p, lost = norm.sf(0.5), norm.sf(1.2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The runs do not cover")
        ignore, inside, outside, either = (
            result.probability(above(0.5), failed=failed)
            for failed in ("ignore", "inside", "outside", "either")
        )
    assert_holds(ignore, p, within=0.01)
    assert_holds(inside, p + (1 - p) * lost, within=0.1)
    assert_holds(outside, p * (1 - lost), within=0.1)
    assert (either.value, either.low, either.high) == (ignore.value, outside.low, inside.high)


def test_crashes_that_are_ignored_leave_the_interval_narrow():
    calls = iter(range(60))
    with pytest.warns(snp.SnpWarning, match="3 of 60 runs failed"):
        result = snp.propagate(
            lambda x: np.nan if next(calls) % 20 == 7 else x.sum(), NORMALS, 60, vectorized=False
        )
    assert_holds(result.probability(above(3), failed="ignore"), norm.sf(3 / 2**0.5), width=0.02)
    assert result.probability(above(3)).high > 3 / 60


def test_a_probe_that_fails_far_out_costs_only_the_inputs_around_it():
    with pytest.warns(snp.SnpWarning, match="runs failed"):
        result = snp.propagate(lambda x: np.where(x[:, 1] < -2.8, np.nan, x.sum(axis=1)), NORMALS, 50)
    assert set(result.runs.kinds[result.runs.failed]) == {"placed"}
    solved = integrate.quad(lambda v: norm.pdf(v) * norm.sf(1 - v), -2.8, 9)[0]
    assert_holds(result.probability(above(1), failed="inside"), solved + norm.cdf(-2.8), width=0.25)


def test_a_larger_budget_repeats_no_run(tmp_path):
    calls = []

    def model(x):
        calls.append(len(x))
        return np.exp(0.3 * x).sum(axis=1)

    results = [snp.propagate(model, NORMALS, budget, store=tmp_path / "runs.jsonl") for budget in (23, 60)]
    assert sum(calls) == 60
    assert "placed" in results[0].runs.kinds


def test_a_store_of_plain_sobol_runs_is_used_whole(tmp_path):
    stored = snp.simulate(np.copy, norm(), 50, "sobol", rng=0, store=tmp_path / "runs.jsonl")
    result = snp.propagate(np.copy, norm(), 50, store=tmp_path / "runs.jsonl")
    assert np.array_equal(result.runs.inputs, stored.inputs)


def test_a_random_model_may_have_a_shock_that_no_run_drew():
    answer = snp.propagate(lambda x, rng: x + 5 * (rng.random(x.shape) < 1e-9), norm(), 50).probability(
        above(2)
    )
    assert answer.high > norm.sf(2) + 0.03


def test_rounding_is_not_taken_for_the_surrogates_error():
    result = snp.propagate(lambda x: np.round(x.sum(axis=1), 1), NORMALS, 60)
    assert_holds(result.probability(above(2)), norm.sf(1.95 / 2**0.5), within=0.05, width=0.3)
