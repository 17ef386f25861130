"""A report's figures, each as a PNG within the page."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snpcvx._errors import InputError, SnpWarning
from snpcvx._quiet import ignoring
from snpcvx.campaign.report.content import MOST_OUTPUTS, Answer, Subject
from snpcvx.density import Density, Region
from snpcvx.estimation.answers import density_behind
from snpcvx.plots import plot_contours, plot_density, plot_fan, plot_sensitivity

_SIZE, _DOTS = (4.8, 3.4), 140
_MOST_PLANES = 6
_STEPS = 1000
"""A region of one output is shaded to this fraction of the axis."""
_COLOURS = ("#c0392b", "#8e44ad", "#d68910", "#148f77")


class Picture(NamedTuple):
    caption: str
    png: str


def _picture(caption: str, draw: Callable[[Axes], object]) -> Iterator[Picture]:
    """Yield the figure, unless its outputs have no density. The checks of the fit say so then."""
    figure, file = Figure(figsize=_SIZE, layout="constrained"), io.BytesIO()
    try:
        with ignoring(SnpWarning, "Glyph "):
            draw(figure.subplots())
            figure.savefig(file, format="png", dpi=_DOTS, metadata={"Software": None})
    except InputError:
        return
    yield Picture(caption, base64.b64encode(file.getvalue()).decode())


def _density(subject: Subject, names: list[str]) -> Density:
    return density_behind(subject.result.marginal([subject.names.index(name) for name in names]))


def _shade(ax: Axes, answers: list[Answer]) -> None:
    """Shade regions of one output, within the axes' limits: across for a number, and upwards for a path."""
    if not answers:
        return
    (left, right), (bottom, top), upwards = ax.get_xlim(), ax.get_ylim(), answers[0].of_paths
    scale = (ax.yaxis if upwards else ax.xaxis).get_transform()
    low, high = scale.transform(np.array([bottom, top] if upwards else [left, right]))
    grid, earlier = scale.inverted().transform(np.linspace(low, high, _STEPS)), ax.get_legend()
    handles = [each for each in earlier.legend_handles if each] if earlier else []
    labels = [text.get_text() for text in earlier.get_texts()] if earlier else []
    for answer, colour in zip(answers, cycle(_COLOURS)):
        zone = answer.zone
        style: dict[str, Any] = {"color": colour, "alpha": 0.16, "linewidth": 0, "zorder": 0}
        style["where"] = inside = zone.region.contains(grid[:, None])
        start, end = left if zone.start is None else zone.start, right if zone.end is None else zone.end
        fill = (
            ax.fill_betweenx(grid, start, end, **style)
            if upwards
            else ax.fill_between(grid, bottom, top, **style)
        )
        handles.append(fill)
        labels.append(answer.name + " (out of view)" * (not inside.any()))
    ax.set(xlim=(left, right), ylim=(bottom, top))
    title = earlier.get_title().get_text() if earlier else None
    for text in ax.legend(
        handles, labels, title=title, frameon=False, fontsize=8, title_fontsize=8
    ).get_texts():
        text.set_parse_math(False)


def densities(subject: Subject, answers: list[Answer]) -> Iterator[Picture]:
    rows = subject.rows

    def line(name: str, ax: Axes) -> None:
        values = rows.outputs[:, subject.names.index(name)]
        plot_density(_density(subject, [name]), values, ax, weights=rows.weights)
        ax.set_xlabel(subject.label(name), parse_math=False)
        _shade(ax, [each for each in answers if each.zone.columns == [name] and not each.of_paths])

    def plane(names: list[str], region: Region | None, ax: Axes) -> None:
        values = rows.outputs[:, [subject.names.index(name) for name in names]]
        plot_contours(_density(subject, names), values, region, ax)
        ax.set_xlabel(subject.label(names[0]), parse_math=False)
        ax.set_ylabel(subject.label(names[1]), parse_math=False)
        if (
            subject.units[names[0]] == subject.units[names[1]] != ""
            and ax.get_xscale() == ax.get_yscale() == "linear"
        ):
            ax.set_aspect("equal", adjustable="box" if _is_squarish(ax) else "datalim")

    zones = [each for each in answers if len(each.zone.columns) == 2 and not each.of_paths]
    planes: list[tuple[list[str], Region | None, str]] = [
        (each.zone.columns, each.zone.region, f", with the region {each.name} shaded") for each in zones
    ]
    drawn = [set(each.zone.columns) for each in zones]
    planes += [
        (list(pair), None, "") for pair in combinations(subject.shown[:3], 2) if set(pair) not in drawn
    ]
    for names, region, note in planes[:_MOST_PLANES]:
        caption = f"{names[1]} against {names[0]}{note}. Each contour encloses the probability on it."
        yield from _picture(caption, partial(plane, names, region))
    for name in subject.shown:
        yield from _picture(f"The density of {name}.", partial(line, name))


def _is_squarish(ax: Axes) -> bool:
    """Say whether axes of equal scale can keep their limits, and still fill much of the figure."""
    return bool(0.5 < np.ptp(ax.get_xlim()) / np.ptp(ax.get_ylim()) < 3)


def sensitivities(indices: pd.DataFrame) -> Iterator[Picture]:
    for name in indices.dropna()["output"].unique():
        yield from _picture(
            f"What the variance of {name} is due to.", partial(plot_sensitivity, indices, output=name)
        )


def fans(subject: Subject, answers: list[Answer]) -> Iterator[Picture]:
    def fan(name: str, ax: Axes) -> None:
        assert subject.tube is not None
        plot_fan(subject.tube, name, ax=ax)
        ax.set_ylabel(subject.label(name), parse_math=False)
        _shade(ax, [each for each in answers if each.zone.columns == [name] and each.of_paths])

    for name in (subject.tube.names or ())[:MOST_OUTPUTS] if subject.tube else ():
        yield from _picture(f"Quantiles of {name} through time.", partial(fan, name))
