from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from snpcvx._errors import InputError
from snpcvx.study import run_study
from snpcvx.study.kinds import accuracy
from snpcvx.study.peers import densities as peers
from snpcvx.study.report import markdown_table
from snpcvx.study.settings import Section, read_settings

NORMAL = {"function": "numpy:asarray", "inputs": {"mean": [0], "sd": 3}}


def study(cases, **sweep):
    return {"kind": "accuracy", "held_out": 2000, "cases": cases, "sweep": {"samples": 60} | sweep}


@pytest.fixture
def fitted(tmp_path, monkeypatch):
    """Put the quickest method in the place of each, and collect the samples that they are given."""
    monkeypatch.chdir(tmp_path)
    np.savetxt("runs.csv", np.random.default_rng(0).normal(size=50))
    seen = []
    for method in accuracy.METHODS:
        monkeypatch.setitem(accuracy.METHODS, method, lambda x, seed: seen.append(x) or peers.gaussian(x, 0))
    return seen


def test_every_method_scores_near_the_entropy_of_a_gaussian(tmp_path):
    runs = run_study(study({r"$\a|b$": NORMAL}), output=tmp_path, jobs=1)
    assert list(runs["method"]) == list(accuracy.METHODS)
    np.testing.assert_allclose(runs["held_out"], -stats.norm(0, 3).entropy(), atol=0.2)
    assert runs.set_index("method").loc["estimate_order_0", "order"] == 0
    assert {"accuracy.png", "accuracy.pdf", "table_scores.tex"} <= {path.name for path in tmp_path.iterdir()}


def test_trials_differ_by_count_and_a_short_file_keeps_a_fifth_back(fitted):
    cases = {"law": NORMAL, "file": {"file": "runs.csv"}}
    runs = run_study(study(cases, samples=[200, 20, 100], trials=[1, 3, 2]), jobs=1)
    assert runs.groupby(["case", "samples"])["trial"].nunique().to_dict() == {
        ("law", 20): 3,
        ("law", 100): 2,
        ("law", 200): 1,
        ("file", 20): 3,
        ("file", 40): 2,
    }
    assert len({samples.tobytes() for samples in fitted}) == 11


def test_added_case_resumes_and_changed_case_is_refused(fitted, no_figures):
    run_study(study({"law": NORMAL}), output="out", jobs=1)
    both = study({"law": NORMAL, "file": {"file": "runs.csv"}})
    run_study(both, output="out", jobs=1)
    assert [len(samples) for samples in fitted] == [60] * 6 + [40] * 6
    np.savetxt("runs.csv", np.sqrt(np.arange(50)))
    with pytest.raises(InputError, match="content of the source"):
        run_study(both, output="out", jobs=1)


def test_lead_is_paired_and_over_the_peer_with_the_best_mean():
    scores = dict.fromkeys(accuracy.METHODS, (-9, -9)) | {"kde": (0, 10), "single_snp": (3, 3)}
    scores |= {"estimate": (1, 13), "estimate_order_0": (2, 14)}
    rows = [(name, trial, pair[trial]) for name, pair in scores.items() for trial in (0, 1)]
    runs = pd.DataFrame(rows, columns=["method", "trial", "held_out"]).assign(case="a", samples=60, seconds=1)
    kind = accuracy.Accuracy(Section(read_settings(study({"a": NORMAL}))), Path())
    _, leads, *_ = kind.summary(runs)
    assert "| a | 60 | 2 | KDE | +2.000 ± 1.000 | -1.000 ± 0.000 |" in markdown_table(
        leads.rows, leads.formats
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (study({}), "no cases"),
        (study({"a": NORMAL}, trials=[1, 2]), "one for each entry"),
        (study({"a": NORMAL}, samples=5), "'a' would be fitted to 5"),
        (study({"a": NORMAL | {"colums": [0]}}), "cases.a.colums.*'columns'"),
        (study({"a": NORMAL}) | {"source": NORMAL}, "Unknown key 'source'"),
    ],
)
def test_bad_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        run_study(settings, jobs=1)
