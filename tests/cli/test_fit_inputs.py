import json

import numpy as np
import pytest

from snpcvx.cli import main


@pytest.fixture
def run(tmp_path, capsys):
    x = np.random.default_rng(0).normal(size=40)
    np.savetxt(
        tmp_path / "runs.csv", np.column_stack([x, 3 + 2 * x]), delimiter=",", header="a,y", comments=""
    )
    return lambda line: (main(["fit", str(tmp_path / "runs.csv"), *line.split()]), *capsys.readouterr())


def test_the_other_columns_are_fitted_through_a_surrogate(run):
    status, out, _ = run("--inputs A --json")
    report = json.loads(out, parse_constant=pytest.fail)
    assert (status, report["inputs"], report["columns"]) == (0, ["a"], ["y"])
    assert report["surrogate"] == "polynomial chaos of degree 1"
    assert report["mean"] == pytest.approx([3 + 2 * np.random.default_rng(0).normal(size=40).mean()], abs=0.1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--inputs a --order 4", "Leave one"),
        ("--inputs a --columns a,y", "in both"),
        ("--inputs a,y", "none is left"),
        ("--inputs b", "no column 'b'"),
    ],
)
def test_impossible_inputs_are_refused(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in " ".join(err.split())


def test_indices_are_printed_and_in_the_json(run, tmp_path):
    x = np.random.default_rng(0).normal(size=(60, 2))
    np.savetxt(tmp_path / "runs.csv", np.c_[x, x @ [1, 2]], delimiter=",", header="a,b,y", comments="")
    a, b = json.loads(run("--inputs a,b --json")[1])["sensitivity"]
    assert (a["output"], a["input"], b["input"]) == ("y", "a", "b")
    assert a["total_low"] < 0.2 < a["total_high"] < b["total_low"] < 0.8 < b["total_high"]
    assert f"{b['total_low']:.3f} to {b['total_high']:.3f}" in run("--inputs a,b")[1].splitlines()[-1]


def test_the_fit_stands_when_there_are_no_indices(run, tmp_path):
    x = np.random.default_rng(0).normal(size=(40, 2)) @ [[1, 1], [0, 0.3]]
    np.savetxt(tmp_path / "runs.csv", np.c_[x, x @ [1, 2]], delimiter=",", header="a,b,y", comments="")
    status, out, _ = run("--inputs a,b")
    assert status == 0
    assert "No indices  The inputs a, b are correlated" in out
