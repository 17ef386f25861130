"""An axis that holds every sample: linear over the bulk, and logarithmic beyond it if some lie far out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from snpcvx._arrays import Indices, Mask, Vector

_MIDDLE, _FENCE = (0.1, 0.9), 2.0
"""The bulk reaches this many spans of these quantiles past them, which is 6.4 deviations for a Gaussian."""
_FEWEST = 8
"""Fewer samples do not show where their bulk is, so the density's is used."""
_STRETCH = 1.6
"""An axis stays linear while it is at most this many times as long as the bulk. Longer ones crowd the density."""
_END = 0.3
"""The length of a logarithmic end beside the bulk's: room for a label, with most of the axis left linear."""
_LONG_LABEL = 9
"""Labels of more characters, as on a large offset, are slanted so that they do not run together."""
_PAD = 0.04
"""The margin on each side, as a share of the axis, so that no mark sits on the frame."""


@dataclass(frozen=True)
class Span:
    """Values between `ends`, linear over `core`. A distance t past that is drawn as ``s log(1 + t / s)``.

    `softness` holds s for each side, or 0 for a side that is linear too. `outermost` holds the least and
    the greatest sample.
    """

    ends: tuple[float, float]
    core: tuple[float, float]
    softness: tuple[float, float] = (0.0, 0.0)
    outermost: tuple[float, float] = (np.nan, np.nan)

    @classmethod
    def around(cls, marks: Vector, values: Vector) -> Span:
        """Return the axis for some samples, and for the `marks` that a density and a region want in view."""
        ends = float(np.r_[marks, values].min()), float(np.r_[marks, values].max())
        low, high = np.clip(_fences(values) or (marks.min(), marks.max()), *ends).tolist()
        if (
            not high > low
            or ((low <= values) & (values <= high)).all()
            or ends[1] - ends[0] <= _STRETCH * (high - low)
        ):
            return cls(ends, ends)
        room = _END * (high - low)
        below, above = _softness(low - ends[0], room), _softness(ends[1] - high, room)
        core = low if below else ends[0], high if above else ends[1]
        return cls(ends, core, (below, above), (float(values.min()), float(values.max())))

    def forward(self, values: ArrayLike) -> Vector:
        """Return the place of each value along the axis, measured from the start of the core."""
        return self._bent(np.asarray(values, float) - self.core[0], np.log1p)

    def inverse(self, places: ArrayLike) -> Vector:
        with np.errstate(over="ignore"):
            return self.core[0] + self._bent(np.asarray(places, float), np.expm1)

    def _bent(self, x: Vector, bend: np.ufunc) -> Vector:
        inner = np.clip(x, 0, self.core[1] - self.core[0])
        below, above = (
            s * bend(past / s) if s else past
            for s, past in zip(
                self.softness, (np.maximum(inner - x, 0), np.maximum(x - inner, 0)), strict=True
            )
        )
        return np.asarray(inner - below + above)

    @property
    def limits(self) -> tuple[float, float]:
        first, last = self.forward(self.ends)
        low, high = self.inverse([first - _PAD * (last - first), last + _PAD * (last - first)])
        return float(low), float(high)

    def grid(self, count: int) -> Vector:
        """Return values that look evenly spaced, from one limit to the other."""
        first, last = self.forward(self.limits)
        return self.inverse(np.linspace(first, last, count))

    def step(self, values: Vector, count: int) -> Indices:
        """Return in which of `count` equal parts of the axis each value lies."""
        return np.searchsorted(self.grid(count + 1)[1:-1], values)

    def is_far(self, values: Vector) -> Mask:
        return (values < self.core[0]) | (values > self.core[1])

    def _labelled_end(self, side: int) -> float:
        """Return the farthest sample on a side, unless its label would crowd those of the core."""
        edge, sample, end = self.forward([self.core[side], self.outermost[side], self.ends[side]])
        return self.outermost[side] if (sample - edge) / (end - edge) > 0.5 else self.ends[side]

    def apply(self, ax: Axes, which: Literal["x", "y"]) -> None:
        """Set the scale and the limits of one axis, and shade and label its logarithmic ends."""
        if any(self.softness):
            getattr(ax, f"set_{which}scale")("function", functions=(self.forward, self.inverse))
            shade = ax.axvspan if which == "x" else ax.axhspan
            ticks = [t for t in MaxNLocator(3).tick_values(*self.core) if self.core[0] <= t <= self.core[1]]
            labels = [f"{tick + 0.0:.15g}" for tick in ticks]
            for side in np.flatnonzero(self.softness).tolist():
                edge, limit, end = self.core[side], self.limits[side], self._labelled_end(side)
                shade(edge, limit, color="#f1ede4", linewidth=0, zorder=0)
                digits = 3 + int(np.log10(max(abs(end / (end - edge)), 1)))
                ticks.append(end)
                labels.append(f"{float(f'{end:.{digits}g}'):.{max(digits, 5)}g}")
                _name_end(ax, which, float(self.inverse(self.forward([edge, limit]).mean())))
            getattr(ax, f"set_{which}ticks")(
                ticks, [label.replace("-", "\N{MINUS SIGN}") for label in labels]
            )
            if which == "x" and max(map(len, labels)) > _LONG_LABEL:
                ax.tick_params("x", labelrotation=30)
        getattr(ax, f"set_{which}lim")(self.limits)


def _name_end(ax: Axes, which: str, middle: float) -> None:
    if which == "x":
        x, y, frame, across, up = middle, 0.98, ax.get_xaxis_transform(), "center", "top"
    else:
        x, y, frame, across, up = 0.02, middle, ax.get_yaxis_transform(), "left", "center"
    ax.text(x, y, "log", transform=frame, ha=across, va=up, fontsize=7, color="#777777")


def _fences(values: Vector) -> tuple[float, float] | None:
    """Return the limits of the samples' bulk, if they show one. Where most are equal, each value counts once."""
    for once in (False, True):
        if len(values := np.unique(values) if once else values) >= _FEWEST:
            low = float(np.quantile(values, _MIDDLE[0], method="higher"))
            high = float(np.quantile(values, _MIDDLE[1], method="lower"))
            if high > low:
                return low - _FENCE * (high - low), high + _FENCE * (high - low)
    return None


def _softness(distance: float, room: float) -> float:
    """Return the s for which ``s log(1 + distance / s) = room``, or 0 if the distance fits as it is."""
    if distance <= room:
        return 0.0
    soft = room
    for _ in range(20):  # The iteration contracts, and the eye needs only two digits.
        soft = room / float(np.log1p(distance / soft))
    return soft
