import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import snpcvx as snp
from snpcvx.propagation.aiming import descend, proposal_for

FAILS = snp.HalfSpace([1], 0)


def normals(count):
    return [stats.norm()] * count


def aimed_estimate(margin, rank):
    generator = np.random.default_rng(0)
    proposal = proposal_for(descend(margin, rank, generator)[0], generator)
    points = proposal.draw(2**14, generator)
    return np.mean((margin(points) >= 0) * np.exp(-proposal.log_ratio(points)))


@pytest.mark.parametrize(
    ("margin", "rank", "truth"),
    [
        (lambda u: u.sum(axis=1) / 5 - 6, 25, stats.norm.sf(6)),
        (lambda u: np.abs(u[:, :2]).max(axis=1) - 5.5, 6, 4 * stats.norm.sf(5.5)),
        (lambda u: np.square(u).sum(axis=1) - 45, 4, stats.chi2.sf(45, 4)),
        (lambda u: 20 - np.square(u).sum(axis=1), 50, stats.chi2.cdf(20, 50)),
    ],
    ids=["plane", "four-branches", "outside-a-sphere", "inside-a-sphere"],
)
def test_aimed_draws_weigh_rare_events(margin, rank, truth):
    assert aimed_estimate(margin, rank) == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("margin", [lambda u: -np.ones(len(u)), lambda u: np.tanh(u[:, 0]) - 2])
def test_search_for_an_impossible_event_ends(margin):
    assert descend(margin, 3, np.random.default_rng(0)) == ([], 0.0)


@pytest.fixture(scope="module")
def plane():
    return snp.propagate(lambda x: 6 * 8**0.5 - x.sum(axis=1), normals(8), budget=90, focus=FAILS)


def test_one_in_a_billion_is_not_limited_by_the_cheap_draws(plane):
    found, truth = plane.probability(FAILS), stats.norm.sf(6)
    assert found.value == pytest.approx(truth, rel=0.03)
    assert 0.9 * truth < found.low < truth < found.high < 1.1 * truth
    assert 1 - plane.probability(~FAILS).value == pytest.approx(truth, rel=0.03)


def test_far_quantile_is_not_limited_by_the_cheap_draws(plane):
    found, truth = plane.quantile(1e-8), 8**0.5 * (6 + stats.norm.ppf(1e-8))
    assert found.value == pytest.approx(truth, abs=0.02)
    assert found.low <= truth <= found.high


def test_region_that_only_the_surrogate_reaches_may_be_empty():
    result = snp.propagate(lambda x: np.sin(x[:, 0] / 2) + np.sin(x[:, 1] / 2), normals(2), budget=60)
    with pytest.warns(snp.SnpWarning, match="extrapolation"):
        assert result.probability(snp.Box([2.01], [None])).low == 0


def test_tolerance_stops_early_with_the_interval_that_was_asked_for():
    calls = []

    def model(x):
        calls.append(len(x))
        return 3 - (x[:, 0] + x[:, 1]) / 2**0.5

    result = snp.propagate(model, normals(2), budget=500, focus=FAILS, tolerance=0.05)
    found = result.probability(FAILS)
    assert sum(calls) == len(result.runs) <= 40
    assert 0.95 * found.value <= found.low < stats.norm.sf(3) < found.high <= 1.05 * found.value


def test_tolerance_does_not_stop_before_another_branch_is_sought():
    def model(x):
        return np.where(x[:, 1] < -3, -1.0, 3 - x[:, 0])

    with pytest.warns(snp.SnpWarning, match="budget ended before the tolerance"):
        result = snp.propagate(model, normals(2), budget=45, focus=FAILS, tolerance=0.05)
    found = result.probability(FAILS)
    assert found.low < 1 - stats.norm.cdf(3) ** 2 < found.high


def test_stopped_call_resumes_from_its_store(tmp_path):
    def propagate(model):
        return snp.propagate(model, normals(1), 99, FAILS, tolerance=0.1, store=tmp_path / "runs.jsonl")

    calls = []

    def model(x):
        calls.append(len(x))
        return 2 - x[:, 0]

    first, made = propagate(model), sum(calls)
    assert np.array_equal(propagate(model).runs.inputs, first.runs.inputs)
    assert sum(calls) == made < 99


@pytest.mark.parametrize(("focus", "tolerance"), [(None, 0.05), (FAILS, 0), (FAILS, 5), (FAILS, "tight")])
def test_bad_tolerance_is_refused_before_any_run(focus, tolerance):
    with pytest.raises(snp.InputError, match="tolerance"):
        snp.propagate(pytest.fail, normals(1), focus=focus, tolerance=tolerance)


