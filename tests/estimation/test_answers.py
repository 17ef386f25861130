"""The questions that every result answers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import snpcvx as snp

GAUSSIAN = {"components": 1, "order": 0}


def runs_of(outputs, names=None):
    return snp.Runs(np.zeros(len(outputs)), outputs, np.ones(len(outputs)), names=names)


def two_outputs(x):
    return pd.DataFrame({"east": x[:, 0], "north": x[:, 0] + 2 * x[:, 1]})


@pytest.fixture(scope="module", params=["estimate", "simulate", "propagate"])
def result(request):
    inputs = [stats.norm(), stats.norm()]
    if request.param == "propagate":
        return snp.propagate(two_outputs, inputs, 30)
    runs = snp.simulate(two_outputs, inputs, 400, rng=0)
    return runs if request.param == "simulate" else snp.estimate(two_outputs(runs.inputs))


def test_every_result_gives_quantiles_by_name_or_position(result):
    answer = result.quantile(0.9, "north")
    assert answer == result.quantile(0.9, 1)
    assert answer.low <= answer.value <= answer.high
    assert answer.low <= stats.norm(0, 5**0.5).ppf(0.9) <= answer.high < answer.low + 1


def test_a_marginal_is_of_the_same_kind_and_gives_the_same_answers(result):
    north = result.marginal(["north"])
    assert type(north) is type(result)
    assert north.density.names == ("north",)
    assert north.probability(snp.Box([1], [None])) == result.probability(snp.Box([None, 1], [None, None]))
    assert result.marginal([1, 0]).density.names == ("north", "east")


def test_check_passes_a_density_that_fits(result):
    table = result.check()
    assert table["output"].tolist() == ["east", "north"]
    assert table["ok"].all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result: result.quantile(0.5), "position or its name"),
        (lambda result: result.quantile(0.5, [0, 1]), "position or its name"),
        (lambda result: result.quantile(99, 0), "0.99"),
        (lambda result: result.quantile(0.5, "nort"), "Did you mean 'north'"),
        (lambda result: result.quantile(0.5, 0, failed="inside"), "'below'"),
        (lambda result: result.marginal([]), "at least one"),
        (lambda result: result.probability(snp.Box([0], [1])), "2 outputs"),
        (lambda result: result.probability(snp.Ball([0, 0], 1), 95), "between 0 and 1"),
        (lambda result: result.probability(snp.Ball([0, 0], 1), failed="skip"), "'ignore'"),
    ],
)
def test_bad_questions_are_refused(result, ask, message):
    with pytest.raises(snp.InputError, match=message):
        ask(result)


@pytest.mark.filterwarnings("ignore:The evidence sets")
@given(st.integers(2, 300), st.floats(0.01, 0.99), st.integers(0, 99))
def test_quantile_limits_are_the_order_statistics(n, q, seed):
    x = np.random.default_rng(seed).standard_cauchy(n)
    answer, exact = runs_of(x).quantile(q), stats.quantile_test(x, p=q).confidence_interval(0.95)
    assert answer.value == np.quantile(x, q, method="inverted_cdf")
    assert [answer.low, answer.high] == [
        np.nan_to_num(exact.low, nan=-np.inf),
        np.nan_to_num(exact.high, nan=np.inf),
    ]


def test_a_quantile_beyond_the_samples_has_no_limit_and_says_so():
    with pytest.warns(snp.SnpWarning, match="no upper limit"):
        answer = snp.estimate(np.random.default_rng(0).normal(size=100), **GAUSSIAN).quantile(0.999)
    assert answer.low < answer.value < answer.high == np.inf


def test_a_biased_density_does_not_give_the_value():
    x = np.random.default_rng(0).exponential(size=2000)
    result = snp.estimate(x, **GAUSSIAN)
    answer = result.probability(snp.Box([None], [0.5]))
    assert result.density.cdf(0.5) < 0.33 < answer.low < 1 - np.exp(-0.5) < answer.high
    assert answer.value == pytest.approx(np.mean(x <= 0.5))
    assert result.quantile(0.05).value == pytest.approx(-np.log(0.95), abs=0.01)
    assert not result.check()["ok"][0]


def test_region_without_samples_warns_and_keeps_an_upper_limit():
    result = snp.estimate(np.random.default_rng(0).normal(size=100))
    with pytest.warns(snp.SnpWarning, match="No sample"):
        answer = result.probability(snp.Box([6], [7]))
    assert (answer.low, answer.high) == pytest.approx((0, 1 - 0.025 ** (1 / 100)))
    assert answer.value == result.density.probability(snp.Box([6], [7]))


@pytest.mark.parametrize(
    ("draw", "note"),
    [
        (lambda rng: rng.poisson(4, 600), "steps of 1"),
        (lambda rng: rng.poisson(4, 600) * 0.25, "steps of 0.25"),
        (lambda rng: np.sort(np.minimum(rng.normal(size=600), 1.0)), "exactly 1 in"),
        (lambda rng: np.minimum(rng.normal(size=600), 1.0), "exactly 1 in"),
        (lambda rng: np.where(rng.random(600) < 0.3, 1.0, rng.normal(size=600)), "exactly 1 in"),
    ],
)
def test_samples_on_the_boundary_are_counted_whole(draw, note):
    x = draw(np.random.default_rng(0))
    with pytest.warns(snp.SnpWarning, match=note):
        result = snp.estimate(x)
    assert result.probability(snp.Box([1], [None])).value == pytest.approx(np.mean(x >= 1))
    assert result.probability(~snp.HalfSpace([1], 0.999)).value == pytest.approx(np.mean(x >= 1))
    assert result.quantile(0.9).value in x
    assert note in result.check()["note"][0]


def test_outputs_may_be_many_constant_or_dependent():
    x = np.random.default_rng(0).normal(size=200)
    runs = runs_of(np.column_stack([np.ones(200), x[:, None] * np.arange(1, 300)]))
    assert runs.probability(snp.Box([None] * 300, [2] * 300)).value == pytest.approx(np.mean(299 * x <= 2))
    assert runs.quantile(0.5, 0) == snp.Quantile(1, 1, 1, 0.95)
    assert runs.marginal([0, 1, 2]).check()["ok"].tolist() == [False, True, True]
    with pytest.raises(snp.InputError, match="marginal"):
        _ = runs.density


def test_failed_runs_mean_what_the_user_says():
    runs, region = runs_of([*range(16), np.nan, np.nan, np.inf, np.nan]), snp.Box([12], [None])
    for failed, (hits, n) in {"ignore": (4, 16), "inside": (8, 20), "outside": (4, 20)}.items():
        answer = runs.probability(region, failed=failed)
        assert_allclose(
            [answer.value, answer.low, answer.high], [hits / n, *stats.binomtest(hits, n).proportion_ci()]
        )
    either = runs.probability(region)
    assert (either.low, either.high) == tuple(
        getattr(runs.probability(region, failed=side), end)
        for side, end in (("outside", "low"), ("inside", "high"))
    )
    assert [runs.quantile(0.5, failed=side).value for side in ("below", "ignore", "above")] == [5, 7, 9]


def test_runs_say_how_they_were_chosen():
    plain, weighted = (
        snp.simulate(np.copy, stats.norm(), 40, each, rng=0) for each in ("sobol", "importance")
    )
    assert (set(plain.kinds), set(weighted.to_frame()["kind"])) == ({"random"}, {"weighted"})
    focused = snp.propagate(np.copy, stats.norm(), 48, snp.Box([0], [None])).runs
    assert focused.kinds.tolist() == ["random"] * 24 + ["placed"] * 24


def test_runs_of_unknown_origin_may_be_a_chain_with_a_clock():
    rng = np.random.default_rng(0)
    runs = snp.Runs(rng.exponential(size=500).cumsum(), walk := rng.normal(size=500).cumsum(), np.ones(500))
    with pytest.warns(snp.SnpWarning, match="Markov chain"):
        answer = runs.probability(snp.Box([np.median(walk)], [None]))
    assert answer.high - answer.low > 0.5


def test_all_of_space_is_certain(result):
    everywhere = snp.Box([None] * 2, [None] * 2)
    assert result.probability(everywhere) == snp.Probability(1, 1, 1, 0.95)
    assert result.probability(~everywhere) == snp.Probability(0, 0, 0, 0.95)


def test_runs_that_all_failed_can_still_be_counted_as_inside():
    assert runs_of([np.nan] * 5).probability(snp.Box([0], [1]), failed="inside").value == 1


def test_a_tail_is_counted_where_the_density_spills_past_the_samples():
    x = np.random.default_rng(0).weibull(1.6, 100)
    result = snp.estimate(x, **GAUSSIAN)
    assert result.density.cdf(x.min()) > 0.04
    assert result.probability(snp.Box([None], [x.min()])).value == pytest.approx(0.01)
