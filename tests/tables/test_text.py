"""One table, saved as text in every ordinary way."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snpcvx import read_samples
from snpcvx._errors import InputError, SnpWarning

ROWS = [[1234.5678901234567, -0.1], [-2.5e-19, 30.0], [0.30000000000000004, 4.125]]
TABLE = pd.DataFrame(ROWS, columns=["mass", "y"])


def lines(delimiter=",", number=repr, rows=ROWS):
    return "".join(delimiter.join(map(number, row)) + "\n" for row in rows)


def comma(value):
    return repr(value).replace(".", ",")


CSV = "mass,y\n" + lines()
PADDED = lines("", lambda value: f"{value!r:>24}")
RECORDS = TABLE.to_dict("records")
WAYS = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Résultats à 20 °C\n" + CSV).encode("cp1252"),
    "crlf": CSV.replace("\n", "\r\n"),
    "crlf and comments": ("# a\n" + CSV + "# b\n").replace("\n", "\r\n\r\n# c\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", " | "),
    "semicolons": '"mass";"y"\n' + lines(";"),
    "decimal commas": "sep=;\nmass;y\n" + lines(";", comma),
    "decimal commas and tabs": "mass\ty\n" + lines("\t", comma),
    "decimal commas and spaces": "mass y\n" + lines(" ", comma),
    "quoted decimal commas": "mass,y\n" + lines(",", lambda value: f'"{comma(value)}"'),
    "thousands": "mass,y\n" + lines(",", lambda value: f'"{value:,}"'),
    "title": "Dispersion, run 7 of 2024\n\n" + CSV,
    "padded title": "Dispersion,\nRuns,3\n,\n" + CSV,
    "title of two words": "Monte Carlo\nmass y\n" + PADDED,
    "units": "mass,y\nkg,m/s\n" + lines(),
    "blank rows": "\n" + CSV.replace("\n", "\n\n,\n  \n"),
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "trailing delimiters below": "mass,y\n" + lines().replace("\n", ",\n"),
    "fortran": "mass y\n" + lines(" ", lambda value: f"{value:.17E}".replace("E", "D")),
    "dakota": "%eval_id interface mass y\n"
    + "".join(f"{i + 1}  NO_ID  {a!r}  {b!r} \n" for i, (a, b) in enumerate(ROWS)),
    "savetxt": "# made today\n# mass y\n" + PADDED,
    "savetxt with commas": "# mass,y\n" + lines(),
    "savetxt with a header of commas": "# mass, y\n" + PADDED,
    "cmdstan": "# a = 1\nmass,y\n# Adapted\n# 1.5, 2.5\n"
    + lines().replace("\n", '\n# "it\n', 1)
    + "#\n# 0.1 s\n",
    "pandas index": TABLE.to_csv(),
    "r": '"mass" "y"\n' + "".join(f'"{i + 1}" {a!r} {b!r}\n' for i, (a, b) in enumerate(ROWS)),
    "stray byte": "é é é é\n".encode() + b"\xe9\n" + CSV.encode(),
    "code fence": f"```csv\n{CSV}```\n",
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json list": json.dumps(RECORDS, indent=1),
    "json columns": json.dumps(TABLE.to_dict("list")),
    "dict lines": "\n".join(map(repr, RECORDS)),
    "numpy dict lines": "\n".join(repr({"mass": np.float64(a), "y": b, "t": np.nan}) for a, b in ROWS),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_same_table(read, way):
    pd.testing.assert_frame_equal(read(WAYS[way], ["mass", "y"]), TABLE, check_exact=True)


@pytest.mark.parametrize("text", [lines(), lines(";", comma), lines("\t"), PADDED, "# seed = 3\n" + PADDED])
def test_file_without_a_header_keeps_its_first_row(read, text):
    table = read(text)
    assert (list(table), table.to_numpy().tolist()) == (["x0", "x1"], ROWS)


def test_counting_numbers_are_a_header_only_above_fractions(read):
    assert read("0,1\n" + lines()).to_numpy().tolist() == ROWS
    assert read("0 1\n5 2\n").to_numpy().tolist() == [[0, 1], [5, 2]]


@pytest.mark.parametrize(("name", "encoding"), [("Höhe", "cp1252"), ("Высота полёта над землёй", "cp1251")])
def test_guessed_code_page_is_named(read, name, encoding):
    content = f"{name};b\n1;2\n3;5\n".encode(encoding)
    with pytest.warns(SnpWarning, match=encoding):
        assert list(read(content)) == [name, "b"]
    assert list(read(content, encoding=encoding)) == [name, "b"]


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("a\tb\n1,234\t7\n5,678\t9\n", [1234, 5678], [1.234, 5.678]),
        ("a;b\n1.234;0,5\n5.678;0,7\n", [1.234, 5.678], [1234, 5678]),
        ("1,5\n7,25\n", [1, 7], [1.5, 7.25]),
    ],
)
def test_ambiguous_mark_is_asked_for(read, text, point, comma):
    name = "a" if text[0] == "a" else "x0"
    with pytest.raises(InputError, match="--decimal"):
        read(text, name)
    assert [read(text, name, decimal=mark)[name].tolist() for mark in ".,"] == [point, comma]


def test_doubt_about_the_header_is_voiced(read):
    with pytest.warns(SnpWarning, match="Lines 1 and 2"):
        read("a,b\ncrashed,late\n" + lines())
    with pytest.warns(SnpWarning, match="Lines 1 and 2"):
        assert list(read("Monte Carlo\n# mass y\n" + PADDED)) == ["mass", "y"]
    with pytest.warns(SnpWarning, match="taken for a title"):
        assert list(read("Samples: 3\n" + PADDED)) == ["x0", "x1"]
    with pytest.warns(SnpWarning, match="taken for a title"):
        read("dry mass y\n" + PADDED)


def test_dict_lines_are_never_evaluated(read, tmp_path):
    line = f"{{'a': 1.5, 'b': open({str(tmp_path / 'made')!r}, 'w'), 'c': {{'d': [4, -5]}}}}\n"
    assert read(line, ["a", "c.d[1]"]).to_numpy().tolist() == [[1.5, -5]]
    assert not (tmp_path / "made").exists()


@given(
    rows=st.lists(
        st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2), min_size=1
    ),
    style=st.sampled_from([(",", repr), ("\t", repr), (" ", repr), (";", repr), (";", comma)]),
)
def test_every_digit_comes_back(read, rows, style):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*repeat the value")
        assert read(f"a{style[0]}b\n" + lines(*style, rows), ["a", "b"]).to_numpy().tolist() == rows


PIECES = [*"\n\n\n,,;\t \"'#%{}[]:.-01\r\0é", "1.5", "2,5", "1e999", "a", "nan", '{"a": ', "1D+3", "9" * 30]


@settings(max_examples=80)
@given(
    start=st.sampled_from([b"", *(way if isinstance(way, bytes) else way.encode() for way in WAYS.values())]),
    at=st.integers(0, 150),
    noise=st.binary(max_size=8) | st.lists(st.sampled_from(PIECES)).map(lambda each: "".join(each).encode()),
    drop=st.booleans(),
)
def test_any_text_gives_finite_numbers_or_an_input_error(read, start, at, noise, drop):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SnpWarning)
        try:
            table = read(start[:at] + noise + start[at:], drop_missing=drop)
        except InputError:
            return
    assert table.size
    assert np.isfinite(table.to_numpy()).all()


def test_rows_appended_by_describe_are_left_out(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    pd.concat([table, table.describe()]).to_csv(tmp_path / "described.csv")
    with pytest.warns(SnpWarning, match="'count'.*'max'"):
        assert np.array_equal(read_samples(tmp_path / "described.csv", ["a", "b"]), table)
