import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from snpcvx import InputError, SnpWarning, load_study, run_study

pytestmark = pytest.mark.usefixtures("no_figures")
DATA = Path(__file__).parents[1] / "data"


def shuffle_journal():
    journal = Path("out/cells.jsonl")
    journal.write_text("".join(reversed(journal.read_text().splitlines(keepends=True))))


def test_loaded_rows_are_those_returned_without_the_model_and_in_any_order_of_finishing(settings):
    Path("fail30").touch()
    with pytest.warns(SnpWarning):
        runs = run_study(settings, output="out", jobs=1, progress=False)
    Path("model.py").unlink()
    shuffle_journal()
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    pd.testing.assert_frame_equal(load_study("out"), runs, check_exact=True)
    assert runs["message"][0] == runs["error"][0]
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


@pytest.mark.parametrize("version", [1, 2])
def test_stored_study_opens(version):
    entry = json.loads((DATA / f"study_v{version}" / "cells.jsonl").read_text())
    stored = entry["cell"] | entry["rows"][0]
    assert load_study(DATA / f"study_v{version}")[list(stored)].to_dict("records") == [stored]


def test_fixture_has_the_fields_that_are_written_today(tmp_path):
    run_study(DATA / "study_v2" / "study.toml", output=tmp_path, jobs=1, progress=False)
    for name, ignored in [("settings.json", ["snpcvx", "environments"]), ("cells.jsonl", ["snpcvx", "rows"])]:
        old, new = (json.loads((folder / name).read_text()) for folder in (DATA / "study_v2", tmp_path))
        assert list(old) == list(new)
        assert old | dict.fromkeys(ignored) == new | dict.fromkeys(ignored)


def test_first_format_comes_back_in_the_order_of_its_sweep(settings):
    settings |= {"kind": "box_probability", "box": {"lower": [0, 0], "upper": [1, 1]}}
    settings["sweep"] = {"samples": [100, 30], "order": [2, 3], "solver": ["newton", "clarabel"], "trials": 2}
    runs = run_study(settings, output="out", jobs=1, progress=False)
    record = json.loads(Path("out/settings.json").read_text())
    released = {key: record[key] for key in json.loads((DATA / "study_v1" / "settings.json").read_text())}
    Path("out/settings.json").write_text(json.dumps(released | {"version": 1}))
    entries = [json.loads(line) for line in Path("out/cells.jsonl").read_text().splitlines()]
    lines = [json.dumps(each | {"cell": dict(sorted(each["cell"].items()))}) + "\n" for each in entries]
    Path("out/cells.jsonl").write_text("".join(reversed(lines)))
    pd.testing.assert_frame_equal(load_study("out"), runs)


def test_unfinished_study_gives_what_it_has_with_a_warning(settings):
    run_study(settings, output="out", jobs=1, progress=False)
    journal = Path("out/cells.jsonl")
    journal.write_text(journal.read_text()[:-20])
    with pytest.warns(SnpWarning, match="Only 1 of the 2 cells"):
        assert set(load_study("out")["samples"]) == {30}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("settings.json", None, "no study's output"),
        ("settings.json", "[]", "damaged"),
        ("settings.json", '{"version": 3}', "Upgrade"),
        ("cells.jsonl", "", "no finished cell"),
        ("cells.jsonl", '{"cell": 1, "rows": []}\n', "Line 1"),
    ],
)
def test_folder_that_cannot_be_opened_is_explained(tmp_path, name, text, message):
    shutil.copytree(DATA / "study_v2", tmp_path, dirs_exist_ok=True)
    (tmp_path / name).unlink() if text is None else (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_study(tmp_path)