def test_focus_that_cannot_be_used_is_reported():
    with pytest.warns(snp.SnpWarning, match="No run was placed"):
        result = snp.propagate(lambda x: np.sin(1e3 * x.sum(axis=1)), normals(3), budget=40, focus=FAILS)
    assert result.method.endswith("no run could be placed near the focus")


def test_sample_of_many_inputs_has_no_holes():
    result = snp.propagate(lambda x: x[:, 0] + x[:, 1], normals(40), budget=64)
    found = result.probability(snp.HalfSpace([1], -1))
    assert found.low < stats.norm.cdf(-(0.5**0.5)) < found.high < found.low + 0.02


def test_untrusted_surrogate_beats_counting_the_same_runs():
    def model(x):
        return x[:, :5].sum(axis=1) + 1.2 * np.sin(200 * x[:, 5])

    phases = 1.2 * np.sin(np.linspace(0, 2 * np.pi, 200, endpoint=False))
    errors = []
    for seed in range(4):
        result = snp.propagate(model, normals(6), budget=60, rng=seed)
        assert result.surrogate is None
        for bound in (-4, -2, 0.5, 3):
            truth, region = stats.norm.cdf((bound - phases) / 5**0.5).mean(), snp.HalfSpace([1], bound)
            found, counted = result.probability(region), result.runs.probability(region)
            assert (found.low, found.high) == (counted.low, counted.high)
            errors.append([found.value - truth, counted.value - truth])
    helped, plain = np.square(errors).sum(axis=0)
    assert helped < 0.7 * plain


def test_untrusted_surrogate_does_not_spill_over_an_edge():
    result = snp.propagate(lambda x: np.tanh(1.5 * x[:, 0] + np.sin(200 * x[:, 1])), normals(2), budget=100)
    with pytest.warns(snp.SnpWarning, match="no upper limit"):
        assert 0.98 < result.quantile(0.99).value < 1.1


def test_scout_finds_a_branch_that_faces_no_input():
    def model(x):
        return np.minimum(3.5 - x[:, 0], 10 * (3 - x[:, 1:].sum(axis=1) / 5**0.5))

    result = snp.propagate(model, normals(6), budget=100, focus=FAILS, rng=0)
    with pytest.warns(snp.SnpWarning, match="A far run found a branch"):
        found = result.probability(FAILS)
    assert found.low < 1 - stats.norm.cdf(3.5) * stats.norm.cdf(3) < found.high


def test_scout_that_lands_in_the_known_branch_raises_no_alarm():
    def model(x):
        return 4 - x[:, 0] - 0.3 * np.sin(x[:, 1:]).sum(axis=1) - 0.05 * np.abs(x[:, 1:]).sum(axis=1)

    rest = np.random.default_rng(0).normal(size=(200_000, 6)) * [0, 1, 1, 1, 1, 1]
    found = snp.propagate(model, normals(6), 120, FAILS, rng=2).probability(FAILS)
    assert found.low < stats.norm.sf(model(rest)).mean() < found.high < 1e-3


def test_scouts_that_fail_widen_no_interval():
    def model(x):
        return np.where(np.abs(x).sum(axis=1) > 10, np.nan, 3.5 - x[:, 0])

    with pytest.warns(snp.SnpWarning, match="runs failed"):
        found = snp.propagate(model, normals(4), 80, FAILS).probability(FAILS)
    assert found.low < stats.norm.sf(3.5) < found.high < 1.1 * found.low


def test_tolerance_does_not_stop_on_a_surrogate_that_has_only_just_earned_trust():
    def model(x):
        a, b = x.T
        return np.where(b > 2.2, -5, 1 - a * a * b - 0.5 * a * b * b)

    with warnings.catch_warnings(action="ignore", category=snp.SnpWarning):
        result = snp.propagate(model, normals(2), 60, FAILS, tolerance=0.05, rng=1)
        found = result.probability(FAILS)
    truth = np.mean(model(np.random.default_rng(0).normal(size=(10**6, 2))) <= 0)
    assert len(result.runs) > 16
    assert found.low < truth < found.high


