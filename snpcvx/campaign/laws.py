"""A campaign's inputs: their distributions, and the correlations among them."""

from typing import Any

import numpy as np
from scipy import stats

from snpcvx._arrays import Matrix
from snpcvx._errors import InputError, check_choice
from snpcvx.simulation.copula import CorrelatedLaw
from snpcvx.simulation.inputs import InputLaw, as_inputs
from snpcvx.study.settings import Section
from snpcvx.study.sources import read_law
from snpcvx.tables.entries import folded

RESERVED = ("run", "weight", "kind", "failure")
"""The other columns of the table of runs."""


def check_name(section: Section, name: str, taken: list[str]) -> None:
    """Refuse a name that a table's reader would take for another."""
    for other in (each for each in (*RESERVED, *taken) if folded(each) == folded(name)):
        raise InputError(
            f"{section.place(name)} would share its column with {other!r}. Give it another name."
        )
    if not name.strip():
        raise InputError(f"[{section.name}] has an empty name. Give it one.")


def read_inputs(settings: Section) -> InputLaw:
    inputs, laws = settings.section("inputs"), dict[str, Any]()
    for name, given in inputs.values.items():
        check_name(inputs, name, list(laws))
        if not isinstance(given, dict):
            raise InputError(
                f'{inputs.place(name)} must be a table, such as {{ distribution = "norm", loc = 1, scale = 0.1 }}. '
                "Write a fixed value into the deck itself."
            )
        laws[name] = read_law(inputs.section(name), (stats.rv_continuous, stats.rv_discrete))
    if not laws:
        raise InputError("The campaign has no inputs. Give each a line under [inputs].")
    law, pairs = as_inputs(laws), settings.section("correlations", {})
    return CorrelatedLaw(law.parts, law.names, _mixing(pairs, list(laws))) if pairs.values else law


def _mixing(pairs: Section, names: list[str]) -> Matrix:
    matrix = np.where(np.eye(len(names)), 1.0, np.nan)
    for first in pairs.allow(names).values:
        for second in (row := pairs.section(first)).values:
            check_choice(f"input in {row.name}", second, [name for name in names if name != first])
            i, j, value = names.index(first), names.index(second), row.number(second)
            if not -1 < value < 1:
                raise InputError(f"{row.place(second)} must lie strictly between -1 and 1, not {value:g}.")
            if matrix[i, j] != value and not np.isnan(matrix[i, j]):
                raise InputError(f"The correlation of {first} and {second} is given twice. Leave one out.")
            matrix[i, j] = matrix[j, i] = value
    try:
        return np.linalg.cholesky(np.nan_to_num(matrix))
    except np.linalg.LinAlgError:
        raise InputError(
            "No inputs can have all these correlations at once. Pairs that are not listed have 0, so list those that "
            "the others imply, or weaken some."
        ) from None
