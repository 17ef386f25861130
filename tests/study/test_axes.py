from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import snpcvx as snp
from snpcvx import InputError

pytestmark = pytest.mark.usefixtures("no_figures")
MODEL = """
import numpy as np
def shift(x, by=0.0): return x + np.sum(by)
def tilted(x): return {"x": x[:, 0], "w": np.exp(x[:, 0]), "y": x[:, 1]}
def wide(x, copies): return np.tile(x, copies)
"""
SHIFT = {"function": "laws:shift", "inputs": {"mean": [0], "sd": 1}}
HALF = {"lower": [-np.inf], "upper": [0]}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, lorenz):
    monkeypatch.chdir(tmp_path)
    Path("laws.py").write_text(MODEL)
    table = pd.DataFrame(lorenz[:60, ::2], columns=["x", "z"]).assign(w=np.arange(60) % 4)
    table.to_csv("rows.csv", index=False)
    return table


def run(kind, source, output=None, top=None, **sweep):
    sweep = {"samples": 60, "order": 3, "solver": "newton"} | sweep
    study = {"kind": kind, "source": source, "sweep": sweep} | (top or {})
    return snp.run_study(study, output=output, jobs=1, progress=False)


def test_penalty_and_lowest_degree_give_the_fits_that_they_name(files):
    source, axes = {"file": "rows.csv", "columns": ["x", "z"]}, {"penalty": [0.5, 0], "min_degree": [1, 2]}
    gaps = run("objective_gap", source, **axes).query("branch == 'positive'")
    fits = run("marginals", source, **axes)
    assert fits[["penalty", "min_degree"]].to_numpy().tolist() == [[0, 1], [0, 2], [0.5, 1], [0.5, 2]]
    for gap, fit in zip(gaps.itertuples(), fits.itertuples(), strict=True):
        problem = snp.Problem(files[["x", "z"]], 3, min_degree=fit.min_degree)
        relaxed = snp.relax(problem, solver="newton", penalty=fit.penalty)
        assert gap.relaxed_objective == approx(relaxed.relaxed_objective, abs=1e-6)
        assert [gap.refined_objective, fit.objective] == approx(
            [snp.refine(problem, relaxed).objective] * 2, abs=1e-6
        )
    assert fits["objective"][2] > fits["objective"][0] + 1e-3


def test_a_parameter_moves_the_model_and_each_value_has_its_own_truth():
    sweep = {"samples": 500, "order": 2, "monte_carlo": 40_000, "parameters": {"by": [0, 1]}}
    runs = run("box_probability", SHIFT | {"parameters": {"by": 9}}, "out", {"box": HALF}, **sweep)
    np.testing.assert_allclose(runs["probability"], stats.norm.cdf(-runs["parameters.by"]), atol=0.04)
    for value, count in zip((0, 1), runs["probability"][2:], strict=True):
        assert f"p = {count:.4g}" in Path(f"out/table_estimates_by_{value}.tex").read_text()


def test_a_parameter_may_be_a_list_and_every_value_sees_the_same_inputs():
    runs = run("objective_gap", SHIFT, "out", parameters={"by": [[1, 2], [3, 4]]}).query(
        "branch == 'positive'"
    )
    assert list(runs["parameters.by"]) == ["[1, 2]", "[3, 4]"]
    assert np.ptp(runs["relaxed_objective"]) < 1e-9  # A fit commutes with a shift.


@pytest.mark.parametrize("kind", ["objective_gap", "box_probability"])
def test_tables_pool_nothing_but_trials(kind):
    top = {"box": HALF} if kind == "box_probability" else {}
    runs = run(kind, SHIFT, "out", top, penalty=[0, 1], min_degree=[1, 2], trials=2)
    text = Path("out/summary.md").read_text()
    if kind == "objective_gap":
        values = runs.query("branch == 'positive'").groupby(["penalty", "min_degree"])["relaxed_objective"]
        expected = [
            f"| {p:g} | {d} | 60 | 3 | {np.mean(v):z.4f} ± {np.std(v, ddof=1):.4f} |" for (p, d), v in values
        ]
    else:
        values = runs.groupby(["penalty", "min_degree"])["probability"]
        expected = [
            f"penalty = {p:g}, lowest degree = {d:g} | 60 | 2 | {np.mean(v):.4g} |" for (p, d), v in values
        ]
    assert len(expected) == 4
    assert [line for line in expected if line not in text] == []


