import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import ncx2, norm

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
        "box_probability": pytest.approx(norm.cdf(0, 2, 5)),
        "box_integration_error": 0,
    }
    assert run("query normal.json --box a=1:")[1] == "probability 0.5\n"
    assert run("query normal.json")[1].split()[-3:] == ["b", "2", "5"]


def test_ball_matches_the_noncentral_chi_squared(run):
    Density.from_coefficients([[2, 0, 0]], [0.0], [1, 2, 3], np.diag([2, 9, 2])).save("round.json")
    report = json.loads(run("query round.json --ball x2=3,X0=-3 --radius 5 --json")[1])
    assert report["ball"] == {"x2": 3, "x0": -3}
    assert report["probability"] == pytest.approx(ncx2.cdf(2.5**2, 2, 4))


def test_quantiles_match_the_normal_and_questions_can_be_combined(run):
    quantiles = json.loads(run("query normal.json --quantile b=0.99,a=0.5 --quantile B=0.1 --json")[1])[
        "quantiles"
    ]
    assert [each["column"] for each in quantiles] == ["b", "a", "b"]
    np.testing.assert_allclose(
        [each["value"] for each in quantiles], norm.ppf([0.99, 0.5, 0.1], [2, 1, 2], [5, 2, 5])
    )
    lines = run("query normal.json --box a=1: --ball a=1 --radius 2 --quantile b=0.5")[1].splitlines()
    assert lines[:2] == ["box probability 0.5", "ball probability 0.682689"]
    assert lines[-1].split() == ["b", "0.5", "2"]


def test_fit_without_an_order_is_the_weighted_estimate(run, lorenz):
    from snpcvx.estimation import estimate

    status, out, _ = run("fit runs.csv --columns x --weights w --output m.json --json")
    report, expected = json.loads(out), estimate(lorenz[:60, 0], np.arange(60) < 40)
    assert (status, report["components"], report["order"]) == (0, expected.components, expected.order)
    np.testing.assert_allclose(load("m.json").pdf([-5, 5]), expected.density.pdf([-5, 5]), rtol=1e-4)
    assert report["score"] == pytest.approx(expected.score)
    text = run("fit runs.csv --columns x --weights w")[1]
    assert "than a plain Gaussian" in text or "as well as a plain Gaussian" in text
    assert not {"nats", "penalty"} & set(text.split())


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
        ("query normal.json --ball a=0", "go together"),
        ("query normal.json --radius 1", "go together"),
        ("query normal.json --ball a=0 --radius -1", "positive radius"),
        ("query normal.json --ball a=0,A=1 --radius 1", "twice"),
        ("query normal.json --ball a=inf --radius 1", "NAME=NUMBER"),
        ("query normal.json --quantile a=99", "write 0.99"),
        ("query normal.json --quantile 0.99", "NAME=NUMBER"),
        ("query normal.json --box a=0: --quantile c=0.5", "no dimension 'c'"),
        ("query normal.json --outside --quantile a=0.5", "Add --box or --ball"),
        ("query normal.json --box a=0: --level 95", "--level 95 is not"),
        ("fit runs.csv --weight-kind counts", "--weight-kind"),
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
