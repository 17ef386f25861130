"""From runs to a surrogate, and the decision whether to trust it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from snpcvx._arrays import Mask, Matrix
from snpcvx._threads import blas_threads
from snpcvx.density.samples import effective_size
from snpcvx.propagation.cheap_draws import CheapDraws, Law, for_fitting, marginal_pool
from snpcvx.propagation.coverage import Hole, Uncovered, find_holes
from snpcvx.simulation import Runs
from snpcvx.simulation.samplers import sobol_normals
from snpcvx.surrogates.choice import choose_surrogate
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Surrogate

TRUSTED_ERROR = 0.15
"""A surrogate earns trust if its mean cross-validated error is below this share of every output's spread."""
FOCUSED_ERROR = 2 * TRUSTED_ERROR
"""Runs along the boundary mend a surrogate where it matters, so it is allowed more error elsewhere."""
HELPFUL_ERROR = 0.8
"""Below this, a surrogate that is not trusted still explains enough to sharpen the count of the runs."""
_RANK_SHARE = 0.5
"""Or if its error in ranks is below this part of that share. On a Gaussian the two errors are about equal."""
_PROBES_SHARE = 0.05
"""What probes count for in the choice of a surrogate. Their errors are large, and stand for little probability."""
_COUNTED, _COUNTED_SLOWLY, FITTED = 2**18, 2**15, 2**14
"""Cheap draws for a probability, for one whose inputs are slow to draw, and for a density. Several
outputs get twice the first, since a region that limits several has more boundary for the count's noise to arise on."""
_MOST_NUMBERS = 2**22
"""The draws of many inputs or outputs are fewer, so that no array of them holds more numbers than this."""
_POOL = 2**14
"""Plain draws that stand for the inputs' distribution when the runs are compared with it."""
_REPRODUCED = 0.05
"""The level of the test that an estimated law of the inputs must pass. Failing it costs only a little accuracy."""


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"


def without(outputs: Matrix, scouts: Mapping[int, bool]) -> Matrix:
    """Blank the scouts that found nothing. They lie so far out that they would only bend a surrogate."""
    blanked = outputs.copy()
    blanked[[row for row, found in scouts.items() if not found]] = np.nan
    return blanked


def is_trusted(surrogate: Surrogate, allowed: float) -> bool:
    """A few far runs can make the error large, though the fit puts all the others in their place."""
    return surrogate.error <= allowed or surrogate.rank_error <= _RANK_SHARE * allowed


@dataclass(frozen=True, eq=False)
class Setting:
    """All that is known of the runs' inputs, which every choice of outputs shares.

    Attributes
    ----------
    law_known
        False if `law` was only estimated from the runs.
    focused
        Whether runs were placed along the boundary of a region.
    random
        Whether the model says that it has randomness of its own.
    scouts
        The rows run at far corners, and whether each found a branch of that region there.
    """

    points: InputPoints
    law: Law
    seed: int
    law_known: bool = True
    focused: bool = False
    random: bool = False
    scouts: Mapping[int, bool] = field(default_factory=dict)

    @property
    def gridded(self) -> Mask | None:
        """The inputs that may have been run at a few levels only. Only a design that we did not make can be a grid."""
        if not self.law_known or self.points.normals is not None:
            return None
        return ~np.array(self.law.discrete) & (np.ptp(self.points.inputs, axis=0) > 0)

    @cached_property
    def marginal_pool(self) -> InputPoints:
        return marginal_pool(self.law)

    @cached_property
    def pool(self) -> Matrix:
        return self.law.from_normal(sobol_normals(self.law.rank, _POOL, np.random.default_rng(self.seed)))

    def uncovered(self, holes: list[Hole]) -> Uncovered:
        """Return the part of the inputs' law that lies in some holes."""
        return Uncovered.of(holes, self.pool, np.full(len(self.pool), 1 / len(self.pool)))


def holes_of(runs: Runs, setting: Setting) -> list[Hole]:
    good = ~runs.failed
    discrete, drawn = np.array(setting.law.discrete), bool((runs.kinds != "placed").any())
    ours = setting.points.normals is not None and good.all()
    rows = runs.inputs[good], runs.weights[good]
    return find_holes(*rows, setting.pool, discrete, setting.law.names, drawn=drawn, oblique=not ours)


