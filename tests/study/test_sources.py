from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from snpcvx._errors import InputError, SnpWarning
from snpcvx.study.settings import Section
from snpcvx.study.sources import SampleFile, read_source


def source(folder, **table):
    return read_source(Section(table, "source"), 0, folder)


@given(st.integers(1, 25), st.integers(1, 25), st.integers(0, 1000))
def test_held_out_rows_of_a_file_are_never_fitted(fitted, held_out, trial):
    file = SampleFile(0, ("a",), None, np.arange(50.0)[:, None])
    assert len({*file.draw(fitted, trial).flat, *file.held_out(held_out, trial).flat}) == fitted + held_out


def test_file_gives_the_chosen_columns_and_knows_its_size(lorenz):
    file = source(Path(__file__).parents[1] / "data", file="lorenz_1000.csv", columns=["z", "x"])
    np.testing.assert_allclose(np.sort(file.draw(1000, 0), axis=0), np.sort(lorenz[:, [2, 0]], axis=0))
    with pytest.raises(InputError, match="1,000 rows"):
        file.check_supply(900, 101)


def test_trials_and_held_out_runs_are_distinct(tmp_path):
    model = source(tmp_path, function="numpy:asarray", inputs={"mean": [0], "sd": 1})
    assert len(np.unique([model.draw(9, 0), model.draw(9, 0), model.draw(9, 1), model.held_out(9, 0)])) == 27


@pytest.mark.parametrize(
    ("inputs", "mean", "cov"),
    [
        ({"mean": [1, 2], "sd": [2, 1]}, [1, 2], [[4, 0], [0, 1]]),
        ({"mean": [0, 0], "cov": [[2, 1], [1, 1]]}, [0, 0], [[2, 1], [1, 1]]),
        (
            [{"distribution": "uniform", "scale": 6}, {"distribution": "gamma", "a": 2}],
            [3, 2],
            [[3, 0], [0, 2]],
        ),
    ],
)
def test_inputs_follow_their_law(tmp_path, inputs, mean, cov):
    samples = source(tmp_path, function="numpy:asarray", inputs=inputs).draw(50_000, 0)
    np.testing.assert_allclose(samples.mean(axis=0), mean, atol=0.05)
    np.testing.assert_allclose(np.cov(samples.T), cov, atol=0.1)


def test_modules_of_one_name_beside_two_studies_stay_apart(tmp_path):
    for shift in (0, 100):
        (folder := tmp_path / str(shift)).mkdir()
        (folder / "model.py").write_text(f"def f(x): return x + {shift}")
        model = source(folder, function="model:f", inputs={"mean": [0], "sd": 1})
        assert model.draw(50, 0).mean() == pytest.approx(shift, abs=1)


def test_lost_runs_are_never_counted(tmp_path):
    (tmp_path / "model.py").write_text("def f(x):\n    x[5:] = float('nan')\n    return x")
    model = source(tmp_path, function="model:f", inputs={"mean": [0], "sd": 1})
    with pytest.warns(SnpWarning), pytest.raises(InputError, match="finite"):
        model.draw(9, 0)


def test_columns_choose_among_a_models_outputs(tmp_path):
    table = {"system": "lorenz", "parameters": {"duration": 0.1}, "inputs": {"mean": [1, 1, 1], "sd": 1}}
    whole, part = source(tmp_path, **table), source(tmp_path, columns=["z", 0], **table)
    assert part.names == ("z", "x")
    np.testing.assert_array_equal(part.draw(5, 0), whole.draw(5, 0)[:, [2, 0]])


def test_weighted_sampler_is_refused_and_a_stratified_one_is_used(tmp_path):
    table = {"function": "numpy:copy", "inputs": [{"distribution": "uniform"}]}
    with pytest.raises(InputError, match=r"source\.sampler.*weights"):
        source(tmp_path, sampler="importance", **table)
    points = source(tmp_path, sampler="lhs", **table).draw(10, 0)
    assert sorted((10 * points[:, 0]).astype(int)) == list(range(10))


def test_edits_to_a_package_and_its_imports_are_run_and_checksummed(tmp_path):
    (tmp_path / "fleet").mkdir()
    (tmp_path / "fleet/ship.py").write_text(
        "from . import hull\ndef f(x):\n    import tide\n    return hull.A + tide.B + 0 * x"
    )
    digests = set()
    for a, b in [(1, 10), (2, 10), (2, 20)]:
        (tmp_path / "fleet/hull.py").write_text(f"A = {a}")
        (tmp_path / "tide.py").write_text(f"B = {b}")
        model = source(tmp_path, function="fleet.ship:f", inputs={"mean": [0], "sd": 1})
        assert model.draw(1, 0) == a + b
        digests.add(model.digest)
    assert len(digests) == 3


@pytest.mark.parametrize(
    "text",
    [
        "def f(x, rng): return rng.random(len(x))",
        "G = np.random.default_rng(0)\ndef f(x): return G.random(len(x))",
        "def f(x): return np.random.rand(len(x))",
    ],
)
def test_noise_belongs_to_the_cell(tmp_path, text):
    (tmp_path / "model.py").write_text(f"import numpy as np\n{text}")
    model = source(tmp_path, function="model:f", inputs={"mean": [0], "sd": 1})
    assert len(np.unique([model.draw(9, 0), model.draw(9, 1), model.draw(9, 0), model.held_out(9, 0)])) == 27


def test_dict_names_the_columns(tmp_path):
    (tmp_path / "model.py").write_text(
        "def f(x): return dict([('a', 0 * x), ('b', 0 * x + 1)][:: 1 - len(x) % 2 * 2])"
    )
    model = source(tmp_path, function="model:f", inputs={"mean": [0], "sd": 1})
    assert model.names == ("a", "b")
    assert model.draw(1, 0).tolist() == model.outputs(np.zeros((1, 1))).tolist() == [[0, 1]]


@pytest.mark.parametrize("text", ["raise SystemExit(0)", "def f(x): raise SystemExit(0)"])
def test_exit_of_the_users_code_is_an_error(tmp_path, text):
    (tmp_path / "model.py").write_text(text)
    with pytest.raises(InputError, match="SystemExit"):
        source(tmp_path, function="model:f", inputs={"mean": [0], "sd": 1})
