import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from snpcvx.cli import main

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def table(case):
    text = case.write(budget=30).read_text()
    case.path.write_text(text[: text.index("[simulator]")] + text[text.index("[regions") :])
    assert main(["design", str(case.path), "--output", str(case.folder / "design.csv")]) == 0
    design = pd.read_csv(case.folder / "design.csv")
    assert list(design.columns) == ["run", "x", "y"]
    return design.assign(sum=design["x"] + 2 * design["y"]).sample(frac=1, random_state=0)


def collected(case, capsys, table, name="results.csv", **options):
    (table.to_csv if name.endswith("csv") else table.to_excel)(case.folder / name, index=False, **options)
    status, printed = (
        main(["collect", str(case.path), str(case.folder / name), "--json"]),
        capsys.readouterr(),
    )
    return json.loads(printed.out) if status == 0 else printed.err


@pytest.mark.parametrize(("name", "options"), [("r.csv", {"sep": ";", "decimal": ","}), ("r.xlsx", {})])
def test_results_come_back_in_any_order_and_form(case, capsys, table, name, options):
    found = collected(case, capsys, table[["sum", "run"]], name, **options)
    assert "no column of inputs" in found["warnings"][0]
    assert (found["runs"], found["failed"]) == (30, 0)
    assert found["regions"]["high"]["value"] == pytest.approx(stats.norm.sf(1), abs=0.001)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": " "}])
def test_the_jobs_files_may_be_joined_with_their_headers(case, capsys, table, options):
    (joined := case.folder / "joined.csv").write_text(
        "".join(table[k : k + 1].to_csv(index=False, **options) for k in range(len(table)))
    )
    assert main(["collect", str(case.path), str(joined), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["runs"], found["failed"]) == (30, 0)
    assert found["regions"]["high"]["value"] == pytest.approx(stats.norm.sf(1), abs=0.001)


@pytest.mark.parametrize("order", [["run", "sum", "y", "x"], ["x", "run", "y", "sum"]])
def test_joined_files_with_other_columns_are_refused(case, capsys, table, order):
    (joined := case.folder / "joined.csv").write_text(
        table[:9].to_csv(index=False) + table[9:][order].to_csv(index=False)
    )
    assert main(["collect", str(case.path), str(joined)]) == 2
    assert "Line 11" in (message := capsys.readouterr().err) and "other columns" in message


def test_missing_results_widen_the_interval_until_they_come(case, capsys, table):
    lost = table[table["sum"] < 6]
    found = collected(case, capsys, lost)
    assert found["failed"] == 30 - len(lost) and "gave no result" in found["warnings"][0]
    assert found["regions"]["high"]["low"] <= stats.norm.sf(1) <= found["regions"]["high"]["high"]
    again = pd.concat([table, table[:3].assign(sum=np.nan), table[3:5]])
    assert collected(case, capsys, again)["failed"] == 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.assign(run=t["run"] + 1), "is of run '30"),
        (lambda t: t.assign(run=29 - t["run"]), "but the campaign gives it"),
        (lambda t: pd.concat([t, t[:1].assign(sum=0)]), "different values"),
        (lambda t: t.drop(columns="run"), "no column 'run'"),
        (lambda t: t.rename(columns={"sum": "total"}), "Unknown column 'sum'"),
    ],
)
def test_results_that_do_not_fit_the_design_are_refused(case, capsys, table, spoil, message):
    assert message in collected(case, capsys, spoil(table))
    assert not case.results.exists()


def test_paths_have_a_row_for_each_time(case, capsys, table):
    case.edit("[regions", "[outputs]\nsum.time = 't'\n[regions")
    rows = pd.concat([table.assign(t=t, sum=table["sum"] * share) for t, share in ((2, 0.5), (0, 0), (1, 1))])
    assert collected(case, capsys, rows)["regions"]["high"]["value"] == pytest.approx(
        stats.norm.sf(1), abs=0.002
    )


def test_a_short_path_is_a_killed_job_unless_paths_may_end_early(case, capsys, table):
    case.edit("[regions", "[outputs]\nsum.time = 't'\n[regions")
    case.edit("budget", "times = [0, 2]\nbudget")
    rows = pd.concat([table.assign(t=t, sum=table["sum"] * t / 2) for t in (0, 1, 2)])
    rows = rows[(rows["t"] < 2) | (rows["run"] % 2 == 0)]
    found = collected(case, capsys, rows)
    assert found["failed"] == 15 and "early_ends = true" in found["warnings"][0]
    case.edit("budget", "early_ends = true\nbudget")
    assert collected(case, capsys, rows)["failed"] == 0


def test_the_last_value_is_the_latest_if_there_are_times_and_otherwise_a_doubt(case, capsys, table):
    case.edit("[regions", "[outputs]\nsum.take = 'last'\n[regions")
    rows = pd.concat([table.assign(t=t, sum=table["sum"] * t) for t in (1, 0)])
    assert any("in their own order" in each for each in collected(case, capsys, rows)["warnings"])
    case.edit("[regions", "path = { column = 'sum', time = 't' }\n[regions")
    assert collected(case, capsys, rows)["regions"]["high"]["value"] == pytest.approx(
        stats.norm.sf(1), abs=0.002
    )


def test_a_run_that_diverged_has_no_greatest_value(case, capsys, table):
    case.edit("[regions", "[outputs]\nsum.take = 'max'\n[regions")
    assert collected(case, capsys, pd.concat([table, table[:4].assign(sum=np.nan)]))["failed"] == 4


def test_runs_made_here_are_not_replaced(case, capsys):
    assert main(["run", str(case.write(budget=2))]) == 0
    assert "another campaign" in collected(case, capsys, pd.DataFrame({"run": [0, 1], "sum": [1, 2]}))


def test_inputs_are_held_to_the_digits_that_were_printed(case, capsys, table):
    assert collected(case, capsys, table.round({"x": 1, "y": 3}))["failed"] == 0
    case.edit("loc = 1,", "loc = 1e6,")
    assert "but the campaign gives it" in collected(case, capsys, table.assign(x=1e6 + 2 * table["x"]))


def test_a_design_does_not_overwrite_results(case, table):
    table.to_csv(path := case.folder / "design.csv", index=False)
    assert main(["design", str(case.path), "--output", str(path)]) == 2
    assert "sum" in path.read_text()
