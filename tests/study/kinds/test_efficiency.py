import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from snpcvx import Box
from snpcvx._errors import InputError
from snpcvx.simulation.inputs import as_inputs
from snpcvx.simulation.samplers import sobol_normals
from snpcvx.study import run_study
from snpcvx.study.figures.errors import LABELS
from snpcvx.study.kinds.efficiency import Efficiency
from snpcvx.study.peers import densities as peers
from snpcvx.study.peers.probabilities import METHODS, Trial
from snpcvx.study.settings import Section, read_settings

STUDIES = Path(__file__).parents[3] / "studies"
HALF = {"columns": ["x1"], "normal": [1], "bound": 3, "reference": stats.norm.cdf(1)}


def study(region=HALF, case=None, **top):
    model = {"function": "numpy:asarray", "inputs": {"mean": [0, 1], "sd": 2}, "region": region}
    return {"kind": "efficiency", "cases": {"$a$": model | (case or {})}, "sweep": {"budget": 20}} | top


def swinging(region=HALF, duration=1.0, **case):
    """Return a study of the paths of ``x'' = -x``, whose states at any time are linear in the inputs."""
    model = {"system": "van_der_pol", "parameters": {"duration": duration, "mu": 0}, "names": ["x0", "x1"]}
    model |= {"inputs": {"mean": [0, 1], "sd": 2}, "region": region, "times": 4} | case
    cases = {"swing": {key: value for key, value in model.items() if value is not None}}
    return study(cases=cases, methods="propagate_paths")


def build(settings, folder=STUDIES):
    return Efficiency(Section(read_settings(settings)), folder)


def test_every_usual_method_nears_a_normal_probability_and_surrogates_hit_it():
    runs = run_study(study(), jobs=1).set_index("method")
    errors = (runs["probability"] - HALF["reference"]).abs()
    assert " ".join(runs.index) == (
        "counting sobol_counting kde gaussian_mixture single_snp polynomial_chaos "
        "propagate propagate_density propagate_focus"
    )
    assert errors.max() < 0.2
    assert errors[["polynomial_chaos", "propagate", "propagate_density", "propagate_focus"]].max() < 2e-3
    assert runs.loc["propagate", "choice"].startswith("surrogate")


def test_specialists_hit_a_normal_probability_and_count_their_runs():
    pytest.importorskip("openturns")
    methods = ["form", "sparse_chaos", "gaussian_process", "active_kriging"]
    runs = run_study(study(methods=methods, sweep={"budget": 40}), jobs=1).set_index("method")
    np.testing.assert_allclose(runs["probability"], HALF["reference"], rtol=0.006)
    assert list(runs["runs"] < 40) == [True, False, False, True]


def test_a_peer_without_an_answer_has_a_row_and_a_note(tmp_path):
    pytest.importorskip("openturns")
    case = {"inputs": {"mean": [1] * 6, "sd": 2}}
    runs = run_study(study(case=case, methods="form", sweep={"budget": 10}), output=tmp_path, jobs=1)
    assert runs[["status", "runs"]].to_numpy().tolist() == [["no answer", 0]]
    assert "FORM gave no answer in 1 of 1 trials: Two gradients" in (tmp_path / "summary.md").read_text(
        "utf-8"
    )


def test_openturns_is_asked_for_only_by_its_methods(monkeypatch):
    monkeypatch.setitem(sys.modules, "openturns", None)
    build(study())
    with pytest.raises(InputError, match=r"pip install openturns.*\[peers\]"):
        build(study(methods="form"))


def test_a_tolerance_saves_runs_and_the_row_counts_them():
    [row] = run_study(study(methods="propagate_tolerance", sweep={"budget": 200}), jobs=1).to_dict("records")
    assert row["probability"] == pytest.approx(HALF["reference"], rel=0.05)
    assert 0 < row["runs"] < 200


