"""Bayes' rule for a belief: exact for a matrix, and by weighted draws of each mode for a function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Matrix, Vector
from snpcvx._errors import InputError
from snpcvx.density.measurement import Measurement
from snpcvx.density.mixture import Mixture, stacked
from snpcvx.density.samples import effective_size
from snpcvx.filtering.modes import (
    GUARD_MASS,
    LIGHTEST,
    Mode,
    centres_and_roots,
    draw_shares,
    joined,
    mode_labels,
    split,
    weighted_draws,
    with_guards,
)
from snpcvx.filtering.refit import Refit
from snpcvx.filtering.sensor import Reading, whole_turns
from snpcvx.simulation.samplers import shifted_sobol_normals

Measure = Callable[[Matrix], Matrix]

WEIGHTED_DRAWS, _FEWEST_DRAWS = 2**13, 2**11
"""The draws that the modes share in an update, and the fewest that one of them gets."""
_MOST_STAGES = 25
_MOST_IMAGES = 256
"""An exact periodic update copies a component for each turn that it spans. Past this many, draws cost less."""
_ORDINARY = 6.0
"""Within so many deviations a measurement gets no warning, however few values it has."""
_DROPPED = 1e-30
"""An exact update drops the components that it leaves with less weight than this."""
_HOPELESS = np.log(LIGHTEST) - 20
"""A mode is not refitted if a rough estimate puts its log share below this; the 20 nats allow for the roughness."""
_STILL_EVEN = 0.25
"""Draws serve the next update too while this share of them is effective, so that weak updates add no blur."""
_CLOSE, _LEAST_GAIN, _MOST_DOUBLINGS = 0.03, 0.015, 3
"""A fit is doubled while it is more nats than the first from the posterior, and the last doubling gained the second.

A thin ring needs two or three doublings, and most beliefs need none.
"""


class Images(NamedTuple):
    """Copies of a belief's components, the measured values for all or for each, and the log of their total weight."""

    copies: Mixture
    y: Array
    log_mass: float


def _predictions(prior: Mixture, matrix: Matrix) -> tuple[Matrix, Array]:
    """Return the mean and covariance of ``matrix @ x`` under each component."""
    means, roots = centres_and_roots(prior)
    roots = matrix @ roots
    return means @ matrix.T, roots @ roots.mT


def linear_distances(prior: Mixture, matrix: Matrix, reading: Reading) -> tuple[float, float]:
    """Return the measurement's deviations from the nearest component's prediction, and from the whole belief's.

    If some heavy component finds it ordinary, both are that component's.
    """
    distances = reading.surprises(*_predictions(prior, matrix))[0]
    if (nearest := distances[prior.weights > GUARD_MASS].min(initial=np.inf)) < _ORDINARY:
        return nearest, nearest
    mean, root = (matrix @ each for each in prior.moments)
    counted = (mode_labels(prior) >= 0) & (prior.weights >= LIGHTEST)
    return distances[counted].min(), reading.surprise(mean, root @ root.T)[0]


def linear_images(prior: Mixture, matrix: Matrix, reading: Reading) -> Images | None:
    """Copy each component for every value that `y` can stand for there; None if they are too many."""
    if not reading.periods.any():
        return Images(prior, reading.y, 0.0)
    owners: list[int] = []
    values = []
    for k, (mean, spread, label) in enumerate(
        zip(*_predictions(prior, matrix), mode_labels(prior), strict=True)
    ):
        # A guard spans many turns only because it is broad, and its copies would pass for modes.
        turns = reading.turns(reading.noise + (spread if label >= 0 else 0))
        if len(owners) + np.prod(2 * np.array(turns, dtype=float) + 1) > _MOST_IMAGES:
            return None
        nearest = np.where(reading.periods > 0, mean + reading.wrapped(reading.y - mean), reading.y)
        values.append(nearest + whole_turns(turns) * reading.periods)
        owners += [k] * len(values[-1])
    weights = prior.weights[owners]
    copies = Mixture(weights / weights.sum(), stacked([prior.components[k] for k in owners]))
    return Images(copies, np.vstack(values), float(np.log(weights.sum())))


