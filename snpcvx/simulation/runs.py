"""The runs of a model, and what can be said from them alone."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector, as_floats, as_shares, frozen
from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike
from snpcvx._limits import MAX_DIM
from snpcvx.density import Density
from snpcvx.density.samples import Names, Samples, as_names, as_samples, effective_size
from snpcvx.estimation.answers import Answers, Evidence, NoEvidence
from snpcvx.estimation.chains import is_sorted
from snpcvx.estimation.checking import check_density, warn_of_misfits
from snpcvx.estimation.choosing import choose_density
from snpcvx.estimation.tally import Tally
from snpcvx.simulation.evaluation import Failure
from snpcvx.simulation.outcomes import NOT_FINITE
from snpcvx.simulation.runfile import RunFile

if TYPE_CHECKING:
    import pandas as pd

Origin = Literal["drawn", "unknown", "designed"]
"""Whether we drew the inputs, a user gave them, or a user gave them and they do not follow their distribution."""

_FEWEST_MOVES = 8
"""Runs whose inputs and outputs change less often than this are a table of counts written out, and not a chain."""
_PLACED = (
    "These runs do not follow the inputs' distribution, so counting them describes only their design. Ask the "
    "result of analyse instead."
)


@dataclass(frozen=True, eq=False, repr=False)
class Runs(Answers):
    """The runs of a model, one row each. `probability` and `quantile` count them.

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
        The names of the outputs, if the model gave any.
    """

    inputs: Matrix
    outputs: Matrix
    weights: Vector
    failures: tuple[Failure, ...] = ()
    names: Names = None
    _origin: Origin = field(default="unknown", kw_only=True)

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
            _origin="drawn",
        )

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def failed(self) -> Mask:
        """One bool a run: whether it raised an error or returned NaN or infinity."""
        return frozen(~np.all(np.isfinite(self.outputs), axis=1))

    @cached_property
    def kinds(self) -> np.ndarray:
        """One word a run, for how its inputs were chosen.

        ``"random"`` runs follow the inputs' distribution, and ``"weighted"`` ones do so through their weights.
        ``"placed"`` ones were put somewhere on purpose: they teach a surrogate, but counting them says nothing.
        """
        drawn = (self.weights > 0) & (self._origin != "designed")
        return frozen(
            np.where(drawn, "weighted" if drawn.any() and np.ptp(self.weights[drawn]) else "random", "placed")
        )

    @cached_property
    def density(self) -> Density:
        """The density of the outputs of the runs that succeeded, fitted as by `estimate` on first use."""
        density = self._joint_density()
        if self.failed.any():
            warnings.warn(
                f"The density leaves out {self.failed.sum():,} failed runs, which stand for "
                f"{100 * self.weights @ self.failed:.3g} % of the probability. See `failures`.",
                SnpWarning,
                stacklevel=3,
            )
        warn_of_misfits(check_density(density, self._tally), stacklevel=3)
        return density

    @cached_property
    def _tally(self) -> Tally:
        kept, rows = self.weights > 0, np.hstack([self.inputs, self.outputs])[~self.failed]
        unknown = self._origin == "unknown" and (rows[1:] != rows[:-1]).any(axis=1).sum() >= _FEWEST_MOVES
        return Tally(self.outputs[kept], self.weights[kept], in_order=unknown and not is_sorted(rows))

    @property
    def _evidence(self) -> Evidence:
        return NoEvidence(self._tally, _PLACED) if self._origin == "designed" else self._tally

    @property
    def _names(self) -> Names:
        return self.names

    def _restricted(self, columns: list[int], names: Names) -> Runs:
        outputs = np.where(self.failed[:, None], np.nan, self.outputs[:, columns])
        return replace(self, outputs=outputs, names=names)

    def _joint_density(self) -> Density:
        return self._fitted

    @cached_property
    def _fitted(self) -> Density:
        rows = self._tally.succeeded
        samples = output_samples(rows.outputs, rows.weights if np.ptp(rows.weights) else None, self.names)
        return choose_density(samples, np.random.default_rng(0)).density

    def to_frame(self) -> pd.DataFrame:
        """Return a table with columns ``x0, ...`` (inputs), ``y0, ...`` (outputs), `weight`, `failure` and `kind`.

        The outputs keep their own `names`, unless one of those is taken by another column.
        """
        import pandas as pd

        reasons = dict.fromkeys(np.flatnonzero(self.failed).tolist(), NOT_FINITE)
        reasons.update((failure.row, failure.reason) for failure in self.failures)
        inputs = {f"x{k}": column for k, column in enumerate(self.inputs.T)}
        rest = {
            "weight": self.weights,
            "failure": [reasons.get(row, "") for row in range(len(self))],
            "kind": self.kinds,
        }
        names = self.names
        if names is None or not {*inputs, "weight", "failure"}.isdisjoint(names):
            names = tuple(f"y{k}" for k in range(self.outputs.shape[1]))
        if "kind" in names:
            rest["run_kind"] = rest.pop("kind")
        return pd.DataFrame(inputs | dict(zip(names, self.outputs.T, strict=True)) | rest)

    def __repr__(self) -> str:
        notes = [f"n={len(self):,}", f"inputs={self.inputs.shape[1]}", f"outputs={self.outputs.shape[1]}"]
        if placed := np.count_nonzero(self.kinds == "placed"):
            notes.append(f"{placed:,} placed")
        if "weighted" in self.kinds:
            notes.append(f"effective size {effective_size(self.weights):,.0f}")
        if self.failed.any():
            notes.append(f"{self.failed.sum():,} failed")
        return f"Runs({', '.join(notes)})"


def output_samples(outputs: Matrix, weights: Vector | None, names: Names) -> Samples:
    """Return outputs as samples to fit a density to."""
    if outputs.shape[1] > MAX_DIM:
        raise InputError(
            f"{outputs.shape[1]:,} outputs exceed a density's limit of {MAX_DIM} dimensions. Take the density of a "
            "marginal; probability and quantile need none."
        )
    return replace(as_samples(outputs, weights), names=names)


def tally_of(runs: Runs) -> Tally:
    """Return the runs that stand for some probability, for the package's own use."""
    return runs._tally  # noqa: SLF001


def density_of(runs: Runs) -> Density:
    """Return `Runs.density` without its warnings."""
    return runs._fitted  # noqa: SLF001
