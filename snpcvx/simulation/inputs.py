"""Every kind of input distribution as a map from independent standard normals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from snpcvx._arrays import Matrix, Vector, as_finite, as_floats
from snpcvx._errors import InputError
from snpcvx.density import Density
from snpcvx.density.component import LOG_2PI
from snpcvx.density.rosenblatt import Rosenblatt, normal_scores
from snpcvx.simulation.blocks import Block, linear_blocks

_KINDS = (
    "Pass a frozen scipy.stats.multivariate_normal, a Density, or a list of frozen univariate "
    "distributions such as [norm(0, 1), uniform(2, 3)], or a dict that names them."
)
# A direction whose share of a correlation matrix is below this is rounding error.
_FLAT = 1e-14
_TABULATED = 6.0
_EDGE = 4.0
"""The normal that stands for the end of a law's range, whose own is infinite. It maps to within 3e-5 of a uniform
law's end, and is still near enough to the runs for a surrogate."""


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """The law of ``mean + factor @ u``, for a factor of full column rank."""

    mean: Vector
    factor: Matrix
    discrete = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.factor.shape

    def from_normal(self, u: Matrix) -> Matrix:
        # BLAS rounds a row differently as the number of rows changes, and runs are looked up by exact input.
        x = np.zeros((len(self.mean), len(u)))
        for column, normals in zip(self.factor.T, u.T, strict=True):
            x += column[:, None] * normals
        return np.ascontiguousarray(x.T + self.mean)

    def to_normal(self, x: Matrix) -> Matrix:
        spread = np.linalg.norm(self.factor, axis=1)
        unit = np.where(spread > 0, spread, 1.0)
        return (x - self.mean) / unit @ np.linalg.pinv(self.factor / unit[:, None]).T

    def blocks(self) -> list[Block]:
        return linear_blocks(self.factor)

    def logpdf(self, x: Matrix) -> Vector:
        """Return the log-density on the subspace that holds the mass."""
        spread, u = np.linalg.norm(self.factor, axis=1), self.to_normal(x)
        slack = 1e-6 * spread + 8 * np.spacing(np.abs(self.mean).max() * (spread > 0))
        on_subspace = (np.abs(self.from_normal(u) - x) <= slack).all(axis=1)
        # Householder's QR is accurate on rows of very different size if the largest come first.
        volume = np.log(np.abs(np.diag(np.linalg.qr(self.factor[np.argsort(-spread)], mode="r")))).sum()
        return np.where(on_subspace, -(np.square(u).sum(axis=1) + u.shape[1] * LOG_2PI) / 2 - volume, -np.inf)


@dataclass(frozen=True, eq=False)
class _Univariate:
    """A SciPy distribution; with parameters that are vectors, one independent column for each entry."""

    lower: Callable[[Matrix], Matrix]
    upper: Callable[[Matrix], Matrix]
    law: Any
    log_density: Callable[[Matrix], Matrix]
    shape: tuple[int, ...]
    discrete: bool
    slow: bool = False

    def _quantiles(self, u: Matrix) -> Matrix:
        x = np.full(u.shape, np.nan)
        # Families that take the upper tail as 1 - q give up beyond 1e-16; they get the farthest they can do.
        for least in (1e-300, 1e-15):
            tail = np.maximum(special.ndtr(-np.abs(u)), least)
            for side, inverse in ((u <= 0, self.lower), (u > 0, self.upper)):
                todo = side & ~np.isfinite(x)
                if (rows := todo.any(axis=1)).any():
                    with np.errstate(all="ignore"):
                        x[todo] = np.asarray(inverse(tail[rows]))[todo[rows]]
        return x

    def _searched_levels(self, u: Vector) -> Vector:
        """Return a discrete law's quantiles. They never fall, so between two equal ones no search is needed."""
        order, x = np.argsort(u), np.full(len(u), np.nan)
        known = np.unique([0, len(u) - 1])
        todo = known
        while todo.size:
            x[todo] = self._quantiles(u[order[todo], None])[:, 0]
            known = np.union1d(known, todo)
            apart = (x[known[:-1]] != x[known[1:]]) & (np.diff(known) > 1)
            todo = (known[:-1] + known[1:])[apart] // 2
        return x[known[np.searchsorted(known, np.argsort(order), side="right") - 1]]

    @cached_property
    def _table(self) -> Callable[[Vector], Matrix]:
        from scipy.interpolate import PchipInterpolator

        nodes = np.linspace(-_TABULATED, _TABULATED, 801)
        return PchipInterpolator(nodes, self._quantiles(nodes[:, None]))

    def from_normal(self, u: Matrix) -> Matrix:
        if self.discrete and u.shape[1] == 1 and len(u):
            return self._searched_levels(u[:, 0])[:, None]
        if not self.slow:
            return self._quantiles(u)
        x, far = self._table(u[:, 0]), np.abs(u[:, 0]) > _TABULATED
        x[far] = self._quantiles(u[far])
        return x

    def to_normal(self, x: Matrix) -> Matrix:
        with np.errstate(all="ignore"):
            # Many normals give each value of a discrete law. The one that halves its probability stands for them.
            half = np.exp(self.log_density(x)) / 2 if self.discrete else 0.0
            above = self.law.sf(x) if hasattr(self.law, "sf") else self.law.ccdf(x)
            u = normal_scores(np.maximum(self.law.cdf(x) - half, 0.0), above + half)
            # Rounding can leave a point that was meant for the end of the range a hair inside it.
            ends = [inverse(np.zeros((1, x.shape[1]))) for inverse in (self.lower, self.upper)]
            at_end = np.any([np.isclose(x, end, rtol=_FLAT, atol=0) for end in ends], axis=0) & (
                not self.discrete
            )
        return np.where(at_end | ~np.isfinite(u), np.clip(np.nan_to_num(u), -_EDGE, _EDGE), u)

    def blocks(self) -> list[Block]:
        return linear_blocks(np.eye(self.shape[0]))

    def logpdf(self, x: Matrix) -> Vector:
        return np.asarray(self.log_density(x)).sum(axis=1)


