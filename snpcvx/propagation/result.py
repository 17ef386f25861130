"""What `propagate` and `analyse` return."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from snpcvx._arrays import Array
from snpcvx._errors import SnpWarning
from snpcvx.density import Density, HalfSpace, Region
from snpcvx.density.samples import Names, shown_names
from snpcvx.estimation.answers import Answers, Evidence, Fit, NoEvidence, is_smooth
from snpcvx.estimation.checking import check_column, warn_of_misfits
from snpcvx.estimation.draws import fit_draws
from snpcvx.estimation.tally import Tally
from snpcvx.propagation.assisting import Assisted
from snpcvx.propagation.cheap_draws import CheapDraws
from snpcvx.propagation.coverage import HARMLESS_HOLE
from snpcvx.propagation.evidence import SurrogateEvidence
from snpcvx.propagation.learning import Lesson, Setting
from snpcvx.propagation.predicting import predict
from snpcvx.propagation.sensitivity import sensitivity
from snpcvx.simulation import Runs
from snpcvx.simulation.runs import density_of, output_samples, tally_of

if TYPE_CHECKING:
    import pandas as pd

_COMPONENTS, _COMPONENTS_ON_A_LINE = 96, 32
"""The usual size of the mixture fitted to the cheap draws. More follow it more closely, and slow every question."""

_UNFOUNDED = (
    "The runs do not follow the distribution that was given, and no surrogate of them is trusted, so nothing "
    "supports this answer. Check the order of the input columns; or run the model on inputs drawn from that "
    "distribution; or pass weights, its density over the design's."
)


@dataclass(frozen=True, eq=False, repr=False)
class Propagation(Answers):
    """The outcome of `propagate` or `analyse`.

    With a surrogate, `probability` and `quantile` count its cheap draws, which is more accurate than asking
    `density`, and their intervals include its error. Without one, the intervals are those of counting the runs.
    A question about only some outputs goes to their `marginal`, which chooses a surrogate of its own.

    Attributes
    ----------
    runs
        Every run of the model. `Runs.kinds` marks those that were placed on purpose, and are not counted.
    method
        A sentence that starts with ``surrogate`` or ``direct``, and says why.
    surrogate
        The name of the surrogate that was used, or None.
    errors
        For each surrogate tried, its mean leave-one-out error as a share of the worst output's mean deviation.
    """

    runs: Runs
    method: str
    surrogate: str | None
    errors: dict[str, float]
    _lesson: Lesson
    _focus: Region | None = None

    @cached_property
    def density(self) -> Density:
        """The density of the outputs, fitted when it is first asked for."""
        if not self._from_draws:
            density = self.runs.density
        else:
            density, rows = self._joint_density(), self._tally.succeeded
            checks = (
                check_column(name, density.marginal(j), self._reference(j, rows))
                for j, name in enumerate(shown_names(density.names, density.dim))
            )
            warn_of_misfits(checks, stacklevel=3)
        if self._designed and not self._lesson.trusted:
            warnings.warn(_UNFOUNDED, SnpWarning, stacklevel=3)
        elif self._lesson.trusted and self._lesson.setting.law_known:
            for doubt in self._lesson.uncovered(self._lesson.fitted_draws).doubts(HARMLESS_HOLE):
                warnings.warn(doubt, SnpWarning, stacklevel=3)
        return density

    def predict(self, x: Any) -> Array:
        """Return the surrogate's outputs at some inputs, without running the model.

        A warning comes if the surrogate is not trusted, or if a point is impossible under the inputs' distribution
        or far from the runs. For a random model the prediction is a typical output, without the scatter.

        Parameters
        ----------
        x : array_like, DataFrame or dict
            Points of shape (n, inputs), or one of shape (inputs,). If the inputs have names, a DataFrame's
            columns and a dict's keys are matched to them. A dict's values are broadcast together.

        Returns
        -------
        ndarray, shape (n, outputs) or (outputs,)
            NaN for a point that is not finite.

        Examples
        --------
        >>> from scipy.stats import norm, uniform
        >>> import snpcvx as snp
        >>> inputs = {"mass": norm(10, 1), "speed": uniform(1, 2)}
        >>> result = snp.propagate(lambda x: x[:, 0] * x[:, 1], inputs, budget=20)
        >>> result.predict({"speed": [1.5, 2.5], "mass": 10}).round(3).tolist()
        [[15.0], [25.0]]
        """
        return predict([self._lesson] if self._lesson.trusted else self._lessons(), x)

    def sensitivity(self, level: float = 0.95) -> pd.DataFrame:
        """Return the share of each output's variance that is due to each input: Sobol's indices.

        They are found through each output's own surrogate, without running the model. Inputs that depend on each
        other share one row.

        Parameters
        ----------
        level : float
            The confidence of each interval, which allows for the surrogate's error and for the finite draws.

        Returns
        -------
        pandas.DataFrame
            A row for each `output` and `input`. `first` is the share that the input explains alone, and `total`
            includes its interactions with the others. Their limits are `total_low`, `total_high`, `first_low`
            and `first_high`. A constant output has NaN.

        Examples
        --------
        >>> from scipy.stats import norm
        >>> import snpcvx as snp
        >>> result = snp.propagate(lambda x: x[:, 0] + 2 * x[:, 1], {"a": norm(), "b": norm()}, budget=20)
        >>> result.sensitivity()[["input", "first", "total"]].round(2)
          input  first  total
        0     a    0.2    0.2
        1     b    0.8    0.8
        """
        return sensitivity(self._lessons(), level)

    def _lessons(self) -> list[Lesson]:
        return [self.marginal(j)._lesson for j in range(self._width)]  # noqa: SLF001

    @property
    def _designed(self) -> bool:
        return bool((self.runs.kinds == "placed").all())

    @property
    def _from_draws(self) -> bool:
        """Runs of another law say even less of this one than a poor surrogate does."""
        return self._lesson.trusted or (self._designed and self._lesson.surrogate is not None)

    @property
    def _tally(self) -> Tally:
        return tally_of(self.runs)

    @property
    def _names(self) -> Names:
        return self.runs.names

    @cached_property
    def _evidence(self) -> Evidence:
        lesson = self._lesson
        if not lesson.setting.law_known or not self._from_draws:
            return NoEvidence(self._tally, _UNFOUNDED) if self._designed else self._tally
        evidence = self._evidence_from(lesson.counted_draws)
        return evidence if lesson.trusted else NoEvidence(evidence, _UNFOUNDED)

    def _evidence_from(self, draws: CheapDraws) -> SurrogateEvidence:
        tally = None if self._designed else self._tally
        return SurrogateEvidence(draws, self.runs, self._lesson.setting, self._lesson.uncovered(draws), tally)

    @property
    def _may_aim(self) -> bool:
        return True

    def _evidence_on(self, region: Region) -> Evidence:
        if not isinstance(plain := self._evidence, SurrogateEvidence) or not self._may_aim:
            return plain
        rare = region if plain.draws.probability(region) < 0.5 else ~region
        return self._aimed(plain, rare, 0.0) if plain.draws.too_few_in(rare) else plain

    def _evidence_at(self, q: float) -> Evidence:
        plain = self._evidence
        if not (isinstance(plain, SurrogateEvidence) and CheapDraws.is_rare(min(q, 1 - q)) and self._may_aim):
            return plain
        sign = 1.0 if q < 0.5 else -1.0
        tail = HalfSpace([sign], sign * plain.draws.ppf(q))
        return self._aimed(plain, tail, min(q, 1 - q)) if plain.draws.too_few_in(tail) else plain

    def _aimed(self, plain: SurrogateEvidence, region: Region, depth: float) -> Evidence:
        setting = self._lesson.setting
        draws = plain.draws.aimed(setting.law, region, setting.seed, depth)
        return plain if draws is plain.draws else self._evidence_from(draws)

    @cached_property
    def _fit(self) -> Fit | None:
        if self._evidence is not self._tally:
            return None
        return self._surrogate_fit or (self._density_if_any() if is_smooth(self._tally) else None)

    @property
    def _surrogate_fit(self) -> Fit | None:
        if self._lesson.trusted:
            return self._lesson.counted_draws
        if self._lesson.helpful and (assisted := Assisted(self._lesson.fitted_draws)).respects_edges:
            return assisted
        return None

    def _restricted(self, columns: list[int], names: Names) -> Propagation:
        return conclude(self.runs.marginal(columns), self._lesson.setting)

    def _joint_density(self) -> Density:
        return self._fitted if self._from_draws else density_of(self.runs)

    @cached_property
    def _fitted(self) -> Density:
        draws = self._lesson.fitted_draws
        samples = output_samples(draws.outputs, draws.weights, self.runs.names)
        if self._width == 1:
            return fit_draws(samples, _COMPONENTS_ON_A_LINE)
        # Noise that is put back into the draws has already thickened their cloud by the surrogate's error.
        errors = None if draws.surrogate.leaves_noise else draws.forecast.likely_errors[:, samples.rows]
        return fit_draws(samples, _COMPONENTS, errors=errors)

    def _reference(self, column: int, rows: Tally) -> Tally:
        """Runs that follow another law are no test of the density, so the cheap draws stand in for them."""
        if not (self._designed and self._from_draws):
            return rows.marginal([column])
        draws = self._lesson.fitted_draws
        return Tally(draws.outputs[:, [column]], draws.weights, repeats=len(self.runs))

    def _remedy(self, region: Region) -> str:
        if self._lesson.setting.points.normals is None:
            return "add runs there"
        if self._focus is not None and repr(self._focus) in (repr(region), repr(~region)):
            return "raise the budget"
        return "pass the region to propagate as focus="

    def _extrapolation(self, region: Region, value: float) -> str:
        return (
            f"No run ended in the region, so its probability of {value:.2g} is an extrapolation. "
            f"Rely on the upper limit, or {self._remedy(region)}."
        )

    def __repr__(self) -> str:
        return f"Propagation({len(self.runs)} runs; {self.method})"


def setting_behind(result: Propagation) -> Setting:
    return result._lesson.setting  # noqa: SLF001


def conclude(runs: Runs, setting: Setting, focus: Region | None = None) -> Propagation:
    """Use a surrogate if one earns trust, and otherwise the runs alone."""
    lesson = Lesson.of(runs, setting)
    name = lesson.surrogate.name if lesson.surrogate and lesson.trusted else None
    method = lesson.method + "; no run could be placed near the focus" * (
        focus is not None and not setting.focused
    )
    return Propagation(runs, method, name, lesson.surrogate.scores if lesson.surrogate else {}, lesson, focus)
