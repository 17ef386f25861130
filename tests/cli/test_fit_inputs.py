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
