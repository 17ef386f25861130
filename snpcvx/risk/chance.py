"""Linear chance constraints under additive noise, as cvxpy constraints."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from snpcvx._arrays import Vector, as_finite, as_fraction
from snpcvx._errors import InputError, check_choice
from snpcvx.density import Density, HalfSpace, Polytope
from snpcvx.density.regions import check_region

_RESERVED = 1e-3
"""The part of the risk that the faces keep between them, however far away they are."""
_KNOTS = 48
_STEPS = 64


def check_noise(noise: Any) -> None:
    if not isinstance(noise, Density):
        raise InputError(
            f"The noise must be a Density, not {type(noise).__name__}. Get one from fit, estimate or "
            "propagate, and pass the result's .density."
        )


def as_expression(value: Any, what: str) -> Any:
    """Return a cvxpy expression, given one, a list of scalar ones, or finite numbers."""
    import cvxpy as cp

    if isinstance(value, cp.Expression):
        return value
    if isinstance(value, list | tuple) and any(isinstance(entry, cp.Expression) for entry in value):
        return cp.hstack(list(value))
    return cp.Constant(as_finite(value, what, (None,) * np.asarray(value, dtype=object).ndim))


def as_position(x: Any, dim: int, *, rows: bool = False) -> Any:
    """Return `x` as an expression of shape ``(dim,)``, or ``(n, dim)`` if `rows` are allowed."""
    x = as_expression(x, "x")
    if x.shape == () and dim == 1:
        return x.flatten(order="C")
    if x.shape[-1:] != (dim,) or x.ndim > 1 + rows:
        raise InputError(
            f"The noise is {dim}-D, so x must have shape ({dim},){f' or (n, {dim})' * rows}, not {x.shape}. "
            "Index or reshape x, or take a marginal of the noise."
        )
    return x


def _slack(x: Any, normal: Vector, bound: Any) -> Any:
    slack = bound - x @ normal
    if not slack.is_concave():
        raise InputError(
            "The constraint is not convex by cvxpy's rules. Make x affine and the bound concave."
        )
    return slack


def chance_constraint(x: Any, normal: ArrayLike, bound: Any, noise: Density, risk: float) -> Any:
    """Return the cvxpy constraint ``P(normal'(x + w) > bound) <= risk``, for ``w ~ noise``.

    It is exact, and linear: ``normal'x + q <= bound``, where ``normal'w`` exceeds ``q`` with chance `risk`.

    Parameters
    ----------
    x : cvxpy expression, shape (d,) or (n, d)
        A scalar will do in one dimension. Each of n rows is allowed the whole risk.
    normal : array_like, shape (d,)
        The direction out of the allowed half-space.
    bound : float or cvxpy expression
        One bound, or one for each row of `x`.
    noise : Density
        The law of the error w, in d dimensions.
    risk : float
        Strictly between 0 and 1.

    Returns
    -------
    cvxpy.Constraint
        One linear inequality for each row of `x`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import snpcvx as snp
    >>> x, noise = cp.Variable(), snp.Density.from_coefficients([[2]], [0.0])
    >>> limit = snp.chance_constraint(x, 1, 0, noise, risk=0.01)
    >>> round(float(cp.Problem(cp.Maximize(x), [limit]).solve()), 3)
    -2.326
    """
    check_noise(noise)
    risk = as_fraction(risk, "The risk")
    as_finite(normal, "The normal", (noise.dim,))
    check_region(face := HalfSpace(normal, 0), noise.dim, noise.names)
    x, bound = as_position(x, noise.dim, rows=True), as_expression(bound, "The bound")
    if bound.size != 1 and bound.shape != x.shape[:-1]:
        raise InputError(
            f"The bound has shape {bound.shape} and x {x.shape}. Give one bound, or one for each row of x. "
            "For several faces, use joint_chance_constraint."
        )
    return _slack(x, face.normal, bound) >= float(noise.transform(face.normal).isf(risk))


def _tail_bound(slack: Any, line: Density, risk: float, least: float) -> tuple[Any, float]:
    """Return a convex bound on ``line.sf(slack) / risk``, and the slack from which on it holds.

    The bound is ``least`` plus a non-negative sum of hinges. A tail with bumps is not convex, so chords between
    its points could pass below it. But a tail never rises: a falling curve that clears, at the end of each
    small step, the tail at that step's start clears it everywhere. A linear program finds a low such curve.
    """
    import cvxpy as cp

    levels = np.geomspace(1, least, _KNOTS)
    quantiles = line.isf(risk * levels)
    start, span = float(quantiles[0]), float(quantiles[-1] - quantiles[0])
    knots = (quantiles - start) / span
    grid = np.interp(np.arange((_KNOTS - 1) * _STEPS + 1) / _STEPS, np.arange(_KNOTS), knots)
    needed = line.sf(start + span * grid[:-1]) / risk
    # Hinges beyond the last quantile let a gentle slope pass over a far bump.
    corners = np.append(knots[1:], [1.05, 1.25, 2.0, 4.0])

    def hinges(points: Vector) -> Vector:
        return np.maximum(1 - points[:, None] / corners, 0)

    rows = hinges(grid[1:]) / (needed - least).clip(1e-6 * least)[:, None]
    # Between the absolute excess, which neglects small shares, and the relative one, which neglects large ones.
    cost = levels**-0.5 @ hinges(knots)
    weights = optimize.linprog(cost, -rows, -np.ones(len(rows)), options={"presolve": False}).x.clip(0)
    # The solver's tolerance must not leave the curve below the tail.
    weights /= (rows @ weights).min()
    used = weights > 0
    return least + weights[used] @ cp.pos(1 - (slack - start) / (span * corners[used])), start


def _fixed_shares(shares: str | ArrayLike, faces: int) -> Vector:
    given = as_finite(np.ones(faces) if isinstance(shares, str) else shares, "The shares", (faces,))
    if (given <= 0).any():
        raise InputError(f"Share {np.argmax(given <= 0)} is not positive. Give every face some of the risk.")
    return given / given.sum()


def joint_chance_constraint(
    x: Any, matrix: ArrayLike, bounds: Any, noise: Density, risk: float, *, shares: str | ArrayLike = "equal"
) -> list[Any]:
    """Return cvxpy constraints that ensure ``P(matrix @ (x + w) <= bounds) >= 1 - risk``, for ``w ~ noise``.

    The faces' risks add up to at most `risk`. By Boole's inequality that is safe, and it is cautious by the
    chance of crossing several faces at once.

    Parameters
    ----------
    x : cvxpy expression, shape (d,)
        The position before the error is added.
    matrix : array_like, shape (m, d)
        One row a face.
    bounds : array_like or cvxpy expression, shape (m,)
        One bound a face.
    noise : Density
        The law of the error w, in d dimensions.
    risk : float
        Strictly between 0 and 1.
    shares : "equal", "optimised" or array_like of shape (m,)
        How to divide the risk. Given shares need not sum to 1. "optimised" leaves it to the user's problem,
        through a convex, piecewise-linear upper bound on each face's tail.

    Returns
    -------
    list of cvxpy.Constraint
        One a face; with "optimised", a last one bounds the sum of their risks.

    Examples
    --------
    Two faces share a risk of 5 %, so each is kept 1.96 deviations away.

    >>> import cvxpy as cp
    >>> import snpcvx as snp
    >>> x, noise = cp.Variable(), snp.Density.from_coefficients([[2]], [0.0])
    >>> limits = snp.joint_chance_constraint(x, [[1], [-1]], [5, 5], noise, risk=0.05)
    >>> round(float(cp.Problem(cp.Maximize(x), limits).solve()), 2)
    3.04
    """
    check_noise(noise)
    risk = as_fraction(risk, "The risk")
    faces = len(as_finite(matrix, "The matrix", (None, noise.dim)))
    check_region(polytope := Polytope(matrix, np.zeros(faces)), noise.dim, noise.names)
    x, bounds = as_position(x, noise.dim), as_expression(bounds, "The bounds")
    if bounds.size != faces or bounds.ndim > 1:
        raise InputError(
            f"The matrix has {faces} rows, so the bounds need shape ({faces},), not {bounds.shape}."
        )
    if isinstance(shares, str):
        check_choice("shares", shares, ["equal", "optimised"])
    pairs = [(row, bounds.flatten(order="C")[i]) for i, row in enumerate(polytope.matrix)]
    if not (isinstance(shares, str) and shares == "optimised") or faces == 1:
        risks = risk * _fixed_shares(shares, faces)
        return [chance_constraint(x, *pair, noise, part) for pair, part in zip(pairs, risks, strict=True)]
    constraints, tails = [], []
    for row, bound in pairs:
        slack = _slack(x, row, bound)
        tail, start = _tail_bound(slack, noise.transform(row), risk, _RESERVED / faces)
        constraints.append(slack >= start)
        tails.append(tail)
    return [*constraints, sum(tails) <= 1]
