"""Decisions on a density: filtering, chance constraints and keep-out zones."""

from snpcvx.decisions.chance import chance_constraint, joint_chance_constraint
from snpcvx.decisions.filtering import Filter
from snpcvx.decisions.keep_out import KeepOut, KeepOutSolution, solve_keep_out

__all__ = [
    "Filter",
    "KeepOut",
    "KeepOutSolution",
    "chance_constraint",
    "joint_chance_constraint",
    "solve_keep_out",
]
