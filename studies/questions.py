"""The time that a default fit takes to answer, beside an earlier commit, SciPy's KDE and scikit-learn's mixture.

Run in a clone, on an idle machine:  python studies/questions.py --output build/results/questions

Both versions read the same model files, which the earlier one fitted. Every measurement has a process of its own
and one thread, and starts from a freshly loaded density.
"""

import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from publishing import parsed, parser_for, write_runs, write_summary
from questions_worker import POINTS, least_time, questions, regions
from scipy import optimize, stats
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from speed import cloud

import snpcvx as snp
from snpcvx._threads import blas_threads
from snpcvx.study.report import markdown_table

ROOT = Path(__file__).resolve().parents[1]
DIMENSIONS, SAMPLES, ROUNDS = (2, 3, 6), 1000, 2


def run_in(checkout: Path, script: Path, *arguments: object) -> str:
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    environment = os.environ | threads | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, str(script), *map(str, arguments)]
    return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def measure(checkout: Path, *arguments: object) -> dict:
    return json.loads(run_in(checkout, ROOT / "studies/questions_worker.py", *arguments))


def manoeuvre(checkout: Path, folder: Path) -> dict:
    """Time each version's own script, from its start to its figure."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run_in(checkout, checkout / "studies/manoeuvre.py", "--output", folder / "manoeuvre")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return {"seconds": after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime}


def compared(versions: list[Path], timed, *arguments: object) -> dict[str, float]:
    """Time both versions in turn, so that a drift in the machine's speed meets both."""
    rounds = [[timed(checkout, *arguments) for checkout in versions] for _ in range(ROUNDS)]
    then, now = (min(each["seconds"] for each in side) for side in zip(*rounds, strict=True))
    old, new = (np.array(each.get("answer", [])) for each in rounds[0])
    difference = np.abs(new - old).max() / np.abs(old).max() if old.size else np.nan
    return {"now": now, "then": then, "ratio": then / now, "difference": difference}


def peers(samples, points) -> dict[str, dict]:
    """Return the questions that each peer has a method for, or one that follows from its normal CDFs."""
    box, ends = regions(samples)[0], (samples[:, 0].min() - 50, samples[:, 0].max() + 50)
    kernel = stats.gaussian_kde(samples.T)
    search = GridSearchCV(GaussianMixture(random_state=0), {"n_components": [4, 8, 16, 24, 32, 48]})
    mixture = search.fit(samples).best_estimator_
    parts = list(map(stats.multivariate_normal, mixture.means_, mixture.covariances_))

    def quantiles(below):
        return [optimize.brentq(lambda x, level=level: below(x) - level, *ends) for level in (0.01, 0.99)]

    def mixture_below(x):
        return mixture.weights_ @ stats.norm.cdf(
            x, mixture.means_[:, 0], mixture.covariances_[:, 0, 0] ** 0.5
        )

    return {
        "KDE": {
            "Two quantiles": lambda: quantiles(partial(kernel.marginal([0]).integrate_box_1d, -np.inf)),
            "Box": lambda: kernel.integrate_box(box.lower, box.upper),
            "1e5 draws": lambda: kernel.resample(POINTS, 0),
            "logpdf at 1e5 points": lambda: np.log(kernel.pdf(points.T)),
        },
        "mixture": {
            "Two quantiles": lambda: quantiles(mixture_below),
            "Box": lambda: mixture.weights_ @ [part.cdf(box.upper, lower_limit=box.lower) for part in parts],
            "1e5 draws": lambda: mixture.sample(POINTS),
            "logpdf at 1e5 points": lambda: mixture.score_samples(points),
        },
    }


def run(versions: list[Path], scratch: Path) -> tuple[pd.DataFrame, dict[str, float]]:
    rows = []
    for dim in DIMENSIONS:
        (folder := scratch / str(dim)).mkdir()
        samples = cloud("T = 3", SAMPLES)[:, :dim]
        np.save(folder / "samples.npy", samples)
        np.save(folder / "points.npy", points := cloud("T = 3", POINTS)[:, :dim])
        measure(versions[0], "fit", folder)
        size, others = snp.load(folder / "model.json").n_components, peers(samples, points)
        for name in questions(samples, points):
            rows.append({"dim": dim, "components": size, "question": name})
            rows[-1] |= compared(versions, measure, "ask", folder, name)
            with blas_threads(1), np.errstate(divide="ignore"):
                rows[-1] |= {
                    peer: least_time(lambda call=calls[name]: call, lambda call: call())[0]
                    for peer, calls in others.items()
                    if name in calls
                }
            print(*rows[-1].values(), flush=True)
    rows.append({"dim": 3, "question": "Filter step"} | compared(versions, measure, "filter_step", scratch))
    measure(versions[0], "manoeuvre_noise", scratch)
    rows.append(
        {"dim": 2, "question": "Two keep-out designs"} | compared(versions, measure, "keep_out", scratch)
    )
    rows.append({"dim": 2, "question": "Manoeuvre study"} | compared(versions, manoeuvre, scratch))
    then, now = (measure(checkout, "halo", scratch) for checkout in versions)
    return pd.DataFrame(rows), {
        "Halo orbit on 100 runs, mean log-density over 5 seeds": now["score"],
        "The same at the earlier commit": then["score"],
        "The best possible": now["best"],
        "Peak MB of logpdf at 1e7 points in 3-D, beside the points": measure(ROOT, "memory", scratch / "3")[
            "megabytes"
        ],
    }


def summary(runs: pd.DataFrame, others: dict[str, float], commit: str) -> str:
    styles = dict.fromkeys(("now", "then", "ratio", "KDE", "mixture"), ".3g") | {
        "difference": ".0e",
        "components": ".0f",
    }
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    parts = [
        "# The speed of questions",
        f"From `python studies/questions.py` on one {platform.machine()} core;\n"
        f"{versions}. The densities are default fits to {SAMPLES:,} Lorenz samples.",
        f"Times are processor seconds, the least of several. *Then* is commit {commit}, and *difference* the\n"
        "largest between its answer and ours, over its largest entry. *KDE* is SciPy's `gaussian_kde`, and\n"
        "*mixture* scikit-learn's `GaussianMixture` of cross-validated size. Their boxes come from SciPy's sampled\n"
        "normal CDF, with about five digits; they have no ball or gradient.",
        markdown_table(runs, styles),
        markdown_table(pd.DataFrame(others.items(), columns=["Measure", "Value"]), {"Value": ".4g"}),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    parser = parser_for("questions", __doc__)
    parser.add_argument("--commit", default="5996003", help="the earlier commit")
    options = parsed(parser)
    with tempfile.TemporaryDirectory() as name:
        (earlier := Path(name) / "earlier").mkdir()
        archive = subprocess.run(
            ["git", "archive", options.commit], cwd=ROOT, check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x"], cwd=earlier, input=archive.stdout, check=True)
        measured, figures = run([earlier, ROOT], Path(name))
    write_runs(options.output, measured, digits=4)
    write_summary(options.output, summary(measured, figures, options.commit))
