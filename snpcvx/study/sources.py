"""Where a study's samples come from: a built-in system, a user's function or a file."""

import hashlib
import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from snpcvx import systems
from snpcvx._arrays import Matrix, Vector, as_count, as_finite, as_shares, cholesky_factor
from snpcvx._errors import InputError, SnpWarning, check_choice, suggestion
from snpcvx._limits import check_dim, check_rows
from snpcvx._text import described
from snpcvx.density.samples import shown_names
from snpcvx.simulation import Runs, simulate
from snpcvx.simulation.noise import Streams, seed_from, takes_rng
from snpcvx.simulation.outcomes import as_columns
from snpcvx.simulation.samplers import SAMPLERS, UNWEIGHTED
from snpcvx.study.code import Code, joined_digest
from snpcvx.study.settings import Section
from snpcvx.tables.reading import read_table

SYSTEMS = [name for name in systems.__all__ if not name.startswith("from_")]
_ORBIT = ("x", "y", "z", "vx", "vy", "vz")
_OUTPUT_NAMES = {"lorenz": _ORBIT[:3], "two_body": _ORBIT, "three_body": _ORBIT, "van_der_pol": ("x", "v")}
_MODEL_KEYS = ("parameters", "inputs", "sampler", "names", "columns", "weights")
_KEYS = {"system": _MODEL_KEYS, "function": _MODEL_KEYS, "file": ("columns", "weights")}
# Streams of random numbers that must never overlap.
_FITTED, _HELD_OUT, _PROBE = range(3)
_STREAMS: dict[tuple[int, bool], Streams] = {}


@dataclass(frozen=True)
class Simulator:
    """Runs of a model on random inputs.

    It holds a system's name or the user's `code`, so that any process can rebuild the model, even on a machine
    without the study's folder. `keys` orders the outputs of a model that returns a dict. If it is `weighted`,
    the samples end in a column of weights, which `names` leaves out.
    """

    seed: int
    names: tuple[str, ...]
    digest: str | None
    target: str
    code: Code | None
    parameters: dict[str, Any]
    inputs: Any
    sampler: str
    columns: list[int] | None = None
    keys: tuple[str, ...] = ()
    weighted: bool = False
    home: int = field(default_factory=os.getpid)

    def model(self) -> Any:
        if self.code is None:
            return getattr(systems, self.target)(**self.parameters)
        return partial(self._call, self.code.function())

    def usual_parameters(self) -> dict[str, Any]:
        """Return the numbers and text that the model takes for the parameters that a study leaves out."""
        signature = _signature(getattr(systems, self.target) if self.code is None else self.code.function())
        usual = {name: each.default for name, each in signature.parameters.items()} if signature else {}
        return {name: value for name, value in usual.items() if isinstance(value, int | float | str)}

    def _call(self, function: Callable[..., Any], inputs: Matrix) -> Any:
        """Call the user's function. Its noise follows from the seed and the inputs, and so from the cell."""
        model = partial(function, **self.parameters)
        seed = seed_from(self.seed, hashlib.sha256(inputs.tobytes()).digest())

        def call() -> Any:
            noise = {"rng": np.random.default_rng(seed)} if takes_rng(model) else {}
            return model(inputs.copy(), **noise)

        streams = _streams(function, os.getpid() != self.home)
        given = streams.run(call, seed)
        if streams.doubt:
            warnings.warn(streams.doubt, SnpWarning, stacklevel=2)
        if not (self.keys and isinstance(given, Mapping)):
            return given
        table = as_columns(given, len(inputs))
        if table.names is None or set(table.names) != set(self.keys):
            raise InputError(f"The model named its outputs {table.names}, and {self.keys} before.")
        return table.values[:, [table.names.index(key) for key in self.keys]]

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
        if not np.isfinite(start).all():
            return None
        return self._chosen(model.trajectory(np.asarray(start), 600))[:, : len(self.names)]

    def _run(self, count: int, sampler: str, stream: list[int]) -> Matrix:
        runs = self.runs(self.model(), count, sampler, stream)
        outputs = self._chosen(runs.outputs)
        # Counting would take a lost run for one outside the region.
        if not np.isfinite(outputs).all():
            raise InputError(
                f"A study needs finite outputs, but {len(runs.failures):,} of {count:,} runs failed "
                f"({runs.failures[0].reason}). Correct the model, or narrow its inputs."
            )
        return as_finite(outputs, "The model's outputs", (count, len(self.names) + self.weighted))

    def _chosen(self, outputs: Matrix) -> Matrix:
        return outputs if self.columns is None else outputs[:, self.columns]

    def runs(self, model: Any, count: int, sampler: str, stream: list[int]) -> Runs:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))
        return simulate(model, self.inputs, count, sampler=sampler, rng=rng)


