"""A reading of the paths as a `Propagation`, so that one kind of evidence serves outputs and paths alike."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from snpcvx._arrays import Array
from snpcvx._errors import SnpWarning
from snpcvx.density import Region
from snpcvx.density.samples import Names
from snpcvx.estimation.answers import Evidence, Fit
from snpcvx.propagation.cheap_draws import CheapDraws
from snpcvx.propagation.evidence import SurrogateEvidence
from snpcvx.propagation.paths.emulator import Emulator
from snpcvx.propagation.paths.evidence import CountedLimits, PathEvidence, PathLesson
from snpcvx.propagation.paths.readings import Reading, State
from snpcvx.propagation.paths.rolled_out import RolledOut, rolled_out
from snpcvx.propagation.result import Propagation
from snpcvx.simulation.evaluation import Failure


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot(Propagation):
    """A `Propagation` whose surrogate rolls out whole paths."""

    _lesson: PathLesson

    @cached_property
    def _evidence(self) -> Evidence:
        found, lesson = super()._evidence, self._lesson
        sound = (
            found is self._tally and lesson.setting.law_known and not (lesson.objection or self.runs.failures)
        )
        if sound and isinstance(lesson.surrogate, RolledOut) and lesson.surrogate.loses_a_few:
            return CountedLimits(lesson.counted_draws, self._tally)
        return found

    def _evidence_from(self, draws: CheapDraws) -> SurrogateEvidence:
        found = super()._evidence_from(draws)
        return PathEvidence(draws, self.runs, found.setting, found.uncovered, found.tally, self._lesson)

    @property
    def _may_aim(self) -> bool:
        return not (self._lesson.brief or self._lesson.is_conditional)

    @cached_property
    def _fit(self) -> Fit | None:
        """A density for every time would take minutes, and gains little over counting."""
        return self._surrogate_fit if self._evidence is self._tally else None

    def _restricted(self, columns: list[int], names: Names) -> Snapshot:
        lesson = self._lesson
        assert isinstance(lesson.reading, State)
        return snapshot(lesson.emulator, lesson.reading.of(columns), names, brief=lesson.brief)

    def _remedy(self, region: Region) -> str:
        return "add runs there" if self._lesson.setting.points.normals is None else "raise the budget"

    def _extrapolation(self, region: Region, value: float) -> str:
        doubt = super()._extrapolation(region, value)
        return doubt.replace("ended in", "is in" if isinstance(self._lesson.reading, State) else "entered")

    def predict(self, x: Any) -> Array:
        if self._lesson.ended.any():
            doubt = "Some paths have ended by this time, but each prediction goes on as if its path had not."
            warnings.warn(doubt, SnpWarning, stacklevel=2)
        return super().predict(x)

    def values(self, levels: Array) -> Array:
        """Return the quantiles of a lone output, without their intervals."""
        if not self._from_draws:
            outputs, weights = self._tally.succeeded.outputs, self._tally.succeeded.weights
        else:
            draws = self._lesson.counted_draws
            surrogate, weights = draws.surrogate, draws.weights
            # The search for each draw's nearest runs is most of the cost, and only scatter needs it.
            plain = surrogate.shape.realistic(surrogate.smooth(draws.points))
            outputs = draws.outputs if surrogate.leaves_noise else plain
        return np.quantile(outputs[:, 0], levels, weights=weights, method="inverted_cdf")


def snapshot(emulator: Emulator, reading: Reading, names: Names, *, brief: bool = False) -> Snapshot:
    """Return what the emulator says of a reading if it earns trust for that one, and otherwise what the runs do."""
    whole, exists = emulator.runs, reading.exists(emulator.real)[0]
    ended = np.flatnonzero(~exists & ~whole.failed).tolist()
    failures = [
        *whole.failures,
        *(Failure(k, tuple(whole.inputs[k].tolist()), "its path had ended") for k in ended),
    ]
    outputs = np.where(exists[:, None], reading(emulator.real)[0], np.nan)
    runs = replace(whole, outputs=outputs, names=names, failures=tuple(sorted(failures, key=lambda f: f.row)))
    surrogate = rolled_out(emulator, reading, runs)
    lesson = PathLesson(
        runs, emulator.setting, surrogate, False, "", emulator=emulator, reading=reading, brief=brief
    )
    if (objection := lesson.objection) is None:
        lesson = lesson.judged()
    else:
        # Paths whose ends are unknown would mislead even as an aid to counting.
        aid = None if lesson.lost_ends.any() else surrogate
        lesson = replace(lesson, surrogate=aid, method=f"direct: {objection}")
    if ended:
        lesson = replace(
            lesson, method=f"{lesson.method}; {len(ended):,} paths have ended, and count as failed"
        )
    name, errors = (surrogate.name, {surrogate.name: surrogate.error}) if surrogate else (None, {})
    return Snapshot(runs, lesson.method, name if lesson.trusted else None, errors, lesson)