def test_stored_runs_of_another_boundary_do_not_stand_in(tmp_path):
    def model(x):
        return x[:, 0] + 0.4 * np.sin(2 * x[:, 1]) + 0.3 * np.abs(x.sum(axis=1))

    snp.propagate(model, normals(2), 100, ~snp.HalfSpace([1], 4), store=tmp_path / "runs.jsonl")
    result = snp.propagate(model, normals(2), 100, snp.HalfSpace([1], -2.4), store=tmp_path / "runs.jsonl")
    assert np.sum(np.abs(result.runs.outputs + 2.4) < 0.1) > 25


def test_unnamed_distributions_take_a_tables_columns_in_order():
    x = pd.DataFrame(np.random.default_rng(0).normal(0, [1, 1.3], (80, 2)), columns=["x1", "x0"])
    result = snp.analyse(x, x["x1"].to_numpy(), distribution=[stats.norm(0, 1), stats.norm(0, 1.3)])
    assert result.probability(snp.HalfSpace([1], -1.5)).value == pytest.approx(stats.norm.sf(1.5), rel=0.01)


def test_heavy_tailed_inputs_overflow_nothing():
    inputs, region = [stats.cauchy(), stats.norm(), stats.lognorm(3)], snp.HalfSpace([1], -4)
    with warnings.catch_warnings(action="ignore", category=snp.SnpWarning):
        found = snp.propagate(lambda x: np.arctan(x[:, 0]) + x[:, 1], inputs, 60, region).probability(region)
    assert found.low < stats.norm.cdf(-4 - np.linspace(-np.pi / 2, np.pi / 2, 1001)).mean() < found.high


def test_tolerance_met_before_the_search_ends_is_reported():
    with pytest.warns(snp.SnpWarning, match="before the search for other branches"):
        snp.propagate(lambda x: 1.5 - x[:, 0], normals(4), budget=20, focus=FAILS, tolerance=0.05)


def test_stored_runs_that_a_focus_would_not_choose_are_used(tmp_path):
    calls = []

    def model(x):
        calls.append(len(x))
        return 2.5 - x[:, 0] + 0.1 * np.sin(x[:, 1])

    snp.propagate(model, normals(2), 60, snp.HalfSpace([1], 0.3), store=tmp_path / "runs.jsonl")
    result = snp.propagate(model, normals(2), 60, FAILS, store=tmp_path / "runs.jsonl")
    assert len(result.runs) == 60
    assert sum(calls) <= 60 + 15  # Only the search for other branches is new.
    assert np.array_equal(result.runs.outputs[:, 0], model(result.runs.inputs))


def test_bounded_input_is_predicted_to_its_very_ends():
    result = snp.propagate(
        lambda x: np.log(x[:, 0]) + x[:, 1], [stats.lognorm(0.5), stats.uniform()], budget=60
    )
    ends = [0, 1e-9, 1 - 1e-9, 1]
    assert result.predict({"x0": 1, "x1": ends})[:, 0] == pytest.approx(ends, abs=1e-4)
    assert result.predict(pd.DataFrame({"x1": [0.25], "x0": [1]}))[0, 0] == pytest.approx(0.25)


def test_input_that_no_run_varied_may_hold_any_share():
    x = np.column_stack([np.random.default_rng(0).normal(size=60), np.zeros(60)])
    result = snp.analyse(x, x[:, 0] + 300 * x[:, 1], distribution=[stats.norm(), stats.bernoulli(1e-3)])
    with pytest.warns(snp.SnpWarning, match="same value of 'x1'"):
        table = result.sensitivity()
    assert table[["total_low", "total_high"]].to_numpy().tolist() == [[0, 1], [0, 1]]


def test_rough_output_does_not_cost_a_smooth_one_its_probes():
    def model(x):
        return np.column_stack([x[:, 0] + 0.1 * x[:, 1] ** 2, np.sin(300 * x[:, 1])])

    runs = snp.propagate(model, normals(2), budget=60).runs
    assert np.count_nonzero(runs.kinds == "placed") >= 4


def test_finished_call_whose_placed_runs_failed_resumes_without_a_run(tmp_path):
    calls = []

    def model(x):
        calls.extend(x)
        return np.where((np.abs(x[:, 0] - 1.5) < 0.3) & (x[:, 1] > 0), np.nan, 1.5 - x[:, 0])

    with warnings.catch_warnings(action="ignore", category=snp.SnpWarning):
        first, again = (
            snp.propagate(model, normals(2), 30, FAILS, store=tmp_path / "runs") for _ in range(2)
        )
    assert first.runs.failures and first.runs.failures == again.runs.failures
    assert len(calls) == 30
