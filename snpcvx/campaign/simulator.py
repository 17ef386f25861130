"""A campaign's simulator as a model, which tries a run again and says why it failed."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from snpcvx._arrays import Vector
from snpcvx._errors import InputError
from snpcvx.campaign import commands, functions
from snpcvx.campaign.description import Campaign
from snpcvx.campaign.folder import Folder
from snpcvx.campaign.layout import Layout, failure
from snpcvx.campaign.outputs import Interrupted, Readings, Unreadable, Used
from snpcvx.simulation.outcomes import Halt, Outcome, Raised, Returned
from snpcvx.simulation.runfile import Record


@dataclass(frozen=True)
class Simulator:
    """`whole` marks the inputs that take only whole numbers, which a deck gets without a decimal point.

    `identity` is all that decides a run's outputs, as it was when `stamps` were taken.
    """

    program: commands.Command | functions.Function
    names: tuple[str, ...]
    whole: tuple[bool, ...]
    timeout: float | None
    retries: int
    stamps: set[tuple[Path, int, int]]
    identity: dict[str, Any]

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
        stamps, identity = program.stamps(), {"inputs": list(names)} | program.identity()
        identity |= {f"output:{each.name}": each.reading for each in campaign.outputs}
        identity["outputs"] = [each.name for each in campaign.outputs]
        identity["times"] = None if campaign.times is None else campaign.times.tolist()
        return cls(program, names, whole, timeout, section.count("retries", 0), stamps, identity)

    @property
    def is_function(self) -> bool:
        return isinstance(self.program, functions.Function)

    def run(
        self, point: Vector, run: int, folder: Folder, use: Callable[[Readings], Used]
    ) -> Used | Unreadable:
        """Return what `use` makes of a run's outputs, or why its last attempt failed."""
        left, values = self.retries, _named(self.names, self.whole, point)
        while True:
            folder.check_held()
            try:
                for path, *_ in self.program.stamps() ^ self.stamps:
                    raise Halt(
                        f"'{path}' changed while the campaign ran. Finished runs are kept; undo the change, and run "
                        "it again."
                    )
                return self.program.attempt(values, run, folder, use, last=not left)
            except Unreadable as error:
                if (left := left - 1) < 0:
                    return error
            except (OSError, InputError) as error:
                raise Halt(str(error)) from None


def medians(campaign: Campaign) -> Vector:
    return campaign.law.from_normal(np.zeros((1, campaign.law.rank)))[0]


def _named(names: tuple[str, ...], whole: tuple[bool, ...], point: Vector) -> dict[str, float]:
    triples = zip(names, whole, point.tolist(), strict=True)
    return {
        name: int(value) if is_whole and value.is_integer() else value for name, is_whole, value in triples
    }


def record_of(run: int, point: Vector, outcome: Returned) -> Record:
    if np.isfinite(outcome.values).all():
        return Record(run, point.tolist(), outcome.values[0].tolist())
    return Record(run, point.tolist(), reason=outcome.reason)


@dataclass(frozen=True)
class Model:
    simulator: Simulator
    layout: Layout
    folder: Folder

    def __call__(self, point: Vector, run: int) -> Outcome:
        found = self.simulator.run(point, run, self.folder, self.layout.row)
        if isinstance(found, Interrupted):
            return Raised(str(found))
        return failure(str(found)) if isinstance(found, Unreadable) else found
