"""The names of a model's inputs and outputs, and users' tables matched to them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from snpcvx._arrays import Array, as_floats
from snpcvx._errors import InputError, suggestion
from snpcvx.density.samples import column_labels, coordinate_labels, dimension

InputNames = Sequence[str | None]


def input_names(names: InputNames) -> list[str]:
    """Return a name for every input: its own, unless it has none or shares it, and otherwise x0, x1, ..."""
    return [name if name and names.count(name) == 1 else f"x{j}" for j, name in enumerate(names)]


def output_names(names: Sequence[Sequence[str] | None]) -> list[str]:
    """Return a name for each of some lone outputs: its own, or y0, y1, ..."""
    return [own[0] if own else f"y{j}" for j, own in enumerate(names)]


def _position(name: str, labels: Sequence[str]) -> int:
    if labels.count(name) > 1:
        raise InputError(f"The input {name!r} is given twice. Leave one out.")
    try:
        return dimension(name, tuple(labels), len(labels))
    except InputError:
        raise InputError(
            f"The input {name!r} is missing from those given. Add it, or rename one to that. "
            + (suggestion(name, labels) if labels else "")
        ) from None


def _from_dict(names: list[str], given: Mapping[Any, Any]) -> Array:
    """An entry `key` may also hold all of ``key[0]``, ``key[1]``, ... along its last axis."""
    columns = {}
    for key, entry in given.items():
        values = as_floats(entry, f"The values of {key!r}")
        if key in names or not (members := [name for name in names if name.startswith(f"{key}[")]):
            columns[str(key)] = values
        elif values.shape[-1:] == (len(members),):
            columns.update(zip(members, np.moveaxis(values, -1, 0), strict=True))
        else:
            raise InputError(f"{key!r} has {len(members)} columns, so it cannot have shape {values.shape}.")
    labels = list(columns)
    chosen = [columns[labels[_position(name, labels)]] for name in names]
    try:
        return np.stack(np.broadcast_arrays(*chosen), axis=-1)
    except ValueError:
        shapes = ", ".join(f"{name!r} {each.shape}" for name, each in zip(names, chosen, strict=True))
        raise InputError(
            f"The inputs need one length, or single numbers. Their shapes are {shapes}."
        ) from None


def in_order_of(names: InputNames, table: Any, *, by_default_names: bool = False) -> Any:
    """Put a DataFrame's columns, a dict's entries or one point's Series where the inputs of those names are.

    Inputs without a name take the remaining columns in order. Anything else is left alone, but that
    `by_default_names`, labels that are x0, x1, ... in any order are matched too.
    """
    if isinstance(table, Mapping):
        return _from_dict(input_names(names), table)
    frame = hasattr(table, "columns")
    found = column_labels(table) if frame else coordinate_labels(table) if len(names) > 1 else None
    labels = [str(label) for label in found or ()]
    if by_default_names and sorted(labels) == sorted(input_names(names)):
        names = input_names(names)
    if not labels or not any(names):
        return table
    named = [_position(name, labels) if name and names.count(name) == 1 else None for name in names]
    if None in named and len(labels) != len(names):
        return table
    others = iter(j for j in range(len(labels)) if j not in named)
    order = [next(others) if j is None else j for j in named]
    return table.iloc[:, order] if frame else table.iloc[order]
