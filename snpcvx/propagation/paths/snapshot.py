"""A reading of the paths as a `Propagation`, so that one kind of evidence serves outputs and paths alike."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Mask, Matrix
from snpcvx.density import Region
from snpcvx.density.samples import Names, effective_size
from snpcvx.estimation.answers import Fit
from snpcvx.estimation.intervals import Verdict
from snpcvx.propagation.cheap_draws import CheapDraws
from snpcvx.propagation.coverage import Hole
from snpcvx.propagation.evidence import SurrogateEvidence
from snpcvx.propagation.learning import FITTED, Lesson
from snpcvx.propagation.paths.emulator import Cloud, Emulator
from snpcvx.propagation.paths.readings import Reading, State
from snpcvx.propagation.result import Propagation
from snpcvx.simulation import Runs
from snpcvx.simulation.evaluation import Failure
from snpcvx.surrogates.choice import FEWEST_RUNS, is_coarse
from snpcvx.surrogates.families import Expansion, hermite_terms
from snpcvx.surrogates.points import InputPoints, views_of
from snpcvx.surrogates.shapes import Shape
from snpcvx.surrogates.surrogate import Forecast, Surrogate

_SCATTER = 0.02
"""If half the runs are missed by this share of the spread, the errors are put back into the cheap paths as scatter.
Noise that no repeated run revealed looks like that. A roll-out's own errors mostly sit in a few paths."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _RolledOut(Surrogate):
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
    def leaves_noise(self) -> bool:
        return bool(np.median(self.misses, axis=0).max() > _SCATTER)

    def forecast(self, points: InputPoints, picks: np.ndarray | None = None) -> Forecast:
        likely, *others = self._read(points)
        found = self.forecast_from(likely, points, picks)
        # An interval moves each value by about twice its error, which takes it to where another end would put it.
        errors = [found.errors, *((each - likely)[None] / 2 for each in others)]
        return replace(found, errors=np.vstack(errors)) if others else found


def _surrogate(emulator: Emulator, reading: Reading, runs: Runs) -> _RolledOut | None:
    rows = emulator.rows[kept := ~runs.failed[emulator.rows]]
    if emulator.fit is None or len(rows) < FEWEST_RUNS:
        return None
    points, outputs, ones = emulator.setting.points[rows], runs.outputs[rows], np.ones(len(rows))
    view, width = views_of(points)[0], outputs.shape[1]
    residuals, features = outputs - reading(emulator.held_out)[0, kept], view(points)
    metric, nothing = np.eye(features.shape[1]), np.zeros((1, width))
    named = Expansion(emulator.fit.name, residuals, partial(hermite_terms, 0), nothing, metric, ones)
    shape = Shape(outputs, nothing[0], ties_tell=not is_coarse(points, emulator.setting.gridded))
    weights = runs.weights[rows] / runs.weights[rows].sum()
    parts = named, view, shape, features, weights, nothing[0], np.ones(width), residuals, ones
    return _RolledOut(*parts, [], emulator=emulator, reading=reading)


@dataclass(frozen=True, eq=False)
class _PathLesson(Lesson):
    """A `brief` one is of many that are asked in a row, and makes do with fewer cheap paths, none of them aimed."""

    emulator: Emulator = field(kw_only=True)
    reading: Reading = field(kw_only=True)
    brief: bool = field(kw_only=True)
    index_noise = 5e-3

    @cached_property
    def ended(self) -> Mask:
        """The runs that did not fail, but have no such reading."""
        return self.runs.failed & ~self.emulator.runs.failed

    @cached_property
    def is_conditional(self) -> bool:
        """Whether the reading is of a time by which a path may have ended."""
        if self.emulator.ending is None or not isinstance(self.reading, State):
            return False
        return bool(self.ended.any() or not self.reading.exists(self.emulator.cloud().bundle).all())

    def _through(self, cloud: Cloud) -> CheapDraws:
        assert self.surrogate is not None
        weights = cloud.weights
        if self.ended.any():
            # Weights that are only tiny keep the draws' blocks whole, and leave a guess where no path seems to last.
            weights = weights * np.where(self.reading.exists(cloud.bundle)[0], 1.0, np.finfo(float).eps)
        return CheapDraws(self.surrogate, cloud.points, weights / weights.sum(), cloud.picks)

    @cached_property
    def counted_draws(self) -> CheapDraws:
        return self.fitted_draws if self.brief else self._through(self.emulator.cloud())

    @cached_property
    def fitted_draws(self) -> CheapDraws:
        return self._through(self.emulator.cloud(FITTED))

    @cached_property
    def holes(self) -> list[Hole]:
        return self.emulator.holes

    @cached_property
    def doubtful(self) -> float:
        """The probability of the paths that the draws may wrongly take as going or ended, over that of those going."""
        if not self.is_conditional:
            return 0.0
        cloud = self.emulator.cloud()
        likely, surely, maybe = self.reading.exists(cloud.bundle) @ cloud.weights
        # While no run has ended, no draw is left out.
        return float((maybe - surely) / max(likely, 1e-300) if self.ended.any() else 1 - surely)


