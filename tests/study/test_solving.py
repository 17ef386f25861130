from pathlib import Path

import numpy as np
import pytest

from snpcvx import InputError, SnpWarning, load_study, run_study

pytestmark = pytest.mark.usefixtures("no_figures")

SOLVERS = """
import sys
import numpy as np
from scipy import optimize
import snpcvx as snp

def simplex(problem, branch):
    if branch == "negative":
        return snp.relax(problem, branch, "newton")
    options = {"xatol": 1e-9, "fatol": 1e-14, "maxiter": 9999, "maxfev": 9999}
    return optimize.minimize(problem.relaxed_objective, 0 * problem.q, method="Nelder-Mead", options=options).x

def shrunk(problem, branch, share=1.0, penalty=0.0):
    solution = snp.relax(problem, branch, "newton", penalty=penalty)
    return share * solution.theta if branch == "positive" else solution

def elsewhere(problem, branch):
    other = snp.Problem(np.random.default_rng(0).normal(size=500), problem.order)
    return snp.relax(other, "positive", "newton")

def exact(problem, branch): return snp.solve_exact(problem) if branch == "positive" else None
def held(problem, branch): return snp.relax(problem, branch, constraints=lambda theta: [theta[0] >= 0.2])
def torn(problem, branch): return snp.relax(problem, branch, constraints=lambda t: [t[0] >= 1, t[0] <= 0])
def penalised(problem, branch): return snp.relax(problem, branch, "newton", penalty=1)
def bare(problem, branch): return snp.relax(problem, branch, "newton").theta

def raises(problem, branch): raise RuntimeError("no luck")
def exits(problem, branch): sys.exit(3)
def nothing(problem, branch): return None
def nan(problem, branch): return problem.q * np.nan
def short(problem, branch): return np.zeros(1)
def text(problem, branch): return "theta"
def lone(problem): pass
"""


@pytest.fixture
def study(settings):
    Path("mine.py").write_text(SOLVERS)
    settings["source"]["columns"] = [1]
    return settings | {"sweep": {"samples": 40, "order": 3}}


def run(study, solver, output=None, jobs=1, **sweep):
    study = study | {"sweep": study["sweep"] | {"solver": solver} | sweep}
    return run_study(study, output=output, jobs=jobs, progress=False)


def positive(runs):
    return runs[runs["branch"] == "positive"].set_index("solver")


def test_a_users_solver_and_one_of_cvxpys_reach_newtons_optimum(study):
    rows = positive(run(study, ["newton", "SCS", "mine:simplex"]))
    assert list(rows.index) == ["newton", "scs", "mine:simplex"]
    np.testing.assert_allclose(rows["relaxed_objective"], rows["relaxed_objective"]["newton"], atol=1e-4)
    assert rows["relax_status"]["mine:simplex"] == "optimal"


def test_a_users_solver_runs_in_other_processes(study):
    assert set(positive(run(study, ["newton", "mine:shrunk"], jobs=2))["status"]) == {"optimal"}


def test_a_point_short_of_the_optimum_is_not_called_optimal_whoever_says_so(study):
    study["solver_options"] = {"mine:shrunk": {"share": 0.5}}
    with pytest.warns(SnpWarning, match="1 of 2 cells"):  # `elsewhere` has nothing on the negative branch.
        rows = positive(run(study, ["mine:shrunk", "mine:elsewhere"]))
    assert set(rows["relax_status"]) == {"inaccurate"}
    assert rows["message"].str.startswith("relax: ").all()


def test_the_optimum_of_another_problem_is_not_this_relaxations(study):
    with pytest.warns(SnpWarning):
        rows = positive(run(study, ["mine:exact", "mine:held", "mine:penalised", "mine:torn"], "out"))
    assert list(rows["relax_status"]) == ["inaccurate"] * 3 + ["failed"]
    assert "& inaccurate" in Path("out/table_gap_positive_mine_held.tex").read_text()


def test_no_theta_is_the_right_answer_on_an_infeasible_branch(study):
    assert list(run(study, "mine:bare", order=2)["status"]) == ["optimal", "infeasible"]


