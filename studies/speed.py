"""Time and peak memory of the solvers, beside plain cvxpy, L-BFGS-B and one Gram product.

Run on an idle machine:  python studies/speed.py --output build/results/speed

Every measurement has a process of its own and the default BLAS threads, and starts from the raw samples.
"""

import multiprocessing
import os
import platform
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import cache
from importlib.metadata import version

import cvxpy as cp
import numpy as np
import pandas as pd
from publishing import parsed, parser_for, write_runs, write_summary
from scipy import optimize, stats

import snpcvx as snp
from snpcvx._arrays import Matrix, Vector
from snpcvx._threads import blas_threads
from snpcvx.hermite.basis import basis
from snpcvx.plots import save_figure
from snpcvx.study.report import COLOURS, markdown_table, panels

Case = tuple[str, int, int, int]  # The cloud, the number of samples, the order and the dimension.
CLOUDS = {"T = 3": (3.0, 5.0), "T = 0.63": (0.63, 0.3)}
SWEEPS: dict[str, list[Case]] = {
    "samples": [("T = 3", 10**k, 10, 3) for k in range(2, 7)],
    "order": [("T = 3", 10_000, order, 3) for order in (4, 6, 8, 10)],
    "dim": [("T = 3", 10_000, 4, dim) for dim in range(1, 7)],
}
HEAVY, SMALL = ("T = 0.63", 100_000, 10, 3), ("T = 3", 1_000, 10, 3)
# The peers hold the whole basis, and past these numbers of its entries they need minutes or gigabytes.
CAPACITY = {"cvxpy": 2e6, "L-BFGS-B": 3e7}
# Solves that converge agree to 1e-10 nats, and a gap below this one would not change a density.
SAME_OPTIMUM = 1e-6


@cache
def cloud(name: str, n: int) -> Matrix:
    """Return n Lorenz states, each beside its state a little later, to give up to six dimensions."""
    duration, spread = CLOUDS[name]
    start = stats.multivariate_normal(np.ones(3), spread**2)
    states = snp.simulate(snp.systems.lorenz(duration), start, n, rng=0).outputs
    return np.hstack([states, snp.systems.lorenz(0.3)(states)])


def plain_basis(samples: Matrix, order: int) -> Matrix:
    """Return the orthonormal basis of degrees 2 to `order`, one row a sample."""
    centred = (samples - samples.mean(axis=0)).T
    z = np.linalg.solve(np.linalg.cholesky(centred @ centred.T / len(samples)), centred)
    return basis(z, order)[1 + len(z) :].T


def by_newton(samples: Matrix, order: int) -> tuple[float, str]:
    solution = snp.relax(snp.Problem(samples, order), solver="newton")
    return solution.relaxed_objective, str(solution.status)


def by_exact(samples: Matrix, order: int) -> tuple[float, str]:
    solution = snp.fit(samples, order, method="exact").best
    return solution.objective, str(solution.status)


def by_global(samples: Matrix, order: int) -> tuple[float, str]:
    found = snp.solve_global(snp.Problem(samples, order))
    return found.lower_bound, str(found.status)


def by_cvxpy(samples: Matrix, order: int) -> tuple[float, str]:
    """Solve the plain statement. The logarithm's domain is the branch constraint, so no row is repeated."""
    rows = plain_basis(samples, order)
    theta = cp.Variable(rows.shape[1])
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(theta) - 2 * cp.sum(cp.log(1 + rows @ theta)) / len(rows))
    )
    try:
        return problem.solve(solver=cp.CLARABEL), problem.status
    except cp.SolverError:
        return np.nan, "failed"


def by_lbfgsb(samples: Matrix, order: int) -> tuple[float, str]:
    """Solve the relaxation, with the logarithm continued as a parabola so that no line search fails."""
    rows = plain_basis(samples, order)
    knee = 0.1 / len(rows)

    def loss(theta: Vector) -> tuple[float, Vector]:
        values = 1 + rows @ theta
        kept = np.maximum(values, knee)
        short = (values - kept) / knee
        logs = np.log(kept) + short - short**2 / 2
        return theta @ theta - 2 * logs.mean(), 2 * theta - 2 * ((1 - short) / kept) @ rows / len(rows)

    # On small problems one thread is faster, since the threads of NumPy's BLAS and SciPy's fight.
    with blas_threads(1) if rows.size < 1e7 else nullcontext():
        options = {"ftol": 1e-12, "gtol": 1e-7, "maxcor": 20, "maxiter": 1000}
        result = optimize.minimize(
            loss, np.zeros(rows.shape[1]), jac=True, method="L-BFGS-B", options=options
        )
    return result.fun, "optimal" if result.success else "stopped"


METHODS = {
    "Newton": by_newton,
    "exact": by_exact,
    "cvxpy": by_cvxpy,
    "L-BFGS-B": by_lbfgsb,
    "global": by_global,
}