def exact_update(images: Images, matrix: Matrix, noise: Matrix) -> "Posterior | None":
    """Return the posterior and the log evidence, or None if no component can explain the measurement."""
    mixture, log_evidence = Measurement.whitened(images.y, matrix, noise).posterior(images.copies, _DROPPED)
    return None if mixture is None else Posterior(mixture, log_evidence + images.log_mass)


@dataclass(frozen=True, eq=False)
class Cloud:
    """Weighted draws of a mode, and the log-density that they stand for, which the mode's fit may only be near."""

    mode: Mode
    points: Matrix
    weights: Vector
    heights: Vector
    is_guard: bool = False

    @classmethod
    def of(cls, mode: Mode, n: int, generator: np.random.Generator) -> "Cloud":
        normals = shifted_sobol_normals(mode.mixture.dim, n, generator)
        points, weights = weighted_draws(mode.mixture, normals, generator)
        return cls(mode, points, weights, mode.mixture.logpdf(points))

    def measured(self, measure: Measure) -> tuple["Cloud", Matrix]:
        """Return the draws at which the measurement is defined, which alone can have produced it, and its values."""
        predicted = measure(self.points)
        defined = np.all(np.isfinite(predicted), axis=1) & (self.weights > 0)
        kept = Cloud(
            self.mode, self.points[defined], self.weights[defined], self.heights[defined], self.is_guard
        )
        return kept, predicted[defined]

    def fitted(self, refit: Refit, mass: float) -> tuple["Cloud", int]:
        """Fit the mode anew, with more components if it takes more to follow the draws. Return how many too."""
        rows, previous = self.weights > 0, np.inf
        for size in (refit.components << k for k in range(_MOST_DOUBLINGS + 1)):
            mixture = joined(
                replace(refit, components=size)(
                    [(self.points, self.weights)], lambda: self.mode.mixture.moments[1]
                )
            )
            # The guards hold up the far tails, which would otherwise decide the divergence.
            misfit = self.weights[rows] @ (
                self.heights[rows] - with_guards(mixture).logpdf(self.points[rows])
            )
            if misfit < _CLOSE or previous - misfit < _LEAST_GAIN:
                break
            previous = float(misfit)
        return replace(self, mode=Mode(mass, mixture), is_guard=False), size


@dataclass(frozen=True, eq=False)
class Posterior:
    """An update's result, with its draws if they can serve again, and the most components that a mode needed."""

    mixture: Mixture
    log_evidence: float
    clouds: Sequence[Cloud] = ()
    needed: int | None = None


