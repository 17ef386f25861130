"""Where `propagate` spends its budget."""

import numpy as np

from snpcvx._arrays import Matrix, Vector
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.density import Region
from snpcvx.density.regions import check_region, narrowed
from snpcvx.propagation.cheap_draws import cheap_points, for_fitting
from snpcvx.propagation.exploring import branch_probes, probes
from snpcvx.propagation.focus import next_batch
from snpcvx.propagation.learning import FOCUSED_ERROR, TRUSTED_ERROR, is_trusted
from snpcvx.simulation.evaluation import Evaluator
from snpcvx.simulation.inputs import InputLaw
from snpcvx.simulation.samplers import density_ratio, sobol_normals, widening
from snpcvx.surrogates.choice import choose_surrogate
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Surrogate

_FIRST_PAUSE = 20
"""The runs before the first probes. The pauses then double, whatever the budget, so a larger one repeats no run."""
_PROBE_SHARE, _FEWEST_PROBES, _MOST_PROBES = 0.1, 6, 32
"""The probes at a pause, as a share of the runs so far. More check more tails, and leave fewer runs for the bulk."""
_PROBE_DEPTH = 30
"""Probes go as far out as this many times the runs so far would reach. Farther ones would bend the fit elsewhere."""
_BATCHES = 8
"""With a focus, the surrogate is refitted this often. More batches aim better, and leave less to run in parallel."""
_RETUNE_EVERY = 4
"""Tuning the kernels costs most of a fit, and their settings change slowly."""
_POOL = 2**14
"""The draws among which each batch is placed."""
_STRETCH, _MOST_STRETCHES, _ENOUGH_ACROSS = 1.2, 3, 30
"""They are spread wider by this factor, so many times, until this many cross the boundary of a rare region."""
_EXPLORING_SHARE = 0.25
"""At most this share of the placed runs looks for other branches of the event, instead of refining those found."""
_BRANCH_SHARE, _FAINTEST_BRANCH = 0.03, 1e-10
"""They look for branches with this share of the probability found so far, but no fainter than the second."""
_RARE = 0.02
"""Below this probability, a quarter of a usual budget would put too few plain runs in a region."""
_TAIL_VARIANCE = 2.5
"""The mean square weight of the runs that seek a rare region. A larger one reaches farther, with fewer that count."""


class Spending:
    """The runs made so far, and those still allowed."""

    def __init__(
        self, law: InputLaw, evaluator: Evaluator, budget: int, generator: np.random.Generator
    ) -> None:
        self.law, self.evaluator, self.budget, self.generator = law, evaluator, budget, generator
        self.spent = 0
        self._plain = sobol_normals(law.rank, budget, generator)
        self._batches: list[tuple[Matrix, Matrix, Matrix]] = []
        self._sampled: list[bool] = []
        self._proposals: dict[float, int] = {}

    @property
    def left(self) -> int:
        return self.budget - self.spent

    def run(self, normals: Matrix, width: float | None) -> None:
        """Run draws from a normal law of deviation `width`, or with None, points placed on purpose."""
        if not len(normals := normals[: self.left]):
            return
        inputs = self.law.from_normal(normals)
        ratios = np.zeros(len(normals)) if width is None else 1 / density_ratio(normals, width)
        self._batches.append((inputs, normals, self.evaluator(inputs, ratios)))
        self._sampled += [width is not None] * len(normals)
        self.spent += len(normals)
        if width is not None:
            self._proposals[width] = self._proposals.get(width, 0) + len(normals)

    def next_plain(self, count: int) -> Matrix:
        """Return the next points of the Sobol sequence."""
        return self._plain[self._proposals.get(1.0, 0) :][:count]

    def state(self) -> tuple[InputPoints, Matrix, Vector]:
        inputs, normals, outputs = zip(*self._batches, strict=True)
        # Until a run has succeeded, the number of outputs is unknown.
        width = max(each.shape[1] for each in outputs)
        values = np.vstack([np.broadcast_to(each, (len(each), width)) for each in outputs])
        points = InputPoints(np.vstack(inputs), stacked := np.vstack(normals))
        drawn = np.sum([n * density_ratio(stacked, width) for width, n in self._proposals.items()], axis=0)
        weights = np.array(self._sampled) / drawn
        return points, values, weights / weights.sum()


