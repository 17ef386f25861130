"""What a user knows of a density beyond the samples: the mass of a region, or a moment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Vector, as_count, as_finite
from snpcvx._errors import InputError
from snpcvx.density.regions import Region
from snpcvx.density.samples import Dimension
from snpcvx.solvers.solution import ACCURACY

NEGLIGIBLE_MASS = 5e-7
"""No density of the family leaves a region empty, so a limit of 0 is read as this. It rounds to 0 at six
decimals, and each tenfold fall costs the fit up to half a nat a sample."""
RECENTRE = (
    "Subtract a constant from the samples, so that they lie nearer to 0, and state the moments about it."
)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Shape:
    """Limits on a quantity that is linear in the density."""

    at_most: float | None
    at_least: float | None
    equals: float | None

    def __init__(self, at_most: float | None, at_least: float | None, equals: float | None) -> None:
        kind = type(self).__name__
        if (equals is None) == (at_most is None and at_least is None):
            raise InputError(f"Give {kind} either equals=, or one or both of at_most= and at_least=.")
        for name, limit in {"at_most": at_most, "at_least": at_least, "equals": equals}.items():
            checked = None if limit is None else float(as_finite(limit, f"The {kind}'s {name}", ()))
            object.__setattr__(self, name, checked)
        if self.limits[0] > self.limits[1]:
            raise InputError(
                f"The {kind}'s at_least={at_least:g} is above its at_most={at_most:g}. Swap them."
            )

    def _given(self) -> dict[str, float]:
        names = ("at_least", "at_most", "equals")
        return {name: limit for name in names if (limit := getattr(self, name)) is not None}

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value allowed, infinite where there is no limit."""
        given = self._given()
        low, high = given.get("at_least", -np.inf), given.get("at_most", np.inf)
        return given.get("equals", low), given.get("equals", high)

    def _described(self, subject: object) -> str:
        limits = ", ".join(f"{name}={limit!r}" for name, limit in self._given().items())
        return f"{type(self).__name__}({subject!r}, {limits})"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Mass(Shape):
    """A constraint on the probability of a region.

    Parameters
    ----------
    region : Region
        A region in the samples' own coordinates, or its complement ``~region``.
    at_most, at_least, equals : float, optional
        The limits, from 0 to 1: either `equals`, or one or both of the others. Every density of the family has
        some mass everywhere, so a mass of 0 is read as at most 5e-7, and likewise a mass of 1.

    Examples
    --------
    >>> import snpcvx as snp
    >>> negative = snp.Box([None], [0])
    >>> result = snp.fit([0.1, 0.4, 0.5, 0.9, 2.0], order=6, shape=[snp.Mass(negative, at_most=0.01)])
    >>> round(result.density.probability(negative), 6)
    0.01
    """

    region: Region

    def __init__(
        self,
        region: Region,
        *,
        at_most: float | None = None,
        at_least: float | None = None,
        equals: float | None = None,
    ) -> None:
        if not isinstance(region, Region):
            raise InputError(
                f"Mass takes a region such as Box, Ball or HalfSpace, not {type(region).__name__}."
            )
        object.__setattr__(self, "region", region)
        super().__init__(at_most, at_least, equals)
        for name, limit in self._given().items():
            if not 0 <= limit <= 1:
                raise InputError(
                    f"A mass lies from 0 to 1, so {name}={limit:g} cannot be: write 0.01 for 1 %."
                )

    def __repr__(self) -> str:
        return self._described(self.region)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Moment(Shape):
    """A constraint on the raw moment ``E[prod x_j ** powers_j]``, in the samples' own coordinates.

    Parameters
    ----------
    powers : array_like of int, shape (d,), or mapping
        One power a dimension, or a mapping from positions or names to powers.
    at_most, at_least, equals : float, optional
        The limits: either `equals`, or one or both of the others.

    Examples
    --------
    >>> import snpcvx as snp
    >>> result = snp.fit([0.1, 0.4, 0.5, 0.9, 2.0], order=4, shape=[snp.Moment([1], equals=1)])
    >>> result.density.mean.round(6)
    array([1.])
    """

    powers: tuple[int, ...] | Mapping[Dimension, int]

    def __init__(
        self,
        powers: ArrayLike | Mapping[Dimension, int],
        *,
        at_most: float | None = None,
        at_least: float | None = None,
        equals: float | None = None,
    ) -> None:
        checked = (
            {key: as_count(power, "A power") for key, power in powers.items()}
            if isinstance(powers, Mapping)
            else tuple(
                as_count(power, "A power") for power in as_finite(powers, "The powers", (None,)).tolist()
            )
        )
        object.__setattr__(self, "powers", checked)
        super().__init__(at_most, at_least, equals)

    def __repr__(self) -> str:
        return self._described(list(self.powers) if isinstance(self.powers, tuple) else self.powers)


Shapes = Shape | Sequence[Shape]


def last_digits(shapes: Sequence[Shape]) -> Vector:
    """Return for each shape how far its limits may have moved in being rounded to floats."""
    sizes = [min(abs(limit) for limit in each.limits) for each in shapes]
    return np.spacing(sizes) / 2


def reading(shapes: Sequence[Shape], duals: Sequence[float]) -> str:
    """Say how limits that no density can meet to the letter were read, and if their rounding matters."""
    notes = []
    if any(isinstance(each, Mass) and (each.limits[1] == 0 or each.limits[0] == 1) for each in shapes):
        notes.append(
            f"No density leaves a region empty, so a mass of 0 or 1 was met to within {NEGLIGIBLE_MASS:g}."
        )
    if shapes and duals:
        moments = [isinstance(each, Moment) for each in shapes]
        if (blur := np.abs(duals) @ (moments * last_digits(shapes))) > ACCURACY:
            notes.append(
                f"The last digits of the limits alone can move the objective by {blur:.0e}. {RECENTRE}"
            )
    return " ".join(notes)


def as_shapes(shape: Any) -> tuple[Shape, ...]:
    listed = () if shape is None else tuple(shape) if np.iterable(shape) else (shape,)
    for each in listed:
        if not isinstance(each, Shape):
            raise InputError(
                f"The shape must be a list of Mass and Moment, but holds a {type(each).__name__}. "
                "A function that gives cvxpy constraints goes in constraints=."
            )
    return listed
