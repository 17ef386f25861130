"""The problems of the benchmark of whole paths, and how their truths are counted without the methods under test.

Each limit is a rounded quantile of 4,096 plain runs of the model, chosen for a probability near 6 % before any
method had been tried on it.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import paths_models as models
from paths_models import Stepped
from scipy import stats

import snpcvx as snp
from snpcvx._arrays import Array, Mask, Matrix, Vector
from snpcvx._files import write_text
from snpcvx._parallel import completed

# Independent scramblings give a count its standard error.
SCRAMBLINGS = 8
# So many paths are integrated at a time, which keeps their states in the processor's cache.
BLOCK = 4096


class Truth(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True)
class Question:
    """Whether some `states` are in a `region` at any reported time from `start` to `end`.

    A `reference` is a truth that was counted elsewhere.
    """

    states: tuple[int, ...]
    region: snp.Region
    start: float
    end: float
    reference: Truth | None = None

    def seen(self, paths: Array, times: Vector) -> Array:
        """Return the part of the paths that the question is about."""
        window = (times > self.start - 1e-9) & (times < self.end + 1e-9)
        return paths[:, window][:, :, list(self.states)]

    def holds(self, paths: Array, times: Vector) -> Mask:
        seen = self.seen(paths, times)
        return self.region.contains(seen.reshape(-1, len(self.states))).reshape(len(paths), -1).any(axis=1)

    def ask(self, tube: snp.Tube) -> Any:
        part = tube.marginal(self.states)
        if self.start < self.end:
            return part.probability(self.region, start=self.start, end=self.end)
        # At one time, a path that has ended counts as a failed run.
        return part.at(self.end).probability(self.region, failed="outside")


def above(state: int, limit: float, start: float, end: float | None = None) -> Question:
    return Question((state,), snp.Box([limit], [None]), start, start if end is None else end)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with independent normal inputs, a question about one `late` time, and one about a `window`.

    `worth` is the least that its answers should have, and with `matches_counting` their error should be no worse than
    counting's. A problem with neither has no target. The truths count `points` Sobol points in each scrambling.
    """

    name: str
    function: Any
    times: Vector
    mean: list[float]
    sd: list[float] | float
    late: Question
    window: Question
    points: int = 2**17
    budget: int = 100
    noise: Literal["declared", "silent"] | None = None
    worth: float | None = None
    matches_counting: bool = False

    @property
    def has_targets(self) -> bool:
        return self.worth is not None or self.matches_counting

    @property
    def questions(self) -> dict[str, Question]:
        return {"late": self.late, "window": self.window}

    @property
    def inputs(self) -> list[Any]:
        return [stats.norm(*pair) for pair in np.broadcast(self.mean, self.sd)]

    def from_normal(self, normals: Matrix) -> Matrix:
        return np.add(self.mean, normals * self.sd)

    def seeded(self, rng: np.random.Generator) -> Callable[[Matrix], Array]:
        """Return the model as a function of its inputs alone, with any noise drawn from `rng`."""
        return replace(self.function, generator=rng) if self.noise else self.function

    def model(self, rng: np.random.Generator) -> Callable[..., Array]:
        """Return the model as its user would pass it."""
        return self.function.with_rng if self.noise == "declared" else self.seeded(rng)

    def fingerprint(self) -> str:
        """Return a key that changes with anything that the counts depend on. Problems may share one."""
        rng = np.random.default_rng(0)
        paths = self.seeded(rng)(self.from_normal(rng.standard_normal((16, len(self.mean)))))
        seen = [
            (each.region, each.seen(paths, self.times).round(5).tolist()) for each in self.questions.values()
        ]
        return hashlib.sha256(repr((seen, SCRAMBLINGS, self.points)).encode()).hexdigest()[:16]


TIMES = np.linspace(0, 3, 31)
# The chaos case of efficiency.toml, with its reference.
WING = Question((0, 2), snp.Box([0, 30], [None, None]), 3.0, 3.0, Truth(0.07438, 2e-5))
HIGH = above(2, 36.5, 2.0, 3.0)
LORENZ = Problem("Lorenz", snp.systems.lorenz().paths(TIMES), TIMES, [1, 1, 1], 5, WING, HIGH, worth=1e5)

# The longest gap is nearly three times the shortest.
_elapsed = np.cumsum([0, *np.random.default_rng(0).uniform(0.5, 1.5, 30)])
UNEVEN = 3 * (_elapsed / _elapsed[-1])
SWING, FORCED, CYCLE, FLIGHT = (np.linspace(0, end, n) for end, n in ((4, 81), (30, 61), (10, 41), (15, 31)))

