"""Tracking the Lorenz system from noisy measurements of x, beside ensemble Kalman and particle filters.

python studies/tracking.py --output build/results/tracking
"""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from publishing import parsed, parser_for, write_runs, write_summary
from scipy import special, stats

import snpcvx as snp
from snpcvx._arrays import Matrix, Vector
from snpcvx._parallel import completed
from snpcvx.plots import save_figure
from snpcvx.study.report import COLOURS, markdown_table, panels

STEPS, BUDGET, LIMIT = 120, 100, 10_000
PROCESS_SD, NOISE_VARIANCE = 0.1, 4.0
FLOW = snp.systems.lorenz(duration=0.25)
START = stats.multivariate_normal([1.0, 1.0, 1.0], 25.0)
# The peers run at every setting here, and each is reported at its best.
SETTINGS = {
    "snpcvx": [0.0],
    "Ensemble Kalman": [1.0, 1.02, 1.05, 1.1, 1.2],
    "Regularised particle": [0.1, 0.2, 0.3, 0.4, 0.5, 0.7],
    "Particle, 10,000": [0.01],
}

Belief = tuple[Vector, Vector, Vector]  # The mean, the deviations, and each marginal's CDF at the truth.


def transition(states: Matrix, rng: np.random.Generator) -> Matrix:
    return FLOW(states) + rng.normal(0, PROCESS_SD, states.shape)


def summarise(points: Matrix, weights: Vector, truth: Vector) -> Belief:
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2), weights @ (points <= truth)


def ours(truths: Matrix, measured: Vector, rng: np.random.Generator) -> Iterator[Belief]:
    tracker = snp.Filter(START, transition, BUDGET, rng=rng)
    for truth, y in zip(truths, measured, strict=True):
        tracker.predict()
        with warnings.catch_warnings(action="ignore", category=snp.SnpWarning):
            belief = tracker.update(y, [1, 0, 0], NOISE_VARIANCE)
        yield (
            belief.mean,
            np.sqrt(np.diag(belief.cov)),
            np.array([belief.marginal(j).cdf(truth[j]) for j in range(3)]),
        )


def ensemble_kalman(
    truths: Matrix, measured: Vector, rng: np.random.Generator, inflation: float
) -> Iterator[Belief]:
    members = START.rvs(BUDGET, random_state=rng)
    for truth, y in zip(truths, measured, strict=True):
        members = transition(members, rng)
        members += (inflation - 1) * (members - members.mean(axis=0))
        covariance = np.cov(members.T)
        perturbations = rng.normal(0, np.sqrt(NOISE_VARIANCE), BUDGET)
        gain = covariance[0] / (covariance[0, 0] + NOISE_VARIANCE)
        members += np.outer(y + perturbations - perturbations.mean() - members[:, 0], gain)
        yield summarise(members, np.full(BUDGET, 1 / BUDGET), truth)


def particle(
    truths: Matrix, measured: Vector, rng: np.random.Generator, bandwidth: float, n: int
) -> Iterator[Belief]:
    points, logs = START.rvs(n, random_state=rng), np.zeros(n)
    for truth, y in zip(truths, measured, strict=True):
        points = transition(points, rng)
        logs -= (y - points[:, 0]) ** 2 / (2 * NOISE_VARIANCE)
        weights = special.softmax(logs)
        yield summarise(points, weights, truth)
        if weights @ weights > 2 / n:
            centred = points - weights @ points
            factor = np.linalg.cholesky(centred.T * weights @ centred + PROCESS_SD**2 * np.eye(3))
            drawn = np.minimum(np.searchsorted(np.cumsum(weights), (np.arange(n) + rng.random()) / n), n - 1)
            points, logs = points[drawn] + bandwidth * rng.normal(size=(n, 3)) @ factor.T, np.zeros(n)


def track(task: tuple[str, float, int]) -> pd.DataFrame:
    """Return one row for each step and coordinate of one filter on one true path."""
    method, setting, seed = task
    world, rng = np.random.default_rng([0, seed]), np.random.default_rng([1, seed])
    path = [START.rvs(random_state=world)[None]]
    for _ in range(STEPS):
        path.append(transition(path[-1], world))
    truths = np.vstack(path[1:])
    given = truths, truths[:, 0] + world.normal(0, np.sqrt(NOISE_VARIANCE), STEPS), rng
    if method == "snpcvx":
        beliefs = ours(*given)
    elif method == "Ensemble Kalman":
        beliefs = ensemble_kalman(*given, setting)
    else:
        beliefs = particle(*given, setting, BUDGET if method == "Regularised particle" else LIMIT)
    started = time.process_time()
    mean, sd, level = (np.ravel(part) for part in zip(*beliefs, strict=True))
    labels = {"method": method, "setting": setting, "seed": seed, "seconds": time.process_time() - started}
    place = {"step": np.repeat(np.arange(1, STEPS + 1), 3), "axis": np.tile(np.arange(3), STEPS)}
    return pd.DataFrame(labels | place | {"truth": truths.ravel(), "mean": mean, "sd": sd, "level": level})