def best_time(function, *arguments):
    """Return the least time of up to 200 calls within about two seconds, and the last result."""
    times: list[float] = []
    while len(times) < 200 and (sum(times) < 2 or (len(times) < 2 and sum(times) < 10)):
        started = time.perf_counter()
        result = function(*arguments)
        times.append(time.perf_counter() - started)
    return min(times), result


def measure(method: str, samples: Matrix, order: int) -> dict[str, object]:
    if method == "Gram":
        parts = [
            plain_basis(samples[start : start + 100_000], order) for start in range(0, len(samples), 100_000)
        ]
        return {"seconds": best_time(lambda: [rows.T @ rows for rows in parts])[0]}
    seconds, (objective, status) = best_time(METHODS[method], samples, order)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if platform.system() == "Darwin" else 1e3
    )
    return {"seconds": seconds, "peak_mb": peak, "objective": objective, "status": status}


def run() -> pd.DataFrame:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["cvxpy", "pandas", "scipy.stats", "snpcvx.solvers", "snpcvx.plots"])
    rows = []
    for case in dict.fromkeys([*(case for sweep in SWEEPS.values() for case in sweep), HEAVY]):
        name, n, order, dim = case
        samples = cloud(name, n)[:, :dim].copy()
        entries = n * len(snp.Problem(samples[:100], order).q)
        for method in ("Gram", *METHODS):
            if entries <= CAPACITY.get(method, np.inf) and (method != "global" or case == SMALL):
                with ProcessPoolExecutor(1, context) as pool:
                    measured = pool.submit(measure, method, samples, order).result()
                rows.append(
                    {"cloud": name, "samples": n, "order": order, "dim": dim, "method": method, **measured}
                )
                print(*rows[-1].values(), flush=True)
    return pd.DataFrame(rows)


def evaluation_ratio() -> tuple[float, float]:
    """Return the times of `logpdf` and of SciPy's kernel estimate at 1e5 points, both from 1,000 samples."""
    samples, points = cloud("T = 3", 1_000)[:, :3], cloud("T = 3", 100_000)[:, :3]
    ours = best_time(snp.fit(samples, 10, method="exact").density.logpdf, points)[0]
    kernel = stats.gaussian_kde(samples.T)
    return ours, min(best_time(method, points.T)[0] for method in (kernel.logpdf, kernel.pdf))


def propagation_ratio() -> float:
    """Return the time of a whole `propagate` of budget 100 over that of `estimate` on 1,000 of its outputs."""

    def propagate() -> object:
        result = snp.propagate(snp.systems.lorenz(0.63), stats.multivariate_normal(np.ones(3), 0.09), 100)
        return result.density, result.probability(snp.HalfSpace([1, 0, 0], -6))

    return best_time(propagate)[0] / best_time(snp.estimate, cloud("T = 0.63", 1_000)[:, :3])[0]


def shape_ratio() -> float:
    """Return the cost of a known mean and a limit on a ball, beside the free global solve."""
    problem = snp.Problem(cloud("T = 3", 1_000)[:, :3], 6)
    shape = [snp.Moment([0, 0, 1], equals=25), snp.Mass(snp.Ball([0, 0, 25], 6), at_most=0.01)]
    return (
        best_time(lambda: snp.solve_global(problem, shape=shape))[0] / best_time(snp.solve_global, problem)[0]
    )


def shortfalls(runs: pd.DataFrame) -> pd.Series:
    """Say for each run how its solve fell short: "failed", "missed" the optimum, or "" if it did not."""
    relaxed = runs["objective"].where(runs["method"].isin(["Newton", "cvxpy", "L-BFGS-B"]))
    least = relaxed.groupby([runs[key] for key in ("cloud", "samples", "order", "dim")]).transform("min")
    solved = runs["method"] != "Gram"
    failed = solved & ~np.isfinite(runs["objective"])
    # The exact and the global problem have no second solver to be compared with, so their own status counts.
    missed = solved & np.where(relaxed.notna(), relaxed > least + SAME_OPTIMUM, runs["status"] != "optimal")
    return pd.Series(np.select([failed, missed], ["failed", "missed"], ""), runs.index)


def results_only(runs: pd.DataFrame) -> pd.DataFrame:
    """Blank the time and memory of the solves that fell short, so that no ratio or curve uses them."""
    short = shortfalls(runs) != ""
    return runs.assign(seconds=runs["seconds"].mask(short), peak_mb=runs["peak_mb"].mask(short))


def marked_table(runs: pd.DataFrame, values: pd.Series, methods: list[str], style: str) -> str:
    """Tabulate one value a run, with a word in place of it where the solve fell short."""
    words = shortfalls(runs)
    entries = words.where(words != "", values.map(lambda value: format(value, style)))
    table = runs.assign(entry=entries).pivot(
        index=["cloud", "samples", "order", "dim"], columns="method", values="entry"
    )
    return markdown_table(table[methods].fillna("").reset_index())


