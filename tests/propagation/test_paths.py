import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import snpcvx as snp
from snpcvx.estimation.tally import Tally
from snpcvx.propagation.paths import emulator
from snpcvx.propagation.paths.evidence import CountedLimits

TIMES = np.linspace(0, 2, 9)
START = [stats.norm(1, 0.2), stats.norm(0, 0.1)]


def swing(x, times=TIMES):
    """The oscillator x'' = -x, whose states are Gaussian at every time."""
    a, b, cos, sin = x[:, :1], x[:, 1:2], np.cos(times), np.sin(times)
    return np.stack([a * cos + b * sin, b * cos - a * sin], axis=2)


def position(time):
    return stats.norm(np.cos(time), np.hypot(0.2 * np.cos(time), 0.1 * np.sin(time)))


def above(limit, states=2):
    return snp.Box([limit] + [None] * (states - 1), [None] * states)


def holds(found, truth, width=1.0):
    return found.low <= truth <= found.high <= found.low + width


def quietly():
    return warnings.catch_warnings(action="ignore", category=snp.SnpWarning)


@pytest.fixture(scope="module")
def tube():
    return snp.propagate_paths(swing, START, 60, times=TIMES)


def test_a_time_answers_as_a_propagation(tube):
    late = tube.at(1.5)
    assert isinstance(late, snp.Propagation)
    assert tube.method.startswith("surrogate") and len(tube.runs) == 60
    assert holds(late.probability(above(0.2)), position(1.5).sf(0.2), 0.004)
    assert holds(late.quantile(0.9, 0), position(1.5).ppf(0.9), 0.003)
    assert late.marginal(0).density.logpdf([0.1])[0] == pytest.approx(position(1.5).logpdf(0.1), abs=0.01)
    assert late.predict([1.1, 0.05]) == pytest.approx(swing(np.array([[1.1, 0.05]]))[0, 6])
    shares = np.square([0.2 * np.cos(1.5), 0.1 * np.sin(1.5)]) / position(1.5).var()
    assert late.marginal(0).sensitivity()["total"].tolist() == pytest.approx(shares, abs=0.015)


def test_runs_hold_the_last_states_of_the_paths(tube):
    assert np.array_equal(tube.paths, swing(tube.runs.inputs))
    assert np.array_equal(tube.runs.outputs, tube.paths[:, -1])
    assert np.array_equal(tube.marginal(1).paths[..., 0], tube.paths[..., 1])


def test_bands_hold_the_true_quantiles_within_finite_limits(tube):
    table = tube.marginal(0).quantiles([0.01, 0.5, 0.99])
    assert list(table.columns) == ["time", "output", "level", "value", "low", "high"]
    truth = position(table["time"]).ppf(table["level"])
    assert len(table) == 27
    assert table["value"].to_numpy() == pytest.approx(truth, abs=0.003)
    assert ((table["low"] <= truth) & (truth <= table["high"])).mean() > 0.9
    assert np.isfinite(table[["low", "high"]]).all(axis=None)


def test_entry_and_its_time_match_monte_carlo(tube):
    region = snp.Box([None, None], [0.9, -0.5])
    paths = swing(np.random.default_rng(0).normal([1, 0], [0.2, 0.1], (400_000, 2)))
    inside = (paths[..., 0] <= 0.9) & (paths[..., 1] <= -0.5)
    assert tube.probability(region, end=0.5).value == pytest.approx(
        inside[:, :3].any(axis=1).mean(), abs=0.003
    )
    assert tube.probability(region, start=0.75, end=0.8).value == pytest.approx(
        inside[:, 3].mean(), abs=0.003
    )
    table = tube.first_entry(region, start=0.2, end=1)
    assert table["time"].tolist() == [0.25, 0.5, 0.75, 1]
    expected = np.maximum.accumulate(inside[:, 1:5], axis=1).mean(axis=0)
    assert table["value"].to_numpy() == pytest.approx(expected, abs=0.004)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(0.3, 0.9), st.integers(1, 3))