@dataclass(frozen=True, eq=False)
class _Fitted:
    density: Density
    discrete = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.density.dim, self.density.dim

    @cached_property
    def from_normal(self) -> Rosenblatt:
        return Rosenblatt(self.density)

    def to_normal(self, x: Matrix) -> Matrix:
        return self.from_normal.inverse(x)

    def blocks(self) -> list[Block]:
        return [Block(np.arange(self.density.dim), np.eye(self.density.dim))]

    def logpdf(self, x: Matrix) -> Vector:
        return self.density.logpdf(x)


_Part = _Gaussian | _Univariate | _Fitted


@dataclass(frozen=True, eq=False)
class InputLaw:
    """Independent groups of input columns, each a function of its own standard normals.

    `names` holds each column's name, or None.
    """

    parts: tuple[_Part, ...]
    names: tuple[str | None, ...]

    @property
    def dim(self) -> int:
        """The number of the model's input columns."""
        return sum(part.shape[0] for part in self.parts)

    @property
    def rank(self) -> int:
        """The number of standard normals; 0 if every input is fixed."""
        return sum(part.shape[1] for part in self.parts)

    @property
    def discrete(self) -> tuple[bool, ...]:
        """For each input column, whether its distribution is discrete."""
        return tuple(part.discrete for part in self.parts for _ in range(part.shape[0]))

    @property
    def slow(self) -> bool:
        """Whether `from_normal` must invert a fitted density."""
        return any(isinstance(part, _Fitted) for part in self.parts)

    def _shared_out(self, values: Matrix, side: int) -> list[tuple[_Part, Matrix]]:
        edges = np.cumsum([part.shape[side] for part in self.parts])[:-1]
        return list(zip(self.parts, np.split(values, edges, axis=1), strict=True))

    def from_normal(self, u: ArrayLike) -> Matrix:
        """Map ``(n, rank)`` standard normals to ``(n, dim)`` inputs."""
        normals = as_finite(u, "The standard normals", (None, self.rank))
        x = np.hstack([part.from_normal(columns) for part, columns in self._shared_out(normals, 1)])
        if (bad := np.flatnonzero(~np.isfinite(x).all(axis=0))).size:
            raise InputError(
                f"The distribution of input column {bad[0]} gave NaN or infinity. Check its parameters."
            )
        return x

    def to_normal(self, x: Matrix) -> Matrix:
        """Undo `from_normal`. Inputs that the law cannot give still get finite normals."""
        return np.hstack([part.to_normal(columns) for part, columns in self._shared_out(x, 0)])

    def blocks(self) -> list[Block]:
        """Split the columns into sets that are independent of each other."""
        found, column, normal = [], 0, 0
        for part in self.parts:
            around = ((normal, self.rank - normal - part.shape[1]), (0, 0))
            found += [Block(column + each.columns, np.pad(each.axes, around)) for each in part.blocks()]
            column, normal = column + part.shape[0], normal + part.shape[1]
        return found

    def logpdf(self, x: Matrix) -> Vector:
        """Return the log-density at ``(n, dim)`` inputs; discrete columns give their log-probability."""
        return np.sum([part.logpdf(columns) for part, columns in self._shared_out(x, 0)], axis=0)


