from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from snpcvx import InputError, SnpWarning, load_study, run_study

KINDS = """
import numpy as np
from matplotlib.figure import Figure

class Power:
    def run(self, cell):
        return {"value": np.float32(cell["base"]) ** 2 + cell["trial"]}

class Mean:
    def run(self, cell, samples, weights, rng):
        rows = [{"mean": np.average(column, weights=weights)} for column in samples.T]
        return [row | {"noise": rng.random()} for row in rows]

class Whole:
    keys = ("factor",)
    grids = [{"k": range(3)}, {"k": [[1, 2]]}]
    def __init__(self, settings, folder):
        self.factor = settings["factor"]
    def run(self, cell):
        return {"value": self.factor * np.sum(cell["k"]), "status": "summed"}
    def summary(self, runs):
        return ["Some *words*.", runs.groupby("status")[["value"]].agg(["sum"])]
    def figures(self, runs):
        yield "../blank.png", Figure()

class Careless:
    def run(self, cell):
        return [None, {"theta": np.ones(2)}, {"base": 9}, {"value": 1}][cell["base"]]
    def summary(self, runs):
        return 1 / 0

class Needy:
    def run(self, cell, problem): pass

class Unweighted:
    def run(self, cell, samples): pass

def function(cell): pass
"""


@pytest.fixture(autouse=True)
def kinds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(KINDS)
    Path("rows.csv").write_text("a,b,w\n1,10,1\n2,30,0\n5,20,3\n")


def run(name, output=None, jobs=1, **study):
    return run_study({"kind": f"own:{name}"} | study, output=output, jobs=jobs, progress=False)


def test_a_class_with_only_run_gets_a_sweep_tables_and_other_processes():
    runs = run("Power", "out", jobs=2, sweep={"base": [3, 2], "trials": 2})
    assert (list(runs["value"]), set(runs["status"])) == ([9, 10, 4, 5], {"done"})
    assert "| 3 | 9.5 ± 0.71 | done |" in Path("out/summary.md").read_text()
    assert r"3 & $9.5 \pm 0.71$ & done \\" in Path("out/table_results.tex").read_text()
    pd.testing.assert_frame_equal(load_study("out"), runs)


def test_it_resumes_until_its_code_changes():
    run("Power", "out", sweep={"base": 3})
    run("Power", "out", sweep={"base": [3, 4]})
    assert len(Path("out/cells.jsonl").read_text().splitlines()) == 2
    Path("own.py").write_text(KINDS.replace("** 2", "** 3"))
    with pytest.raises(InputError, match="code of the kind 'own:Power' has changed"):
        run("Power", "out", sweep={"base": [3, 4]})


def test_run_is_given_what_it_names_and_its_rows_are_not_averaged_together():
    study = {"source": {"file": "rows.csv", "weights": "w"}, "sweep": {"samples": 3, "trials": 2}}
    runs = run("Mean", "out", **study)
    assert list(runs["mean"]) == [4, 17.5] * 2
    assert runs["noise"].nunique() == 4
    assert runs.equals(run("Mean", **study))
    assert "| 3 | 17.5 ± 0 |" in Path("out/summary.md").read_text()


def test_it_may_have_its_own_settings_grids_summary_and_figures():
    np.testing.assert_array_equal(run("Whole", "out", factor=10)["value"], [0, 10, 20, 30])
    assert "Some *words*." in (summary := Path("out/summary.md").read_text())
    assert "| summed | 60 |" in summary
    assert {"blank.png", "blank.pdf", "table_results.tex"} <= {path.name for path in Path("out").iterdir()}


def test_bad_rows_fail_their_cells_and_a_bad_summary_spares_the_rows():
    with pytest.warns(SnpWarning, match="3 of 4 cells"), pytest.warns(SnpWarning, match="A table failed"):
        runs = run("Careless", "out", sweep={"base": [0, 1, 2, 3]})
    for message, words in zip(
        runs["message"], ["Return a dict", "one number or text", "an axis"], strict=False
    ):
        assert words in message
    assert len(pd.read_csv("out/runs.csv")) == 4


@pytest.mark.parametrize(
    ("name", "study", "message"),
    [
        ("Powr", {}, "Did you mean 'Power'"),
        ("function", {}, "must be a class"),
        ("Needy", {}, "'problem'.*may also take samples"),
        ("Whole", {"factr": 1}, "Did you mean 'factor'"),
        ("Whole", {}, "lacks the key 'factor'"),
        ("Mean", {"source": {"file": "rows.csv"}, "sweep": {}}, "needs 'samples'"),
        ("Mean", {"source": {"file": "rows.csv"}, "sweep": {"samples": 4}}, "has 3 rows"),
        ("Unweighted", {"source": {"file": "rows.csv", "weights": "w"}, "sweep": {"samples": 3}}, "ignored"),
    ],
)
def test_bad_kind_is_refused(name, study, message):
    with pytest.raises(InputError, match=message):
        run(name, **study)
