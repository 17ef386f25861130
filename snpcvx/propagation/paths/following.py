"""`propagate_paths` and `analyse_paths`: the distribution of whole paths from a limited number of runs."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Array, Matrix, Seed, Vector, as_count, frozen
from snpcvx._cluster import Workers, connected
from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike
from snpcvx._limits import check_path_size, check_rows
from snpcvx.density.samples import as_names, by_row_label
from snpcvx.propagation.analysing import given_inputs, setting_of
from snpcvx.propagation.learning import Setting
from snpcvx.propagation.paths.emulator import Emulator, noise_in
from snpcvx.propagation.paths.tube import Tube
from snpcvx.propagation.spending import Spending, guide_to, spend_evenly, varying_inputs
from snpcvx.simulation.evaluation import Evaluator, Failure, Model
from snpcvx.simulation.noise import takes_rng
from snpcvx.simulation.paths import PathRows, as_paths, as_times, lengths_of
from snpcvx.simulation.runs import Runs
from snpcvx.simulation.simulating import resumable_generator, warn_of_failures
from snpcvx.surrogates.choice import FEWEST_RUNS
from snpcvx.surrogates.surrogate import Surrogate


def last_states(paths: Array) -> Matrix:
    return paths[np.arange(len(paths)), lengths_of(paths) - 1]


def _guide(layout: PathRows, spending: Spending) -> Surrogate | None:
    """Probe the tails only if the last states are smooth. Otherwise the runs may have to be counted."""
    if not np.isfinite(rows := spending.state()[1]).any():
        return None
    paths = layout.paths(rows)
    return None if noise_in(paths, spending.state()[0].inputs) else guide_to(last_states(paths), spending)


def tube_of(runs: Runs, paths: Array, times: Vector, setting: Setting) -> Tube:
    lengths = lengths_of(paths)[~runs.failed]
    if len(lengths) > 1 and lengths.min() == lengths.max() < len(times):
        warnings.warn(
            f"Every path ends after {lengths[0]:,} of the {len(times):,} times. Check that the model reports a state "
            "for each of the times, the first and the last included.",
            SnpWarning,
            stacklevel=3,
        )
    return Tube(Emulator.of(runs, frozen(paths), times, setting), tuple(range(paths.shape[2])))


def propagate_paths(
    model: Model,
    inputs: Any,
    budget: int = 100,
    times: ArrayLike | None = None,
    *,
    rng: Seed = 0,
    vectorized: bool = True,
    jobs: int = 1,
    executor: Workers | str | None = None,
    progress: bool = False,
    store: PathLike | None = None,
    batch: int | None = None,
    timeout: float | None = None,
) -> Tube:
    """Find the distribution of a model's whole paths, calling it on at most `budget` points.

    Each path shows every short step of the dynamics, which can be learnt where the long, chaotic map cannot. Three
    forms are tested on held-out paths: one step for all times, a step for each time, and a surrogate of the paths'
    principal components. Many cheap paths are rolled out by the best. If it earns no trust, the runs are counted.

    Parameters
    ----------
    model : callable
        From (n, inputs) to (n, len(times), states), or to (n, len(times)) for one state. A dict of such arrays names
        the states. A path that ends early, as at an impact, is NaN from then on, or is a shorter entry of a list.
    inputs : distribution, or list or dict of distributions
        As for `propagate`: uncertain initial states and parameters alike.
    budget : int
        The most runs of the model, at least 2. From 8 on, one of them repeats another, to find any process noise.
    times : array_like
        The increasing times at which the paths are reported, which may be uneven. A model from the `paths` method
        of `snpcvx.systems` knows its own.
    rng : int, numpy.random.Generator or None
        Seeds the points that are run and the cheap paths.
    vectorized : bool
        If False, the model takes the (inputs,) of one run and returns its path, with a row for each time.
    jobs : int
        The number of local processes; -1 uses every core.
    executor : concurrent.futures.Executor, distributed.Client or str, optional
        Used instead of local processes, as for `propagate`.
    progress : bool
        Whether to report on standard error.
    store : path, optional
        A file that receives paths as they finish, from which an interrupted call resumes.
    batch : int, optional
        The most runs to hand to the model, or to a worker, at once.
    timeout : float, optional
        The seconds that a run may take. A longer one is stopped, and fails.

    Returns
    -------
    Tube
        The distribution `at` any of the times, `quantiles` along them, and the `probability` of entering a region.

    References
    ----------
    Luchtenburg, Brunton and Rowley, "Long-time uncertainty propagation using generalized polynomial chaos and flow
    map composition", 2014.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> times = np.linspace(0, 2, 11)
    >>> decay = snp.systems.from_ode(lambda t, x: -x, 2, vectorized=True).paths(times)
    >>> tube = snp.propagate_paths(decay, norm(1, 0.1), budget=20, times=times)
    >>> round(tube.at(2.0).quantile(0.5).value, 3)  # exp(-2)
    0.135
    """
    law, own = varying_inputs(inputs), getattr(model, "reported_times", None)
    check_rows(budget := as_count(budget, "The budget", 2))
    if times is None and own is None:
        raise InputError("The paths need their times. Pass times=, with one for each row of a path.")
    own = None if own is None else np.abs(own)  # A backward run is reported by the time elapsed.
    reported = as_times(own if times is None else times)  # type: ignore[arg-type]
    if own is not None and not (len(own) == len(reported) and np.allclose(own, reported, 1e-6, 0)):
        raise InputError(
            "The model reports its paths at other times than those given. Pass the same to both."
        )
    check_path_size(budget, len(reported), 1)
    layout, random = PathRows(tuple(reported.tolist())), takes_rng(model)
    options: dict[str, Any] = {"jobs": jobs, "progress": progress, "store": store, "batch": batch}
    with connected(executor) as workers:
        generator = resumable_generator(rng, store, law.dim)
        options |= {"timeout": timeout, "rng": generator, "retry": False, "reader": layout}
        with Evaluator(model, vectorized=vectorized, executor=workers, **options) as evaluator:
            if evaluator.stores_outputs(law.dim):
                layout.states(evaluator.names)
            spending = Spending(law, evaluator, budget, generator)
            if random or budget < FEWEST_RUNS:
                spending.run_plain(budget)
            else:
                spending.begin_with_repeat()
                spend_evenly(spending, partial(_guide, layout))
    points, rows, weights = spending.state()
    if not np.isfinite(rows[weights > 0]).any():
        raise InputError(
            f"No run gave a path; the first {evaluator.failures[0].reason}. A path must be finite from its first "
            "time to its end."
        )
    paths, names = layout.paths(rows), layout.states(evaluator.names)
    runs = Runs(points.inputs, last_states(paths), weights, evaluator.failures, names, _origin="drawn")
    warn_of_failures(runs)
    return tube_of(runs, paths, reported, Setting(points, law, int(generator.integers(2**63)), random=random))


def analyse_paths(
    inputs: ArrayLike,
    paths: Any,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    distribution: Any = None,
    names: Sequence[str] | None = None,
    rng: Seed = 0,
) -> Tube:
    """Find the distribution of a model's paths from runs already made, as `propagate_paths` would.

    Parameters
    ----------
    inputs : array_like, shape (n, inputs) or (n,)
        One row a run, as for `analyse`.
    paths : array_like, shape (n, len(times), states) or (n, len(times))
        Or a dict of such arrays, which names the states; or a list of one array or DataFrame a run. A path that ends
        early is NaN from then on, or is a shorter entry of the list. One that is NaN anywhere else is a failed run.
    times : array_like
        The increasing times at which the paths are reported.
    weights : array_like, shape (n,), optional
        Importance weights, one a run, on any scale.
    distribution : distribution, or list or dict of distributions, optional
        The law of the inputs, as for `analyse`. Without it, intervals are those of counting.
    names : sequence of str, optional
        The names of the states.
    rng : int, numpy.random.Generator or None
        Seeds the cheap paths.

    Returns
    -------
    Tube
        The distribution `at` any of the times, `quantiles` along them, and the `probability` of entering a region.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> x, times = np.random.default_rng(0).normal(size=(30, 1)), np.linspace(0, 2, 5)
    >>> tube = snp.analyse_paths(x, x + times, times, distribution=norm())
    >>> round(tube.probability(snp.Box([2], [None])).value, 2)
    0.5
    """
    reported, (given, law) = as_times(times), given_inputs(inputs, weights, distribution)
    values, labels = as_paths(_by_run(paths, inputs), given.given_rows, len(reported))
    check_path_size(*values.shape)
    values, labels = values[given.rows], as_names(labels if names is None else names, values.shape[2])
    if (failed := lengths_of(values) == 0).all():
        raise InputError(
            "No path is finite from its first time to its end. Leave out the states that are empty."
        )
    failures = tuple(
        Failure(row, tuple(given.points[row].tolist()), "its path is not finite, or has a gap")
        for row in np.flatnonzero(failed).tolist()
    )
    setting, origin = setting_of(given, law, rng)
    runs = Runs(given.points, last_states(values), given.weights, failures, labels, _origin=origin)
    warn_of_failures(runs)
    return tube_of(runs, values, reported, setting)


def _by_run(paths: Any, inputs: Any) -> Any:
    """Match the rows of pandas objects, each a state with a column for each time, to those of the inputs."""
    if isinstance(paths, Mapping):
        return {key: _by_run(each, inputs) for key, each in paths.items()}
    return by_row_label(paths, inputs, "paths", "inputs")
