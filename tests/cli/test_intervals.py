import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import binomtest, norm

import snpcvx as snp
from snpcvx.cli import main

NOISE = np.random.default_rng(1).normal(size=150)
COLUMNS = {
    "smooth": NOISE,
    "pile": np.minimum(NOISE, 0.5),
    "whole": np.rint(NOISE),
    "chain": lfilter([0.45], [1, -0.9], NOISE),
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, **columns):
        if columns:
            pd.DataFrame(columns).to_csv("runs.csv", index=False)
        status, (out, err) = main(line.split()), capsys.readouterr()
        assert status == 0, err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else out, err

    return run


@pytest.mark.parametrize("kind", COLUMNS)
def test_query_answers_and_warns_as_python_does(run, kind):
    run("fit runs.csv --output m.json", y=COLUMNS[kind])
    report, err = run("query m.json --box y=0.5: --ball y=9 --radius 1 --quantile y=0.8 --level 0.9 --json")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = snp.estimate(snp.read_samples("runs.csv"))
        caught.clear()
        answers = {"box": result.probability(snp.Box([0.5], [None]), 0.9)}
        answers["ball"] = result.probability(snp.Ball([9], 1), 0.9)
        quantile = result.quantile(0.8, level=0.9)
    for name, answer in answers.items():
        printed = [report[f"{name}_{field}"] for field in ("probability", "low", "high")]
        assert printed == pytest.approx([answer.value, answer.low, answer.high], rel=1e-9, abs=0)
    printed = [report["quantiles"][0][field] for field in ("value", "low", "high")]
    assert printed == pytest.approx([quantile.value, quantile.low, quantile.high])
    assert report["box_density_mass"] == pytest.approx(result.density.sf(0.5))
    assert set(report["warnings"]) == {str(each.message) for each in caught}
    assert err == "".join(f"Warning: {text}\n" for text in report["warnings"])


def test_a_chosen_order_keeps_its_value_and_is_held_against_the_samples(run):
    assert "exactly 0.5" in run("fit runs.csv --order 2 --output m.json", y=COLUMNS["pile"])[1]
    report, err = run("query m.json --box y=0.5:0.5 --quantile y=0.999 --json")
    assert report["probability"] == 0
    assert (report["low"], report["high"]) == pytest.approx(
        binomtest(int((NOISE >= 0.5).sum()), 150).proportion_ci()
    )
    assert report["quantiles"][0]["value"] == pytest.approx(snp.load("m.json").ppf(0.999))
    assert report["quantiles"][0]["high"] is None
    assert "contradict" in err
    assert {"low", "high", "inf"} <= set(run("query m.json --box y=0: --quantile y=0.999")[0].split())


@pytest.mark.parametrize(
    ("region", "mass"), [("--box x0=-9:9", 2 * norm.sf(9)), ("--ball x0=0,x1=0 --radius 10", np.exp(-50))]
)
def test_outside_keeps_its_digits_and_a_bare_density_has_no_interval(run, region, mass):
    snp.Density.from_coefficients([[2, 0]], [0.0]).save("m.json")
    report, err = run(f"query m.json {region} --outside --json")
    assert report["probability"] == pytest.approx(mass, rel=1e-6, abs=0)
    assert "low" not in report
    assert "No interval can be given" in err


def test_the_kind_of_weights_is_asked_for_by_its_flag(run):
    counts = 5 + np.arange(150) % 7
    run("fit runs.csv --order 2 --weights w --output m.json", y=NOISE, w=counts)
    assert (
        "run fit with --weight-kind repeats or --weight-kind importance" in run("query m.json --box y=0:")[1]
    )
    run("fit runs.csv --order 2 --weights w --weight-kind repeats --output m.json")
    report, _ = run("query m.json --box y=0: --json")
    exact = binomtest(int(counts[NOISE >= 0].sum()), int(counts.sum())).proportion_ci()
    assert (report["low"], report["high"]) == pytest.approx(exact)
    assert not any("weight" in text for text in report["warnings"])


def test_a_fit_through_the_inputs_has_the_intervals_of_its_runs(run):
    run("fit runs.csv --inputs x --output m.json", x=NOISE[:40], y=2 * NOISE[:40])
    report, _ = run("query m.json --box y=0: --json")
    exact = binomtest(int((NOISE[:40] >= 0).sum()), 40).proportion_ci()
    assert (report["low"], report["high"]) == pytest.approx(exact)


def test_fit_shows_the_weighted_quantiles_of_the_samples(run):
    counts = np.arange(150) % 3
    report, _ = run("fit runs.csv --order 2 --weights w --json", y=NOISE, w=counts)
    rows = np.repeat(NOISE, counts)
    expected = np.quantile(rows, [0.01, 0.05, 0.5, 0.95, 0.99], method="inverted_cdf")
    assert [each["sample"] for each in report["quantiles"]] == pytest.approx(expected)
    line = next(
        each for each in run("fit runs.csv --order 2 --weights w")[0].splitlines() if "samples" in each
    )
    assert list(map(float, line.split()[2:])) == pytest.approx([rows.mean(), rows.std(), *expected], rel=1e-3)