def test_a_longer_window_is_no_less_likely_to_be_entered(tube, limit, k):
    region = snp.Box([None, None], [None, -limit])
    with quietly():
        short, long = (tube.probability(region, end=TIMES[j]).value for j in (k, k + 2))
    assert short <= long + 1e-3


def test_region_that_paths_step_over_is_warned_of(tube):
    with pytest.warns(snp.SnpWarning, match="between two of those"):
        tube.probability(snp.Box([0.3, None], [0.31, None]))


def test_chaos_is_learnt_from_its_steps():
    times = np.linspace(0, 3, 31)
    tube = snp.propagate_paths(snp.systems.lorenz().paths(times), [stats.norm(1, 5)] * 3, 40)
    assert "one pooled step" in tube.method
    # The reference counts four million runs of the model, and is good to 2e-5.
    found = tube.at(3).probability(snp.Box([0, None, 30], [None] * 3))
    assert holds(found, 0.07438, 0.03)
    assert found.value == pytest.approx(0.07438, abs=0.002)


@pytest.mark.parametrize("declared", [True, False])
def test_process_noise_falls_back_to_the_runs(declared):
    own = np.random.default_rng(1)

    def walk(x, rng):
        return x + np.cumsum(0.2 * rng.normal(size=(len(x), len(TIMES))), axis=1)

    tube = snp.propagate_paths(walk if declared else lambda x: walk(x, own), stats.norm(), 80, times=TIMES)
    assert tube.method.startswith("direct") and "process noise" in tube.method
    found, counted = tube.at(2).probability(above(1, 1)), tube.runs.probability(above(1, 1))
    assert (found.low, found.high) == (counted.low, counted.high)
    assert holds(found, stats.norm(0, np.hypot(1, 0.6)).sf(1))


def test_paths_that_no_form_predicts_are_counted():
    times = [0, 1, 2]
    tube = snp.propagate_paths(lambda x: np.sin(x * [1, 1e3, 1e6]), stats.norm(), 40, times=times)
    assert tube.method.startswith("direct: the best form")
    assert holds(tube.at(2).probability(above(0.5, 1)), 1 / 3)
    assert holds(tube.probability(above(0.5, 1), start=1), 5 / 9)


def throw(x):
    """Height and range of a ball, until it lands."""
    paths = np.stack([x[:, :1] * TIMES - 5 * TIMES**2, x[:, 1:] * TIMES], axis=2)
    return np.where(paths[..., :1] < 0, np.nan, paths)


@pytest.fixture(scope="module")
def thrown():
    return snp.propagate_paths(throw, [stats.uniform(5, 4), stats.norm(3, 0.5)], 80, times=TIMES)


def test_a_path_that_has_ended_enters_nothing(thrown):
    assert not thrown.runs.failures and "80 of the paths end early" in thrown.method
    last = np.array([1.0, 1.25, 1.5, 1.75])
    truth = np.array([1.25, 1.25, 1.25, 0.25]) / 4 @ stats.norm(3, 0.5).sf(4.5 / last)
    assert holds(thrown.probability(snp.Box([None, 4.5], [None, None])), truth, 0.1)
    with quietly():
        assert thrown.probability(snp.Box([None, None], [-0.2, None])).value == 0


def test_a_time_describes_the_paths_still_going(thrown):
    late, high = thrown.at(1.5), above(1.5)  # They are thrown at over 7.5, and the high ones at over 8.5.
    assert "paths have ended" in late.method
    assert holds(late.probability(high, failed="ignore"), 1 / 3, 0.25)
    assert holds(late.probability(high, failed="outside"), 1 / 8, 0.06)
    assert late.probability(high).high > 0.7
    with pytest.raises(snp.InputError, match="Every path has ended"):
        thrown.at(2)
    with quietly():
        assert thrown.quantiles(0.5, times=[1, 2], failed="ignore")["value"].isna().tolist() == [0, 0, 1, 1]


def test_failed_runs_widen_the_interval():
    def model(x):
        paths = swing(x)
        paths[x[:, 1] > 0.13, 3] = np.nan  # A gap is no end.
        return paths

    with pytest.warns(snp.SnpWarning, match="runs failed"):
        tube = snp.propagate_paths(model, START, 50, times=TIMES)
    assert np.array_equal(np.isnan(tube.paths).all(axis=(1, 2)), tube.runs.inputs[:, 1] > 0.13)
    with quietly():
        found = tube.at(1).probability(above(0.5))
    assert holds(found, position(1).sf(0.5)) and found.high - found.low > 0.05