def summary(runs: pd.DataFrame) -> str:
    keys = ["cloud", "samples", "order", "dim"]
    wide = results_only(runs).pivot(index=keys, columns="method")
    seconds, peak = wide["seconds"].astype(float), wide["peak_mb"].astype(float)
    ratio = seconds.div(seconds["Newton"], axis=0)
    grams = seconds["exact"] / seconds["Gram"]
    large, largest = SWEEPS["samples"][-2:]
    ours, kernel = evaluation_ratio()
    headline = {
        "cvxpy over Newton, N = 1,000, K = 10": ratio["cvxpy"][SMALL],
        "cvxpy over Newton, N = 1e4, K = 8": ratio["cvxpy"][SWEEPS["order"][2]],
        "Exact fit in Gram products, N = 1e5, K = 10, T = 3": grams[large],
        f"The same at T = 0.63 ({wide['status']['exact'][HEAVY]})": grams[HEAVY],
        "Exact fit, N = 1e6 over N = 1e5": seconds["exact"][largest] / seconds["exact"][large],
        "Exact fit at N = 1e6, peak MB": peak["exact"][largest],
        "L-BFGS-B over Newton, least of all rows": ratio["L-BFGS-B"].min(),
        "The same from N = 1e4 and K = 8": ratio.query("samples >= 1e4 and order >= 8")["L-BFGS-B"].min(),
        "solve_global with two shape constraints over without, N = 1,000, K = 6": shape_ratio(),
        "solve_global over cvxpy, N = 1,000, K = 10": seconds["global"][SMALL] / seconds["cvxpy"][SMALL],
        "gaussian_kde over logpdf, 1e5 points, K = 10": kernel / ours,
        "propagate, with density and probability, over estimate": propagation_ratio(),
    }
    objective = wide["objective"].astype(float)
    peers = ["cvxpy", "L-BFGS-B"]
    gaps = objective[peers].sub(objective["Newton"], axis=0).reset_index()
    tables = {
        "Seconds": marked_table(runs, runs["seconds"], ["Gram", "Newton", "exact", *peers], ".3g"),
        "Peak memory of the whole process, MB": marked_table(
            runs, runs["peak_mb"], ["Newton", "exact", *peers], ".0f"
        ),
        "Relaxed objective less Newton's": markdown_table(gaps, dict.fromkeys(peers, ".0e")),
    }
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("snpcvx", "numpy", "scipy", "cvxpy", "clarabel")
    )
    parts = [
        "# Solver speed",
        f"From `python studies/speed.py` on {os.cpu_count()} {platform.machine()} cores; {versions}. *Newton*, "
        '*cvxpy* and\n*L-BFGS-B* solve the positive relaxation, *exact* is `fit(method="exact")`, and *Gram* is one '
        "product `B'B` of the\nstored basis. A time is the least of several and includes the set-up. A peer is left "
        "out where the basis is too\nlarge for it, and L-BFGS-B stops at 1,000 steps.",
        f"A solve that *failed*, or *missed* the optimum by more than {SAME_OPTIMUM:g} nats,\n"
        "is marked so, and its time is in no ratio and no curve.",
        markdown_table(pd.DataFrame(headline.items(), columns=["Measure", "Value"]), {"Value": ".3g"}),
        "![Time against samples, order and dimension](speed.png)",
    ]
    for title, table in tables.items():
        parts += [f"## {title}", table]
    return "\n\n".join(parts) + "\n"


def figure(runs: pd.DataFrame):
    seconds = results_only(runs).pivot(
        index=["cloud", "samples", "order", "dim"], columns="method", values="seconds"
    )
    result, axes = panels(1, 3, (3.4, 3.2), sharey=True)
    labels = ("Samples (K = 10, d = 3)", "Order K (N = 1e4, d = 3)", "Dimension d (N = 1e4, K = 4)")
    for ax, (name, cases), label in zip(axes.flat, SWEEPS.items(), labels, strict=True):
        rows = seconds.loc[cases].reset_index()
        for method, colour in zip(("Newton", "exact", "cvxpy", "L-BFGS-B"), COLOURS, strict=False):
            ax.plot(rows[name], rows[method], "o-", color=colour, markersize=4, label=method)
        ax.plot(rows[name], rows["Gram"], "--", color="0.4", label="One Gram product")
        ax.set(xlabel=label, yscale="log", xscale="log" if name == "samples" else "linear", xticks=rows[name])
        ax.grid(color="0.92")
    axes.flat[0].set_ylabel("Seconds")
    result.legend(handles=axes.flat[0].lines, loc="outside upper center", ncols=5, frameon=False)
    return result


if __name__ == "__main__":
    output = parsed(parser_for("speed", __doc__)).output
    measured = run()
    write_runs(output, measured, digits=10)
    write_summary(output, summary(measured))
    save_figure(figure(measured), output / "speed.png")
