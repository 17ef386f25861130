"""`load_study`: the rows of a study that has been run."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike

if TYPE_CHECKING:
    import pandas as pd


def load_study(folder: PathLike) -> pd.DataFrame:
    """Return the rows of a study from its output folder.

    Nothing is run or written, so neither the study's samples nor its code are needed.

    Parameters
    ----------
    folder : path
        The `output` of `run_study`, from this or an earlier release.

    Returns
    -------
    pandas.DataFrame
        The table that `run_study` returned, to the last digit.

    Raises
    ------
    InputError
        If the folder is not a study's, is damaged, or holds no finished cell.

    Warns
    -----
    SnpWarning
        If the study has not finished. The table then has the cells that have.

    Examples
    --------
    >>> import tempfile
    >>> import snpcvx as snp
    >>> study = {
    ...     "kind": "box_probability",
    ...     "source": {"function": "numpy:exp", "inputs": {"mean": [0], "sd": 0.1}},
    ...     "box": {"lower": [0], "upper": [1]},
    ...     "sweep": {"samples": 50, "order": 2, "solver": "newton"},
    ... }
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     runs = snp.run_study(study, output=folder, jobs=1, progress=False)
    ...     snp.load_study(folder).equals(runs)
    True
    """
    from snpcvx.study import store
    from snpcvx.study.rows import runs_table, without_histories

    try:
        path = Path(folder)
    except TypeError:
        raise InputError(f"load_study takes the path of a folder, not {type(folder).__name__}.") from None
    cells, results = store.read(path)
    finished = [cell for cell in cells if results.of(cell)]
    if not finished:
        raise InputError(f"'{folder}' holds no finished cell. Run the study with this folder as its output.")
    if len(finished) < len(cells):
        warnings.warn(
            f"Only {len(finished):,} of the {len(cells):,} cells in '{folder}' have been run. "
            "Run the study again to finish it.",
            SnpWarning,
            stacklevel=2,
        )
    return without_histories(runs_table(finished, [results.of(cell) for cell in finished]))
