"""The solvers of a sweep: one of ours, one of cvxpy's or the user's own function, all timed and judged alike."""

import inspect
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from snpcvx._errors import InputError
from snpcvx._quiet import ignoring
from snpcvx._text import described
from snpcvx.simulation.outcomes import ends_the_call
from snpcvx.solvers import Problem, Solution, Status, fit, refine, relax
from snpcvx.solvers.choice import solver_name
from snpcvx.solvers.convex import BRANCHES, judged
from snpcvx.solvers.fitting import best_stage
from snpcvx.solvers.problem import whitened_of
from snpcvx.solvers.signed import Outcome
from snpcvx.solvers.solution import Terms
from snpcvx.study.code import Code
from snpcvx.study.sampling import Drawn
from snpcvx.study.settings import Section

SHORT = (Status.failed, Status.infeasible, Status.inaccurate)
"""The statuses of a stage that did not reach an optimum, and had to say why."""
_PRACTICE_ROWS = 40
"""Enough samples for a whitening in the most dimensions allowed, and few enough to solve in milliseconds."""
_PRACTISED: set[tuple[str, str | None]] = set()


@dataclass(frozen=True)
class Solver:
    """A value of `sweep.solver`, with its options. `code` is the user's, if the name is ``module:function``."""

    name: str
    options: dict[str, Any]
    code: Code | None = None

    def definition(self) -> dict[str, Any]:
        """Return all that its results depend on beside its name."""
        parts = {"options": self.options, "code": self.code and self.code.digest()}
        return {key: value for key, value in parts.items() if value}

    def warm_up(self, dim: int) -> None:
        """Solve a small problem once in each process, so that no time includes imports or compilation."""
        if (key := (self.name, None if self.code is None else self.code.package)) not in _PRACTISED:
            with ignoring(Warning), suppress(Exception):  # The cells report what is wrong with a solver.
                problem = _practice_problem(dim)
                for branch in BRANCHES:
                    refine(problem, self.relax(problem, branch))
            _PRACTISED.add(key)

    def relax(self, problem: Problem, branch: str, penalty: float = 0.0) -> Solution:
        """Solve the relaxation. Whatever goes wrong in the user's function is a failed solution."""
        if self.code is None:
            return relax(problem, branch, self.name, options=self.options or None, penalty=penalty)
        function = self.code.function()
        keywords = self.options | ({"penalty": penalty} if penalty else {})
        start = time.perf_counter()
        try:
            given = function(problem, branch, **keywords)
        except BaseException as error:
            if ends_the_call(error):
                raise
            return self._failed(problem, branch, time.perf_counter() - start, f"raised {described(error)}")
        return self._judged(problem, branch, penalty, given, time.perf_counter() - start)

    def fit(self, samples: Drawn, order: int, min_degree: int, penalty: float) -> tuple[Solution, str | None]:
        """Return the best stage of the paper's method, and what the stages that fell short have to say."""
        if self.code is None:
            more: dict[str, Any] = {
                "min_degree": min_degree,
                "options": self.options or None,
                "penalty": penalty,
            }
            result = fit(samples.points, order, samples.weights, solver=self.name, **more)
            best, stages = result.best, list(result.stages)
        else:
            problem = Problem(samples.points, order, samples.weights, min_degree)
            stages = [self.relax(problem, branch, penalty) for branch in BRANCHES]
            # The positive branch always has a solution, and a fit without it would pass for this solver's.
            if (best := stages[0]).theta is not None:
                stages += [refine(problem, stage, penalty=penalty or None) for stage in stages]
                best = best_stage(problem, stages)
        short = [stage for stage in stages if stage.status in SHORT]
        return best, messages(short, with_branch=True)

    def _judged(self, problem: Problem, branch: str, penalty: float, given: Any, seconds: float) -> Solution:
        """Give what the user's function returned the status that it earns as this relaxation's outcome."""
        theta = given.theta if isinstance(given, Solution) else given
        found = judged(problem, branch, theta, solver=self.name, seconds=seconds, penalty=penalty)
        if not isinstance(given, Solution):
            return found
        if _belongs(given, problem, branch, penalty) and given.status == found.status:
            return replace(given, solver=self.name, seconds=seconds)
        if theta is None and given.status == Status.failed:
            return replace(given, branch=branch, solver=self.name, seconds=seconds)
        if theta is None and found.status == Status.failed:
            return replace(
                found, message=f"{self.name} ended {given.status}, but that is not proven of this branch."
            )
        return found

    def _failed(self, problem: Problem, branch: str, seconds: float, what: str) -> Solution:
        nothing = Outcome(None, Status.failed, 0, f"{self.name} {what}")
        found = whitened_of(problem).solution(
            nothing, Terms(), stage="relax", branch=branch, solver=self.name, started=0.0
        )
        return replace(found, seconds=seconds)


