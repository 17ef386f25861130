"""Natural units for the variables of a cone form.

A solver's tolerances are absolute, so they mean something only where a step of 1 matters and no more. For a
position, the caller gives that step, as its deviation: that of a keep-out zone's noise, or for theta the
change of an orthonormal coefficient by 1. The constraints pass this unit on to the other variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from snpcvx._arrays import Indices, Mask, Vector
from snpcvx.solvers.cones.form import ConeForm, Cones

_REFITS = 4
"""How often to fit again with the small coefficients discounted. Each time, they become smaller still."""
_FAINT = 1e-3
"""The least weight of a coefficient. So faint a one decides a unit only where nothing else does."""
_OBJECTIVE = _FAINT**0.5
"""The weight of the objective's terms in the refits. They may be unequal on purpose, so they give way to the
constraints, but not to a faint coefficient."""
_RIDGE = 1e-12
"""Holds the units at 1 where nothing at all decides them, and is too weak to move any others."""


def row_groups(cones: Sequence[Cones], count: int) -> tuple[Indices, Vector]:
    """Return each row's group, and the power of its group's unit by which it may be divided.

    The rows of one cone form a group. A row that is in no cone has the power 0.
    """
    groups, powers = np.arange(count), np.zeros(count)
    for each in cones:
        groups[each.rows], powers[each.rows] = each.rows[0], 1
        if each.kind == "square":
            powers[each.rows[0]] = 2
    return groups, powers


def natural_units(form: ConeForm, deviations: Sequence[Vector]) -> tuple[Vector, Indices]:
    """Return each column's unit, and a label for the independent part of the problem to which it belongs.

    The units bring the coefficients as near to 1 as can be, by least squares in their logarithms (Curtis and
    Reid's scaling). A change of the user's units only shifts that fit, so the scaled problem stays the same. All
    positions are in one part; a part without any takes its units from its constants.
    """
    width, height = len(form.cost), len(form.offset)
    groups, powers = row_groups(form.cones, height)
    # The objective's cross terms tie variables together just as a constraint does.
    groups, powers = np.append(groups, height + np.arange(width)), np.append(powers, np.ones(width))
    entries = sparse.vstack([form.matrix, form.hessian], format="coo")
    rows, columns, sizes = entries.row.astype(np.intp), entries.col, np.abs(entries.data)
    used = (sizes > 0) & (powers[rows] > 0)
    rows, columns, sizes = rows[used], columns[used], sizes[used]

    # The unknowns are the logarithms of the units of the columns, the groups and each part's objective.
    count, fixed = width + len(groups), np.concatenate([np.zeros(0, np.intp), *form.positions])
    ends = np.append(columns, fixed[1:]), np.append(width + groups[rows], fixed[:-1])
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    parts = csgraph.connected_components(links, directed=False)[1]

    constants = np.flatnonzero(form.offset * powers[:height])
    constants = constants[~np.isin(parts[width + groups[constants]], parts[fixed])]
    curved = form.hessian.diagonal() > 0
    terms = np.where(curved, np.sqrt(np.abs(form.hessian.diagonal())), np.abs(form.cost))
    costly = np.flatnonzero(terms)

    def log_units(indices: Indices, factors: Vector | float = 1.0) -> Any:
        places, shape = (np.arange(len(indices)), indices), (len(indices), count + parts.max() + 1)
        return sparse.csr_array((factors * np.ones(len(indices)), places), shape=shape)

    equations = sparse.vstack(
        [
            log_units(columns) - log_units(width + groups[rows], powers[rows]),
            -log_units(width + groups[constants], powers[constants]),
            log_units(costly) - log_units(count + parts[costly], np.where(curved[costly], 0.5, 1.0)),
        ]
    )
    given = np.log(np.concatenate([sizes, np.abs(form.offset[constants]), terms[costly]]))
    known, weights = np.log(np.concatenate([np.zeros(0), *deviations])), np.ones(len(given))
    for _ in range(1 + _REFITS):
        logs = _least_squares(sparse.diags_array(weights) @ equations, -weights * given, fixed, known)
        scaled = (given + equations @ logs)[: len(rows)]
        weights[: len(rows)] = _importance(scaled, rows, np.isin(columns, fixed))
        weights[len(rows) + len(constants) :] = _OBJECTIVE
    return np.exp(logs[:width]), parts[:width]


def _importance(logs: Vector, rows: Indices, positional: Mask) -> Vector:
    """Return a weight for each coefficient of the constraints, from the logarithm of its scaled size.

    A row is a balance of its two largest terms, and a position follows whatever moves it most. Any smaller
    coefficient, such as a rounded zero or a weak thruster's, says little about its variable's unit.
    """
    order = np.lexsort((-logs, rows))
    first = np.searchsorted(rows[order], rows)
    reference = logs[order[first + (np.bincount(rows)[rows] > 1)]]
    moving = np.isin(rows, rows[positional]) & ~positional
    reference[moving], reference[positional] = logs[moving].max(initial=-np.inf), -np.inf
    return np.maximum(np.exp(np.minimum(logs - reference, 0)), _FAINT)


def _least_squares(matrix: Any, target: Vector, fixed: Indices, known: Vector) -> Vector:
    """Return the x that brings ``matrix @ x`` nearest to `target`, given that ``x[fixed] == known``."""
    x, free = np.zeros(matrix.shape[1]), np.setdiff1d(np.arange(matrix.shape[1]), fixed)
    x[fixed], matrix = known, matrix.tocsc()
    normal = matrix[:, free].T @ matrix[:, free] + _RIDGE * sparse.eye_array(len(free))
    x[free] = linalg.spsolve(normal.tocsc(), matrix[:, free].T @ (target - matrix @ x))
    return x