@dataclass(frozen=True, eq=False)
class Lesson:
    """What some runs teach: the best `surrogate`, whether it is `trusted`, and the `method` that says why."""

    runs: Runs
    setting: Setting
    surrogate: Surrogate | None
    trusted: bool
    method: str
    index_noise: ClassVar[float] = 7e-4
    """The standard error at which the draws for Sobol's indices stop. A slow surrogate allows more."""

    @classmethod
    def of(cls, runs: Runs, setting: Setting) -> "Lesson":
        with blas_threads(1):
            surrogate = choose_surrogate(
                for_fitting(setting.points, setting.law),
                without(runs.outputs, setting.scouts),
                runs.weights,
                shaped=True,
                placed_share=1.0 if setting.focused else _PROBES_SHARE,
                gridded=setting.gridded,
                pool=setting.marginal_pool,
                strict=True,
            )
        return cls(runs, setting, surrogate, False, "").judged()

    def judged(self) -> Self:
        """Return this lesson with the verdict on its surrogate."""
        if (surrogate := self.surrogate) is None:
            reason = "the runs are too few, or have too few distinct inputs, to test a surrogate"
            return replace(self, method=f"direct: {reason}")
        allowed = FOCUSED_ERROR if self.setting.focused else TRUSTED_ERROR
        verdict = f"cross-validated error of {percent(surrogate.error)} of the outputs' spread"
        if not is_trusted(surrogate, allowed):
            verdict += f", above the {percent(allowed)} allowed"
            return replace(self, method=f"direct: the best surrogate, {surrogate.name}, has a {verdict}")
        if surrogate.error > allowed:
            verdict += f", most of it from a few runs: in their ranks it is {percent(surrogate.rank_error)}"
        lesson = replace(self, trusted=True, method=f"surrogate: {surrogate.name}, with a {verdict}")
        if self.setting.law_known or lesson._reproduces_the_runs():  # noqa: SLF001
            return lesson
        return replace(self, method="direct: the law estimated for the inputs does not reproduce the outputs")

    @property
    def helpful(self) -> bool:
        return self.setting.law_known and self.surrogate is not None and self.surrogate.error < HELPFUL_ERROR

    def _draws(self, most: int) -> CheapDraws:
        assert self.surrogate is not None
        fitting = _MOST_NUMBERS // max(self.runs.outputs.shape[1], self.runs.inputs.shape[1] // 4, 1)
        n = min(most, 2 ** max(fitting.bit_length() - 1, 10))
        return CheapDraws.through(self.surrogate, self.setting.law, n, self.setting.seed)

    @cached_property
    def counted_draws(self) -> CheapDraws:
        return self._draws(
            _COUNTED_SLOWLY if self.setting.law.slow else _COUNTED * min(self.runs.outputs.shape[1], 2)
        )

    @cached_property
    def fitted_draws(self) -> CheapDraws:
        return self._draws(FITTED)

    @cached_property
    def holes(self) -> list[Hole]:
        return holes_of(self.runs, self.setting)

    def uncovered(self, draws: CheapDraws) -> Uncovered:
        return Uncovered.of(self.holes, draws.points.inputs, draws.weights)

    def _reproduces_the_runs(self) -> bool:
        """Check by Kolmogorov and Smirnov's distance that the cheap outputs are distributed as the real ones."""
        draws, good = self.fitted_draws, ~self.runs.failed
        real, weights = self.runs.outputs[good], self.runs.weights[good] / self.runs.weights[good].sum()
        levels = np.linspace(0.01, 0.99, 99)
        cuts = np.quantile(draws.outputs, levels, axis=0, weights=draws.weights, method="inverted_cdf")
        distance = max(
            np.abs(weights @ (real <= cut) - draws.weights @ (draws.outputs <= cut)).max() for cut in cuts
        )
        return bool(distance * np.sqrt(effective_size(weights)) < special.kolmogi(_REPRODUCED))
