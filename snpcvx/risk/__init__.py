"""Limits on a probability inside cvxpy problems: chance constraints and keep-out zones."""

from snpcvx.risk.chance import chance_constraint, joint_chance_constraint
from snpcvx.risk.keep_out import KeepOutSolution, solve_keep_out
from snpcvx.risk.zone import KeepOut

__all__ = ["KeepOut", "KeepOutSolution", "chance_constraint", "joint_chance_constraint", "solve_keep_out"]
