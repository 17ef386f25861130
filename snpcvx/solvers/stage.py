"""What the stages share: a user's terms, and a solver ready to run."""

from collections.abc import Callable
from functools import partial

import numpy as np

from snpcvx._arrays import Vector, as_count, as_finite
from snpcvx._errors import InputError
from snpcvx.solvers import newton
from snpcvx.solvers.choice import Options, as_options
from snpcvx.solvers.conic_solving import ConicSolver
from snpcvx.solvers.constraints import ConstraintFunction, Constraints
from snpcvx.solvers.problem import Problem
from snpcvx.solvers.shapes import Shapes, as_shapes
from snpcvx.solvers.signed import NO_SUCH_SIGNS, Outcome, SignedProblem, as_penalty
from snpcvx.solvers.solution import Status, Terms

Solve = Callable[[SignedProblem], Outcome]

NEWTON_IS_UNCONSTRAINED = "Constraints need one of cvxpy's solvers, such as solver='clarabel'."


def as_terms(
    problem: Problem,
    penalty: float,
    constraints: ConstraintFunction | None,
    shape: Shapes | None = None,
    kept: Terms = Terms(),  # noqa: B008
) -> Terms:
    """Check what a user asks of a stage, and put it after the constraints that are `kept` from its start."""
    stated = None if kept.constraints is None else kept.constraints.copy()
    if stated is not None and stated.thetas[0].size != len(problem.q):
        raise InputError("The start's constraints are for a problem with other coefficients. Relax this one.")
    if constraints is not None:
        added = Constraints.of(constraints, len(problem.q))
        stated = added if stated is None else stated + added
    shapes = kept.shape + as_shapes(shape)
    if shapes and stated is not None:
        raise InputError(
            "A shape cannot be combined with constraints on theta. State it among them, with "
            "problem.mass_matrix or problem.moment_matrix, or leave one of the two out."
        )
    return Terms(as_penalty(penalty), stated, shapes)


def _only_a_constant(signed: SignedProblem) -> Outcome:
    signs = np.unique(signed.signs)
    if len(signs) == 1 and (signs[0] > 0 or not signed.pinned):
        return Outcome(signs, Status.optimal, 0, gradient_norm=0.0)
    return Outcome(None, Status.infeasible, 0, NO_SUCH_SIGNS)


def solver_of(name: str, options: Options | None, q: Vector, constraints: Constraints | None) -> Solve:
    """Return the named solver with all that it needs imported, so that a stage's time is its own."""
    if name == "newton":
        if constraints is not None:
            raise InputError(NEWTON_IS_UNCONSTRAINED)
        if options is None and len(q):
            return newton.solve
        given = as_options(options, name, ("tolerance", "max_iterations"))
        steps = as_count(given.get("max_iterations", newton.MAX_STEPS), "max_iterations", 1)
        if not (gap := float(as_finite(given.get("tolerance", newton.TOLERANCE), "The tolerance", ()))) > 0:
            raise InputError(f"The tolerance must be positive, not {gap:g}.")
        solve: Solve = partial(newton.solve, tolerance=gap, max_iterations=steps)
    else:
        solve = ConicSolver.ready(name, as_options(options, name), q, constraints).solve
    return solve if len(q) else _only_a_constant
