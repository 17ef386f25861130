"""Running a model on random inputs."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Matrix, Seed, Vector, as_count, as_floats, as_generator, frozen
from snpcvx._errors import InputError, SnpWarning
from snpcvx._limits import check_rows
from snpcvx.dynamics.samplers import draw

Model = Callable[[Matrix], ArrayLike]


@dataclass(frozen=True, eq=False)
class Runs:
    """The runs of a model, one row each.

    Attributes
    ----------
    inputs : ndarray, shape (n, inputs)
    outputs : ndarray, shape (n, outputs)
    weights : ndarray, shape (n,)
        The probability that each run stands for; they sum to 1.
    """

    inputs: Matrix
    outputs: Matrix
    weights: Vector

    def __len__(self) -> int:
        return len(self.weights)


def simulate(model: Model, inputs: Any, n: int, sampler: str = "random", *, rng: Seed = None) -> Runs:
    """Run a model on `n` draws of its inputs.

    Parameters
    ----------
    model : callable
        From (n, inputs) to (n, outputs), or to (n,) for one output.
    inputs : distribution or list of distributions
        A frozen `scipy.stats.multivariate_normal`, a `Density`, or a list of frozen univariate
        distributions, which are independent. Uncertain parameters are more input columns.
    n : int
        The number of runs.
    sampler : {"random"}
        How the inputs are drawn.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Runs
        Runs whose outputs are not finite are kept, and a warning counts them.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> simulate(lambda x: x.sum(axis=1), [norm(0, 1), norm(2, 3)], 100, rng=0).outputs.shape
    (100, 1)
    """
    if not callable(model):
        raise InputError(f"model must be a function from (n, inputs) to (n, outputs), not {model!r}.")
    n = as_count(n, "n", 1)
    check_rows(n)
    points, weights = draw(inputs, n, sampler, as_generator(rng))
    outputs = _evaluate(model, points)
    failed = np.flatnonzero(~np.isfinite(outputs).all(axis=1))
    if failed.size:
        warnings.warn(
            f"{failed.size:,} of {n:,} runs gave NaN or infinity, first row {failed[0]} with input "
            f"{points[failed[0]].tolist()}. They are kept in the outputs; check the model there.",
            SnpWarning,
            stacklevel=2,
        )
    return Runs(frozen(points), frozen(outputs), frozen(weights))


def _evaluate(model: Model, points: Matrix) -> Matrix:
    # Copies on both sides: a model may work in place, or return a buffer that it uses again.
    outputs = as_floats(model(points.copy()), "The model's outputs").copy()
    if outputs.ndim not in (1, 2) or len(outputs) != len(points) or not outputs.size:
        raise InputError(
            f"The model returned shape {outputs.shape} for {len(points):,} runs. Return one row a run."
        )
    return outputs.reshape(len(points), -1)
