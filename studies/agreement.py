"""Does Clarabel agree with the Newton solver? Both solve the relaxation of seeded problems, on both branches.

Run:  python studies/agreement.py --output build/results/agreement
"""

from importlib.metadata import version

import numpy as np
import pandas as pd
from publishing import parsed, parser_for, write_runs, write_summary

import snpcvx as snp
from snpcvx.study.report import markdown_table

PROBLEMS = 500
SAME = 1e-5


def _duffing(time, state):
    return [state[1], state[0] - state[0] ** 3 - 0.3 * state[1] + 0.5 * np.cos(1.2 * time)]


LAWS = {
    "Gaussian": lambda rng, n, d: rng.normal(size=(n, d)),
    "uniform": lambda rng, n, d: rng.uniform(size=(n, d)),
    "gamma": lambda rng, n, d: rng.gamma(2, size=(n, d)),
    "two modes": lambda rng, n, d: rng.normal(size=(n, d)) + 5 * rng.integers(2, size=(n, 1)),
    "lognormal": lambda rng, n, d: rng.lognormal(size=(n, d)),
    "Student, 3": lambda rng, n, d: rng.standard_t(3, size=(n, d)),
    "Cauchy": lambda rng, n, d: rng.standard_cauchy(size=(n, d)),
    "Lorenz, T = 3": lambda rng, n, d: snp.systems.lorenz(3.0)(rng.normal(1, 5, (n, 3)))[:, :d],
    "Lorenz, T = 0.63": lambda rng, n, d: snp.systems.lorenz(0.63)(rng.normal(1, 0.3, (n, 3)))[:, :d],
    "Duffing": lambda rng, n, d: snp.systems.from_ode(_duffing, 10.0, vectorized=True)(
        rng.normal([1, 0], 0.3, (n, 2))
    )[:, :d],
}


def seeded_problem(seed: int) -> tuple[str, snp.Problem]:
    """Return the name of a law, and a problem of 100 to 1,000 of its samples at an order from 2 to 8."""
    rng = np.random.default_rng(seed)
    law = list(LAWS)[seed % len(LAWS)]
    n, dim, order = rng.choice([100, 200, 400, 1000]), rng.integers(1, 4), rng.integers(2, 9)
    weights = rng.exponential(size=n) if rng.random() < 0.25 else None
    return law, snp.Problem(
        LAWS[law](rng, n, dim), order, weights, min_degree=1 if rng.random() < 0.25 else 2
    )


def compare(seed: int, branch: str) -> dict[str, object]:
    law, problem = seeded_problem(seed)
    ours, theirs = (snp.relax(problem, branch, solver) for solver in ("newton", "clarabel"))
    difference = 0.0
    if ours.theta is not None or theirs.theta is not None:
        difference = abs(ours.relaxed_objective - theirs.relaxed_objective) / max(
            abs(ours.relaxed_objective), 1e-3
        )
    return {
        "seed": seed,
        "law": law,
        "samples": len(problem.weights),
        "dim": problem.dim,
        "order": problem.order,
        "branch": branch,
        "newton": str(ours.status),
        "clarabel": str(theirs.status),
        "objective": ours.relaxed_objective,
        "difference": difference,
        "rescaled": theirs.status == "optimal" and bool(theirs.message),
        "agree": ours.status == theirs.status and difference <= SAME,
    }


def summary(runs: pd.DataFrame) -> str:
    def counts(rows: pd.DataFrame) -> dict[str, object]:
        return {
            "Solves": len(rows),
            "Agree": rows["agree"].sum(),
            "Infeasible": (rows["newton"] == "infeasible").sum(),
            "Rescaled": rows["rescaled"].sum(),
            "Largest optimum": rows["objective"][np.isfinite(rows["objective"])].max(),
            "Largest difference": rows["difference"].max(),
        }

    groups = [*runs.groupby("law", sort=False), *runs.groupby("branch", sort=False), ("all", runs)]
    table = pd.DataFrame([{"Law or branch": name, **counts(rows)} for name, rows in groups])
    versions = ", ".join(f"{name} {version(name)}" for name in ("snpcvx", "cvxpy", "clarabel"))
    parts = [
        "# Clarabel against Newton",
        f"From `python studies/agreement.py`; {versions}. Each of {PROBLEMS} problems has 100 to 1,000 samples in\n"
        "1 to 3 dimensions and an order from 2 to 8. A quarter are weighted, and a quarter have linear terms. Both\n"
        "solvers relax both branches. They *agree* if they give one status, and objectives within "
        f"{SAME:g} of\neach other, relative to the objective or to 0.001 if that is larger. *Rescaled* counts "
        "the solves in which\nClarabel's first try fell short and a rescaled one succeeded.",
        markdown_table(table, {"Largest optimum": ".2g", "Largest difference": ".0e"}),
    ]
    if not runs["agree"].all():
        parts += [
            "## Where they differ",
            markdown_table(runs[~runs["agree"]].drop(columns=["agree", "rescaled"])),
        ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    output = parsed(parser_for("agreement", __doc__)).output
    measured = pd.DataFrame(
        [compare(seed, branch) for seed in range(PROBLEMS) for branch in ("positive", "negative")]
    )
    write_runs(output, measured, digits=8)
    write_summary(output, summary(measured))
