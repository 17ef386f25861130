import re
from pathlib import Path

import numpy as np
import pytest
import typer
from scipy import stats
from typer.testing import CliRunner

from snpcvx._errors import InputError, SnpWarning
from snpcvx.cli.study import study
from snpcvx.study import run_study
from snpcvx.study.kinds.marginals import Marginals
from snpcvx.study.settings import Section, read_settings

LORENZ = Path(__file__).parents[2] / "data" / "lorenz_1000.csv"
BOX = {
    "kind": "box_probability",
    "source": {
        "function": "numpy:asarray",
        "inputs": {"mean": [3, 7, 1], "cov": [[4, 0, 2], [0, 1, 0], [2, 0, 2]]},
    },
    "box": {
        "columns": [0, "x2"],
        "lower": [-1, 0],
        "upper": [0, np.inf],
        "mean": [3, 1],
        "scale": [[2, 0], [1, 1]],
    },
    "sweep": {"samples": 2000, "order": 2, "solver": "newton", "monte_carlo": 50_000, "trials": 2},
}


def figures(folder):
    """Return the figures of the summary, in its order, after checking that each is there in both formats."""
    names = re.findall(r"!\[.*\]\((.*)\)", (folder / "summary.md").read_text())
    assert all((folder / name).exists() and (folder / name).with_suffix(".pdf").exists() for name in names)
    return names


def test_objective_gap_reproduces_reference_values(tmp_path):
    sweep = {"samples": 1000, "order": [2, 4], "solver": "newton"}
    runs = run_study(
        {"kind": "objective_gap", "source": {"file": LORENZ}, "sweep": sweep}, output=tmp_path, jobs=1
    )
    assert list(runs["status"]) == ["optimal", "infeasible", "optimal", "diverged"]
    assert list(runs["relaxed_objective"]) == pytest.approx([0, np.inf, -0.556282, 8.6920], abs=1e-3)
    assert runs["refined_objective"][2] == pytest.approx(-0.619608, abs=1e-5)
    assert runs["exact_objective"][2] == pytest.approx(-0.619608, abs=1e-6)
    assert runs["lower_bound"][0] < runs["best_objective"][0] < runs["exact_objective"][0]
    assert runs["relaxation_gap"][2] + runs["refinement_gain"][2] == pytest.approx(0.063326, abs=1e-5)
    assert "-0.6196" in (tmp_path / "summary.md").read_text()
    assert "2 & infeasible &" in (tmp_path / "table_gap_negative_newton.tex").read_text()
    assert "$-0.6196$" in (tmp_path / "table_gap_positive_newton.tex").read_text()
    assert figures(tmp_path) == ["objective_gap.png", "objectives.png", "convergence.png"]


def test_orders_and_solvers_see_the_same_samples(settings):
    settings["sweep"] = {"samples": 40, "order": [2, 3, 4], "solver": ["newton", "clarabel"]}
    runs = run_study(settings | {"held_out": 50}, jobs=1).query("branch == 'positive'")
    table = runs.pivot(index="order", columns="solver", values="relaxed_objective")
    np.testing.assert_allclose(table["newton"], table["clarabel"], atol=1e-5)
    assert table["newton"].is_monotonic_decreasing
    assert np.isfinite(runs["held_out_refined"]).all()


def test_held_out_score_of_a_gaussian_is_minus_its_entropy(tmp_path):
    sweep = {"samples": 2000, "order": 3, "solver": "newton"}
    settings = {
        "kind": "marginals",
        "held_out": 5000,
        "planes": [[0, 1]],
        "source": BOX["source"],
        "sweep": sweep,
    }
    [run] = run_study(settings, output=tmp_path, jobs=1).itertuples()
    entropy = stats.multivariate_normal(cov=BOX["source"]["inputs"]["cov"]).entropy()
    assert [run.held_out, run.held_out_gaussian] == pytest.approx([-entropy] * 2, abs=0.07)
    assert 0 < run.stray_mass < 0.01
    assert figures(tmp_path) == ["cloud.png", "marginals.png"]


def test_marginals_show_every_contour_whole_and_little_else():
    study = {"kind": "marginals", "source": {"file": LORENZ}, "planes": [["x", "z"]]}
    study["sweep"] = {"samples": 1000, "order": 10, "solver": "newton"}
    figure = dict(Marginals(Section(read_settings(study)), Path()).figures(run_study(study, jobs=1)))[
        "marginals"
    ]
    (ax,) = figure.axes
    x, y = np.vstack([path.vertices for path in ax.collections[-1].get_paths()]).T
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert left < x.min() < x.max() < right and bottom < y.min() < y.max() < top
    assert right - left < 1.2 * np.ptp(x)


def test_every_swept_axis_gets_its_figures(tmp_path):
    sweep = {
        "samples": 40,
        "order": 3,
        "solver": ["newton", "auto"],
        "parameters": {"axis": [0, -1]},
        "trials": 2,
    }
    source = {"function": "numpy:cumsum", "inputs": {"mean": [0], "sd": 1}}
    run_study({"kind": "objective_gap", "source": source, "sweep": sweep}, output=tmp_path, jobs=1)
    names = "objective_gap objectives objectives_2 against_axis convergence convergence_2 performance_profile"
    assert figures(tmp_path) == [f"{name}.png" for name in names.split()]


def test_box_in_a_frame_matches_the_normal_cdf(tmp_path):
    runs = run_study(BOX, output=tmp_path, jobs=1)
    assert list(runs["method"]) == ["snp", "snp", "monte_carlo", "monte_carlo"]
    np.testing.assert_allclose(runs["probability"], (0.5 - stats.norm.cdf(-1)) / 2, atol=0.015)
    assert figures(tmp_path) == ["estimates.png", "density.png"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"columns": [0, "x22"]}, "Did you mean 'x2'"),
        ({"columns": [0, "x0"]}, "twice"),
        ({"lower": [0]}, "2 limits"),
        ({"scale": [[1, 1], [1, 1]]}, "singular"),
    ],
)
def test_bad_box_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        run_study(BOX | {"box": BOX["box"] | change})


def test_command_writes_under_build_and_fails_if_every_cell_does(settings, no_figures):
    Path("small.toml").write_text(
        'kind = "marginals"\nsweep = {samples = 30, order = 3, solver = "newton"}\n'
        'source = {function = "model:bend", inputs = {mean = [0, 0], sd = 1}}'
    )
    app = typer.Typer()
    app.command()(study)
    Path("fail30").touch()
    with pytest.warns(SnpWarning):
        assert CliRunner().invoke(app, ["small.toml"]).exit_code == 1
    Path("fail30").unlink()
    result = CliRunner().invoke(app, ["small.toml"])
    assert result.exit_code == 0
    assert Path("build/results/small/summary.md").read_text() in result.stdout
