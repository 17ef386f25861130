"""How often the intervals of `estimate` cover the truth, how wide they are, and how long `estimate` takes.

python studies/intervals.py --output build/results/intervals
"""

import time
import warnings

import numpy as np
import pandas as pd
from publishing import parsed, parser_for, write_runs, write_summary
from scipy import stats
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV

import snpcvx as snp
from snpcvx._arrays import Matrix
from snpcvx._parallel import completed
from snpcvx._threads import blas_threads
from snpcvx.study.report import markdown_table


def lorenz(n: int, rng: np.random.Generator) -> Matrix:
    return snp.systems.lorenz(3.0)(rng.normal(1, 5, (n, 3)))


def range_and_bearing(n: int, rng: np.random.Generator) -> Matrix:
    distance, bearing = rng.normal(1, 0.02, n), rng.normal(0, 0.35, n)
    return distance[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])


def heavy_tailed(n: int, rng: np.random.Generator) -> Matrix:
    return stats.multivariate_t(np.zeros(2), df=3).rvs(n, random_state=rng)


CASES = {
    "Lorenz at T = 3, a box": (lorenz, snp.Box([0, None, 20], [10, None, 28])),
    "Range and bearing, a ball": (range_and_bearing, snp.Ball([0.9, 0.45], 0.08)),
    "Student's t, a tail": (heavy_tailed, ~snp.HalfSpace([1, 1], 4.0)),
}


def trial(task: tuple[str, int, int]) -> dict[str, object]:
    name, n, seed = task
    draw, region = CASES[name]
    samples = draw(n, np.random.default_rng([n, seed]))
    with warnings.catch_warnings(action="ignore", category=snp.SnpWarning):
        answer = snp.estimate(samples).probability(region)
    hits = int(region.contains(samples).sum())
    low, high = stats.binomtest(hits, n).proportion_ci()
    limits = {"low": answer.low, "high": answer.high, "exact_width": high - low}
    return {"case": name, "samples": n, "trial": seed, "value": answer.value, "counted": hits / n, **limits}


def summary(runs: pd.DataFrame) -> str:
    truths = {
        name: region.contains(draw(10**6, np.random.default_rng(1))).mean()
        for name, (draw, region) in CASES.items()
    }
    truth = runs["case"].map(truths)
    measures = {
        "Truth": truth,
        "Coverage": (runs["low"] <= truth) & (truth <= runs["high"]),
        "Width": runs["high"] - runs["low"],
        "Clopper-Pearson": runs["exact_width"],
        "Error": (runs["value"] - truth) ** 2,
        "Error of counting": (runs["counted"] - truth) ** 2,
    }
    table = pd.DataFrame(measures).groupby([runs["case"].rename("Case"), runs["samples"].rename("N")]).mean()
    table[["Error", "Error of counting"]] **= 0.5
    return (
        f"# Intervals of `estimate`\n\nFrom `python studies/intervals.py`: {runs['trial'].nunique()} trials a row, at "
        "the 95 % level. The truth is counted\nfrom 1e6 samples. Widths are means, and errors root mean squares.\n\n"
        + markdown_table(table.reset_index(), dict.fromkeys(measures, ".4f") | {"Coverage": ".1%"})
    )


def timing() -> str:
    rows = []
    rng = np.random.default_rng(0)
    clouds = {
        "Lorenz at T = 3": lorenz(1000, rng),
        "Lorenz at T = 0.63": snp.systems.lorenz(0.63)(rng.normal(1, 0.3, (1000, 3))),
        "Gaussian": rng.normal(size=(1000, 3)),
    }
    search = GridSearchCV(GaussianMixture(random_state=0), {"n_components": [1, 2, 3, 4, 6, 8, 12]}, cv=5)
    for name, samples in clouds.items():
        seconds = np.empty((3, 2))
        for repeat, method in np.ndindex(seconds.shape):
            started = time.perf_counter()
            with blas_threads(1):
                (snp.estimate, search.fit)[method](stats.zscore(samples))
            seconds[repeat, method] = time.perf_counter() - started
        ours, theirs = seconds.min(axis=0)
        rows.append({"Samples": name, "estimate, s": ours, "scikit-learn, s": theirs, "Ratio": ours / theirs})
    return (
        "## Time\n\nN = 1,000 in three dimensions on one thread, the least of three runs, beside scikit-learn's "
        "five-fold search over\n1, 2, 3, 4, 6, 8 and 12 Gaussians.\n\n"
        + markdown_table(pd.DataFrame(rows), dict.fromkeys(rows[0], ".2f"))
    )


if __name__ == "__main__":
    parser = parser_for("intervals", __doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parsed(parser)
    tasks = [(name, n, seed) for name in CASES for n in (100, 1000) for seed in range(options.trials)]
    results = sorted(completed(trial, tasks, jobs=options.jobs, progress="Trials"), key=lambda pair: pair[0])
    table = pd.DataFrame([row for _, row in results])
    write_runs(options.output, table, digits=5)
    write_summary(options.output, f"{summary(table)}\n\n{timing()}")
