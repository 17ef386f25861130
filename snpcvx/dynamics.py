"""Released names that live in `systems`, `simulation` and `propagation`."""

import sys

from snpcvx import systems
from snpcvx.propagation import Propagation, analyse, propagate
from snpcvx.simulation import Runs, simulate

__all__ = ["Propagation", "Runs", "analyse", "propagate", "simulate", "systems"]

# For `from snpcvx.dynamics.systems import lorenz`, as `os` does for `os.path`.
sys.modules[f"{__name__}.systems"] = systems
