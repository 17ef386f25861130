"""Answers with intervals, and the limits on a share of weighted samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from snpcvx._arrays import Mask, Vector

_OUTWEIGHS = 1 / 3
"""A miss with this share of all the weight that is nearer the region stands alone, as on a branch of its own. Under a
proposal that covers the region well, the share stays near a hundredth."""


@dataclass(frozen=True)
class _Answer:
    value: float
    low: float
    high: float
    level: float

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True, repr=False)
class Probability(_Answer):
    """An estimate, and an interval from `low` to `high` that holds the truth with confidence `level`."""

    def __repr__(self) -> str:
        return f"Probability({self.value:.4g}, {100 * self.level:g} % interval {self.low:.4g} to {self.high:.4g})"


@dataclass(frozen=True, repr=False)
class Quantile(_Answer):
    """An estimate, and an interval from `low` to `high` that holds the truth with confidence `level`.

    A limit is infinite where the evidence sets none, as above the 99 % quantile of 100 samples.
    """

    def __repr__(self) -> str:
        return (
            f"Quantile({self.value:.6g}, {100 * self.level:g} % interval {self.low:.6g} to {self.high:.6g})"
        )


class Verdict(NamedTuple):
    """What some evidence says of a region's probability, with a sentence for each reason to doubt it."""

    value: float
    low: float
    high: float
    doubts: tuple[str, ...] = ()


def unseen_weight(weights: Vector, units: Vector, inside: Mask, margin: Vector) -> float:
    """Return the weight that one more sample in a region might have had.

    The hits show the weights that occur where they are. A heavy miss with little nearer to the boundary than itself
    shows that heavier ones may occur elsewhere. `margin` is the signed distance from the boundary, positive inside.
    """
    held = float(weights @ inside)
    if not held or units.min() == units.max():
        return float(units.max())
    heaviest = float(units.max(where=inside, initial=0.0))
    if (heavy := ~inside & (weights > _OUTWEIGHS * held) & (units > heaviest)).any():
        near = np.flatnonzero(~inside & (margin >= margin[heavy].min()))
        near = near[np.argsort(-margin[near])]
        alone = weights[near] > _OUTWEIGHS * (held + np.cumsum(weights[near]) - weights[near])
        heaviest = float(units[near[alone]].max(initial=heaviest))
    return heaviest


def _greatest_odds(weights: Vector, units: Vector, inside: Mask, margin: Vector, tail: float) -> float:
    """Return an upper limit on ``p / (1 - p)``, which keeps its digits at both ends."""
    extra = unseen_weight(weights, units, inside, margin)
    held, rest = weights[inside].sum() + extra, weights[~inside].sum()
    if not rest:
        return np.inf
    # Each side's total is taken as a gamma variable of the same mean and variance; these are their scales.
    held_scale = (weights[inside] / held) @ units[inside] + extra * (extra / held)
    rest_scale = (weights[~inside] / rest) @ units[~inside]
    shapes = held / held_scale, rest / rest_scale
    with np.errstate(divide="ignore", over="ignore"):
        ratio = special.betainccinv(*shapes, tail) / special.betaincinv(*shapes[::-1], tail)
        return float(ratio * held_scale / rest_scale)


def share_limits(
    weights: Vector, units: Vector, inside: Mask, margin: Vector, level: float
) -> tuple[float, float]:
    """Return limits on the probability of a region, from the samples that are `inside` it.

    `units` holds the weight of one independent sample in each row: the row's own under importance sampling, and
    less if the row stands for repeats. With equal units the limits are Clopper and Pearson's, which hold for any
    number of samples. Unequal ones follow the idea of Fay and Feuer's gamma intervals for weighted counts.
    """
    tail = (1 - level) / 2
    against = _greatest_odds(weights, units, ~inside, -margin, tail)
    odds = _greatest_odds(weights, units, inside, margin, tail)
    return 1 / (1 + against), 1 / (1 + 1 / odds)
