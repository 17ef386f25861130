from contextlib import nullcontext

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binomtest, norm

import snpcvx as snp
from snpcvx.density.samples import as_samples
from snpcvx.estimation import saved
from snpcvx.estimation.tally import Tally
from tests.conftest import DATA


@pytest.fixture
def kept(tmp_path):
    def keep(points, weights=None, kind=None):
        tally = Tally.of_samples(as_samples(points, weights), kind)
        normal = snp.Density.from_coefficients([[2] + [0] * (tally.outputs.shape[1] - 1)], [0.0])
        saved.save_model(tmp_path / "model.json", normal, tally, pinned=True)
        assert (tmp_path / "model.json").stat().st_size < 1.1e6
        return saved.load_model(tmp_path / "model.json")[1], tally

    return keep


def test_version_2_file_counts_its_repeats():
    answer = saved.load_model(DATA / "model_v2.json")[1].probability(snp.Box([1, None], [None, None]))
    assert (answer.low, answer.high) == pytest.approx(binomtest(60, 100).proportion_ci())


def test_few_rows_are_kept_exactly(kept):
    generator = np.random.default_rng(0)
    model, tally = kept(generator.normal(size=(50, 2)), generator.random(50))
    assert np.array_equal(model.tally.outputs, tally.outputs)
    assert np.array_equal(model.tally.weights, tally.weights)


@pytest.mark.parametrize("dim", [1, 3, 20])
def test_many_rows_keep_both_ends_of_each_column_and_their_weight(kept, dim):
    points = np.random.default_rng(0).normal(size=(60_000, dim))
    model, _ = kept(points)
    for column in range(dim):
        for extreme in (
            snp.Box([points[:, column].max()], [None]),
            snp.Box([None], [points[:, column].min()]),
        ):
            assert model.marginal(column).probability(extreme).value == pytest.approx(1 / 60_000, rel=0.02)


def test_a_stray_that_is_extreme_in_no_column_is_kept(kept):
    points = np.random.default_rng(0).normal(size=(200_000, 2)) @ [[1, 1], [0, 0.1]]
    points[7] = 1, -1
    assert kept(points)[0].probability(snp.Ball([1, -1], 0.3)).low > 0


@pytest.mark.parametrize("kind", [None, "repeats", "importance"])
def test_intervals_of_a_subsample_hold_and_are_no_narrower(kept, monkeypatch, kind):
    monkeypatch.setattr(saved, "_MOST_ROWS", 300)
    held, narrower = [], []
    for seed in range(40):
        generator = np.random.default_rng(seed)
        points, weights = generator.normal(size=(3000, 2)), None
        if kind == "repeats":
            weights = generator.integers(1, 3, 3000)
        elif kind == "importance":
            points, weights = 1.5 * points, np.exp(-(1.5**2 - 1) * np.square(points).sum(axis=1) / 2)
        model, tally = kept(points, weights, kind)
        for limit in (0, 1.5):
            region = snp.Box([None, limit], [None, None])
            answer, whole = model.probability(region), tally.weigh(region, 0.95, "either")
            held.append(answer.low <= norm.sf(limit) <= answer.high)
            narrower.append(answer.high - answer.low < whole.high - whole.low)
    assert np.mean(held) >= 0.9
    assert not any(narrower)


def test_a_long_chain_still_counts_as_one(kept, monkeypatch):
    monkeypatch.setattr(saved, "_MOST_ROWS", 1000)
    noise = np.random.default_rng(0).normal(size=(100_000, 2))
    model, tally = kept(np.column_stack([lfilter([0.2], [1, -0.98], noise[:, 0]), noise[:, 1]]))
    half = snp.Box([0], [None])
    for column, warned in enumerate(
        [pytest.warns(snp.SnpWarning, match="100,000 rows count"), nullcontext()]
    ):
        with warned:
            answer = model.marginal(column).probability(half)
        whole = tally.marginal([column]).weigh(half, 0.95, "either")
        assert answer.high - answer.low > whole.high - whole.low
