import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from snpcvx._errors import InputError, SnpWarning
from snpcvx.density import Box
from snpcvx.estimation import estimate
from snpcvx.simulation import Runs, simulate
from snpcvx.simulation.evaluation import Evaluator, Failure
from snpcvx.simulation.outcomes import outcome_of

FIXTURE = Path(__file__).parents[1] / "data" / "runs_v1.jsonl"
POINTS = np.c_[:40.0]


class Counted:
    """Gives (x, 2 x), but raises at 7 and gives infinity at 20."""

    def __init__(self):
        self.seen = []

    def __call__(self, x):
        self.seen += x.ravel().tolist()
        if (x == 7).any():
            raise ArithmeticError("seven")
        return np.where(x == 20, np.inf, x * [1, 2])


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("threads", [False, True])
def test_only_the_culprits_fail_and_rows_count_over_calls(vectorized, threads, capsys):
    with ThreadPoolExecutor(2) as pool:
        run = Evaluator(
            Counted(), vectorized=vectorized, executor=pool if threads else None, progress=True, batch=9
        )
        outputs = np.vstack([run(POINTS[:15]), run(POINTS[15:])])
    np.testing.assert_array_equal(outputs, np.where(np.isin(POINTS, [7, 20]), np.nan, POINTS * [1, 2]))
    assert run.failures == (
        Failure(7, (7.0,), "ArithmeticError: seven"),
        Failure(20, (20.0,), "returned NaN or infinity"),
    )
    assert "25/25" in capsys.readouterr().err


def test_local_processes_take_a_lambda_and_report_its_errors():
    run = Evaluator(lambda x: 1 / float(x[0]), vectorized=False, jobs=2)
    np.testing.assert_array_equal(run(POINTS[:3])[:, 0], [np.nan, 1, 0.5])
    assert run.failures[0].reason.startswith("ZeroDivisionError")


def test_error_that_cannot_be_pickled_still_leaves_a_worker():
    def model(x):
        raise ValueError("stuck", lambda: None)

    assert "stuck" in str(pickle.loads(pickle.dumps(outcome_of(model, True, POINTS))).error)


def test_without_retry_no_point_is_seen_twice():
    run = Evaluator(model := Counted(), retry=False)
    run(POINTS)
    assert model.seen == POINTS[:, 0].tolist()
    assert [failure.row for failure in run.failures] == [6, 7, 8, 20]


def test_lone_nan_stands_for_any_number_of_outputs():
    outputs = Evaluator(lambda x: [1, 2] if x[0] == 1 else np.nan, vectorized=False)(POINTS[:3])
    np.testing.assert_array_equal(outputs, [[np.nan] * 2, [1, 2], [np.nan] * 2])


@pytest.mark.parametrize("options", [{}, {"retry": False}, {"vectorized": False}])
def test_bug_in_the_model_surfaces_early_with_its_cause(options):
    calls = []
    with pytest.raises(InputError, match=r"every run.*KeyError") as caught:
        Evaluator(lambda x: calls.append(1) or {}["mass"], **options)(np.c_[:5000.0])
    assert isinstance(caught.value.__cause__, KeyError)
    assert len(calls) < 250


def test_interrupt_passes_through_and_keeps_finished_runs(tmp_path):
    def model(x):
        if x[0] == 3:
            raise KeyboardInterrupt
        return x

    with pytest.raises(KeyboardInterrupt):
        Evaluator(model, vectorized=False, store=tmp_path / "runs")(POINTS)
    np.testing.assert_array_equal(Runs.load(tmp_path / "runs").outputs, POINTS[:3])


