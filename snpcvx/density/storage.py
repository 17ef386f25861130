"""The model file: versioned JSON."""

import json
from typing import Any

import numpy as np

from snpcvx._arrays import as_count, as_finite
from snpcvx._errors import InputError
from snpcvx._files import PathLike, read_bytes, write_text
from snpcvx._limits import check_series
from snpcvx.density.component import Component, as_frame
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Names, as_names
from snpcvx.hermite.indices import count

FORMAT = "snpcvx-density"
VERSION = 1


def write_model(path: PathLike, mixture: Mixture, names: Names) -> None:
    entries = [
        {
            "weight": float(weight),
            "mean": component.mean.tolist(),
            "scale": component.scale.tolist(),
            "order": component.order,
            "series": component.series.T.tolist(),
        }
        for weight, component in mixture
    ]
    document = {"format": FORMAT, "version": VERSION, "dim": mixture.dim, "names": names}
    write_text(path, json.dumps(document | {"components": entries}, allow_nan=False) + "\n")


def _field(entry: Any, key: str) -> Any:
    if not isinstance(entry, dict) or entry.get(key) is None:
        raise InputError(f"The field {key!r} is missing.")
    return entry[key]


def _component(entry: Any, dim: int) -> Component:
    order = as_count(_field(entry, "order"), "A component's order")
    check_series(dim, order)
    mean, scale = as_frame(_field(entry, "mean"), _field(entry, "scale"), dim)
    series = as_finite(_field(entry, "series"), f"The series of order {order}", (None, count(dim, order))).T
    if np.abs(series).max(initial=0) > 2 or abs(np.linalg.norm(series) - 1) > 1e-6:
        raise InputError("The squares of a component's series do not sum to 1.")
    return Component(mean, scale, order, series)


def _contents(document: dict[str, Any]) -> tuple[Mixture, Names]:
    dim = as_count(_field(document, "dim"), "The dimension", 1)
    entries, names = _field(document, "components"), document.get("names")
    if not isinstance(entries, list) or not entries:
        raise InputError("The components must be a list that is not empty.")
    if names is not None and not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise InputError("The names must be a list of strings.")
    weights = as_finite([_field(entry, "weight") for entry in entries], "The weights", (len(entries),))
    if not 0 < weights.min() <= weights.max() <= 2 or abs(weights.sum() - 1) > 1e-6:
        raise InputError("The weights must be positive and sum to 1.")
    return Mixture(weights, tuple(_component(entry, dim) for entry in entries)), as_names(names, dim)


def read_model(path: PathLike) -> tuple[Mixture, Names]:
    content = read_bytes(path)
    foreign = (
        f"'{path}' is not an snpcvx model file. Give a file written by Density.save or 'snpcvx fit --output'."
    )
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if (
            content.strip()
            and FORMAT.encode() not in content
            and not b'{"format": "snpcvx-density'.startswith(content)
        ):
            raise InputError(foreign) from None
        raise InputError(f"'{path}' is cut short or damaged ({error}). Save the model again.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(foreign)
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"'{path}' is from a later format, version {version}; this reads {VERSION}. Upgrade snpcvx."
        )
    try:
        as_count(version, "The format's version", 1)
        return _contents(document)
    except InputError as error:
        raise InputError(f"'{path}' is inconsistent. {error} Save the model again.") from None
