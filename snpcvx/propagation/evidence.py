"""A surrogate as evidence: its cheap draws, and every way in which the runs leave room for it to be wrong."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from snpcvx._arrays import Mask, Matrix, Vector
from snpcvx.density import Region
from snpcvx.density.regions import Complement, signed_distance
from snpcvx.estimation.intervals import Verdict
from snpcvx.estimation.inversion import Ladder
from snpcvx.estimation.tally import Tally
from snpcvx.propagation.cheap_draws import CheapDraws
from snpcvx.propagation.coverage import Uncovered
from snpcvx.propagation.learning import Setting
from snpcvx.simulation import Runs

_COUNTS_SHARE = 0.3
"""The count's part of the chance of being wrong. It sets the limits only where the surrogate is poor."""
_UNCANCELLED = 0.15
"""An error is not quite the same at both sides of a narrow region, so this share of what would cancel is kept."""
_THINLY_SEEN = 0.3
"""If a region should have held fewer drawn runs than this, a regime that triples it goes unseen more often than not."""
_JUMP = 1.0
"""A run is beside a jump if it is missed by so many mean deviations, and by half the way to the boundary."""
_NOTABLE_HOLE = 0.1
"""Inputs that no run covers are warned of from this share of the probability asked about."""
_UNMAPPED = (
    "A far run found a branch of the event that the surrogate does not follow, so the value may be far out. "
    "Rely on the interval. If the output is the least or greatest of several limits, return each as its own output."
)


