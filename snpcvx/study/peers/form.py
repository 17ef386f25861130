"""OpenTURNS' first-order reliability method, on a budget of runs."""

from types import ModuleType
from typing import Any

import numpy as np

from snpcvx._arrays import Matrix, Vector
from snpcvx.study.peers.specialists import NoAnswer, Task, openturns

_SOLVERS = ("AbdoRackwitz", "Cobyla")
"""The first needs the fewest runs on a smooth model. The second needs no gradient, and gets what is left."""
_STEP = 1e-4
"""Of the forward differences, in deviations. It stays above an integrator's noise."""
_TOLERANCE = 1e-3
"""Of the design point, in deviations. It moves a probability by 0.5 % at most at 5 deviations; less costs runs."""
_FARTHEST = 40.0
"""Beyond this many deviations a probability underflows, so a search is lost and the model is spared the run."""


class _LimitState:
    """The distance from the region, negative inside. It runs no point twice, and none beyond the budget."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._known: dict[bytes, float] = {}
        self.error: BaseException | None = None
        self.unit = 1.0

    def _at(self, points: Matrix) -> Vector:
        new = [point for point in points if point.tobytes() not in self._known]
        try:
            if len(self._known) + len(new) > self._task.budget:
                raise NoAnswer("it ran out of runs")
            if not (np.linalg.norm(points, axis=1) <= _FARTHEST).all():
                raise NoAnswer("it diverged")
            if new:
                margins = self._task.margins(self._task.model(np.array(new)))
                self._known |= {point.tobytes(): -each for point, each in zip(new, margins, strict=True)}
        except BaseException as error:
            self.error = error  # OpenTURNS keeps only its text.
            raise
        return np.array([self._known[point.tobytes()] for point in points]) / self.unit

    def value(self, point: Any) -> Vector:
        return self._at(np.array([point], dtype=float))

    def gradient(self, point: Any) -> Matrix:
        values = self._at(np.array(point) + _STEP * np.eye(len(point) + 1, len(point), -1))
        return (values[1:, None] - values[0]) / _STEP


def _search(ot: ModuleType, name: str, state: _LimitState, rank: int) -> Any:
    function = ot.PythonFunction(rank, 1, state.value, gradient=state.gradient)
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(rank))), ot.Less(), 0
    )
    solver = getattr(ot, name)()
    solver.setStartingPoint([0.0] * rank)
    for error in ("Absolute", "Relative", "Residual", "Constraint"):
        getattr(solver, f"setMaximum{error}Error")(_TOLERANCE)
    if name == "Cobyla":
        solver.setRhoBeg(1.0)
    analysis = ot.FORM(solver, event)
    analysis.run()
    return analysis.getResult()


def form(task: Task) -> tuple[float, str]:
    """Return the probability beyond the tangent plane at the design point, and the solver that found it."""
    state, rank, reasons = _LimitState(task), task.rank, []
    if task.budget < 2 * (rank + 1):
        raise NoAnswer(f"Two gradients in {rank} inputs take {2 * (rank + 1)} runs.")
    # The solvers' tolerances are absolute, so the limit state is measured in deviations of the inputs.
    state.unit = float(np.linalg.norm(state.gradient(np.zeros(rank)))) or 1.0
    with openturns() as ot:
        for name in _SOLVERS:
            state.error = None
            try:
                result = _search(ot, name, state, rank)
            except Exception:  # Its C++ errors arrive as several built-in types.
                if state.error is not None and not isinstance(state.error, NoAnswer):
                    raise state.error from None
                reasons.append(f"{name}: {state.error or 'it did not converge'}")
            else:
                return result.getEventProbability(), f"{name}, beta {result.getHasoferReliabilityIndex():.4g}"
    raise NoAnswer(f"No design point was found ({'; '.join(reasons)}).")
