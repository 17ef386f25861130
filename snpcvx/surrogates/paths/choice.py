"""Choosing among the forms by whole held-out paths, rolled out from their inputs. One-step residuals say little."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Array
from snpcvx.surrogates.paths.examples import PathExamples, PathFit
from snpcvx.surrogates.paths.pooled import pooled_learners
from snpcvx.surrogates.paths.principal import principal_fit
from snpcvx.surrogates.paths.stepping import Layout, Learner, unshown_inputs
from snpcvx.surrogates.paths.stepwise import stepwise_learners

MOST_STEPPED_STATES = 40
"""A few hundred runs cannot teach a step in more states than this."""
_GOOD_ENOUGH = 1e-4
"""The search ends at this error, which is lost in the noise of counting the cheap paths."""
_MOST_LAGS, _PATIENCE, _GAIN = 4, 2, 0.7
"""Earlier states are added one at a time, until so many in a row have not brought the error down to this share."""
_CONTENDS = 3.0
"""One fold's error is good to about this factor, so a form within it of the best is tested on all the folds."""


class _Trial(NamedTuple):
    """A learner, with its paths of the first fold and their error."""

    miss: float
    learner: Learner
    paths: Array


def _learners(examples: PathExamples, lags: int) -> Iterator[Learner]:
    layout = Layout(examples, lags, unshown_inputs(examples))
    if layout.steps:
        yield from pooled_learners(layout)
        yield from stepwise_learners(layout)
        # The pooled step learns which inputs to ignore. This one cannot, and earlier states may make them needless.
        if lags and layout.carried.size:
            yield from stepwise_learners(Layout(examples, lags, layout.carried[:0]))


def _screened(examples: PathExamples, to_beat: float) -> list[_Trial]:
    """Return the best learner of each stepping form, by the first fold alone."""
    fold, best, last_gain = examples.folds[0], dict[str, _Trial](), 0
    for lags in range(_MOST_LAGS + 1):
        if to_beat <= _GOOD_ENOUGH or lags > last_gain + _PATIENCE:
            break
        for learner in _learners(examples, lags):
            paths = learner.layout.held_out(learner.fit(~fold), fold)
            trial = _Trial(examples.miss(paths, fold), learner, paths)
            best[learner.name] = min(best.get(learner.name, trial), trial, key=lambda each: each.miss)
        if (least := min((each.miss for each in best.values()), default=np.inf)) < _GAIN * to_beat:
            last_gain = lags
        to_beat = min(to_beat, least)
    return list(best.values())


def _tested(examples: PathExamples, trial: _Trial) -> PathFit:
    (name, layout, fit), held_out = trial.learner, np.empty(examples.paths.shape)
    held_out[examples.folds[0]] = trial.paths
    for fold in examples.folds[1:]:
        held_out[fold] = layout.held_out(fit(~fold), fold)
    name += f" that sees {layout.lags} earlier state{'s' * (layout.lags > 1)}" * bool(layout.lags)
    return PathFit(name, partial(layout.roll_out, fit(np.ones(len(held_out), dtype=bool))), held_out)


def choose_form(examples: PathExamples, *, stepping: bool = True) -> tuple[PathFit, dict[str, float]]:
    """Return the form with the least error on held-out paths, and the error of each form that was tried."""
    fits, fold, errors = [principal_fit(examples)], examples.folds[0], {}
    if stepping and examples.paths.shape[2] <= MOST_STEPPED_STATES:
        direct = examples.miss(fits[0].held_out[fold], fold)
        trials = _screened(examples, max(direct, examples.miss(fits[0].held_out)))
        least = min([direct, *(each.miss for each in trials)])
        fits += [_tested(examples, each) for each in trials if each.miss <= _CONTENDS * least]
        errors = {each.learner.name: each.miss for each in trials if each.miss > _CONTENDS * least}
    errors |= {fit.name: examples.miss(fit.held_out) for fit in fits}
    return min(fits, key=lambda fit: errors[fit.name]), dict(sorted(errors.items(), key=lambda each: each[1]))
