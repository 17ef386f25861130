"""Which inputs matter: Sobol's indices through a surrogate, with intervals that allow for its error.

Among functions of the inputs, with the deviation as their length, an index is the squared sine of an angle to a
subspace. A surrogate of deviation s whose error has a root mean square e is within ``arcsin(e / s)`` of the
model, so each of the model's angles is within that of the surrogate's.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Matrix, Vector, as_fraction
from snpcvx._errors import InputError, SnpWarning
from snpcvx._threads import blas_threads
from snpcvx.propagation import pick_freeze
from snpcvx.propagation.cheap_draws import cheap_points
from snpcvx.propagation.coverage import HARMLESS_HOLE
from snpcvx.propagation.learning import TRUSTED_ERROR, Lesson, is_trusted
from snpcvx.propagation.naming import input_names, output_names
from snpcvx.propagation.observed_law import ObservedLaw
from snpcvx.propagation.predicting import law_of, reason_for_distrust, surrogate_of
from snpcvx.simulation.blocks import Block
from snpcvx.simulation.inputs import InputLaw
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Forecast, Surrogate

if TYPE_CHECKING:
    import pandas as pd

_PILOT = 2**12
"""Cheap draws that measure the surrogate's deviation, and the errors that the runs suggest over the inputs' law."""
_NOISE_SHARE = 0.03
"""Draws stop at the lesson's `index_noise`, or once their standard error is this share of the surrogate's angle."""
_LEAST_NOISE = 3e-4
"""The least standard error of an angle. Scramblings err to one side now and then, so a few can agree too well."""
_NOTABLE_NOISE = 0.01
"""A standard error that stays above this, however many draws are made, is the mark of a very heavy tail."""
_REDRAWS, _LAW_NOISE = 24, 0.025
"""Bootstrap estimates of a law that was not given. With n rows, a noise of this over sqrt(n) is lost among them."""
_FAR = 7.0
"""An input that keeps one value out to this many deviations of its normal, a chance of 1e-12, is fixed."""
_WIDE_ANGLE = 0.3
"""From this angle an index of a half may be anywhere from 0.22 to 0.78, which deserves a warning."""
_CONSTANT = 4
"""An output that varies by no more than so many units in its last place is constant."""


def _blocks(law: InputLaw | ObservedLaw) -> tuple[list[Block], list[str]]:
    """Return the sets of inputs that can have an index, and their names."""
    blocks, names = law.blocks(), input_names(law.names)
    varying = [block for block in blocks if block.axes.size]
    labels = [", ".join(names[j] for j in block.columns) for block in blocks]
    if len(varying) == 1 and len(varying[0].columns) > 1:
        cause = (
            "are correlated in the runs" if isinstance(law, ObservedLaw) else "have one joint distribution"
        )
        raise InputError(
            f"The inputs {labels[blocks.index(varying[0])]} {cause}, and no other input varies, so the variance "
            "cannot be shared out among them. Write the model in terms of independent inputs."
        )
    if isinstance(law, ObservedLaw) and (pair := law.missed_dependence()):
        raise InputError(
            f"In the runs, the inputs {names[pair[0]]} and {names[pair[1]]} depend on each other in a way that no "
            "correlation describes, so the variance cannot be shared out. Use runs that vary them independently."
        )
    return blocks, labels


def _mean_square_error(
    surrogate: Surrogate, forecast: Forecast, weights: Vector, unit: float, tail: float
) -> float:
    """Return an upper limit, in squared `unit`s, on the error of a `forecast` at weighted draws.

    The runs' leave-one-out errors give one estimate. It knows nothing of placed runs, or of tails beyond the runs,
    so the errors that the nearest runs suggest at each draw give another.
    """
    squares = np.square((surrogate.held_out - surrogate.shape.outputs)[:, 0] / unit)
    parts = surrogate.weights * squares
    # As for a weighted Poisson count (Fay and Feuer), one more run might have missed as badly as the worst did.
    mean, variance = parts.sum() + parts.max(), np.square(parts).sum() + parts.max() ** 2
    tested = variance / mean * special.gammainccinv(mean**2 / variance, tail) if variance else 0.0
    clip, error = forecast.shape.clip, np.abs(forecast.errors).max(axis=0)
    moved = [(clip(forecast.smooth + sign * error) - clip(forecast.smooth))[:, 0] / unit for sign in (1, -1)]
    return float(max(tested, weights @ np.square(moved).mean(axis=0)))


def _unknown_mass(lesson: Lesson) -> tuple[float, list[str]]:
    """Return the probability of the inputs at which the runs show nothing of the model, and the causes."""
    mass = float(lesson.runs.weights @ lesson.runs.failed)
    causes = ["some runs failed or gave no value"] * bool(mass)
    if lesson.setting.law_known:
        uncovered = lesson.setting.uncovered(lesson.holes)
        mass, causes = max(mass, uncovered.mass), [*causes, *uncovered.reasons]
    return mass, causes


def _never_varied(lesson: Lesson) -> str:
    """Return the names of the inputs that the law varies, however seldom, and the runs do not."""
    law = law_of(lesson)
    if isinstance(law, ObservedLaw):
        return ""
    ends = law.from_normal(_FAR * np.vstack([np.eye(law.rank), -np.eye(law.rank)]))
    unvaried = (np.ptp(ends, axis=0) > 0) & (np.ptp(lesson.runs.inputs[~lesson.runs.failed], axis=0) == 0)
    return ", ".join(repr(input_names(law.names)[j]) for j in np.flatnonzero(unvaried))


def _law_errors(
    function: pick_freeze.Function, law: ObservedLaw, blocks: list[Block], generator: np.random.Generator
) -> Matrix:
    """Return the standard errors of the indices' angles that come of estimating the inputs' law from the runs."""
    angles, seed = [], generator.integers(2**63)
    for _ in range(_REDRAWS):
        # The same draws for every law leave only the laws' differences.
        draws, n = np.random.default_rng(seed), pick_freeze.first_pairs(len(blocks))
        found = pick_freeze.variances(function, law.redrawn(generator), blocks, n, draws)
        angles.append(_angles(pick_freeze.shares(found)))
    return np.asarray(np.std(angles, axis=0, ddof=1))


def _angles(indices: Array) -> Array:
    return np.arcsin(np.sqrt(np.clip(indices, 0, 1)))


def _angle(
    lesson: Lesson, forecast: Forecast, weights: Vector, unit: float, tail: float
) -> tuple[float, list[str]]:
    """Return the most that the angle between a surrogate and its model can be, and the reasons for doubt."""
    surrogate, outputs = surrogate_of(lesson), (forecast.outputs[:, 0] - forecast.outputs[0, 0]) / unit
    mass, causes = _unknown_mass(lesson)
    # In a small hole the surrogate may be off by the runs' whole range, which is the unit.
    error = np.sqrt(_mean_square_error(surrogate, forecast, weights, unit, tail) + mass)
    deviation = np.sqrt(weights @ np.square(outputs - weights @ outputs))
    angle, doubts = float(np.arcsin(error / deviation) if error < deviation else np.pi / 2), []
    if unvaried := _never_varied(lesson):
        angle = np.pi / 2
        doubts.append(
            f"could be anything from 0 to 1, since every run had the same value of {unvaried}, whose other values "
            "may hold any share of the variance. Add runs at those"
        )
    elif mass > HARMLESS_HOLE:
        angle = np.pi / 2
        doubts.append(
            f"could be anything from 0 to 1, since the runs show nothing of {100 * mass:.3g} % of the inputs' "
            f"distribution: {'; '.join(causes)}. Add runs that cover it"
        )
    elif not lesson.trusted:
        # If the surrogate itself passed, it is the estimated law that failed, and no bound on its error helps.
        if not lesson.setting.law_known and is_trusted(surrogate, TRUSTED_ERROR):
            angle = np.pi / 2
        doubts.append(f"are only a guess: {reason_for_distrust(lesson)}. Rely on the intervals, or add runs")
    elif angle > _WIDE_ANGLE:
        doubts.append(
            f"have wide intervals, since the surrogate's error may be {100 * np.sin(angle):.0f} % of that output's "
            "deviation. Rely on the intervals, or add runs"
        )
    if lesson.setting.random:
        doubts.append(
            "are those of a random model's typical output. Its scatter counts as an error of the surrogate, and "
            "widens the intervals. To give the scatter an index, make its random numbers inputs"
        )
    return angle, doubts


def _of_output(lesson: Lesson, blocks: list[Block], level: float) -> tuple[Array, list[str]]:
    """Return the values, lower and upper limits of a lone output's ``(2, blocks)`` indices, and any doubts."""
    surrogate, law = surrogate_of(lesson), law_of(lesson)
    generator, seen = np.random.default_rng(lesson.setting.seed), surrogate.shape.outputs[:, 0]
    unit = float(np.ptp(seen))
    # The surrogate's error and the noise each take half the chance of being wrong.
    tail = (1 - level) / 2
    pilot, weights = cheap_points(law, _PILOT, generator)
    forecast = surrogate.forecast(pilot)
    angle, doubts = _angle(lesson, forecast, weights, unit, tail)
    # A forecast searches for the nearest runs, which changes its outputs only beside piles and wild runs.
    plain = np.array_equal(forecast.outputs, surrogate.shape.realistic(surrogate.smooth(pilot)))

    def function(points: InputPoints) -> Vector:
        outputs = (
            surrogate.shape.realistic(surrogate.smooth(points))
            if plain
            else surrogate.forecast(points).outputs
        )
        return (outputs[:, 0] - seen[0]) / unit

    wanted, play = max(lesson.index_noise, _NOISE_SHARE * angle), np.full((2, len(blocks)), angle)
    if isinstance(law, ObservedLaw):
        wanted = max(wanted, _LAW_NOISE / np.sqrt(len(lesson.runs)))
        play -= special.stdtrit(_REDRAWS - 1, tail / 2) * _law_errors(function, law, blocks, generator)
    values, errors = pick_freeze.indices(function, law, blocks, generator, wanted)
    if errors.max() > max(_NOTABLE_NOISE, 2 * wanted):
        doubts.append(
            "are unsteady, since a few extreme outputs hold much of the variance, and even the intervals may miss. "
            "Take the indices of its logarithm, or of another bounded or less skewed form"
        )
    errors = np.maximum(errors, _LEAST_NOISE * np.sin(2 * _angles(values)))
    noise = -special.stdtrit(pick_freeze.REPEATS - 1, tail / 2) * errors
    limits = np.array([_angles(values - noise) - play, _angles(values + noise) + play])
    return np.concatenate([[values.clip(0, 1)], np.square(np.sin(limits.clip(0, np.pi / 2)))]), doubts