def _streams(function: Callable[..., Any], in_worker: bool) -> Streams:
    # By identity, as a callable object need not be hashable. `Streams` holds it, so its id is not used again.
    if (key := (id(function), in_worker)) not in _STREAMS:
        _STREAMS[key] = Streams(function, {}, in_worker)
    return _STREAMS[key]


@dataclass(frozen=True)
class SampleFile:
    """Rows of a file. Each trial shuffles them, fits to the first ones and holds out the last.

    If it is `weighted`, the rows end in their weights, which `names` leaves out.
    """

    seed: int
    names: tuple[str, ...]
    digest: str | None
    rows: Matrix
    weighted: bool = False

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


def read_source(section: Section, seed: int, folder: Path, swept: Mapping[str, Any] | None = None) -> Source:
    """Build the source that a [source] table describes. Its files are looked for in `folder`.

    `swept` holds values from [sweep.parameters], which replace those of the table.
    """
    section.allow([*_KEYS, *_MODEL_KEYS])
    given = [key for key in _KEYS if key in section]
    if len(given) != 1:
        raise InputError(f"[{section.name}] needs exactly one of the keys 'system', 'function' and 'file'.")
    section.allow([*given, *_KEYS[given[0]]])
    source: Source
    if "file" in section:
        source = _read_file(section, seed, folder)
    else:
        source = _read_model(section, seed, folder, Section(swept or {}, "sweep.parameters"))
    check_dim(len(source.names))
    return source


def find_columns(names: Sequence[str], columns: Any, place: str) -> list[int]:
    """Return the positions of distinct columns, given by name or position."""
    if not isinstance(columns, list):
        raise InputError(f"{place} must list columns, such as {list(names[:2])}, not {columns!r}.")
    positions = []
    for column in columns:
        position = names.index(column) if column in names else column
        if isinstance(position, str) or as_count(position, place) >= len(names):
            raise InputError(f"Unknown column {column!r} in {place}. {suggestion(column, names)}")
        if position in positions:
            raise InputError(f"{place} names the column {column!r} twice. Name it once.")
        positions.append(int(position))
    return positions


def _read_file(section: Section, seed: int, folder: Path) -> SampleFile:
    columns = list(map(str, section.several("columns"))) if "columns" in section else None
    weights = section.text("weights") if "weights" in section else None
    table = read_table(folder / section.text("file"), columns, weights=weights)
    rows = np.ascontiguousarray(table.samples, dtype=float)
    if table.weights is not None:
        rows = np.column_stack([rows, as_shares(table.weights, len(rows))])
    names = tuple(map(str, table.samples.columns))
    header = hashlib.sha256(ascii(names).encode()).hexdigest()[:16]
    digest = joined_digest(hashlib.sha256(np.ascontiguousarray(rows).data).hexdigest(), header)
    return SampleFile(seed, names, digest, rows, weighted=weights is not None)


def _read_model(section: Section, seed: int, folder: Path, swept: Section) -> Simulator:
    digest = code = None
    if "system" in section:
        check_choice(section.place("system"), target := section.text("system"), SYSTEMS)
        parameters = _read_parameters(section, swept, getattr(systems, target))
    else:
        code = Code.read(target := section.text("function"), folder)
        parameters = _read_parameters(section, swept, code.function(), "inputs")
        digest = code.digest()
    sampler = section.text("sampler", "random")
    if sampler in SAMPLERS and sampler not in UNWEIGHTED:
        raise InputError(
            f"{section.place('sampler')} is {sampler!r}, whose runs have weights, but a study counts every run "
            f"the same. Choose from {', '.join(map(repr, UNWEIGHTED))}."
        )
    check_choice(section.place("sampler"), sampler, UNWEIGHTED)
    source = Simulator(seed, (), digest, target, code, parameters, _read_inputs(section), sampler)
    dim, keys = _probe(source, section, swept)
    source = replace(source, keys=keys)
    names = section.several("names", list(keys or _OUTPUT_NAMES.get(target) or shown_names(None, dim)))
    if len(names) != dim or not all(isinstance(name, str) for name in names):
        raise InputError(f"{section.place('names')} must give one name in quotes to each of {dim} outputs.")
    return _with_columns(replace(source, names=tuple(names)), section)


