"""What the runs' paths teach: a form that predicts whole paths, and many cheap ones rolled out by it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, row_blocks
from snpcvx._threads import blas_threads
from snpcvx.propagation.cheap_draws import cheap_points, for_fitting
from snpcvx.propagation.coverage import Hole
from snpcvx.propagation.learning import Setting, holes_of
from snpcvx.simulation import Runs
from snpcvx.simulation.paths import lengths_of
from snpcvx.surrogates.choice import FEWEST_RUNS
from snpcvx.surrogates.paths.choice import choose_form
from snpcvx.surrogates.paths.ending import Ending, choose_ending
from snpcvx.surrogates.paths.examples import ROUNDING, PathExamples, PathFit, deviations_of
from snpcvx.surrogates.points import InputPoints

_MOST_RUNS, _MOST_SURPRISES = 1_000, 200
"""A random part of more runs than the first is fitted. The others test the fit, and so many of the worst are kept."""
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 2**16, 2**9, 2**25
"""Cheap paths are as many as keep so many numbers in memory, within the first two limits."""
_BLOCK = 2**21
"""They are rolled out so many numbers at a time."""
_NOISY = 0.01
"""Two runs of the same inputs that differ by this share of the states' spread show process noise, and not rounding."""


@dataclass(frozen=True, eq=False)
class Bundle:
    """Some ``(n, times, states)`` paths. The first row of `lengths` says where they end; any others, where they may."""

    paths: Array
    lengths: Indices


@dataclass(frozen=True, eq=False)
class Cloud:
    """Cheap paths, from weighted Sobol points. `picks` holds a random whole number for each."""

    points: InputPoints
    weights: Vector
    picks: Indices
    bundle: Bundle

    def first(self, count: int) -> "Cloud":
        rows = slice(count)
        bundle = Bundle(self.bundle.paths[rows], self.bundle.lengths[:, rows])
        return Cloud(
            self.points[rows], self.weights[rows] / self.weights[rows].sum(), self.picks[rows], bundle
        )


def noise_in(paths: Array, inputs: Matrix) -> bool:
    """Say whether runs with the same inputs gave different paths. Those that failed say nothing."""
    paths, inputs = (each[lengths_of(paths) > 0] for each in (paths, inputs))
    _, firsts, group = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    if not (again := firsts[group.ravel()] != np.arange(len(paths))).any():
        return False
    first, second = paths[firsts[group.ravel()][again]], paths[again]
    gaps = np.abs(second - first)
    gaps[gaps <= ROUNDING * np.abs(first)] = 0
    allowed = _NOISY * (np.isfinite(gaps) * deviations_of(paths)).sum(axis=(0, 1))
    return bool(
        (np.nansum(gaps, axis=(0, 1)) > allowed).any() or (lengths_of(first) != lengths_of(second)).any()
    )


class Tests(NamedTuple):
    """Some `rows` of the runs, the probability that each stands for, and their `paths` as predicted without them."""

    rows: Indices
    weights: Vector
    paths: Bundle


