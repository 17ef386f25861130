"""The paper's study files, which an installed package finds by name."""

import os
from pathlib import Path

from snpcvx._errors import InputError, suggestion
from snpcvx._files import PathLike

NAMES = ("objective_gap", "lorenz_density", "box_probability")
_IN_WHEEL = Path(__file__).parent / "paper"
_IN_CHECKOUT = Path(__file__).parents[2] / "studies"


def find_study(study: PathLike) -> Path:
    """Return the path of a study file, or of the paper's study of that name if there is no such file."""
    path = Path(study)
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if str(path) in NAMES:
        return (_IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CHECKOUT) / f"{path}.toml"
    raise InputError(
        f"Cannot read '{path}': there is no such file. Check the path, or name one of the paper's studies. "
        f"{suggestion(path.stem, NAMES)}"
    )
