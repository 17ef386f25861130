"""Where a study's samples come from: a built-in system, a user's function or a file."""

import hashlib
import importlib
import inspect
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from snpcvx import systems
from snpcvx._arrays import Matrix, Vector, as_count, as_finite, cholesky_factor
from snpcvx._errors import InputError, check_choice, suggestion
from snpcvx._files import read_bytes
from snpcvx._limits import check_dim, check_rows
from snpcvx.simulation import simulate
from snpcvx.simulation.samplers import SAMPLERS, UNWEIGHTED
from snpcvx.study.settings import Section
from snpcvx.tables import read_samples

SYSTEMS = [name for name in systems.__all__ if not name.startswith("from_")]
_ORBIT = ("x", "y", "z", "vx", "vy", "vz")
_OUTPUT_NAMES = {"lorenz": _ORBIT[:3], "two_body": _ORBIT, "three_body": _ORBIT, "van_der_pol": ("x", "v")}
_MODEL_KEYS = ("parameters", "inputs", "sampler", "names", "columns")
_KEYS = {"system": _MODEL_KEYS, "function": _MODEL_KEYS, "file": ("columns",)}
# Streams of random numbers that must never overlap.
_FITTED, _HELD_OUT, _PROBE = range(3)


@dataclass(frozen=True)
class Simulator:
    """Runs of a model on random inputs.

    It holds the model's name, and the `code` of a module beside the study file, so that any process can
    rebuild it, even on a machine without that folder.
    """

    seed: int
    names: tuple[str, ...]
    digest: str | None
    target: str
    folder: Path
    code: bytes | None
    parameters: dict[str, Any]
    inputs: Any
    sampler: str
    columns: list[int] | None = None

    def model(self) -> Any:
        if self.target in SYSTEMS:
            return getattr(systems, self.target)(**self.parameters)
        return partial(_find_function(self.target, self.folder, self.code), **self.parameters)

    def outputs(self, inputs: Matrix) -> Matrix:
        """Return the chosen outputs of the model at given inputs."""
        return self._chosen(np.asarray(self.model()(inputs), dtype=float).reshape(len(inputs), -1))

    def draw(self, count: int, trial: int) -> Matrix:
        """Return samples that depend on the seed, the count and the trial alone."""
        return self._run(count, self.sampler, [_FITTED, count, trial])

    def held_out(self, count: int, trial: int) -> Matrix:
        """Return samples independent of all that `draw` gives."""
        return self._run(count, "random", [_HELD_OUT, count, trial])

    def check_supply(self, fitted: int, held_out: int = 0) -> None:
        check_rows(max(fitted, held_out))

    def nominal_path(self) -> Matrix | None:
        """Return the trajectory from the mean input, if the model can give one."""
        model = self.model()
        if not hasattr(model, "trajectory"):
            return None
        start = [law.mean() for law in self.inputs] if isinstance(self.inputs, list) else self.inputs.mean
        return self._chosen(model.trajectory(np.asarray(start), 600)) if np.isfinite(start).all() else None

    def _run(self, count: int, sampler: str, stream: list[int]) -> Matrix:
        outputs = self._chosen(self.all_outputs(count, sampler, stream))
        # Counting would take a lost run for one outside the region.
        return as_finite(outputs, "The model's outputs", (count, len(self.names)))

    def _chosen(self, outputs: Matrix) -> Matrix:
        return outputs if self.columns is None else outputs[:, self.columns]

    def all_outputs(self, count: int, sampler: str, stream: list[int]) -> Matrix:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))
        return simulate(self.model(), self.inputs, count, sampler=sampler, rng=rng).outputs