def _gaussian(law: Any, place: str) -> _Gaussian:
    mean = as_finite(law.mean, f"The mean of {place}", (None,))
    cov = as_finite(law.cov, f"The covariance of {place}", (len(mean), len(mean)))
    spread = np.sqrt(np.abs(np.diag(cov)))
    free, size = spread > 0, np.outer(spread, spread)
    values, vectors = np.linalg.eigh((cov / np.where(size > 0, size, 1.0))[np.ix_(free, free)])
    if (np.abs(cov - cov.T) > 1e-7 * size).any() or (values < -1e-7).any():
        raise InputError(f"The covariance of {place} must be symmetric and positive semidefinite.")
    kept = np.flatnonzero(values > _FLAT * len(values))[::-1]
    if len(kept) == len(mean):
        # SciPy's own factor gives the rows of `rvs`, but may lose small columns beside large ones.
        try:
            factor = law.cov_object.colorize(np.eye(len(mean))).T
        except (AttributeError, NotImplementedError):
            left, singular, _ = np.linalg.svd(cov)
            factor = left * np.sqrt(singular)
        if (np.abs(factor @ factor.T - cov) <= 1e-12 * size).all():
            return _Gaussian(mean, factor)
    factor = np.zeros((len(mean), len(kept)))
    factor[free] = spread[free, None] * vectors[:, kept] * np.sqrt(values[kept])
    return _Gaussian(mean, factor)


def _univariate(law: Any, place: str) -> _Part:
    from scipy import stats

    classic = hasattr(law, "ppf")
    lower, upper = (law.ppf, law.isf) if classic else (law.icdf, law.iccdf)
    family = getattr(law, "dist", None)
    if isinstance(family, type(stats.norm)):
        given = dict(zip(("loc", "scale"), law.args, strict=False)) | law.kwds
        if np.ndim(given.get("loc")) == 0 and np.array_equal(given.get("scale"), 0):
            return _Gaussian(as_finite(given.get("loc", 0), f"The mean of {place}", (1,)), np.zeros((1, 0)))
    with np.errstate(all="ignore"):
        median = as_floats(lower(0.5), f"The median of {place}")
    if median.ndim > 1 or not median.size or not np.isfinite(median).all():
        raise InputError(f"{place} has parameters that its distribution does not allow. Correct them.")
    if isinstance(family, type(stats.norm)):
        return _Gaussian(median.ravel(), np.diag(np.broadcast_to(law.std(), median.size)))
    discrete = (
        hasattr(law, "logpmf") and not isinstance(family, stats.rv_continuous)
        if classic
        else any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    )
    # Without a formula SciPy finds each quantile by a search of its own, which takes milliseconds.
    searched = getattr(type(family), "_ppf", None) is stats.rv_continuous._ppf  # noqa: SLF001
    # Interpolating between the values of a discrete law would invent new ones.
    slow = searched and median.size == 1 and not discrete
    log_density = law.logpmf if discrete else law.logpdf
    return _Univariate(lower, upper, law, log_density, (median.size, median.size), discrete, slow)


def _part(law: Any, place: str) -> _Part:
    from scipy import stats

    # A histogram or a table of values needs no parameters. A named family would silently take its defaults.
    family = isinstance(law, stats.rv_continuous | stats.rv_discrete)
    if family and not law.numargs and getattr(stats, law.name, None) is not law:
        law = law()
    if not callable(law):
        if hasattr(law, "cov_object"):
            return _gaussian(law, place)
        if any(hasattr(law, low) and hasattr(law, high) for low, high in (("ppf", "isf"), ("icdf", "iccdf"))):
            return _univariate(law, place)
    if isinstance(law, Real):
        raise InputError(
            f"{place} is a number, not a distribution. To hold an input fixed, write norm({law}, 0)."
        )
    raise InputError(f"{place} is a {type(law).__name__}, not a distribution that can be used. {_KINDS}")


def _joined(laws: list[InputLaw], place: str) -> InputLaw:
    if not laws:
        raise InputError(f"{place} is empty. {_KINDS}")
    return InputLaw(
        tuple(part for law in laws for part in law.parts), tuple(name for law in laws for name in law.names)
    )


def _entry(key: Any, given: Any, place: str) -> InputLaw:
    """Name the columns of a dict's entry: `key` if there is one, and otherwise ``key[0]``, or ``key[name]``."""
    if not isinstance(key, str) or not key.strip():
        raise InputError(f"The keys of {place} name the inputs, so they must be text, not {key!r}.")
    law = as_inputs(given, f"{place}[{key!r}]")
    several = tuple(f"{key}[{name or k}]" for k, name in enumerate(law.names))
    return replace(law, names=several if law.dim > 1 else (key,))


def as_inputs(inputs: Any, what: str = "inputs") -> InputLaw:
    """Check a distribution, or a list or a dict of independent ones. `what` names it in messages."""
    if isinstance(inputs, InputLaw):
        return inputs
    if isinstance(inputs, Density):
        return InputLaw((_Fitted(inputs),), inputs.names or (None,) * inputs.dim)
    if isinstance(inputs, list | tuple):
        return _joined([as_inputs(each, f"{what}[{k}]") for k, each in enumerate(inputs)], what)
    if isinstance(inputs, Mapping):
        law = _joined([_entry(key, each, what) for key, each in inputs.items()], what)
        if repeated := [name for name in law.names if law.names.count(name) > 1]:
            raise InputError(f"Two columns of {what} would be named {repeated[0]!r}. Rename one.")
        return law
    part = _part(inputs, what)
    return InputLaw((part,), (None,) * part.shape[0])
