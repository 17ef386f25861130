"""A density's marginals held against the samples, one column at a time."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from snpcvx._errors import SnpWarning
from snpcvx.density import Density
from snpcvx.density.samples import shown_names
from snpcvx.estimation.tally import Tally
from snpcvx.estimation.ties import largest_pile, lattice_step

MISFIT = "A smooth density cannot follow every column"

_FALSE_ALARM = 1e-3
"""The chance that a right density fails each test. It is small because a table has many columns."""
_HARMLESS = 0.01
"""A misfit of less probability than this is not reported, however many samples prove it."""
_NOTABLE_PILE, _SURE_PILE = 0.05, 5
"""A pile is reported from this share of the weight, in so many samples; fewer coincide in any resampling."""
_LEVELS = np.linspace(0, 1, 101)
"""The distance is measured at these quantiles of the samples, which finds it to within `_HARMLESS`."""


class Check(NamedTuple):
    """One row of `Answers.check`."""

    output: str
    ok: bool
    distance: float
    limit: float
    beyond: float
    pile: float
    note: str


def check_column(name: str, line: Density | None, tally: Tally, *, shape: bool = True) -> Check:
    """Compare a 1-D density with a tally of one column. Without `shape`, only piles count against it."""
    column, weights, size = tally.outputs[:, 0], tally.weights, tally.independent.size
    limit = max(float(special.kolmogi(_FALSE_ALARM) / np.sqrt(size)), _HARMLESS)
    if line is None:
        return Check(name, False, np.nan, limit, np.nan, 1.0, "is constant, so it has no density")
    values, group = np.unique(column, return_inverse=True)
    below = np.append(0, np.cumsum(np.bincount(group, weights)))
    rows = np.union1d(np.searchsorted(below[1:-1], _LEVELS), len(values) - 1)
    fitted = line.cdf(values[rows])
    distance = float(np.maximum(fitted - below[rows], below[rows + 1] - fitted).max())
    beyond = float(max(fitted[0], 1 - fitted[-1]))
    value, pile, count = largest_pile(column, weights, tally.repeats)
    notes = []
    if pile >= _NOTABLE_PILE and (step := lattice_step(column)):
        notes.append(f"moves in steps of {step:g}")
    elif pile >= _NOTABLE_PILE and count >= _SURE_PILE:
        notes.append(f"is exactly {value:g} in {100 * pile:.0f} % of the rows")
    elif shape and distance > limit:
        notes.append(f"differs from the density by up to {distance:.2g} in probability")
    elif shape and beyond > max(-np.log(_FALSE_ALARM) / size, _HARMLESS):
        notes.append(f"stays within a range that leaves out {100 * beyond:.1f} % of the density on one side")
    return Check(name, not notes, distance, limit, beyond, pile, "".join(notes))


def check_density(density: Density, tally: Tally, *, shape: bool = True) -> list[Check]:
    return [
        check_column(name, density.marginal(j), tally.succeeded.marginal([j]), shape=shape)
        for j, name in enumerate(shown_names(density.names, density.dim))
    ]


def warn_of_misfits(checks: Iterable[Check], stacklevel: int) -> None:
    if notes := [f"{check.output!r} {check.note}" for check in checks if not check.ok]:
        warnings.warn(
            f"{MISFIT}: {'; '.join(notes)}. The result's own probability and "
            "quantile allow for that, but the density's do not. See check().",
            SnpWarning,
            stacklevel=stacklevel + 1,
        )
