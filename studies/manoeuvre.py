"""The least fuel that takes a spacecraft past a keep-out sphere, under an SNP and a Gaussian position error.

python studies/manoeuvre.py --output build/results/manoeuvre
"""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import optimize, stats

import snpcvx as snp
from snpcvx._arrays import Matrix, Vector, row_blocks
from snpcvx._threads import blas_threads
from snpcvx.plots.figures import save_figure
from snpcvx.study.report import COLOURS, markdown_table, panels

# Kilometres and seconds, except that burns are in metres a second.
MU, ORBIT = 398_600.4418, 7000.0
SPEED, PERIOD = np.sqrt(MU / ORBIT), 2 * np.pi * np.sqrt(ORBIT**3 / MU)
BURN, TO_TRIM, TO_ENCOUNTER = 10.0, PERIOD, 2.25 * PERIOD
SPHERE, RISK, BUDGET = snp.Ball([0, 0], 2.0), 1e-3, 300
# Position, velocity, the burn's relative size, and its pointing about two axes.
DEVIATIONS = np.array([0.01] * 3 + [1e-5] * 3 + [0.002] + [np.radians(3)] * 2)
SIDES = {"ahead": 1.0, "behind": -1.0}
# No run's shift under a trim is taken to stray from the mean by more than this many times the most among the pilots.
PILOTS, MARGIN = 2000, 10.0


def coast(state: Matrix, duration: float) -> Matrix:
    """Follow Kepler's orbits for (6, n) states in closed form, which makes millions of runs affordable."""
    position, velocity = state[:3], state[3:]
    radius = np.linalg.norm(position, axis=0)
    axis = 1 / (2 / radius - np.square(velocity).sum(axis=0) / MU)
    rate = np.sqrt(MU / axis**3)
    e_cos, e_sin = 1 - radius / axis, (position * velocity).sum(axis=0) / np.sqrt(MU * axis)
    turn = rate * duration
    # Newton's method on Kepler's equation; the orbits are so round that two steps reach rounding error.
    for _ in range(3):
        sin, cos = np.sin(turn), np.cos(turn)
        reached = axis * (1 - e_cos * cos + e_sin * sin)
        turn = turn - (turn - e_cos * sin + e_sin * (1 - cos) - rate * duration) * axis / reached
    f, g = 1 - axis / radius * (1 - cos), duration - (turn - sin) / rate
    f_dot, g_dot = -np.sqrt(MU * axis) * sin / (radius * reached), 1 - axis / reached * (1 - cos)
    return np.vstack([f * position + g * velocity, f_dot * position + g_dot * velocity])


def before_trim(errors: Matrix) -> Matrix:
    state = np.array([ORBIT, 0, 0, 0, SPEED, 0])[:, None] + errors.T[:6]
    size, pitch, yaw = errors.T[6:]
    pointing = np.array([np.sin(pitch) * np.cos(yaw), np.cos(pitch) * np.cos(yaw), np.sin(yaw)])
    state[3:] += BURN / 1000 * (1 + size) * pointing
    return coast(state, TO_TRIM)


PLANNED = coast(before_trim(np.zeros((1, 9))), TO_ENCOUNTER)[:, 0]
UP = PLANNED[:3] / np.linalg.norm(PLANNED[:3])
CROSSING = np.array([0, 0, SPEED])
SIDEWAYS = np.cross(UP, PLANNED[3:] - CROSSING)
SIDEWAYS *= np.sign(SIDEWAYS @ PLANNED[3:]) / np.linalg.norm(SIDEWAYS)
PLANE = np.array([SIDEWAYS, np.cross(SIDEWAYS, PLANNED[3:] - CROSSING)])
PLANE[1] *= np.sign(PLANE[1] @ UP) / np.linalg.norm(PLANE[1])


def miss(state: Matrix, trim: Vector) -> Matrix:
    """Return the (n, 2) points of closest approach in the encounter plane, for states before the trim burn."""
    final = coast(state + np.append(np.zeros(3), trim / 1000)[:, None], TO_ENCOUNTER)
    offset, closing = final[:3] - PLANNED[:3, None], final[3:] - CROSSING[:, None]
    return (PLANE @ (offset - closing * (offset * closing).sum(axis=0) / np.square(closing).sum(axis=0))).T


def simulator(errors: Matrix) -> Matrix:
    return miss(before_trim(errors), np.zeros(3))


def design(noise: snp.Density, side: float) -> tuple[Vector, snp.KeepOutSolution]:
    """Return the least trim burn that passes on one side."""
    planned = before_trim(np.zeros((1, 9)))
    response = optimize.approx_fprime(np.zeros(3), lambda trim: miss(planned, trim)[0], 1e-3)
    trim = cp.Variable(3)
    zones = [(response @ trim, snp.KeepOut(SPHERE, noise, RISK))]
    start = [[side * (SPHERE.radius + 3 * np.sqrt(noise.cov[0, 0])), 0]]
    found = snp.solve_keep_out(cp.Problem(cp.Minimize(cp.norm(trim))), zones, start=start, tolerance=1e-3)
    return trim.value, found


