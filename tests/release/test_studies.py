"""Every key of a study, and the columns of each kind's rows."""

from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.stats import norm

import snpcvx as snp

pytestmark = pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning")

SHIFTED = {"function": "model:shift", "parameters": {"by": 10}, "names": ["a", "b"]}
STANDARD = {"mean": [0, 0], "sd": 1}


@pytest.fixture(autouse=True)
def model(own_folder):
    Path("model.py").write_text("def shift(x, by):\n    return x + by\n")


def run(**settings):
    runs = snp.run_study(settings, jobs=1, progress=False)
    assert runs["error"].isna().all()
    return runs


def missing(runs, columns):
    return set(columns.split()) - set(runs)


def test_objective_gap():
    laws = [{"distribution": "norm", "loc": 1, "scale": 2}, {"distribution": "weibull_min", "c": 2}]
    runs = run(
        kind="objective_gap",
        version=1,
        seed=3,
        held_out=20,
        source=SHIFTED | {"inputs": laws, "sampler": "lhs", "columns": ["b"]},
        sweep={"samples": [30], "order": 3, "solver": ["auto", "clarabel", "newton"], "trials": 1},
    )
    assert not missing(
        runs,
        "samples order solver trial branch coefficients relaxed_objective objective_at_relaxed refined_objective "
        "relaxation_gap refinement_gain held_out_relaxed held_out_refined relax_status status relax_iterations "
        "refine_iterations relax_seconds refine_seconds exact_objective best_objective lower_bound held_out_best "
        "exact_seconds global_seconds error",
    )
    assert runs["branch"].value_counts().to_dict() == {"positive": 3, "negative": 3}
    rows = runs[runs["branch"] == "positive"]
    assert set(rows["solver"]) == {"auto", "clarabel", "newton"}
    assert (set(rows["coefficients"]), set(rows["status"])) == ({2}, {"optimal"})
    ladder = (
        "relaxed_objective objective_at_relaxed refined_objective exact_objective best_objective lower_bound"
    )
    assert (np.diff(rows[ladder.split()]) < 1e-5).all()


def test_marginals_and_the_output_folder(samples):
    samples.assign(c=samples["a"] ** 2).to_csv("samples.csv", index=False)
    study = {
        "kind": "marginals",
        "title": "Two columns",
        "held_out": 20,
        "planes": [["b", 0]],
        "source": {"file": "samples.csv", "columns": ["a", "b"]},
        "sweep": {"samples": 30, "order": 2, "trials": 2},
    }
    with ThreadPoolExecutor(1) as pool:
        runs = snp.run_study(study=study, output="out", executor=pool, progress=True)
    assert not missing(
        runs,
        "samples order solver trial objective log_density held_out held_out_gaussian stray_mass status seconds error",
    )
    assert (runs["trial"].tolist(), set(runs["solver"])) == ([0, 1], {"auto"})
    assert_allclose(runs["held_out"], runs["held_out_gaussian"], atol=1e-3)
    files = {"runs.csv", "summary.md", "settings.json", "cells.jsonl", "marginals.png"}
    assert files <= {path.name for path in Path("out").iterdir()}
    assert "Two columns" in Path("out/summary.md").read_text(encoding="utf-8")
    assert_allclose(pd.read_csv("out/runs.csv")["log_density"], runs["log_density"], rtol=1e-4)


def test_box_probability():
    expected = norm.cdf(2) - 0.5
    runs = run(
        kind="box_probability",
        source=SHIFTED | {"inputs": {"mean": [0, 0], "cov": [[1, 0.5], [0.5, 1]]}, "sampler": "sobol"},
        box={
            "columns": ["b"],
            "lower": [0],
            "upper": [1],
            "mean": [10],
            "scale": [[2]],
            "reference": expected,
        },
        sweep={"samples": 128, "order": 2, "solver": "newton", "monte_carlo": [256]},
    )
    assert not missing(runs, "method samples order solver trial probability status seconds error")
    rows = runs.set_index("method").loc[["snp", "monte_carlo"]]
    assert (rows["samples"].tolist(), rows["status"].tolist()) == ([128, 256], ["optimal", "counted"])
    assert_allclose(rows["probability"], expected, atol=0.05)


