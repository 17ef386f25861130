"""Spending a budget on one region: all of it, or only as much as a tolerance needs."""

from collections.abc import Callable

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.density import Region
from snpcvx.density.regions import check_region, narrowed, signed_distance
from snpcvx.propagation.aiming import descend
from snpcvx.propagation.boundary import next_batch
from snpcvx.propagation.cheap_draws import cheap_points, for_fitting, margin_of
from snpcvx.propagation.exploring import branch_probes, scouts
from snpcvx.propagation.learning import FOCUSED_ERROR, TRUSTED_ERROR, is_trusted, without
from snpcvx.propagation.spending import Spending
from snpcvx.simulation.samplers import sobol_normals, widening
from snpcvx.surrogates.choice import choose_surrogate
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Surrogate

_BATCHES = 8
"""With a focus, the surrogate is refitted this often. More batches aim better, and leave less to run in parallel."""
_RETUNE_EVERY = 4
"""Tuning the kernels costs most of a fit, and their settings change slowly."""
_POOL = 2**14
"""The draws among which each batch is placed."""
_ENOUGH_ACROSS = 300
"""If fewer of them cross the boundary, points that were walked down to it join them."""
_EXPLORING_SHARE = 0.25
"""This share of the placed runs may look for other branches of the event, or up to half if a full search needs it."""
_BRANCH_SHARE, _FAINTEST_BRANCH = 0.03, 1e-10
"""They look for branches with this share of the probability found so far, but no fainter than the second."""
_SELDOM_HIT = 0.02
"""Below this probability, a quarter of a usual budget would put too few plain runs in a region."""
_TAIL_VARIANCE = 2.5
"""The mean square weight of the runs that seek a rare region. A larger one reaches farther, with fewer that count."""
_FIRST_RUNS, _RUNS_AN_INPUT = 4, 4
"""Before any is placed, so many runs and so many more for each input are drawn, to show the model's shape."""
_MOST_FIRST, FEWEST_TO_AIM = 0.6, 12
"""But no more than this share of the budget, which leaves some to place; and never fewer than this many."""
_SMALLEST_BATCH, _GROWTH = 4, 0.25
"""With a tolerance, each batch adds this share to the runs, which is the most that is spent beyond the need."""
_DRAWN_SHARE = 0.25
"""And at least this share of them stays drawn, so that counting can still check the surrogate."""
_NEAR_SHARE = 0.15
"""A stored run serves for a placed one within this share of a drawn run's distance from the boundary. A first batch
is aimed about that well."""
_OBLIQUE_PROBES = 12
"""A full search for branches tries each input's ends and this many other directions, which close a circle at 1e-7."""


