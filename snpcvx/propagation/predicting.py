"""A surrogate's outputs at inputs of the user's choice."""

import warnings
from typing import Any

import numpy as np

from snpcvx._arrays import Array, Mask, Matrix, Vector
from snpcvx._errors import InputError, SnpWarning
from snpcvx._threads import blas_threads
from snpcvx.density.samples import as_points
from snpcvx.propagation.learning import Lesson
from snpcvx.propagation.naming import in_order_of, output_names
from snpcvx.propagation.observed_law import ObservedLaw
from snpcvx.simulation.inputs import InputLaw
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Surrogate

_FAR = 0.5
"""A point is far if it is beyond the runs by this share of their range. Gaussian inputs then warn from about five
deviations, which draws of the inputs themselves hardly reach."""
_ROUNDING = 1e-6
"""A point may be so many deviations beyond a range's end, or off a direction in which the runs do not vary."""
_RUNS_AN_INPUT = 3
"""With fewer runs than this an input, some principal axes are thin by chance, and are not looked along."""
_FARTHEST = 1e15
"""A point is moved to within so many deviations of the runs, so that a polynomial's powers of it do not overflow."""


def surrogate_of(lesson: Lesson) -> Surrogate:
    """Return the best surrogate, trusted or not."""
    if lesson.surrogate is None:
        raise InputError(f"There is no surrogate, since {reason_for_distrust(lesson)}. Add more runs.")
    return lesson.surrogate


def reason_for_distrust(lesson: Lesson) -> str:
    return lesson.method.partition(": ")[2]


def law_of(lesson: Lesson) -> InputLaw | ObservedLaw:
    assert isinstance(lesson.setting.law, InputLaw | ObservedLaw)
    return lesson.setting.law


def _units(runs: Matrix) -> Vector:
    """Return each input's deviation in the runs, or its size if it was held fixed."""
    return np.where(np.ptp(runs, axis=0) > 0, runs.std(axis=0), np.abs(runs[0]) + (runs[0] == 0))


def _is_impossible(law: InputLaw, runs: Matrix, x: Matrix) -> Mask:
    """Say where the law has no density. The end of a range counts as inside, however it was rounded."""
    inward = x + _ROUNDING * (runs[0] - x) * ~np.array(law.discrete)
    return np.asarray(np.maximum(law.logpdf(x), law.logpdf(inward)) == -np.inf)


def _far_from(runs: Matrix, x: Matrix) -> Mask:
    """Say which points are far beyond the runs, along an input or one of the runs' principal axes."""
    known, asked = ((each - runs.mean(axis=0)) / _units(runs) for each in (runs, x))
    if len(runs) >= _RUNS_AN_INPUT * runs.shape[1]:
        axes = np.linalg.svd(known, full_matrices=False)[2].T
        known, asked = (np.hstack([each, each @ axes]) for each in (known, asked))
    reach = _FAR * np.ptp(known, axis=0) + _ROUNDING
    return np.asarray(((asked < known.min(axis=0) - reach) | (asked > known.max(axis=0) + reach)).any(axis=1))


def predict(lessons: list[Lesson], x: Any) -> Array:
    """Return the outputs of some lessons from the same runs, side by side."""
    surrogates, law = [surrogate_of(lesson) for lesson in lessons], law_of(lessons[0])
    runs = lessons[0].runs.inputs[~lessons[0].runs.failed]
    given, shape = as_points(in_order_of(law.names, x, by_default_names=True), runs.shape[1])
    outputs = np.full((len(given), sum(lesson.runs.outputs.shape[1] for lesson in lessons)), np.nan)
    for lesson, name in zip(lessons, output_names([each.runs.names for each in lessons]), strict=True):
        if not lesson.trusted:
            _warn(
                f"The predictions of {name!r} are not trusted: {reason_for_distrust(lesson)}. Add more runs."
            )
    if (rows := np.flatnonzero(np.isfinite(given).all(axis=1))).size:
        reach = _FARTHEST * _units(runs)
        inputs = np.clip(given[rows], runs[0] - reach, runs[0] + reach)
        normals, impossible = None, np.zeros(len(rows), dtype=bool)
        with blas_threads(1), np.errstate(all="ignore"):
            if isinstance(law, InputLaw):
                normals, impossible = law.to_normal(inputs), _is_impossible(law, runs, inputs)
            forecasts = [each.forecast(InputPoints(inputs, normals)) for each in surrogates]
        outputs[rows] = np.hstack([each.outputs for each in forecasts])
        for doubted, where in (
            (impossible, "where the inputs' distribution has no density"),
            (_far_from(runs, inputs) & ~impossible, "far beyond the runs"),
        ):
            if doubted.any():
                _warn(
                    f"{doubted.sum():,} of {len(given):,} points (first, row {rows[doubted][0]}) lie {where}, so the "
                    "surrogate can only guess there. Check their order and units, or run the model on them."
                )
    return outputs.reshape(*shape, outputs.shape[1])


def _warn(doubt: str) -> None:
    warnings.warn(doubt, SnpWarning, stacklevel=4)
