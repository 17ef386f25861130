import re
import shutil
import subprocess

import pandas as pd
import pytest

from snpcvx.study.latex import latex_table, latex_text
from snpcvx.study.report import Spread, Table


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("my_mod:solve 5 % & #1 $x$", r"my\_mod:solve 5 \% \& \#1 \$x\$"),
        (r"\input{a}~^", r"\textbackslash{}input\{a\}\textasciitilde{}\textasciicircum{}"),
        ("[a] --b\n\nc<d", r"{[}a] -{}-b c\textless{}d"),
        ("More\u0301 \u03bb\u03a9 \u6f22", "Mor\u00e9 $\\lambda$$\\Omega$ {[}U+6F22]"),
    ],
)
def test_text_stays_text(text, expected):
    assert latex_text(text) == expected


def test_numbers_have_true_signs_and_powers_and_blanks_stay_blank():
    rows = pd.DataFrame(
        {"a_b": ["-x", None], "N": [1000, 5], "e": [Spread(-1.5e-3, 2e-4), Spread(1, float("nan"))]}
    )
    text = latex_table(Table("t", "50 %", rows, {"e": ".1e"}), "R&D")
    assert r"\caption{R\&D. 50 \%.}\label{tab:t}" in text
    assert text.split(r"\begin{tabular}")[1].splitlines()[:7] == [
        "{lrr}",
        r"\toprule",
        r"a\_b & N & e \\",
        r"\midrule",
        r"-x & 1,000 & $-1.5\times 10^{-3} \pm 2.0\times 10^{-4}$ \\",
        r" & 5 & $1.0\times 10^{0}$ \\",
        r"\bottomrule",
    ]


def test_a_long_table_is_cut_into_pages_and_loses_no_row():
    text = latex_table(Table("t", "Long", pd.DataFrame({"k": range(101)})), "Title")
    assert (text.count(r"\begin{table}"), text.count(r"\label")) == (3, 1)
    assert re.findall(r"^(\d+) ", text, re.MULTILINE) == [str(k) for k in range(101)]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_accepts_every_character(tmp_path):
    characters = [chr(code) for code in [*range(0x450), *range(0x2010, 0x2270)]]
    lines = ["[x", "*x", *("".join(characters[k : k + 8]) for k in range(0, len(characters), 8))]
    table = latex_table(Table("t", "".join(characters[:128]), pd.DataFrame({"[a": lines})), "$_^#")
    (tmp_path / "paper.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{table}\\end{{document}}",
        "utf-8",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