@pytest.mark.parametrize("kind", ["objective_gap", "marginals", "box_probability"])
def test_a_broken_solver_gives_failed_rows_with_messages_and_spares_the_others(study, kind):
    study |= {"kind": kind} | {"box_probability": {"box": {"lower": [0], "upper": [1]}}}.get(kind, {})
    if kind == "marginals":
        del study["source"]["columns"]
    broken = [f"mine:{name}" for name in ("raises", "exits", "nothing", "nan", "short", "text")]
    with pytest.warns(SnpWarning, match="6 of .* cells failed.*no luck"):
        runs = run(study, [*broken, "newton"], output="out")
    solvable = runs[runs["status"] != "infeasible"]
    assert list(solvable["status"] == "failed") == list(solvable["solver"].isin(broken))
    assert (runs["message"][runs["status"] == "failed"].str.len() > 20).all()
    assert runs["error"].isna().all()
    assert "RuntimeError: no luck" in Path("out/summary.md").read_text()


def test_a_mean_over_fewer_trials_says_so(study):
    Path("fickle.py").write_text(
        "import itertools, snpcvx as snp\n"
        "calls = itertools.count()\n"
        "def solve(problem, branch):\n"
        "    return None if next(calls) == 4 else snp.relax(problem, branch, 'newton')"
    )
    with pytest.warns(SnpWarning, match="1 of 3 cells"):
        run(study, "fickle:solve", "out", trials=3)
    table = Path("out/table_gap_positive_fickle_solve.tex").read_text()
    assert r"& Trials solved \\" in table and r"& 2 \\" in table


def test_an_infeasible_branch_says_why(study):
    runs = run(study, "newton", order=2).set_index("branch")
    assert runs["status"]["negative"] == "infeasible"
    assert runs["message"].notna().to_dict() == {"positive": False, "negative": True}


def test_options_reach_the_solver(study):
    study["solver_options"] = {"SCS": {"eps": 1e-2}}
    loose = positive(run(study, "scs"))["relax_iterations"].item()
    study["solver_options"] = {"scs": {"eps": 1e-10}}
    assert loose < positive(run(study, "scs"))["relax_iterations"].item()


def test_a_swept_penalty_is_passed_to_a_users_solver_and_judged(study):
    rows = positive(run(study, ["newton", "mine:shrunk"], penalty=0.3))
    assert set(rows["relax_status"]) == {"optimal"}
    assert np.ptp(rows["refined_objective"]) < 1e-9


def test_the_first_call_of_a_solver_is_not_a_timed_one(study):
    Path("counting.py").write_text(
        "import snpcvx as snp\n"
        "def solve(problem, branch):\n"
        "    with open('sizes', 'a') as file: print(len(problem.weights), file=file)\n"
        "    return snp.relax(problem, branch, 'newton')"
    )
    run(study, "counting:solve", samples=25, trials=2)
    assert [size == "25" for size in Path("sizes").read_text().split()] == [False] * 2 + [True] * 4


def test_a_solver_may_be_added_but_not_changed(study):
    run(study, "newton", "out")
    study["solver_options"] = {"mine:shrunk": {"share": 1}}
    runs = run(study, ["newton", "mine:shrunk"], "out")
    with pytest.raises(InputError, match=r"solver_options.mine:shrunk.share was 1 and is now not set"):
        run(study | {"solver_options": {}}, ["newton", "mine:shrunk"], "out")
    Path("mine.py").write_text(SOLVERS + "# edited")
    with pytest.raises(InputError, match="code of the solver 'mine:shrunk' has changed"):
        run(study, ["newton", "mine:shrunk"], "out")
    assert load_study("out").equals(runs)


def test_a_solver_that_only_failed_may_be_mended(study):
    with pytest.warns(SnpWarning):
        run(study, ["newton", "mine:raises"], "out")
    Path("mine.py").write_text(SOLVERS + "raises = shrunk")
    assert "failed" not in set(run(study, ["newton", "mine:raises"], "out")["status"])


@pytest.mark.parametrize(
    ("solver", "sweep", "options", "message"),
    [
        ("mine:simplx", {}, {}, "Did you mean 'simplex'"),
        ("absent:solve", {}, {}, "Cannot import"),
        ("mine:lone", {}, {}, r"with \(problem, branch\)"),
        ("mine:simplex", {"penalty": [0, 1]}, {}, "penalty="),
        ("mine:shrunk", {}, {"mine:shrunk": {"shore": 1}}, "shore"),
        ("newton", {}, {"scs": {}}, "solver_options.scs"),
        ("newton", {}, {"newton": {"colour": 1}}, "solver_options.newton.*colour"),
        (["scs", "SCS"], {}, {}, "twice"),
        (3, {}, {}, "names in quotes"),
    ],
)
def test_a_solver_that_cannot_work_is_refused_before_any_cell(study, solver, sweep, options, message):
    with pytest.raises(InputError, match=message):
        run(study | {"solver_options": options}, solver, "out", **sweep)
    assert not Path("out").exists()
