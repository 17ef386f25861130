"""`propagate`: the distribution of a model's outputs from a limited number of runs."""

from __future__ import annotations

import math
import warnings
from typing import Any

from snpcvx._arrays import Seed, as_count, as_fraction
from snpcvx._cluster import Workers, connected
from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike
from snpcvx._limits import check_rows
from snpcvx._quiet import ignoring
from snpcvx.density import Region
from snpcvx.density.regions import check_region, narrowed
from snpcvx.propagation.focusing import FEWEST_TO_AIM, spend_near, spend_until
from snpcvx.propagation.learning import Setting
from snpcvx.propagation.result import Propagation, conclude
from snpcvx.propagation.spending import Spending, spend_evenly, varying_inputs
from snpcvx.simulation.evaluation import Evaluator, Model
from snpcvx.simulation.noise import takes_rng
from snpcvx.simulation.runs import Runs
from snpcvx.simulation.simulating import resumable_generator, warn_of_failures

_UNFOCUSED = (
    "No run was placed near the focus, since no surrogate predicted the model well enough to aim by. All the runs "
    "were drawn instead. A larger budget may help."
)
_UNSEARCHED = (
    "The budget ended before the search for other branches of the focus did. The interval meets the tolerance, but "
    "knows nothing of a branch that no run met. Raise the budget."
)
_UNMET = "The budget ended before the tolerance was met. Rely on the interval, or raise the budget."


class _Interim:
    """What the runs so far lead to. The last result is kept, so that the one returned is the one that was checked."""

    def __init__(self, spending: Spending, focus: Region | None, random: bool, failed: str) -> None:
        self._spending, self._focus, self._random, self._failed = spending, focus, random, failed
        self._result: Propagation | None = None
        self._reach: float | None = None

    def result(self) -> Propagation:
        spending = self._spending
        if self._result is None or len(self._result.runs) < spending.spent:
            (points, outputs, weights), evaluator = spending.state(), spending.evaluator
            runs = Runs(points.inputs, outputs, weights, evaluator.failures, spending.names, _origin="drawn")
            focused, seed = (
                self._focus is not None and not weights.all(),
                int(spending.generator.integers(2**63)),
            )
            setting = Setting(
                points,
                spending.law,
                seed,
                focused=focused,
                random=self._random,
                scouts=dict(spending.scouts),
            )
            self._result, self._reach = conclude(runs, setting, self._focus), None
        return self._result

    def is_counted(self) -> bool:
        """Say whether the focus' probability comes from counting the runs."""
        assert self._focus is not None
        return self.result().marginal(narrowed(self._focus)[0]).surrogate is None

    def reach(self) -> float:
        """Return how far the focus' interval reaches from its value, as a share of that."""
        assert self._focus is not None
        result = self.result()
        if self._reach is None:
            with ignoring(SnpWarning):
                found = result.probability(self._focus, failed=self._failed)
            self._reach = (
                max(found.high - found.value, found.value - found.low) / found.value
                if found.value
                else math.inf
            )
        return self._reach


def spend(
    spending: Spending, focus: Region | None, tolerance: float | None, random: bool, failed: str = "either"
) -> Propagation:
    """Spend what is left of a budget, and return the result. Its warnings go to the caller's caller.

    `failed` is what failed runs mean for the interval that is held to the `tolerance`.
    """
    interim, searched = _Interim(spending, focus, random, failed), True
    if focus is None:
        spend_evenly(spending)
    elif tolerance is None:
        spend_near(spending, focus)
    else:
        searched = spend_until(spending, focus, lambda: interim.reach() / tolerance, interim.is_counted)
    result = interim.result()
    warn_of_failures(result.runs, stacklevel=4)
    if focus is None or result.runs.failed.all():
        return result
    met = tolerance is not None and interim.reach() <= tolerance
    doubts = {
        _UNFOCUSED: spending.budget > FEWEST_TO_AIM and result.runs.weights.all() and not met,
        _UNSEARCHED: met and not searched,
        _UNMET: tolerance is not None and not met,
    }
    for doubt in filter(doubts.get, doubts):
        warnings.warn(doubt, SnpWarning, stacklevel=3)
    return result


def propagate(
    model: Model,
    inputs: Any,
    budget: int = 100,
    focus: Region | None = None,
    *,
    tolerance: float | None = None,
    rng: Seed = 0,
    vectorized: bool = True,
    jobs: int = 1,
    executor: Workers | str | None = None,
    progress: bool = False,
    store: PathLike | None = None,
    batch: int | None = None,
    timeout: float | None = None,
) -> Propagation:
    """Find the distribution of a model's outputs, calling it on at most `budget` points.

    A surrogate is chosen by cross-validation and many cheap draws are pushed through it. If none earns
    trust, the runs are fitted directly, as by `estimate`.

    Parameters
    ----------
    model : callable
        From (n, inputs) to (n, outputs), or to (n,) for one output. A dict's keys or a DataFrame's columns name
        the outputs. A parameter `rng` without a default gets a generator for each run, as in `simulate`.
    inputs : distribution, or list or dict of distributions
        A frozen `scipy.stats.multivariate_normal`, a univariate SciPy distribution, a `Density`, or a list of
        these, which are independent. Uncertain parameters are more input columns. A dict names the inputs; the
        model still gets an array, with its columns in the dict's order.
    budget : int
        The most runs of the model, at least 2. Beyond these, each worker process repeats one call of a model
        that draws from a generator of its own, which a parameter `rng` avoids.
    focus : Region, optional
        A region of the outputs. Part of the budget then goes, in batches, near its boundary.
    tolerance : float, optional
        With `focus`, stop as soon as the 95 % interval of its probability lies within this share of the value,
        such as 0.05. An `SnpWarning` says if the budget ends first.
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
    timeout : float, optional
        The seconds that a run may take. A longer one is stopped, with any programs that it started, and fails.
        The model then runs in another process, even with one job.

    Returns
    -------
    Propagation
        The outputs' `density`, any `probability` or `quantile` with its interval, and the `runs`.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> result = snp.propagate(lambda x: x**2, [norm()], budget=20)
    >>> round(result.probability(snp.Box([0], [1])).value, 3)  # Within one deviation.
    0.683
    """
    law = varying_inputs(inputs)
    check_rows(budget := as_count(budget, "The budget", 2))
    if focus is not None:
        check_region(focus, getattr(focus, "dim", 0))
    if tolerance is not None:
        tolerance = as_fraction(tolerance, "The tolerance, such as 0.05 for 5 %,")
        if focus is None:
            raise InputError("A tolerance is for the probability of one region. Pass that region as focus.")
    options: dict[str, Any] = {"jobs": jobs, "progress": progress, "store": store, "batch": batch}
    with connected(executor) as workers:
        generator = resumable_generator(rng, store, law.dim)
        options |= {"timeout": timeout, "rng": generator}
        with Evaluator(model, vectorized=vectorized, executor=workers, retry=False, **options) as evaluator:
            return spend(Spending(law, evaluator, budget, generator), focus, tolerance, takes_rng(model))
