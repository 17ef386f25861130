"""Which inputs matter, as bars."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from snpcvx._arrays import as_count
from snpcvx._errors import InputError, check_choice
from snpcvx.plots.densities import DENSITY_COLOUR, new_axes

if TYPE_CHECKING:
    import pandas as pd

_BARS = (("total", "total: with interactions", DENSITY_COLOUR), ("first", "first order: alone", "#8fc1e8"))
_NEEDED = {"output", "input", *(index + end for index, _, _ in _BARS for end in ("", "_low", "_high"))}
_THICKNESS = 0.38
_LONGEST_LABEL = 32
"""A group of many inputs has a name that would squeeze the bars, so it is cut to so many characters."""


def plot_sensitivity(
    indices: pd.DataFrame, ax: Axes | None = None, *, output: str | None = None, most: int = 15
) -> Axes:
    """Draw one output's total and first-order Sobol indices with their intervals, the largest on top.

    Parameters
    ----------
    indices : pandas.DataFrame
        From `Propagation.sensitivity`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    output : str, optional
        The output to show, if there are several.
    most : int
        The most inputs to show. The axis says how many are left out.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> result = snp.propagate(lambda x: x[:, 0] + 2 * x[:, 1], {"a": norm(), "b": norm()}, budget=20)
    >>> ax = snp.plots.plot_sensitivity(result.sensitivity(), Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['b', 'a']
    """
    if not _NEEDED.issubset(getattr(indices, "columns", ())) or not len(indices):
        raise InputError(
            "A sensitivity plot needs the table from result.sensitivity(), with all its columns."
        )
    most, outputs = as_count(most, "most", 1), list(dict.fromkeys(indices["output"]))
    if output is None and len(outputs) > 1:
        raise InputError(f"The indices are of several outputs. Choose one, as with output={outputs[0]!r}.")
    output = outputs[0] if output is None else output
    check_choice("output", output, outputs)
    rows = indices[indices["output"] == output].sort_values("total", ascending=False, kind="stable")
    if rows["total"].isna().all():
        raise InputError(f"The output {output!r} is constant, so it has no indices. Choose another.")
    shown, ax = rows.head(most), ax or new_axes()
    places, handles = np.arange(len(shown)), []
    for side, (index, label, colour) in zip((-1, 1), _BARS, strict=True):
        low, high, heights = shown[f"{index}_low"], shown[f"{index}_high"], places + side * _THICKNESS / 2
        handles.append(ax.barh(heights, shown[index], _THICKNESS, color=colour, label=label))
        whiskers = ax.errorbar(
            (low + high) / 2,
            heights,
            xerr=(high - low) / 2,
            fmt="none",
            color="#d55e00",
            capsize=2.5,
            label="interval",
        )
    labels = [
        name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…" for name in shown["input"]
    ]
    ax.set_yticks(places, labels, parse_math=False)
    ax.set_xlabel(f"share of the variance of {output}", parse_math=False)
    if len(rows) > most:
        ax.set_ylabel(f"the {most} largest of {len(rows)}")
    ax.set(xlim=(0, None), ylim=(len(shown) - 0.4, -0.6))
    ax.legend(
        handles=[*handles, whiskers],
        loc="lower right",  # Long names narrow the axes, and leave room above them on the left.
        bbox_to_anchor=(1, 1),
        ncols=3,
        fontsize=8,
        frameon=False,
    )
    return ax