@pytest.mark.parametrize(
    ("system", "mean", "names"),
    [
        ("lorenz", [1, 1, 1], "x y z"),
        ("two_body", [7000, 0, 0, 0, 7.5, 0], "x y z vx vy vz"),
        ("three_body", [0.5, 0.5, 0, 0, 0, 0], "x y z vx vy vz"),
        ("van_der_pol", [2, 0], "x v"),
    ],
)
def test_system_names_its_outputs(system, mean, names):
    inputs = {"mean": mean, "sd": [0.01] * len(mean)}
    source = {"system": system, "parameters": {"duration": 0.001}, "inputs": inputs, "sampler": "random"}
    runs = run(
        kind="box_probability",
        source=source | {"columns": names.split()},
        box={"columns": ["x"], "lower": [mean[0] - 0.2], "upper": [np.inf]},
        sweep={"samples": 20, "order": 2, "solver": "newton"},
    )
    assert_allclose(runs["probability"], 1, atol=1e-3)


def test_accuracy():
    runs = run(
        kind="accuracy",
        held_out=200,
        sweep={"samples": [30], "trials": [1]},
        cases={"Normal": SHIFTED | {"inputs": STANDARD, "columns": ["a"]}},
    )
    assert not missing(
        runs,
        "case samples trial method held_out seconds status bandwidth scaling components reg_covar order penalty error",
    )
    methods = ["gaussian", "kde", "gaussian_mixture", "single_snp", "estimate_order_0", "estimate"]
    assert set(methods) <= set(runs["method"])
    assert (set(runs["case"]), set(runs["status"])) == ({"Normal"}, {"done"})
    assert runs.set_index("method")["held_out"]["gaussian"] == approx(-norm.entropy(), abs=0.5)


def test_efficiency():
    methods = (
        "counting sobol_counting kde gaussian_mixture single_snp polynomial_chaos "
        "propagate propagate_density propagate_focus"
    )
    source = SHIFTED | {"inputs": STANDARD, "columns": ["a"]}
    half = {"columns": ["a"], "mean": [10], "scale": [[2]], "normal": [1], "bound": 0, "reference": 0.5}
    own = {
        "methods": ["counting", "sobol_counting"],
        "only": {"counting": [64]},
        "sweep": {"budget": [64, 128]},
    }
    runs = run(
        kind="efficiency",
        methods=methods.split(),
        only={"propagate_focus": [16]},
        sweep={"budget": 16, "trials": [1]},
        cases={
            "Half": source | {"region": half},
            "Box": source | own | {"region": {"lower": [10], "upper": [np.inf], "reference": 0.5}},
            "Ball": source | own | {"region": {"center": [10], "radius": norm.ppf(0.75), "reference": 0.5}},
        },
    )
    assert not missing(runs, "case budget trial method probability low high choice seconds status error")
    cells = {
        case: set(zip(rows["budget"], rows["method"], strict=True)) for case, rows in runs.groupby("case")
    }
    assert cells["Half"] == {(16, method) for method in methods.split()}
    assert (
        cells["Box"] == cells["Ball"] == {(64, "counting"), (64, "sobol_counting"), (128, "sobol_counting")}
    )
    assert runs["probability"].between(0, 1).all()
    close = runs[runs["method"].isin(["sobol_counting", "polynomial_chaos", "propagate", "propagate_focus"])]
    assert_allclose(close["probability"], 0.5, atol=0.1)


def test_failed_cell_is_a_row():
    Path("model.py").write_text("def shift(x, by):\n    return x * (len(x) != 30)\n")
    study = {
        "kind": "marginals",
        "source": SHIFTED | {"inputs": STANDARD},
        "sweep": {"samples": 30, "order": 2},
    }
    with pytest.warns(snp.SnpWarning):
        runs = snp.run_study(study, jobs=1, progress=False)
    assert runs["status"].tolist() == ["failed"]
    assert isinstance(runs["error"][0], str)


@pytest.mark.parametrize("name", ["objective_gap", "lorenz_density", "box_probability"])
def test_papers_study_starts_by_name_from_any_folder(name):
    class Started(BaseException):
        """Ends the study at its first cell, since the whole takes too long."""

    class Stopping(Executor):
        def submit(self, *arguments, **keywords):
            raise Started

    with pytest.raises(Started):
        snp.run_study(name, executor=Stopping(), progress=False)
