"""A saved model's answers: a density, and as many of its samples as a model file keeps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx._files import PathLike
from snpcvx.density import Density, Region
from snpcvx.density.distribution import mixture_of
from snpcvx.density.samples import Names
from snpcvx.density.storage import SamplePart, Thinning, read_whole_model, write_model
from snpcvx.estimation.answers import Answers, is_smooth
from snpcvx.estimation.chains import chain_time
from snpcvx.estimation.tally import Tally

_MOST_ROWS, _MOST_NUMBERS = 20_000, 100_000
"""What a file keeps: about 1 MB at most, which loads at once and pins a probability to within about 0.01."""
_TAILS_SHARE = 0.3
"""The part of a subsample that is spent on the outermost rows. More would widen the intervals in the bulk."""


@dataclass(frozen=True, eq=False)
class SavedModel(Answers):
    """What `Estimate` answers, from a model file. `pinned` says that the user chose the density's form."""

    density: Density
    tally: Tally
    pinned: bool = False

    @property
    def _tally(self) -> Tally:
        return self.tally

    @property
    def _names(self) -> Names:
        return self.density.names

    @cached_property
    def _fit(self) -> Density | None:
        return self.density if not self.pinned and is_smooth(self.tally) else None

    def _restricted(self, columns: list[int], names: Names) -> SavedModel:
        return replace(self, density=self.density.marginal(columns), tally=self.tally.marginal(columns))

    def _joint_density(self) -> Density:
        return self.density

    def _extrapolation(self, region: Region, value: float) -> str:
        tally, which, size = self.tally, "", "" if self.pinned else f" of {value:.2g}"
        if tally.thinning:
            which = f" that the file keeps ({len(tally.weights):,} of {tally.thinning.total:,}, with the outermost)"
        return (
            f"No sample{which} lies in the region, so its probability{size} is an extrapolation. "
            "Rely on the upper limit, or add samples there."
        )


def save_model(path: PathLike, density: Density, tally: Tally, *, pinned: bool) -> None:
    """Write a density with the rows of a tally, or with a subsample of them if they are many."""
    failed = tuple(tally.weights[tally.failed] / tally.weights[~tally.failed].sum())
    tally = tally.succeeded
    outputs, weights, thinning = tally.outputs, tally.weights, None
    # Beside its columns, a row may need a weight and a chance.
    if len(weights) > (room := min(_MOST_ROWS, _MOST_NUMBERS // (density.dim + 2))):
        chances = _chances((1 - _TAILS_SHARE) * weights + _TAILS_SHARE * _remoteness(outputs, room), room)
        rows = _drawn(chances, outputs[:, 0])[:room]
        times = [chain_time(column[:, None]) if tally.in_order else 1.0 for column in outputs.T]
        thinning = Thinning(len(weights), chances[rows], np.array(times))
        outputs, weights = outputs[rows], weights[rows] / chances[rows]
        weights = weights / weights.sum()
    part = SamplePart(
        outputs, weights, tally.repeats, tally.other_repeats, tally.in_order, pinned, thinning, failed
    )
    write_model(path, mixture_of(density), density.names, part)


def load_model(path: PathLike) -> tuple[Density, SavedModel | None]:
    """Return a file's density and, if the file holds samples, its answers."""
    mixture, names, part = read_whole_model(path)
    density = Density(mixture, names)
    if part is None:
        return density, None
    tally = Tally(part.values, part.weights, part.repeats, part.in_order, part.other_repeats, part.thinning)
    if part.failed:
        blank, weights = (
            np.full((len(part.failed), density.dim), np.nan),
            np.append(part.weights, part.failed),
        )
        tally = Tally(np.vstack([part.values, blank]), weights / weights.sum(), None, part.in_order)
    return density, SavedModel(density, tally, part.pinned)


def _remoteness(outputs: Matrix, depth: int) -> Vector:
    """Return shares that fall as 1 / rank from each end of each column, and from the edge of the whole cloud."""
    centred = outputs - outputs.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)
    distance = np.einsum("ij,ij->i", centred @ np.linalg.pinv(centred.T @ centred), centred)
    shares = np.zeros(len(outputs))
    for key, sign in [(distance, -1), *((column, sign) for column in outputs.T for sign in (1, -1))]:
        rows = np.argpartition(sign * key, depth)[:depth]
        rows = rows[np.argsort(sign * key[rows])]
        shares[rows] = np.maximum(shares[rows], 1 / np.arange(1, depth + 1))
    return np.asarray(shares / shares.sum())


def _chances(sizes: Vector, room: int) -> Vector:
    """Return chances in proportion to the sizes, but at most 1, that sum to `room`."""
    sure = np.zeros(len(sizes), dtype=bool)
    while True:
        chances = np.where(sure, 1.0, sizes * ((room - sure.sum()) / sizes[~sure].sum()))
        if chances.max() <= 1:
            return chances
        sure |= chances > 1


def _drawn(chances: Vector, key: Vector) -> Indices:
    """Draw rows by their chances, at even steps along `key`, and return them in their own order."""
    generator = np.random.default_rng(0)
    order = generator.permutation(len(chances))
    order = order[np.argsort(key[order], kind="stable")]
    passed = np.floor(generator.random() + np.append(0, np.cumsum(chances[order])))
    return np.sort(order[np.diff(passed) > 0])
