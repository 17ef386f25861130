import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from snpcvx._errors import InputError, SnpWarning
from snpcvx.tables import read_samples


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None):
        (tmp_path / "runs.txt").write_bytes(text.encode())
        return read_samples(tmp_path / "runs.txt", columns)

    return read


@given(rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1))
def test_both_formats_give_back_every_digit(read, rows):
    csv = "a,b\r\n" + "".join(f"{a!r},{b!r}\r\n" for a, b in rows)
    lines = "\n".join(json.dumps({"b": b, "a": a}) for a, b in rows)
    for text in (csv, lines):
        assert read(text, [" A", "b"]).to_numpy().tolist() == list(map(list, rows))


def test_file_without_a_header_keeps_its_first_row(read):
    assert read("1.5,2\n3,4\n").to_dict("list") == {"x0": [1.5, 3], "x1": [2, 4]}


def test_useless_columns_are_left_out_and_named(read):
    with pytest.warns(SnpWarning, match=r"'i' \(row counter\), 'tag' \(no numbers\), 'g' \(constant\)"):
        assert list(read("i,tag,g,x\n0,a,9,5\n1,b,9,3\n2,c,9,4\n")) == ["x"]


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("mass,b\n1,2\n", ["mas"], "Did you mean 'mass'"),
        ("a,b\n1,2\n\n3,oops\n4,5\n", None, "'b'.*line 4"),
        ('{"a": 1, "b": 2}\n{"a": 2}\n', ["b"], "'b'.*line 2"),
        ('{"a": 1}\n{"a": 2', None, "Line 2"),
        ("a,b\n1,2,3\n", None, "Line 2.*3 cells"),
        ("a,a\n1,2\n3,5\n", None, "rename one"),
        ("a,b\n1,2\n", ["a", "A"], "twice"),
        ("a,b\n", None, "no samples"),
        ("", None, "no samples"),
    ],
)
def test_bad_file_is_explained(read, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(text, columns)
