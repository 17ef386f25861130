"""Warnings and errors on standard error, in terms of flags where the library speaks of Python."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from snpcvx.cli.printing import printable

QUERY_ALLOWS = "The intervals of 'snpcvx query' allow for that, but the fitted quantiles do not."
_SHELL_WORDS = (
    (r"Pass (?=weight_kind=)", "Run fit with "),
    (r"pass (?=weight_kind=)", "run fit with "),
    (r"weight_kind='(\w+)'", r"--weight-kind \1"),
    (
        r"The result's own probability and quantile allow for that.*See check\(\)\.",
        QUERY_ALLOWS,
    ),
    (
        r"Pass return_error=True to get the error with it, or constrain fewer directions",
        "Limit fewer columns",
    ),
    # With --order, the value shown is not the one that the library would have given.
    (r"so the value \S+ may be far out", "so its value may be far out"),
)


def in_shell_words(message: object) -> str:
    text = str(message)
    for pattern, replacement in _SHELL_WORDS:
        text = re.sub(pattern, replacement, text)
    return text


def tell(kind: str, message: object) -> None:
    typer.echo("\n".join(map(printable, f"{kind}: {in_shell_words(message)}".splitlines())), err=True)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Tell each distinct warning as it comes, and list it for the JSON."""
    told: list[str] = []

    def note(message: object, *_: object, **__: object) -> None:
        if (text := in_shell_words(message)) not in told:
            told.append(text)
            tell("Warning", text)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield told
