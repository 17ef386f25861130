"""Every command, flag, exit status and JSON field."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.stats import norm

import snpcvx as snp
from snpcvx.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning")

FIT_FIELDS = {"rows", "columns", "mean", "cov", "format", "skipped", "left_out", "dropped", "quantiles"}
STUDY = """
kind = "box_probability"
title = "A small study"
source = { file = "samples.csv" }
box = { columns = ["a"], lower = [-inf], upper = [inf] }
sweep = { samples = 30, order = 2, solver = "newton" }
"""


@pytest.fixture(autouse=True)
def files(own_folder, samples, gaussian):
    samples.to_csv("samples.csv", index=False)
    gaussian.save("model.json")
    Path("small.toml").write_text(STUDY)


@pytest.fixture
def output(capsys):
    def run(command):
        status, printed = main(arguments=command.split()), capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return run


@pytest.fixture
def report(output):
    return lambda command: json.loads(output(f"{command} --json"), parse_constant=pytest.fail)


def test_version_from_the_module(request):
    command = [sys.executable, "-m", "snpcvx.cli", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath)
    assert (done.returncode, done.stdout.split()) == (0, ["snpcvx", snp.__version__])


@pytest.mark.parametrize("flag", ["-h", "--help"])
def test_help_lists_the_commands(output, flag):
    assert {"fit", "query", "study"} <= set(output(flag).split())


@pytest.mark.parametrize(
    "command", ["fit absent.csv", "query model.json --box a=2:1", "study absent", "--absent"]
)
def test_bad_input_exits_with_2(command, capsys):
    assert main(command.split()) == 2
    printed = capsys.readouterr()
    assert printed.err
    assert not printed.out


def test_fit_chooses_a_model(report):
    result = report("fit samples.csv --columns b --output fit.json --plot fit.png")
    assert FIT_FIELDS | {"components", "order", "penalty", "score", "gaussian_score"} <= set(result)
    assert (result["rows"], result["columns"], result["dropped"]) == (60, ["b"], 0)
    density = snp.load("fit.json")
    assert_allclose(result["mean"], density.mean)
    assert_allclose(result["cov"], density.cov)
    quantiles = {(each["column"], each["level"]): each["value"] for each in result["quantiles"]}
    for level in (0.01, 0.05, 0.5, 0.95, 0.99):
        assert quantiles["b", level] == approx(density.ppf(level))
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_fit_at_an_order_reports_its_stages(report, samples):
    weights = np.arange(60) % 3 + 1
    samples.assign(w=weights).to_csv("weighted.csv", index=False)
    result = report("fit weighted.csv --order 2 --weights w")
    assert FIT_FIELDS | {"score", "gaussian_score"} <= set(result)
    assert (result["columns"], result["order"], result["overparameterised"]) == (["a", "b"], 2, False)
    assert_allclose(result["mean"], np.average(samples, axis=0, weights=weights), atol=1e-3)
    assert result["objective"] == approx(0, abs=1e-5)
    for stage in result["stages"]:
        assert {"stage", "branch", "solver", "status", "objective", "seconds"} <= set(stage)
    stages = {
        (each["stage"], each["branch"]): (each["status"], each["objective"]) for each in result["stages"]
    }
    assert stages["relax", "negative"] == ("infeasible", None)


def test_fit_through_the_inputs(report, samples):
    samples.assign(c=samples["a"] + samples["b"]).to_csv("runs.csv", index=False)
    result = report("fit runs.csv --inputs a,b")
    assert set(result) >= FIT_FIELDS
    assert (result["inputs"], result["columns"]) == (["a", "b"], ["c"])
    assert result["method"].startswith("surrogate")
    assert result["errors"][result["surrogate"]] < 0.01


def test_fit_says_how_it_read_the_text(report, samples):
    table = samples.rename(columns={"a": "č"}).assign(note="text")
    table.loc[3, "b"] = np.nan
    Path("runs.txt").write_bytes(
        ("Drop test\n" + table.to_csv(index=False, sep=";", decimal=",")).encode("cp1250")
    )
    result = report("fit runs.txt --order 2 --drop-missing --decimal , --encoding cp1250")
    assert (result["rows"], result["columns"], result["dropped"]) == (59, ["č", "b"], 1)
    assert isinstance(result["format"], str)
    assert isinstance(result["left_out"]["note"], str)
    assert [type(each) for each in result["skipped"]] == [str]


def test_fit_picks_a_variable(report, samples):
    np.savez("runs.npz", first=np.eye(3), second=samples.to_numpy())
    result = report("fit runs.npz --variable second --order 2")
    assert (result["rows"], result["columns"]) == (60, ["x0", "x1"])


def test_fit_reads_standard_input_and_prints_a_summary(output, monkeypatch):
    text = Path("samples.csv").read_bytes().replace(b"a,b", b"range,drift")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    assert {"range", "drift"} <= set(output("fit - --order 2").split())


def test_query_gives_moments(report):
    result = report("query model.json")
    assert result["columns"] == ["a", "b"]
    assert_allclose(result["mean"], [1, -1])
    assert_allclose(result["cov"], np.diag([4, 1]), atol=1e-12)


@pytest.mark.parametrize("flags", ["--box a=1:3,b=:-1", "--box a=1:3 --box b=:-1"])
def test_query_box(report, flags):
    result, mass = report(f"query model.json {flags}"), (norm.cdf(1) - 0.5) / 2
    assert result["box"] == {"a": [1, 3], "b": [None, -1]}
    assert (result["probability"], result["box_probability"]) == approx((mass, mass))
    assert result["box_integration_error"] == approx(0, abs=1e-8)


def test_query_ball(report):
    result, mass = report("query model.json --ball a=1 --radius 2"), 1 - 2 * norm.sf(1)
    assert (result["ball"], result["radius"]) == ({"a": 1}, 2)
    assert (result["probability"], result["ball_probability"]) == approx((mass, mass))
    assert result["ball_integration_error"] == approx(0, abs=1e-8)


def test_query_answers_each_option(report, output):
    flags = "--quantile a=0.5,b=0.9 --quantile a=0.1 --box a=1: --ball a=1 --ball b=-1 --radius 99"
    result = report(f"query model.json {flags}")
    assert (result["box_probability"], result["ball_probability"]) == approx((0.5, 1))
    assert [(each["column"], each["level"], each["value"]) for each in result["quantiles"]] == [
        ("a", 0.5, approx(1)),
        ("b", 0.9, approx(norm(-1).ppf(0.9))),
        ("a", 0.1, approx(norm(1, 2).ppf(0.1))),
    ]
    assert "0.5" in output("query model.json --box a=1:")


def test_study_prints_its_summary_and_has_a_default_folder(output):
    assert "A small study" in output("study small.toml --jobs 1")
    assert_allclose(pd.read_csv("build/results/small/runs.csv")["probability"], [1, 1])
    assert Path("build/results/small/estimates.png").exists()


def test_study_runs_on_a_scheduler(output):
    from distributed import LocalCluster

    place = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    with LocalCluster(**place, **size, scheduler_kwargs={"dashboard": False}) as cluster:
        output(f"study small.toml --output out --scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count > 0
    assert_allclose(pd.read_csv("out/runs.csv")["probability"], [1, 1])


def test_study_exits_with_1_if_every_run_fails():
    Path("flat.py").write_text("def model(x):\n    return x * (len(x) != 30)\n")
    source = 'source = { function = "flat:model", inputs = { mean = [0, 0], sd = 1 } }'
    Path("flat.toml").write_text(f'kind = "marginals"\n{source}\nsweep = {{ samples = 30, order = 2 }}\n')
    assert main(["study", "flat.toml", "--jobs", "1"]) == 1
