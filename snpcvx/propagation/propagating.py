"""`propagate`: the distribution of a model's outputs from a limited number of runs."""

from __future__ import annotations

from typing import Any

from snpcvx._arrays import Seed, as_count
from snpcvx._cluster import Workers, connected
from snpcvx._errors import InputError
from snpcvx._files import PathLike
from snpcvx._limits import check_rows
from snpcvx.density import Region
from snpcvx.density.regions import check_region
from snpcvx.propagation.learning import Setting
from snpcvx.propagation.result import Propagation, conclude
from snpcvx.propagation.spending import Spending, spend_evenly, spend_near
from snpcvx.simulation.evaluation import Evaluator, Model
from snpcvx.simulation.inputs import as_inputs
from snpcvx.simulation.noise import takes_rng
from snpcvx.simulation.runs import Runs
from snpcvx.simulation.simulating import resumable_generator, warn_of_failures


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
        generator = resumable_generator(rng, store, law.dim)
        options |= {"timeout": timeout, "rng": generator}
        with Evaluator(model, vectorized=vectorized, executor=workers, retry=False, **options) as evaluator:
            spending = Spending(law, evaluator, budget, generator)
            if focus is None:
                spend_evenly(spending)
            else:
                spend_near(spending, focus)
    points, outputs, weights = spending.state()
    runs = Runs(points.inputs, outputs, weights, evaluator.failures, evaluator.names, _origin="drawn")
    warn_of_failures(runs)
    focused = focus is not None and not weights.all()
    setting = Setting(points, law, int(generator.integers(2**63)), focused=focused, random=takes_rng(model))
    return conclude(runs, setting, focus)