@pytest.mark.parametrize("duration", [1.0, -1.0])
def test_paths_are_asked_at_their_last_time_in_the_frame_of_the_region(duration):
    region = HALF | {"columns": ["x0"], "mean": [1], "scale": [[-2]], "bound": 0.5}
    settings = swinging(region, duration, columns=["x1", "x0"])
    [row] = run_study(settings, jobs=1).to_dict("records")
    truth = stats.norm(np.sin(duration), 2).sf(0)
    assert row["probability"] == pytest.approx(truth, abs=1e-3)
    assert row["low"] <= truth <= row["high"]
    assert (row["runs"], row["choice"].partition(":")[0]) == (20, "surrogate")


def test_paths_show_the_whole_state_at_even_times_and_count_as_runs():
    case = build(swinging(duration=3.0, columns=["x1"])).cases["swing"]
    trial = Trial(case.source, case.event, 20, 0, case.times)
    [path] = trial.paths(np.array([[0.0, 1.0]]))
    np.testing.assert_allclose(path.T, [np.sin([0, 1, 2, 3]), np.cos([0, 1, 2, 3])], atol=1e-7)
    assert trial.model_runs == 1


@pytest.mark.parametrize("frame", [{}, {"mean": [0.5, -1], "scale": [[1, 0.7], [-2, 0.4]]}])
@pytest.mark.parametrize(
    "shape",
    [
        {"lower": [-1, -np.inf], "upper": [0.5, 1]},
        {"center": [0.3, -0.6], "radius": 1.5},
        {"normal": [1, -2], "bound": 0.4},
    ],
)
def test_a_region_holds_the_same_outputs_without_its_frame(shape, frame):
    event = build(study(shape | frame | {"reference": 0.5})).cases["$a$"].event
    outputs = np.random.default_rng(0).normal(0, 2, (500, 2))
    inside = event.region.contains(event.coordinates(outputs))
    assert 0.05 < inside.mean() < 0.95
    np.testing.assert_array_equal(event.unframed().contains(outputs), inside)


def test_times_alone_add_no_method():
    settings = swinging()
    del settings["methods"]
    assert list(build(settings).cases["swing"].methods) == list(build(study()).cases["$a$"].methods)


def test_the_chaos_case_adds_paths_to_the_methods_of_the_others_at_every_budget():
    pytest.importorskip("openturns")
    box, _, chaos = build(STUDIES / "efficiency.toml").cases.values()
    assert chaos.methods == box.methods | {"propagate_paths": None}
    np.testing.assert_allclose(chaos.times, np.arange(31) / 10)


def test_every_method_has_a_label():
    assert list(LABELS) == list(METHODS)


def test_a_method_keeps_to_its_most_trials():
    methods, sweep = ["counting", "sobol_counting"], {"budget": 20, "trials": 3}
    runs = run_study(study(methods=methods, most_trials={"counting": 1}, sweep=sweep), jobs=1)
    assert runs.groupby("method")["trial"].agg(list).to_dict() == {
        "counting": [0],
        "sobol_counting": [0, 1, 2],
    }


def test_peers_get_the_runs_of_propagate():
    case = build(study()).cases["$a$"]
    trial = Trial(case.source, case.event, 20, 3)
    np.testing.assert_array_equal(trial.sobol.outputs, trial.propagation.runs.outputs)


def test_a_case_has_its_own_sweep_and_a_method_keeps_to_its_budgets(tmp_path):
    own = {"sweep": {"budget": [10, 30], "trials": [2, 1]}}
    settings = study(case=own, methods=["counting", "sobol_counting"], only={"counting": 30})
    runs = run_study(settings, output=tmp_path, jobs=1)
    assert {"efficiency.png", "efficiency.pdf", "table_a.tex"} <= {path.name for path in tmp_path.iterdir()}
    assert runs.groupby("method")["budget"].agg(list).to_dict() == {
        "counting": [30],
        "sobol_counting": [10, 10, 30],
    }


