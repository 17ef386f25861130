"""The questions that `Estimate`, `Runs` and `Propagation` answer, in one implementation."""

# A result asks its own marginals, which are of its own class.
# ruff: noqa: SLF001

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from snpcvx._arrays import as_fraction
from snpcvx._errors import InputError, SnpWarning, check_choice
from snpcvx.density import Density, HalfSpace, Region
from snpcvx.density.regions import check_region, narrowed, signed_distance
from snpcvx.density.samples import Dimension, Names, dimensions, shown_names
from snpcvx.estimation.checking import Check, check_column, check_density
from snpcvx.estimation.intervals import Probability, Quantile, Verdict
from snpcvx.estimation.inversion import Ladder, invert
from snpcvx.estimation.tally import Tally
from snpcvx.estimation.ties import largest_pile

if TYPE_CHECKING:
    import pandas as pd

FAILED = ("either", "ignore", "inside", "outside")
FAILED_QUANTILE = {"either": "either", "ignore": "ignore", "below": "inside", "above": "outside"}

_AGREEMENT = 0.9
"""A fit's value is given while it lies in the count's interval at this level. A higher one would keep more of
the fits that are right, which beat counting, and also more of those that are biased."""
_SPILLED = 3.0
"""The right law has the mass of so many samples beyond the farthest one time in twenty. A fit with more is suspect."""
_NEGLIGIBLE_PILE = 0.005
"""A smooth density cuts a pile in two where a boundary passes through it. Up to this weight, that is no matter."""


class Evidence(Protocol):
    """What an interval rests on: counted rows, or a surrogate with its errors."""

    def weigh(self, region: Region, level: float, failed: str) -> Verdict: ...

    def reaches(self, region: Region) -> bool:
        """Say whether any real sample or run lies in the region."""

    def ladder(self) -> Ladder:
        """Return the values of a lone output at which a verdict can change."""


@dataclass(frozen=True, eq=False)
class NoEvidence:
    """A best guess that nothing vouches for."""

    guess: Evidence
    reason: str

    def ladder(self) -> Ladder:
        return self.guess.ladder()

    def reaches(self, region: Region) -> bool:
        return True

    def weigh(self, region: Region, level: float, failed: str) -> Verdict:
        return Verdict(self.guess.weigh(region, level, failed).value, 0.0, 1.0, (self.reason,))


class Fit(Protocol):
    """A smoother view of counted rows, which sharpens a value but has no say in its interval."""

    def probability(self, region: Region, /) -> float: ...

    def ppf(self, q: float, /) -> Any: ...


def is_smooth(tally: Tally) -> bool:
    """Say whether a smooth density can stand in for these rows."""
    rows = tally.succeeded
    return all(
        largest_pile(column, rows.weights, rows.repeats)[1] <= _NEGLIGIBLE_PILE for column in rows.outputs.T
    )


