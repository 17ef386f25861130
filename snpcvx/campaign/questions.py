"""The probability of each of a campaign's regions, with what its times hide of the paths."""

from dataclasses import replace

import numpy as np

from snpcvx._arrays import Array, Mask
from snpcvx._errors import counted
from snpcvx.campaign.description import Campaign, Zone
from snpcvx.campaign.report.content import LEVEL, Answer, Subject, chance
from snpcvx.campaign.report.doubts import Doubts
from snpcvx.density import Box
from snpcvx.propagation import Propagation, Tube
from snpcvx.simulation.paths import lengths_of
from snpcvx.simulation.runs import tally_of


def answer(
    campaign: Campaign, name: str, zone: Zone, subject: Subject, extremes: Array | None, doubts: Doubts
) -> Answer:
    """`extremes` holds the troughs and the peaks of the subject's paths, if it has any."""
    tube = subject.tube
    with doubts.about(f"Region {name}"):
        if tube is not None and extremes is not None and zone.columns[0] in (names := tube.names or ()):
            own = extremes[..., [names.index(each) for each in zone.columns]]
            return _of_paths(campaign, name, zone, tube.marginal(zone.columns), own, doubts)
        part = subject.result.marginal(zone.columns)
        assert isinstance(part, Propagation)
        return Answer(name, zone, part.probability(zone.region, failed=campaign.failed), part.method)


def _enter(zone: Zone, paths: Array, when: Mask) -> Mask:
    states = paths[:, when]
    inside: Mask = np.asarray(np.isfinite(states).all(axis=2))
    inside[inside] = zone.region.contains(states[inside])
    return np.asarray(inside.any(axis=1))


def _enter_between(zone: Zone, tube: Tube, extremes: Array) -> Mask:
    """Say which paths a trough or a peak of one state carries into the region, in a step within its window."""
    window = zone.window(tube.times)
    steps = window & np.append(False, window[:-1])
    moved = (
        np.where(own, each, tube.paths) for each in extremes for own in np.eye(len(zone.columns), dtype=bool)
    )
    return np.asarray(np.any([_enter(zone, paths, steps) for paths in moved], axis=0))


def _of_paths(
    campaign: Campaign, name: str, zone: Zone, tube: Tube, extremes: Array, doubts: Doubts
) -> Answer:
    window, method = zone.window(tube.times), tube.method
    seen = _enter(zone, tube.paths, window)
    entered = seen | _enter_between(zone, tube, extremes)
    with doubts.unless("No run " * bool(entered.any())):
        found = tube.probability(zone.region, start=zone.start, end=zone.end, failed=campaign.failed)
    if hidden := int((entered & ~seen).sum()):
        flags = np.where(tube.runs.failed, np.nan, entered)[:, None]
        tally = tally_of(replace(tube.runs, outputs=flags, names=None))
        count = tally.weigh(Box([0.5], [np.inf]), LEVEL, campaign.failed)
        # Times that the user gave define the question. Those that we chose must not change its answer.
        if campaign.times is None:
            found = replace(found, value=max(found.value, count.value), high=max(found.high, count.high))
            method = "direct: the runs are counted, since some enter between two times"
        effect = (
            "The answer counts such runs, and its interval is wide"
            if campaign.times is None
            else f"The answer leaves that out; with it, counting gives {chance(count.value)}"
        )
        doubts.append(
            f"The simulator's own rows show {counted(hidden, 'run')} entering only between two of the campaign's "
            f'times. {effect}. Give the campaign closer times, or ask about an output with take = "max" or "min".'
        )
    lengths = lengths_of(tube.paths)
    short = (lengths > 0) & (lengths <= np.flatnonzero(window)[-1]) & ~entered
    if short.any() and not campaign.early_ends:
        doubts.append(
            f"The paths of {counted(int(short.sum()), 'run')} end before time {tube.times[window][-1]:g} "
            "without having entered, and count as staying out. If that is meant, as at an impact, write "
            "early_ends = true. If the simulator gave up, let it exit with a status other than 0."
        )
    return Answer(name, zone, found, method, of_paths=True)
