"""Optional dependencies, imported when they are needed."""

from importlib import import_module
from types import ModuleType

from snpcvx._errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Import a module that one of the extras provides, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"This needs the package {package}, which cannot be imported ({error}). "
            f'Install it with `pip install {package}`, or with `pip install ".[{extra}]"` in a checkout of snpcvx.'
        ) from None