class Answers(ABC):
    """A result that gives probabilities and quantiles of its outputs, with intervals."""

    @property
    @abstractmethod
    def _tally(self) -> Tally:
        """The samples, or the runs that stand for some probability."""

    @property
    @abstractmethod
    def _names(self) -> Names: ...

    @abstractmethod
    def _restricted(self, columns: list[int], names: Names) -> Self: ...

    @abstractmethod
    def _joint_density(self) -> Density:
        """Return the density of all the outputs, without a warning."""

    @property
    def _evidence(self) -> Evidence:
        return self._tally

    def _evidence_on(self, region: Region) -> Evidence:
        """Return the evidence at its best for one region."""
        return self._evidence

    def _evidence_at(self, q: float) -> Evidence:
        """Return the evidence at its best for one quantile."""
        return self._evidence

    @property
    def _fit(self) -> Fit | None:
        return None

    def _extrapolation(self, region: Region, value: float) -> str | None:
        """Return the warning for a region in which nothing was seen, if the value is more than a count."""
        return None

    @property
    def _width(self) -> int:
        return self._tally.outputs.shape[1]

    @cached_property
    def _marginals(self) -> dict[tuple[int, ...], Self]:
        return {}

    def marginal(self, outputs: Dimension | Sequence[Dimension]) -> Self:
        """Return the same kind of result on some of the outputs alone.

        Parameters
        ----------
        outputs : int, str or sequence of them
            Positions or names, in the order wanted.

        Returns
        -------
        Estimate, Runs or Propagation
            Its regions and its `density` have one dimension for each of `outputs`.

        Examples
        --------
        >>> import snpcvx as snp
        >>> runs = snp.Runs([0, 1], [[1, 10], [2, 20]], [1, 1], names=["east", "north"])
        >>> runs.marginal("north").outputs.tolist()
        [[10.0], [20.0]]
        """
        if not (columns := dimensions(outputs, self._names, self._width)):
            raise InputError("A marginal needs at least one output.")
        if columns == list(range(self._width)):
            return self
        if (key := tuple(columns)) not in self._marginals:
            self._marginals[key] = self._restricted(
                columns, self._names and tuple(self._names[j] for j in columns)
            )
        return self._marginals[key]

    def probability(self, region: Region, level: float = 0.95, *, failed: str = "either") -> Probability:
        """Return the probability that the outputs lie in a region, with an interval.

        Only the outputs that the region limits are used, so the others may be many, constant or dependent.

        Parameters
        ----------
        region : Region
            One coordinate an output.
        level : float
            The confidence with which the interval holds the truth.
        failed : {"either", "ignore", "inside", "outside"}
            What a failed run means. By default it may have ended on either side, which widens the interval.
            "ignore" answers as if it had not been made, which suits failures that have nothing to do with the
            inputs. The other two count it as in the region, or as out of it.

        Returns
        -------
        Probability
            The `value`, and the limits `low` and `high`. An `SnpWarning` gives any reason to doubt them.

        Examples
        --------
        >>> from scipy.stats import norm
        >>> import snpcvx as snp
        >>> runs = snp.simulate(lambda x: x, norm(), 64, "sobol", rng=0)
        >>> runs.probability(snp.Box([0], [None]))
        Probability(0.5, 95 % interval 0.3723 to 0.6277)
        """
        level = as_fraction(level, "The level")
        check_choice("failed", failed, FAILED)
        if isinstance(region, Region) and region.dim != self._width:
            raise InputError(
                f"The region is {region.dim}-D, but there are {self._width} outputs. Take a marginal first, or "
                "give infinite limits to the outputs that do not matter."
            )
        check_region(region, self._width, self._names)
        value, low, high, doubts = probability_of(self, region, level, failed)
        _warn(doubts)
        return Probability(value, low, high, level)

    def quantile(
        self, q: float, output: Dimension | None = None, level: float = 0.95, *, failed: str = "either"
    ) -> Quantile:
        """Return the value that one output stays at or below with probability `q`, with an interval.

        The interval holds every value whose `probability` may be `q`.

        Parameters
        ----------
        q : float
            Strictly between 0 and 1.
        output : int or str, optional
            A position or a name. It may be left out if there is only one output.
        level : float
            The confidence with which the interval holds the truth.
        failed : {"either", "ignore", "below", "above"}
            What a failed run means, as for `probability`. The last two count it as below or above every value.

        Returns
        -------
        Quantile
            The `value`, and the limits `low` and `high`. A limit that the evidence does not set is infinite,
            and an `SnpWarning` says so.

        Examples
        --------
        >>> from scipy.stats import poisson
        >>> import snpcvx as snp
        >>> snp.simulate(lambda x: x, poisson(3), 512, "sobol", rng=0).quantile(0.5)
        Quantile(3, 95 % interval 3 to 3)
        """
        q, level = as_fraction(q, "The quantile's q, such as 0.99 for 99 %,"), as_fraction(level, "The level")
        check_choice("failed", failed, FAILED_QUANTILE)
        if self._width > 1 if output is None else np.ndim(output):
            raise InputError(
                f"A quantile is of one of the {self._width} outputs. Give its position or its name."
            )
        part = self.marginal(0 if output is None else output)
        value, low, high, doubts = quantile_of(part, q, level, failed)
        _warn(doubts)
        return Quantile(value, low, high, level)

    def _usable_fit(self, failed: str, counted: float) -> Fit | None:
        """Return the fit, unless the question counts failed runs, or is of a tail that the fit's spill would swamp."""
        if failed in ("inside", "outside") and self._tally.failed.any():
            return None
        suspect = self._spill * self._tally.independent.size > _SPILLED
        return None if suspect and min(counted, 1 - counted) < self._spill else self._fit

    @cached_property
    def _spill(self) -> float:
        """The most mass that a fitted density has beyond the samples, on any side."""
        fit = self._fit
        return (
            max(check.beyond for check in check_density(fit, self._tally))
            if isinstance(fit, Density)
            else 0.0
        )

    def check(self) -> pd.DataFrame:
        """Hold the density's marginal of each output against the samples.

        Where the outputs have no density together, each gets one of its own.

        Returns
        -------
        pandas.DataFrame
            A row for each `output`. `distance` is the greatest gap between the two distribution functions, and
            chance alone keeps it under `limit`. `beyond` is the density's mass past the farthest sample, on the
            worse side, and `pile` the largest share of the samples at one value. Where `ok` is False, `note`
            says what the density does not follow.

        Examples
        --------
        >>> import numpy as np
        >>> import snpcvx as snp
        >>> snp.estimate(np.random.default_rng(0).gamma(2, size=200)).check()["ok"].tolist()
        [True]
        """
        import pandas as pd

        names, rows = shown_names(self._names, self._width), self._tally.succeeded
        joint = self._density_if_any()
        checks: list[Check] = []
        for j, name in enumerate(names):
            line = joint.marginal(j) if joint else self.marginal(j)._density_if_any()
            checks.append(check_column(name, line, self._reference(j, rows)))
        return pd.DataFrame(checks)

    def _reference(self, column: int, rows: Tally) -> Tally:
        return rows.marginal([column])

    def _density_if_any(self) -> Density | None:
        try:
            return self._joint_density()
        except InputError:  # The outputs are too many, constant or dependent.
            return None


