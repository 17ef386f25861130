"""A simulator's paths have times of their own, and taking them at the campaign's must not change an answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import snpcvx as snp
from snpcvx.campaign.outputs import Unreadable
from snpcvx.campaign.resampling import resampled

TRUTH = stats.norm.sf(1)
PATH = 'sum = { file = "out.csv", column = "v", time = "t" }'
pytestmark = [pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning"), pytest.mark.usefixtures("no_figures")]


def writing(rows):
    return f"s = x + 2 * y\nprint('t,v', *('%r,%r' % row for row in {rows}), sep='\\n', file=open('out.csv', 'w'))"


@given(st.lists(st.floats(-5, 5), min_size=2, max_size=30), st.integers(2, 9), st.floats(0.5, 1))
def test_no_extreme_and_no_last_value_is_lost(values, count, end):
    path, troughs, peaks = resampled(
        {"v": (np.linspace(0, end, len(values)), np.array(values))}, np.linspace(0, 1, count)
    )
    found = min(*path, *troughs), max(*path, *peaks), path[0], path[-1]
    assert found == pytest.approx((min(values), max(values), values[0], values[-1]), abs=1e-3)


def test_paths_end_together_to_within_a_step_of_their_own():
    times, fine = np.arange(5.0), (np.linspace(0, 2.5, 26), np.zeros(26))
    assert resampled({"a": fine, "b": (np.arange(3.0), np.arange(3.0))}, times)[1].tolist() == [0, 1, 2, 2]
    with pytest.raises(Unreadable, match="'b' ends at time 1, but that of 'a' goes on to 2"):
        resampled({"a": fine, "b": (np.arange(2.0), np.arange(2.0))}, times)


def test_an_early_peak_of_a_sweep_over_many_decades_is_kept():
    frequencies = np.logspace(0, 9, 901)
    gain = 1 + 9 * np.isclose(frequencies, 1e3)
    assert resampled({"gain": (frequencies, gain)}, np.linspace(1, 1e9, 101)).max() == 10


@pytest.mark.parametrize(
    ("shape", "window"),
    [("2.7183 ** -((t - 305) / 20) ** 2", ""), ("t / 109", "end = 109")],
)
def test_our_own_choice_of_times_leaves_the_truth_in_the_interval(case, shape, window):
    case.write(writing(f"[(t, s * {shape}) for t in range(1001)]"), 24, outputs=PATH)
    result = snp.run_campaign(case.edit("upper = [inf]", f"upper = [inf]\n{window}"))
    assert result.regions["high"].low <= TRUTH <= result.regions["high"].high
    assert any("upper limit is that of counting" in each for each in result.doubts)


def test_a_path_that_stops_on_the_event_has_entered(case):
    rows = "[(t, s * t / 4) for t in range(5) if s * t < 24] + [(24 / s, 6)] * (s >= 6)"
    top = "times = [0, 1, 2, 3, 4]"
    result = snp.run_campaign(case.write(writing(rows), 32, top=top, outputs=PATH))
    assert result.runs.outputs[:, 0] == pytest.approx(np.minimum(result.runs.inputs @ [1, 2], 6))
    assert 0 < result.regions["high"].low <= TRUTH <= result.regions["high"].high
    assert not any("staying out" in each for each in result.doubts)


@pytest.mark.parametrize("top", ["", "times = [0, 500, 1000]"])
def test_a_peak_between_two_times_is_counted_or_named(case, top):
    result = snp.run_campaign(
        case.write(writing("[(t, s * (t == 333)) for t in range(1001)]"), 16, top, outputs=PATH)
    )
    share = result.runs.weights @ (result.runs.inputs @ [1, 2] >= 6)
    assert share > 0 and result.regions["high"].value == pytest.approx(0 if top else share)
    assert any("only between two" in each for each in result.doubts)
    assert not any("No run " in each for each in result.doubts)


@pytest.mark.parametrize("meant", [False, True])
def test_paths_that_end_outside_the_region_are_a_doubt_unless_meant(case, meant):
    top = f"times = [0, 1, 2]\nearly_ends = {str(meant).lower()}"
    result = snp.run_campaign(
        case.write(writing("[(t, 0) for t in range(2 + run % 2)]"), 3, top, outputs=PATH)
    )
    assert any("2 runs end before time 2" in each for each in result.doubts) != meant


def test_a_broken_path_is_retried_and_its_folder_kept(case):
    rows = "[(0, 0), (1, float('inf') if run == 2 else s), (2, 0)]"
    (failure,) = snp.run_campaign(case.write(writing(rows), 3, "", "retries = 1", PATH)).runs.failures
    assert "exit status 0, but" in failure.reason and (case.results / "runs/0002/out.csv").exists()
    assert [call[0] for call in case.calls()] == [0, 1, 2, 2]