def _is_constant(lesson: Lesson) -> bool:
    seen = lesson.runs.outputs[~lesson.runs.failed]
    return bool(seen.size and np.ptp(seen) <= _CONSTANT * np.spacing(np.abs(seen).max()))


def sensitivity(lessons: list[Lesson], level: float) -> pd.DataFrame:
    """Return the table of indices, given a lesson for each output."""
    import pandas as pd

    level = as_fraction(level, "level")
    if all(map(_is_constant, lessons)):
        raise InputError(
            "Every run gave the same outputs, so there is no variance to share out. Add runs where they differ."
        )
    surrogate_of(lessons[0])
    blocks, labels = _blocks(law_of(lessons[0]))
    varying, tables = [k for k, block in enumerate(blocks) if block.axes.size], []
    if not varying:
        raise InputError("No input varies, so none has a share of the variance. Give some input a spread.")
    for lesson, name in zip(lessons, output_names([each.runs.names for each in lessons]), strict=True):
        found = np.zeros((3, 2, len(blocks)))
        if _is_constant(lesson):
            found[:], doubts = np.nan, ["are NaN, since every run gave it the same value"]
        else:
            with blas_threads(1):
                found[..., varying], doubts = _of_output(lesson, [blocks[k] for k in varying], level)
        for doubt in doubts:
            warnings.warn(f"The sensitivity indices of {name!r} {doubt}.", SnpWarning, stacklevel=3)
        (first, total), low, high = found
        columns = {"first": first, "total": total, "total_low": low[1], "total_high": high[1]}
        columns |= {"first_low": low[0], "first_high": high[0]}
        tables.append(pd.DataFrame({"output": name, "input": labels} | columns))
    return pd.concat(tables, ignore_index=True)
