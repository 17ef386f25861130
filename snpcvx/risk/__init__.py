"""Limits on a probability inside cvxpy problems: chance constraints and keep-out zones."""

from snpcvx.risk.chance import chance_constraint, joint_chance_constraint
from snpcvx.risk.keep_out import KeepOut, KeepOutSolution, solve_keep_out

__all__ = ["KeepOut", "KeepOutSolution", "chance_constraint", "joint_chance_constraint", "solve_keep_out"]
