"""The ways to estimate one probability from a budget of runs."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from snpcvx._arrays import Array, Matrix, Vector, as_finite
from snpcvx._quiet import ignoring
from snpcvx._text import described
from snpcvx.density import Region
from snpcvx.estimation import Probability
from snpcvx.propagation import Propagation, propagate
from snpcvx.propagation.paths import propagate_paths
from snpcvx.simulation import Runs
from snpcvx.simulation.inputs import as_inputs
from snpcvx.simulation.samplers import sobol_normals
from snpcvx.study.cells import Row
from snpcvx.study.events import Event
from snpcvx.study.peers import densities as peers
from snpcvx.study.peers.form import form
from snpcvx.study.peers.importance import cheap_probability
from snpcvx.study.peers.kriging import active_kriging
from snpcvx.study.peers.metamodels import Fitter, gaussian_process, metamodel, sparse_chaos
from snpcvx.study.peers.specialists import NoAnswer, Predictor, Task, openturns
from snpcvx.study.sources import Simulator

_TOLERANCE = 0.05
"""That of the summary's column "Within 5 %", which so shows how often `propagate` keeps to it."""
NO_ANSWER = "no answer"
"""The status of a peer that gave up. Unlike `failed`, it does not run its cell again on resuming."""


@dataclass(eq=False)
class Trial:
    """One trial of a case. Its runs are made on first use, and shared by the methods.

    `times` are those at which the case's system reports its paths, if it does.
    """

    source: Simulator
    event: Event
    budget: int
    number: int
    times: Vector | None = None
    model_runs: int = 0
    model_seconds: float = 0.0
    propagation_seconds: float = 0.0

    def generator(self) -> np.random.Generator:
        return np.random.default_rng([self.source.seed, self.budget, self.number])

    def clock(self) -> float:
        """Return a time in seconds that stands still while the model runs."""
        return time.perf_counter() - self.model_seconds

    def model(self, inputs: Matrix) -> Matrix:
        self.model_runs += len(inputs)
        start = time.perf_counter()
        outputs = self.event.coordinates(self.source.outputs(inputs))
        self.model_seconds += time.perf_counter() - start
        return outputs

    def paths(self, inputs: Matrix) -> Array:
        """Return the whole state at each of the `times`, whichever columns the case and its region keep."""
        self.model_runs += len(inputs)
        start = time.perf_counter()
        paths = self.source.model().paths(self.times)(inputs)
        self.model_seconds += time.perf_counter() - start
        return paths

    def outputs(self, normals: Matrix) -> Matrix:
        """Run the model at the inputs that some standard normals stand for."""
        outputs = self.model(as_inputs(self.source.inputs).from_normal(normals))
        # The peers would take a lost run for one outside the region.
        return as_finite(outputs, "The model's outputs", (len(normals), len(self.event.columns)))

    def run(self, normals: Matrix) -> Runs:
        """Return runs whose inputs are given, and recorded, as the standard normals behind them."""
        return Runs(normals, self.outputs(normals), np.ones(self.budget), _origin="drawn")

    @property
    def task(self) -> Task:
        return Task(self.outputs, self.source.inputs, self.event.region, self.budget)

    @property
    def rank(self) -> int:
        return as_inputs(self.source.inputs).rank

    @cached_property
    def sobol(self) -> Runs:
        return self.run(sobol_normals(self.rank, self.budget, self.generator()))

    @cached_property
    def propagation(self) -> Propagation:
        start = self.clock()
        result = self.propagate(None)
        if result.surrogate is None:
            _ = result.density  # Both rows need this fit, so both are charged for it.
        self.propagation_seconds = self.clock() - start
        return result

    def propagate(self, focus: Region | None, **options: Any) -> Propagation:
        inputs = self.source.inputs
        return propagate(
            self.model, inputs, self.budget, focus, rng=self.generator(), batch=self.budget, **options
        )


def _row(answer: Probability, **more: Any) -> Row:
    return {"probability": float(answer.value), "low": float(answer.low), "high": float(answer.high)} | more


def _counting(trial: Trial) -> Row:
    runs = trial.run(trial.generator().standard_normal((trial.budget, trial.rank)))
    return _row(runs.probability(trial.event.region))


def _sobol_counting(trial: Trial) -> Row:
    return _row(trial.sobol.probability(trial.event.region))


