"""The basis at a set of samples, as the three products that solvers need."""

from functools import cached_property, lru_cache
from math import sqrt

import numpy as np

from snpcvx._arrays import Array, Indices, Matrix, Vector, row_blocks
from snpcvx.hermite.basis import evaluate, products, project, table
from snpcvx.hermite.indices import count, multi_indices

STORED_ENTRIES = 3_000_000
"""A larger basis is recomputed block by block, which is about as quick as reading it from memory."""


@lru_cache(maxsize=8)
def _linearisation(dim: int, order: int) -> tuple[Matrix, Indices]:
    """Return each product ``h_m h_n`` as a series, and where the Gram matrix lies in their tensor power."""
    size = 2 * order + 1
    times_z = np.diag(np.sqrt(np.arange(1.0, size)), 1)
    times_z += times_z.T
    products = [np.zeros((order + 1, size)), np.eye(order + 1, size)]
    for n in range(order):
        products.append((products[-1] @ times_z - sqrt(n) * products[-2]) / sqrt(n + 1))
    rows, columns = np.triu_indices(order + 1)
    pair = np.empty((order + 1, order + 1), dtype=np.intp)
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
    where = [pair[np.ix_(entries, entries)] for entries in multi_indices(dim, order).T]
    return np.array(products[1:])[rows, columns], np.ravel_multi_index(where, (len(rows),) * dim)


def _gram_from_moments(weights: Vector, z: Matrix, order: int) -> Matrix:
    """Form the Gram matrix from the moments of twice the order, of which there are far fewer than entries."""
    dim = len(z)
    linearisation, where = _linearisation(dim, order)
    tensor = np.zeros((2 * order + 1,) * dim)
    tensor[tuple(multi_indices(dim, 2 * order).T)] = project(weights, z, 2 * order)
    for _ in range(dim):
        tensor = np.tensordot(tensor, linearisation, axes=(0, 1))
    return tensor.ravel()[where]


class Design:
    """The matrix B whose column i is the basis at ``z[:, i]``: the constant, then degrees from `min_degree`."""

    def __init__(self, z: Matrix, order: int, min_degree: int = 1) -> None:
        self.z, self.order, self._min_degree = z, order, min_degree
        self.dim, self.n = z.shape
        self._whole = count(self.dim, order)
        self.kept = np.arange(count(self.dim, min_degree - 1) - 1, self._whole)
        self.kept[0] = 0
        self.size = len(self.kept)
        self.stored = self.n * self.size <= STORED_ENTRIES

    def at(self, z: Matrix) -> "Design":
        """Return the same basis at other points."""
        return Design(z, self.order, self._min_degree)

    def subset(self, rows: Indices) -> "Design":
        return self.at(self.z[:, rows])

    def streamed(self) -> "Design":
        """Return the same basis, to be recomputed at each use and so to hold no memory."""
        twin = self.at(self.z)
        twin.stored = False
        return twin

    def single(self) -> "Design":
        """Return the same basis stored in single precision, which halves the cost of making and of reading it."""
        return _SingleDesign(self.z.astype(np.float32), self.order, self._min_degree)

    def columns(self, block: slice | Indices) -> Matrix:
        z = self.z[:, block]
        # The C library returns its heap to the system once that is twice its largest block, and fresh pages cost
        # a small solve as much as its arithmetic. With the tables in the same block, a solve stays below that.
        room = np.empty((self._whole * (self.dim > 1) + (self.order + 1) * self.dim, z.shape[1]), z.dtype)
        tables = room[-(self.order + 1) * self.dim :].reshape(self.order + 1, *z.shape)
        values = products(table(z, self.order, tables), room[: self._whole])
        # Moving the constant up to the first kept degree leaves a view, where indexing would copy.
        values = values[self._whole - self.size :]
        values[0] = 1.0
        return values

    @cached_property
    def matrix(self) -> Matrix:
        return self.columns(slice(None))

    @cached_property
    def norms(self) -> Vector:
        """The length of each column."""
        if self.stored:
            return np.sqrt(np.einsum("...mn,...mn->...n", self.matrix, self.matrix))
        return np.sqrt(
            evaluate(self.expand(np.ones((self.size, 1))), self.z, self.order, squared_basis=True)[0]
        )

    @cached_property
    def _unit_columns(self) -> Matrix:
        return np.divide(self.matrix, self.norms, out=np.empty(self.matrix.shape, np.float32))

    def expand(self, coefficients: Array) -> Matrix:
        """Return coefficients of the kept degrees as ``(M, r)`` series over the whole basis."""
        series = np.zeros((self._whole, coefficients.size // self.size))
        series[self.kept] = coefficients.reshape(self.size, -1)
        return series

    def apply(self, coefficients: Array) -> Array:
        """Return ``coefficients' B``: ``(n,)`` values for a vector, ``(r, n)`` for r columns."""
        if self.stored:
            return coefficients.T.dot(self.matrix)
        values = evaluate(self.expand(coefficients), self.z, self.order)
        return values[0] if coefficients.ndim == 1 else values

    def adjoint(self, values: Array) -> Array:
        """Return ``B values'``, the adjoint of `apply`."""
        if self.stored:
            return self.matrix.dot(values.T)
        if values.ndim == 1:
            return project(values, self.z, self.order)[self.kept]
        return sum(self.columns(block) @ values[:, block].T for block in self._blocks())  # type: ignore[return-value]

    def _blocks(self) -> list[slice]:
        return row_blocks(self.n, min(self.size, 512), 1 << 19)

    def gram(self, weights: Vector, *, precise: bool = True) -> Matrix:
        """Return ``B diag(weights) B'`` for weights that are not negative.

        Without `precise`, its entries may be off by 1e-3 for the sake of speed. That serves a Hessian to
        which the identity is added.
        """
        large = not precise and self.size >= 80
        if large and self.order <= 12 and self.dim <= 3 and not self.stored:
            return _gram_from_moments(weights, self.z, self.order)[np.ix_(self.kept, self.kept)]
        roots = np.sqrt(weights)
        if self.stored:
            if large and weights @ self.norms**2 < 1e4:
                single = self._unit_columns * (roots * self.norms).astype(np.float32)
                return (single @ single.T).astype(float)
            scaled = self.matrix * roots
            return scaled @ scaled.T
        total = np.zeros((self.size, self.size))
        for block in self._blocks():
            scaled = self.columns(block)
            scaled *= roots[block]
            total += scaled @ scaled.T
        return total


class _SingleDesign(Design):
    def apply(self, coefficients: Array) -> Array:
        return (coefficients.astype(np.float32) @ self.matrix).astype(float)

    def adjoint(self, values: Array) -> Array:
        return (self.matrix @ values.astype(np.float32)).astype(float)


class StackedDesign(Design):
    """Many small designs of one size, from ``(d, problems, n)`` points, to be solved side by side.

    Coefficients and values gain a first axis, which spreads the cost of each call over all the problems.
    """

    def __init__(self, z: Array, order: int) -> None:
        super().__init__(z.reshape(len(z), -1), order)
        self.n, self.stored = z.shape[2], True
        self.matrix = self.columns(slice(None)).reshape(self.size, *z.shape[1:]).transpose(1, 0, 2).copy()

    def apply(self, coefficients: Array) -> Array:
        return (coefficients[:, None] @ self.matrix)[:, 0]

    def adjoint(self, values: Array) -> Array:
        return (self.matrix @ values[..., None])[..., 0]

    def gram(self, weights: Array, *, precise: bool = True) -> Array:
        return (self.matrix * weights[:, None]) @ self.matrix.mT
