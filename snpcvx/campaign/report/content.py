"""What a report says, in numbers and words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from snpcvx._errors import InputError
from snpcvx._text import resolved
from snpcvx.campaign.description import Zone
from snpcvx.campaign.report.doubts import Doubts
from snpcvx.density import Ball, Box, HalfSpace
from snpcvx.density.regions import Complement
from snpcvx.estimation import Probability
from snpcvx.estimation.answers import Answers, quantile_of, tally_behind
from snpcvx.estimation.tally import Tally
from snpcvx.propagation import Propagation, Tube
from snpcvx.simulation.inputs import InputLaw

LEVEL, QUANTILES = 0.95, (0.01, 0.05, 0.5, 0.95, 0.99)
FAILED_COUNT = {
    "either": "Failed runs may lie on either side: the value leaves them out, and the interval allows for both.",
    "ignore": "Failed runs are taken to be like the others.",
    "inside": "Failed runs count as inside, and are part of this figure.",
    "outside": "Failed runs count as outside.",
}
MOST_OUTPUTS = 12
"""Each output shown costs a surrogate and some figures, which bounds the report's time and size."""


@dataclass(frozen=True, eq=False)
class Subject:
    """What a report is about: a `result` with the outputs' `units` by name, and perhaps a `tube` of paths.

    `at_end` says that the result's outputs are the paths' last values.
    """

    title: str
    result: Answers
    units: Mapping[str, str]
    tube: Tube | None = None
    failed: str = "either"
    inputs: Sequence[str] = field(default_factory=list)
    at_end: bool = False
    method: str = ""
    law: InputLaw | None = None

    @cached_property
    def names(self) -> list[str]:
        paths = () if self.tube is None or self.at_end else self.tube.names or ()
        return [name for name in self.units if name not in paths]

    @property
    def shown(self) -> list[str]:
        return self.names[:MOST_OUTPUTS]

    @property
    def rows(self) -> Tally:
        return tally_behind(self.result).succeeded

    def label(self, name: str) -> str:
        return f"{name} ({self.units[name]})" if self.units[name] else name


class Answer(NamedTuple):
    name: str
    zone: Zone
    probability: Probability
    method: str
    of_paths: bool = False


def chance(p: float, width: float = 0.0) -> str:
    """Write a probability with the digits that tell it from 0 and from 1, and that show its interval's `width`."""
    finer = math.ceil(math.log10(p / width)) - 2 if 0 < 100 * width < p else 0
    if 0 < p < 1e-4:
        return f"{p:.{min(2 + finer, 11)}e}"
    nines = math.ceil(-math.log10(1 - p)) - 1 if 0.9 < p < 1 else 0
    return f"{100 * p:.{min(3 + max(nines, finer), 12)}g} %"


def chances(found: Probability) -> tuple[str, ...]:
    """Write a probability and its limits."""
    return tuple(chance(p, found.high - found.low) for p in (found.value, found.low, found.high))


def meaning(answer: Answer, subject: Subject) -> str:
    """Say in words what a region is."""
    zone, outside = answer.zone, isinstance(answer.zone.region, Complement)
    region, columns = ~zone.region if outside else zone.region, ", ".join(zone.columns)
    units = [f" {subject.units[name]}".rstrip() for name in zone.columns]
    if isinstance(region, Box):
        limits = map(_between, zone.columns, region.lower, region.upper, units)
        text = " and ".join(filter(None, limits)) or "anything"
        text = f"not ({text})" if outside else text
    elif isinstance(region, Ball):
        centre, unit = ", ".join(f"{x:.10g}" for x in region.center), units[0] * (len(set(units)) == 1)
        text = f"({columns}) {'beyond' if outside else 'within'} {region.radius:.10g}{unit} of ({centre})"
    elif isinstance(region, HalfSpace):
        terms = " + ".join(
            f"{factor:.10g} {name}" for factor, name in zip(region.normal, zone.columns, strict=True)
        )
        text = f"{terms.replace('+ -', '- ')} {'>' if outside else '≤'} {region.bound:.10g}"
    else:
        text = f"({columns}) {'outside' if outside else 'inside'} the region that the campaign describes"
    ends = [
        f" {word} {time:g}" for word, time in (("from", zone.start), ("up to", zone.end)) if time is not None
    ]
    return f"{text}, at any reported time{''.join(ends)}" if answer.of_paths else text


def _between(name: str, low: float, high: float, unit: str) -> str:
    if np.isfinite([low, high]).all():
        return f"{low:.10g} ≤ {name} ≤ {high:.10g}{unit}"
    if np.isfinite(low):
        return f"{name} ≥ {low:.10g}{unit}"
    return f"{name} ≤ {high:.10g}{unit}" if np.isfinite(high) else ""


def _interval(low: float, high: float, spread: float) -> str:
    least, most = resolved(low, spread), resolved(high, spread)
    if np.isfinite(low):
        return f"{least} to {most}" if np.isfinite(high) else f"at least {least}"
    return f"at most {most}" if np.isfinite(high) else "no limits"


def quantile_rows(subject: Subject, doubts: Doubts) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Yield each output's label, and the value and interval of each quantile. One without a limit says so itself."""
    # To lie inside or outside a region says nothing of a failed run's place among the values.
    failed = "ignore" if subject.failed == "ignore" else "either"
    for j, name in enumerate(subject.shown):
        found = [quantile_of(subject.result.marginal(j), q, LEVEL, failed) for q in QUANTILES]
        spread, entries = found[-2].value - found[1].value, []
        for value, low, high, reasons in found:
            entries.append((resolved(value, spread), _interval(low, high, spread)))
            with doubts.about(f"Quantiles of {name}"):
                for reason in reasons[: len(reasons) - bool(np.isinf([value, low, high]).any())]:
                    doubts.append(reason)
        yield subject.label(name), entries


def input_rows(subject: Subject) -> Iterator[tuple[str, list[str]]]:
    """Yield each input's quantiles, which show up a distribution whose parameters were misunderstood."""
    if (law := subject.law) is not None:
        # Without their correlations, each input is an increasing function of a normal of its own.
        found = InputLaw(law.parts, law.names).from_normal(
            np.outer(special.ndtri(QUANTILES), np.ones(law.rank))
        )
        for name, values in zip(subject.inputs, found.T, strict=True):
            yield name, [resolved(value, np.ptp(values)) for value in values]


def sensitivities(subject: Subject) -> pd.DataFrame | str | None:
    """Return the shown outputs' indices, or the reason why they have none; or None if the inputs are unknown."""
    if not isinstance(subject.result, Propagation):
        return None
    try:
        return subject.result.marginal(list(range(len(subject.shown)))).sensitivity()
    except InputError as error:
        return str(error)