@dataclass(frozen=True)
class SampleFile:
    """Rows of a file. Each trial shuffles them, fits to the first ones and holds out the last."""

    seed: int
    names: tuple[str, ...]
    digest: str | None
    rows: Matrix

    def draw(self, count: int, trial: int) -> Matrix:
        return self.rows[self._shuffled(trial)[:count]]

    def held_out(self, count: int, trial: int) -> Matrix:
        return self.rows[self._shuffled(trial)[len(self.rows) - count :]]

    def check_supply(self, fitted: int, held_out: int = 0) -> None:
        if fitted + held_out > len(self.rows):
            raise InputError(
                f"source.file has {len(self.rows):,} rows, but the study needs {fitted:,} samples"
                + (f" and {held_out:,} held out. Lower either." if held_out else ". Ask for fewer.")
            )

    def nominal_path(self) -> Matrix | None:
        return None

    def _shuffled(self, trial: int) -> Any:
        return np.random.default_rng([self.seed, trial]).permutation(len(self.rows))


Source = Simulator | SampleFile


def read_source(section: Section, seed: int, folder: Path) -> Source:
    """Build the source that a [source] table describes. Its files are looked for in `folder`."""
    section.allow([*_KEYS, *_MODEL_KEYS])
    given = [key for key in _KEYS if key in section]
    if len(given) != 1:
        raise InputError(f"[{section.name}] needs exactly one of the keys 'system', 'function' and 'file'.")
    section.allow([*given, *_KEYS[given[0]]])
    source = _read_file(section, seed, folder) if "file" in section else _read_model(section, seed, folder)
    check_dim(len(source.names))
    return source


def find_columns(source: Source, columns: Any, place: str) -> list[int]:
    """Return the positions of distinct columns, given by name or position."""
    if not isinstance(columns, list):
        raise InputError(f"{place} must list columns, such as {list(source.names[:2])}, not {columns!r}.")
    positions = []
    for column in columns:
        position = source.names.index(column) if column in source.names else column
        if isinstance(position, str) or as_count(position, place) >= len(source.names):
            raise InputError(f"Unknown column {column!r} in {place}. {suggestion(column, source.names)}")
        if position in positions:
            raise InputError(f"{place} names the column {column!r} twice. Name it once.")
        positions.append(int(position))
    return positions


def _read_file(section: Section, seed: int, folder: Path) -> SampleFile:
    columns = section.several("columns") if "columns" in section else None
    table = read_samples(folder / section.text("file"), columns=columns)
    rows = np.ascontiguousarray(table, dtype=float)
    return SampleFile(seed, tuple(map(str, table.columns)), hashlib.sha256(rows.data).hexdigest(), rows)


def _read_model(section: Section, seed: int, folder: Path) -> Simulator:
    digest = code = None
    if "system" in section:
        check_choice(section.place("system"), target := section.text("system"), SYSTEMS)
        parameters = _read_parameters(section, getattr(systems, target))
    else:
        script = _script(target := section.text("function"), folder)
        code = read_bytes(script) if script.is_file() else None
        parameters = _read_parameters(section, _find_function(target, folder, code), "inputs")
        if (content := code or _installed_code(target)) is not None:
            digest = hashlib.sha256(content).hexdigest()
    sampler = section.text("sampler", "random")
    if sampler in SAMPLERS and sampler not in UNWEIGHTED:
        raise InputError(
            f"{section.place('sampler')} is {sampler!r}, whose runs have weights, but a study counts every run "
            f"the same. Choose from {', '.join(map(repr, UNWEIGHTED))}."
        )
    check_choice(section.place("sampler"), sampler, UNWEIGHTED)
    source = Simulator(seed, (), digest, target, folder, code, parameters, _read_inputs(section), sampler)
    # Two runs give the number of outputs, and expose a wrong model before any cell is started.
    try:
        dim = source.all_outputs(2, sampler, [_PROBE]).shape[1]
    except Exception as error:
        raise InputError(
            f"A first run of {target!r} on 2 inputs failed ({type(error).__name__}: {error}). "
            f"Check the model and [{section.name}]."
        ) from error
    names = section.several("names", list(_OUTPUT_NAMES.get(target, [f"x{k}" for k in range(dim)])))
    if len(names) != dim or not all(isinstance(name, str) for name in names):
        raise InputError(f"{section.place('names')} must give one name in quotes to each of {dim} outputs.")
    source = replace(source, names=tuple(names))
    if "columns" not in section:
        return source
    columns = find_columns(source, section.several("columns"), section.place("columns"))
    return replace(source, names=tuple(names[k] for k in columns), columns=columns)