_PROBLEMS = [
    LORENZ,
    replace(LORENZ, name="Lorenz, 30 runs", budget=30, worth=1e4),
    Problem(
        "Double pendulum",
        Stepped(models.double_pendulum, 4, SWING, 4),
        SWING,
        [1.8, 1.8, 0, 0],
        0.03,
        above(1, 0.69, 4.0),
        above(0, 2.23, 3.0, 4.0),
        points=2**15,
        worth=5e3,
    ),
    Problem(
        "Forced Duffing",
        Stepped(models.duffing, 2, FORCED, 5),
        FORCED,
        [1, 0],
        0.3,
        above(0, 0.96, 30.0),
        above(1, 0.9, 25.0, 30.0),
        worth=5e3,
    ),
    replace(
        LORENZ,
        name="Lorenz, y hidden",
        function=partial(models.reporting, LORENZ.function, [0, 2]),
        late=replace(WING, states=(0, 1)),
        window=replace(HIGH, states=(1,)),
        worth=None,
        matches_counting=True,
    ),
    Problem(
        "Lorenz, y and z hidden",
        partial(models.reporting, LORENZ.function, [0]),
        TIMES,
        [1, 1, 1],
        5,
        above(0, 10.0, 3.0),
        above(0, 12.5, 2.0, 3.0),
        points=2**16,
        matches_counting=True,
    ),
    Problem(
        "Duffing, noise from an rng",
        Stepped(models.duffing, 2, FORCED, 5, noise=(0, 0.1)),
        FORCED,
        [1, 0],
        0.3,
        above(0, 1.0, 30.0),
        above(1, 1.03, 25.0, 30.0),
        points=2**14,
        noise="declared",
        matches_counting=True,
    ),
    Problem(
        "Lorenz, mild silent noise",
        Stepped(models.lorenz, 3, TIMES, 10, noise=(0.1, 0.1, 0.1)),
        TIMES,
        [1, 1, 1],
        5,
        replace(WING, reference=None),
        HIGH,
        points=2**14,
        noise="silent",
        matches_counting=True,
    ),
    Problem(
        "Lorenz, uncertain sigma and rho",
        Stepped(models.lorenz, 3, TIMES, 10),
        TIMES,
        [1, 1, 1, 10, 28],
        [5, 5, 5, 0.5, 1],
        replace(WING, reference=None),
        HIGH,
        points=2**16,
    ),
    replace(
        LORENZ,
        name="Lorenz, uneven times",
        function=snp.systems.lorenz().paths(UNEVEN),
        times=UNEVEN,
        points=2**15,
        worth=None,
    ),
    # Half of the paths have ended by the late time.
    Problem(
        "Projectile, to impact",
        partial(models.projectile, FLIGHT),
        FLIGHT,
        [100, 45, 0.002],
        [3, 3, 0.0002],
        above(1, 42.0, 11.0),
        Question((0, 1), snp.Box([470, None], [None, 50]), 8.0, 15.0),
    ),
    Problem(
        "Van der Pol, smooth",
        Stepped(models.van_der_pol, 2, CYCLE, 4),
        CYCLE,
        [2, 0, 1],
        [0.2, 0.2, 0.1],
        above(0, -1.55, 10.0),
        above(1, 2.8, 5.0, 10.0),
    ),
]
PROBLEMS = {problem.name: problem for problem in _PROBLEMS}


def count(name: str) -> dict[str, Truth]:
    """Count both of a problem's questions on scrambled Sobol inputs. Any process noise is plainly random."""
    problem, shares = PROBLEMS[name], []
    for seed in range(SCRAMBLINGS):
        rng = np.random.default_rng(seed)
        # Half a step keeps the points off 0, where the normal quantile is infinite.
        uniform = stats.qmc.Sobol(len(problem.mean), bits=30, seed=rng).random(problem.points) + 2.0**-31
        blocks = np.split(problem.from_normal(stats.norm.ppf(uniform)), problem.points // BLOCK)
        held = [
            [question.holds(paths, problem.times).mean() for question in problem.questions.values()]
            for paths in map(problem.seeded(rng), blocks)
        ]
        shares.append(np.mean(held, axis=0))
    found = map(Truth, np.mean(shares, axis=0).tolist(), stats.sem(shares).tolist())
    return dict(zip(problem.questions, found, strict=True))


def truths(names: list[str], cache: Path, jobs: int) -> dict[tuple[str, str], Truth]:
    """Return the truth of each problem and question, counting only those that the `cache` lacks."""
    known = json.loads(cache.read_text("utf-8")) if cache.exists() else {}
    keys = {name: PROBLEMS[name].fingerprint() for name in names}
    if missing := list({key: name for name, key in keys.items() if key not in known}.values()):
        for index, found in completed(count, missing, jobs=jobs, progress="Truths"):
            known[keys[missing[index]]] = found
            write_text(cache, json.dumps(known, indent=2) + "\n")
    return {
        (name, kind): question.reference or Truth(*known[keys[name]][kind])
        for name in names
        for kind, question in PROBLEMS[name].questions.items()
    }
