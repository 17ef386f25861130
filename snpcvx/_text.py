"""Users' text, errors and numbers, in a form that is fit to show."""

import math
import unicodedata

# Control characters, lone surrogates, and the separators of lines and paragraphs.
_ACTIVE = ("Cc", "Cs", "Zl", "Zp")
_DIRECTION_MARKS = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def inert(text: str, keep: str = "") -> str:
    """Spell out the characters that could drive a terminal or break a line, except those in `keep`."""
    if text.isprintable():
        return text
    return "".join(
        repr(char)[1:-1]
        if char not in keep and (unicodedata.category(char) in _ACTIVE or char in _DIRECTION_MARKS)
        else char
        for char in text
    )


def described(error: BaseException) -> str:
    """Return an error's class and message, even if asking for the message raises another."""
    try:
        message = str(error)
    except (Exception, SystemExit):
        message = "(its message cannot be shown)"
    return inert(f"{type(error).__name__}: {message}", keep="\n\t")


def resolved(value: float, spread: float) -> str:
    """Write a number with enough digits to show a small spread on a large offset."""
    ratio = abs(value) / spread if spread > 0 else 0
    extra = math.ceil(math.log10(ratio)) if 1 < ratio < math.inf else 0
    return f"{value:.{min(4 + extra, 17)}g}"