def tally_behind(result: Answers) -> Tally:
    return result._tally


def density_behind(result: Answers) -> Density:
    """Return a result's density, without the warnings that `check` repeats."""
    return result._joint_density()


def certainty(region: Region) -> float | None:
    """Return 1 if a region is all of space, 0 if it is none of it, and otherwise None."""
    margin = signed_distance(region, np.zeros((1, region.dim)))[0]
    return float(margin > 0) if np.isinf(margin) else None


def probability_of(result: Answers, region: Region, level: float, failed: str) -> Verdict:
    """Return `Answers.probability` for checked arguments, with its doubts in place of warnings."""
    columns, narrow = narrowed(region)
    lost = failed if result._tally.failed.any() else None
    if (certain := certainty(narrow)) is not None and lost not in ("inside", "outside"):
        return Verdict(certain, certain, certain)
    part = result.marginal(columns)
    value, low, high, doubts = part._evidence_on(narrow).weigh(narrow, level, failed)
    if (fit := part._usable_fit(failed, value)) is not None:
        count = part._tally.independent.weigh(narrow, min(level, _AGREEMENT), "ignore")
        if max(count.low, low) <= (fitted := fit.probability(narrow)) <= min(count.high, high):
            value = fitted
    reached = lost == "inside" or part._evidence.reaches(narrow)
    if not reached and (doubt := result._extrapolation(region, value)):
        doubts += (doubt,)
    return Verdict(value, low, high, doubts)


def quantile_of(part: Answers, q: float, level: float, failed: str) -> Verdict:
    """Return `Answers.quantile` likewise, for a result with one output."""
    value, low, high, doubts = _quantile(part._evidence_at(q), q, level, FAILED_QUANTILE[failed])
    if (fit := part._usable_fit(FAILED_QUANTILE[failed], q)) is not None:
        count = _quantile(part._tally.independent, q, min(level, _AGREEMENT), "ignore")
        if max(count.low, low) <= (fitted := float(fit.ppf(q))) <= min(count.high, high):
            value = fitted
    if np.isinf(value):
        doubts += (f"The {100 * q:.12g} % quantile lies among the failed runs, so it has no value.",)
    elif np.isinf([low, high]).any():
        side = (
            "no limits"
            if np.isinf([low, high]).all()
            else f"no {'upper' if high == np.inf else 'lower'} limit"
        )
        doubts += (
            f"The evidence sets {side} on the {100 * q:.12g} % quantile, so the value {value:.4g} may be far out. "
            "Add samples or runs, or ask for a quantile nearer the middle.",
        )
    return Verdict(value, low, high, doubts)


def _quantile(evidence: Evidence, q: float, level: float, failed: str) -> Verdict:
    return invert(lambda bound: evidence.weigh(HalfSpace([1.0], bound), level, failed), evidence.ladder(), q)


def _warn(doubts: Sequence[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, SnpWarning, stacklevel=3)