class Reweighting:
    """One update by a function. `earlier` are draws of the prior's modes that the last update left, if any."""

    def __init__(
        self,
        prior: Mixture,
        earlier: Sequence[Cloud],
        measure: Measure,
        reading: Reading,
        generator: np.random.Generator,
    ) -> None:
        self._measure, self._reading, self._generator = measure, reading, generator
        modes, guards = split(prior)
        clouds = list(earlier) or [
            Cloud.of(mode, max(2 ** round(np.log2(share * WEIGHTED_DRAWS)), _FEWEST_DRAWS), generator)
            for mode, share in zip(modes, draw_shares(modes), strict=True)
        ]
        if guards:
            clouds.append(replace(Cloud.of(guards, _FEWEST_DRAWS, generator), is_guard=True))
        measured = [cloud.measured(measure) for cloud in clouds]
        self.measured = [
            pair
            for pair, cloud in zip(measured, clouds, strict=True)
            if len(pair[1]) >= len(cloud.points) / 100
        ]
        if all(cloud.is_guard for cloud, _ in self.measured):
            raise InputError(
                "The measurement function gives NaN or infinity at nearly every state. Correct it."
            )
        self._surprises = [
            reading.surprise(*reading.moments(predicted, cloud.weights)) for cloud, predicted in self.measured
        ]
        self._fits = [reading.log_likelihood(predicted) for _, predicted in self.measured]

    def distances(self) -> tuple[float, float]:
        """Return the measurement's deviations from the nearest mode's prediction, and from the whole belief's."""
        reading, nearest = self._reading, np.inf
        for (cloud, predicted), fit, (distance, _) in zip(
            self.measured, self._fits, self._surprises, strict=True
        ):
            if not cloud.is_guard:
                # Skewed predictions reach farther than their covariance says, as the best draw then shows.
                best = reading.surprise(predicted[fit.argmax()], np.zeros(reading.noise.shape))[0]
                nearest = min(nearest, distance, best)
        # A steep function of the guards' far draws would spread so widely that no measurement seemed wild.
        modes = [(cloud, predicted) for cloud, predicted in self.measured if not cloud.is_guard]
        weights = np.concatenate([cloud.mode.mass * cloud.weights for cloud, _ in modes])
        overall = reading.moments(np.vstack([predicted for _, predicted in modes]), weights)
        return nearest, reading.surprise(*overall)[0]

    def posterior(self, refit: Refit) -> Posterior:
        clouds = [cloud for cloud, _ in self.measured]
        masses = np.log([cloud.mode.mass for cloud in clouds])
        logs = masses + [
            special.logsumexp(np.log(cloud.weights) + fit)
            for cloud, fit in zip(clouds, self._fits, strict=True)
        ]
        # The draws can all miss a sharp likelihood, which a Gaussian prediction does not.
        rough = np.maximum(logs, masses + [log_density for _, log_density in self._surprises])
        sharpened: dict[int, Cloud] = {}
        for k in np.argsort(-rough).tolist():
            floor = np.log(GUARD_MASS) if clouds[k].is_guard else _HOPELESS
            if not sharpened or rough[k] > special.logsumexp(logs[list(sharpened)]) + floor:
                sharpened[k], evidence = self._sharpened(clouds[k], self._fits[k], refit)
                logs[k] = masses[k] + evidence
        shares = special.softmax(logs[list(sharpened)])
        kept, sizes = zip(
            *(
                cloud.fitted(replace(refit, components=refit.size(share / shares.max())), share)
                for share, cloud in zip(shares, sharpened.values(), strict=True)
                if share >= (GUARD_MASS if cloud.is_guard else LIGHTEST)
            ),
            strict=True,
        )
        even = all(effective_size(cloud.weights) >= _STILL_EVEN * len(cloud.weights) for cloud in kept)
        mixture = with_guards(joined([cloud.mode for cloud in kept]))
        return Posterior(mixture, float(special.logsumexp(logs)), kept if even else (), max(sizes))

    def _sharpened(self, cloud: Cloud, fit: Vector, refit: Refit) -> tuple[Cloud, float]:
        """Return weighted draws of a mode's posterior, and its log evidence.

        For a sharp likelihood, fits to its lower powers propose the draws.
        """
        prior, points, logs, power = cloud.mode.mixture, cloud.points, np.log(cloud.weights), 0.0
        heights = cloud.heights
        for _ in range(_MOST_STAGES - 1):
            if (power := _next_power(logs, fit, power)) == 1:
                break
            modes = refit([(points, special.softmax(logs + power * fit))], lambda: prior.moments[1])
            evened = Mixture.joined(draw_shares(modes), [mode.mixture for mode in modes])
            proposal = Mode(1.0, with_guards(evened))
            drawn, predicted = Cloud.of(proposal, WEIGHTED_DRAWS, self._generator).measured(self._measure)
            points, fit = drawn.points, self._reading.log_likelihood(predicted)
            heights = prior.logpdf(points)
            logs = np.log(drawn.weights) + heights - drawn.heights
        else:
            power = _next_power(logs, fit, power)
        tempered = logs + power * fit
        heights = heights + power * fit - special.logsumexp(tempered)
        posterior = replace(cloud, points=points, weights=special.softmax(tempered), heights=heights)
        return posterior, float(special.logsumexp(logs + fit))


def _next_power(logs: Vector, fit: Vector, power: float) -> float:
    """Return a higher power of the likelihood, up to 1, that leaves an eighth of the effective draws."""

    def effective(exponent: float) -> float:
        return effective_size(special.softmax(logs + exponent * fit))

    step, enough = 1 - power, effective(power) / 8
    while effective(power + step) < enough:
        step /= 2
    return 1.0 if step == 1 - power else power + step
