"""What snpcvx raises and warns with, and the phrases that its messages share."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """An input is ambiguous or impossible. The message names the cause, the place and the remedy."""


class SnpWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def suggestion(word: object, choices: Iterable[object]) -> str:
    """Return a sentence that offers the choices nearest to a mistyped word, or else lists them."""
    spelled = {str(choice).casefold(): str(choice) for choice in choices}
    near = difflib.get_close_matches(str(word).strip().casefold(), spelled, n=3)
    if near:
        return f"Did you mean {' or '.join(repr(spelled[match]) for match in near)}?"
    listed = [repr(choice) for choice in spelled.values()]
    return f"Choose from {', '.join(listed[:20])}{', ...' if len(listed) > 20 else ''}."


def check_choice(what: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of a few names."""
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {what} {value!r}. {suggestion(value, choices)}")
