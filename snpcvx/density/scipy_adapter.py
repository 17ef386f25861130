"""A 1-D density as a SciPy distribution."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import stats

from snpcvx._arrays import Array, as_generator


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


def _elementwise(method: Callable[[Array], Array], x: Array) -> Array:
    return method(np.ravel(x)).reshape(np.shape(x))


class _Standardised(stats.rv_continuous):
    """A density with mean 0 and variance 1, which is the scale that SciPy's own quadratures expect."""

    def __init__(self, density: Line, **options: Any) -> None:
        self._density = density
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        # SciPy freezes a distribution by constructing it again from these.
        return super()._updated_ctor_param() | {"density": self._density}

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

    def _munp(self, n: int) -> float:
        return self._density.moment([n])

    def _stats(self) -> tuple[float, float, float, float]:
        return 0.0, 1.0, self._munp(3), self._munp(4) - 3

    def _rvs(self, size: tuple[int, ...], random_state: Any) -> Array:
        # SciPy may hand over a legacy RandomState, which older NumPy cannot wrap.
        generator = as_generator(int.from_bytes(random_state.bytes(16)))
        return self._density.rvs(int(np.prod(size)), rng=generator).reshape(size)


def frozen_distribution(standardised: Line, mean: float, spread: float) -> Any:
    return _Standardised(standardised, name="snp")(loc=mean, scale=spread)
