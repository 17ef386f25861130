"""Headers that outrun the rows, mixed white space, and signs that are not written first."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snpcvx._errors import InputError, SnpWarning

ROWS = np.random.default_rng(3).normal([40, 0, -1], [9, 2, 3], (12, 3)).round(4).tolist()


def lines(delimiter, number=repr):
    return "".join(delimiter.join(map(number, row)) + "\n" for row in ROWS)


def heard(read, *arguments, **options):
    with pytest.warns(SnpWarning) as caught:
        table = read(*arguments, **options)
    return table, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", "|", "   "])
@pytest.mark.parametrize("names", [["dry mass", "tip drift", "t"], ["mass", "drift", "lag"]])
@pytest.mark.parametrize("spare", [["gust"], ["gust speed", "note"]])
@pytest.mark.parametrize("around", ["{}\n", "Drop test\n\n{}\n", "# {}\n"])
def test_names_past_the_end_of_the_rows_are_empty_columns(read, delimiter, names, spare, around):
    table, said = heard(read, around.format(delimiter.join(names + spare)) + lines(delimiter))
    assert (list(table), table.to_numpy().tolist()) == (names, ROWS)
    assert f"'{spare[-1]}' (empty)" in said


@pytest.mark.parametrize(
    "text",
    [
        "mass drift lag gust note\n" + lines(" "),
        '"mass" "drift" "lag" "Gust speed"\n' + lines("  "),
        "mass,drift,lag,note: optional\n" + lines(","),
        "%mass drift lag y_1 y_2 y_3 y_4\n" + lines("  "),
        "mass drift\tlag  gust\n" + lines("\t"),
        "mass,drift,lag,gust,note\nkg,m,s\n" + lines(","),
        "mass,drift,lag,gust,note\n" + lines(",").replace("\n", ",\n"),
        "mass,drift,lag,gust,note\n" + lines(",").replace("\n", ",4.5,calm\n", 1),
        "mass;drift;lag;gust\n" + lines(";").replace(".", ","),
    ],
)
def test_chosen_columns_are_found_under_a_longer_header(read, text):
    table, said = heard(read, text, ["mass", "drift", "lag"])
    assert table.to_numpy().tolist() == ROWS
    assert "have no values" in said


def test_longer_header_above_one_column(read):
    assert heard(read, "dry mass,gust\n1.5\n4.25\n")[0].to_dict("list") == {"dry mass": [1.5, 4.25]}
    assert list(read("mass, dry\n1.5\n4.25\n")) == ["mass, dry"]


def test_longer_header_excuses_no_ragged_row(read):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SnpWarning)
        with pytest.raises(InputError, match="Line 14"):
            read("a,b,c,d,e\n" + lines(",") + "1,5,2.5,3.5\n", "a")
        with pytest.raises(InputError, match=r"'d'.*missing"):
            read("a,b,c,d,e\n" + lines(","), "d")


def test_short_header_is_not_split_at_the_spaces_in_its_names(read):
    with pytest.raises(InputError, match="has 3 cells, but the header on line 1 has 2"):
        read("dry mass,tip drift\n" + lines(","))


GAPS = st.sampled_from([" ", "  ", "\t", "\t\t", " \t", "\t "])


@settings(max_examples=150)
@given(
    patterns=st.lists(st.tuples(st.sampled_from(["", " ", "\t"]), GAPS, GAPS), min_size=1, max_size=3),
    heading=st.tuples(st.sampled_from(["", "# "]), GAPS, GAPS),
    end=st.sampled_from(["", "\t", " "]),
)
def test_spaces_and_tabs_mix_in_any_pattern(read, patterns, heading, end):
    def line(gaps, entries):
        return "".join(f"{gap}{entry}" for gap, entry in zip(gaps, entries, strict=True)) + end + "\n"

    body = "".join(line(patterns[i % len(patterns)], row) for i, row in enumerate(ROWS))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Left out.*\(empty\)")
        assert read(line(heading, "abc") + body, ["a", "b", "c"]).to_numpy().tolist() == ROWS
        assert read(body).to_numpy().tolist() == ROWS


def test_one_late_line_may_have_spaces_for_tabs(read):
    table = read("a\tb\tc\n" + lines("\t") * 20 + "1.5 2.5\t3.5\n")
    assert table.to_numpy().tolist() == [*ROWS * 20, [1.5, 2.5, 3.5]]


def test_tabs_still_keep_empty_entries_words_and_grouped_thousands(read):
    assert read("a\tb\tc\n1\t\t3\n4\t\t7\n", "c")["c"].tolist() == [3, 7]
    assert read("case\ta\nrun 1\t2.5\nrun 2\t4.5\n", "a")["a"].tolist() == [2.5, 4.5]
    grouped = "1 204.5\t2.5\n3 187.5\t4.5\n"
    assert read("a\tb\n" + grouped)["a"].tolist() == [1204.5, 3187.5]
    assert read("w a\tb\n" + grouped)["a"].tolist() == [204.5, 187.5]
    assert "If it is two, add a header" in heard(read, grouped)[1]


SIGNS = {
    "accounting": lambda value: f"({-value})" if value < 0 else repr(value),
    "trailing minus": lambda value: f"{-value}-" if value < 0 else repr(value),
    "trailing minus after an exponent": lambda value: f"{abs(value):.6e}" + "-" * (value < 0),
    "dash": lambda value: repr(value).replace("-", "\u2013"),
    "square brackets": lambda value: f"[{value}]",
    "every number in round brackets": lambda value: f"({value})",
}


@pytest.mark.parametrize("way", SIGNS)
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("headed", [True, False])
def test_sign_is_read_wherever_it_is_written(read, way, delimiter, headed):
    text = (delimiter.join("abc") + "\n") * headed + lines(delimiter, SIGNS[way])
    assert read(text.replace(".", ",") if delimiter == ";" else text).to_numpy().tolist() == ROWS


@pytest.mark.parametrize("header", ["", "a,b,c\n"])
@pytest.mark.parametrize(
    "body", [f"{np.array(ROWS)}\n", *("".join(f"{kind(row)}\n" for row in ROWS) for kind in (tuple, list))]
)
def test_rows_may_be_in_brackets(read, header, body):
    assert read(header + body).to_numpy().tolist() == ROWS


def test_signs_combine_with_grouped_thousands(read):
    assert read('a,b\n"(1,204.5)",1\n"2,187.5",5\n3.5,2\n')["a"].tolist() == [-1204.5, 2187.5, 3.5]
    assert read("a;b\n1.204,5-;1\n3,5;5\n")["a"].tolist() == [-1204.5, 3.5]


@pytest.mark.parametrize(("other", "reason"), [("-2.5", "others have a minus"), ("(2.5)", "whole column")])
def test_doubt_about_brackets_is_voiced(read, other, reason):
    with pytest.warns(SnpWarning, match=f"line 2 holds '.1.5.'.*{reason}"):
        assert read(f"a,b\n(1.5),1\n{other},4\n")["a"].tolist() == [-1.5, -2.5]


@pytest.mark.parametrize("entry", ["1-2", "-1.5-", "(1.5", "1.5(2)", "(1.5]", "2024-01"])
def test_other_dashes_and_brackets_are_not_numbers(read, entry):
    with pytest.raises(InputError, match="line 14"):
        read("a,b,c\n" + lines(",") + f"{entry},1,2\n")


def test_numbered_headings_are_no_sample(read):
    assert read("a,b,c\n(1),(2),(3)\n" + lines(",")).to_numpy().tolist() == ROWS
