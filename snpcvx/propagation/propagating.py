"""`propagate`: the distribution of a model's outputs from a limited number of runs."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from snpcvx._arrays import Matrix, Seed, Vector, as_count, as_fraction
from snpcvx._cluster import Workers, connected
from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike
from snpcvx._limits import check_rows
from snpcvx._threads import blas_threads
from snpcvx.density import Density, Region
from snpcvx.density.regions import check_region
from snpcvx.estimation import Probability
from snpcvx.propagation.cheap_draws import CheapDraws, Law, cheap_points
from snpcvx.propagation.focus import next_batch
from snpcvx.simulation.evaluation import Evaluator, Model
from snpcvx.simulation.inputs import InputLaw, as_inputs
from snpcvx.simulation.runs import Runs
from snpcvx.simulation.samplers import density_ratio, sobol_normals, widening
from snpcvx.simulation.simulating import resumable_generator, warn_of_failures
from snpcvx.surrogates.choice import TRUSTED_ERROR, InputPoints, Surrogate, choose_surrogate, piles

_BATCHES = 8
_POOL = 2**14
_FOCUSED_ERROR = 2 * TRUSTED_ERROR
"""Runs along the boundary mend a surrogate where it matters, so it is allowed more error elsewhere."""


@dataclass(frozen=True, eq=False, repr=False)
class Propagation:
    """The outcome of `propagate` or `analyse`.

    Attributes
    ----------
    runs
        Every run of the model. Those placed near the boundary of `focus` have weight 0.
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
    _draws: CheapDraws | None
    _known_inputs: bool = True

    @cached_property
    def density(self) -> Density:
        """The density of the outputs, fitted when it is first asked for."""
        return self.runs.density if self._draws is None else self._draws.density(self.runs.names)

    def probability(self, region: Region, level: float = 0.95) -> Probability:
        """Return the best estimate of a region's probability, with an interval.

        With a surrogate, the value is counted from its outputs, which is more accurate than
        ``density.probability``, and the interval includes its error. Without, the interval is the one from
        counting the runs. The mass of failed runs widens either.
        """
        level, runs = as_fraction(level, "The level"), self.runs
        check_region(region, runs.outputs.shape[1], runs.names)
        counted = runs.probability(region, level)
        low, high = counted.low, counted.high
        if self._draws is None:
            # A smooth density would put half of a pile of equal outputs on each side of a boundary through it.
            piled = any(piles(column) for column in runs.outputs[~runs.failed].T)
            value = counted.value if piled else self.density.probability(region)
        else:
            value, least, most = self._draws.probability(region, level)
            lost = float(runs.weights @ runs.failed)
            if self._known_inputs and most - least + 2 * lost < high - low:
                low, high = max(least - lost, 0.0), min(most + lost, 1.0)
        if not region.contains(runs.outputs).any():
            warnings.warn(
                f"No run ended in the region, so its probability of {value:.2g} is an extrapolation. "
                "Pass it to propagate as focus=, or add runs.",
                SnpWarning,
                stacklevel=2,
            )
        return Probability(value, min(low, value), max(high, value), level)

    def __repr__(self) -> str:
        return f"Propagation({len(self.runs)} runs; {self.method})"


def judge(
    runs: Runs, surrogate: Surrogate | None, law: Law, generator: np.random.Generator
) -> tuple[str, CheapDraws | None]:
    """Say whether the surrogate has earned trust and why; if it has, return its cheap draws too."""
    if surrogate is None:
        return "direct: the runs are too few to test a surrogate", None
    name = surrogate.expansion.name
    verdict = f"cross-validated error of {100 * surrogate.error:.2g} % of the outputs' spread"
    allowed = TRUSTED_ERROR if runs.weights.all() else _FOCUSED_ERROR
    if surrogate.error > allowed:
        return (
            f"direct: the best surrogate, {name}, has a {verdict}, above the {100 * allowed:g} % allowed",
            None,
        )
    return f"surrogate: {name}, with a {verdict}", CheapDraws.through(surrogate, law, generator)


def conclude(
    runs: Runs,
    surrogate: Surrogate | None,
    method: str,
    draws: CheapDraws | None,
    *,
    known_inputs: bool = True,
) -> Propagation:
    name = draws.surrogate.expansion.name if draws else None
    return Propagation(runs, method, name, surrogate.scores if surrogate else {}, draws, known_inputs)


class _Spending:
    """The runs made so far."""

    def __init__(self, law: InputLaw, evaluator: Evaluator) -> None:
        self.law, self.evaluator = law, evaluator
        self._batches: list[tuple[Matrix, Matrix, Matrix]] = []
        self._sampled: list[bool] = []
        self._proposals: dict[float, int] = {}

    def run(self, normals: Matrix, width: float | None) -> None:
        """Run draws from a normal law of deviation `width`, or with None, points placed on purpose."""
        inputs = self.law.from_normal(normals)
        ratios = np.zeros(len(normals)) if width is None else 1 / density_ratio(normals, width)
        self._batches.append((inputs, normals, self.evaluator(inputs, ratios)))
        self._sampled += [width is not None] * len(normals)
        if width is not None:
            self._proposals[width] = self._proposals.get(width, 0) + len(normals)

    def state(self) -> tuple[InputPoints, Matrix, Vector]:
        inputs, normals, outputs = map(np.vstack, zip(*self._batches, strict=True))
        drawn = np.sum([n * density_ratio(normals, width) for width, n in self._proposals.items()], axis=0)
        weights = np.array(self._sampled) / drawn
        return InputPoints(inputs, normals), outputs, weights / weights.sum()

    def surrogate(self, earlier: Surrogate | None = None) -> Surrogate | None:
        with blas_threads(1):
            return choose_surrogate(*self.state(), earlier)


