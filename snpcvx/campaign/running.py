"""`run_campaign`: try one run, spend the budget, and write the results."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import numpy as np

from snpcvx._arrays import Vector
from snpcvx._cluster import Workers, connected
from snpcvx._errors import InputError
from snpcvx._files import PathLike
from snpcvx._parallel import Pool, as_jobs, reporting
from snpcvx._processes import Lost
from snpcvx._quiet import ignoring
from snpcvx.campaign.description import Campaign
from snpcvx.campaign.folder import STORE, Folder
from snpcvx.campaign.laws import check_name
from snpcvx.campaign.layout import Layout, failure
from snpcvx.campaign.outputs import Interrupted, Output, Readings, Unreadable
from snpcvx.campaign.report.doubts import Doubts
from snpcvx.campaign.resampling import ROOM, times_of
from snpcvx.campaign.results import CampaignResult, finish
from snpcvx.campaign.simulator import Model, Simulator, medians, record_of
from snpcvx.propagation.propagating import spend
from snpcvx.propagation.result import Propagation, setting_behind
from snpcvx.propagation.spending import Spending
from snpcvx.simulation.evaluation import Evaluator
from snpcvx.simulation.outcomes import Returned
from snpcvx.simulation.runfile import RunFile
from snpcvx.surrogates.choice import FEWEST_RUNS

_ENDLESS = 1e9
_TOLD_OTHERWISE = "The model has changed since"
"""The folder's own record decides that, and knows that a new time-out or a moved folder changes no result."""


@contextmanager
def _workers(
    simulator: Simulator, folder: Folder, jobs: int, executor: Workers | str | None
) -> Iterator[dict[str, Any]]:
    """Yield the options of an `Evaluator`. Threads are enough to wait for programs, and start at no cost."""
    with ExitStack() as stack:
        workers = stack.enter_context(connected(executor))
        if workers is None and jobs != 1 and not simulator.is_function:
            from joblib import cpu_count

            workers = stack.enter_context(ThreadPoolExecutor(cpu_count() if jobs == -1 else jobs))
        # A function is stopped with its process, so all its attempts share their time. With any time at all it gets
        # a process of its own, whose crash does not end the campaign.
        timeout = (simulator.timeout or _ENDLESS) * (simulator.retries + 1) if simulator.is_function else None
        try:
            yield {"executor": workers, "jobs": jobs, "timeout": timeout}
        except BaseException:
            folder.give_up()
            raise


_Laid = tuple[Layout, Returned]


def _laid_out(
    known: Layout | None, outputs: tuple[Output, ...], times: Vector | None, readings: Readings
) -> _Laid:
    """Return the layout that a run's outputs fit, unless one is `known`, and their row in it."""
    layout = known or Layout(
        outputs or tuple(map(Output, readings)),
        times_of(readings, ROOM) if times is None else times,
        times is None,
    )
    return layout, layout.row(readings)


def _tried(
    task: Callable[[Vector], _Laid | Unreadable], options: dict[str, Any], point: Vector
) -> _Laid | Unreadable:
    seconds = None if options["timeout"] is None else partial(_constant, options["timeout"])
    with closing(Pool(task, executor=options["executor"], seconds=seconds, own_threads=True)) as pool:
        found = dict(pool.completed([point]))[0]
    return Interrupted(found.reason) if isinstance(found, Lost) else found


def _constant(seconds: float, _: object) -> float:
    return seconds


def _check(campaign: Campaign, layout: Layout) -> None:
    """Check what could not be known of the outputs before a run."""
    for output in layout.outputs:
        check_name(campaign.settings.section("outputs", {}), output.name, campaign.names)
    campaign.zones(layout.outputs, layout.times)
    campaign.check_size(layout.times)


def _trial(
    campaign: Campaign, simulator: Simulator, folder: Folder, options: dict[str, Any], known: Layout | None
) -> Layout:
    """Make the first run alone, and store it. If it fails, the inputs' medians show whether every run would."""
    use = partial(_laid_out, known, campaign.outputs, campaign.times)
    task, point = partial(simulator.run, run=0, folder=folder, use=use), campaign.first_point()
    first = _tried(task, options, point)
    sound = _tried(task, options, medians(campaign)) if isinstance(first, Unreadable) else first
    if isinstance(sound, Unreadable):
        raise InputError(
            f"The first run failed, and so did one at the inputs' medians, so nothing more was run. Correct the "
            "campaign or its files; a command's folder holds only those under templates and files. "
            f"In '{folder.path}', the second failed thus: {sound}"
        )
    layout = sound[0]
    if known is None:
        _check(campaign, layout)
        folder.begin(simulator.identity, layout)
    outcome = failure(str(first)) if isinstance(first, Unreadable) else first[1]
    record = record_of(0, point, outcome)._replace(raised=isinstance(first, Interrupted))
    RunFile.open(folder.path / STORE, len(point), campaign.seed).append([record], outcome.names)
    return layout


