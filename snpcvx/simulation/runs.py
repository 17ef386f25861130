"""The runs of a model, and what can be said from them alone."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector, as_floats, as_fraction, as_shares, frozen
from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike
from snpcvx.density import Density, Region
from snpcvx.density.regions import check_region
from snpcvx.density.samples import Names, as_names, effective_size
from snpcvx.estimation import Probability, estimate
from snpcvx.estimation.intervals import counted_interval
from snpcvx.simulation.evaluation import NOT_FINITE, Failure
from snpcvx.simulation.runfile import RunFile

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """The runs of a model, one row each.

    Attributes
    ----------
    inputs : ndarray, shape (n, inputs)
    outputs : ndarray, shape (n, outputs)
        NaN in the row of a failed run.
    weights : ndarray, shape (n,)
        The probability that each run stands for; they sum to 1, failed runs included.
    failures : tuple
        The `row`, `input` and `reason` of each failed run.
    names : tuple of str or None
        The names of the outputs, if the model returned a DataFrame.
    """

    inputs: Matrix
    outputs: Matrix
    weights: Vector
    failures: tuple[Failure, ...] = ()
    names: Names = None

    def __post_init__(self) -> None:
        weights = as_shares(self.weights, None)
        object.__setattr__(self, "weights", frozen(weights / weights.sum()))
        object.__setattr__(self, "failures", tuple(self.failures))
        for name in ("inputs", "outputs"):
            values = as_floats(getattr(self, name), f"The {name}")
            if values.ndim not in (1, 2) or len(values) != len(weights):
                raise InputError(
                    f"{len(weights):,} runs need {name} of one row a run, not shape {values.shape}."
                )
            object.__setattr__(self, name, frozen(values.reshape(len(weights), -1).copy()))
        object.__setattr__(self, "names", as_names(self.names, self.outputs.shape[1]))

    @classmethod
    def load(cls, path: PathLike) -> Runs:
        """Return every run in a file that was given as `store`, even while runs are still being added."""
        file = RunFile(path)
        if not (records := file.latest()):
            raise InputError(f"'{path}' holds no finished run yet. Pass it to simulate as store.")
        missing = [np.nan] * (file.width or 1)
        return cls(
            np.array([record.input for record in records]),
            np.array([record.output or missing for record in records]),
            np.array([record.weight for record in records]),
            tuple(
                Failure(k, tuple(r.input), r.reason) for k, r in enumerate(records) if r.reason is not None
            ),
            file.names,
        )

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def failed(self) -> Mask:
        """One bool a run: whether it raised an error or returned NaN or infinity."""
        return frozen(~np.all(np.isfinite(self.outputs), axis=1))

    @property
    def _weighted(self) -> bool:
        return bool(np.ptp(self.weights))

    def _good_weights(self) -> Vector:
        weights = np.where(self.failed, 0.0, self.weights)
        if not weights.any():
            raise InputError("No run of any weight succeeded. See `failures` for the reasons.")
        return weights / weights.sum()

    @cached_property
    def density(self) -> Density:
        """The density of the outputs of the runs that succeeded, fitted by `estimate` on first use."""
        weights = self._good_weights()[~self.failed]
        if self.failed.any():
            warnings.warn(
                f"The density leaves out {self.failed.sum():,} failed runs, which stand for "
                f"{100 * self.weights @ self.failed:.3g} % of the probability. See `failures`.",
                SnpWarning,
                stacklevel=3,
            )
        fitted = estimate(self.outputs[~self.failed], weights if self._weighted else None)
        return replace(fitted.density, names=self.names)

    def probability(self, region: Region, level: float = 0.95) -> Probability:
        """Count the runs whose outputs lie in a region.

        The value is their share of the runs that succeeded. Failed runs count as outside for the lower limit
        and as inside for the upper. The interval treats the runs as independent, which is cautious for the
        Sobol and Latin hypercube samplers.
        """
        level = as_fraction(level, "The level")
        weights = self._good_weights()
        if isinstance(region, Region) and region.dim != self.outputs.shape[1]:
            raise InputError(
                f"The region is {region.dim}-D, but the runs have {self.outputs.shape[1]} outputs. "
                "Give a region over all of them, with infinite limits for those that do not matter."
            )
        check_region(region, self.outputs.shape[1], self.names)
        inside = region.contains(self.outputs) & ~self.failed
        repeats = None if self._weighted else np.ones(len(self))
        low = counted_interval(inside, self.weights, repeats, level)[0]
        high = counted_interval(inside | self.failed, self.weights, repeats, level)[1]
        value = min(float(weights @ inside), 1.0)
        return Probability(value, min(low, value), max(high, value), level)

    def to_frame(self) -> pd.DataFrame:
        """Return a table with columns ``x0, ...`` (inputs), ``y0, ...`` (outputs), `weight` and `failure`.

        The outputs keep their own `names`, unless one of those is taken by another column.
        """
        import pandas as pd

        reasons = dict.fromkeys(np.flatnonzero(self.failed).tolist(), NOT_FINITE)
        reasons.update((failure.row, failure.reason) for failure in self.failures)
        inputs = {f"x{k}": column for k, column in enumerate(self.inputs.T)}
        rest = {"weight": self.weights, "failure": [reasons.get(row, "") for row in range(len(self))]}
        names = self.names
        if names is None or not {*inputs, *rest}.isdisjoint(names):
            names = tuple(f"y{k}" for k in range(self.outputs.shape[1]))
        return pd.DataFrame(inputs | dict(zip(names, self.outputs.T, strict=True)) | rest)

    def __repr__(self) -> str:
        notes = [f"n={len(self):,}", f"inputs={self.inputs.shape[1]}", f"outputs={self.outputs.shape[1]}"]
        if self._weighted:
            notes.append(f"effective size {effective_size(self.weights):,.0f}")
        if self.failed.any():
            notes.append(f"{self.failed.sum():,} failed")
        return f"Runs({', '.join(notes)})"