def named(x):
    return dict(zip(("x", "v"), np.moveaxis(swing(x), 2, 0), strict=True))


@pytest.mark.parametrize(
    ("model", "vectorized", "names"),
    [
        (named, True, ("x", "v")),
        (lambda x: list(swing(x)), True, None),
        (lambda x: swing(x[None])[0], False, None),
        (lambda x: pd.DataFrame(swing(x[None])[0], columns=["x", "v"]), False, ("x", "v")),
        (lambda x: {key: each[0] for key, each in named(x[None]).items()}, False, ("x", "v")),
    ],
)
def test_every_form_of_output_gives_the_same_paths(model, vectorized, names):
    tube = snp.propagate_paths(model, START, 6, times=TIMES, vectorized=vectorized)
    assert np.array_equal(tube.paths, swing(tube.runs.inputs))
    assert tube.names == tube.at(1).runs.names == names


def test_a_short_path_has_ended():
    tube = snp.propagate_paths(
        lambda x: np.ones(3 + (x[0] > 0)), stats.norm(), 4, times=TIMES, vectorized=False
    )
    assert np.array_equal(np.isfinite(tube.paths[..., 0]).sum(axis=1), 3 + (tube.runs.inputs[:, 0] > 0))
    with pytest.warns(snp.SnpWarning, match="Every path ends after 8 of the 9"):
        snp.propagate_paths(lambda x: x * TIMES[1:], stats.norm(), 4, times=TIMES, vectorized=False)


def test_store_resumes_and_a_larger_budget_repeats_no_run(tmp_path):
    calls, store, inputs = [], tmp_path / "runs.jsonl", [stats.uniform(5, 4), stats.norm(3, 0.5)]

    def model(x):
        calls.append(len(x))
        return throw(x)

    first = snp.propagate_paths(model, inputs, 12, times=TIMES, store=store)
    more = snp.propagate_paths(model, inputs, 18, times=TIMES, store=store)
    assert sum(calls) == 18
    assert np.array_equal(more.paths[:12], first.paths, equal_nan=True)
    with quietly(), pytest.raises(snp.InputError, match="not paths at these times"):
        snp.propagate_paths(model, inputs, 20, times=2 * TIMES, store=store)
    assert sum(calls) == 18


def test_worker_processes_give_the_same_paths():
    model = snp.systems.van_der_pol(2).paths(TIMES)
    alone, shared = (snp.propagate_paths(model, START, 6, jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(alone.paths, shared.paths)


def test_runs_made_elsewhere():
    x = np.random.default_rng(0).normal([1, 0], [0.2, 0.1], (60, 2))
    known = snp.analyse_paths(x, swing(x), TIMES, distribution=START, names=["x", "v"])
    assert holds(known.at(1).quantile(0.5, "x"), np.cos(1), 0.003)
    unknown = snp.analyse_paths(x, named(x), TIMES).at(1).probability(above(0.5))
    assert holds(unknown, position(1).sf(0.5)) and unknown.high - unknown.low > 0.2


def test_runs_that_cover_too_little_are_warned_of():
    x = np.random.default_rng(0).normal([1, 0], [0.05, 0.1], (60, 2))
    with pytest.warns(snp.SnpWarning, match="do not cover"):
        found = snp.analyse_paths(x, swing(x), TIMES, distribution=START).at(1).probability(above(0.5))
    assert found.high - found.low > 0.3


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (swing, {"times": None}, "need their times"),
        (swing, {"times": TIMES[::-1]}, "must increase"),
        (swing, {"times": [0.0]}, "at least 2"),
        (swing, {"times": TIMES[1:]}, "8 times need"),
        (lambda x: swing(x).swapaxes(1, 2), {}, "9 times need"),
        (lambda x: swing(x[None])[0].T, {"vectorized": False}, "needs transposing"),
        (lambda x: np.nan * swing(x), {}, "No run gave a path"),
        (lambda x: "paths", {}, "unusable"),
        (snp.systems.van_der_pol(1).paths(2 * TIMES), {}, "other times"),
    ],
)
def test_bad_calls_are_refused(model, options, message):
    with pytest.raises(snp.InputError, match=message):
        snp.propagate_paths(model, START, 12, **{"times": TIMES} | options)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda tube: tube.at(0.3), "nearest that they do are 0.25 and 0.5"),
        (lambda tube: tube.probability(above(0), start=0.3, end=0.4), "No reported time"),
        (lambda tube: tube.probability(above(0, 3)), "2 states"),
        (lambda tube: tube.first_entry(above(0), failed="never"), "failed"),
        (lambda tube: tube.quantiles([1, 50]), "between 0 and 1"),
    ],
)
def test_bad_questions_are_refused(tube, ask, message):
    with pytest.raises(snp.InputError, match=message):
        ask(tube)