def test_a_ball_in_a_frame_holds_its_chi_squared_mass():
    ball = {"center": [0, 0], "radius": 1.5, "mean": [0, 1], "scale": [[0, 2], [2, 0]], "reference": 0.5}
    runs = run_study(study(ball, methods="sobol_counting", sweep={"budget": 4096}), jobs=1)
    assert runs["probability"].item() == pytest.approx(stats.chi2(2).cdf(2.25), abs=0.005)


def test_scores_match_a_calculation_by_hand():
    rows = {"probability": [0.51, 0.43], "low": [0.4, 0.4], "high": [0.6, 0.48], "seconds": 1.0}
    runs = pd.DataFrame(rows | {"case": "$a$", "budget": 20, "method": "propagate"})
    [(_, _, table)] = build(study(HALF | {"reference": 0.5})).scores(runs)
    scores = table.loc[0, ["RMSE", "Worth", "Within 5 %", "Coverage", "Width", "Median error", "Runs"]]
    assert list(scores) == pytest.approx([0.05, 100, 0.5, 0.5, 0.14, 0.08, 20])


@pytest.mark.parametrize("train", [peers.gaussian, peers.kernel_density, peers.gaussian_mixture])
def test_probability_of_a_peer_is_the_integral_of_its_density(train, lorenz):
    samples = lorenz[:40, :2]
    lower, upper = np.quantile(samples, [0.2, 0.7], axis=0)
    tuned = train(samples, 0)
    points = lower + (upper - lower) * stats.norm.cdf(sobol_normals(2, 2**14, np.random.default_rng(0)))
    integral = np.exp(tuned.logpdf(points)).mean() * np.prod(upper - lower)
    assert tuned.probability(Box(lower, upper)) == pytest.approx(integral, abs=0.005)


@pytest.fixture(scope="module")
def reliability():
    pytest.importorskip("openturns")
    return build(STUDIES / "reliability.toml").cases


def test_references_of_the_reliability_study_match_counts(reliability):
    for case in reliability.values():
        if case.reference > 1e-3:
            law = as_inputs(case.source.inputs)
            inputs = law.from_normal(sobol_normals(law.rank, 2**17, np.random.default_rng(0)))
            share = case.event.region.contains(case.source.outputs(inputs)).mean()
            assert share == pytest.approx(case.reference, abs=2e-4 if law.rank == 2 else 6e-4)


def test_rare_references_of_the_reliability_study_match_quadrature(reliability):
    normal, a, b = stats.norm, stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)
    truths = {
        "RP107": normal.sf(5),
        "RP110": 1 - normal.cdf(4) * normal.cdf(5),
        "RP28": a.cdf(0) + integrate.quad(lambda x: a.pdf(x) * b.cdf(146.14 / x), 0, 2e5, epsabs=1e-14)[0],
        "RP63": integrate.quad(lambda s: stats.chi2.pdf(s, 99) * normal.sf(0.1 * s - 4.5), 0, 250)[0],
    }
    assert {name: reliability[name].reference for name in truths} == pytest.approx(truths, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (study({"center": [0, 0], "radius": 1}), "region.reference"),
        (study(HALF | {"radius": 1}), "one region"),
        (study(HALF | {"normal": [1, 1]}), "region.normal"),
        (study(case={"file": "runs.csv"}), "must run a model"),
        (study(methods=["propogate"]), "'propagate'"),
        (study(methods="kde", only={"kde": 50}), "no method at budget 20"),
        (study(methods="kde", most_trials={"kde": 1}, sweep={"budget": 20, "trials": 2}), "last of 2"),
        (study(sweep={"budget": 5}), "sweep.budget"),
        (study(methods="propagate_paths"), "runs a function, which gives no paths"),
        (study(case={"times": 5}), "runs a function, which gives no paths"),
        (swinging(times=None), "cases.swing.times = 31"),
        (swinging(times=1), "cases.swing.times"),
        (swinging(times=[0, 1]), "cases.swing.times"),
        (swinging(times=10**12), "times"),
        (swinging(duration=0), "duration is 0"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        build(settings)
