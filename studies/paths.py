"""What whole paths are worth: the error, the intervals and the cost of `propagate_paths`, beside its targets.

python studies/paths.py --output build/results/paths
"""

import multiprocessing
import platform
import resource
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from paths_problems import HIGH, LORENZ, PROBLEMS, SCRAMBLINGS, WING, Problem, Truth, truths
from publishing import parsed, parser_for, write_runs, write_summary
from scipy import stats

import snpcvx as snp
from snpcvx._arrays import Matrix
from snpcvx._parallel import completed
from snpcvx._quiet import ignoring
from snpcvx.plots import save_figure
from snpcvx.study.report import COLOURS, markdown_table, panels, tally

LEVEL, LEAST_COVERAGE, LEAST_TRIALS = 0.95, 0.9, 20
MOST_WIDTH, LEAST_GAIN, MOST_COST, MOST_MEGABYTES = 0.2, 2.0, 20.0, 1000.0
HELD_OUT, TIMED_SAMPLES, LONG_PATH = 4096, 1000, 1000
# A problem without targets gets no more trials than this, and only so many of Lorenz's are timed against `estimate`.
UNTARGETED_TRIALS, TIMED_TRIALS = 10, 5
# Beyond this share of our error, the truth's own standard error takes over a fifth off the worth.
COARSE_TRUTH = 0.45

Row = dict[str, Any]


@contextmanager
def watched() -> Iterator[Row]:
    """Yield a row, which gains the seconds that the block took and the first words of our warnings in it."""
    row: Row = {}
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", snp.SnpWarning)
        yield row
    row["seconds"], ours = time.perf_counter() - started, []
    for each in caught:
        if issubclass(each.category, snp.SnpWarning):
            ours.append(" ".join(str(each.message).split()[:12]))
        else:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    row["warning"] = " / ".join(dict.fromkeys(ours))


def on_end_points(problem: Problem, rng: np.random.Generator, seed: int) -> Any:
    """Put the first question to `propagate`, whose model returns only the states and the time that it is about."""
    model: Callable[..., Any] = problem.model(rng)

    def ends(inputs: Matrix, **noise: Any) -> Matrix:
        return problem.late.seen(model(inputs, **noise), problem.times)[:, 0]

    def ends_with_rng(inputs: Matrix, rng: np.random.Generator) -> Matrix:
        return ends(inputs, rng=rng)

    function = ends_with_rng if problem.noise == "declared" else ends
    with ignoring(snp.SnpWarning):
        result = snp.propagate(function, problem.inputs, problem.budget, rng=seed, batch=problem.budget)
        return result.probability(problem.late.region, failed="outside")


def lorenz_ends(count: int, rng: np.random.Generator) -> Matrix:
    return LORENZ.function(LORENZ.from_normal(rng.standard_normal((count, 3))))[:, -1]


def density_scores(tube: snp.Tube, rng: np.random.Generator) -> Row:
    """Score the tube's last density, and one estimated from the end points of its runs, on new runs."""
    held_out = lorenz_ends(HELD_OUT, rng)
    with ignoring(snp.SnpWarning):
        ours, theirs = tube.at(3.0).density, snp.estimate(tube.paths[tube.runs.weights > 0, -1]).density
    return {
        "log_density": ours.logpdf(held_out).mean(),
        "estimate_log_density": theirs.logpdf(held_out).mean(),
    }


def estimate_seconds(rng: np.random.Generator) -> float:
    samples = lorenz_ends(TIMED_SAMPLES, rng)
    with watched() as timed:
        snp.estimate(samples)
    return timed["seconds"]


def trial(task: tuple[str, int, bool]) -> list[Row]:
    """Make one tube, and return a row for each question."""
    name, seed, timed = task
    problem, rows = PROBLEMS[name], []
    # No two problems share their random numbers.
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    design = int(rng.integers(2**31))
    try:
        with watched() as making:
            tube = snp.propagate_paths(
                problem.model(rng),
                problem.inputs,
                problem.budget,
                problem.times,
                rng=design,
                batch=problem.budget,
            )
        seconds = making["seconds"]
        for kind, question in problem.questions.items():
            with watched() as asking:
                answer = question.ask(tube)
            seconds += asking["seconds"]  # The first question rolls out the cheap paths for both.
            rows.append(
                {"problem": name, "question": kind, "seed": seed}
                | {key: float(getattr(answer, key)) for key in ("value", "low", "high")}
                | {
                    "same_runs": np.average(
                        question.holds(tube.paths, tube.times), weights=tube.runs.weights
                    ),
                    "warning": " / ".join(filter(None, (making["warning"], asking["warning"]))),
                    "seconds": seconds,
                }
            )
        # The errors come in rising order.
        form = next(iter(tube.errors)) if tube.method.startswith("surrogate") else "direct"
        rows = [row | {"form": form, "method": tube.method} for row in rows]
        rows[0]["propagate"] = on_end_points(problem, rng, design).value
        if problem is LORENZ:
            rows[0] |= density_scores(tube, rng)
            rows[0]["estimate_seconds"] = estimate_seconds(rng) if timed else np.nan
    except Exception as error:
        error.add_note(f"In the problem {name!r}, with seed {seed}.")
        raise
    return rows