def spend_evenly(spending: Spending) -> None:
    """Run Sobol points. While a surrogate is of use, pause now and then to probe what they have not reached."""
    law, pause = spending.law, _FIRST_PAUSE
    while pause < spending.budget:
        spending.run(spending.next_plain(pause - spending.spent), 1.0)
        # A store may hold a run of the plain sequence in this place, and a run already paid for is the better buy.
        if not spending.evaluator.holds(law.from_normal(spending.next_plain(1))):
            points, outputs, weights = spending.state()
            with blas_threads(1):
                seen = for_fitting(points, law)
                surrogate = choose_surrogate(
                    seen, outputs, weights, quick=True, shaped=True, placed_share=0.0
                )
                chosen: Matrix = np.empty((0, law.rank))
                if surrogate is not None and is_trusted(surrogate, TRUSTED_ERROR):
                    size = int(np.clip(_PROBE_SHARE * pause, _FEWEST_PROBES, _MOST_PROBES))
                    chosen = probes(
                        surrogate, law, points, size, 1 / (_PROBE_DEPTH * pause), spending.generator
                    )
            spending.run(chosen, None)
        pause *= 2
    spending.run(spending.next_plain(spending.left), 1.0)


def spend_near(spending: Spending, focus: Region) -> None:
    """Sample the bulk, then the tails if the region is rare, and place the other runs along its boundary."""
    law, budget, generator = spending.law, spending.budget, spending.generator
    spending.run(spending.next_plain(max(budget // 4, 4 * law.rank + 4)), 1.0)
    outputs = spending.state()[1]
    if not np.isfinite(outputs).any():
        spending.run(spending.next_plain(spending.left), 1.0)
        return
    if outputs.shape[1] != focus.dim:
        raise InputError(
            f"focus is {focus.dim}-D and the model has {outputs.shape[1]} outputs. Give it one coordinate an output."
        )
    check_region(focus, focus.dim, spending.evaluator.names)
    columns, region = narrowed(focus)

    def refit(earlier: Surrogate | None = None) -> Surrogate | None:
        points, outputs, weights = spending.state()
        with blas_threads(1):
            return choose_surrogate(
                for_fitting(points, law), outputs[:, columns], weights, earlier, shaped=True
            )

    if more := min(budget // 4, spending.left):
        seen = min(region.contains(outputs[:, columns]).sum(), (~region).contains(outputs[:, columns]).sum())
        if seen < 2 and _seems_rare(refit(), law, region, generator):
            width = widening(law.rank, _TAIL_VARIANCE)
            spending.run(width * sobol_normals(law.rank, more, generator), width)
        else:
            spending.run(spending.next_plain(more), 1.0)
    surrogate, start, explored = None, spending.spent, 0
    for step, rows in enumerate(np.array_split(np.arange(spending.left), _BATCHES)):
        if not len(rows):
            return
        surrogate = refit(surrogate if step % _RETUNE_EVERY else None) or surrogate
        if surrogate is None or not is_trusted(surrogate, FOCUSED_ERROR):
            spending.run(spending.next_plain(spending.left), 1.0)
            return
        done = spending.state()[0]
        pool, weights = cheap_points(law, max(_POOL // (4 if law.slow else 1), 20 * len(rows)), generator)
        with blas_threads(1):
            found = float(weights @ region.contains(surrogate(pool)))
            depth = max(_BRANCH_SHARE * min(found, 1 - found), _FAINTEST_BRANCH)
            pool = _reaching(region, pool, surrogate, law)
            # Exploring comes early, so that what it finds can still be refined.
            allowed = min(int(_EXPLORING_SHARE * (budget - start)) - explored, -(-len(rows) // 2))
            far = branch_probes(law, done, allowed, depth, generator)
            near = pool[next_batch(surrogate, pool, done, region, len(rows) - len(far))].normals
        assert near is not None
        explored += len(far)
        spending.run(np.vstack([far, near]), None)


def _reaching(region: Region, pool: InputPoints, surrogate: Surrogate, law: InputLaw) -> InputPoints:
    """Spread a pool wider until enough of it lies on each side of the boundary to place runs by."""
    for _ in range(_MOST_STRETCHES):
        inside = np.count_nonzero(region.contains(surrogate(pool)))
        if min(inside, len(pool.inputs) - inside) >= _ENOUGH_ACROSS:
            break
        assert pool.normals is not None
        normals = _STRETCH * pool.normals
        pool = InputPoints(law.from_normal(normals), normals)
    return pool


def _seems_rare(
    surrogate: Surrogate | None, law: InputLaw, region: Region, generator: np.random.Generator
) -> bool:
    """Say whether the region, or its outside, may lie beyond the reach of plain sampling."""
    if surrogate is None or not is_trusted(surrogate, TRUSTED_ERROR):
        return True
    points, weights = cheap_points(law, _POOL // 4, generator)
    return not _RARE < weights @ region.contains(surrogate(points)) < 1 - _RARE
