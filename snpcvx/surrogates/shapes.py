"""What the runs show of an output's shape, beside its trend: limits, piles, a lattice, or one sign."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector
from snpcvx.estimation.ties import FLAG_LEVELS, lattice_step, piles

_WIDE_RANGE = 2.0
"""Over a narrower ratio of greatest to least, a logarithm is too nearly linear to be worth a second fit."""
_LARGEST_LOG = 600.0
"""A prediction far from the runs is held below this, so that it stays finite."""


@dataclass(frozen=True, eq=False)
class Shape:
    """The step from a smooth fit to outputs like the model's.

    Attributes
    ----------
    outputs
        The runs' outputs, without copies.
    signs
        For each output, 1 or -1 if the logarithm of its size is fitted, and 0 if it is fitted as it is.
    ties_tell
        False if the design may have made the outputs' ties and lattices, as a grid does, and not the model.
    clipped
        Whether the fit runs on past the `limits`, as the quantity behind a saturated output does.
    """

    outputs: Matrix
    signs: Vector
    ties_tell: bool = True
    clipped: bool = False

    def logarithmic(self) -> "Shape | None":
        """Return the shape that takes the logarithm of the outputs which keep one sign and are skewed away from 0."""
        sizes = np.abs(self.outputs)
        low, middle, high = np.quantile(sizes, [0, 0.5, 1], axis=0)
        one_sign = (np.sign(self.outputs) == np.sign(self.outputs[0])).all(axis=0) & (low > 0)
        suits = one_sign & (high > _WIDE_RANGE * low) & (sizes.mean(axis=0) > middle)
        return replace(self, signs=np.sign(self.outputs[0]) * suits) if suits.any() else None

    def to_smooth(self, outputs: Matrix) -> Matrix:
        smooth, logged = outputs.copy(), self.signs != 0
        smooth[:, logged] = np.log(np.maximum(np.abs(outputs[:, logged]), np.exp(-_LARGEST_LOG)))
        return smooth

    def from_smooth(self, smooth: Matrix) -> Matrix:
        if not (logged := self.signs != 0).any():
            return smooth
        outputs = smooth.copy()
        for j in np.flatnonzero(logged):
            outputs[:, j] = self.signs[j] * np.exp(np.clip(smooth[:, j], -_LARGEST_LOG, _LARGEST_LOG))
        return outputs

    @cached_property
    def steps(self) -> Vector:
        """The step of each output's lattice, or 0."""
        return np.array([lattice_step(column) for column in self.outputs.T]) * self.ties_tell

    @cached_property
    def flags(self) -> Mask:
        """The outputs on a lattice of so few values that they are states of the model, and not a rounded quantity."""
        return (self.steps > 0) & [len(np.unique(column)) <= FLAG_LEVELS for column in self.outputs.T]

    @cached_property
    def half_steps(self) -> Matrix:
        """The most that rounding a quantity to its lattice has moved each run, on the smooth scale."""
        return self.steps * ~self.flags / 2 / np.where(self.signs != 0, np.abs(self.outputs), 1.0)

    @cached_property
    def _tied(self) -> Mask:
        return np.column_stack([np.isin(column, piles(column)) for column in self.outputs.T]) & self.ties_tell

    @cached_property
    def piled(self) -> Mask:
        """For each run and output, whether several runs share that value. A lattice's values are not piles."""
        return self._tied & (self.steps == 0)

    @cached_property
    def limits(self) -> Matrix:
        """The least and the greatest value of each output where runs pile up on it, and otherwise infinities."""
        ends = np.array([self.outputs.min(axis=0), self.outputs.max(axis=0)])
        reached = ((self.outputs == ends[:, None]) & self._tied).any(axis=1)
        return np.where(reached, ends, [[-np.inf], [np.inf]])

    @property
    def saturated(self) -> Mask:
        """The runs in which an output that varies is on one of its limits."""
        on_limit = (self.outputs == self.limits[:, None]).any(axis=0)
        return np.asarray((on_limit & self.piled & (self.limits[0] < self.limits[1])).any(axis=1))

    @cached_property
    def plateaus(self) -> Mask:
        """Those of `piled` that the fit itself must follow, rather than be clipped to."""
        return self.piled & ~((self.outputs == self.limits[:, None]).any(axis=0) & self.clipped)

    def clip(self, smooth: Matrix) -> Matrix:
        """Turn a fit's values into outputs within the limits."""
        outputs = self.from_smooth(smooth)
        return np.clip(outputs, *self.limits) if np.isfinite(self.limits).any() else outputs.copy()

    def realistic(self, smooth: Matrix) -> Matrix:
        """Turn a fit's values into outputs that keep to the limits and the lattices."""
        outputs = self.clip(smooth)
        for j in np.flatnonzero(self.steps):
            seen, step = np.unique(self.outputs[:, j]), self.steps[j]
            rounded = seen[0] + step * np.rint((outputs[:, j] - seen[0]) / step)
            # A threshold may lie exactly on a value, so each must have the very digits that the model gives it.
            nearest = seen[np.minimum(np.searchsorted(seen, rounded - step / 2), len(seen) - 1)]
            outputs[:, j] = np.where(np.abs(nearest - rounded) < step / 2, nearest, rounded)
        return outputs