def test_a_sweep_may_gain_an_axis_and_keeps_the_cells_at_its_default():
    first = run("objective_gap", SHIFT, "out")
    runs = run("objective_gap", SHIFT, "out", penalty=[0, 1], min_degree=2, parameters={"by": [0, 1]})
    assert len(Path("out/cells.jsonl").read_text().splitlines()) == 4
    pd.testing.assert_frame_equal(runs[first.columns][:2], first)
    pd.testing.assert_frame_equal(snp.load_study("out"), runs)


def test_a_weight_of_two_is_a_repeated_row(files):
    repeated = files.loc[files.index.repeat(files["w"]), ["x", "z"]]
    density = snp.fit(repeated, order=3, solver="newton").density
    source = {"file": "rows.csv", "weights": "w"}
    assert run("marginals", source)["log_density"].item() == approx(density.logpdf(repeated).mean(), abs=1e-6)
    runs = run("box_probability", source, top={"box": HALF | {"columns": ["x"]}})
    assert list(runs["probability"]) == approx(
        [density.marginal([0]).cdf(0), (repeated["x"] <= 0).mean()], abs=1e-6
    )


def test_held_out_scores_are_weighted():
    # These weights turn N(0, 1) into N(1, 1). Unweighted, the score would be half a nat lower.
    source = {"function": "laws:tilted", "inputs": {"mean": [0, 0], "sd": 1}, "weights": "w"}
    top, sweep = {"held_out": 20_000}, {"samples": 3000, "order": 2}
    scores = run("marginals", source, top=top, **sweep).loc[0, ["held_out", "held_out_gaussian"]]
    gap = run("objective_gap", source, top=top, **sweep)["held_out_refined"][0]
    assert [*scores, gap] == approx([-2 * stats.norm.entropy()] * 3, abs=0.1)


def test_changed_weights_are_noticed_on_resume(files):
    run("marginals", {"file": "rows.csv", "weights": "w"}, "out")
    files.assign(w=files["w"] + 1).to_csv("rows.csv", index=False)
    with pytest.raises(InputError, match="content of the source"):
        run("marginals", {"file": "rows.csv", "weights": "w"}, "out")


@pytest.mark.parametrize(
    ("source", "sweep", "message"),
    [
        (SHIFT, {"penalty": [0, -1]}, "sweep.penalty must hold numbers of 0 or more"),
        (SHIFT, {"penalty": "big"}, "sweep.penalty must hold numbers"),
        (SHIFT, {"penalty": [1, 1.0]}, "only once"),
        (SHIFT, {"min_degree": 3}, "sweep.min_degree must be 1, 2"),
        (SHIFT, {"parameters": {"bye": [1]}}, "'sweep.parameters.bye'.*Did you mean 'by'"),
        (SHIFT, {"parameters": {"by": [1, "far"]}}, "sweep.parameters.by = 'far'"),
        (SHIFT, {"parameters": {"by": [1, 2]}}, "box.reference is one probability"),
        (SHIFT | {"function": "laws:wide"}, {"parameters": {"copies": [1, 2]}}, "other outputs"),
        (SHIFT | {"weights": "x0", "columns": [0]}, {}, "holds the weights"),
        ({"file": "rows.csv"}, {"parameters": {"by": 1}}, "a file has no parameters"),
        ({"file": "rows.csv", "weights": "ww"}, {}, "Did you mean 'w'"),
        ({"file": "rows.csv", "weights": "x"}, {}, "negative weight"),
    ],
)
def test_bad_axis_is_named(source, sweep, message):
    with pytest.raises(InputError, match=message):
        run("box_probability", source, top={"box": HALF | {"reference": 0.5}}, **sweep)


@pytest.mark.parametrize(
    ("kind", "case", "sweep", "message"),
    [
        ("accuracy", {}, {"samples": 20, "penalty": 1}, "sweep.penalty is no axis of an accuracy study"),
        ("accuracy", {"weights": "x0"}, {"samples": 20}, "take no weights"),
        (
            "efficiency",
            {"region": HALF | {"reference": 0.5}},
            {"budget": 20, "parameters": {"by": [1]}},
            "a case of its own",
        ),
    ],
)
def test_kinds_with_cases_say_why_they_lack_an_axis(kind, case, sweep, message):
    with pytest.raises(InputError, match=message):
        snp.run_study({"kind": kind, "cases": {"a": SHIFT | case}, "sweep": sweep})
