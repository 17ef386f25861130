"""From a campaign's runs to its answers, and the files that hold them."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from snpcvx._arrays import Array, Matrix, Vector
from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike, write_text
from snpcvx._quiet import ignoring
from snpcvx.campaign.description import Campaign, Zone
from snpcvx.campaign.folder import MODEL, REPORT, RUNS, Folder
from snpcvx.campaign.layout import Layout
from snpcvx.campaign.questions import answer
from snpcvx.campaign.report.content import Subject
from snpcvx.campaign.report.doubts import Doubts
from snpcvx.campaign.report.page import write_report
from snpcvx.estimation import Probability
from snpcvx.estimation.saved import save_model
from snpcvx.propagation import Propagation, Tube
from snpcvx.propagation.learning import Setting
from snpcvx.propagation.paths.following import last_states, tube_of
from snpcvx.propagation.result import conclude
from snpcvx.simulation import Runs
from snpcvx.simulation.evaluation import Failure
from snpcvx.simulation.paths import lengths_of
from snpcvx.simulation.runs import tally_of
from snpcvx.study.report import csv_text


@dataclass(frozen=True, eq=False, repr=False)
class CampaignResult:
    """The outcome of `run_campaign`.

    Attributes
    ----------
    regions : dict
        Each region's `Probability`, by its name.
    methods : dict
        For each region, a sentence that says how its probability was found.
    propagation : Propagation
        The outputs that are single numbers or, if all are paths, their last values.
    tube : Tube or None
        The outputs that are paths.
    doubts : tuple of str
        Every reason for doubt that the report gives.
    folder : pathlib.Path
        Where the report, the table of runs and the model were written.
    """

    regions: dict[str, Probability]
    methods: dict[str, str]
    propagation: Propagation
    tube: Tube | None
    doubts: tuple[str, ...]
    folder: Path

    @property
    def runs(self) -> Runs:
        """Every run, with its `failures`."""
        return self.propagation.runs

    def __repr__(self) -> str:
        return f"CampaignResult({len(self.runs)} runs, {len(self.runs.failures)} failed; {self.regions})"


def inputs_table(campaign: Campaign, inputs: Matrix) -> pd.DataFrame:
    table = pd.DataFrame({"run": np.arange(len(inputs))} | dict(zip(campaign.names, inputs.T, strict=True)))
    whole = [name for name, each in zip(campaign.names, campaign.law.discrete, strict=True) if each]
    return table.astype({name: int for name in whole if not (table[name] % 1).any()})


def _runs_table(campaign: Campaign, runs: Runs, tube: Tube | None) -> pd.DataFrame:
    table = inputs_table(campaign, runs.inputs)
    for part in (runs, *([tube.runs] if tube else [])):
        table[list(part.names or ())] = part.outputs
    reasons = {each.row: each.reason.partition("\n")[0] for each in runs.failures}
    return table.assign(
        weight=runs.weights, kind=runs.kinds, failure=[reasons.get(k, "") for k in range(len(runs))]
    )


def _save_model(path: Path, result: Propagation, doubts: Doubts) -> None:
    try:
        with ignoring(SnpWarning):  # The report's checks say how well each output is followed.
            save_model(path, result.density, tally_of(result.runs), pinned=False)
    except InputError as error:
        path.unlink(missing_ok=True)
        doubts.append(f"No {MODEL} was written, since the outputs have no density together. {error}")


def _needed(paths: Array, times: Vector, zones: Iterable[Zone], doubts: Doubts) -> int:
    """Return the number of times, without the spare ones that no path reaches and no region needs."""
    lengths = lengths_of(paths)
    if cut := np.count_nonzero(lengths == len(times)):
        doubts.append(
            f"{cut:,} paths last beyond time {times[-1]:g}, far longer than the first run's, and nothing is known of "
            "them from there. Every answer is for the times up to that. Give the campaign its times."
        )
    return int(max(lengths.max(), 2, *(zone.window(times).argmax() + 1 for zone in zones)))


def finish(
    campaign: Campaign,
    layout: Layout,
    folder: Folder,
    rows: Matrix,
    weights: Vector,
    failures: tuple[Failure, ...],
    setting: Setting,
    doubts: Doubts,
    *,
    known: Propagation | None = None,
    source: PathLike | None = None,
) -> CampaignResult:
    """Answer the campaign's questions, and write its files. `source` is the table of runs that were made elsewhere.

    `known` is a result on the same runs, which serves if it has all the outputs.
    """
    if not np.isfinite(rows[weights > 0]).any():
        raise InputError(
            f"Every run failed; once that is mended, --retry-failed makes them again. "
            f"In '{folder.path}', the first failed thus: {failures[0].reason}"
        )
    zones = campaign.zones(layout.outputs)
    names, inputs, tube, extremes = tuple(layout.summary), setting.points.inputs, None, None
    runs = Runs(inputs, rows[:, list(layout.summary.values())], weights, failures, names, _origin="drawn")
    if layout.states and layout.times is not None:
        parts = layout.paths(rows)
        kept = _needed(parts[0], layout.times, zones.values(), doubts) if layout.open_ended else None
        paths, extremes, times = parts[0, :, :kept].copy(), parts[1:, :, :kept], layout.times[:kept]
        ends = replace(runs, outputs=last_states(paths), names=tuple(layout.states))
        tube = tube_of(ends, paths, times, replace(setting, focused=False, scouts={}))
    write_text(folder.path / RUNS, csv_text(_runs_table(campaign, runs, tube)))
    result = known if known is not None and known.runs.names == names else conclude(runs, setting)
    units = {each.name: each.unit for each in layout.outputs}
    subject = Subject(
        campaign.title,
        result,
        units,
        tube,
        campaign.failed,
        campaign.names,
        not layout.numbers,
        law=campaign.law,
    )
    answers = [answer(campaign, name, zone, subject, extremes, doubts) for name, zone in zones.items()]
    _save_model(folder.path / MODEL, result, doubts)
    words = (
        ["run", campaign.path.name]
        if source is None
        else ["collect", campaign.path.name, os.path.basename(source)]
    )
    write_report(
        folder.path / REPORT, subject, answers, doubts, shlex.join(["snpcvx", *words]), campaign.text
    )
    regions = {each.name: each.probability for each in answers}
    methods = {each.name: each.method for each in answers}
    return CampaignResult(regions, methods, result, tube, tuple(doubts.texts), folder.path)