def _with_columns(source: Simulator, section: Section) -> Simulator:
    """Confine a model to the outputs that the section chooses, and to that which holds the weights."""
    if "columns" not in section and "weights" not in section:
        return source
    weights = (
        find_columns(source.names, [section.get("weights")], section.place("weights"))
        if "weights" in section
        else []
    )
    others = [k for k in range(len(source.names)) if k not in weights]
    columns = find_columns(source.names, section.several("columns", others), section.place("columns"))
    if set(weights) & set(columns):
        raise InputError(
            f"Column {source.names[weights[0]]!r} holds the weights, so it cannot be fitted too. "
            f"Leave it out of {section.place('columns')}."
        )
    names = tuple(source.names[k] for k in columns)
    return replace(source, names=names, columns=columns + weights, weighted=bool(weights))


def _probe(source: Simulator, section: Section, swept: Section) -> tuple[int, tuple[str, ...]]:
    """Make two runs, which expose a wrong model before any cell. Return the number of outputs, and a dict's keys."""
    returned = []

    def watched(inputs: Matrix) -> Any:
        returned.append(model(inputs))
        return returned[-1]

    try:
        model = source.model()
        runs = source.runs(watched, 2, source.sampler, [_PROBE])
    except Exception as error:
        at = "".join(f", with {swept.place(name)} = {value!r}," for name, value in swept.values.items())
        raise InputError(
            f"A first run of {source.target!r} on 2 inputs{at} failed ({described(error)}). "
            f"Check the model and [{section.name}]."
        ) from error
    keyed = any(isinstance(each, Mapping) for each in returned)
    return runs.outputs.shape[1], (runs.names or ()) if keyed else ()


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:  # Compiled functions may have none; their first run checks them.
        return None


def _read_parameters(
    section: Section, swept: Section, function: Callable[..., Any], *leading: Any
) -> dict[str, Any]:
    fixed = section.section("parameters", {})
    parameters = {**fixed.values, **swept.values}
    if (signature := _signature(function)) is None:
        return parameters
    if all(each.kind is not each.VAR_KEYWORD for each in signature.parameters.values()):
        for table in (fixed, swept):
            table.allow(list(signature.parameters)[len(leading) :])
    try:
        signature.bind(*leading, **({"rng": None} if takes_rng(function) else {}) | parameters)
    except TypeError as error:
        raise InputError(f"{fixed.name} does not suit the model: {error}. Correct it.") from None
    return parameters


def _read_inputs(source: Section) -> Any:
    if isinstance(source.get("inputs"), list):
        laws = {f"inputs[{k}]": law for k, law in enumerate(source.get("inputs"))}
        return [read_law(Section(laws, source.name).section(key)) for key in laws]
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


def read_law(law: Section, kinds: tuple[type[Any], ...] = (stats.rv_continuous,)) -> Any:
    """Read a table that names a SciPy distribution of one of some kinds, with its parameters."""
    families = {name: each for name, each in vars(stats).items() if isinstance(each, kinds)}
    if "distribution" not in law:
        law.allow(["distribution", "loc", "scale"])
    check_choice(law.place("distribution"), name := law.get("distribution"), families)
    shapes = (families[name].shapes or "").replace(",", " ").split()
    law.allow(["distribution", "loc", *["scale"] * isinstance(families[name], stats.rv_continuous), *shapes])
    keys = shapes + [key for key in ("loc", "scale") if key in law]
    frozen = families[name](**{key: law.number(key) for key in keys})
    if np.isnan(frozen.support()).any():
        raise InputError(f"{law.name} has parameters that scipy.stats.{name} does not allow. Correct them.")
    return frozen
