"""`analyse`: the analysis of `propagate`, on runs that the user already has."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Seed, as_floats, as_generator
from snpcvx._errors import InputError
from snpcvx._limits import MAX_DIM
from snpcvx.density.samples import Samples, as_names, as_samples, by_row_label, column_labels
from snpcvx.propagation.coverage import find_holes, is_sample
from snpcvx.propagation.learning import Setting
from snpcvx.propagation.naming import in_order_of
from snpcvx.propagation.observed_law import observed_law
from snpcvx.propagation.result import Propagation, conclude
from snpcvx.simulation.evaluation import Failure
from snpcvx.simulation.inputs import InputLaw, as_inputs
from snpcvx.simulation.runs import Origin, Runs
from snpcvx.surrogates.points import InputPoints


def given_inputs(
    inputs: Any, weights: ArrayLike | None, distribution: Any
) -> tuple[Samples, InputLaw | None]:
    """Check the inputs of runs made elsewhere, and their distribution if it is given."""
    law = None if distribution is None else as_inputs(distribution, "distribution")
    given = as_samples(inputs if law is None else in_order_of(law.names, inputs), weights, any_width=True)
    if law is None and given.points.shape[1] > MAX_DIM:
        raise InputError(
            f"{given.points.shape[1]:,} inputs exceed the limit of {MAX_DIM} whose distribution can be estimated. "
            "Pass their distribution, or choose fewer columns."
        )
    return given, law


def setting_of(given: Samples, law: InputLaw | None, rng: Seed) -> tuple[Setting, Origin]:
    """Return what is known of those inputs, and whether they pass for a sample of their distribution."""
    points, seed = InputPoints(given.points), int(as_generator(rng).integers(2**63))
    origin: Origin = "unknown"
    if law is None:
        setting = Setting(
            points, observed_law(given.points, given.weights, given.names), seed, law_known=False
        )
    elif law.dim != given.points.shape[1]:
        raise InputError(
            f"The distribution has {law.dim} inputs and the runs have {given.points.shape[1]}. Give one a column."
        )
    else:
        law = replace(
            law, names=tuple(a or b for a, b in zip(law.names, given.names or law.names, strict=True))
        )
        setting, discrete = Setting(points, law, seed), np.array(law.discrete)
        holes = find_holes(given.points, given.weights, setting.pool, discrete, law.names)
        # A sample may well miss a discrete input's rare values, but it leaves no other hole.
        gapped = any(hole.direction[~discrete].any() for hole in holes)
        if gapped or not is_sample(given.points, given.weights, setting.pool):
            origin = "designed"
    return setting, origin


def analyse(
    inputs: ArrayLike,
    outputs: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    distribution: Any = None,
    rng: Seed = 0,
) -> Propagation:
    """Find the distribution of a model's outputs from runs already made, as `propagate` would.

    Parameters
    ----------
    inputs : array_like, shape (n, inputs) or (n,)
        One row a run. If `distribution` names its inputs, a DataFrame's columns are matched by name, and
        any others are left out. If not, its columns name the inputs.
    outputs : array_like, shape (n, outputs) or (n,)
        One row a run. A row with NaN is a failed run. Rows of pandas objects are matched by their labels.
    weights : array_like, shape (n,), optional
        Importance weights, one a row, on any scale. A row of weight 0 is left out.
    distribution : distribution, or list or dict of distributions, optional
        The law of the inputs: a SciPy distribution, a `Density`, or a list or a dict of independent ones, as for
        `simulate`. Most of the gain over counting comes from knowing it. The runs need not have been drawn from
        it, but must cover it. Without it the law is estimated from the rows, and intervals are those of counting.
    rng : int, numpy.random.Generator or None
        Seeds the cheap draws that go through the surrogate.

    Returns
    -------
    Propagation
        The outputs' `density`, any `probability` or `quantile` with its interval, and the `runs`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> x = np.random.default_rng(0).normal(size=30)
    >>> snp.analyse(x, x**2, distribution=[norm()]).surrogate
    'polynomial chaos of degree 2'
    """
    given, law = given_inputs(inputs, weights, distribution)
    values = as_floats(by_row_label(outputs, inputs, "outputs", "inputs"), "The outputs")
    if values.ndim not in (1, 2) or len(values) != given.given_rows or not values.size:
        raise InputError(
            f"{given.given_rows:,} rows of inputs need as many rows of outputs, not shape {values.shape}."
        )
    values = values.reshape(len(values), -1)[given.rows]
    failed = ~np.isfinite(values).all(axis=1)
    if failed.all():
        raise InputError(
            "Every row of the outputs holds NaN or infinity. Leave out the columns that are empty."
        )
    failures = tuple(
        Failure(row, tuple(given.points[row].tolist()), "its outputs are not finite")
        for row in np.flatnonzero(failed).tolist()
    )
    setting, origin = setting_of(given, law, rng)
    names = as_names(column_labels(outputs), values.shape[1])
    return conclude(Runs(given.points, values, given.weights, failures, names, _origin=origin), setting)
