"""Choosing among the forms by whole held-out paths, rolled out from their inputs. One-step residuals say little."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Array, Mask, Vector
from snpcvx.surrogates.paths.examples import PathExamples, PathFit
from snpcvx.surrogates.paths.pooled import pooled_learners
from snpcvx.surrogates.paths.principal import principal_fit
from snpcvx.surrogates.paths.stepping import Layout, Learner, Step, unshown_inputs
from snpcvx.surrogates.paths.stepwise import stepwise_learners
from snpcvx.surrogates.points import InputPoints

MOST_STEPPED_STATES = 40
"""A few hundred runs cannot teach a step in more states than this."""
_GOOD_ENOUGH = 1e-4
"""The search ends at this error, which is lost in the noise of counting the cheap paths."""
_MOST_LAGS, _PATIENCE, _GAIN = 4, 2, 0.7
"""Earlier states are added one at a time, until so many in a row have not brought the error down to this share."""
_CONTENDS = 10.0
"""A form within this factor of the best on one fold is tested on all, since the best may yet lose other paths."""


class _Trial(NamedTuple):
    """A learner, with its paths of the first fold and their error."""

    miss: float
    learner: Learner
    paths: Array


def _typical(misses: Vector) -> float:
    """Return an error by which one fold can rank the learners. Its few lost paths count, but do not decide alone."""
    return float(np.sqrt(misses).mean() ** 2)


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
            trial = _Trial(_typical(examples.misses(paths, fold)), learner, paths)
            best[learner.name] = min(best.get(learner.name, trial), trial, key=lambda each: each.miss)
        if (least := min((each.miss for each in best.values()), default=np.inf)) < _GAIN * to_beat:
            last_gain = lags
        to_beat = min(to_beat, least)
    return list(best.values())


def _astray(examples: PathExamples, paths: Array) -> Mask:
    """Say at which times each path has run away, then or earlier."""
    low, high = examples.reach
    return np.maximum.accumulate((((paths <= low) | (paths >= high)) & (low < high)).any(axis=2), axis=1)


@dataclass(frozen=True, eq=False)
class _Stepped:
    """Paths by a step. One that runs away goes on as the `direct` form has it, which is rough but never wild."""

    layout: Layout
    step: Step
    direct: PathFit

    def __call__(self, points: InputPoints, stop: int) -> Array:
        paths = self.layout.roll_out(self.step, points, stop)
        astray = _astray(self.layout.examples, paths)
        if (rows := astray[:, -1]).any():
            paths[rows] = np.where(
                astray[rows, :, None], self.direct.predict(points[rows], stop), paths[rows]
            )
        return paths


def _tested(examples: PathExamples, trial: _Trial, direct: PathFit) -> PathFit:
    (name, layout, fit), held_out = trial.learner, np.empty(examples.paths.shape)
    held_out[examples.folds[0]] = trial.paths
    for fold in examples.folds[1:]:
        held_out[fold] = layout.held_out(fit(~fold), fold)
    held_out = np.where(_astray(examples, held_out)[..., None], direct.held_out, held_out)
    name += f" that sees {layout.lags} earlier state{'s' * (layout.lags > 1)}" * bool(layout.lags)
    return PathFit(name, _Stepped(layout, fit(np.ones(len(held_out), dtype=bool)), direct), held_out)


def choose_form(examples: PathExamples, *, stepping: bool = True) -> tuple[PathFit, dict[str, float]]:
    """Return the form with the least mean error on held-out paths, and that error for each form that was tried."""
    fits, fold, errors = [direct := principal_fit(examples)], examples.folds[0], {}
    if stepping and examples.paths.shape[2] <= MOST_STEPPED_STATES:
        own = _typical(examples.misses(direct.held_out[fold], fold))
        trials = _screened(examples, max(own, _typical(examples.misses(direct.held_out))))
        limit = _CONTENDS * min([own, *(each.miss for each in trials)])
        fits += [_tested(examples, each, direct) for each in trials if each.miss <= limit]
        errors = {
            each.learner.name: examples.misses(each.paths, fold) for each in trials if each.miss > limit
        }
    errors |= {fit.name: examples.misses(fit.held_out) for fit in fits}
    means = dict(
        sorted(((name, float(each.mean())) for name, each in errors.items()), key=lambda each: each[1])
    )
    return min(fits, key=lambda fit: means[fit.name]), means
