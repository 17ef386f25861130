"""A user's cvxpy constraints on theta."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snpcvx._arrays import Vector
from snpcvx._errors import InputError
from snpcvx.solvers.cones.form import ConeForm
from snpcvx.solvers.cones.scaled import ScaledForm

ConstraintFunction = Callable[[Any], Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Constraints:
    """What the user's functions returned, and the variables that they were given for theta.

    A solution keeps these and not the functions, which may not pickle and may read names that later change.
    """

    thetas: tuple[Any, ...]
    stated: tuple[Any, ...]

    @classmethod
    def of(cls, function: ConstraintFunction, size: int) -> Constraints:
        import cvxpy as cp

        if not callable(function):
            raise InputError(
                "The constraints must be a function from theta to cvxpy constraints, such as "
                "lambda theta: [theta[0] == 0]. Mass and Moment go in shape=."
            )
        if not size:
            raise InputError("This order leaves no coefficient to constrain. Raise the order.")
        theta = cp.Variable(size, name="theta")
        returned = function(theta)
        stated = tuple(returned) if np.iterable(returned) else (returned,)
        for place, each in enumerate(stated):
            if not isinstance(each, cp.Constraint):
                raise InputError(
                    f"Added constraint {place} is {type(each).__name__}, not a cvxpy constraint. Return a list "
                    "of comparisons of the function's own argument."
                )
            if not each.is_dcp():
                raise InputError(f"Added constraint {place} is not convex by cvxpy's rules. Restate it.")
            if any(v.attributes["integer"] or v.attributes["boolean"] for v in each.variables()):
                raise InputError(
                    f"Added constraint {place} has an integer variable, so it is not convex. "
                    "Solve once for each of its values."
                )
            if any(parameter.value is None for parameter in each.parameters()):
                raise InputError(f"Added constraint {place} has a Parameter with no value. Give it one.")
        return cls((theta,), stated)

    def copy(self) -> Constraints:
        """Return the constraints as they stand now, on variables of their own."""
        import cvxpy as cp

        # `copy.deepcopy` keeps what cvxpy cached for the old variables, and a solve then aborts the process.
        twins = {id(each): _twin(each) for each in self.thetas}
        for constraint in self.stated:
            twins |= {id(each): _twin(each) for each in constraint.variables() if id(each) not in twins}
            twins |= {id(each): cp.Constant(each.value) for each in constraint.parameters()}
        stated = tuple(each.tree_copy(twins) for each in self.stated)
        for each in stated:
            # An id from another process may be in use in this one.
            each.id = cp.Variable().id
        return Constraints(tuple(twins[id(each)] for each in self.thetas), stated)

    def __add__(self, other: Constraints) -> Constraints:
        return Constraints(self.thetas + other.thetas, self.stated + other.stated)

    def scaled(self, q: Vector) -> ScaledForm:
        """Return the constraints in orthonormal coefficients, with a position for each of the `thetas`.

        In the paper's scaling a coefficient of degree 20 is about 1e-9, which is below any solver's tolerance.
        """
        import cvxpy as cp

        form = ConeForm(cp.Problem(cp.Minimize(0), list(self.stated)), self.thetas)
        return ScaledForm(form, [q**-0.5] * len(self.thetas))

    def slopes(self, factor: float) -> tuple[Any, ...]:
        """Return the slope of the optimum in each constraint's limit, where cvxpy minimised `factor` times it."""
        return tuple(_scaled(each.dual_value, _direction(each) / factor) for each in self.stated)


def _twin(variable: Any) -> Any:
    given = {
        key: value for key, value in variable.attributes.items() if value is not None and value is not False
    }
    return type(variable)(variable.shape, **given)


def _direction(constraint: Any) -> float:
    """Return the sign that turns cvxpy's multiplier into a slope in the constant side, or else in the right one."""
    from cvxpy import constraints as kinds
    from cvxpy.atoms.affine.add_expr import AddExpression

    if isinstance(constraint, kinds.Equality | kinds.Inequality):
        left, right = constraint.args
        return 1.0 if left.is_constant() and not right.is_constant() else -1.0
    if isinstance(constraint, kinds.PSD) and isinstance(difference := constraint.args[0], AddExpression):
        return 1.0 if difference.args[-1].is_constant() else -1.0
    # A cone such as SOC has no sides, so its slopes are in a number added to each argument.
    return 1.0 if isinstance(constraint, kinds.NonNeg | kinds.PSD) else -1.0


def _scaled(dual: Any, factor: float) -> Any:
    if isinstance(dual, list):
        return [_scaled(part, factor) for part in dual]
    return np.nan if dual is None else (factor * np.asarray(dual, dtype=float))[()]
