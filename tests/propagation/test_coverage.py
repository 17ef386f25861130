"""`analyse` on designs that do not follow, or do not cover, the distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats import norm

import snpcvx as snp
from snpcvx.propagation.coverage import find_holes, is_sample
from snpcvx.surrogates import choice

UNIFORMS = [stats.uniform()] * 2


def above(limit):
    return snp.Box([limit], [None])


def grid(*sizes):
    return np.array(np.meshgrid(*(np.linspace(0, 1, size) for size in sizes))).reshape(len(sizes), -1).T


def test_random_samples_pass_for_samples_without_holes():
    rng = np.random.default_rng(0)

    def draw(n):
        return np.column_stack([rng.gamma(0.5, size=n), rng.normal(size=(n, 3)), rng.poisson(300, n)])

    pool, discrete = draw(2**13), np.arange(5) == 4
    for n in [15, 40, 200] * 10:
        x, weights = draw(n), np.full(n, 1 / n)
        assert is_sample(x, weights, pool)
        assert not find_holes(x, weights, pool, discrete & (n < 200), "abcde")


@pytest.mark.parametrize("change", [[[1.5, 0], [0, 1]], [[1, 0.7], [0, 0.7]]], ids=["wider", "correlated"])
def test_another_law_is_told_from_a_sample(change):
    pool, x = np.split(np.random.default_rng(0).normal(size=(8300, 2)), [8000])
    assert not is_sample(x @ change, np.full(300, 1 / 300), pool)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_an_input_at_few_levels_proves_nothing_between_them(levels):
    x = grid(levels, 12)
    result = snp.analyse(x, np.sin(2 * np.pi * x[:, 0]) ** 2 + x[:, 1], distribution=UNIFORMS)
    with pytest.warns(snp.SnpWarning, match="input 0 was run at only|nothing supports"):
        answer = result.probability(above(1))
    assert answer.low < 0.5 < answer.high


def test_a_fine_grid_gives_a_narrow_interval():
    x = grid(7, 7)
    result = snp.analyse(x, x[:, 0] * x[:, 1], distribution=UNIFORMS)
    answer, truth = result.probability(snp.HalfSpace([1], 0.3)), 0.3 - 0.3 * np.log(0.3)
    assert truth - 0.002 < answer.low <= truth <= answer.high < truth + 0.002
    assert set(result.runs.kinds) == {"placed"}


def test_one_input_at_a_time_cannot_show_an_interaction():
    line = np.linspace(-1, 1, 14)
    x = np.vstack([np.c_[line, 0 * line], np.c_[0 * line, line]])
    result = snp.analyse(x, x.sum(axis=1) + 5 * x.prod(axis=1), distribution=[stats.uniform(-1, 2)] * 2)
    with pytest.warns(snp.SnpWarning, match="held at one value|nothing supports"):
        assert result.probability(above(0.9)).high > 0.7


@pytest.mark.parametrize(
    ("mixing", "reason"), [(0.25 * np.eye(2), "part of the range"), ([[1, 1], [0, 0.02]], "combinations")]
)
def test_what_a_design_leaves_out_is_left_open(mixing, reason):
    x = np.random.default_rng(0).normal(size=(80, 2)) @ mixing
    result = snp.analyse(x, x[:, 0], distribution=[norm(), norm()])
    with pytest.warns(snp.SnpWarning, match=reason):
        answer = result.probability(above(0))
    assert answer.low < 0.3 < 0.7 < answer.high


def test_rough_model_on_a_design_of_another_law_gets_no_interval_unless_it_is_weighted():
    x = np.random.default_rng(0).uniform(-4, 4, (300, 1))
    y = np.abs(x[:, 0]) + 0.9 * np.sign(np.sin(9000 * x[:, 0]))
    with pytest.warns(snp.SnpWarning, match="nothing supports"):
        answer = snp.analyse(x, y, distribution=norm()).probability(above(2))
    assert (answer.low, answer.high) == (0, 1)
    answer = snp.analyse(x, y, norm.pdf(x[:, 0]), distribution=norm()).probability(above(2))
    assert answer.low < norm.sf(1.1) + norm.sf(2.9) < answer.high < 0.25


def test_a_grid_without_a_distribution_stays_on_its_levels():
    x = grid(8, 8)
    y = np.exp(3 * x[:, 0]) * (1 + x[:, 1])
    assert snp.analyse(x, y).density.sf(1.02 * y.max()) < 0.005


def test_columns_and_rows_are_matched_by_their_labels():
    law = snp.Density.from_coefficients([[2, 0]], [0.0], mean=[3, -3], names=["load", "gap"])
    x = pd.DataFrame(
        np.random.default_rng(0).normal([-3, 0, 3], size=(30, 3)), columns=["gap", "other", "load"]
    )
    y = (x["load"] - x["other"]).iloc[::-1]
    assert snp.analyse(x, y, distribution=[law, norm()]).probability(above(3)).value == pytest.approx(
        0.5, abs=0.005
    )
    with pytest.raises(snp.InputError, match="different row labels"):
        snp.analyse(x, y.rename(lambda row: row + 1))
    with pytest.raises(snp.InputError, match="Did you mean 'gaps'"):
        snp.analyse(x.rename(columns={"gap": "gaps"}), y, distribution=[law, norm()])


def test_a_design_of_another_law_is_not_counted():
    x = np.linspace(-4, 4, 60)
    with pytest.warns(snp.SnpWarning, match="only their design"):
        assert snp.analyse(x, x, distribution=norm()).runs.probability(above(2)).low == 0


def test_more_runs_than_a_fit_can_take_all_have_a_say(monkeypatch):
    monkeypatch.setattr(choice, "_MOST_RUNS", 100)
    monkeypatch.setattr(choice, "_MOST_SURPRISES", 20)
    x = np.linspace(0, 1, 3000)
    result = snp.analyse(x, np.minimum(x, 1.5 - x) + 9 * (x > 0.999), distribution=stats.uniform())
    for region, truth in ((snp.Box([0.6], [1]), 0.3), (above(5), 0.001)):
        answer = result.probability(region)
        assert answer.low <= truth <= answer.high


def test_repeats_that_disagree_are_not_taken_for_copies():
    rng = np.random.default_rng(0)
    x = rng.integers(10, size=400)
    result = snp.analyse(x, x + 50 * (rng.random(400) < 0.02), distribution=stats.randint(0, 10))
    answer = result.probability(above(8.5))
    assert answer.low <= 0.1 + 0.9 * 0.02 <= answer.high