def per_run(steps: pd.DataFrame) -> pd.DataFrame:
    scored = steps.assign(
        error=3 * (steps["mean"] - steps["truth"]) ** 2, covered=steps["level"].between(0.025, 0.975)
    )
    runs = scored.groupby(["method", "setting", "seed"], sort=False)[["error", "covered", "seconds"]].mean()
    return runs.assign(error=np.sqrt(runs["error"])).reset_index()


def summary(runs: pd.DataFrame) -> str:
    table = runs.groupby(["method", "setting"], sort=False).agg(
        Error=("error", "mean"),
        se=("error", "sem"),
        Worst=("error", "max"),
        Coverage=("covered", "mean"),
        Seconds=("seconds", "mean"),
    )
    table.insert(3, "Over the limit", table["Error"] / table["Error"].iloc[-1])
    table = table.reset_index().rename(
        columns={"method": "Filter", "setting": "Setting", "se": "Standard error"}
    )
    table["Setting"] = table["Setting"].replace(0.0, np.nan)
    formats = dict.fromkeys(table.columns, ".2f") | {"Coverage": ".1%", "Seconds": ".1f"}
    return (
        f"# Tracking the Lorenz system\n\nFrom `python studies/tracking.py`: {runs['seed'].nunique()} true paths of "
        f"{STEPS} steps. *Error* is the root mean square over\nthe steps of the distance from the mean to the true "
        "state, averaged over the paths. *Coverage* is how often\nthe central 95 % of a marginal holds the truth. "
        "*Setting* is the best inflation or bandwidth of those tried.\n\n"
        f"{markdown_table(table, formats)}\n\n![Errors, calibration and one path](tracking.png)\n"
    )


def figure(steps: pd.DataFrame, runs: pd.DataFrame):
    result, axes = panels(1, 3, (3.7, 3.4))
    errors, calibration, path = axes.flat
    masses = np.linspace(0, 1, 41)[:-1]
    for k, (method, colour) in enumerate(zip(SETTINGS, COLOURS, strict=False)):
        values = runs.loc[runs["method"] == method, "error"]
        errors.plot(k + np.linspace(-0.2, 0.2, len(values)), values, "o", color=colour, markersize=3)
        distance = np.abs(2 * steps.loc[steps["method"] == method, "level"].to_numpy() - 1)
        calibration.plot(masses, [np.mean(distance <= mass) for mass in masses], color=colour, label=method)
    errors.set(xticks=[], ylabel="Error on each path", ylim=(0, None))
    calibration.plot([0, 1], [0, 1], ":", color="0.4")
    calibration.set(xlabel="Mass of a central interval", ylabel="How often it holds the truth")
    one = steps.query("method == 'snpcvx' and seed == 0 and axis == 2 and step <= 40")
    path.plot(
        one["step"], one["truth"], color="0.6", linewidth=1, marker="_", markersize=8, markeredgecolor="k"
    )
    path.errorbar(
        one["step"], one["mean"], 2 * one["sd"], fmt="o", markersize=2.5, linewidth=1, color=COLOURS[0]
    )
    path.set(xlabel="Step", ylabel="True z, and our mean ± 2 sd")
    result.legend(handles=calibration.lines[:-1], loc="outside upper center", ncols=4, frameon=False)
    return result


if __name__ == "__main__":
    parser = parser_for("tracking", __doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parsed(parser)
    tasks = [
        (method, each, seed)
        for method in SETTINGS
        for each in SETTINGS[method]
        for seed in range(options.seeds)
    ]
    results = sorted(completed(track, tasks, jobs=options.jobs, progress="Paths"), key=lambda pair: pair[0])
    all_steps = pd.concat([frame for _, frame in results], ignore_index=True)
    all_runs = per_run(all_steps)
    best = all_runs.groupby(["method", "setting"])["error"].mean().groupby("method").idxmin().tolist()
    best_steps, best_runs = (
        table[pd.MultiIndex.from_frame(table[["method", "setting"]]).isin(best)]
        for table in (all_steps, all_runs)
    )
    write_runs(options.output, all_runs, digits=5)
    write_summary(options.output, summary(best_runs))
    save_figure(figure(best_steps, best_runs), options.output / "tracking.png")
