"""Choosing columns and rows, and the limits."""

import io
import sys

import numpy as np
import pytest

from snpcvx._errors import InputError, SnpWarning
from snpcvx.tables import content, formats, read_samples
from snpcvx.tables.reading import read_table


def test_useless_columns_are_left_out_and_named(read):
    expected = r"'i' \(row counter\), 'tag' \(text\), 'g' \(constant\), 'e' \(empty\)"
    with pytest.warns(SnpWarning, match=expected):
        assert list(read("i,tag,g,e,x\n0,a,9,,5\n1,7,9,,3\n2,c,9,,4\n")) == ["x"]


def test_counter_with_gaps_is_left_out_but_whole_numbers_are_not(read):
    rows = "".join(f"{100 + i},{i * i % 7}\n" for i in range(20) if i != 8)
    with pytest.warns(SnpWarning, match=r"'run' \(row counter\)\."):
        assert list(read("run,hits\n" + rows)) == ["hits"]


@pytest.mark.parametrize("cell", ["", "oops", "NaN", "inf", "#DIV/0!", "#N/A", "1_0", "True", "1\x002"])
@pytest.mark.parametrize("before", [0, 2])
def test_bad_cell_gives_its_line_or_is_dropped_and_counted(read, cell, before):
    rows = ["1.5,2", "7.5,1", "4.5,5"]
    text = "\n".join(["# runs", "a,b", *rows[:before], "", f"{cell},3", *rows[before:]])
    with pytest.raises(InputError, match=f"'a'.*line {4 + before}.*--drop-missing"):
        read(text)
    with pytest.warns(SnpWarning, match="Dropped 1 of 4 rows"):
        assert read(text, drop_missing=True)["b"].tolist() == [2, 1, 5]
    assert len(read(text, "b")) == 4


@pytest.mark.parametrize(
    "text", ["a,b,c\n1,2,3\n4,6\n7,9,8\n", "a b c\n1 2 3\n4 6\n7 9 8\n", "a,b,c\n1,2,3\n4,5,6,7\n7,9,8"]
)
def test_ragged_row_is_never_read_even_where_the_chosen_cell_exists(read, text):
    with pytest.raises(InputError, match="Line 3"):
        read(text, "b")
    with pytest.warns(SnpWarning, match="Dropped 1 of 3"):
        assert read(text, "b", drop_missing=True)["b"].tolist() == [2, 9]


def test_marker_of_failed_runs_is_named_and_counted_but_ties_are_not(read, lorenz):
    def text(values):
        return "a,b\n" + "".join(f"{a},{b}\n" for a, b in values)

    with pytest.warns(SnpWarning, match="7 of 107 rows .* the value -999 in every"):
        assert len(read(text([*lorenz[:100, :2], *[(-999, -999)] * 7]))) == 107
    assert len(read(text(np.round(lorenz[:, :2] / 5)))) == 1000


def test_row_of_totals_is_not_a_sample(read):
    with pytest.warns(SnpWarning, match="line 5 on .'Total'"):
        assert read("run,x\na,1.5\nb,2\nc,4\nTotal,7.5\n", "x")["x"].tolist() == [1.5, 2, 4]


def test_case_and_spaces_matter_only_between_two_names(read):
    assert read("Mass ,q,Q\n1,2,3\n", [" mass", "Q"]).to_dict("list") == {"Mass": [1], "Q": [3]}


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("mass,b\n1,2\n", ["mas"], "Did you mean 'mass'"),
        ("ab,AB\n1,2\n", ["Ab"], "Spell it exactly"),
        ('{"a": 1, "b": 2}\n{"a": 2}\n', ["b"], "'b'.*line 2"),
        ('{"a": 1}\n{"a": 2', None, "Line 2"),
        ("a,b\n1,2,3\n", None, "Line 2.*3 cells"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", None, "decimal commas"),
        ('a,t\n1,x\n2,"y\n3,z\n4,w"\n5,v\n', ["a"], "Line 3.*quote"),
        ('a,t\n1,"two\nlines"\nx,z\n2,z\n', ["a"], "line 4"),
        ("a,a\n1,2\n3,5\n", None, "rename one"),
        ("a,b\n1,2\n", ["a", "A"], "twice"),
        ("a,b\n", None, "no samples"),
        ("", None, "no samples"),
        (b"\x80\x04K\x01.", None, "pickle"),
        (b"\x1f\x8b\x08", None, "compressed"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\1", None, "binary"),
    ],
)
def test_bad_file_is_explained(read, content, columns, message):
    with pytest.raises(InputError, match=message):
        read(content, columns)


def test_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("a;b\n1,5;2\n".encode("utf-16"))))
    assert read_samples("-").to_dict("list") == {"a": [1.5], "b": [2]}


def test_dropped_row_leaves_inputs_and_weights_too(tmp_path):
    (tmp_path / "runs.csv").write_text("u,y,w\n1,5,2\n,6,3\n3,7,4\n4,8,\n9,2,1\n")
    with pytest.warns(SnpWarning, match="Dropped 2 of 5"):
        table = read_table(tmp_path / "runs.csv", None, inputs=["u"], weights="w", drop_missing=True)
    assert np.column_stack([table.inputs, table.samples, table.weights]).tolist() == [
        [1, 5, 2],
        [3, 7, 4],
        [9, 2, 1],
    ]


def test_file_past_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr("snpcvx._limits.MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read("a\n" + "1.5\n" * 3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_row_limit_counts_only_samples_in_a_file_of_many_blocks(read, monkeypatch, encoding):
    for module in (formats, content):
        monkeypatch.setattr(module, "MAX_ROWS", 50)
    monkeypatch.setattr(formats, "BLOCK", 128)
    text = "Title\r\n# note\r\na,b\r\n" + "".join(f"{i}.5,{i}\r\n\r\n# note\r\n" for i in range(50))
    assert read(text.encode(encoding), "a")["a"].tolist() == [i + 0.5 for i in range(50)]
    with pytest.raises(InputError, match="more rows than the limit"):
        read((text + "1,2").encode(encoding))