@dataclass(frozen=True, eq=False)
class _PathEvidence(SurrogateEvidence):
    lesson: _PathLesson

    def _unseen(self, region: Region, tail: float) -> float:
        return super()._unseen(region, tail) + self.lesson.doubtful

    @property
    def _search(self) -> str:
        return "A larger budget may show one."

    def _can_reach(self, region: Region) -> bool:
        """A state that some run has had at another time is not one that only the surrogate believes in."""
        surrogate = self.draws.surrogate
        assert isinstance(surrogate, _RolledOut)
        if (reached := self.reaches(region)) or not isinstance(surrogate.reading, State):
            return reached
        return bool(region.contains(surrogate.visited).any())

    def _jumped(self, region: Region) -> Mask:
        """Chaos loses a path now and then, in any direction. Only one that was lost into the region shows a regime."""
        surrogate = self.draws.surrogate
        return (
            super()._jumped(region)
            & region.contains(surrogate.outputs)
            & ~region.contains(surrogate.held_out)
        )

    def _failing(self, region: Region, level: float) -> Verdict:
        """The draws stand for the paths still going. Those that have ended are on neither side."""
        if not self.lesson.ended.any():
            return super()._failing(region, level)
        cloud = self.lesson.emulator.cloud()
        likely, most, least = ~self.lesson.reading.exists(cloud.bundle) @ cloud.weights
        noise = -special.ndtri((1 - level) / 2) * np.sqrt(
            abs(likely * (1 - likely)) / effective_size(cloud.weights)
        )
        unknown = noise + self.lesson.emulator.uncovered
        return Verdict(min(likely, 1.0), max(least - unknown, 0.0), min(most + unknown, 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot(Propagation):
    """A `Propagation` whose surrogate rolls out whole paths."""

    _lesson: _PathLesson

    def _evidence_from(self, draws: CheapDraws) -> SurrogateEvidence:
        found = super()._evidence_from(draws)
        return _PathEvidence(draws, self.runs, found.setting, found.uncovered, found.tally, self._lesson)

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

    def values(self, levels: Array) -> Array:
        """Return the quantiles of a lone output, without their intervals."""
        rows = self._lesson.counted_draws if self._from_draws else self._tally.succeeded
        return np.quantile(rows.outputs[:, 0], levels, weights=rows.weights, method="inverted_cdf")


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
    surrogate = _surrogate(emulator, reading, runs)
    lesson = _PathLesson(
        runs, emulator.setting, surrogate, False, "", emulator=emulator, reading=reading, brief=brief
    )
    if emulator.noise:
        lesson = replace(lesson, method=f"direct: the paths have process noise, since {emulator.noise}")
    elif ended and whole.failed.any():
        lesson = replace(
            lesson, method="direct: some runs failed, so the share of paths still going is unknown"
        )
    else:
        lesson = lesson.judged()
    if ended:
        lesson = replace(
            lesson, method=f"{lesson.method}; {len(ended):,} paths have ended, and count as failed"
        )
    name, errors = (surrogate.name, {surrogate.name: surrogate.error}) if surrogate else (None, {})
    return Snapshot(runs, lesson.method, name if lesson.trusted else None, errors, lesson)
