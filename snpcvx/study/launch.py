"""`run_study`: finding a study's settings, and handing them to the runner."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from snpcvx._files import PathLike
from snpcvx._limits import check_cells
from snpcvx.study.bundled import find_study
from snpcvx.study.cells import least_cells
from snpcvx.study.settings import Section, read_settings

if TYPE_CHECKING:
    import pandas as pd

    from snpcvx._cluster import Workers


def run_study(
    study: PathLike | Mapping[str, Any],
    *,
    output: PathLike | None = None,
    jobs: int | None = None,
    executor: Workers | str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run every cell of a study, and return one row for each run.

    Parameters
    ----------
    study : path, str or dict
        A TOML file, or the same settings as a dict. The files and modules that it names are looked for
        beside the file; for a dict, in the current folder. The paper's studies go by their names:
        ``"objective_gap"``, ``"lorenz_density"`` and ``"box_probability"``.
    output : path, optional
        A folder for ``runs.csv``, ``summary.md``, the LaTeX tables, the figures and the settings. Cells that
        it already holds are not run again, unless they failed. By default nothing is written.
    jobs : int, optional
        The number of processes, by default one a core. Timings aside, the rows do not depend on it.
    executor : concurrent.futures.Executor, distributed.Client or str, optional
        Runs the cells in place of local processes, and is left open. Text is the address of a Dask scheduler.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    pandas.DataFrame
        The coordinates and results of each run. `message` says why a stage failed or fell short. A cell that
        raised an exception has one row, with the `status` ``"failed"`` and the exception under `error`.

    Raises
    ------
    InputError
        If a setting is wrong, `output` holds the results of other settings, or the scheduler is out of reach.

    Warns
    -----
    SnpWarning
        If cells failed.

    See Also
    --------
    load_study : The same table, from `output`.

    References
    ----------
    .. [1] Liao, Oguri and Carpenter, "Data-Efficient Non-Gaussian Semi-Nonparametric Density Estimation for
           Nonlinear Dynamical Systems".

    Examples
    --------
    >>> import snpcvx as snp
    >>> study = {
    ...     "kind": "objective_gap",
    ...     "held_out": 100,
    ...     "source": {
    ...         "system": "lorenz",
    ...         "parameters": {"duration": 0.1},
    ...         "inputs": {"mean": [1, 1, 1], "sd": 1},
    ...     },
    ...     "sweep": {"samples": 50, "order": 2, "solver": "newton"},
    ... }
    >>> snp.run_study(study, jobs=1, progress=False)["branch"].tolist()
    ['positive', 'negative']
    """
    if isinstance(study, str | os.PathLike):
        study = find_study(study)
    settings = read_settings(study)
    home = Path.cwd() if isinstance(study, Mapping) else Path(os.path.abspath(study)).parent
    check_cells(least_cells(Section(settings)))

    # The runner's libraries take seconds to load, which a refusal should not wait for.
    from snpcvx.study.runner import run_settings

    return run_settings(settings, home, output, jobs, executor, progress)