def _layout(
    campaign: Campaign, simulator: Simulator, folder: Folder, options: dict[str, Any], retry_failed: bool
) -> Layout:
    if (record := folder.earlier(simulator.identity)) is None:
        return _trial(campaign, simulator, folder, options, None)
    times = None if record["times"] is None else np.array(record["times"], dtype=float)
    layout = Layout(campaign.outputs or tuple(map(Output, record["outputs"])), times, campaign.times is None)
    _check(campaign, layout)
    begun = folder.holds(campaign.first_point())
    if retry_failed:
        folder.forget_failures()
    return layout if begun else _trial(campaign, simulator, folder, options, layout)


def _spent(campaign: Campaign, layout: Layout, evaluator: Evaluator) -> tuple[Spending, Propagation]:
    zone = campaign.zones(layout.outputs).get(campaign.focus) if campaign.focus else None
    columns = [layout.summary[name] for name in (zone.columns if zone else layout.summary)]
    spending = Spending(campaign.law, evaluator, campaign.budget, campaign.generator(), columns)
    if layout.states and zone is None and campaign.budget >= FEWEST_RUNS:
        spending.begin_with_repeat()
    return spending, spend(
        spending, zone.region if zone else None, campaign.tolerance, random=False, failed=campaign.failed
    )


def run_campaign(
    path: PathLike,
    output: PathLike | None = None,
    *,
    jobs: int = 1,
    executor: Workers | str | None = None,
    progress: bool = False,
    retry_failed: bool = False,
) -> CampaignResult:
    """Run a campaign, or resume it, and write its report.

    Parameters
    ----------
    path : path-like
        The campaign's TOML file: its inputs, simulator, outputs and regions.
    output : path-like, optional
        The folder for ``report.html``, ``runs.csv``, ``model.json`` and the store of runs. By default it lies beside
        the file, and has its name with ``-results`` added.
    jobs : int
        The number of runs to make at once; -1 is one for each core.
    executor : concurrent.futures.Executor, distributed.Client or str, optional
        Used instead of this machine's cores, and left open. Text is the address of a Dask scheduler.
    progress : bool
        Whether to report on standard error.
    retry_failed : bool
        Whether to make the stored runs that failed again, as after an outage.

    Returns
    -------
    CampaignResult
        The probability of each of the `regions`, and the `propagation` and `tube` behind them.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import snpcvx as snp
    >>> text = '''
    ... budget = 12
    ... inputs.x = { distribution = "norm" }
    ... simulator.command = ["echo", "y = {{ 2 * x }}"]
    ... outputs.y = { pattern = 'y = (.+)' }
    ... regions.low = { upper = [2], lower = [-inf] }
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "echo.toml")).write_text(text)
    ...     result = snp.run_campaign(path)
    >>> round(result.regions["low"].value, 3)
    0.841
    """
    jobs, doubts = as_jobs(jobs), Doubts()
    with doubts.gathering(stacklevel=2):
        simulator = Simulator.read(campaign := Campaign.read(path))
    with doubts.gathering(stacklevel=2), Folder.claimed(campaign.folder(output)) as folder:
        with _workers(simulator, folder, jobs, executor) as options, ignoring(_TOLD_OTHERWISE):
            layout = _layout(campaign, simulator, folder, options, retry_failed)
            options |= {"store": folder.path / STORE, "rng": campaign.generator(), "numbered": True}
            with (
                reporting("Runs" if progress else None, campaign.budget) as advance,
                Evaluator(
                    Model(simulator, layout, folder), vectorized=False, advance=advance, **options
                ) as model,
            ):
                spending, aimed = _spent(campaign, layout, model)
        _, rows, weights = spending.whole_state()
        made = rows, weights, model.failures, setting_behind(aimed)
        return finish(campaign, layout, folder, *made, doubts, known=aimed)
