"""The lists and ranges that options take, and the files that they name."""

import csv
import math
import os
from pathlib import Path

from snpcvx._errors import InputError


def split_list(text: str, option: str) -> list[str]:
    """Split at commas; an entry that holds a comma goes in double quotes, as in CSV."""
    try:
        entries = [entry.strip() for entry in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        entries = []
    if not entries or not all(entries):
        raise InputError(f"{option} {text!r} has an empty or broken entry. Separate entries by one comma.")
    return entries


def parse_ranges(text: str, option: str) -> list[tuple[str, float, float]]:
    """Parse ``a=-1:2,b=:0`` into (name, lower, upper); a limit left out is infinite."""
    ranges = []
    for entry in split_list(text, option):
        name, _, limits = entry.rpartition("=")
        try:
            low, high = limits.split(":")
            lower, upper = float(low.strip() or "-inf"), float(high.strip() or "inf")
        except ValueError:
            lower = upper = math.nan
        if not name.strip() or math.isnan(lower) or math.isnan(upper):
            raise InputError(f"Cannot read {entry!r} in {option}. Write NAME=LOW:HIGH, as in a=-1:2,b=:0.")
        if lower > upper:
            raise InputError(f"In {option} {entry!r} the lower limit is above the upper one. Swap them.")
        ranges.append((name.strip(), lower, upper))
    return ranges


def parse_values(text: str, option: str, example: str) -> list[tuple[str, float]]:
    """Parse ``a=1,b=2`` into (name, finite number)."""
    pairs = []
    for entry in split_list(text, option):
        name, _, number = entry.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not name.strip() or not math.isfinite(value):
            raise InputError(f"Cannot read {entry!r} in {option}. Write NAME=NUMBER, as in {example}.")
        pairs.append((name.strip(), value))
    return pairs


def check_outputs(input_file: Path, outputs: dict[str, Path | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace the input or each other."""
    taken = {os.path.realpath(input_file): "the input file"}
    for option, path in outputs.items():
        if path is None:
            continue
        target = os.path.realpath(path)
        if target in taken:
            raise InputError(f"{option} '{path}' would overwrite {taken[target]}. Choose another name.")
        if os.path.isdir(target) or not os.path.isdir(os.path.dirname(target)):
            raise InputError(f"Cannot write {option} '{path}'. Give a file name in an existing folder.")
        taken[target] = f"the file of {option}"