def _belongs(solution: Solution, problem: Problem, branch: str, penalty: float) -> bool:
    """Say whether a solution's steps and message are those of this very relaxation."""
    if (solution.stage, solution.branch, solution.terms) != ("relax", branch, Terms(penalty)):
        return False
    if solution.theta is None:
        return True
    usable = np.shape(solution.theta) == problem.q.shape and np.isfinite(solution.theta).all()
    return bool(usable and np.isclose(problem.objective(solution.theta), solution.objective, rtol=1e-9))


def _practice_problem(dim: int) -> Problem:
    # Skewed samples at order 3 make every stage take steps; at order 2 the start is the optimum.
    samples = np.random.default_rng(0).gamma(4, size=(_PRACTICE_ROWS, dim))
    return Problem(samples, order=3 if dim <= 6 else 2)


def messages(stages: Iterable[Solution], *, with_branch: bool = False) -> str | None:
    """Join the messages of some stages. A stage that only passes on that of its start adds nothing."""
    said: dict[tuple[str, str], str] = {}
    for stage in stages:
        if stage.message:
            place = f"{stage.stage}, {stage.branch} branch" if with_branch else stage.stage
            said.setdefault((stage.branch, stage.message), f"{place}: {stage.message.removesuffix('.')}.")
    return " ".join(said.values()) or None


def read_solvers(settings: Section, folder: Path, penalised: bool) -> dict[str, Solver]:
    """Return the solvers of `sweep.solver` by name, each with its table of [solver_options]."""
    sweep, tables = settings.section("sweep"), settings.section("solver_options", {})
    names = [_name(each, sweep.place("solver")) for each in sweep.several("solver", "auto")]
    if len(set(names)) < len(names):
        raise InputError(f"{sweep.place('solver')} names a solver twice, whatever the case. Name it once.")
    spelled = {key if ":" in key else key.lower(): value for key, value in tables.values.items()}
    tables = Section(spelled, tables.name).allow(names)
    solvers = {}
    for name in names:
        options = dict(tables.section(name, {}).values)
        solvers[name] = Solver(name, options, Code.read(name, folder) if ":" in name else None)
        _check(solvers[name], penalised)
    return solvers


def _name(given: Any, place: str) -> str:
    if not isinstance(given, str):
        raise InputError(f"{place} must hold names in quotes, not {given!r}.")
    try:
        return given if ":" in given else solver_name(given)
    except InputError as error:
        raise InputError(f"In {place}: {error} Name a function of your own as 'module:function'.") from None


def _check(solver: Solver, penalised: bool) -> None:
    """Refuse options and arguments that would make every cell fail."""
    if solver.code is not None:
        if penalised and "penalty" in solver.options:
            raise InputError(
                f"Both sweep.penalty and solver_options set the penalty of {solver.name!r}. Keep one."
            )
        _check_signature(solver.code, solver.options | ({"penalty": 0.0} if penalised else {}))
    elif solver.options:
        try:
            solver.relax(_practice_problem(1), "positive")
        except InputError as error:
            raise InputError(f"In solver_options.{solver.name}: {error}") from None


def _check_signature(code: Code, keywords: Mapping[str, Any]) -> None:
    function = code.function()
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled functions may have none.
        return
    try:
        signature.bind(None, None, **keywords)
    except TypeError as error:
        call = ", ".join(["problem", "branch", *(f"{key}=..." for key in keywords)])
        raise InputError(
            f"The study calls the solver {code.target!r} with ({call}), which does not suit it: {error}. "
            "Give the function these parameters."
        ) from None
