"""Samples or runs as evidence: what their weights mean, how many they are worth, and what counting them proves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector
from snpcvx._errors import InputError, check_choice
from snpcvx.density import Region
from snpcvx.density.regions import signed_distance
from snpcvx.density.samples import Samples, effective_size
from snpcvx.density.storage import Thinning
from snpcvx.estimation.chains import chain_time, correlation_time, first_copies, is_sorted
from snpcvx.estimation.folds import repeat_counts
from snpcvx.estimation.intervals import Verdict, share_limits
from snpcvx.estimation.inversion import Ladder

WEIGHT_KINDS = ("importance", "repeats")

_NOTABLE = 1.5
"""An interval that another reading of the rows would make wider or narrower by this factor deserves a word."""
_WIDEST_REPEATS = 1e-6
"""Over a wider range of weights, rounding would make any ratio pass for a whole number."""
_LARGEST_REPEAT = 10_000
"""Weights are recognised as scaled whole numbers if the least of those is no larger."""


@dataclass(frozen=True, eq=False)
class Tally:
    """Rows of outputs, NaN where a run failed, with positive weights that sum to 1.

    Attributes
    ----------
    repeats
        The number of samples that the rows stand for, or None if the weights are those of importance sampling.
    in_order
        Whether the rows are as they came from a source that we do not know, which may have been a chain.
    other_repeats
        Where nobody said what the weights mean, the `repeats` of the reading not taken, in a tuple.
    thinning
        If these are only some of the rows, each weighted by the inverse of its chance to be kept: how they were.
    """

    outputs: Matrix
    weights: Vector
    repeats: float | None = None
    in_order: bool = False
    other_repeats: tuple[float | None, ...] = ()
    thinning: Thinning | None = None

    @classmethod
    def of_samples(cls, samples: Samples, weight_kind: str | None = None) -> "Tally":
        repeats, other = _readings(samples, weight_kind)
        points, weights = samples.points, samples.weights
        if repeats and len(starts := first_copies(points)) < len(points):
            points, weights = points[starts], np.add.reduceat(weights, starts)
            if weight_kind is None and not other and not (np.diff(points, axis=0) >= 0).all(axis=0).any():
                other = (None,)
        return cls(points, weights, repeats, not is_sorted(points), other)

    def marginal(self, columns: Sequence[int]) -> "Tally":
        thinning = self.thinning and self.thinning._replace(
            chain_times=self.thinning.chain_times[list(columns)]
        )
        outputs = np.where(self.failed[:, None], np.nan, self.outputs[:, columns])
        return replace(self, outputs=outputs, thinning=thinning)

    @cached_property
    def failed(self) -> Mask:
        return ~np.all(np.isfinite(self.outputs), axis=1)

    @cached_property
    def succeeded(self) -> "Tally":
        """The rows that did not fail."""
        if not self.failed.any():
            return self
        if self.failed.all():
            raise InputError("No run of any weight succeeded. See `failures` for the reasons.")
        weights = self.weights[~self.failed]
        return Tally(self.outputs[~self.failed], weights / weights.sum(), None, self.in_order)

    @cached_property
    def independent(self) -> "Tally":
        """The rows taken at face value, whatever their order suggests."""
        return replace(self.succeeded, in_order=False, other_repeats=())

    @cached_property
    def _chain_time(self) -> float:
        if not self.in_order:
            return 1.0
        return (
            float(self.thinning.chain_times.max())
            if self.thinning
            else chain_time(self.outputs[~self.failed])
        )

    @property
    def size(self) -> float:
        """The number of independent, equally weighted samples that the rows are worth."""
        if self._chain_time > 1:
            return max(effective_size(self.weights) / self._chain_time, 1.0)
        return self.repeats or effective_size(self.weights)

    def ladder(self) -> Ladder:
        return Ladder.of(self.succeeded.outputs[:, 0], self.succeeded.weights)

    def reaches(self, region: Region) -> bool:
        return bool(region.contains(self.outputs[~self.failed]).any())

    def weigh(self, region: Region, level: float, failed: str) -> Verdict:
        if failed == "either" and self.failed.any():
            least, most = (self.weigh(region, level, side) for side in ("outside", "inside"))
            return Verdict(self.weigh(region, level, "ignore").value, least.low, most.high, most.doubts)
        if failed == "ignore" and self.failed.any():
            return self.succeeded.weigh(region, level, failed)
        with np.errstate(invalid="ignore", over="ignore"):
            margin = np.where(self.failed, 0.0, signed_distance(region, self.outputs))
        return self.count(
            np.where(self.failed, failed == "inside", region.contains(self.outputs)), margin, level
        )

    def count(self, inside: Mask, margin: Vector, level: float) -> Verdict:
        """Return the share of the rows that are `inside`. The nearest to being so have the greatest `margin`."""
        value = 1.0 if inside.all() else min(float(self.weights @ inside), 1.0)

        total, own = len(inside), self.weights
        if self.thinning:
            total, own = self.thinning.total, self.weights * self.thinning.chances

        def limits(units: Vector | float) -> tuple[float, float]:
            # The variance of thinning the rows adds to that of the samples.
            return share_limits(self.weights, units + (self.weights - own), inside, margin, level)

        if self._chain_time > 1:
            # A chain may linger in the region for longer than its columns suggest.
            lingering = correlation_time(inside.astype(float))
            time = max(self._chain_time, lingering)
            doubt = (
                f"Neighbouring rows resemble each other, as in a Markov chain or a sweep, so the {total:,} rows "
                f"count as at most about {total / time:,.0f} independent ones. If they are independent and were "
                "only put in some order, shuffle them."
            )
            units = np.maximum(self._chain_time * own, own + (lingering - 1) * self.weights)
            return Verdict(value, *limits(units), (doubt,) * (time > _NOTABLE**2))
        (low, high), *others = (limits(1 / n if n else own) for n in (self.repeats, *self.other_repeats))
        for other_low, other_high in others:
            if not 1 / _NOTABLE <= (other_high - other_low) / (high - low) <= _NOTABLE:
                return Verdict(value, low, high, (_ambiguity(self.repeats, other_low, other_high),))
        return Verdict(value, low, high)


def _ambiguity(repeats: float | None, low: float, high: float) -> str:
    if repeats is None:
        return (
            "The weights were read as importance weights, but are in proportion to whole numbers. As counts of "
            f"repeated rows they would give a probability of {low:.4g} to {high:.4g}. Pass "
            "weight_kind='importance', or the whole numbers with weight_kind='repeats'."
        )
    return (
        f"Whole-number weights and copied rows were read as {repeats:,.0f} independent samples. If they only say "
        f"how much each row matters, the probability is known from {low:.4g} to {high:.4g}. Give each row once, "
        "with its weight, and pass weight_kind='repeats' or weight_kind='importance'."
    )


def _readings(samples: Samples, kind: str | None) -> tuple[float | None, tuple[float | None, ...]]:
    """Return the `repeats` and `other_repeats` of a tally."""
    if kind is not None:
        check_choice("weight_kind", kind, WEIGHT_KINDS)
    given = samples.weights * samples.total_weight
    if kind == "importance":
        return None, ()
    if kind == "repeats":
        if (bad := np.flatnonzero(~np.isclose(given, np.maximum(np.rint(given), 1), 1e-12, 1e-6))).size:
            raise InputError(
                f"Repeats are whole numbers, but row {samples.rows[bad[0]]} has the weight {given[bad[0]]:g}. "
                "Give the counts themselves, or pass weight_kind='importance'."
            )
        return float(np.rint(given).sum()), ()
    if (counts := repeat_counts(samples)) is not None:
        return float(counts.sum()), (None,) * bool(np.ptp(counts))
    if samples.weights.min() < _WIDEST_REPEATS * samples.weights.max():
        return None, ()
    ratios = samples.weights / samples.weights.min()
    # A few weights rule out nearly every candidate for the least count, and all of them check those left.
    trials = np.arange(1, _LARGEST_REPEAT + 1)[:, None] * np.unique(ratios)[:8]
    for least in 1 + np.flatnonzero(np.abs(trials - np.rint(trials)).max(axis=1) < 1e-7)[:1]:
        if np.abs(least * ratios - np.rint(least * ratios)).max() < 1e-6:
            return None, (float(np.rint(least * ratios).sum()),)
    return None, ()
