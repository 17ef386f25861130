"""The calibration study's truths agree with plain counting, and its verdicts follow from them."""

import calibration as study
import numpy as np
import pandas as pd
import pytest
from scipy import stats

PROBLEMS = study.PROBLEMS
RARE = ["RP22", "Four branches", "RP28", "Shaft with three modes", "Beam, one in a million"]
# Of the truths that are counted when asked for, one stands for all: each takes a second or so.
COMMON = ["Drag crisis"] + [
    name
    for name, problem in PROBLEMS.items()
    if problem.exact is not None and problem.family != "Rare events"
]
SLOW = {"The paper's box": 10_000, "Lorenz wing": 3000, "Discharge at 300 times": 10_000}


@pytest.mark.parametrize("name", COMMON)
def test_truth_matches_plain_counting(name):
    problem, rng, n = PROBLEMS[name], np.random.default_rng(0), SLOW.get(name, 200_000)
    counted = problem.question.count(problem.system, problem.system.draw(n, rng), rng)
    quantile = isinstance(problem.question, study.Quantile)
    p = problem.question.q if quantile else problem.truth[0]
    limits = p + np.array([-4, 4]) * np.sqrt(p * (1 - p) / n)
    low, high = map(problem.true_quantile, limits) if quantile else limits
    assert low <= counted <= high


@pytest.mark.parametrize("name", RARE)
def test_rare_truth_matches_weighted_counting(name):
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    laws, wide = problem.system.inputs, stats.norm(0, 2.5)
    scores = wide.rvs((200_000, len(laws)), random_state=rng)
    weights = np.prod(stats.norm.pdf(scores) / wide.pdf(scores), axis=1)
    shares = stats.norm.cdf(scores.clip(-8, 8))
    x = np.column_stack([law.ppf(column) for law, column in zip(laws, shares.T, strict=True)])
    hits = weights * problem.question.region.contains(problem.system.outputs(x, rng))
    assert abs(hits.mean() - problem.truth[0]) < 4 * stats.sem(hits) < 0.25 * problem.truth[0]


def test_verdicts_tell_near_misses_from_far_ones_and_refusals():
    p, quantile = PROBLEMS["RP22"].truth[0], PROBLEMS["High dose"].true_quantile
    cases = [
        ("RP22", 0.9 * p, 1.1 * p, True, False),
        ("RP22", 0.4 * p, 0.6 * p, False, False),
        ("RP22", 0, 0.4 * p, False, True),
        ("RP22", 2.1 * p, 1, False, True),
        ("RP22", np.nan, np.nan, False, False),
        ("High dose", quantile(0.9), np.inf, True, False),
        ("High dose", 0, quantile(0.985), False, False),
        ("High dose", 0, quantile(0.975), False, True),
        ("High dose", quantile(0.996), np.inf, False, True),
    ]
    expected = pd.DataFrame(cases, columns=["problem", "low", "high", "covered", "far"])
    verdicts = study.judged(expected[["problem", "low", "high"]])
    pd.testing.assert_frame_equal(verdicts[expected.columns], expected)