def _is_rare(spending: _Spending, region: Region, generator: np.random.Generator) -> bool:
    """Say whether the region, or its outside, seems to lie beyond the reach of plain sampling."""
    outputs = spending.state()[1]
    if min(region.contains(outputs).sum(), (~region).contains(outputs).sum()) >= 2:
        return False
    if (surrogate := spending.surrogate()) is None or surrogate.error > TRUSTED_ERROR:
        return True
    points, weights = cheap_points(spending.law, 2**12, generator)
    return not 0.02 < weights @ region.contains(surrogate(points)) / weights.sum() < 0.98


def _spend_near(spending: _Spending, region: Region, budget: int, generator: np.random.Generator) -> None:
    """Sample the bulk, then the tails if the region is rare, and place the other runs along its boundary."""
    law = spending.law
    plain = sobol_normals(law.rank, budget, generator)
    spent = sampled = min(max(budget // 4, 4 * law.rank + 4), budget)
    spending.run(plain[:sampled], 1.0)
    if (dim := spending.state()[1].shape[1]) != region.dim:
        raise InputError(
            f"focus is {region.dim}-D and the model has {dim} outputs. Give it one coordinate an output."
        )
    check_region(region, dim, spending.evaluator.names)
    if more := min(budget // 4, budget - spent):
        if _is_rare(spending, region, generator):
            width = widening(law.rank, 2.5)
            spending.run(width * sobol_normals(law.rank, more, generator), width)
        else:
            spending.run(plain[sampled : sampled + more], 1.0)
            sampled += more
        spent += more
    surrogate = None
    for step, rows in enumerate(batches := np.array_split(np.arange(budget - spent), _BATCHES)):
        if not len(rows):
            return
        surrogate = spending.surrogate(surrogate if step % 4 else None) or surrogate
        if surrogate is None or surrogate.error > _FOCUSED_ERROR:
            spending.run(plain[sampled : sampled + sum(map(len, batches[step:]))], 1.0)
            return
        pool, _ = cheap_points(law, max(_POOL // (4 if law.slow else 1), 20 * len(rows)), generator)
        with blas_threads(1):
            chosen = pool[next_batch(surrogate, pool, spending.state()[0], region, len(rows))]
        assert chosen.normals is not None
        spending.run(chosen.normals, None)


def propagate(
    model: Model,
    inputs: Any,
    budget: int = 100,
    focus: Region | None = None,
    *,
    rng: Seed = 0,
    vectorized: bool = True,
    jobs: int = 1,
    executor: Workers | str | None = None,
    progress: bool = False,
    store: PathLike | None = None,
    batch: int | None = None,
) -> Propagation:
    """Find the distribution of a model's outputs, calling it on at most `budget` points.

    A surrogate is chosen by cross-validation and many cheap draws are pushed through it. If none earns
    trust, the runs are fitted directly, as by `estimate`.

    Parameters
    ----------
    model : callable
        From (n, inputs) to (n, outputs), or to (n,) for one output. A DataFrame's columns name the outputs.
    inputs : distribution or list of distributions
        A frozen `scipy.stats.multivariate_normal`, a univariate SciPy distribution, a `Density`, or a list of
        these, which are independent. Uncertain parameters are more input columns.
    budget : int
        The most runs of the model, at least 2.
    focus : Region, optional
        A region of the outputs. Part of the budget then goes, in batches, near its boundary.
    rng : int, numpy.random.Generator or None
        Seeds the points that are run and the cheap draws.
    vectorized : bool
        If False, the model takes the (inputs,) of one run and returns a number or a vector.
    jobs : int
        The number of local processes; -1 uses every core.
    executor : concurrent.futures.Executor, distributed.Client or str, optional
        Used instead of local processes, and left open. Text is the address of a Dask scheduler.
    progress : bool
        Whether to report on standard error.
    store : path, optional
        A file that receives runs as they finish, from which an interrupted call resumes. `Runs.load` reads
        it.
    batch : int, optional
        The most runs to hand to the model, or to a worker, at once. No point is run twice, so a batch that
        raises fails as a whole.

    Returns
    -------
    Propagation
        The outputs' `density`, the `probability` of any region with its interval, and the `runs`.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> result = snp.propagate(lambda x: x**2, [norm()], budget=20)
    >>> round(result.probability(snp.Box([0], [1])).value, 3)  # Within one deviation.
    0.683
    """
    law = as_inputs(inputs)
    check_rows(budget := as_count(budget, "The budget", 2))
    if not law.rank:
        raise InputError(
            "Every input is fixed, so the outputs have no distribution. Give some input a spread."
        )
    if focus is not None:
        check_region(focus, getattr(focus, "dim", 0))
    options: dict[str, Any] = {"jobs": jobs, "progress": progress, "store": store, "batch": batch}
    with connected(executor) as workers:
        evaluator = Evaluator(model, vectorized=vectorized, executor=workers, retry=False, **options)
        spending = _Spending(law, evaluator)
        generator = resumable_generator(rng, store, law.dim)
        if focus is None:
            spending.run(sobol_normals(law.rank, budget, generator), 1.0)
        else:
            _spend_near(spending, focus, budget, generator)
    points, outputs, weights = spending.state()
    runs = Runs(points.inputs, outputs, weights, evaluator.failures, evaluator.names)
    warn_of_failures(runs)
    surrogate = spending.surrogate()
    return conclude(runs, surrogate, *judge(runs, surrogate, law, generator))