@dataclass(frozen=True, eq=False)
class SurrogateEvidence:
    """The draws of a trusted surrogate, and the runs behind it.

    `tally` is None if the runs are no sample of the inputs, so that counting them proves nothing.
    """

    draws: CheapDraws
    runs: Runs
    setting: Setting
    uncovered: Uncovered
    tally: Tally | None

    def ladder(self) -> Ladder:
        return self._ladder

    @cached_property
    def _ladder(self) -> Ladder:
        return self.draws.ladder(self.draws.surrogate.outputs)

    def reaches(self, region: Region) -> bool:
        return bool(region.contains(self.runs.outputs[~self.runs.failed]).any())

    def weigh(self, region: Region, level: float, failed: str) -> Verdict:
        """Return the surrogate's limits, cut down to those of counting.

        The two divide the chance of being wrong between them, so the part that they share holds at `level`.
        """
        own_level, count_level = 1 - (1 - level) * np.array([1 - _COUNTS_SHARE, _COUNTS_SHARE])
        own = self._with_failures(self._verdict(region, own_level), region, own_level, failed)
        if self.tally is None:
            return own
        count = self.tally.weigh(region, count_level, failed)
        low, high = max(own.low, count.low), min(own.high, count.high)
        if low > high:
            doubt = (
                f"The surrogate gives a probability of {own.value:.3g}, but counting the runs gives {count.value:.3g}, "
                "which chance seldom explains. The interval spans both. Check that the runs follow the distribution."
            )
            return Verdict(
                own.value, min(own.low, count.low), max(own.high, count.high), (*own.doubts, doubt)
            )
        value = own.value if low <= own.value <= high else min(max(count.value, low), high)
        return Verdict(value, low, high, own.doubts)

    def _verdict(self, region: Region, level: float) -> Verdict:
        draws, tail = self.draws, (1 - level) / 2
        inside = region.contains(draws.outputs)
        margin, moved = draws.forecast.margins(region, float(-special.ndtri(tail)))
        value = draws.mass(inside)
        low = value - self._excess(~region, ~inside, -margin, -moved, tail)
        high = value + self._excess(region, inside, margin, moved, tail)
        # Where no run has ended, nothing shows that the model can: a polynomial goes anywhere, far enough out.
        low, high = low if self._can_reach(region) else 0.0, high if self._can_reach(~region) else 1.0
        doubts = self.uncovered.doubts(_NOTABLE_HOLE * min(value, 1 - value))
        doubts += (_UNMAPPED,) * (self._has_unmapped_branch(region) or self._has_unmapped_branch(~region))
        if not self.setting.focused:
            doubts += self._thinly_seen(region, value) + self._thinly_seen(~region, 1 - value)
        return Verdict(value, max(low, 0.0), min(high, 1.0), doubts)

    def _can_reach(self, region: Region) -> bool:
        return self.reaches(region)

    @property
    def _search(self) -> str:
        if self.setting.points.normals is None:
            return "Add runs in the tails."
        return "Pass the region to propagate as focus= to search for one."

    def _has_unmapped_branch(self, region: Region) -> bool:
        """Say whether a scout ended in the region where the other runs do not lead one to expect it."""
        if not (rows := [row for row, found in self.setting.scouts.items() if found]):
            return False
        surrogate = self.draws.surrogate
        own = KDTree(surrogate.features).query(surrogate.view(self.setting.points[np.array(rows)]))[1]
        return bool((region.contains(surrogate.outputs) & self._jumped(region))[own].any())

    def _jumped(self, region: Region) -> Mask:
        """Say which runs the others mispredict widely, and by over half their distance from the boundary."""
        surrogate = self.draws.surrogate
        margin, predicted = (
            signed_distance(region, y).clip(-1e300, 1e300) for y in (surrogate.outputs, surrogate.held_out)
        )
        return (2 * np.abs(predicted - margin) > np.abs(margin)) & (surrogate.misses.max(axis=1) > _JUMP)

    def _thinly_seen(self, region: Region, predicted: float) -> tuple[str, ...]:
        surrogate = self.draws.surrogate
        hit, drawn = region.contains(surrogate.outputs), surrogate.weights > 0
        ours = self.setting.points.normals is not None
        doubt = (
            f"Only {'probes have' if ours else 'a stray run has'} reached this tail of probability {predicted:.2g}. "
            "Another regime of the model, rare enough for the runs to have missed, could add to it. "
            + self._search
        )
        thin = self.tally is not None and predicted * self._drawn < _THINLY_SEEN
        return (doubt,) * bool(thin and hit.any() and not (ours and hit[drawn].any()))

    def _excess(self, region: Region, inside: Mask, margin: Vector, moved: Matrix, tail: float) -> float:
        """Return by how much a region's probability may exceed that of the draws `inside` it.

        The draws around each run may all be wrong in the same way, and every run's in the worst way. Such a shift
        carries some draws out of a narrow region as it carries others in, and most of that is allowed to cancel.
        """
        draws, error = self.draws, np.abs(moved - margin).max(axis=0)
        rows = np.flatnonzero((np.abs(margin) <= error) & (error > 0) & ~self.uncovered.draws)
        closed = not isinstance(region, Complement)
        changes = (np.greater_equal if closed else np.greater)(moved[:, rows], 0).astype(float) - inside[rows]
        nearest, weights = draws.forecast.nearest[rows], draws.weights[rows]
        by_run = [np.bincount(nearest, weights * change, len(draws.surrogate.weights)) for change in changes]
        net, gross = np.max(by_run, axis=0).clip(0).sum(), weights @ ~inside[rows]
        maybe = inside | self.uncovered.draws
        unknown = draws.mass(maybe & ~inside) + self._unseen(region, tail)
        maybe[rows] = True
        return float(net + _UNCANCELLED * (gross - net) + unknown + draws.noise(maybe, margin + error, tail))

    def _unseen(self, region: Region, tail: float) -> float:
        """Return the probability that the region may have in ways of which the surrogate knows nothing."""
        surrogate = self.draws.surrogate
        hit = region.contains(surrogate.outputs)
        if self.setting.random or not hit.any() or self._has_unmapped_branch(region):
            # Another regime of the model, or a rare shock of its own, may be as likely as the runs could have missed.
            return float(-np.expm1(np.log(tail) / self._drawn))
        # Runs beside a jump into the region show such a regime, but their count alone says how large it is.
        # A flag is all jump: its runs tell nothing of their distance from the step, however well they are predicted.
        jumped = self._jumped(region) | (~hit & surrogate.shape.flags.any())
        if not jumped.any():
            return 0.0
        masses = np.maximum(self._mass_nearest, surrogate.weights)[surrogate.nearest_among(hit, jumped)]
        return float(masses.mean() * (special.gammainccinv(len(masses) + 1, tail) - len(masses)))

    @cached_property
    def _drawn(self) -> int:
        return int(np.count_nonzero(self.runs.weights[~self.runs.failed]))

    @cached_property
    def _mass_nearest(self) -> Vector:
        draws = self.draws
        return np.asarray(
            np.bincount(draws.forecast.nearest, draws.weights, len(draws.surrogate.weights)), float
        )

    def _with_failures(self, own: Verdict, region: Region, level: float, failed: str) -> Verdict:
        """The surrogate fills in for failed runs. Move the share that fails, on each side, to where it is wanted."""
        if failed == "ignore" or not self.runs.failed.any():
            return own
        lose, gain = self._failing(region, level), self._failing(~region, level)
        outside = Verdict(own.value * (1 - lose.value), own.low * (1 - lose.high), own.high * (1 - lose.low))
        inside = Verdict(*(p + (1 - p) * share for p, share in zip(own[:3], gain[:3], strict=True)))  # type: ignore[arg-type]
        chosen = {
            "outside": outside,
            "inside": inside,
            "either": Verdict(own.value, outside.low, inside.high),
        }
        return chosen[failed]._replace(doubts=own.doubts)

    def _failing(self, region: Region, level: float) -> Verdict:
        """Return the chance of a failure, among the inputs that the surrogate puts in a region."""
        runs, draws = self.runs, self.draws
        drawn = runs.kinds != "placed"
        if (runs.failed & drawn).any() and (rows := drawn & region.contains(self._filled_in)).any():
            tally = Tally(self._filled_in[rows], runs.weights[rows] / runs.weights[rows].sum())
            return tally.count(runs.failed[rows], np.zeros(rows.sum()), level)
        # Placed runs cannot be counted, so a failure among them stands for the inputs around it.
        inside = region.contains(draws.outputs)
        total = max(draws.mass(inside), 1e-300)
        nearest, near = (draws.mass(inside & each) / total for each in self._beside_failures)
        return Verdict(nearest, 0.0, 1.0 if (runs.failed & drawn).any() else near)

    @cached_property
    def _filled_in(self) -> Matrix:
        outputs = self.runs.outputs.copy()
        outputs[self.runs.failed] = self.draws.surrogate.forecast(
            self.setting.points[self.runs.failed]
        ).outputs
        return outputs

    @cached_property
    def _beside_failures(self) -> tuple[Mask, Mask]:
        """The draws whose nearest run failed, and those with a failure among their three nearest."""
        # A scout lies beyond all the draws, and stands for none of them.
        view, rows = self.draws.surrogate.view, np.setdiff1d(range(len(self.runs)), list(self.setting.scouts))
        nearest = KDTree(view(self.setting.points[rows])).query(view(self.draws.points), 3)[1]
        failed = self.runs.failed[rows[nearest]]
        return failed[:, 0], failed.any(axis=1)
