"""A 1-D density as a SciPy distribution."""

import warnings
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import integrate, stats

from snpcvx._arrays import Array, Vector, as_generator
from snpcvx._errors import SnpWarning
from snpcvx.density.mixture import Mixture

_MARKS = np.array([-38.0, -16, -8, -3, 0, 3, 8, 16, 38])
"""Where quadrature is cut, in a component's deviations. Past the last, its density underflows."""
_TOLERANCE = 1e-10
"""The relative error asked of quadrature. An absolute one would depend on the units."""
_SUBDIVISIONS = 200
"""Allowed beyond the cuts, which is enough to close in on a few jumps of the integrand."""


class Line(Protocol):
    """What the adapter asks of a 1-D density."""

    def pdf(self, x: Array, /) -> Array: ...
    def logpdf(self, x: Array, /) -> Array: ...
    def cdf(self, x: Array, /) -> Array: ...
    def sf(self, x: Array, /) -> Array: ...
    def ppf(self, q: Array, /) -> Array: ...
    def isf(self, q: Array, /) -> Array: ...
    def moment(self, powers: list[int], /) -> float: ...
    def rvs(self, size: int, /, *, rng: np.random.Generator) -> Array: ...


def _cuts(mixture: Mixture) -> Vector:
    """Return points between which no component is narrow, leaving out those that a narrower one makes needless."""
    cuts = np.empty(0)
    for part in sorted(mixture.components, key=lambda each: abs(each.scale[0, 0])):
        width = abs(part.scale[0, 0])
        # A series spreads a component out to its last zero, near twice the root of its order.
        swing = np.arange(1.0, 2 * np.sqrt(part.order))
        marks = part.mean[0] + width * np.concatenate([_MARKS, 3 + swing, -3 - swing])
        cuts = np.append(cuts, marks[np.abs(marks[:, None] - cuts).min(axis=1, initial=np.inf) > width / 2])
    return np.unique(cuts)


def _elementwise(method: Callable[[Array], Array], x: Array) -> Array:
    return method(np.ravel(x)).reshape(np.shape(x))


class _Standardised(stats.rv_continuous):
    """A density with mean 0 and variance 1, whose quadratures are cut at every component so that none is missed."""

    def __init__(self, density: Line, cuts: Vector, **options: Any) -> None:
        self._density, self._cuts = density, cuts
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        # SciPy freezes a distribution by constructing it again from these.
        return super()._updated_ctor_param() | {"density": self._density, "cuts": self._cuts}

    def _pdf(self, x: Array) -> Array:
        return _elementwise(self._density.pdf, x)

    def _logpdf(self, x: Array) -> Array:
        return _elementwise(self._density.logpdf, x)

    def _cdf(self, x: Array) -> Array:
        return _elementwise(self._density.cdf, x)

    def _sf(self, x: Array) -> Array:
        return _elementwise(self._density.sf, x)

    def _ppf(self, q: Array) -> Array:
        return _elementwise(self._density.ppf, q)

    def _isf(self, q: Array) -> Array:
        return _elementwise(self._density.isf, q)

    def _logcdf(self, x: Array) -> Array:
        return _log_tail(self._cdf(x), self._sf(x))

    def _logsf(self, x: Array) -> Array:
        return _log_tail(self._sf(x), self._cdf(x))

    def _entropy(self) -> float:
        # Gauss-Legendre on eighths of each piece: the logarithm has only mild kinks, at the zeros of a series.
        edges = np.linspace(self._cuts[:-1], self._cuts[1:], 9, axis=1)
        nodes, weights = np.polynomial.legendre.leggauss(32)
        half = np.diff(edges)[..., None] / 2
        logs = np.maximum(self._logpdf(edges[:, :-1, None] + half * (1 + nodes)), -1e3)
        return float(-np.sum(half * weights * np.exp(logs) * logs))

    def expect(
        self,
        func: Callable[[float], Any] | None = None,
        args: tuple[()] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **options: Any,
    ) -> Any:
        """Return the integral of ``func(x) pdf(x)`` from `lb` to `ub`; `options` go to `scipy.integrate.quad`."""
        if options.get("weight"):  # A weight function is one of x, and quad takes no cuts beside it.
            return super().expect(func, args, loc, scale, lb, ub, conditional, **options)
        ends = (np.array([-np.inf if lb is None else lb, np.inf if ub is None else ub]) - loc) / scale
        low, high = np.sort(ends)
        mass = float(self._sf(low) - self._sf(high) if low > 0 else self._cdf(high) - self._cdf(low))
        if conditional and not mass > 0:
            warnings.warn(
                "The density has no mass between lb and ub, so the conditional mean is undefined. Widen them.",
                SnpWarning,
                stacklevel=3,
            )
            return np.float64(np.nan)
        low, high = np.clip([low, high], self._cuts[0], self._cuts[-1])
        if not mass > 0 or low == high:
            return np.float64(0)

        def integrand(z: float) -> Any:
            # The function may overflow, or be undefined, where there is no mass to weigh it.
            if not (density := float(self._pdf(np.array(z))) / mass):
                return 0.0
            return density * (loc + scale * z if func is None else func(loc + scale * z))

        given = options.pop("points", None)
        cuts = np.union1d(self._cuts, (np.ravel([] if given is None else given) - loc) / scale)
        cuts = cuts[(cuts > low) & (cuts < high)]
        edges = np.concatenate([[low], cuts, [high]])
        # Where the integral cancels to 0, the error is judged against the size of its parts.
        size = np.diff(edges) @ np.abs(np.ravel([integrand(z) for z in (edges[:-1] + edges[1:]) / 2]))
        options = {"epsabs": _TOLERANCE * size, "epsrel": _TOLERANCE} | options
        options["limit"] = len(cuts) + options.get("limit", _SUBDIVISIONS)
        value = integrate.quad(integrand, low, high, points=cuts, **options)[0]
        return np.asarray(value if conditional else value * mass * np.sign(ends[1] - ends[0]))[()]

    def _munp(self, n: int) -> float:
        return self._density.moment([n])

    def _stats(self) -> tuple[float, float, float, float]:
        return 0.0, 1.0, self._munp(3), self._munp(4) - 3

    def _rvs(self, size: tuple[int, ...], random_state: Any) -> Array:
        # SciPy may hand over a legacy RandomState, which older NumPy cannot wrap.
        generator = as_generator(int.from_bytes(random_state.bytes(16)))
        return self._density.rvs(int(np.prod(size)), rng=generator).reshape(size)


def _log_tail(tail: Array, rest: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.where(tail < 0.5, np.log(tail), np.log1p(-rest))


def frozen_distribution(standardised: Line, mixture: Mixture, mean: float, spread: float) -> Any:
    """Return the law of `mixture`, given its mean, its deviation and the density standardised by them."""
    return _Standardised(standardised, (_cuts(mixture) - mean) / spread, name="snp")(loc=mean, scale=spread)
