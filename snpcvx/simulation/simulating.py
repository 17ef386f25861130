"""Running a model on random inputs."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from snpcvx._arrays import Seed, as_count, as_generator
from snpcvx._cluster import Workers, connected
from snpcvx._errors import InputError, SnpWarning, check_choice
from snpcvx._files import PathLike
from snpcvx._limits import check_rows
from snpcvx.simulation.evaluation import Evaluator, Model
from snpcvx.simulation.inputs import as_inputs
from snpcvx.simulation.runfile import RunFile
from snpcvx.simulation.runs import Runs
from snpcvx.simulation.samplers import SAMPLERS, draw


def resumable_generator(rng: Seed, store: PathLike | None, dim: int) -> np.random.Generator:
    """Return the generator for `rng`. Without one, the store's own seed draws the stored inputs again."""
    generator = as_generator(rng)
    if store is None:
        return generator
    file = RunFile.open(store, dim, int(rng) if isinstance(rng, int | np.integer) else None)
    return as_generator(file.seed) if rng is None else generator


def warn_of_failures(runs: Runs, stacklevel: int = 3) -> None:
    """Tell the caller of a public function how many runs failed, and why the first did."""
    if runs.failures:
        first = runs.failures[0]
        warnings.warn(
            f"{len(runs.failures):,} of {len(runs):,} runs failed, first row {first.row} with input "
            f"{list(first.input)} ({first.reason}). Their outputs are NaN and they widen every interval, "
            "unless failed= says what they mean; `failures` lists them.",
            SnpWarning,
            stacklevel=stacklevel,
        )


def _matched(proposal: Any, inputs: Any) -> Any:
    """Put a dict of proposals in the order of a dict of inputs."""
    if not (isinstance(proposal, Mapping) and isinstance(inputs, Mapping)):
        return proposal
    if set(proposal) != set(inputs):
        raise InputError(
            f"proposal names {list(proposal)}, but inputs names {list(inputs)}. Use the same keys."
        )
    return {key: _matched(proposal[key], each) for key, each in inputs.items()}


def simulate(
    model: Model,
    inputs: Any,
    n: int,
    sampler: str = "random",
    *,
    proposal: Any = None,
    rng: Seed = None,
    vectorized: bool = True,
    jobs: int = 1,
    executor: Workers | str | None = None,
    progress: bool = False,
    store: PathLike | None = None,
    batch: int | None = None,
    timeout: float | None = None,
) -> Runs:
    """Run a model on `n` draws of its inputs.

    Parameters
    ----------
    model : callable
        From (n, inputs) to (n, outputs), or to (n,) for one output. A dict's keys or a DataFrame's columns name
        the outputs. A random model should take a second parameter `rng`, without a default: it then gets a
        `numpy.random.Generator` for each run.
    inputs : distribution, or list or dict of distributions
        A frozen `scipy.stats.multivariate_normal`, a univariate SciPy distribution, a `Density`, or a list
        of these, which are independent. Uncertain parameters are more input columns. A dict names the inputs;
        the model still gets an array, with its columns in the dict's order.
    n : int
        The number of runs.
    sampler : {"random", "sobol", "lhs", "importance"}
        How the inputs are drawn. Except with "lhs", a larger `n` starts with the same points.
    proposal : distribution, or list or dict of distributions, optional
        Where "importance" draws 70 % of its runs; by default, a widened `inputs`. The rest come from `inputs`,
        which bounds the weights.
    rng : int or numpy.random.Generator, optional
        Seeds the draws of the inputs, and the model's `rng`. By default they are fresh.
    vectorized : bool
        If False, the model takes the (inputs,) of one run and returns a number or a vector.
    jobs : int
        The number of local processes; -1 uses every core.
    executor : concurrent.futures.Executor, distributed.Client or str, optional
        Used instead of local processes, and left open. Text is the address of a Dask scheduler.
    progress : bool
        Whether to report on standard error.
    store : path, optional
        A file that receives runs as they finish. Those that it holds already are not run again, unless they
        raised an error. A warning says if the model has changed since. `Runs.load` reads it.
    batch : int, optional
        The most runs to hand to the model, or to a worker, at once.
    timeout : float, optional
        The seconds that a run may take. A longer one is stopped, with any programs that it started, and fails.
        The model then runs in another process, even with one job.

    Returns
    -------
    Runs
        Runs that raise, exit, time out or return NaN or infinity are kept as NaN, and a warning counts them.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> snp.simulate(lambda x: x.sum(axis=1), [norm(0, 1), norm(2, 3)], 100, "sobol", rng=0)
    Runs(n=100, inputs=2, outputs=1)
    """
    n = as_count(n, "n", 1)
    check_rows(n)
    check_choice("sampler", sampler, SAMPLERS)
    law = as_inputs(inputs)
    options: dict[str, Any] = {"jobs": jobs, "progress": progress, "store": store, "batch": batch}
    with connected(executor) as workers:
        generator = resumable_generator(rng, store, law.dim)
        with Evaluator(
            model, vectorized=vectorized, executor=workers, timeout=timeout, rng=generator, **options
        ) as evaluator:
            points, ratios = draw(law, n, sampler, generator, _matched(proposal, inputs))
            outputs = evaluator(points, ratios)
    runs = Runs(points, outputs, ratios, evaluator.failures, evaluator.names, _origin="drawn")
    warn_of_failures(runs)
    return runs
