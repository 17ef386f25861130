"""How often the 95 % intervals of probabilities and quantiles hold the truth, on problems of many kinds.

python studies/calibration.py --output build/results/calibration
"""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from calibration_problems import PAPER_BOX, PROBLEMS
from calibration_truths import SCRAMBLINGS, SOBOL_POINTS, Problem, Quantile
from publishing import parsed, parser_for, write_runs, write_summary
from scipy import stats

import snpcvx as snp
from snpcvx._parallel import completed
from snpcvx.plots import save_figure
from snpcvx.study.report import COLOURS, markdown_table, panels

LEVEL, LEAST_COVERAGE = 0.95, 0.85
# An interval that is a single point, such as a whole number, must not miss by rounding alone.
ROUNDING = 1e-9
# Beyond this share of the median width, the truth's own standard error would show in the coverage.
COARSE_TRUTH = 0.1


def first_words(message: object) -> str:
    return " ".join(str(message).split()[:12])


def trial(task: tuple[str, int]) -> dict[str, object]:
    name, seed = task
    limits, refusal = dict.fromkeys(("value", "low", "high"), np.nan), None
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", snp.SnpWarning)
        try:
            result = PROBLEMS[name].result(seed)
            earlier = len(caught)
            answer = PROBLEMS[name].question.ask(result)
            limits = {key: float(getattr(answer, key)) for key in limits}
        except snp.InputError as error:
            refusal = first_words(error)
        except Exception as error:
            error.add_note(f"In the problem {name!r}, with seed {seed}.")
            raise
    seconds = time.perf_counter() - started
    ours = [first_words(each.message) for each in caught if issubclass(each.category, snp.SnpWarning)]
    for each in caught:
        if not issubclass(each.category, snp.SnpWarning):
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    return {
        "family": PROBLEMS[name].family,
        "problem": name,
        "seed": seed,
        **limits,
        "warned": bool(ours),
        # A warning of failed runs or of a pile does not excuse an answer; only one from the question itself does.
        "doubted": refusal is None
        and any(issubclass(each.category, snp.SnpWarning) for each in caught[earlier:]),
        "warning": " / ".join(dict.fromkeys(ours)),
        "refused": refusal is not None,
        "refusal": refusal,
        "seconds": seconds,
    }


def factor_of_two(problem: Problem) -> tuple[float, float]:
    """Return the answers that are too low and too high by a factor of two.

    A quantile's own size depends on the output's origin, so its odds are halved and doubled instead.
    """
    if isinstance(problem.question, Quantile):
        q = problem.question.q
        return problem.true_quantile(q / (2 - q)), problem.true_quantile(2 * q / (1 + q))
    return problem.truth[0] / 2, problem.truth[0] * 2


def counting_width(problem: Problem) -> float:
    """Return the typical width of the exact binomial interval from as many independent runs."""
    n = problem.budget
    if isinstance(problem.question, Quantile):
        below, above = stats.binom(n, problem.question.q).interval(LEVEL)
        if below < 1 or above >= n:
            return np.inf
        return problem.true_quantile((above + 1) / (n + 1)) - problem.true_quantile(below / (n + 1))
    low, high = stats.binomtest(int(stats.binom(n, problem.truth[0]).median()), n).proportion_ci(LEVEL)
    return high - low


def judged(runs: pd.DataFrame) -> pd.DataFrame:
    """Add each trial's truth, whether its interval holds it, and whether it misses by a factor of two."""
    known = {name: (PROBLEMS[name].truth[0], *factor_of_two(PROBLEMS[name])) for name in set(runs["problem"])}
    truth, half, double = np.transpose([known[name] for name in runs["problem"]])
    slack = ROUNDING * np.abs(truth)
    covered = (runs["low"] <= truth + slack) & (truth - slack <= runs["high"])
    far = ~covered & ((runs["high"] <= half) | (runs["low"] >= double))
    return runs.assign(truth=truth, covered=covered, far=far)


