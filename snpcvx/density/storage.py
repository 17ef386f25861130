"""The model file: versioned JSON."""

import base64
import json
import zlib
from typing import Any, NamedTuple

import numpy as np

from snpcvx._arrays import Matrix, Vector, as_count, as_finite
from snpcvx._errors import InputError
from snpcvx._files import PathLike, read_bytes, write_text
from snpcvx._limits import check_rows, check_series
from snpcvx.density.component import Component, as_frame
from snpcvx.density.mixture import Mixture, stacked
from snpcvx.density.samples import Names, as_names
from snpcvx.hermite.indices import count

FORMAT = "snpcvx-density"
VERSION = 2
"""Version 2 adds the samples. A file without them is still written as version 1, which older programs read."""


class Thinning(NamedTuple):
    """How a subsample was taken from `total` rows, and the correlation time of each of their columns."""

    total: int
    chances: Vector
    chain_times: Vector


class SamplePart(NamedTuple):
    """The rows behind a density and how to count them, as in a `Tally`. `pinned` marks a fit at a given order.

    `failed` holds the weights of the runs that gave no row, on the scale of the others' `weights`.
    """

    values: Matrix
    weights: Vector
    repeats: float | None
    other_repeats: tuple[float | None, ...]
    in_order: bool
    pinned: bool
    thinning: Thinning | None
    failed: tuple[float, ...] = ()


def write_model(path: PathLike, mixture: Mixture, names: Names, samples: SamplePart | None = None) -> None:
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
    document = {"format": FORMAT, "version": 1, "dim": mixture.dim, "names": names, "components": entries}
    if samples is not None:
        document |= {"version": VERSION, "samples": _sample_entry(samples)}
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def _packed(values: Matrix | Vector) -> dict[str, Any]:
    content = values.astype("<f8").tobytes()
    return {"crc32": zlib.crc32(content), "float64": base64.b64encode(content).decode()}


def _sample_entry(part: SamplePart) -> dict[str, Any]:
    thinning = part.thinning
    return {
        "rows": len(part.values),
        "repeats": part.repeats,
        "other_repeats": part.other_repeats,
        "in_order": bool(part.in_order),
        "pinned": part.pinned,
        "values": _packed(part.values),
        "weights": _packed(part.weights) if np.ptp(part.weights) else float(part.weights[0]),
        "thinning": thinning
        and {
            "total": thinning.total,
            "chain_times": thinning.chain_times.tolist(),
            "chances": _packed(thinning.chances),
        },
    } | ({"failed": part.failed} if part.failed else {})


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
    return Mixture(weights, stacked([_component(entry, dim) for entry in entries])), as_names(names, dim)


def _unpacked(entry: Any, key: str, size: int) -> Vector:
    packed = _field(entry, key)
    text, checksum = _field(packed, "float64"), _field(packed, "crc32")
    try:
        content = base64.b64decode(text, validate=True)
    except (TypeError, ValueError):
        content = None
    if content is None or zlib.crc32(content) != checksum:
        raise InputError(f"The samples' {key} are damaged: they do not match their checksum.")
    if len(content) != 8 * size:
        raise InputError(f"The samples' {key} should be {size:,} numbers, not {len(content) // 8:,}.")
    return as_finite(np.frombuffer(content, "<f8"), f"The samples' {key}", (size,))


def _thinning(entry: Any, rows: int, dim: int) -> Thinning:
    total = as_count(_field(entry, "total"), "The number of rows before thinning", rows)
    check_rows(total)
    chances = _unpacked(entry, "chances", rows)
    times = as_finite(_field(entry, "chain_times"), "The samples' correlation times", (dim,))
    if not 0 < chances.min() <= chances.max() <= 1 or not 1 <= times.min() <= times.max() <= total:
        raise InputError("The samples' chances or correlation times are out of range.")
    return Thinning(total, chances, times)


def _repeats(value: Any, rows: int) -> float | None:
    if value is not None and (value := float(as_finite(value, "The samples' repeats", ()))) < rows:
        raise InputError(f"The {rows:,} rows of samples cannot stand for only {value:g} repeats.")
    return None if value is None else float(value)


def _sample_part(entry: Any, dim: int) -> SamplePart:
    rows = as_count(_field(entry, "rows"), "The number of samples", 1)
    if missing := set(SamplePart._fields) - {"failed", *entry}:
        raise InputError(f"The samples' field {min(missing)!r} is missing.")
    values = _unpacked(entry, "values", rows * dim).reshape(rows, dim)
    equal = isinstance(entry["weights"], int | float)
    weights = (
        np.full(rows, as_finite(entry["weights"], "The samples' weight", ()))
        if equal
        else _unpacked(entry, "weights", rows)
    )
    if not 0 < weights.min() <= weights.max() <= 2 or abs(weights.sum() - 1) > 1e-6:
        raise InputError("The samples' weights must be positive and sum to 1.")
    in_order, pinned, others = entry["in_order"], entry["pinned"], entry["other_repeats"]
    if not (isinstance(in_order, bool) and isinstance(pinned, bool) and isinstance(others, list)):
        raise InputError(
            "The samples' 'in_order' and 'pinned' must be true or false, and 'other_repeats' a list."
        )
    repeats, *others = (_repeats(each, rows) for each in (entry["repeats"], *others))
    thinning = None if entry["thinning"] is None else _thinning(entry["thinning"], rows, dim)
    failed = as_finite(entry.get("failed", []), "The weights of the failed runs", (None,))
    if (failed <= 0).any():
        raise InputError("The weights of the failed runs must be positive.")
    return SamplePart(values, weights, repeats, tuple(others), in_order, pinned, thinning, tuple(failed))


def read_model(path: PathLike) -> tuple[Mixture, Names]:
    return read_whole_model(path)[:2]


def read_whole_model(path: PathLike) -> tuple[Mixture, Names, SamplePart | None]:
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
        bare = as_count(version, "The format's version", 1) == 1
        mixture, names = _contents(document)
        return mixture, names, None if bare else _sample_part(_field(document, "samples"), mixture.dim)
    except InputError as error:
        raise InputError(f"'{path}' is inconsistent. {error} Save the model again.") from None