def test_killed_process_loses_no_finished_run_and_resuming_repeats_none(tmp_path):
    code = """
import numpy as np, snpcvx
from scipy.stats import norm
done = []
def model(x):
    if len(done) == 6:
        print(*done, flush=True)
        input()
    done.extend(x.ravel().tolist())
    return x * [1, 2]
snpcvx.simulate(model, norm(), 15, store="runs", vectorized=False)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as process:
        finished = [float(word) for word in process.stdout.readline().split()]
        process.kill()
    assert len(finished) == 6
    with pytest.warns(SnpWarning, match="model has changed"):
        runs = simulate(model := Counted(), stats.norm(), 15, store=tmp_path / "runs")
    assert finished + model.seen == runs.inputs[:, 0].tolist()
    np.testing.assert_array_equal(runs.outputs, runs.inputs * [1, 2])


@pytest.mark.parametrize(
    ("inputs", "sampler"), [(stats.norm(), "importance"), (stats.bernoulli(0.5), "sobol")]
)
def test_larger_n_extends_a_store_that_reads_back(tmp_path, inputs, sampler):
    model, store = Counted(), tmp_path / "runs"
    for n in (10, 25, 25):
        runs = simulate(model, inputs, n, sampler, store=store)
        assert len(model.seen) == n
    assert Runs.load(store).to_frame().equals(runs.to_frame())


def test_stored_error_is_tried_again_but_a_stored_nan_is_not(tmp_path):
    Evaluator(Counted(), store=tmp_path / "runs")(POINTS)
    run = Evaluator(model := Counted(), store=tmp_path / "runs")
    run(POINTS)
    assert model.seen == [7]
    assert Runs.load(tmp_path / "runs").failures == run.failures


@pytest.mark.parametrize(("cut", "again"), [(1, [3]), (2, [2, 3]), (30, [2, 3])])
def test_torn_last_line_costs_that_run_alone(tmp_path, cut, again):
    Evaluator(Counted(), store=(store := tmp_path / "runs"))(POINTS[:3])
    store.write_bytes(store.read_bytes()[:-cut])
    Evaluator(model := Counted(), store=store)(POINTS[:4])
    assert model.seen == again
    np.testing.assert_array_equal(Runs.load(store).inputs, POINTS[:4])


def test_first_format_is_read():
    runs = Runs.load(FIXTURE)
    np.testing.assert_array_equal(runs.outputs[:, 0], [3, 7, np.nan, np.nan])
    np.testing.assert_allclose(runs.weights, [0.4, 0.2, 0.2, 0.2])
    assert runs.to_frame()["failure"].tolist() == [
        "",
        "",
        "returned NaN or infinity",
        "ValueError: too large",
    ]
    assert repr(runs) == "Runs(n=4, inputs=2, outputs=1, effective size 4, 2 failed)"


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("a,b\n1,2", 2, "not a run file"),
        (FIXTURE.read_text(), 3, "2 inputs, but this model has 3"),
        (FIXTURE.read_text() + '{"row', 2, "1 outputs, but this model has 2"),
        (FIXTURE.read_text().replace('"version": 1', '"version": 3'), 2, "later format"),
        (FIXTURE.read_text().replace("[1.0, 2.0]", "[1.0]"), 2, "Line 3"),
    ],
    ids=["foreign", "inputs", "outputs", "later", "damaged"],
)
def test_unsuitable_store_is_refused_and_left_untouched(tmp_path, content, columns, message):
    (store := tmp_path / "runs").write_text(content)
    with pytest.raises(InputError, match=message):
        simulate(np.copy, [stats.norm()] * columns, 4, store=store)
    assert store.read_text() == content


def test_failed_mass_widens_the_interval_both_ways():
    def answer(unknown):
        outputs = np.repeat([1.0, -1.0, unknown], [30, 60, 10])
        return Runs(outputs, outputs, np.ones(100)).probability(Box([0], [None]))

    assert answer(np.nan).value == pytest.approx(1 / 3)
    assert answer(np.nan).low == answer(np.inf).low == answer(-1).low
    assert answer(np.nan).high == answer(1).high > answer(-1).high


def test_density_is_fitted_to_the_good_runs_with_a_warning():
    x = np.random.default_rng(0).standard_normal(40)
    runs = Runs(x, np.append(x[:-1], np.nan), np.ones(40))
    with pytest.warns(SnpWarning, match="2.5 %"):
        np.testing.assert_allclose(runs.density.pdf(x), estimate(x[:-1]).density.pdf(x))
