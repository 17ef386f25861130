import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from snpcvx import Ball, HalfSpace
from snpcvx.simulation import Runs
from snpcvx.simulation.inputs import as_inputs
from snpcvx.simulation.samplers import sobol_normals
from snpcvx.study.peers import metamodels
from snpcvx.study.peers.form import form
from snpcvx.study.peers.importance import cheap_probability
from snpcvx.study.peers.kriging import active_kriging
from snpcvx.study.peers.specialists import NoAnswer, Task, openturns

# scikit-learn warns of a kernel at its bounds, which the study ignores.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def ot():
    pytest.importorskip("openturns")
    with openturns() as module:
        yield module


def normals(rank, count, seed=0):
    return sobol_normals(rank, count, np.random.default_rng(seed))


def counted_task(function, budget, region=None):
    """Return a task on two standard normals, and the list of the points that it runs."""
    calls = []

    def model(u):
        calls.extend(u)
        return function(u).reshape(len(u), -1)

    return Task(model, stats.multivariate_normal([0, 0]), region or HalfSpace([1], 0), budget), calls


@pytest.mark.parametrize(
    ("margin", "rank", "truth"),
    [
        (lambda u: u[:, 0] + 1, 1, stats.norm.cdf(1)),
        (lambda u: u.sum(axis=1) / 10**0.5 - 6, 10, stats.norm.sf(6)),
        (lambda u: np.abs(u).max(axis=1) - 5, 2, 1 - (1 - 2 * stats.norm.sf(5)) ** 2),
        (lambda u: np.full(len(u), -1.0), 2, 0),
    ],
)
def test_cheap_probability_matches_closed_forms(margin, rank, truth):
    value, error = cheap_probability(margin, rank, np.random.default_rng(0), truth)
    assert value == pytest.approx(truth, rel=0.008, abs=0)
    assert error <= 0.003 * truth


def test_form_is_exact_for_a_plane_in_any_units(ot):
    task, calls = counted_task(lambda u: 1e-9 * (25 - u @ [3, 4]), 30)
    assert form(task)[0] == pytest.approx(stats.norm.sf(5), rel=1e-3)
    assert len(np.unique(calls, axis=0)) == len(calls) <= 30


def test_form_gives_up_within_its_budget(ot):
    task, calls = counted_task(lambda u: 2 + np.sin(u).prod(axis=1), 12)
    with pytest.raises(NoAnswer, match="ran out of runs"):
        form(task)
    assert len(calls) <= 12


def test_sparse_chaos_recovers_a_polynomial_of_inputs_in_their_own_families(ot):
    laws = [
        stats.uniform(1, 2),
        stats.norm(3, 2),
        stats.gamma(a=3, scale=2),
        stats.beta(a=2, b=5),
        stats.expon(),
    ]

    def model(u):
        x = as_inputs(laws).from_normal(u)
        return np.column_stack([x[:, 0] ** 3 + x[:, 1] * x[:, 2], x[:, 3] ** 2 - x[:, 4] ** 2])

    task, u, others = Task(model, laws, Ball([0, 0], 1), 60), normals(5, 60), 2 * normals(5, 50, seed=1)
    runs = Runs(u, model(u), np.ones(60), _origin="drawn")
    predict, _ = metamodels.metamodel(ot, metamodels.sparse_chaos, task, runs)
    assert_allclose(predict(others), model(others), atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "trend", "rank"),
    [("Matern 5/2", "linear", 2), ("Gaussian", "constant", 2), ("Gaussian", "linear", 21)],
)
def test_values_of_a_process_are_those_of_openturns(ot, kernel, trend, rank):
    x, others = normals(rank, 50), normals(rank, 20, seed=1)
    result = metamodels.fitted_process(ot, x, np.abs(x[:, :1]) + np.sin(x[:, 1:2]), kernel, trend)
    expected = np.array(result.getMetaModel()(others))[:, 0]
    assert_allclose(metamodels.process_values(result, kernel, others), expected, atol=1e-6)


def test_active_kriging_finds_a_far_ball_of_two_outputs_and_stops_early():
    task, calls = counted_task(lambda u: u, 60, Ball([4, 0], 1))
    predict, choice = active_kriging(task, generator := np.random.default_rng(0))
    truth = stats.ncx2(2, 16).cdf(1)
    value, _ = cheap_probability(lambda u: task.margins(predict(u)), 2, generator, truth)
    assert value == pytest.approx(truth, rel=0.02)
    assert len(calls) < 60 and choice.endswith("sure")


def test_active_kriging_keeps_to_its_budget():
    task, calls = counted_task(lambda u: np.sin(9 * u).sum(axis=1), 11)
    assert active_kriging(task, np.random.default_rng(0))[1].endswith("budget spent")
    assert len(calls) == 11