@pytest.mark.parametrize(("share", "seed"), [(0.15, 0), (0.03, 1)])
def test_ends_that_no_rule_predicts_are_counted(share, seed):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(100, 1))
    lengths = np.where(generator.random((100, 1)) < share, generator.integers(1, 9, (100, 1)), 9)
    tube = snp.analyse_paths(
        x, np.where(np.arange(9) < lengths, x * (1 + TIMES), np.nan), TIMES, distribution=stats.norm()
    )
    truth = (1 - share) * stats.norm.sf(0.5)
    assert holds(tube.at(2).probability(above(1.5, 1), failed="outside"), truth)
    assert holds(tube.probability(above(1.5, 1), start=2), truth)


def test_runs_that_are_not_fitted_still_test_the_fit(monkeypatch):
    monkeypatch.setattr(emulator, "_MOST_RUNS", 30)
    x = np.random.default_rng(0).normal(size=(600, 2))
    paths = (x[:, :1] + 10 * (x[:, 1:] > 2.3)) * (1 + TIMES)
    tube = snp.analyse_paths(x, paths, TIMES, distribution=[stats.norm()] * 2)
    assert max(tube.errors.values()) < 1e-6  # None of the 30 met the jump.
    assert holds(tube.at(1).probability(above(4, 1)), 1 - stats.norm.cdf(2) * stats.norm.cdf(2.3))


@pytest.mark.parametrize("seed", [3, 4])
def test_window_allows_for_its_unpredictable_times(seed):
    def model(x):
        return np.column_stack([x[:, 0], x[:, 0], -20 + 0.42 / (1e5 * x[:, 1] % 1)])

    tube = snp.propagate_paths(model, [stats.norm()] * 2, 60, times=[0, 1, 2], rng=seed)
    with quietly():
        assert holds(tube.probability(above(1, 1)), 1 - 0.98 * stats.norm.cdf(1))


def test_earlier_states_do_not_vouch_for_a_far_tail():
    def model(x):
        paths = (x + 5) * np.exp(-TIMES)
        paths[:, -1] = np.minimum(paths[:, -1], 8.6 * np.exp(-2))
        return paths

    tube = snp.propagate_paths(model, stats.norm(), 30, times=TIMES)
    with pytest.warns(snp.SnpWarning, match="No run is in the region"):
        assert tube.at(2).probability(above(8.7 * np.exp(-2), 1)).low == 0


def test_paths_too_large_to_keep_give_the_same_answers(monkeypatch):
    def asked(numbers):
        monkeypatch.setattr(emulator, "_MOST_NUMBERS", numbers)
        tube = snp.propagate_paths(throw, [stats.uniform(5, 4), stats.norm(3, 0.5)], 30, times=TIMES)
        found = (
            tube.probability(snp.Box([None, 4], [None, None])),
            tube.at(1.25).quantile(0.5, 0, failed="ignore"),
        )
        return found, tube._emulator.cloud().bundle.paths.size

    (kept, size), (again, nothing) = asked(512 * 27), asked(100)
    assert (kept, size, nothing) == (again, 512 * 18, 0)


