import numpy as np
import pytest
from scipy.spatial.distance import pdist

from snpcvx.surrogates.families import hermite_terms
from snpcvx.surrogates.paths.choice import _Stepped, choose_form
from snpcvx.surrogates.paths.ending import choose_ending
from snpcvx.surrogates.paths.examples import PathExamples
from snpcvx.surrogates.paths.principal import principal_fit
from snpcvx.surrogates.paths.stepping import Layout, unshown_inputs
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.radial import RadialProblem, spread_out


def uniform(n, dim, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (n, dim))


def examples_of(model, dim, times, n=40):
    x = uniform(n, dim)
    return PathExamples(InputPoints(x), model(x), np.asarray(times, float), InputPoints(uniform(500, dim, 1)))


def iterated(step, first, count):
    states = [first]
    for k in range(count - 1):
        states.append(step(k, states[-1]))
    return np.stack(states, axis=1)


def circle_map(x):
    return iterated(lambda k, y: 0.9 * np.sin(3 * y), x, 14)


def uncertain_circle_map(x):
    return iterated(lambda k, y: (0.9 + 0.05 * x[:, 1:]) * np.sin(3 * y), x[:, :1], 14)


def kicked(x):
    kicks = np.random.default_rng(0).uniform(1.5, 2, 12)
    return iterated(lambda k, y: 1 - kicks[k] * y * y, x, 12)


def henon_seen_in_part(x):
    def step(k, y):
        return np.column_stack([1 - 1.4 * y[:, 0] ** 2 + y[:, 1], 0.3 * y[:, 0]])

    return iterated(step, 0.2 * x, 14)[..., :1]


UNEVEN = np.cumsum([0, *np.random.default_rng(0).uniform(0.05, 0.3, 14)])


def logistic_growth(x):
    return (1 / (1 + np.exp(4 * x + 2 - 4 * UNEVEN)))[..., None]


def waves(x):
    return (x[:, :1] * np.sin(np.arange(12)) + x[:, 1:2] * x[:, 2:] * np.cos(np.arange(12) ** 2))[..., None]


@pytest.mark.parametrize(
    ("model", "dim", "times", "name"),
    [
        (circle_map, 1, range(14), "one pooled step"),
        (uncertain_circle_map, 2, range(14), "one pooled step"),
        (logistic_growth, 1, UNEVEN, ""),
        (kicked, 1, range(12), "a step for each time"),
        (henon_seen_in_part, 2, range(14), "1 earlier state"),
        (waves, 3, range(12), "principal components"),
    ],
)
def test_chosen_form_predicts_new_paths(model, dim, times, name):
    fit, errors = choose_form(examples_of(model, dim, times))
    fresh = uniform(200, dim, 2)
    assert name in fit.name == next(iter(errors))
    assert np.abs(fit.predict(InputPoints(fresh), len(times)) - model(fresh)).mean() < 1e-3


def test_held_out_paths_have_not_seen_their_own_noise():
    noise = np.random.default_rng(3).normal(size=(40, 6, 1))
    examples = examples_of(lambda x: x[:, None] + noise, 1, range(6))
    assert np.std(choose_form(examples)[0].held_out - examples.paths) > 0.9 * noise.std()


def test_only_parameters_and_hidden_states_are_carried():
    def model(x):
        return np.stack([np.column_stack([2 * x[:, 0] + x[:, 2], x[:, 2], x[:, 3] ** 2])] * 2, axis=1)

    assert unshown_inputs(examples_of(model, 4, [0, 1])).tolist() == [1, 3]


STEPS = np.arange(12.0)


def straight(x):
    return (x[:, None, :2] + [3, 0]) * (1 - STEPS[:, None] / 12)


@pytest.mark.parametrize(
    "gone",
    [
        lambda paths, x: paths[..., 0] < 1.3,
        lambda paths, x: paths[..., 0] + paths[..., 1] < 0.9,
        lambda paths, x: 6 + 3 * x[:, 2:] ** 3 < STEPS,
    ],
    ids=["level", "plane", "fuel"],
)
def test_ending_is_learnt_and_its_doubt_spans_the_truth(gone):
    def model(x):
        return np.where(gone(straight(x), x)[..., None], np.nan, straight(x))

    examples, fresh = examples_of(model, 3, STEPS, 80), uniform(2000, 3, 2)
    ending = choose_ending(examples, straight(examples.points.inputs))
    likely, short, long = ending.lengths(InputPoints(fresh), straight(fresh))
    truth = np.isfinite(model(fresh)[..., 0]).sum(axis=1)
    assert np.mean(likely == truth) > 0.9
    assert np.mean((short <= truth) & (truth <= long)) > 0.96
    assert np.mean(short < long) < 0.35


def test_radial_fit_is_ridge_regression():
    x, centres, metric = uniform(60, 2), uniform(7, 2, 1), np.diag([2.0, 1.0])
    y = np.column_stack([np.sin(3 * x[:, 0]), x.prod(axis=1)])
    bells = np.exp(-np.square((x @ metric)[:, None] - centres).sum(axis=2) / 2)
    basis = np.hstack([hermite_terms(1, x).T, bells])
    penalty = np.square(0.01 * np.linalg.norm(basis)) * np.eye(10)
    expected = basis @ np.linalg.solve(basis.T @ basis + penalty, basis.T @ y)
    assert RadialProblem.of(x, y, metric, centres, 1).solved(0.01)(x) == pytest.approx(expected)


def test_spread_out_points_are_farther_apart_than_any_other_is_from_them():
    x = uniform(300, 2)
    chosen = x[spread_out(x, 20)]
    assert pdist(chosen).min() >= np.linalg.norm(x[:, None] - chosen, axis=2).min(axis=1).max()
    assert len(spread_out(np.repeat(x[:3], 5, axis=0), 10)) == 3


def test_stepped_path_that_runs_away_goes_on_by_the_direct_form():
    examples = examples_of(lambda x: (x * np.arange(1, 7))[..., None], 1, range(6))
    doubling = _Stepped(Layout(examples, 0, np.arange(0)), lambda k, seen: 2 * seen, principal_fit(examples))
    assert doubling(InputPoints(np.array([[1.0]])), 6)[0, :, 0] == pytest.approx([1, 2, 4, 8, 5, 6])
