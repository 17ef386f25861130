import pandas as pd

from snpcvx.study.report import csv_text, markdown_table, markdown_text


def test_name_is_never_a_formula_in_csv_but_numbers_keep_their_sign():
    table = pd.DataFrame({"case": ["=1+1", "a=b", None], "score": [-1.5, 2, None], "trial": [-1, 0, 1]})
    assert csv_text(table) == "case,score,trial\n'=1+1,-1.5,-1\na=b,2,0\n,,1\n"
    assert table["case"][0] == "=1+1"


def test_bar_in_a_name_makes_no_markdown_column():
    lines = markdown_table(pd.DataFrame({"a|b": ["c|d\ne"]})).splitlines()
    assert lines == [r"| a\|b |", "| --- |", r"| c\|d e |"]


def test_control_characters_and_formulas_stay_text_in_headers_too():
    text = csv_text(pd.DataFrame({"=a": ["b\r=1", " @c", "\x1b[2J\x9b"]}))
    assert text.splitlines() == ["'=a", r"b\r=1", "' @c", r"\x1b[2J\x9b"]
    assert markdown_text("_a_b \x1bc $x$ &lt;") == r"\_a_b \\x1bc \$x\$ \&lt;"
