"""The account of `propagate`'s budget, and how it is spent without a focus."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.density.samples import Names
from snpcvx.propagation.cheap_draws import for_fitting, marginal_pool
from snpcvx.propagation.exploring import probes
from snpcvx.propagation.learning import TRUSTED_ERROR, is_trusted
from snpcvx.simulation.evaluation import Evaluator
from snpcvx.simulation.inputs import InputLaw, as_inputs
from snpcvx.simulation.samplers import density_ratio, sobol_normals
from snpcvx.surrogates.choice import choose_surrogate
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Surrogate

_FIRST_PAUSE = 20
"""The runs before the first probes. The pauses then double, whatever the budget, so a larger one repeats no run."""
_PROBE_SHARE, _FEWEST_PROBES, _MOST_PROBES = 0.1, 6, 32
"""The probes at a pause, as a share of the runs so far. More check more tails, and leave fewer runs for the bulk."""
_SAME_INPUT = 1e-6
"""A stored input fits the law if its normals give it back to this share of its range."""
_PROBE_DEPTH = 30
"""Probes go as far out as this many times the runs so far would reach. Farther ones would bend the fit elsewhere."""


def varying_inputs(inputs: Any) -> InputLaw:
    if not (law := as_inputs(inputs)).rank:
        raise InputError(
            "Every input is fixed, so the outputs have no distribution. Give some input a spread."
        )
    return law


class Spending:
    """The runs made so far, and those still allowed. They are placed for the outputs `columns`; by default, all."""

    def __init__(
        self,
        law: InputLaw,
        evaluator: Evaluator,
        budget: int,
        generator: np.random.Generator,
        columns: list[int] | None = None,
    ) -> None:
        self.law, self.evaluator, self.budget, self.generator = law, evaluator, budget, generator
        self.spent, self._columns = 0, columns
        self._plain = sobol_normals(law.rank, budget, generator)
        self._batches: list[tuple[Matrix, Matrix, Matrix]] = []
        self._sampled: list[bool] = []
        self.scouts: dict[int, bool] = {}
        """The rows run at far corners, and whether each found a branch of the focus there."""
        self._proposals: dict[float, int] = {}

    @property
    def left(self) -> int:
        return self.budget - self.spent

    @cached_property
    def marginal_pool(self) -> InputPoints:
        return marginal_pool(self.law)

    def run(self, normals: Matrix, width: float | None) -> None:
        """Run draws from a normal law of deviation `width`, or with None, points placed on purpose."""
        if not len(normals := normals[: self.left]):
            return
        self._run(self.law.from_normal(normals), normals, width)

    def place(self, far: Matrix, near: Matrix, serves: Callable[[Matrix], Mask]) -> None:
        """Run points placed on purpose.

        If the store has none of the `near` ones, its spare placed runs stand in, if `serves` accepts their outputs.
        """
        normals = np.vstack([far, near])
        inputs = self.law.from_normal(normals)
        planned = list(map(tuple, inputs.tolist()))
        unused = {x: y for x, y in self.evaluator.unused_placed.items() if x not in planned[: len(far)]}
        spare = {x: y for x, y in unused.items() if y is not None}
        if spare and unused.keys().isdisjoint(planned):
            stored = np.array(list(spare))
            behind = self.law.to_normal(stored)
            # Runs made under another law have no normals under this one.
            sound = (
                np.abs(self.law.from_normal(behind) - stored)
                <= _SAME_INPUT * np.ptp(self.marginal_pool.inputs, axis=0)
            ).all(axis=1) & serves(self._chosen(np.array(list(spare.values()))))
            rows = slice(len(far), len(far) + min(int(sound.sum()), len(near)))
            inputs[rows], normals[rows] = (each[sound][: len(near)] for each in (stored, behind))
        self._run(inputs, normals, None)

    def _run(self, inputs: Matrix, normals: Matrix, width: float | None, drawn: Mask | None = None) -> None:
        """Make runs and enter them. Where `drawn` is given, the other rows count as placed."""
        drawn = np.full(len(normals), width is not None) if drawn is None else drawn
        ratios = np.zeros(len(normals)) if width is None else drawn / density_ratio(normals, width)
        self._batches.append((inputs, normals, self.evaluator(inputs, ratios)))
        self._sampled += drawn.tolist()
        self.spent += len(normals)
        if width is not None:
            self._proposals[width] = self._proposals.get(width, 0) + int(drawn.sum())

    @property
    def drawn(self) -> int:
        return sum(self._sampled)

    def run_plain(self, count: int) -> None:
        self.run(self.next_plain(count), 1.0)

    def begin_with_repeat(self) -> None:
        """Make the runs before the first pause. The second repeats the first, which tests the model for randomness.

        If either fails, a run that succeeded is repeated too.
        """
        count = min(_FIRST_PAUSE, self.budget)
        normals = self._plain[[0, *range(count - 1)]]
        self._run(self.law.from_normal(normals), normals, 1.0, drawn=np.arange(count) != 1)
        if (succeeded := np.isfinite(self._batches[0][2][:, 0])).any() and not succeeded[:2].all():
            self.run(normals[succeeded][:1], None)

    def next_plain(self, count: int) -> Matrix:
        """Return the next points of the Sobol sequence."""
        return self._plain[self._proposals.get(1.0, 0) :][:count]

    @property
    def names(self) -> Names:
        names = self.evaluator.names
        return names if names is None or self._columns is None else tuple(names[j] for j in self._columns)

    def _chosen(self, outputs: Matrix) -> Matrix:
        # Until a run has succeeded, a lone NaN stands for all the outputs.
        return outputs if self._columns is None else outputs.take(self._columns, axis=1, mode="clip")

    def state(self) -> tuple[InputPoints, Matrix, Vector]:
        points, outputs, weights = self.whole_state()
        return points, self._chosen(outputs), weights

    def whole_state(self) -> tuple[InputPoints, Matrix, Vector]:
        inputs, normals, outputs = zip(*self._batches, strict=True)
        # Until a run has succeeded, the number of outputs is unknown.
        width = max(each.shape[1] for each in outputs)
        values = np.vstack([np.broadcast_to(each, (len(each), width)) for each in outputs])
        points = InputPoints(np.vstack(inputs), stacked := np.vstack(normals))
        drawn = np.sum([n * density_ratio(stacked, width) for width, n in self._proposals.items()], axis=0)
        weights = np.array(self._sampled) / drawn
        return points, values, weights / weights.sum()


def guide_to(outputs: Matrix, spending: Spending, *, partly: bool = False) -> Surrogate | None:
    """Return a surrogate that is good enough to place probes by, with no more search than it takes.

    `partly` allows one of the smooth outputs alone, so that a rough one does not cost those their probes.
    """
    points, _, weights = spending.state()
    seen, pool = for_fitting(points, spending.law), spending.marginal_pool
    for sparse in (False, True):
        surrogate = choose_surrogate(
            seen, outputs, weights, quick=True, shaped=True, placed_share=0.0, pool=pool, sparse=sparse
        )
        if surrogate is None or is_trusted(surrogate, TRUSTED_ERROR):
            return surrogate
    assert surrogate is not None
    smooth = (surrogate.weights @ surrogate.misses <= TRUSTED_ERROR) & (np.ptp(surrogate.outputs, axis=0) > 0)
    return guide_to(outputs[:, smooth], spending) if partly and smooth.any() else None


def _any_output(spending: Spending) -> Surrogate | None:
    return guide_to(spending.state()[1], spending, partly=True)


def spend_evenly(spending: Spending, guide_of: Callable[[Spending], Surrogate | None] = _any_output) -> None:
    """Run Sobol points. While a surrogate is of use, pause now and then to probe what they have not reached."""
    law, pause = spending.law, _FIRST_PAUSE
    while pause < spending.budget:
        spending.run_plain(pause - spending.spent)
        # A store may hold a run of the plain sequence in this place, and a run already paid for is the better buy.
        if not spending.evaluator.holds(law.from_normal(spending.next_plain(1))):
            chosen: Matrix = np.empty((0, law.rank))
            with blas_threads(1):
                if (guide := guide_of(spending)) is not None:
                    size = int(np.clip(_PROBE_SHARE * pause, _FEWEST_PROBES, _MOST_PROBES))
                    depth = 1 / (_PROBE_DEPTH * pause)
                    chosen = probes(guide, law, spending.state()[0], size, depth, spending.generator)
            spending.run(chosen, None)
        pause *= 2
    spending.run_plain(spending.left)
