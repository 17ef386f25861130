"""Released names that live in `filtering` and `risk`."""

from snpcvx.filtering import Filter
from snpcvx.risk import KeepOut, KeepOutSolution, chance_constraint, joint_chance_constraint, solve_keep_out

__all__ = [
    "Filter",
    "KeepOut",
    "KeepOutSolution",
    "chance_constraint",
    "joint_chance_constraint",
    "solve_keep_out",
]
