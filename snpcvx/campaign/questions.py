"""The probability of each of a campaign's regions, with what its times hide of the paths."""

from dataclasses import replace

import numpy as np

from snpcvx._arrays import Array, Mask, Vector
from snpcvx._errors import counted
from snpcvx.campaign.description import Campaign, Zone
from snpcvx.campaign.report.content import LEVEL, Answer, Subject, chance
from snpcvx.campaign.report.doubts import Doubts
from snpcvx.density import Box
from snpcvx.density.regions import signed_distance
from snpcvx.estimation.intervals import Verdict
from snpcvx.propagation import Propagation, Tube
from snpcvx.simulation.paths import lengths_of
from snpcvx.simulation.runs import tally_of

_NEARER = (
    "Paths come nearer to the region between the campaign's times, or just outside its window, than at them."
)
_REMEDY = 'Give the campaign times that catch this, or ask about an output with take = "max" or "min".'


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


def _depths(zone: Zone, paths: Array, when: Mask) -> Vector:
    """Return how far each path gets into the region at some times; below 0, how far it stays away."""
    states = paths[:, when]
    depths, there = np.full(states.shape[:2], -np.inf), np.isfinite(states).all(axis=2)
    distances = np.maximum(np.abs(signed_distance(zone.region, states[there])), np.finfo(float).tiny)
    depths[there] = np.where(zone.region.contains(states[there]), distances, -distances)
    return np.asarray(depths.max(axis=1, initial=-np.inf))


def _depths_with(extremes: Array, zone: Zone, paths: Array, when: Mask) -> Vector:
    """Return the same with the troughs and peaks between those times, of one state at a time."""
    steps, states = when & np.append(False, when[:-1]), np.eye(len(zone.columns), dtype=bool)
    moved = (np.where(state, each, paths) for each in extremes for state in states)
    return np.asarray(
        np.max([_depths(zone, paths, when), *(_depths(zone, each, steps) for each in moved)], axis=0)
    )


def _count(tube: Tube, entered: Mask, failed: str) -> Verdict:
    flags = np.where(tube.runs.failed, np.nan, entered)[:, None]
    return tally_of(replace(tube.runs, outputs=flags, names=None)).weigh(Box([0.5], [np.inf]), LEVEL, failed)


def _of_paths(
    campaign: Campaign, name: str, zone: Zone, tube: Tube, extremes: Array, doubts: Doubts
) -> Answer:
    window = zone.window(tube.times)
    seen, between = _depths(zone, tube.paths, window), _depths_with(extremes, zone, tube.paths, window)
    with doubts.unless("No run " * bool((between > 0).any())):
        found = tube.probability(zone.region, start=zone.start, end=zone.end, failed=campaign.failed)
    hidden, method = int(((between > 0) & (seen < 0)).sum()), tube.method
    share = _count(tube, between > 0, campaign.failed).value
    shown = f"The simulator's own rows show {counted(hidden, 'run')} entering only between two of the campaign's times."
    # Times that the user gave define the question. Those that we chose must not change its answer.
    if campaign.times is None:
        utmost = _depths_with(extremes, zone, tube.paths, zone.covering(tube.times))
        if ((utmost > seen) & (seen < 0)).any():
            found = replace(found, high=max(found.high, _count(tube, utmost > 0, campaign.failed).high))
            doubts.append(f"{shown if hidden else _NEARER} So the upper limit is that of counting. {_REMEDY}")
        if hidden and share > found.value:
            found, method = replace(found, value=share), "direct: the runs are counted, with their peaks"
    elif hidden:
        doubts.append(
            f"{shown} The answer leaves that out; with it, counting gives {chance(share)}. {_REMEDY}"
        )
    lengths = lengths_of(tube.paths)
    short = (lengths > 0) & (lengths <= np.flatnonzero(window)[-1]) & (between < 0)
    if short.any() and not campaign.early_ends:
        doubts.append(
            f"The paths of {counted(int(short.sum()), 'run')} end before time {tube.times[window][-1]:g} "
            "without having entered, and count as staying out. If that is meant, as at an impact, write "
            "early_ends = true. If the simulator gave up, let it exit with a status other than 0."
        )
    return Answer(name, zone, found, method, of_paths=True)