def by_problem(runs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for name, trials in runs.groupby("problem", sort=False):
        problem, answers = PROBLEMS[name], trials[~trials["refused"]]
        truth, standard_error = problem.truth
        width = (answers["high"] - answers["low"]).median()
        quantile = isinstance(problem.question, Quantile)
        rows.append(
            {
                "Family": problem.family,
                "Problem": name,
                "Asks for": f"{problem.question.q:g} quantile" if quantile else "probability",
                "Truth": truth,
                "Budget": problem.budget,
                "Coverage": answers["covered"].mean(),
                "Error": (answers["value"] / truth - 1).abs().median(),
                "Width": width / abs(truth),
                "Counting": counting_width(problem) / abs(truth),
                "Warned": answers["warned"].mean(),
                "Refused": int(trials["refused"].sum()),
                "Far, silent": int((answers["far"] & ~answers["doubted"]).sum()),
                "Seconds": trials["seconds"].median(),
                "coarse": standard_error > COARSE_TRUTH * width,
            }
        )
    return pd.DataFrame(rows)


def totals(runs: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    rows = []

    def add(measure: str, result: str, target: str = "", met: bool = False) -> None:
        verdict = ("yes" if met else "NO") if target else ""
        rows.append({"Measure": measure, "Result": result, "Target": target, "Met": verdict})

    answers = runs[~runs["refused"]]
    add("Trials", f"{len(runs):,}", "1,000 or more", len(runs) >= 1000)
    add("Refusals", f"{runs['refused'].sum():,}")
    for what, trials in (("all trials, a refusal being a miss", runs), ("the answers given", answers)):
        if trials.empty:
            continue
        coverage, each = trials["covered"].mean(), trials.groupby("problem")["covered"].mean()
        add(f"Coverage over {what}", f"{coverage:.1%}", f"{LEVEL:.0%} or more", coverage >= LEVEL)
        worst = f"{each.min():.0%} ({each.idxmin()})"
        add(
            "The same, on the worst problem",
            worst,
            f"{LEAST_COVERAGE:.0%} or more",
            each.min() >= LEAST_COVERAGE,
        )
    silent = table["Far, silent"].sum()
    add("Out by a factor of two, without a warning", f"{silent:,}", "0", silent == 0)
    add("Out by a factor of two, with a warning", f"{answers['far'].sum() - silent:,}")
    smooth = runs[[PROBLEMS[name].smooth for name in runs["problem"]]]
    if len(smooth):
        share = (smooth["warned"] | smooth["refused"]).mean()
        add("Warned or refused on smooth, well-covered problems", f"{share:.1%}", "under 5%", share < 0.05)
    box = answers[answers["problem"] == PAPER_BOX.name]
    if len(box):
        p = PAPER_BOX.truth[0]
        worth = p * (1 - p) / ((box["value"] - p) ** 2).mean()
        width = (box["high"] - box["low"]).median() / p
        add("The paper's box: worth", f"{worth:.1e}", "above 1e6", worth > 1e6)
        add("The paper's box: median width over p", f"{width:.2%}", "under 2%", width < 0.02)
    return pd.DataFrame(rows)


def summary(runs: pd.DataFrame, table: pd.DataFrame) -> str:
    formats = dict.fromkeys(["Error", "Width", "Counting"], ".2g") | dict.fromkeys(
        ["Coverage", "Warned"], ".0%"
    )
    coarse = ", ".join(table.loc[table["coarse"], "Problem"])
    parts = [
        "# Calibration of the intervals",
        f"From `python studies/calibration.py`: {len(table)} problems, each with the seeds {runs['seed'].min()} "
        f"to {runs['seed'].max()}, at the 95 % level.",
        markdown_table(totals(runs, table)),
        "Only a warning from the question itself counts as one here; a warning of failed runs or of a pile does not.\n"
        "A probability is *out by a factor of two* when its whole interval is at most half the truth, or at least "
        "twice it.\nA quantile is when its whole interval lies beyond the true quantile at half or twice the odds: "
        "for the 0.99\nquantile, below the 0.980 or above the 0.995 quantile. *Worth* is the number of Monte Carlo "
        "runs with the same\nmean squared error.",
        "![Coverage and width by problem](calibration.png)",
        "## Problems",
        "*Error* and *Width* are medians, as shares of the truth; these, *Coverage* and *Warned* are over the "
        "answers given.\n*Counting* is the width of the exact binomial interval from as many independent runs, "
        "which is infinite for a quantile\nthat so few runs cannot bound. A chain's steps are not independent, so "
        "its interval should be wider than that.",
        markdown_table(table.drop(columns="coarse"), formats | {"Truth": ".5g", "Seconds": ".2f"}),
        f"Truths are closed forms, quadratures, published values, or counts of {SCRAMBLINGS} scramblings of "
        f"{SOBOL_POINTS:,} Sobol points;\nthe Lorenz counts are those of `efficiency.toml`. The truth's standard "
        f"error exceeds {COARSE_TRUTH:.0%} of the median width on\n{coarse or 'no problem'}.",
    ]
    return "\n\n".join(parts) + "\n"


def draw(table: pd.DataFrame, path: Path) -> None:
    # Each family takes one more line, for its heading.
    place = np.arange(len(table)) + pd.factorize(table["Family"])[0] + 1
    headings = pd.Series(place - 1).groupby(table["Family"], sort=False).min()
    figure, ((left, right),) = panels(1, 2, (5, 1.4 + 0.17 * place[-1]), sharey=True)

    short = table["Coverage"] < LEAST_COVERAGE
    left.scatter(100 * table["Coverage"], place, 20, np.where(short, COLOURS[1], COLOURS[0]), zorder=3)
    left.axvline(100 * LEVEL, color="0.3", linewidth=0.8)
    left.axvline(100 * LEAST_COVERAGE, color="0.3", linewidth=0.8, linestyle="--")
    left.set(xlim=(-3, 103), ylim=(place[-1] + 1, -1), xlabel="Coverage, % (lines at 85 and 95)")
    refusals = [f" ({count} refused)" if count else "" for count in table["Refused"]]
    left.set_yticks([*headings, *place], [*headings.index, *(table["Problem"] + refusals)], fontsize=8)
    for label in left.get_yticklabels()[: len(headings)]:
        label.set_fontweight("bold")

    narrowest, widest = 1e-5, 1e3
    for column, label, style in (
        ("Width", "snpcvx", {"color": COLOURS[0], "s": 20, "zorder": 3}),
        ("Counting", "Counting", {"facecolor": "none", "edgecolor": "0.4", "s": 36}),
    ):
        right.scatter(table[column].clip(narrowest, widest), place, label=label, **style)
    right.set(xscale="log", xlim=(narrowest / 2, widest * 2))
    right.set_xlabel("Median width over the truth\n(values beyond the axis are drawn at its ends)")
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    for ax in (left, right):
        ax.tick_params(axis="y", length=0)
        ax.hlines(place, 0, 1, transform=ax.get_yaxis_transform(), color="0.92", linewidth=0.6, zorder=0)
    save_figure(figure, path)


def main() -> None:
    parser = parser_for("calibration", __doc__)
    parser.add_argument("--trials", type=int, default=30, help="trials of each problem")
    parser.add_argument(
        "--seed", type=int, default=0, help="the first trial's seed; the others count up from it"
    )
    parser.add_argument("--only", default="", help="part of a problem's name or family")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parsed(parser)
    only = options.only.casefold()
    names = [
        name for name, each in PROBLEMS.items() if only in name.casefold() or only in each.family.casefold()
    ]
    if not names:
        parser.error(f"No problem's name or family contains {options.only!r}.")
    if options.trials < 1 or options.seed < 0:
        parser.error("--trials must be at least 1, and --seed at least 0.")
    tasks = [(name, options.seed + index) for name in names for index in range(options.trials)]
    results = dict(completed(trial, tasks, jobs=options.jobs, progress="Trials"))
    runs = judged(pd.DataFrame([results[index] for index in range(len(tasks))]))
    write_runs(options.output, runs, digits=8)
    table = by_problem(runs)
    write_summary(options.output, summary(runs, table))
    draw(table, options.output / "calibration.png")


if __name__ == "__main__":
    main()
