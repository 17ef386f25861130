"""The cross-validated search over the number of components, the order and the penalty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from snpcvx._arrays import Vector
from snpcvx.density.component import LOG_2PI, Component, log_sum
from snpcvx.density.distribution import Density, mix
from snpcvx.estimation.frames import Frames, grow, log_joint, monomials
from snpcvx.estimation.series import SeriesFitter
from snpcvx.estimation.training import Training
from snpcvx.hermite.indices import count

SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
ORDERS = (2, 3, 4, 6, 8, 10)
PENALTIES = (0.3, 1.5, 8.0, 40.0)
_MOST_COEFFICIENTS = 300
_HALO = 2.5
# Broad Gaussians against strays: their widths in deviations, and their weights times the number of samples.
# The far ones have so little weight that they leave the moments alone.
_GUARDS = {2.5: 0.3, 12.0: 1e-3, 100.0: 1e-8}


@dataclass(frozen=True, eq=False)
class Candidate:
    """One model: its settings, its log-density at the held-out points, and how to fit it to all the points."""

    components: int
    order: int
    penalty: float
    width: float
    held_out: Vector
    score: float
    refit: Callable[[], Density]


def guarded(density: Density, training: Training) -> Density:
    """Add the broad Gaussians that keep a stray sample's log-density moderate."""
    guard, share = _guard(training)
    return Density.mixture([density, guard], [1 - share, share])


def _guard(training: Training) -> tuple[Density, float]:
    centre = training.weights[-1] @ training.points / training.size
    parts = [Component.gaussian(centre, width * np.eye(training.dim)) for width in _GUARDS]
    return mix(list(_GUARDS.values()), parts), sum(_GUARDS.values()) / (training.size + 1)


class Search:
    """Scores candidates on the held-out folds and remembers them all."""

    def __init__(self, training: Training) -> None:
        self.training = training
        rows = np.concatenate(training.held_out)
        self.weights = training.weights[-1, rows] / training.weights[-1, rows].sum()
        guard, self._guard_share = _guard(training)
        # A point far beyond even the widest guard would swamp the comparison with its rounding errors.
        self._strays = np.maximum(guard.logpdf(training.points[rows]), -1e3) + np.log(self._guard_share)
        self._terms = [monomials(training.points[fold]) for fold in training.held_out]
        self._frames: dict[int, Frames] = {}
        self._fitters: dict[int, SeriesFitter] = {}
        self.tried: dict[tuple[int, int, float, float], Candidate] = {}

    def _record(
        self, key: tuple[int, int, float, float], folds: list[Vector], refit: Callable[[], Density]
    ) -> Candidate:
        held_out = np.logaddexp(np.concatenate(folds) + np.log1p(-self._guard_share), self._strays)
        self.tried[key] = Candidate(*key, held_out, float(self.weights @ held_out), refit)
        return self.tried[key]

    def gaussians(self, size: int, width: float = 1.0) -> Candidate:
        frames = replace(self._frames[size], covariances=self._frames[size].covariances * width**2)
        coefficients = log_joint(frames, predictive=True)
        constant = self.training.dim * LOG_2PI / 2
        folds = [
            log_sum(fit @ terms) - constant for fit, terms in zip(coefficients, self._terms, strict=False)
        ]
        return self._record(
            (size, 0, 0.0, width), folds, lambda: mix(frames.weights[-1], frames.components(-1))
        )

    def halo(self, size: int) -> Candidate:
        """Score a widened mixture, which in a blend gives every cluster heavier tails."""
        return self.gaussians(size, _HALO)

    def series(self, size: int, order: int, penalty: float) -> Candidate:
        if (key := (size, order, penalty, 1.0)) in self.tried:
            return self.tried[key]
        training, frames = self.training, self._frames[size]
        if size not in self._fitters:
            self._fitters[size] = SeriesFitter(training, frames, list(range(len(training.held_out))))
        scored = self._fitters[size].fit(order, penalty, sweeps=1).log_density
        folds = [values[rows] for values, rows in zip(scored, training.held_out, strict=True)]
        sweeps = 2 if size > 1 else 1
        return self._record(
            key, folds, lambda: SeriesFitter(training, frames, [-1]).fit(order, penalty, sweeps).density(0)
        )

    def climb_sizes(self, sizes: Sequence[int] | None) -> list[Candidate]:
        """Score Gaussian mixtures of the given sizes, or of growing sizes until they stop gaining."""
        most = max(0.8 * self.training.size / (self.training.dim + 1), 1)
        ladder = sizes or [size for size in SIZES if size <= most]
        found: list[Candidate] = []
        for size, frames in zip(ladder, grow(self.training, ladder), strict=True):
            self._frames[size] = frames
            found.append(self.gaussians(size))
            since_best = (
                len(found) - 1 - int(np.argmax([each.score - 2e-4 * each.components for each in found]))
            )
            if not sizes and since_best >= 2 and size >= 6:
                break
        return found

    def climb_series(
        self, size: int, orders: Sequence[int] | None, penalties: Sequence[float] | None
    ) -> None:
        """Try every given order and penalty; where none are given, step along the defaults while that gains."""
        dim, each = self.training.dim, self.training.size / size
        affordable = [k for k in ORDERS if count(dim, k) <= min(_MOST_COEFFICIENTS, 3 * each)]
        if orders is None and not affordable:
            return
        axes = (orders or affordable, penalties or PENALTIES)

        def score(at: Sequence[int]) -> float:
            return self.series(size, int(axes[0][at[0]]), axes[1][at[1]]).score

        starts = [
            range(len(axes[0])) if orders else [min(2, len(affordable) - 1)],
            range(len(axes[1])) if penalties else [1],
        ]
        for at in ([i, j] for i in starts[0] for j in starts[1]):
            best = score(at)
            for axis in (axis for axis, pinned in ((1, penalties), (0, orders)) if not pinned):
                for step in (1, -1):
                    moved = False
                    while 0 <= at[axis] + step < len(axes[axis]):
                        trial = [place + step * (k == axis) for k, place in enumerate(at)]
                        if (value := score(trial)) < best + 1e-3:
                            break
                        at, best, moved = trial, value, True
                    if moved:
                        break