@dataclass(frozen=True, eq=False)
class Emulator:
    """The runs, each by its last state, and their `real` paths; and the best `fit` to the `examples`, if any.

    `order` lists the runs that can test the fit, the examples first. `errors` holds the error of each form tried,
    and `noise` says how process noise showed, if it did.
    """

    runs: Runs
    real: Bundle
    times: Vector
    setting: Setting
    noise: str | None
    order: Indices
    examples: PathExamples | None = None
    fit: PathFit | None = None
    ending: Ending | None = None
    errors: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, runs: Runs, paths: Array, times: Vector, setting: Setting) -> "Emulator":
        real, good = Bundle(paths, lengths_of(paths)[None]), np.flatnonzero(~runs.failed)
        firsts, noise = np.unique(runs.inputs[good], axis=0, return_index=True)[1], None
        if setting.random or noise_in(paths, runs.inputs):
            noise = "the model takes an rng" if setting.random else "the same inputs gave different paths"
        order = np.random.default_rng(0).permutation(good[firsts])
        order = order[np.argsort(runs.weights[order] > 0, kind="stable")]  # Probes are the most valuable.
        order[:_MOST_RUNS].sort()
        if len(rows := order[:_MOST_RUNS]) < FEWEST_RUNS:
            return cls(runs, real, times, setting, noise, order)
        points = for_fitting(setting.points, setting.law)[rows]
        examples = PathExamples(points, paths[rows], times, setting.marginal_pool, setting.gridded)
        with blas_threads(1):
            fit, errors = choose_form(examples, stepping=noise is None)
            ending = choose_ending(examples, fit.held_out) if (examples.lengths < len(times)).any() else None
        return cls(runs, real, times, setting, noise, order, examples, fit, ending, errors)

    @cached_property
    def _spare(self) -> Bundle:
        """The predicted paths of the runs that were not fitted."""
        return self.rolled_out(self.setting.points[self.order[_MOST_RUNS:]], len(self.times))

    @cached_property
    def tests(self) -> Tests:
        """The examples, and those of the other runs that the fit misses most. These stand for themselves alone."""
        assert self.fit is not None and self.examples is not None
        rows, others = np.split(self.order, [_MOST_RUNS])
        lengths = np.full(len(rows), len(self.times)) if self.ending is None else self.ending.held_out
        misses = np.nanmax(
            np.abs(self._spare.paths - self.real.paths[others]) / self.examples.scales, axis=(1, 2)
        )
        worst = np.argsort(-misses)[:_MOST_SURPRISES]
        own, weights = self.runs.weights[others[worst]], self.runs.weights[rows]
        weights = np.append(weights * (self.runs.weights[self.order].sum() - own.sum()) / weights.sum(), own)
        paths = np.concatenate([self.fit.held_out, self._spare.paths[worst]])
        lengths = np.append(lengths, self._spare.lengths[0, worst])
        return Tests(np.append(rows, others[worst]), weights, Bundle(paths, lengths[None]))

    @cached_property
    def lost_ends(self) -> Mask:
        """For each run, whether its path ended where the cheap ones cannot be expected to."""
        lost, (rows, others) = np.zeros(len(self.runs), dtype=bool), np.split(self.order, [_MOST_RUNS])
        if self.fit is not None:
            true, possible = self.real.lengths[0, others], self._spare.lengths
            lost[others] = (true < possible.min(axis=0)) | (true > possible.max(axis=0))
            lost[rows] = False if self.ending is None else self.ending.lost
        return lost

    @cached_property
    def holes(self) -> list[Hole]:
        return holes_of(self.runs, self.setting)

    @cached_property
    def uncovered(self) -> float:
        """The probability of the inputs in those holes."""
        return self.setting.uncovered(self.holes).mass

    def blocks(self, count: int) -> list[slice]:
        return row_blocks(count, self.real.paths[0].size, _BLOCK)

    def rolled_out(self, points: InputPoints, stop: int) -> Bundle:
        """Return the paths over the first `stop` times."""
        assert self.fit is not None
        n = len(points.inputs)
        paths = np.empty((stop, n, self.real.paths.shape[2])).swapaxes(0, 1)
        lengths = np.full((1 if self.ending is None else 3, n), stop)
        with blas_threads(1):
            for block in self.blocks(n):
                paths[block] = self.fit.predict(points[block], stop)
                if self.ending is not None:
                    lengths[:, block] = self.ending.lengths(points[block], paths[block])
        return Bundle(paths, lengths)

    @cached_property
    def _clouds(self) -> dict[int, Cloud]:
        return {}

    def cloud(self, most: int = _MOST_DRAWS) -> Cloud:
        """Return the cheap paths, or the first `most` of them, a power of 2."""
        count, states = self.real.paths.shape[1:]
        # A question about a region keeps one more number for each path and time.
        fitting = _MOST_NUMBERS // (count * (states + 1))
        size = int(np.clip(2 ** (fitting.bit_length() - 1), _FEWEST_DRAWS, _MOST_DRAWS))
        if size not in self._clouds:
            generator = np.random.default_rng(self.setting.seed)
            points, weights = cheap_points(self.setting.law, size, generator)
            bundle = self.rolled_out(points, count) if size <= fitting else self._lengths_alone(points)
            self._clouds[size] = Cloud(points, weights, generator.integers(2**20, size=size), bundle)
        if (most := min(most, size)) not in self._clouds:
            self._clouds[most] = self._clouds[size].first(most)
        return self._clouds[most]

    def _lengths_alone(self, points: InputPoints) -> Bundle:
        """Paths too large to keep are rolled out again for each question."""
        n, count = len(points.inputs), len(self.times)
        if self.ending is None:
            return Bundle(np.empty((n, 0, 0)), np.full((1, n), count))
        lengths = [self.rolled_out(points[block], count).lengths for block in self.blocks(n)]
        return Bundle(np.empty((n, 0, 0)), np.hstack(lengths))

    def stored(self, points: InputPoints) -> Bundle | None:
        """Return the paths of these very points, if a cloud has kept them."""
        kept = (each for each in self._clouds.values() if each.bundle.paths.size)
        return next((cloud.bundle for cloud in kept if cloud.points is points), None)
