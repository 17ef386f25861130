"""Closed-form densities from a few simulator runs, fitted by convex optimisation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from snpcvx._errors import InputError, SnpWarning
from snpcvx._version import __version__ as __version__

if TYPE_CHECKING:
    from snpcvx import plots as plots
    from snpcvx import sklearn as sklearn
    from snpcvx import systems as systems
    from snpcvx.campaign import CampaignResult as CampaignResult
    from snpcvx.campaign import run_campaign as run_campaign
    from snpcvx.density import *  # noqa: F403
    from snpcvx.estimation import *  # noqa: F403
    from snpcvx.filtering import *  # noqa: F403
    from snpcvx.propagation import *  # noqa: F403
    from snpcvx.risk import *  # noqa: F403
    from snpcvx.simulation import *  # noqa: F403
    from snpcvx.solvers import *  # noqa: F403
    from snpcvx.study import load_study as load_study
    from snpcvx.study import run_study as run_study
    from snpcvx.tables import read_samples as read_samples

# A layer loads when one of its names is first used, which keeps the import and the command line quick.
_EXPORTS = {
    "density": "Ball Box Density Ellipsoid HalfSpace Polytope Region load",
    "solvers": "ConvexProgram FitResult GlobalSolution Mass Moment Problem Solution Status "
    "exact_program fit refine relax relaxed_program solve_exact solve_global",
    "estimation": "Estimate Probability Quantile estimate",
    "simulation": "Runs simulate",
    "propagation": "Propagation Tube analyse analyse_paths propagate propagate_paths",
    "filtering": "Filter",
    "risk": "KeepOut KeepOutSolution chance_constraint joint_chance_constraint solve_keep_out",
    "tables": "read_samples",
    "study": "load_study run_study",
    "campaign": "CampaignResult run_campaign",
}
_LAYER_OF = {name: layer for layer, names in _EXPORTS.items() for name in names.split()}

__all__ = ["InputError", "SnpWarning", "systems", *_LAYER_OF]


def __getattr__(name: str) -> Any:
    if name in _LAYER_OF:
        globals()[name] = getattr(import_module(f"snpcvx.{_LAYER_OF[name]}"), name)
        return globals()[name]
    if name in ("systems", "plots", "sklearn", "dynamics", "decisions", *_EXPORTS):
        return import_module(f"snpcvx.{name}")
    raise AttributeError(f"module 'snpcvx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
