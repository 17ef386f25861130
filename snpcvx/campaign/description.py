"""Reading a campaign file. All of it is checked before anything is run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector, as_fraction
from snpcvx._errors import InputError, check_choice
from snpcvx._files import PathLike, read_bytes
from snpcvx._limits import check_path_size, check_rows
from snpcvx.campaign.laws import read_inputs
from snpcvx.campaign.outputs import Output, read_outputs
from snpcvx.density import Region
from snpcvx.estimation.answers import FAILED
from snpcvx.simulation.inputs import InputLaw
from snpcvx.simulation.paths import as_times
from snpcvx.simulation.samplers import sobol_normals
from snpcvx.study.events import read_event
from snpcvx.study.settings import Section, read_toml

VERSION = 1
_SETTINGS = ("version", "title", "budget", "seed", "focus", "tolerance", "failed", "early_ends")
_TABLES = ("times", "inputs", "correlations", "simulator", "outputs", "regions")
_ZONE_KEYS = ("outside", "start", "end")


@dataclass(frozen=True, eq=False)
class Zone:
    """A `region` of some `columns` of the outputs. For paths, it is entered between the times `start` and `end`."""

    columns: list[str]
    region: Region
    start: float | None = None
    end: float | None = None

    def window(self, times: Vector) -> Mask:
        start, end = -np.inf if self.start is None else self.start, np.inf if self.end is None else self.end
        return np.asarray(
            ((start <= times) & (times <= end))
            | np.isclose(times, start, atol=0)
            | np.isclose(times, end, atol=0)
        )

    def covering(self, times: Vector) -> Mask:
        """Return the window, with the time beyond each of its ends that falls between two."""
        first, last = np.flatnonzero(self.window(times))[[0, -1]]
        first -= self.start is not None and not np.isclose(times[first], self.start, atol=0)
        last += self.end is not None and not np.isclose(times[last], self.end, atol=0)
        return np.asarray((first <= (steps := np.arange(len(times)))) & (steps <= last))


@dataclass(frozen=True, eq=False)
class Campaign:
    """A checked campaign file. `outputs` is empty if the simulator or a table of results is left to name them."""

    path: Path
    text: str
    settings: Section
    title: str
    budget: int
    seed: int
    law: InputLaw
    outputs: tuple[Output, ...]
    times: Vector | None
    focus: str | None
    tolerance: float | None
    failed: str
    early_ends: bool

    @classmethod
    def read(cls, path: PathLike) -> "Campaign":
        settings = Section(read_toml(path), document="campaign")
        if (version := settings.count("version", 1, minimum=1)) > VERSION:
            raise InputError(
                f"The campaign has version {version}, but this snpcvx reads up to {VERSION}. Upgrade snpcvx."
            )
        _refuse_strays(settings.allow([*_SETTINGS, *_TABLES]))
        check_rows(budget := settings.count("budget", minimum=2))
        check_choice("value of 'failed'", failed := settings.text("failed", "either"), FAILED)
        law = read_inputs(settings)
        outputs = read_outputs(settings.section("outputs", {}), input_names(law))
        campaign = cls(
            Path(path).absolute(),
            read_bytes(path).decode("utf-8-sig"),
            settings,
            settings.text("title", Path(path).stem),
            budget,
            settings.count("seed", 0),
            law,
            outputs,
            _read_times(settings),
            *_read_focus(settings),
            failed,
            settings.flag("early_ends", False),
        )
        campaign.check_size(campaign.times)
        campaign.zones(outputs or _named_by_regions(settings), campaign.times)
        return campaign

    @property
    def names(self) -> list[str]:
        """Those of the inputs."""
        return input_names(self.law)

    def folder(self, output: PathLike | None) -> Path:
        return self.path.with_name(f"{self.path.stem}-results") if output is None else Path(output).absolute()

    def check_size(self, times: Vector | None) -> None:
        if times is not None:
            check_path_size(self.budget, len(times), sum(bool(each.time) for each in self.outputs))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def plain_normals(self, count: int) -> Matrix:
        """Return the standard normals behind the first runs that are drawn, and not placed."""
        return sobol_normals(self.law.rank, count, self.generator())

    def first_point(self) -> Vector:
        return self.law.from_normal(self.plain_normals(1))[0]

    def zones(self, outputs: Sequence[Output], times: Vector | None = None) -> dict[str, Zone]:
        regions = self.settings.section("regions", {})
        zones = {name: _read_zone(regions.section(name), outputs) for name in regions.values}
        for name, zone in zones.items():
            if times is not None and not zone.window(times).any():
                raise InputError(
                    f"No time of the paths lies between the start and the end of [regions.{name}]; they run from "
                    f"{times[0]:g} to {times[-1]:g}. Widen the window, or set times."
                )
        paths = {each.name for each in outputs if each.time}
        if self.focus is not None and paths.intersection(zones[self.focus].columns):
            raise InputError(
                f"The focus {self.focus!r} is a region of paths, which runs cannot be aimed at. Add an output such "
                "as the path's greatest value, and focus on a region of that."
            )
        return zones


def input_names(law: InputLaw) -> list[str]:
    return [str(name) for name in law.names]


def _refuse_strays(section: Section) -> None:
    """In TOML, a setting that is added at the end of a file falls into its last table."""
    for table in (section.section(key) for key, value in section.values.items() if isinstance(value, dict)):
        for key in (key for key in _SETTINGS if not isinstance(table.values.get(key, {}), dict)):
            raise InputError(f"{key!r} stands under [{table.name}]. Move it above the file's first table.")
        if table.name != "correlations":
            _refuse_strays(table)


def _read_focus(settings: Section) -> tuple[str | None, float | None]:
    if "focus" not in settings:
        if "tolerance" in settings:
            raise InputError("A tolerance is for the probability of one region. Name that region as focus.")
        return None, None
    if not (regions := settings.section("regions", {}).values):
        raise InputError("focus names a region, but there are none. Describe it under [regions.NAME].")
    check_choice("focus", focus := settings.text("focus"), regions)
    if "tolerance" not in settings:
        return focus, None
    return focus, as_fraction(settings.get("tolerance"), "The tolerance, such as 0.05 for 5 %,")


def _read_times(settings: Section) -> Vector | None:
    if "times" not in settings:
        return None
    if isinstance(settings.get("times"), list):
        return as_times(settings.get("times"))
    span = settings.section("times").allow(["start", "end", "count"])
    check_rows(count := span.count("count", minimum=2))
    return as_times(np.linspace(span.number("start"), span.number("end"), count))


def _named_by_regions(settings: Section) -> list[Output]:
    """Return stand-ins for outputs that are not known yet, by which all else about the regions can be checked."""
    regions = settings.section("regions", {})
    names = {str(each): None for name in regions.values for each in regions.section(name).several("columns")}
    return [Output(name) for name in names]


def _read_zone(section: Section, outputs: Sequence[Output]) -> Zone:
    if "reference" in section:
        raise InputError(f"{section.place('reference')} is for a study. Leave it out.")
    shape = {key: value for key, value in section.values.items() if key not in _ZONE_KEYS}
    try:
        event = read_event(Section(shape, section.name, section.document), [each.name for each in outputs])
    except InputError as error:
        raise error if section.name in str(error) else InputError(f"In [{section.name}]: {error}") from None
    chosen, window = [outputs[j] for j in event.columns], [key for key in ("start", "end") if key in section]
    if len({bool(each.time) for each in chosen}) > 1:
        raise InputError(f"[{section.name}] has both paths and single numbers as columns. Name one kind.")
    if window and not chosen[0].time:
        raise InputError(f"{section.place(window[0])} is for a region of paths. Leave it out.")
    region = ~event.unframed() if section.flag("outside", False) else event.unframed()
    return Zone([each.name for each in chosen], region, **{key: section.number(key) for key in window})