def long_path_megabytes(seed: int) -> float:
    """Put both of Lorenz's questions to a tube with many times, and return this process's peak memory."""
    model = snp.systems.lorenz().paths(np.linspace(0, 3, LONG_PATH))
    with ignoring(snp.SnpWarning):
        tube = snp.propagate_paths(model, LORENZ.inputs, LORENZ.budget, rng=seed)
        WING.ask(tube)
        HIGH.ask(tube)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if platform.system() == "Darwin" else 1e3 / 1.024
    )


def peak_memory(seed: int) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        return child.submit(long_path_megabytes, seed).result()


def counting_width(p: float, n: int) -> float:
    """Return the mean width of the exact binomial interval from `n` independent runs."""
    hits, tail = np.arange(n + 1), (1 - LEVEL) / 2
    low = np.nan_to_num(stats.beta.ppf(tail, hits, n - hits + 1), nan=0)
    high = np.nan_to_num(stats.beta.isf(tail, hits + 1, n - hits), nan=1)
    return float(stats.binom.pmf(hits, n, p) @ (high - low))


def judged(runs: pd.DataFrame, known: dict[tuple[str, str], Truth]) -> pd.DataFrame:
    """Add each row's truth and its standard error, and whether the interval holds that truth."""
    truth, error = np.transpose([known[key] for key in zip(runs["problem"], runs["question"], strict=True)])
    return runs.assign(
        truth=truth, truth_error=error, covered=(runs["low"] <= truth) & (truth <= runs["high"])
    )


