"""Results on standard output, as aligned text or as JSON."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import typer


def printable(text: str) -> str:
    """Spell out control characters, so that a name in a file cannot drive the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [[_entry(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        entries = [entry.rjust(width) for entry, width in zip(line, widths, strict=True)]
        typer.echo("  ".join([line[0].ljust(widths[0]), *entries[1:]]))


def print_fields(fields: Mapping[str, str]) -> None:
    """Print labelled lines, but not those that are empty."""
    width = max(map(len, fields))
    for label, text in fields.items():
        if text:
            typer.echo(f"{label.ljust(width)}  {printable(text)}")


def print_moments(names: Sequence[str], mean: Any, cov: Any) -> None:
    print_table(("column", "mean", "sd"), list(zip(names, mean, cov.diagonal() ** 0.5, strict=True)))


def print_json(result: Mapping[str, Any]) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    typer.echo(json.dumps(_plain(result), allow_nan=False))


def _entry(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else printable(str(value))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
