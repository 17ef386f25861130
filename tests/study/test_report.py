import pandas as pd

from snpcvx.study.report import csv_text, markdown_table


def test_name_is_never_a_formula_in_csv_but_numbers_keep_their_sign():
    table = pd.DataFrame({"case": ["=1+1", "a=b", None], "score": [-1.5, 2, None], "trial": [-1, 0, 1]})
    assert csv_text(table) == "case,score,trial\n'=1+1,-1.5,-1\na=b,2,0\n,,1\n"
    assert table["case"][0] == "=1+1"


def test_bar_in_a_name_makes_no_markdown_column():
    lines = markdown_table(pd.DataFrame({"a|b": ["c|d\ne"]})).splitlines()
    assert lines == [r"| a\|b |", "| --- |", r"| c\|d e |"]
