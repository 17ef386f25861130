"""Reading a study file, with errors that name the key."""

import json
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from snpcvx._arrays import as_count, as_finite
from snpcvx._errors import InputError, check_choice, suggestion
from snpcvx._files import PathLike, read_bytes

VERSION = 1
REQUIRED: Any = object()


@dataclass(frozen=True)
class Section:
    """One table of a `document`, such as a study file, which knows its own place in that."""

    values: Mapping[str, Any]
    name: str = ""
    document: str = "study"

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __getitem__(self, key: str) -> Any:
        return self.get(key)

    def place(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def allow(self, keys: Iterable[str]) -> "Section":
        """Refuse all other keys. Call it before reading any, so that a misspelt key is not called missing."""
        keys = tuple(keys)
        for key in self.values:
            if key not in keys:
                raise InputError(
                    f"Unknown key {self.place(key)!r} in the {self.document}. {suggestion(key, keys)}"
                )
        return self

    def get(self, key: str, default: Any = REQUIRED) -> Any:
        if key not in self.values and default is REQUIRED:
            raise InputError(f"The {self.document} lacks the key {self.place(key)!r}. Add it.")
        return self.values.get(key, default)

    def section(self, key: str, default: Any = REQUIRED) -> "Section":
        values = self.get(key, default)
        if not isinstance(values, Mapping):
            raise InputError(f"{self.place(key)} must be a table. Write [{self.place(key)}] above its keys.")
        return Section(values, self.place(key), self.document)

    def text(self, key: str, default: Any = REQUIRED) -> str:
        value = self.get(key, default)
        if not isinstance(value, str):
            raise InputError(f"{self.place(key)} must be text in quotes, not {value!r}.")
        return value

    def flag(self, key: str, default: bool) -> bool:
        if not isinstance(value := self.get(key, default), bool):
            raise InputError(f"{self.place(key)} must be true or false, not {value!r}.")
        return value

    def number(self, key: str) -> float:
        return float(as_finite(self.get(key), self.place(key), ()))

    def count(self, key: str, default: Any = REQUIRED, *, minimum: int = 0) -> int:
        return as_count(self.get(key, default), self.place(key), minimum)

    def several(self, key: str, default: Any = REQUIRED) -> list[Any]:
        """Return a list of distinct values; a lone value is a list of one."""
        value = self.get(key, default)
        values = value if isinstance(value, list) else [value]
        if not values or len(set(map(repr, values))) < len(values):
            raise InputError(f"{self.place(key)} must list at least one value, and each only once.")
        return values

    def counts(self, key: str, default: Any = REQUIRED, *, minimum: int = 0) -> list[int]:
        return sorted({as_count(value, self.place(key), minimum) for value in self.several(key, default)})

    def choices(self, key: str, choices: Iterable[str], default: Any = REQUIRED) -> list[str]:
        values = self.several(key, default)
        for value in values:
            check_choice(self.place(key), value, choices)
        return values


def read_toml(path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(read_bytes(path).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        remedy = (
            "Put text with backslashes in single quotes." if "'\\'" in str(error) else "Correct it there."
        )
        raise InputError(f"'{path}' is not TOML in UTF-8: {error}. {remedy}") from None


def read_settings(study: PathLike | Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings as plain JSON values, with the version and the seed filled in."""
    if isinstance(study, str | os.PathLike):
        study = read_toml(study)
    if not isinstance(study, Mapping):
        raise InputError(f"A study is the path of a TOML file or a dict, not {type(study).__name__}.")
    settings = {"version": VERSION, "seed": 0} | as_plain(study)
    if (version := Section(settings).count("version", minimum=1)) > VERSION:
        raise InputError(
            f"The study has version {version}, but this snpcvx reads up to {VERSION}. Upgrade snpcvx."
        )
    return settings


def as_plain(value: Any) -> Any:
    """Return a value as it will come back from JSON."""
    return json.loads(json.dumps(value, default=_plain))


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, range):
        return list(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(
        f"A study cannot hold {value!r}. Use numbers, text, lists and tables; "
        "name a function as 'module:function'."
    )
