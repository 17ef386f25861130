"""Solving a sign pattern through cvxpy: try, judge the answer, rescale and try again."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Vector
from snpcvx._errors import InputError
from snpcvx._quiet import ignoring
from snpcvx.solvers import conic
from snpcvx.solvers.choice import Options
from snpcvx.solvers.cones.scaled import ScaledForm
from snpcvx.solvers.constraints import Constraints
from snpcvx.solvers.hessian import is_optimal
from snpcvx.solvers.signed import NO_SUCH_SIGNS, Outcome, SignedProblem
from snpcvx.solvers.solution import Status

_RETRIES: tuple[Options, ...] = ({"max_step_fraction": 0.8}, {"max_step_fraction": 0.5}, {})
"""Clarabel's settings for each rescaled try. Its usual steps of 0.99 can jam against an exponential cone."""
_MOST_VIOLATION = 1e-6
"""A point that breaks an added constraint by more, in orthonormal coefficients of length 1, is no solution of it."""


@cache
def _load(name: str) -> None:
    """Solve a tiny problem, since cvxpy and its solvers load parts of themselves on first use."""
    import cvxpy as cp

    x = cp.Variable()
    with ignoring(Warning):
        cp.Problem(cp.Minimize(cp.square(x) - cp.log(x))).solve(solver=name.upper())


class _Try(NamedTuple):
    coefficients: Vector | None
    word: str
    iterations: int
    forces: Vector | None = None
    violation: float = 0.0


@dataclass(frozen=True, eq=False)
class ConicSolver:
    """One of cvxpy's solvers with its options, and any constraints on theta, as given and as `scaled`."""

    name: str
    options: Options
    constraints: Constraints | None = None
    scaled: ScaledForm | None = None

    @classmethod
    def ready(cls, name: str, options: Options, q: Vector, constraints: Constraints | None) -> ConicSolver:
        _load(name)
        return cls(name, options, constraints, None if constraints is None else constraints.scaled(q))

    def _run(self, signed: SignedProblem, statement: conic.Statement, settings: Options) -> _Try:
        import cvxpy as cp

        problem, scaled = statement.problem, self.scaled
        if scaled is not None:
            added = scaled.about(np.zeros(len(scaled.units)))
            links = [statement.free == signed.pinned * added.step[each] for each in scaled.form.positions]
            problem = cp.Problem(problem.objective, [*problem.constraints, *links, *added.constraints])
        options = {**(settings if self.name == "clarabel" else {}), **self.options}
        with ignoring("Solution may be inaccurate", "\n    The problem is either", RuntimeWarning):
            try:
                problem.solve(solver=self.name.upper(), **options)
            except cp.SolverError as error:
                if "failed" not in str(error):
                    raise InputError(f"{self.name} cannot take this problem. {error}") from None
                return _Try(None, "a numerical error", 0)
            except (TypeError, ValueError, OverflowError) as error:
                if not self.options:
                    raise
                raise InputError(f"{self.name} refused the options {dict(self.options)}: {error}") from None
        iterations = int(problem.solver_stats.num_iters or 0)
        if (free := statement.free.value) is None or not np.isfinite(free).all():
            return _Try(None, problem.status, iterations)
        tried = _Try(np.append(signed.pinned, free) if signed.pinned else free, problem.status, iterations)
        if scaled is None:
            return tried
        scaled.form.write(scaled.units * added.step.value, added.duals())
        return tried._replace(
            forces=sum(link.dual_value for link in links) / (2 * signed.design.n),
            violation=added.violation() / float(np.hypot(1, np.linalg.norm(free) / signed.pinned)),
        )

    def _judged(self, signed: SignedProblem, tried: _Try) -> Outcome:
        """Judge an answer by its own signs and gradient, since solvers report success short of the optimum."""
        ending = f"{self.name} ended with {tried.word!r}"
        if (c := tried.coefficients) is None:
            return Outcome(None, Status.failed, 0, f"{ending} and no point")
        if wrong := np.count_nonzero(~(signed.margins(c) > 0)):
            return Outcome(
                None, Status.failed, 0, f"{ending}, but with the wrong sign at {wrong:,} of the samples"
            )
        if not (broken := tried.violation) <= _MOST_VIOLATION:
            return Outcome(
                None, Status.failed, 0, f"{ending}, but breaks an added constraint by {broken:.1e}"
            )
        duals = () if self.constraints is None else self.constraints.slopes(signed.design.n)
        found = Outcome(c, Status.optimal, 0, "", duals, signed.gradient_norm(c, tried.forces))
        # The gradient cannot show that a constraint which pushes is also tight; the solver's word does.
        if is_optimal(signed, c, tried.forces) and (self.constraints is None or tried.word == "optimal"):
            return found
        return found._replace(status=Status.inaccurate, message=f"{ending}, short of the optimum")

    def _centre(self, signed: SignedProblem) -> tuple[_Try, Vector]:
        """Return a rough optimum, with no point if the signs are impossible, and the margins expected there."""
        statement = conic.shortest(signed)
        tried = self._run(signed, statement, {})
        multipliers = statement.problem.constraints[0].dual_value
        if (c := tried.coefficients) is None:
            return tried, signed.weights if multipliers is None else multipliers / signed.design.norms
        length = float(np.sqrt(signed.ridge[signed.free] @ c[signed.free] ** 2))
        if not signed.pinned:
            c, multipliers, length = c / max(length, 1e-300), np.zeros(signed.design.n), 1.0
        # At the optimum a margin is its weight over its multiplier. A lone sample's logarithm balances the
        # squares at the root of its weight.
        forces = np.sqrt(signed.weights) + length * np.maximum(multipliers, 0)
        margins = np.maximum(signed.margins(c) / signed.design.norms, 0) + signed.weights / forces
        return tried._replace(coefficients=c), margins

    def solve(self, signed: SignedProblem) -> Outcome:
        tried = self._run(signed, conic.plain(signed), {})
        best, steps = self._judged(signed, tried), tried.iterations
        if best.status == Status.optimal:
            return best._replace(iterations=steps)
        pilot, margins = self._centre(signed)
        centre, steps = pilot.coefficients, steps + pilot.iterations
        if centre is None and (reason := self._why_impossible(signed, pilot.word, margins)):
            return Outcome(None, Status.infeasible, steps, reason)
        if centre is None:
            centre, margins = signed.gaussian, 1 / signed.design.norms
        for settings in _RETRIES:
            tried = self._run(signed, conic.rescaled(signed, centre, margins), settings)
            found, steps = self._judged(signed, tried), steps + tried.iterations
            if found.status == Status.optimal:
                return found._replace(iterations=steps, message="Solved after rescaling.")
            if signed.objective(found.coefficients) < signed.objective(best.coefficients):
                best = found
            if found.coefficients is not None:
                centre, margins = found.coefficients, signed.margins(found.coefficients) / signed.design.norms
        remedy = (
            "solver='newton'"
            if self.constraints is None
            else "another solver, or a norm in place of a square"
        )
        advice = f"Rescaling did not help. Change its options, or try {remedy}."
        return best._replace(iterations=steps, message=f"{best.message}. {advice}")

    def _why_impossible(self, signed: SignedProblem, word: str, suspicion: Vector) -> str:
        """Say why no series is allowed, or nothing if that is not proven."""
        if np.any(signed.signs < 0) and signed.is_empty(suspicion):
            return NO_SUCH_SIGNS
        if self.constraints is not None and word == "infeasible":
            return "The added constraints contradict each other, or the signs at the samples. Loosen them."
        return ""
