"""Files that the release wrote open whole, and its unfinished work resumes."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, randint

import snpcvx as snp

pytestmark = pytest.mark.filterwarnings("ignore::snpcvx.SnpWarning")

DATA = Path(__file__).parents[1] / "data"


class Total:
    """Adds up its inputs, and keeps those that it was run on."""

    def __init__(self):
        self.seen = []

    def __call__(self, x):
        self.seen += x.tolist()
        return x.sum(axis=1)


def test_model_opens_whole():
    p, points = snp.load(DATA / "model_v1.json"), np.array([[0.5, 1.0], [3.0, 2.5], [-1.0, 0.0]])
    assert (p.names, p.dim, p.n_components, p.order) == (("x", "y"), 2, 2, 3)
    u, v = np.linalg.solve([[2, 0], [1, 0.5]], (points - [1, 2]).T)
    first = norm.pdf(u) * norm.pdf(v) * (1 + (u**2 - 1) / 4 - u * (v**2 - 1) / 8) ** 2 / (1 + 2 / 16 + 2 / 64)
    u, v = (points - [0, 1]).T
    second = norm.pdf(u) * norm.pdf(v) * (1 + u / 2) ** 2 / 1.25
    assert_allclose(p.pdf(points), 0.75 * first + 0.25 * second)


def test_saved_model_keeps_its_fields():
    snp.load(DATA / "model_v1.json").save("model.json")
    saved = json.loads(Path("model.json").read_text())
    assert (saved["format"], saved["dim"], saved["names"]) == ("snpcvx-density", 2, ["x", "y"])
    assert saved["version"] >= 1
    assert {"weight", "mean", "scale", "order", "series"} <= set(saved["components"][0])


def test_run_file_opens_whole():
    runs = snp.Runs.load(DATA / "runs_v1.jsonl")
    assert runs.inputs.tolist() == [[1, 2], [3, 4], [5, 6], [7, 8]]
    assert_array_equal(runs.outputs, [[3], [7], [np.nan], [np.nan]])
    assert_allclose(runs.weights, [0.4, 0.2, 0.2, 0.2])
    assert [(each.row, tuple(each.input), each.reason) for each in runs.failures] == [
        (2, (5, 6), "returned NaN or infinity"),
        (3, (7, 8), "ValueError: too large"),
    ]


@pytest.mark.parametrize(
    ("point", "output", "repeated"),
    [([1, 2], 3, False), ([3, 4], 7, False), ([5, 6], np.nan, False), ([7, 8], 15, True)],
    ids=["finished", "finished after an error", "not finite", "raised"],
)
def test_run_file_repeats_only_the_run_that_raised(point, output, repeated):
    shutil.copy(DATA / "runs_v1.jsonl", "runs.jsonl")
    model = Total()
    runs = snp.simulate(model, [norm(value, 0) for value in point], 1, store="runs.jsonl")
    assert_array_equal(runs.outputs, [[output]])
    assert model.seen == ([point] if repeated else [])


def test_run_file_supplies_its_seed_and_keeps_its_runs():
    shutil.copy(DATA / "runs_v1.jsonl", "runs.jsonl")
    model, inputs = Total(), [norm(), norm()]
    for count in (3, 5):
        runs = snp.simulate(model, inputs, count, store="runs.jsonl")
    assert model.seen == runs.inputs.tolist() == snp.simulate(Total(), inputs, 5, rng=7).inputs.tolist()
    stored = snp.Runs.load("runs.jsonl").inputs.tolist()
    assert sorted(stored) == sorted([[1, 2], [3, 4], [5, 6], [7, 8], *model.seen])


@pytest.mark.parametrize("sampler", ["random", "sobol", "lhs"])
def test_seed_draws_the_points_that_the_release_stored(sampler):
    """Runs are found by their exact input, so other draws would repeat them all. Whole numbers avoid rounding."""
    shutil.copy(Path(__file__).with_name("data") / f"runs_{sampler}.jsonl", "runs.jsonl")
    model = Total()
    runs = snp.simulate(model, [randint(0, 1000), randint(0, 1000)], 4, sampler, store="runs.jsonl")
    assert model.seen == []
    assert_array_equal(runs.outputs[:, 0], runs.inputs.sum(axis=1))


def test_study_folder_resumes_and_grows():
    """A cell that ran again would not take the stored number of seconds."""
    folder = shutil.copytree(DATA / "study_v1", Path("study"))
    entry = json.loads((folder / "cells.jsonl").read_text())
    stored = entry["cell"] | entry["rows"][0]
    runs = snp.run_study(folder / "study.toml", output=folder, jobs=1, progress=False)
    assert runs[list(stored)].to_dict("records") == [stored]
    assert {"runs.csv", "summary.md", "cloud.png", "marginals.png"} <= {
        path.name for path in folder.iterdir()
    }

    study = tomllib.loads((folder / "study.toml").read_text())
    study["sweep"]["trials"] = 2
    runs = snp.run_study(study, output=folder, jobs=1, progress=False)
    assert runs["trial"].tolist() == [0, 1]
    assert runs[list(stored)].to_dict("records")[0] == stored
    journal = [json.loads(line) for line in (folder / "cells.jsonl").read_text().splitlines()]
    assert [each["cell"]["trial"] for each in journal] == [0, 1]
    settings = json.loads((folder / "settings.json").read_text())
    assert {"version", "snpcvx", "source_sha256", "study", "environments"} <= set(settings)
