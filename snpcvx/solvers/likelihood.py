"""The nonlinear objective and its derivatives, in the orthonormal basis with the constant at 1."""

import numpy as np

from snpcvx._arrays import Matrix, Vector
from snpcvx._errors import InputError
from snpcvx.solvers.signed import degree_ridge
from snpcvx.solvers.whitened import Whitened


class Likelihood:
    """``log(1 + x' diag(ridge) x) - 2 sum w log|1 + x'h|``, taken as infinite outside the sign pattern of `start`."""

    def __init__(self, whitened: Whitened, start: Vector, penalty: float = 0.0) -> None:
        self.design, self.weights = whitened.design, whitened.weights
        self.ridge = degree_ridge(self.design, penalty)[1:]
        with np.errstate(over="ignore", invalid="ignore"):
            self._last = start[1:], self.design.apply(start)
            self.signs = np.sign(self._last[1])
            if not np.isfinite(self.value(start[1:])):
                raise InputError(
                    "The polynomial of this theta is zero at a sample, or overflows. "
                    "Start from theta = 0 or relax()."
                )

    def _values(self, x: Vector) -> Vector | None:
        if not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self.design.apply(np.append(1.0, x))
        return self._last[1] if np.all(self._last[1] * self.signs > 0) else None

    def value(self, x: Vector) -> float:
        if (values := self._values(x)) is None:
            return np.inf
        return float(np.log1p((self.ridge * x) @ x) - 2 * self.weights @ np.log(np.abs(values)))

    def gradient(self, x: Vector) -> Vector:
        if (values := self._values(x)) is None:
            return np.zeros(len(x))
        pushed = self.ridge * x
        return 2 * pushed / (1 + pushed @ x) - 2 * self.design.adjoint(self.weights / values)[1:]

    def hessian(self, x: Vector, *, precise: bool = False) -> Matrix:
        # SciPy asks for the Hessian at a trial point before it rejects it.
        if (values := self._values(x)) is None:
            return np.eye(len(x))
        pushed = self.ridge * x
        mass = 1 + pushed @ x
        gram = self.design.gram(self.weights / values / values, precise=precise)[1:, 1:]
        return 2 * gram + 2 / mass * np.diag(self.ridge) - 4 * np.outer(pushed, pushed) / mass**2

    def slope(self, x: Vector) -> float:
        """Return the gradient's length on the unit sphere, where a huge theta does not flatten it."""
        gradient = self.gradient(x)
        return float(np.hypot(np.linalg.norm(gradient), gradient @ x) * np.sqrt(1 + x @ x))
