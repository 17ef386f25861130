import hashlib
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from snpcvx._commit import commit
from snpcvx._errors import InputError, SnpWarning
from snpcvx.study import run_study, store

pytestmark = pytest.mark.usefixtures("no_figures")
DATA = Path(__file__).parents[1] / "data"


def run(settings, **options):
    return run_study(settings, **{"jobs": 1, "progress": False} | options)


def untimed(runs):
    return runs.drop(columns=[name for name in runs if name.endswith("seconds")])


def take_calls():
    """Return the sample counts simulated since the last look, without the two-run probe."""
    calls = [int(count) for count in Path("calls").read_text().split()]
    Path("calls").unlink()
    return [count for count in calls if count > 2]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_rows_do_not_depend_on_where_cells_run(settings):
    serial = untimed(run(settings))
    pd.testing.assert_frame_equal(untimed(run(settings, jobs=2)), serial, check_exact=True)
    with ThreadPoolExecutor(1) as pool:
        pd.testing.assert_frame_equal(untimed(run(settings, executor=pool)), serial, check_exact=True)


def test_a_row_depends_on_the_seed_but_not_on_the_rest_of_the_sweep(settings):
    whole = untimed(run(settings))
    settings["sweep"]["samples"] = 40
    pd.testing.assert_frame_equal(untimed(run(settings)), whole[2:].reset_index(drop=True))
    assert run(settings | {"seed": 1})["relaxed_objective"][0] != whole["relaxed_objective"][2]


def test_nothing_is_written_without_an_output(settings, tmp_path):
    run(settings)
    assert {path.name for path in tmp_path.iterdir()} == {"model.py", "calls"}


def test_runs_file_holds_the_returned_rows(settings):
    runs = run(settings, output="out").drop(columns="error")
    written = pd.read_csv("out/runs.csv").drop(columns="error")
    pd.testing.assert_frame_equal(
        written, runs.where(runs.notna(), float("nan")), check_dtype=False, rtol=1e-12, atol=0
    )
    (environment,) = json.loads(Path("out/settings.json").read_text())["environments"]
    assert (environment["pandas"], environment["commit"]) == (pd.__version__, commit())


def test_killed_study_resumes_with_the_missing_cells(settings):
    whole = run(settings)
    Path("die40").touch()
    script = f"from snpcvx.study import run_study; run_study({settings!r}, output='out', jobs=1)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 9
    with open("out/cells.jsonl", "a") as journal:
        journal.write('{"cell": {"samples": 4')
    Path("die40").unlink()
    take_calls()
    pd.testing.assert_frame_equal(untimed(run(settings, output="out")), untimed(whole))
    assert take_calls() == [40]
    run(settings, output="out")
    assert take_calls() == []


def test_failed_cell_is_recorded_and_retried(settings):
    Path("fail30").touch()
    with pytest.warns(SnpWarning, match="1 of 2 cells failed"):
        runs = run(settings, output="out")
    assert list(runs["status"][:2]) == ["failed", "optimal"]
    assert "returned shape (1, 2) for 30 runs" in Path("out/summary.md").read_text()
    Path("fail30").unlink()
    take_calls()
    assert run(settings, output="out")["error"].isna().all()
    assert take_calls() == [30]


def test_histories_survive_a_resume(settings):
    runs = run(settings, output="out")
    first = pd.read_csv("out/history.csv")
    ends = first.query("stage == 'relax'").groupby(["samples", "branch"], sort=False)["objective"].last()
    assert list(ends) == pytest.approx(list(runs.query("relax_status == 'optimal'")["relaxed_objective"]))
    Path("out/history.csv").unlink()
    settings["sweep"]["samples"].append(50)
    run(settings, output="out")
    pd.testing.assert_frame_equal(pd.read_csv("out/history.csv").query("samples < 50"), first)


def test_a_users_own_papers_are_never_overwritten(settings):
    Path("paper.tex").touch()
    Path("objective_gap.pdf").touch()
    with pytest.raises(InputError, match="could overwrite"):
        run(settings, output=".")
    Path("objective_gap.pdf").rename("paper.pdf")
    run(settings, output=".")


def test_a_sweep_may_grow(settings):
    run(settings, output="out")
    take_calls()
    settings["sweep"]["samples"].append(35)
    assert list(run(settings | {"title": "More"}, output="out")["samples"].unique()) == [30, 35, 40]
    assert take_calls() == [35]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda study: study.update(seed=1), "seed was 0 and is now 1"),
        (lambda study: study["source"]["inputs"].update(sd=2), "source.inputs.sd was 1"),
        (lambda study: study["sweep"].update(samples=30), "no longer has 1 of its cells"),
        (lambda study: Path("model.py").write_text("def bend(x): return x**3"), "content of the source"),
        (lambda study: Path("out/settings.json").write_text('{"version": 3}'), "version 3.*Upgrade"),
        (lambda study: Path("out/settings.json").write_text('{"vers'), "damaged"),
        (lambda study: Path("out/settings.json").unlink(), "could overwrite"),
        (lambda study: Path("out/cells.jsonl").write_text("[]\n"), "Line 1"),
        (lambda study: Path("out/cells.jsonl").unlink(), "lost its cells.jsonl"),
    ],
)
def test_folder_of_other_results_is_refused_and_left_alone(settings, change, message):
    run(settings, output="out")
    change(settings)
    before = contents("out")
    with pytest.raises(InputError, match=message):
        run(settings, output="out")
    assert contents("out") == before


@pytest.mark.parametrize(("version", "written_by"), [(1, "0.1.0"), (2, "0.2.0")])
def test_stored_study_opens_and_grows_in_a_later_release(tmp_path, monkeypatch, version, written_by):
    shutil.copytree(DATA / f"study_v{version}", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(store, "__version__", "9.0")
    journal, study = tmp_path / "cells.jsonl", tmp_path / "study.toml"
    before = journal.read_text()
    (stored,) = json.loads(before)["rows"]
    with pytest.warns(SnpWarning, match=rf"by snpcvx {written_by} \(1 cell\), and this is 9.0"):
        assert run(study, output=tmp_path)[list(stored)].to_dict("records") == [stored]
    study.write_text(study.read_text().replace("samples = 30", "samples = [30, 40]"))
    for _ in range(2):
        with pytest.warns(SnpWarning, match=rf"{written_by} \(1 cell\) and 9.0 \(1 cell\)"):
            assert run(study, output=tmp_path)[list(stored)].to_dict("records")[0] == stored
    assert json.loads(journal.read_text().removeprefix(before))["snpcvx"] == "9.0"


def test_cell_whose_process_dies_is_a_failed_row(settings):
    Path("die40").touch()
    with pytest.warns(SnpWarning, match="1 of 2 cells failed.*status 9"):
        assert run(settings, jobs=2)["status"][0] == "optimal"


def test_first_format_over_a_file_resumes_and_then_notices_a_new_header(settings, lorenz):
    rows = lorenz[:50, :2].round()
    pd.DataFrame(rows, columns=["a", "b"]).to_csv("rows.csv", index=False)
    settings["source"] = {"file": "rows.csv"}
    first = run(settings, output="out")
    record = json.loads(Path("out/settings.json").read_text())
    record |= {"version": 1, "source_sha256": hashlib.sha256(rows.tobytes()).hexdigest()}
    Path("out/settings.json").write_text(json.dumps(record))
    pd.testing.assert_frame_equal(run(settings, output="out"), first)
    pd.DataFrame(rows, columns=["b", "a"]).to_csv("rows.csv", index=False)
    with pytest.raises(InputError, match="header"):
        run(settings, output="out")
