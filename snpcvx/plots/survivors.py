"""Which of a tube's runs are still going at each time, and whether they are enough to draw a distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from snpcvx._arrays import Indices, Mask, Matrix, Vector
from snpcvx._errors import InputError
from snpcvx.density.samples import shown_names
from snpcvx.propagation.paths.tube import Tube

_FEWEST = 10
"""Under so many runs, a band or a contour jumps with each one that ends, and the runs themselves say more."""


def check_tube(tube: Tube) -> tuple[str, ...]:
    """Return the labels of a tube's states, after checking that it is one."""
    if not isinstance(tube, Tube):
        raise InputError(
            f"This plot needs the Tube from propagate_paths or analyse_paths, not a {type(tube).__name__}."
        )
    return shown_names(tube.names, tube.paths.shape[2])


@dataclass(frozen=True, eq=False)
class Survivors:
    """The `rows` of the runs that have a path and any weight, and their (runs, times) `weights`, 0 once ended."""

    rows: Indices
    weights: Matrix
    failed: int

    @classmethod
    def of(cls, tube: Tube) -> Survivors:
        runs = tube.runs
        rows = np.flatnonzero(~runs.failed & (runs.weights > 0))
        return cls(
            rows, runs.weights[rows, None] * np.isfinite(tube.paths[rows, :, 0]), int(runs.failed.sum())
        )

    @cached_property
    def counts(self) -> Indices:
        return np.asarray(np.count_nonzero(self.weights, axis=0))

    @property
    def shares(self) -> Vector:
        """The share of the paths that are still going at each time."""
        return np.asarray(self.weights.sum(axis=0) / self.weights[:, 0].sum())

    @property
    def enough(self) -> Mask:
        return self.counts >= _FEWEST

    @property
    def ended(self) -> Mask:
        """The times by which any path has ended."""
        return self.counts < len(self.rows)

    def legend(self, ax: Axes, keys: Sequence[Artist]) -> None:
        """Explain a plot's keys, and say if any run failed."""
        failures = [note(f"without {self.failed:,} failed run{'s' * (self.failed > 1)}")] * bool(self.failed)
        ax.legend(handles=[*keys, *failures], loc="best", fontsize=8, framealpha=0.7, edgecolor="none")


def note(text: str) -> Artist:
    """Return a line of a legend that has no symbol."""
    return Line2D([], [], linestyle="none", label=text)
