"""Keep-out zones in a user's cvxpy problem: checking the request, and reporting how it ended."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Vector, as_count, as_finite, as_fraction
from snpcvx._errors import InputError, SnpWarning
from snpcvx.risk.chance import as_position
from snpcvx.risk.descent import Descent
from snpcvx.risk.zone import KeepOut
from snpcvx.solvers.cones.form import ConeForm
from snpcvx.solvers.solution import Status


@dataclass(frozen=True, eq=False)
class KeepOutSolution:
    """What `solve_keep_out` found. The problem's variables hold the design described here, or None if there is none.

    Attributes
    ----------
    status : Status
        ``optimal``: a local optimum. ``inaccurate``: the best design found that meets the risks, which may be
        short of the optimum. ``failed``: none that meets them was found, and this is the last one tried, if any.
        ``infeasible``: there is no design even without the zones.
    objective : float
        The objective at the design; infinite if there is none.
    points : tuple of ndarray
        The value of each zone's expression; empty if there is no design.
    probabilities : tuple of float
        The chance of entering each zone; empty if there is no design.
    iterations : int
        How many steps were begun, each with the zones linearised afresh.
    message : str
        Why the status is not ``optimal``, and what to do. Empty if it is.
    """

    status: Status
    objective: float
    points: tuple[Vector, ...]
    probabilities: tuple[float, ...]
    iterations: int
    message: str = ""


def _as_zones(zones: Any) -> tuple[list[Any], list[KeepOut]]:
    pairs = list(zones) if np.iterable(zones) else [zones]
    for index, pair in enumerate(pairs):
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], KeepOut)):
            raise InputError(f"Zone {index} is not a pair. Give the zones as [(expression, KeepOut), ...].")
    positions = [as_position(x, zone.noise.dim) for x, zone in pairs]
    for index, x in enumerate(positions):
        if not x.is_affine():
            raise InputError(f"The expression of zone {index} is not affine. Linearise it first.")
    return positions, [zone for _, zone in pairs]


def solve_keep_out(
    problem: Any,
    zones: Sequence[tuple[Any, KeepOut]],
    *,
    start: Sequence[ArrayLike] | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 50,
    solver: str = "CLARABEL",
) -> KeepOutSolution:
    """Solve a convex problem while keeping out of some zones, by linearising them again and again.

    The design does not depend on the units of the objective, the variables or the positions.

    Parameters
    ----------
    problem : cvxpy.Problem
        Everything but the zones. It must be bounded without them.
    zones : sequence of (affine cvxpy expression, KeepOut)
        Each position, and the zone that it must avoid. Each pair is allowed its zone's whole risk.
    start : sequence of array_like, optional
        For each pair, the point of the first linearisation, which chooses the side on which to pass. By
        default, the optimum without the zones.
    tolerance : float
        The relative excess of risk allowed. Also the last change of the objective, relative to the cost of
        keeping one more deviation of the noise away from the zones, or to their whole cost if that is less.
    max_iterations : int
        The most steps to take. The trials that check or lengthen a step are not counted.
    solver : str
        The cvxpy solver. One that is not installed is an `InputError`.

    Returns
    -------
    KeepOutSolution
        With an `SnpWarning` that repeats its message if it is ``inaccurate`` or ``failed``. A solver's error
        ends in one of those, and is not raised.

    Examples
    --------
    The lowest x that falls below 0 with a chance of at most 2.5 % is 1.96 deviations up.

    >>> import cvxpy as cp
    >>> import snpcvx as snp
    >>> x, noise = cp.Variable(), snp.Density.from_coefficients([[2]], [0.0])
    >>> zone = snp.KeepOut(snp.HalfSpace([1], 0), noise, risk=0.025)
    >>> found = snp.solve_keep_out(cp.Problem(cp.Minimize(x), [x >= -1]), [(x, zone)])
    >>> print(found.status, round(found.objective, 2))
    optimal 1.96
    """
    import cvxpy as cp

    from snpcvx.risk.installed import check_installed

    if not isinstance(problem, cp.Problem) or not problem.is_dcp():
        raise InputError("The problem must be a cvxpy.Problem that is convex by cvxpy's rules.")
    positions, demands = _as_zones(zones)
    tolerance = as_fraction(tolerance, "The tolerance")
    max_iterations = as_count(max_iterations, "max_iterations", 1)
    check_installed(solver)
    known = {v.id for v in problem.variables()}
    if any(v.id not in known for x in positions for v in x.variables()):
        raise InputError("A zone's expression has a variable that the problem lacks. Constrain it there.")
    if start is not None and (not np.iterable(start) or len(start) != len(demands)):
        raise InputError(f"start must list one point for each of the {len(demands)} zones.")
    if start is not None:
        start = [as_finite(v, "A zone's point", x.shape) for v, x in zip(start, positions, strict=True)]

    form = ConeForm(problem, positions)
    descent = Descent(form, demands, tolerance, solver)
    status, design, message = descent.run(start, max_iterations)
    if design is None:
        form.clear()
        found = KeepOutSolution(status, np.inf, (), (), descent.iterations, message)
    else:
        form.write(design.optimum.x, design.optimum.duals)
        objective = float(problem.objective.value)
        found = KeepOutSolution(status, objective, design.points, design.chances, descent.iterations, message)
    if status in (Status.inaccurate, Status.failed):
        warnings.warn(message, SnpWarning, stacklevel=2)
    return found
