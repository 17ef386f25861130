"""The region whose probability a study asks for, on some columns and in a fixed frame."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Matrix, Vector, as_finite, as_floats, as_fraction
from snpcvx._errors import InputError
from snpcvx.density import Ball, Box, HalfSpace, Region
from snpcvx.density.regions import Ellipsoid, Polytope, Slabs, slabs_of
from snpcvx.study.settings import Section
from snpcvx.study.sources import find_columns

_SHAPES = {"box": ("lower", "upper"), "ball": ("center", "radius"), "half-space": ("normal", "bound")}


@dataclass(frozen=True, eq=False)
class Event:
    """The outputs whose `columns` are ``mean + scale u``, with u in `region`."""

    columns: list[int]
    region: Region
    mean: Vector
    scale: Matrix
    reference: float | None

    def coordinates(self, outputs: Matrix) -> Matrix:
        """Return u for each row of outputs."""
        return np.linalg.solve(self.scale, (outputs[:, self.columns] - self.mean).T).T

    def unframed(self) -> Region:
        """Return the region that the `columns` themselves lie in when u lies in `region`."""
        region = self.region
        if not self.mean.any() and np.array_equal(self.scale, np.eye(len(self.mean))):
            return region
        if isinstance(region, Ball):
            axes = region.radius * self.scale
            return Ellipsoid(self.mean + self.scale @ region.center, axes @ axes.T)
        assert isinstance(region, Slabs)
        matrix, lower, upper = slabs_of(region)
        normals = np.linalg.solve(self.scale.T, matrix.T).T
        shift = normals @ self.mean
        return Polytope(np.vstack([normals, -normals]), np.concatenate([upper + shift, -lower - shift]))


def read_event(section: Section, names: Sequence[str], shapes: Iterable[str] = tuple(_SHAPES)) -> Event:
    """Read a table that gives one of `shapes` by its two keys."""
    keys = {shape: _SHAPES[shape] for shape in shapes}
    section.allow(["columns", *(key for pair in keys.values() for key in pair), "mean", "scale", "reference"])
    given = [shape for shape, pair in keys.items() if any(key in section for key in pair)]
    if len(given) != 1:
        options = ", or ".join(f"{first!r} with {second!r}" for first, second in keys.values())
        raise InputError(f"[{section.name}] must describe one region. Give {options}.")
    columns = find_columns(names, section.several("columns", list(names)), section.place("columns"))
    dim = len(columns)
    region = _read_region(section, given[0], dim)
    mean = as_finite(section.get("mean", np.zeros(dim)), section.place("mean"), (dim,))
    scale = as_finite(section.get("scale", np.eye(dim)), section.place("scale"), (dim, dim))
    if np.linalg.slogdet(scale)[0] == 0:
        raise InputError(f"{section.place('scale')} is singular. Give an invertible matrix.")
    known = "reference" in section
    reference = as_fraction(section.get("reference"), section.place("reference")) if known else None
    return Event(columns, region, mean, scale, reference)


def _read_region(section: Section, shape: str, dim: int) -> Region:
    first, second = _SHAPES[shape]
    if shape == "box":
        lower, upper = (as_floats(section.get(key), section.place(key)) for key in (first, second))
        if lower.shape != (dim,) or upper.shape != (dim,):
            raise InputError(
                f"{section.place(first)} and {section.place(second)} must each list {dim} limits, "
                "one for each column."
            )
        return Box(lower, upper)
    vector = as_finite(section.get(first), section.place(first), (dim,))
    number = float(as_finite(section.get(second), section.place(second), ()))
    return Ball(vector, number) if shape == "ball" else HalfSpace(vector, number)
