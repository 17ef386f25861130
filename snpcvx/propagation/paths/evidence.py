"""What the cheap paths prove: as any surrogate's draws do, but that paths may end, or be lost to chaos."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from snpcvx._arrays import Mask
from snpcvx.density import Region
from snpcvx.density.samples import effective_size
from snpcvx.estimation.intervals import Verdict
from snpcvx.estimation.inversion import Ladder
from snpcvx.estimation.tally import Tally
from snpcvx.propagation.cheap_draws import CheapDraws
from snpcvx.propagation.coverage import Hole
from snpcvx.propagation.evidence import SurrogateEvidence
from snpcvx.propagation.learning import FITTED, Lesson
from snpcvx.propagation.paths.emulator import Cloud, Emulator
from snpcvx.propagation.paths.readings import Approach, Reading, State
from snpcvx.propagation.paths.rolled_out import RolledOut
from snpcvx.simulation.runs import tally_of

_MOST_LOST = 0.05
"""If the ends of more than this share of the runs are not foreseen, the cheap paths' values would be biased."""
_USUAL_MISS = 0.3
"""A tail in which fewer runs than this are expected is too far out for other times to vouch for."""


@dataclass(frozen=True, eq=False)
class PathLesson(Lesson):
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

    @cached_property
    def lost_ends(self) -> Mask:
        """The runs whose ends the cheap paths do not foresee, and that bear on this reading."""
        emulator = self.emulator
        if not emulator.lost_ends.any():
            return emulator.lost_ends
        soonest = emulator.real.lengths[0].copy()
        soonest[emulator.tests.rows] = np.minimum(
            soonest[emulator.tests.rows], emulator.tests.paths.lengths[0]
        )
        return emulator.lost_ends & (soonest < self.reading.stop)

    @property
    def objection(self) -> str | None:
        """The reason, other than its error, not to trust the surrogate."""
        if self.emulator.noise:
            return f"the paths have process noise, since {self.emulator.noise}"
        if self.ended.any() and self.emulator.runs.failed.any():
            return "some runs failed, so the share of paths still going is unknown"
        if self.runs.weights @ self.lost_ends > _MOST_LOST:
            return "no rule predicts when the paths end"
        return None

    def most_like(self, marked: Mask, tail: float) -> float:
        """Return counting's upper limit on the probability of inputs like those of some runs."""
        drawn = marked[self.runs.weights > 0]
        return tally_of(self.runs).count(drawn, np.zeros(len(drawn)), 1 - 2 * tail).high

    def mistaken_ends(self, tail: float) -> float:
        """Return the most probability that paths may have whose ends are not foreseen."""
        return self.most_like(self.lost_ends, tail) if self.lost_ends.any() else 0.0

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
class PathEvidence(SurrogateEvidence):
    lesson: PathLesson

    def _unseen(self, region: Region, tail: float) -> float:
        lesson, reading = self.lesson, self.lesson.reading
        going = 1 - float(self.runs.weights @ lesson.ended)
        unseen = super()._unseen(region, tail) + lesson.doubtful + lesson.mistaken_ends(tail) / going
        # The greatest depth may be predicted well because of some times, and yet be unknown at others.
        unforeseen = reading.depths.unforeseen(reading.stop) if isinstance(reading, Approach) else None
        return unseen if unforeseen is None else unseen + lesson.most_like(unforeseen, tail)

    @property
    def _search(self) -> str:
        return "A larger budget may show one."

    def _can_reach(self, region: Region) -> bool:
        """Runs miss a modest tail by chance. Where they have been at other times, the model can go."""
        surrogate = self.draws.surrogate
        assert isinstance(surrogate, RolledOut)
        if (reached := self.reaches(region)) or not isinstance(surrogate.reading, State):
            return reached
        usual = self.draws.probability(region) * self._drawn >= _USUAL_MISS
        return bool(usual and region.contains(surrogate.visited).any())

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
        unknown = noise + self.lesson.emulator.uncovered + self.lesson.mistaken_ends((1 - level) / 2)
        return Verdict(min(likely, 1.0), max(least - unknown, 0.0), min(most + unknown, 1.0))


@dataclass(frozen=True, eq=False)
class CountedLimits:
    """Counting's interval about the cheap paths' value. Paths that chaos loses still land where others do, so they
    move a probability far less than they rule out trust."""

    draws: CheapDraws
    tally: Tally

    def ladder(self) -> Ladder:
        return self.draws.ladder(self.tally.outputs)

    def reaches(self, region: Region) -> bool:
        return self.tally.reaches(region)

    def weigh(self, region: Region, level: float, failed: str) -> Verdict:
        count, cheap = self.tally.weigh(region, level, failed), self.draws.probability(region)
        # A value that the runs rule out shows a bias, and the nearest limit would be no better a guess.
        return count._replace(value=cheap) if count.low <= cheap <= count.high else count
