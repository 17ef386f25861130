import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import snpcvx
from snpcvx.cli import main
from snpcvx.density import Density, load


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, lorenz):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack([lorenz[:60], np.arange(60) < 40])
    np.savetxt("runs.csv", table, delimiter=",", header="x,[red]y,z,w", comments="")
    Density.from_coefficients([[2, 0]], [0.0], [1, 2], [[2, 0], [3, 4]], names=["a", "b"]).save("normal.json")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_fit_saves_and_reports_the_weighted_fit(run, lorenz):
    status, out, _ = run("fit runs.csv --weights w --order 3 --output m.json --json")
    report = json.loads(out, parse_constant=pytest.fail)
    expected = snpcvx.fit(lorenz[:40], order=3).density
    assert (status, report["rows"], report["columns"]) == (0, 60, ["x", "[red]y", "z"])
    np.testing.assert_allclose(report["cov"], expected.cov, rtol=1e-4)
    np.testing.assert_allclose(load("m.json").mean, report["mean"])


def test_fit_prints_names_as_text_and_draws(run):
    status, out, _ = run("fit runs.csv --columns [red]y --order 2 --plot fit.png")
    assert status == 0
    assert "[red]y" in out
    assert "infeasible" in out
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_warning_goes_to_standard_error_and_json_stays_clean(run):
    Path("few.csv").write_text("tag,a\np,1\nq,5\nr,2\n")
    status, out, err = run("fit few.csv --order 2 --json")
    assert (status, json.loads(out)["columns"]) == (0, ["a"])
    assert err.startswith("Warning: Left out")


def test_query_matches_the_normal_cdf(run):
    status, out, _ = run("query normal.json --box B=:0,a=: --json")
    assert status == 0
    assert json.loads(out) == {
        "box": {"b": [None, 0], "a": [None, None]},
        "probability": pytest.approx(norm.cdf(0, 2, 5)),
    }
    assert run("query normal.json --box a=1:")[1] == "probability 0.5\n"
    assert run("query normal.json")[1].split()[-3:] == ["b", "2", "5"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --order 2", "Cannot read"),
        ("fit runs.csv --order 99", "limit"),
        ("fit runs.csv --order 2 --columns zz", "Did you mean 'z'"),
        ("fit runs.csv --order 2 --weights x", "negative weight"),
        ("fit runs.csv --order 2 --output ./runs.csv", "overwrite the input"),
        ("fit runs.csv --order 2 --output m.json --plot fit.docx", "image format"),
        ("fit runs.csv --order 2 --output m.json --plot absent/fit.png", "existing folder"),
        ("fit runs.csv --oder 2", "--order"),
        ("query normal.json --box a=2:1", "Swap"),
        ("query normal.json --box a=1", "NAME=LOW:HIGH"),
        ("query normal.json --box a=nan:1", "NAME=LOW:HIGH"),
        ("query normal.json --box a=0: --box A=:1", "twice"),
        ("query runs.csv --box a=0:", "runs.csv"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err
    assert {path.name for path in Path().iterdir()} == {"runs.csv", "normal.json"}


def test_version_is_printed(run):
    assert run("--version") == (0, f"snpcvx {snpcvx.__version__}\n", "")