def test_state_that_is_constant_but_for_rounding_spoils_nothing():
    def model(x):
        cos, sin = np.cos(x + TIMES), np.sin(x + TIMES)
        return np.stack([cos, sin, cos**2 + sin**2], axis=2)

    assert min(snp.propagate_paths(model, stats.norm(0, 0.3), 30, times=TIMES).errors.values()) < 1e-4


def test_noise_is_found_though_the_first_run_fails():
    own, first = np.random.default_rng(0), []

    def model(x):
        first.append(x[0])
        return np.nan if x[0] == first[0] else x + 0.05 * own.normal(size=9)

    with pytest.warns(snp.SnpWarning, match="2 of 30 runs failed"):
        tube = snp.propagate_paths(model, stats.norm(), 30, times=TIMES, vectorized=False)
    assert "process noise" in tube.method


def test_backward_paths_are_reported_by_the_time_elapsed():
    tube = snp.propagate_paths(snp.systems.van_der_pol(1, mu=0).paths(-TIMES), START, 4)
    assert np.array_equal(tube.times, TIMES)
    assert tube.paths == pytest.approx(swing(tube.runs.inputs, -TIMES), abs=1e-7)


def test_all_of_space_is_certain_to_be_entered(tube):
    everywhere = snp.Box([None, None], [None, None])
    assert (tube.probability(everywhere).low, tube.probability(~everywhere).high) == (1, 0)


@pytest.mark.parametrize("seed", range(2))
def test_whole_number_states_keep_their_error(seed):
    def model(x):
        return np.round(x[:, :1] * np.exp(-x[:, 1:] * TIMES))

    late = snp.propagate_paths(
        model, [stats.norm(200, 20), stats.uniform(0.5, 0.5)], 60, times=TIMES, rng=seed
    ).at(2)
    rates = np.linspace(0.5, 1, 2001)
    for count in (35, 45, 55):
        truth = stats.norm(200, 20).sf((count - 0.5) * np.exp(2 * rates)).mean()
        assert holds(late.probability(above(count, 1)), truth, 0.12)


def test_path_that_overflows_has_failed():
    with pytest.warns(snp.SnpWarning, match="runs failed"):
        tube = snp.propagate_paths(
            snp.systems.from_ode(lambda t, x: x * x, 1).paths(TIMES), stats.uniform(), 6
        )
    assert np.array_equal(tube.runs.failed, tube.runs.inputs[:, 0] > 0.5)


def test_times_over_many_decades_are_found():
    times = np.geomspace(1e-6, 1e4, 11)
    tube = snp.propagate_paths(lambda x: x * np.log(times), stats.norm(), 4, times=times)
    assert np.array_equal(tube.at(1e4 * (1 + 1e-10)).runs.outputs, tube.runs.outputs)


@pytest.mark.parametrize(("cheap", "value"), [(0.45, 0.45), (0.7, 0.4)])
def test_cheap_paths_that_the_runs_rule_out_give_way_to_the_count(cheap, value):
    tally = Tally(np.arange(60.0)[:, None], np.full(60, 1 / 60))
    evidence = CountedLimits(SimpleNamespace(probability=lambda region: cheap), tally)
    assert evidence.weigh(snp.Box([None], [23.5]), 0.95, "either").value == pytest.approx(value)


def test_a_few_lost_paths_cost_the_interval_but_not_the_value():
    def model(x):
        lost = np.abs(x[:, 1:]) > 1.35  # These land anywhere, by the law of the others.
        return np.hstack([x[:, :1], np.where(lost, 2 * (1e5 * x[:, 1:] % 1) - 1, x[:, :1])])

    x = np.column_stack([np.linspace(-0.995, 0.995, 200), np.random.default_rng(0).normal(size=200)])
    tube = snp.analyse_paths(x, model(x), [0, 1], distribution=[stats.uniform(-1, 2), stats.norm()])
    found, counted = tube.at(1).probability(above(0, 1)), tube.runs.probability(above(0, 1))
    assert tube.at(1).surrogate is None and (found.low, found.high) == pytest.approx(
        (counted.low, counted.high)
    )
    assert found.value == pytest.approx(0.5, abs=0.03) and found.value != counted.value
