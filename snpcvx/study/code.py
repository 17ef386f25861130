"""The user's code behind a study's function, solver or kind, read once so that what is run is what was checksummed.

An ordinary import would give a stale module after an edit, or another study's namesake. So the modules are
loaded from the copy, inside a package that is named after their content.
"""

import ast
import builtins
import hashlib
import importlib
import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, ClassVar

from snpcvx._errors import InputError, suggestion
from snpcvx._files import read_bytes
from snpcvx._text import described
from snpcvx.simulation.survey import is_installed

_PREFIX = "_study_"
_LOADING = threading.RLock()


@dataclass(frozen=True)
class Code:
    """A `target` of the form ``module:function``, with the path and text of each module of the user's it needs.

    A package without an ``__init__.py`` has the path that one would have, and no text.
    """

    target: str
    folder: Path
    modules: dict[str, tuple[Path, bytes]]

    @classmethod
    def read(cls, target: str, folder: Path) -> "Code":
        name, _, attribute = target.partition(":")
        if not name or not attribute:
            raise InputError(
                f"Name your code in the form 'module:function' or 'module:Class', not {target!r}."
            )
        roots = [folder, *(Path(entry).absolute() for entry in sys.path if not is_installed(entry or "."))]
        modules: dict[str, tuple[Path, bytes]] = {}
        wanted, tried = [name], set()
        while wanted:
            if (module := wanted.pop()) in tried:
                continue
            tried.add(module)
            top = module.partition(".")[0]
            if module != name and (top == "snpcvx" or top in sys.stdlib_module_names):
                continue
            for found, path in _locate(module, roots).items():
                if found not in modules:
                    modules[found] = path, read_bytes(path) if path.is_file() else b""
                    wanted += _imports(found, *modules[found])
        return cls(target, folder, modules)

    def digest(self) -> str | None:
        return joined_digest(*self._checksums())

    def _checksums(self) -> tuple[str | None, str | None]:
        """Return that of the function's module, and that of the others; None where there is nothing to read."""
        name = self.target.partition(":")[0]
        others = {key: text for key, (_, text) in self.modules.items() if key != name}
        if name in self.modules:
            own = self.modules[name][1]
        elif (path := getattr(sys.modules.get(name), "__file__", None)) and Path(path).is_file():
            own = read_bytes(path)
        else:
            return None, None
        return hashlib.sha256(own).hexdigest(), _checksum(sorted(others.items()))

    def function(self) -> Callable[..., Any]:
        name, _, attribute = self.target.partition(":")
        with _LOADING:
            _Finder.admit(self)
            sys.path.insert(0, str(self.folder))
            try:
                module = importlib.import_module(f"{self.package}.{name}" if name in self.modules else name)
            except (Exception, SystemExit) as error:
                raise InputError(
                    f"Cannot import {name!r} for {self.target!r} ({described(error)}). "
                    "Put a working module beside the file that names it, or install it."
                ) from error
            finally:
                with suppress(ValueError):
                    sys.path.remove(str(self.folder))
            self._publish()
        if not callable(function := getattr(module, attribute, None)):
            callables = [key for key, value in vars(module).items() if callable(value)]
            raise InputError(
                f"Module {name!r} has no function or class {attribute!r}. {suggestion(attribute, callables)}"
            )
        return function

    def _publish(self) -> None:
        """Make packages and imported modules known by their own names too, as `pickle` and the caller expect.

        A module that the caller has imported keeps its name, and a lone script never takes one.
        """
        for name in self.modules:
            top = sys.modules.get(name.partition(".")[0])
            is_free = top is None or getattr(top, "__name__", "").startswith(_PREFIX)
            is_script = name == self.target.partition(":")[0] and self.modules[name][0].stem == name
            if is_free and not is_script and (module := sys.modules.get(f"{self.package}.{name}")):
                sys.modules[name] = module

    @cached_property
    def package(self) -> str:
        return f"{_PREFIX}{_checksum(sorted(self.modules.items()))}"

    def import_(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """Do what `__import__` does, but take the user's modules from the copy."""
        top = name.partition(".")[0]
        if level or top not in self.modules:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]


def joined_digest(content: str | None, rest: str | None) -> str | None:
    """Join the checksum that version 1 of the results kept to that of what it missed: a header, or imports."""
    return content and f"{content}+{rest}"


def _checksum(content: Any) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _locate(name: str, roots: list[Path]) -> dict[str, Path]:
    """Return the source files of a module and of the packages around it, or nothing if it is not the user's."""
    parts = name.split(".")
    for root in roots:
        found = {}
        for depth in range(1, len(parts) + 1):
            base = root.joinpath(*parts[:depth])
            package, script = base / "__init__.py", base.parent / f"{base.name}.py"
            found[".".join(parts[:depth])] = script if script.is_file() and not package.is_file() else package
        if found[name].is_file():
            # Compiled modules cannot be loaded twice, so a package with any is imported in the ordinary way.
            compiled = (root / parts[0]).rglob(f"*{EXTENSION_SUFFIXES[-1]}")
            return {} if next(compiled, None) else found
    return {}


def _imports(name: str, path: Path, text: bytes) -> Iterator[str]:
    """Yield every name that may be a module which this one imports, at its top or inside a function."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):  # Importing it reports this.
        return
    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


class _Loader(SourceFileLoader):
    def __init__(self, fullname: str, code: Code, name: str) -> None:
        path, self._text = code.modules[name]
        self._builtins = vars(builtins) | {"__import__": code.import_}
        super().__init__(fullname, str(path))

    def get_code(self, fullname: str | None) -> CodeType:
        return compile(self._text, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self._builtins
        super().exec_module(module)


class _Finder:
    studies: ClassVar[dict[str, Code]] = {}
    reloaded: ClassVar[set[str]] = set()

    @classmethod
    def admit(cls, code: Code) -> None:
        if cls not in sys.meta_path:
            sys.meta_path.insert(0, cls)
        cls.studies[code.package] = code
        if code.package in cls.reloaded:
            cls.reloaded.remove(code.package)
            for name in [name for name in list(sys.modules) if name.startswith(code.package)]:
                del sys.modules[name]

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if (code := cls.studies.get(package)) is None:
            return None
        if not name:
            return ModuleSpec(fullname, None, is_package=True)
        if name not in code.modules:
            return None
        if target is not None:  # The caller reloads a module, and means the file as it is now.
            cls.reloaded.add(package)
            return importlib.util.spec_from_file_location(fullname, code.modules[name][0])
        loader = _Loader(fullname, code, name)
        return importlib.util.spec_from_file_location(fullname, loader.path, loader=loader)
