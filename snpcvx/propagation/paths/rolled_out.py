"""A reading of the emulator's paths as a surrogate, with the errors of whole held-out paths."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from snpcvx._arrays import Array, Matrix
from snpcvx.propagation.learning import TRUSTED_ERROR
from snpcvx.propagation.paths.emulator import Emulator
from snpcvx.propagation.paths.readings import Reading, State
from snpcvx.simulation import Runs
from snpcvx.surrogates.choice import FEWEST_RUNS, is_coarse
from snpcvx.surrogates.families import Expansion, hermite_terms
from snpcvx.surrogates.points import InputPoints, views_of
from snpcvx.surrogates.shapes import Shape
from snpcvx.surrogates.surrogate import Forecast, Surrogate

_FEW = 0.25
"""With more of the paths lost than this share, their bias can exceed the noise of counting."""
_SCATTER, _EVENLY = 0.02, 0.4
"""Errors are put back into the cheap paths as scatter if their median is the first share of the spread, and the second
of their mean. Noise that no repeated run revealed looks like that: a Gaussian's median is 0.85 of its mean. A
roll-out's own errors sit in a few paths."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RolledOut(Surrogate):
    """A reading of the emulator's paths. Its `expansion` only has the name, and the residuals are of whole paths."""

    emulator: Emulator
    reading: Reading

    def _read(self, points: InputPoints) -> Array:
        if (stored := self.emulator.stored(points)) is not None:
            return self.reading(stored)
        blocks = self.emulator.blocks(len(points.inputs)) or [slice(0)]
        rolled = (self.emulator.rolled_out(points[block], self.reading.stop) for block in blocks)
        return np.concatenate([self.reading(each) for each in rolled], axis=1)

    def smooth(self, points: InputPoints) -> Matrix:
        return self._read(points)[0]

    @cached_property
    def visited(self) -> Matrix:
        """The runs' values at all times, for a reading that is a `State`."""
        assert isinstance(self.reading, State)
        states = self.emulator.real.paths[..., list(self.reading.columns)].reshape(
            -1, len(self.reading.columns)
        )
        return states[np.isfinite(states[:, 0])]

    @cached_property
    def _beyond_rounding(self) -> Matrix:
        """A roll-out from rounded states does not average their rounding away, so all of a residual is its error."""
        return self.residuals

    @cached_property
    def leaves_noise(self) -> bool:
        usual = np.median(self.misses, axis=0)
        return bool((usual > np.maximum(_SCATTER, _EVENLY * self.weights @ self.misses)).any())

    @property
    def loses_a_few(self) -> bool:
        """Whether all but a few paths are predicted well enough to trust, and the error is that of those few."""
        return bool(
            self.weights @ (self.misses > TRUSTED_ERROR).any(axis=1) <= _FEW and not self.leaves_noise
        )

    def forecast(self, points: InputPoints, picks: np.ndarray | None = None) -> Forecast:
        likely, *others = self._read(points)
        found = self.forecast_from(likely, points, picks)
        # An interval moves each value by about twice its error, which takes it to where another end would put it.
        errors = [found.errors, *((each - likely)[None] / 2 for each in others)]
        return replace(found, errors=np.vstack(errors)) if others else found


def rolled_out(emulator: Emulator, reading: Reading, runs: Runs) -> RolledOut | None:
    """Return the surrogate of a reading whose values the `runs` hold, unless too few of them have one."""
    if emulator.fit is None:
        return None
    tests = emulator.tests
    rows = tests.rows[kept := ~runs.failed[tests.rows]]
    if np.count_nonzero(tests.weights[kept]) < FEWEST_RUNS:
        return None
    points, outputs, ones = emulator.setting.points[rows], runs.outputs[rows], np.ones(len(rows))
    view, width = views_of(points)[0], outputs.shape[1]
    residuals, features = outputs - reading(tests.paths)[0, kept], view(points)
    metric, nothing = np.eye(features.shape[1]), np.zeros((1, width))
    named = Expansion(emulator.fit.name, residuals, partial(hermite_terms, 0), nothing, metric, ones)
    shape = Shape(outputs, nothing[0], ties_tell=not is_coarse(points, emulator.setting.gridded))
    weights = tests.weights[kept] / tests.weights[kept].sum()
    parts = named, view, shape, features, weights, nothing[0], np.ones(width), residuals, ones
    return RolledOut(*parts, [], emulator=emulator, reading=reading)
