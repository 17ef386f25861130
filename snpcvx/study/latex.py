"""A study's tables for pdfLaTeX. They need booktabs and no other package."""

import re
import unicodedata

from snpcvx._text import inert
from snpcvx.study.report import Table, entries, is_numeric

_SYMBOLS = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    # At the start of a row, these two would be read as part of the command before it.
    "[": "{[}",
    "*": "{*}",
    # After ! or ?, this would turn the mark upside down.
    "`": "{}`",
    "±": r"$\pm$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "→": r"$\to$",
    "\N{MINUS SIGN}": "$-$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MICRO SIGN}": r"$\mu$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi "
    "psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SYMBOLS |= {
    # Unicode spells it "lamda".
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mb', 'm')}"
    ): (f"$\\{name}$")
    for name in _GREEK.split()
}
_AS_THEY_ARE = "ßæÆœŒøØłŁ°²³·§…\N{EN DASH}\N{EM DASH}\u2018\u2019\u201c\u201d"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
"""Those that LaTeX's default fonts can put on a letter."""
_ROWS_A_PAGE = 40
"""A float cannot break across pages, so a longer table is cut into several. This many fit in a 10 pt article."""
_SHRINK = (
    r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi\usebox0"
)
"""Only LaTeX knows the table's width and the line's. Without graphicx, a wide table is left as it is."""


def latex_text(text: str) -> str:
    """Return text on one line that LaTeX prints as it is. A character that it lacks becomes its code point."""
    text = unicodedata.normalize("NFC", inert(" ".join(text.split())))
    return re.sub("-(?=-)", "-{}", "".join(map(_character, text)))


def _character(char: str) -> str:
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    letter, accent = (parts := unicodedata.normalize("NFD", char))[0], parts[1:]
    accented = char < "\u0180" and letter.isascii() and len(accent) == 1 and accent in _ACCENTS
    return char if char.isascii() or char in _AS_THEY_ARE or accented else f"{{[}}U+{ord(char):04X}]"


def _number(text: str) -> str:
    """Set a formatted number, with true minus signs and powers of ten."""
    if re.fullmatch(r"[\d.,%]*", text):
        return latex_text(text)
    text = text.replace(",", "{,}").replace("±", r"\pm").replace("%", r"\%").replace("inf", r"\infty")
    text = re.sub(r"e([+-]\d+)", lambda power: rf"\times 10^{{{int(power[1])}}}", text)
    return f"${text}$"


def latex_table(table: Table, title: str) -> str:
    """Return one `table` environment, or several for a long table. The label is ``tab:`` and the table's name."""
    rows = table.rows
    body = [" & ".join(line) + r" \\" for line in entries(rows, table.formats, latex_text, _number)]
    caption = latex_text(f"{title.rstrip('.')}. {table.heading}. {table.note}")
    count = max(-(-len(body) // _ROWS_A_PAGE), 1)
    floats = []
    for part in range(count):
        continued = rf"\caption{{{latex_text(table.heading)}, continued.}}"
        floats += [
            r"\begin{table}[htbp]",
            continued if part else rf"\caption{{{caption}}}\label{{tab:{table.name}}}",
            r"\smallskip\centering\small",
            r"\sbox0{%",
            rf"\begin{{tabular}}{{{''.join('r' if is_numeric(column) else 'l' for _, column in rows.items())}}}",
            r"\toprule",
            " & ".join(latex_text(str(column)) for column in rows) + r" \\",
            r"\midrule",
            *body[part * len(body) // count : (part + 1) * len(body) // count],
            r"\bottomrule",
            r"\end{tabular}}%",
            _SHRINK,
            r"\end{table}",
        ]
    return "\n".join(["% Needs booktabs. With graphicx, a wide table shrinks to the line.", *floats, ""])