def _read_parameters(section: Section, function: Callable[..., Any], *leading: Any) -> dict[str, Any]:
    parameters = section.section("parameters", {})
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled functions may have no signature; their first run checks them.
        return dict(parameters.values)
    if all(each.kind is not each.VAR_KEYWORD for each in signature.parameters.values()):
        parameters.allow(list(signature.parameters)[len(leading) :])
    try:
        signature.bind(*leading, **parameters.values)
    except TypeError as error:
        raise InputError(f"{parameters.name} does not suit the model: {error}. Correct it.") from None
    return dict(parameters.values)


def _read_inputs(source: Section) -> Any:
    if isinstance(source.get("inputs"), list):
        laws = {f"inputs[{k}]": law for k, law in enumerate(source.get("inputs"))}
        return [_read_law(Section(laws, source.name).section(key)) for key in laws]
    inputs = source.section("inputs").allow(["mean", "sd", "cov"])
    mean = as_finite(inputs.get("mean"), inputs.place("mean"), (None,))
    if ("sd" in inputs) == ("cov" in inputs):
        raise InputError(f"{inputs.name} needs exactly one of the keys 'sd' and 'cov'.")
    if "cov" in inputs:
        factor = cholesky_factor(inputs.get("cov"), inputs.place("cov"), len(mean))
    else:
        factor = np.diag(_read_spread(inputs, len(mean)))
    # Given a factor, SciPy accepts inputs of very different size, which it would otherwise call singular.
    return stats.multivariate_normal(mean, stats.Covariance.from_cholesky(factor))


def _read_spread(inputs: Section, dim: int) -> Vector:
    given = inputs.get("sd")
    spread = as_finite(given if isinstance(given, list) else [given] * dim, inputs.place("sd"), (dim,))
    if (spread <= 0).any():
        raise InputError(f"{inputs.place('sd')} must be positive. Make a fixed input a parameter.")
    return spread


def _read_law(law: Section) -> Any:
    families = {name: each for name, each in vars(stats).items() if isinstance(each, stats.rv_continuous)}
    if "distribution" not in law:
        law.allow(["distribution", "loc", "scale"])
    check_choice(law.place("distribution"), name := law.get("distribution"), families)
    shapes = (families[name].shapes or "").replace(",", " ").split()
    law.allow(["distribution", "loc", "scale", *shapes])
    keys = shapes + [key for key in ("loc", "scale") if key in law]
    frozen = families[name](**{key: float(as_finite(law.get(key), law.place(key), ())) for key in keys})
    if np.isnan(frozen.support()).any():
        raise InputError(f"{law.name} has parameters that scipy.stats.{name} does not allow. Correct them.")
    return frozen


def _script(target: str, folder: Path) -> Path:
    return folder / f"{target.partition(':')[0]}.py"


def _installed_code(target: str) -> bytes | None:
    path = getattr(sys.modules.get(target.partition(":")[0]), "__file__", None)
    return read_bytes(path) if path and Path(path).is_file() else None


@cache
def _load_script(path: Path, code: bytes) -> types.ModuleType:
    # Keyed by content: an import would return a stale module after an edit, or another study's namesake.
    module = types.ModuleType(f"{path.stem}_{hashlib.sha256(code).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(code, path, "exec"), vars(module))
    return module


def _find_function(target: str, folder: Path, code: bytes | None) -> Callable[..., Any]:
    name, _, attribute = target.partition(":")
    if not name or not attribute:
        raise InputError(f"A source's function must have the form 'module:function', not {target!r}.")
    sys.path.insert(0, str(folder))
    try:
        module = (
            importlib.import_module(name) if code is None else _load_script(_script(target, folder), code)
        )
    except Exception as error:
        raise InputError(
            f"Cannot import {name!r} for {target!r} ({type(error).__name__}: {error}). "
            "Put a working module beside the study file, or install it."
        ) from error
    finally:
        sys.path.remove(str(folder))
    if not callable(function := getattr(module, attribute, None)):
        callables = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"Module {name!r} has no function {attribute!r}. {suggestion(attribute, callables)}")
    return function
