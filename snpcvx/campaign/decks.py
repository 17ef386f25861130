"""A run's input files and command line, filled in from templates."""

import codecs
import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import jinja2
from jinja2 import meta
from jinja2.sandbox import SandboxedEnvironment

from snpcvx._errors import InputError, suggestion
from snpcvx._files import read_bytes
from snpcvx._text import described
from snpcvx.campaign.outputs import inside_folder
from snpcvx.study.settings import Section


@lru_cache(maxsize=2)
def _environment(newline: Any) -> SandboxedEnvironment:
    return SandboxedEnvironment(
        undefined=jinja2.StrictUndefined, keep_trailing_newline=True, newline_sequence=newline
    )


@lru_cache(maxsize=256)
def _compiled(text: str) -> jinja2.Template:
    return _environment("\r\n" if "\r\n" in text else "\n").from_string(text)


def filled(text: str, values: Mapping[str, float]) -> str:
    """Python writes a float with the fewest digits that give it back exactly."""
    return _compiled(text).render(values)


def names_in(text: str, place: str, values: Mapping[str, float]) -> set[str]:
    """Return the names that a template uses, after filling it in once with some usual values."""
    try:
        # An input may have the name of one of Jinja's own functions, such as range.
        (bare := jinja2.Environment()).globals.clear()
        used = meta.find_undeclared_variables(bare.parse(text))
        for name in sorted(used - values.keys() - _environment("\n").globals.keys()):
            raise InputError(f"{place} uses {name!r}, which is no input. {suggestion(name, values)}")
        filled(text, values)
    except InputError:
        raise
    except jinja2.TemplateSyntaxError as error:
        raise InputError(
            f"Line {error.lineno} of {place} is no Jinja template: {error.message}. Put text that has {{{{, {{% or "
            "{# of its own between {% raw %} and {% endraw %}."
        ) from None
    except Exception as error:
        raise InputError(f"{place} cannot be filled in ({described(error)}). Correct it.") from None
    return used


@dataclass(frozen=True)
class Template:
    """A file's text. Bytes that are not UTF-8 pass through as they are."""

    name: str
    text: str
    encoding: str
    mode: int

    @classmethod
    def read(cls, home: Path, name: str) -> "Template":
        content = read_bytes(home / name)
        marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        encoding, mode = marks.get(content[:2], "utf-8"), (home / name).stat().st_mode & 0o777
        try:
            return cls(name, content.decode(encoding, "surrogateescape"), encoding, mode)
        except UnicodeDecodeError:
            raise InputError(f"The template '{name}' is damaged UTF-16. Save it again, as UTF-8.") from None

    def encoded(self, text: str) -> bytes:
        return text.encode(self.encoding, "surrogateescape")


@dataclass(frozen=True)
class Deck:
    """The `templates`, and the `files` and folders that are copied from `home` as they are."""

    home: Path
    templates: tuple[Template, ...]
    files: tuple[str, ...]

    @classmethod
    def read(cls, simulator: Section, home: Path) -> "Deck":
        templates, files = (_names(simulator, key, home) for key in ("templates", "files"))
        return cls(home, tuple(Template.read(home, name) for name in templates), files)

    def holds(self, name: str) -> bool:
        return any(
            Path(name).is_relative_to(each) for each in (*self.files, *(t.name for t in self.templates))
        )

    def _paths(self) -> Iterator[Path]:
        for source in (self.home / name for name in self.files):
            yield from [source] * source.is_file()
            for folder, folders, names in os.walk(source, followlinks=True):
                folders[:] = set(folders) - _passed_over(folder, folders)
                yield from (Path(folder, name) for name in set(names) - _passed_over(folder, names))

    def checksums(self) -> dict[str, str]:
        """Return each file's. A template's is that of the text which is held here, and which the runs get."""
        found = {path.relative_to(self.home).as_posix(): checksum(path) for path in self._paths()}
        found |= {each.name: hashlib.sha256(each.encoded(each.text)).hexdigest() for each in self.templates}
        return {f"file:{name}": found[name] for name in sorted(found)}

    def stamps(self) -> set[tuple[Path, int, int]]:
        """Return what shows cheaply that a file which is copied for each run has been touched."""
        return {stamp(path) for path in self._paths()}

    def write(self, folder: Path, values: Mapping[str, float]) -> None:
        for name in self.files:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if (source := self.home / name).is_dir():
                shutil.copytree(source, folder / name, ignore=_passed_over, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        for template in self.templates:
            (path := folder / template.name).parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            path.write_bytes(template.encoded(filled(template.text, values)))
            path.chmod(template.mode)


def _passed_over(folder: str, names: list[str]) -> set[str]:
    """Return Python's caches, and links that lead nowhere, as an editor's locks do."""
    return {name for name in names if name == "__pycache__" or not Path(folder, name).exists()}


def stamp(path: Path) -> tuple[Path, int, int]:
    status = path.stat()
    return path, status.st_size, status.st_mtime_ns


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _names(simulator: Section, key: str, home: Path) -> tuple[str, ...]:
    given, place = simulator.get(key, []), simulator.place(key)
    if not isinstance(given, list) or not all(isinstance(name, str) for name in given):
        raise InputError(f'{place} must list file names, such as ["deck.inp"], not {given!r}.')
    names = tuple(inside_folder(name, place) for name in given)
    for name in (name for name in names if not (home / name).exists()):
        beside = [path.name for path in home.iterdir()]
        raise InputError(
            f"{place} names {name!r}, which is not beside the campaign. {suggestion(name, beside)}"
        )
    return names