def _fitted(train: Callable[[Matrix, int], peers.Tuned], trial: Trial) -> Row:
    tuned = train(trial.sobol.outputs, trial.number)
    choice = ", ".join(f"{key} {value}" for key, value in tuned.choices.items())
    return {"probability": tuned.probability(trial.event.region), "choice": choice}


def _polynomial_chaos(trial: Trial) -> Row:
    value, degree = peers.polynomial_chaos(trial.sobol, trial.event.region, trial.number)
    return {"probability": value, "choice": f"degree {degree}"}


def _specialist(method: Callable[[Trial], Row], trial: Trial) -> Row:
    """Return a peer's row, or one that says why it has no answer."""
    from sklearn.exceptions import ConvergenceWarning

    try:
        with ignoring(ConvergenceWarning, "Predicted variances smaller than 0"):
            return method(trial)
    except Exception as error:  # A peer may also lead the model to inputs at which it cannot run.
        return {
            "status": NO_ANSWER,
            "message": str(error) if isinstance(error, NoAnswer) else described(error),
        }


def _sampled(trial: Trial, predict: Predictor, choice: str) -> Row:
    task, reference = trial.task, trial.event.reference
    assert reference is not None
    value, error = cheap_probability(
        lambda u: task.margins(predict(u)), task.rank, trial.generator(), reference
    )
    return {"probability": value, "choice": choice, "sampling_error": error}


def _form(trial: Trial) -> Row:
    value, choice = form(trial.task)
    return {"probability": value, "choice": choice}


def _metamodel(fitter: Fitter, trial: Trial) -> Row:
    runs = trial.sobol  # If the model fails at these, the cell has failed and not the peer.

    def answer(trial: Trial) -> Row:
        with openturns() as ot:
            return _sampled(trial, *metamodel(ot, fitter, trial.task, runs))

    return _specialist(answer, trial)


def _active_kriging(trial: Trial) -> Row:
    return _sampled(trial, *active_kriging(trial.task, trial.generator()))


def _propagate(trial: Trial) -> Row:
    return _row(trial.propagation.probability(trial.event.region), choice=trial.propagation.method)


def _propagate_density(trial: Trial) -> Row:
    shared, result = trial.propagation_seconds, trial.propagation
    value = float(result.density.probability(trial.event.region))
    return {"probability": value, "choice": result.method, "seconds": shared}


def _propagate_focus(trial: Trial, **options: Any) -> Row:
    result = trial.propagate(trial.event.region, **options)
    return _row(result.probability(trial.event.region), choice=result.method)


def _propagate_paths(trial: Trial) -> Row:
    assert trial.times is not None
    source, event = trial.source, trial.event
    elapsed = np.abs(trial.times)  # A system may run backwards, and a tube's times increase.
    tube = propagate_paths(
        trial.paths, source.inputs, trial.budget, elapsed, rng=trial.generator(), batch=trial.budget
    )
    states = event.columns if source.columns is None else [source.columns[j] for j in event.columns]
    result = tube.marginal(states).at(elapsed[-1])
    return _row(result.probability(event.unframed()), choice=result.method)


METHODS: dict[str, Callable[[Trial], Row]] = {
    "counting": _counting,
    "sobol_counting": _sobol_counting,
    "kde": partial(_fitted, peers.kernel_density),
    "gaussian_mixture": partial(_fitted, peers.gaussian_mixture),
    "single_snp": partial(_fitted, peers.single_snp),
    "polynomial_chaos": _polynomial_chaos,
    "form": partial(_specialist, _form),
    "sparse_chaos": partial(_metamodel, sparse_chaos),
    "gaussian_process": partial(_metamodel, gaussian_process),
    "active_kriging": partial(_specialist, _active_kriging),
    "propagate": _propagate,
    "propagate_density": _propagate_density,
    "propagate_focus": _propagate_focus,
    "propagate_tolerance": partial(_propagate_focus, tolerance=_TOLERANCE),
    "propagate_paths": _propagate_paths,
}
"""Each returns a row. If that has `seconds`, they were spent earlier on work that it shares."""
USUAL_METHODS = [
    "counting",
    "sobol_counting",
    "kde",
    "gaussian_mixture",
    "single_snp",
    "polynomial_chaos",
    "propagate",
    "propagate_density",
    "propagate_focus",
]
"""Those of a study that lists none. With any other, its folder would resume with unlike cells."""
OPENTURNS_METHODS = ("form", "sparse_chaos", "gaussian_process")
ADAPTIVE_METHODS = ("form", "active_kriging", "propagate_focus", "propagate_tolerance")
"""These make runs of their own, and may stop short of the budget."""