def by_question(runs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (name, kind), trials in runs.groupby(["problem", "question"], sort=False):
        p, error, budget = *trials[["truth", "truth_error"]].iloc[0], PROBLEMS[name].budget
        mse = ((trials[["value", "same_runs", "propagate"]] - p) ** 2).mean()
        worth = p * (1 - p) / mse
        rows.append(
            {
                "Problem": name,
                "Question": kind,
                "Trials": len(trials),
                "Truth": p,
                "Its error": error,
                "RMSE": np.sqrt(mse["value"]),
                "Counting's RMSE": np.sqrt(p * (1 - p) / budget),
                "Worth": worth["value"],
                "Counting": budget,
                "Same runs": worth["same_runs"],
                "propagate": worth["propagate"],
                "Coverage": trials["covered"].mean(),
                "Width": (trials["high"] - trials["low"]).mean(),
                "Counting's width": counting_width(p, budget),
                "Warned": (trials["warning"] != "").mean(),
                "Seconds": trials["seconds"].median(),
                "Form": tally(trials["form"]),
            }
        )
    return pd.DataFrame(rows)


def rounded(worth: float) -> float:
    return float(f"{worth:.2g}")


def totals(runs: pd.DataFrame, table: pd.DataFrame, megabytes: float | None) -> pd.DataFrame:
    rows = []

    def add(measure: str, result: str, target: str, met: bool, otherwise: str = "NO") -> None:
        rows.append(
            {"Measure": measure, "Result": result, "Target": target, "Met": "yes" if met else otherwise}
        )

    targeted = [row for row in table.to_dict("records") if PROBLEMS[row["Problem"]].has_targets]
    fewest = min((row["Trials"] for row in targeted), default=0)
    add(
        "Trials of each problem with a target", f"{fewest}", f"{LEAST_TRIALS} or more", fewest >= LEAST_TRIALS
    )
    for row in targeted:
        problem, label = PROBLEMS[row["Problem"]], f"{row['Problem']} ({row['Question']})"
        if problem.worth is not None:
            result, target = f"{rounded(row['Worth']):,.0f}", f"{problem.worth:,.0f} or more"
            add(f"{label}: worth", result, target, row["Worth"] >= problem.worth)
        if problem.matches_counting:
            ratio, same = np.sqrt(np.array([row["Counting"], row["Same runs"]]) / row["Worth"])
            # Counting itself exceeds its own RMSE in half of all studies, and by this factor in one of twenty.
            chance = np.sqrt(stats.chi2.isf(0.05, row["Trials"]) / row["Trials"])
            result = f"{ratio:.2f}; {same:.2f} on the same runs"
            otherwise = "no, but within chance" if ratio <= chance else "NO"
            add(f"{label}: RMSE over counting's", result, "1 or less", ratio <= 1, otherwise)
        if problem is LORENZ:
            ratio = row["Width"] / row["Counting's width"]
            add(
                f"{label}: width over counting's",
                f"{ratio:.2g}",
                f"{MOST_WIDTH} or less",
                ratio <= MOST_WIDTH,
            )
        coverage = row["Coverage"]
        add(
            f"{label}: coverage",
            f"{coverage:.0%}",
            f"{LEAST_COVERAGE:.0%} or more",
            coverage >= LEAST_COVERAGE,
        )
    if megabytes is not None:
        gains = (runs["log_density"] - runs["estimate_log_density"]).dropna()
        result = f"{gains.mean():.2f}; {gains.min():.2f} in the worst trial"
        add(
            "Lorenz: log-density above estimate's",
            result,
            f"{LEAST_GAIN:g} or more",
            gains.mean() >= LEAST_GAIN,
        )
        cost = (runs["seconds"] / runs["estimate_seconds"]).median()
        add("Lorenz: time over estimate's", f"{cost:.1f}", f"under {MOST_COST:g}", cost < MOST_COST)
        measure, target = f"Lorenz: peak memory with {LONG_PATH:,} times", f"under {MOST_MEGABYTES:,.0f} MB"
        add(measure, f"{megabytes:,.0f} MB", target, megabytes < MOST_MEGABYTES)
    return pd.DataFrame(rows)


def summary(runs: pd.DataFrame, table: pd.DataFrame, megabytes: float | None) -> str:
    worths, keys = ["Worth", "Counting", "Same runs", "propagate"], ["Problem", "Question"]
    errors, widths = ["Its error", "RMSE", "Counting's RMSE"], ["Width", "Counting's width"]
    formats = (
        dict.fromkeys(errors + widths, ".1e")
        | dict.fromkeys(worths, ",.0f")
        | {"Truth": ".5f", "Coverage": ".0%", "Warned": ".0%", "Seconds": ".1f"}
    )
    shown = table.assign(**{column: table[column].map(rounded) for column in worths})
    limited = table[table["Its error"] > COARSE_TRUTH * table["RMSE"]]
    coarse = "; ".join(limited["Problem"] + " (" + limited["Question"] + ")")
    parts = [
        "# Propagation of whole paths",
        f"From `python studies/paths.py`, with the seeds {runs['seed'].min()} to {runs['seed'].max()}, at the 95 % "
        "level. Each problem has two questions, fixed in\nadvance in `studies/paths_problems.py`: whether the state is "
        "in a region at one *late* time, and whether it enters\none within a *window*. *Worth* is the number of Monte "
        "Carlo runs with the same mean squared error, p (1 - p) / MSE;\nfrom n trials its standard error is at least "
        "sqrt(2 / n) of its size.",
        markdown_table(totals(runs, table, megabytes)),
        "An RMSE above counting's is *within chance* if counting itself would do as badly in one study of twenty.\n"
        f"The log-density, in nats, is the mean on {HELD_OUT:,} new end states, of the tube's density at T = 3 less "
        "that of `estimate` on\nthe end points of the same runs. The time is that of `propagate_paths` and one "
        f"probability over that of `estimate`\non {TIMED_SAMPLES:,} end states, in the same process; it is the median "
        f"of the first {TIMED_TRIALS} trials. The memory is the resident size of\na new process that makes the tube "
        "and asks both questions.",
        "![Worth, width and coverage by problem](paths.png)",
        "## Errors",
        "The last four columns are worths: of `propagate_paths`, of plain *Counting*, which is its budget, of counting "
        "the\n*Same runs* as the tube's, and of `propagate` on the states that the late question is about.",
        markdown_table(shown[[*keys, "Trials", "Truth", *errors, *worths]], formats),
        f"Truths count {SCRAMBLINGS} scramblings of Sobol points, and *Its error* is their standard error. That of the "
        "top of Lorenz's wing is\nthe reference of `efficiency.toml`. A truth's error adds to ours, so it understates "
        f"the worth, and perhaps the coverage.\nIt exceeds {COARSE_TRUTH:.0%} of the RMSE, and so limits the worth, "
        f"on: {coarse or 'no question'}.",
        "## Intervals",
        "Widths are means, and counting's is that of the exact binomial interval. *Seconds* is the median for the tube "
        "and\nits questions up to that one. *Form* is the one chosen, or `direct` where the runs mostly answer alone.",
        markdown_table(shown[[*keys, "Coverage", *widths, "Warned", "Seconds", "Form"]], formats),
    ]
    return "\n\n".join(parts) + "\n"


def draw(table: pd.DataFrame, path: Path) -> None:
    # A gap parts each problem's two lines from the next problem's.
    place = np.arange(len(table)) + 0.6 * pd.factorize(table["Problem"])[0]
    figure, (axes,) = panels(1, 3, (3.6, 1.3 + 0.19 * place[-1]), sharey=True, width_ratios=[2, 1.2, 1])
    worth, width, coverage = axes
    ours = {"color": COLOURS[0], "s": 30, "zorder": 4}
    for values, label, style in (
        (table["Worth"], "propagate_paths", ours),
        (table["propagate"], "propagate, on the end points", {"color": COLOURS[4], "marker": "s", "s": 20}),
        (table["Same runs"], "Counting the same runs", {"facecolor": "none", "edgecolor": "0.4", "s": 44}),
        (table["Counting"], "Plain counting", {"color": "0.15", "marker": "|", "s": 70}),
        (
            [PROBLEMS[name].worth or np.nan for name in table["Problem"]],
            "Target",
            {"color": COLOURS[1], "marker": "|", "s": 110},
        ),
    ):
        worth.scatter(values, place, label=label, **style)
    worth.set(xscale="log", xlabel="Worth, in Monte Carlo runs", ylim=(place[-1] + 1, -1))
    worth.set_yticks(place, table["Problem"] + ": " + table["Question"], fontsize=9)
    width.scatter(table["Width"] / table["Counting's width"], place, **ours)
    width.axvline(1, color="0.15", linewidth=0.8)
    width.set(xscale="log", xlabel="Mean width over counting's")
    coverage.scatter(100 * table["Coverage"], place, **ours)
    coverage.axvline(100 * LEAST_COVERAGE, color=COLOURS[1], linewidth=1.2)
    coverage.set(xlim=(min(70, 100 * table["Coverage"].min() - 5), 103), xlabel="Coverage, %")
    for ax in axes:
        ax.tick_params(axis="y", length=0)
        ax.minorticks_off()
        ax.grid(axis="y", color="0.92", linewidth=0.6)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    save_figure(figure, path)


def main() -> None:
    parser = parser_for("paths", __doc__)
    parser.add_argument(
        "--trials",
        type=int,
        default=LEAST_TRIALS,
        help=f"trials of each problem; at most {UNTARGETED_TRIALS} of one without a target, unless --only is given",
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="the first trial's seed; the others count up from it"
    )
    parser.add_argument("--only", default="", help="a problem's name, or else part of one")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parsed(parser)
    only = options.only.casefold()
    names = [name for name in PROBLEMS if only == name.casefold()] or [
        name for name in PROBLEMS if only in name.casefold()
    ]
    if not names:
        parser.error(f"No problem's name contains {options.only!r}.")
    if options.trials < 1 or options.seed < 0:
        parser.error("--trials must be at least 1, and --seed at least 0.")
    # A child's peak memory starts from its parent's, so it is measured while this process is small.
    megabytes = peak_memory(options.seed) if LORENZ.name in names else None
    known = truths(names, options.output / "truths.json", options.jobs)
    tasks = [
        (name, options.seed + index, index < TIMED_TRIALS)
        for name in names
        for index in range(options.trials)
        if only or PROBLEMS[name].has_targets or index < UNTARGETED_TRIALS
    ]
    results = dict(completed(trial, tasks, jobs=options.jobs, progress="Trials"))
    runs = judged(pd.DataFrame([row for index in range(len(tasks)) for row in results[index]]), known)
    write_runs(options.output, runs, digits=8)
    table = by_question(runs)
    write_summary(options.output, summary(runs, table, megabytes))
    draw(table, options.output / "paths.png")


if __name__ == "__main__":
    main()