class Checks:
    """Further runs, on which the true risk of each design is counted."""

    def __init__(self, count: int) -> None:
        errors = np.random.default_rng([1, 0]).normal(0, DEVIATIONS, (count, 9))
        parts = [before_trim(errors[block]) for block in row_blocks(count, 32)]
        self.states = np.hstack(parts)
        self.untrimmed = np.vstack([miss(part, np.zeros(3)) for part in parts]).T.copy()

    def risk(self, trim: Vector) -> float:
        """Count the runs that hit. A trim moves all runs nearly alike, so only those that could hit are flown."""
        shifts = miss(self.states[:, :PILOTS], trim) - self.untrimmed[:, :PILOTS].T
        shift = shifts.mean(axis=0)
        margin = MARGIN * np.linalg.norm(shifts - shift, axis=1).max()
        near = np.square(self.untrimmed + shift[:, None]).sum(axis=0) < (SPHERE.radius + margin) ** 2
        return SPHERE.contains(miss(self.states[:, near], trim)).sum() / len(near)


def trial(seed: int, checks: Checks) -> list[dict[str, object]]:
    learnt = snp.propagate(simulator, [stats.norm(0, s) for s in DEVIATIONS], budget=BUDGET, rng=seed).density
    # The surrogate's moments are more accurate than those of the runs themselves.
    gaussian = snp.Density.from_coefficients([[2, 0]], [0.0], learnt.mean, np.linalg.cholesky(learnt.cov))
    rows = []
    for side, sign in SIDES.items():
        for name, noise in {"SNP": learnt, "Gaussian": gaussian}.items():
            trim, found = design(noise, sign)
            rows.append(
                {"side": side, "design": name, "seed": seed, "fuel": found.objective}
                | {"believed": found.probabilities[0], "true": checks.risk(trim)}
                | {"status": str(found.status), "iterations": found.iterations}
                | dict(zip(("trim_x", "trim_y", "trim_z"), trim, strict=True))
            )
    return rows


def summary(runs: pd.DataFrame, checks: int) -> str:
    runs = runs.assign(ratio=runs["true"] / RISK, met=(runs["true"] / RISK - 1).abs() <= 0.2)
    table = runs.groupby([runs["side"].rename("Side"), runs["design"].rename("Design")], sort=False).agg(
        **{
            "Fuel, m/s": ("fuel", "mean"),
            "True risk over 1e-3, by seed": ("ratio", lambda ratios: ", ".join(f"{r:.2f}" for r in ratios)),
            "Within 20 %": ("met", lambda met: f"{met.sum()} of {len(met)}"),
            "Most iterations": ("iterations", "max"),
        }
    )
    return (
        f"# Manoeuvre past a keep-out sphere\n\nFrom `python studies/manoeuvre.py`. Each seed learns the position "
        f"error from {BUDGET} runs. The true risk is counted\nin {checks:,} further runs, the same for every design, "
        f"with a standard error of {(RISK * checks) ** -0.5:.0%} at 1e-3. Fuel is the mean\nover the seeds.\n\n"
        f"{markdown_table(table.reset_index(), {'Fuel, m/s': '.4f'})}\n\n![The designs](manoeuvre.png)\n"
    )


def draw(runs: pd.DataFrame, checks: Matrix, path: Path) -> None:
    figure, axes = panels(1, 2, (5.4, 3.8))
    plane, risks = axes[0]
    colours, angle = dict(zip(("SNP", "Gaussian"), COLOURS, strict=False)), np.linspace(0, 2 * np.pi, 200)
    plane.fill(SPHERE.radius * np.cos(angle), SPHERE.radius * np.sin(angle), color="0.85")
    plane.text(0, 0, "Keep\nout", ha="center", va="center")
    for row in runs[(runs["seed"] == 0) & (runs["design"] == "SNP")].itertuples():
        cloud = miss(checks[:, :10_000], np.array([row.trim_x, row.trim_y, row.trim_z]))
        plane.plot(*cloud.T, ".", color=colours["SNP"], markersize=1.5, alpha=0.4, markeredgewidth=0)
        plane.text(cloud[:, 0].mean(), 3, row.side, ha="center")
    plane.set(xlabel="Sideways, km", ylabel="Up, km", title="10,000 runs of each SNP design")
    plane.set_aspect("equal", adjustable="datalim")
    risks.axhspan(0.8 * RISK, 1.2 * RISK, color="0.9")
    for (side, name), rows in runs.groupby(["side", "design"], sort=False):
        # A design that no run hit is drawn at half a hit.
        shown, marker = rows["true"].clip(lower=0.5 / checks.shape[1]), ">" if side == "ahead" else "<"
        risks.plot(rows["fuel"], shown, marker, color=colours[name], alpha=0.7, label=f"{name}, {side}")
    risks.set(xlabel="Trim burn, m/s", ylabel="True risk", yscale="log", title="The band is 1e-3 ± 20 %")
    risks.legend(frameon=False)
    save_figure(figure, path)


if __name__ == "__main__":
    # questions.py imports this module under the first release, which lacks what this needs.
    from publishing import parsed, parser_for, write_runs, write_summary

    parser = parser_for("manoeuvre", __doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--checks", type=int, default=10**6)
    options = parsed(parser)
    with blas_threads(1):
        further = Checks(options.checks)
        table = pd.DataFrame([row for seed in range(options.seeds) for row in trial(seed, further)])
    write_runs(options.output, table, digits=5)
    write_summary(options.output, summary(table, options.checks))
    draw(table, further.states, options.output / "manoeuvre.png")
