"""A campaign's simulator as a model, which tries a run again and says why it failed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from snpcvx._arrays import Vector
from snpcvx._errors import InputError
from snpcvx.campaign import commands, functions
from snpcvx.campaign.description import Campaign
from snpcvx.campaign.folder import Folder
from snpcvx.campaign.layout import Layout, failure
from snpcvx.campaign.outputs import Readings, Unreadable
from snpcvx.simulation.outcomes import Returned


@dataclass(frozen=True)
class Simulator:
    """`whole` marks the inputs that take only whole numbers, which a deck gets without a decimal point."""

    program: commands.Command | functions.Function
    names: tuple[str, ...]
    whole: tuple[bool, ...]
    timeout: float | None
    retries: int

    @classmethod
    def read(cls, campaign: Campaign) -> "Simulator":
        if "simulator" not in campaign.settings:
            raise InputError("The campaign has no [simulator]. Add one, or use design and collect.")
        section, common = campaign.settings.section("simulator"), ("timeout", "retries")
        section.allow([*commands.KEYS, *functions.KEYS, *common])
        if ("command" in section) == ("function" in section):
            raise InputError("[simulator] needs exactly one of the keys 'command' and 'function'.")
        section.allow([*(commands.KEYS if "command" in section else functions.KEYS), *common])
        if (
            timeout := section.number("timeout") if "timeout" in section else None
        ) is not None and timeout <= 0:
            raise InputError(f"simulator.timeout must be a positive number of seconds, not {timeout:g}.")
        names, whole = tuple(campaign.names), campaign.law.discrete
        program = (
            commands.Command.read(section, campaign, timeout, _named(names, whole, medians(campaign)))
            if "command" in section
            else functions.Function.read(section, campaign)
        )
        return cls(program, names, whole, timeout, section.count("retries", 0))

    @property
    def is_function(self) -> bool:
        return isinstance(self.program, functions.Function)

    def identity(self) -> dict[str, Any]:
        return {"the inputs' names or order": list(self.names)} | self.program.identity()

    def readings(self, point: Vector, run: int, folder: Folder) -> Readings | str:
        """Return a run's outputs, or the reason why its last attempt failed."""
        reason = "it was stopped"
        for left in reversed(range(self.retries + 1)):
            if not folder.is_held():
                break
            try:
                return self.program.attempt(_named(self.names, self.whole, point), run, folder, last=not left)
            except Unreadable as error:
                reason = str(error)
        return reason


def medians(campaign: Campaign) -> Vector:
    return campaign.law.from_normal(np.zeros((1, campaign.law.rank)))[0]


def _named(names: tuple[str, ...], whole: tuple[bool, ...], point: Vector) -> dict[str, float]:
    triples = zip(names, whole, point.tolist(), strict=True)
    return {
        name: int(value) if is_whole and value.is_integer() else value for name, is_whole, value in triples
    }


def stored(layout: Layout, readings: Readings | str) -> Returned:
    try:
        return failure(readings) if isinstance(readings, str) else layout.row(readings)
    except Unreadable as error:
        return failure(str(error))


@dataclass(frozen=True)
class Model:
    simulator: Simulator
    layout: Layout
    folder: Folder

    def __call__(self, point: Vector, run: int) -> Returned:
        return stored(self.layout, self.simulator.readings(point, run, self.folder))