class _Focus:
    """The steps of spending on a region of the outputs `columns`."""

    def __init__(self, spending: Spending, focus: Region) -> None:
        self.spending, self.law, self.generator = spending, spending.law, spending.generator
        self.columns, self.region = narrowed(focus)
        self._focus, self.explored, self._scouted = focus, 0, 0
        self.most_scouts = _OBLIQUE_PROBES
        self.full_search = 2 * self.law.rank + _OBLIQUE_PROBES

    def begin(self, least: int) -> bool:
        """Make the first runs. If they all fail, spend the rest plainly and return False."""
        spending, focus = self.spending, self._focus
        wanted = min(_FIRST_RUNS + _RUNS_AN_INPUT * self.law.rank, int(_MOST_FIRST * spending.budget))
        spending.run_plain(max(least, wanted, FEWEST_TO_AIM))
        outputs = spending.state()[1]
        if not np.isfinite(outputs).any():
            spending.run_plain(spending.left)
            return False
        if outputs.shape[1] != focus.dim:
            raise InputError(
                f"focus is {focus.dim}-D and the model has {outputs.shape[1]} outputs. "
                "Give it one coordinate an output."
            )
        check_region(focus, focus.dim, spending.names)
        return True

    def refit(self, earlier: Surrogate | None = None) -> Surrogate | None:
        points, outputs, weights = self.spending.state()
        seen, pool = for_fitting(points, self.law), self.spending.marginal_pool
        with blas_threads(1):
            return choose_surrogate(
                seen,
                without(outputs[:, self.columns], self.spending.scouts),
                weights,
                earlier,
                shaped=True,
                pool=pool,
                sparse=earlier is None or earlier.expansion.kernel is None,
            )

    def draw(self, count: int, fit: Callable[[], Surrogate | None]) -> None:
        """Draw more runs: from a wider law if the region, or its outside, may lie beyond the reach of plain ones."""
        outputs = self.spending.state()[1][:, self.columns]
        seen = min(self.region.contains(outputs).sum(), (~self.region).contains(outputs).sum())
        if seen < 2 and self._seems_rare(fit()):
            width = widening(self.law.rank, _TAIL_VARIANCE)
            self.spending.run(width * sobol_normals(self.law.rank, count, self.generator), width)
        else:
            self.spending.run_plain(count)

    def _seems_rare(self, surrogate: Surrogate | None) -> bool:
        if surrogate is None or not is_trusted(surrogate, TRUSTED_ERROR):
            return True
        points, weights = cheap_points(self.law, _POOL // 4, self.generator)
        return not _SELDOM_HIT < weights @ self.region.contains(surrogate(points)) < 1 - _SELDOM_HIT

    def _reaching(
        self, surrogate: Surrogate, pool: InputPoints, weights: Vector
    ) -> tuple[InputPoints, Region, float]:
        """Return a pool with enough points on both sides of the boundary, the rarer side, and its probability."""
        assert pool.normals is not None
        inside = self.region.contains(surrogate(pool))
        rare, across = (self.region, inside) if weights @ inside < 0.5 else (~self.region, ~inside)
        if across.sum() < _ENOUGH_ACROSS:
            levels, chance = descend(margin_of(surrogate, self.law, rare), self.law.rank, self.generator)
            if levels:
                normals = np.unique(np.vstack(levels[-2:]), axis=0)
                inputs = np.vstack([pool.inputs, self.law.from_normal(normals)])
                return InputPoints(inputs, np.vstack([pool.normals, normals])), rare, chance
        return pool, rare, float(weights @ across)

    def place(self, surrogate: Surrogate, size: int, exploring: int) -> int:
        """Run a batch along the boundary, of which up to `exploring` seek other branches. Return how many did."""
        law, done = self.law, self.spending.state()[0]
        drawn = cheap_points(law, max(_POOL // (4 if law.slow else 1), 20 * size), self.generator)
        with blas_threads(1):
            pool, rare, found = self._reaching(surrogate, *drawn)
            depth = max(_BRANCH_SHARE * found, _FAINTEST_BRANCH)
            # Outposts close the circle of two inputs by themselves, and drawn runs meet a branch that is not rare.
            wanted = (self.most_scouts - self._scouted) * (law.rank > 2 and found < _SELDOM_HIT)
            corners = scouts(margin_of(surrogate, law, rare), law.rank, depth, self.generator)[
                : min(wanted, exploring)
            ]
            far = np.vstack(
                [corners, branch_probes(law, done, exploring - len(corners), depth, self.generator)]
            )
            near = pool[next_batch(surrogate, pool, done, self.region, size - len(far))].normals
        assert near is not None
        self.explored, self._scouted = self.explored + len(far), self._scouted + len(corners)
        self.spending.place(far, near, self._is_near)
        rows = len(done.inputs) + np.arange(len(corners))
        found_there = self.spending.state()[1][rows][:, self.columns]
        self.spending.scouts |= dict(zip(rows.tolist(), rare.contains(found_there).tolist(), strict=True))
        if np.isnan(found_there).any():  # The model does not run so far out.
            self.most_scouts = self._scouted
        return len(far)

    def _is_near(self, outputs: Matrix) -> Mask:
        """Say which outputs lie far closer to the boundary than those of drawn runs do."""
        _, seen, weights = self.spending.state()
        usual = np.nanmedian(np.abs(signed_distance(self.region, seen[weights > 0][:, self.columns])))
        return np.abs(signed_distance(self.region, outputs[:, self.columns])) <= _NEAR_SHARE * usual


def spend_near(spending: Spending, focus: Region) -> None:
    """Sample the bulk, then the tails if the region is rare, and place the other runs along its boundary."""
    steps, budget = _Focus(spending, focus), spending.budget
    if not steps.begin(budget // 4):
        return
    if more := min(budget // 4, spending.left // 2):
        steps.draw(more, steps.refit)
    allowed = max(int(_EXPLORING_SHARE * spending.left), min(steps.full_search, spending.left // 2))
    surrogate, steps.most_scouts = None, min(steps.most_scouts, -(-allowed // 2))
    for step, rows in enumerate(np.array_split(np.arange(spending.left), _BATCHES)):
        if not len(rows):
            return
        surrogate = steps.refit(surrogate if step % _RETUNE_EVERY else None) or surrogate
        if surrogate is None or not is_trusted(surrogate, FOCUSED_ERROR):
            spending.run_plain(spending.left)
            return
        # Exploring comes early, so that what it finds can still be refined.
        steps.place(surrogate, len(rows), min(allowed - steps.explored, -(-len(rows) // 2)))


def spend_until(
    spending: Spending, focus: Region, shortfall: Callable[[], float], is_counted: Callable[[], bool]
) -> bool:
    """Spend in growing batches until `shortfall`, the interval's reach over what is asked, is at most 1.

    Return whether the search for other branches was finished, without which it does not stop. None is needed while
    the answer `is_counted` from the runs alone.
    """
    steps, next_check = _Focus(spending, focus), 0.0
    if not steps.begin(0):
        return True
    allowed, searched = steps.full_search, False
    while size := min(max(_SMALLEST_BATCH, int(_GROWTH * spending.spent)), spending.left):
        surrogate = steps.refit()
        guides = surrogate is not None and is_trusted(surrogate, FOCUSED_ERROR)
        if surrogate is None or not guides or spending.drawn < _DRAWN_SHARE * spending.spent:
            steps.draw(size, lambda fit=surrogate: fit)  # type: ignore[misc]
        else:
            exploring = min(allowed - steps.explored, size - max(size // 4, 1))
            searched |= steps.place(surrogate, size, exploring) < exploring or steps.explored == allowed
        if spending.spent >= next_check and (searched or (not guides and is_counted())):
            if (short := shortfall()) <= 1:
                break
            # A check costs more than a batch, and an interval seldom narrows faster than this.
            next_check = spending.spent * min(short**0.5, 2.0)
    return searched or is_counted()
