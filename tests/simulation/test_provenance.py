import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import snpcvx as snp
from snpcvx._journal import Journal
from snpcvx.simulation.evaluation import Evaluator

DATA = Path(__file__).parents[1] / "data"
SOURCE = """
import numpy as np
MASS, TABLE, SETUP, calls, log, tally = 2, np.arange(3), {"drag": 1}, 0, [], [0]
def helper(x):
    return x * MASS
class Craft:
    def __init__(self, size):
        self.size, self.count = size, 0
    def __call__(self, x, gain=1):
        global calls
        calls += 1
        tally[0] += 1
        self.count += 1
        log.append(1)
        return helper(x) * gain * self.size + TABLE[1] + SETUP["drag"]
model = Craft(5)
"""


def made(source):
    exec(source, namespace := {"__name__": "script"})
    return namespace["model"]


@pytest.fixture
def run(tmp_path):
    return partial(snp.simulate, inputs=norm(), n=4, store=tmp_path / "runs")


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("x * MASS", "x + MASS", "code"),
        ("= 2,", "= 3,", "MASS"),
        ("arange(3)", "ones(3)", "TABLE"),
        ('"drag": 1', '"drag": 2', "SETUP"),
        ("Craft(5)", "Craft(6)", "size"),
        ("gain=1", "gain=2", "gain"),
    ],
)
def test_store_notices_a_changed_model_and_goes_on_saying_so(run, old, new, named):
    run(made(SOURCE))
    for n in (6, 6):
        with pytest.warns(snp.SnpWarning, match=f"has changed.*{named}") as caught:
            run(made(SOURCE.replace(old, new)), n=n)
    assert caught[0].filename == __file__


def test_store_notices_bound_arguments_and_a_systems_parameters(run, tmp_path):
    run(partial(np.multiply, 2))
    with pytest.warns(snp.SnpWarning, match="has changed"):
        run(partial(np.multiply, 3))
    run = partial(run, inputs=[norm()] * 3, store=tmp_path / "other")
    for _ in range(2):
        run(snp.systems.lorenz(0.1))
    with pytest.warns(snp.SnpWarning, match="has changed"):
        run(snp.systems.lorenz(0.1, rho=20))


def test_counters_comments_and_moved_lines_are_no_change(run):
    model = made(SOURCE)
    for n in (2, 4, 6):
        run(model, n=n)
    run(made("\n\n" + SOURCE.replace("    return x", '    """Weigh."""\n    # Twice.\n    return x')), n=8)


def test_mending_a_model_that_never_returned_is_no_change(run):
    with pytest.raises(snp.InputError):
        run(lambda x: x.missing)
    assert not run(lambda x: x).failures


def test_second_format_is_read_with_its_mark(tmp_path):
    runs = snp.Runs.load(DATA / "runs_v2.jsonl")
    assert (runs.names, runs.outputs.tolist()) == (("total",), [[2], [4]])
    with pytest.warns(snp.SnpWarning, match="has changed"):
        Evaluator(lambda x, gain=3: {"total": gain * x}, store=shutil.copy(DATA / "runs_v2.jsonl", tmp_path))(
            [[1]]
        )


def test_holds_asks_for_the_same_inputs_at_the_next_rows(tmp_path):
    points = np.c_[:4.0]
    assert not Evaluator(np.copy).holds(points)
    Evaluator(np.copy, store=tmp_path / "runs")(points)
    run = Evaluator(np.copy, store=tmp_path / "runs")
    assert [run.holds(part) for part in (points, points[:2], points[2:])] == [True, True, False]
    run(points[:2])
    assert [run.holds(part) for part in (points[2:], points[:2], np.c_[2:5.0])] == [True, False, False]


def test_entry_that_could_not_be_read_again_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr("snpcvx._journal._LONGEST_LINE", 20)
    (journal := Journal(tmp_path / "lines")).append([1])
    with pytest.raises(snp.InputError, match="could not be read"):
        journal.append(["x" * 20])
    assert list(journal.read()) == [(1, 1)]


def test_store_notices_a_value_that_a_setter_changed(run):
    setter = "    def resize(self, size):\n        self.size = size\n    def reset(self):\n        self.resize(1)\n"
    run(model := made(SOURCE.replace("model = ", setter + "model = ")))
    model.resize(6)
    with pytest.warns(snp.SnpWarning, match=r"has changed.*size"):
        run(model)


@pytest.mark.parametrize(("process", "before"), [(1, 1), (7, "stage7"), (4321, [4321, 2])])
def test_value_that_resembles_the_process_number_is_still_watched(run, monkeypatch, process, before):
    monkeypatch.setattr("os.getpid", lambda: process)
    run(partial(lambda x, setting: x, setting=before))
    with pytest.warns(snp.SnpWarning, match=r"has changed.*setting"):
        run(partial(lambda x, setting: x, setting=3))
