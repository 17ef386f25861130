"""How likely is a craft to pass within 200 km of the Moon's surface? A close approach, from the paths of 100 runs.

python studies/approach.py --output build/results/approach

`simulator` and `ask` are all that the answer takes. The rest checks it against a plain Monte Carlo, and draws it.
"""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.patches import Circle
from publishing import parsed, parser_for, write_runs, write_summary
from scipy import stats

import snpcvx as snp
from snpcvx.study.report import COLOURS, markdown_table, panels

# The three-body problem has units of its own, and its origin at the barycentre. Here states are in kilometres and
# kilometres a second from the Moon, in the frame that turns with it, and times are in hours from planned periapsis.
MU, DISTANCE, TIME_UNIT = 0.012_150_585, 384_400.0, 375_190.0
UNITS, MOON = np.repeat([DISTANCE, DISTANCE / TIME_UNIT], 3), np.array([1 - MU, 0, 0, 0, 0, 0])
STATES, RADIUS = ("x", "y", "z", "vx", "vy", "vz"), 1737.4
KEEP_OUT, BUDGET = snp.Ball([0, 0, 0], RADIUS + 200), 100

# Entry is seen only at the reported times, so they are 90 s apart while the craft may be near the sphere.
CLOSE = np.arange(-10, 11) / 40
HOURS = np.r_[-60, -48, -36, -24, -12, -6, -3, -1.5, -1, -0.75, -0.5, CLOSE, 0.5, 0.75, 1, 1.5, 3, 6, 12, 24]


def fly(states: np.ndarray, start: float, hours: np.ndarray) -> np.ndarray:
    """Return the (n, hours, 6) paths from (n, 6) states at the hour `start`."""
    times = (hours - start) * 3600 / TIME_UNIT
    model = snp.systems.three_body(times[-1], mu=MU).paths(times)
    return (model(states / UNITS + MOON) - MOON) * UNITS


# The plan passes 480 km above the far side, at 2.27 km/s. Flown backwards, it gives the state at the last fix.
PLANNED = fly(np.array([[RADIUS + 480, 0, 0, 0, -2.27, 0]]), 0, HOURS[:1])[0, 0]
DEVIATIONS = np.repeat([10.0, 0.001], 3)
FIX = {name: stats.norm(mean, error) for name, mean, error in zip(STATES, PLANNED, DEVIATIONS, strict=True)}


def simulator(states: np.ndarray) -> dict[str, np.ndarray]:
    paths = fly(states, HOURS[0], HOURS)
    return {name: paths[..., j] for j, name in enumerate(STATES)}


def ask(seed: int) -> tuple[snp.Tube, snp.Probability, pd.DataFrame]:
    """Return the tube of paths, the chance of entering the sphere, and the chance of having entered by each time."""
    tube = snp.propagate_paths(simulator, FIX, budget=BUDGET, times=HOURS, rng=seed)
    position = tube.marginal(["x", "y", "z"])
    return tube, position.probability(KEEP_OUT), position.first_entry(KEEP_OUT)


# The checks.

RISK, BY_PERIAPSIS, EARLY = (
    "Entry at any reported time, %",
    "Entry by periapsis, %",
    "Entry by 9 min before, %",
)
FAR_EDGE, BY_HOUR = "99 % quantile of z after 24 h, km", {BY_PERIAPSIS: 0.0, EARLY: -0.15}
# The runs that come within 50 km of the sphere are flown again, and reported every 10 s for an hour.
NEAR, FINE = 50.0, np.arange(-180, 181) / 360
GAPS, LEVEL = (10, 90, 180, 360, 900), 0.95


class MonteCarlo:
    """Many plain runs, which stand for the truth."""

    def __init__(self, count: int) -> None:
        began = time.process_time()
        self.paths = fly(
            np.random.default_rng([1, 0]).normal(PLANNED, DEVIATIONS, (count, 6)), HOURS[0], HOURS
        )
        self.seconds = time.process_time() - began
        ranges = np.linalg.norm(self.paths[..., :3], axis=2)
        self.entered = np.logical_or.accumulate(ranges <= KEEP_OUT.radius, axis=1).mean(axis=0)
        near = self.paths[ranges.min(axis=1) <= KEEP_OUT.radius + NEAR, np.searchsorted(HOURS, FINE[0])]
        finely = np.linalg.norm(fly(near, FINE[0], FINE)[..., :3], axis=2)
        self.entered_finely = np.logical_or.accumulate(finely <= KEEP_OUT.radius, axis=1).sum(axis=0) / count
        self.by_gap = {
            gap: (finely[:, :: gap // 10] <= KEEP_OUT.radius).any(axis=1).sum() / count for gap in GAPS
        }
        self.impacts = (finely.min(axis=1) <= RADIUS).sum() / count

    def truths(self) -> pd.DataFrame:
        """Return each question's answer and its standard error."""
        count, by_hour = len(self.paths), pd.Series(self.entered, HOURS)
        shares = {RISK: self.entered[-1]} | {name: by_hour[hour] for name, hour in BY_HOUR.items()}
        rows = {name: (100 * p, 100 * np.sqrt(p * (1 - p) / count)) for name, p in shares.items()}
        low, edge, high = np.quantile(self.paths[:, -1, 2], 0.99 + np.sqrt(0.0099 / count) * np.arange(-1, 2))
        return pd.DataFrame(rows | {FAR_EDGE: (edge, (high - low) / 2)}, ["truth", "noise"]).T


def counted(tube: snp.Tube) -> dict[str, np.ndarray]:
    """Return the value and the limits that the same runs give by counting, with exact binomial intervals."""
    # Some runs probe the tails, and one repeats another to look for process noise. They have no weight.
    paths = tube.paths[tube.runs.weights > 0]
    entered = np.logical_or.accumulate(np.linalg.norm(paths[..., :3], axis=2) <= KEEP_OUT.radius, axis=1)
    hits, found = pd.Series(entered.sum(axis=0), HOURS), {}
    for name, hour in ({RISK: HOURS[-1]} | BY_HOUR).items():
        test = stats.binomtest(hits[hour], len(paths))
        found[name] = 100 * np.array([test.statistic, *test.proportion_ci(LEVEL)])
    heights = np.r_[-np.inf, np.sort(paths[:, -1, 2]), np.inf]
    low, high = stats.binom.interval(LEVEL, len(paths), 0.99)
    return found | {FAR_EDGE: np.r_[np.quantile(heights[1:-1], 0.99), heights[[int(low), int(high) + 1]]]}


def trial(seed: int) -> tuple[snp.Tube, pd.DataFrame, list[dict[str, object]]]:
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", snp.SnpWarning)
        tube, risk, entry = ask(seed)
        edge = tube.marginal("z").quantiles([0.99], times=HOURS[-1:]).iloc[0]
    about = {"seed": seed, "seconds": time.process_time() - began, "warnings": len(caught)}
    print(f"Seed {seed}, {about['seconds']:.0f} s: {risk}", flush=True)
    found = {RISK: 100 * np.array([risk.value, risk.low, risk.high])}
    found |= {name: 100 * entry.set_index("time").loc[hour].to_numpy() for name, hour in BY_HOUR.items()}
    found |= {FAR_EDGE: edge[["value", "low", "high"]].to_numpy(float)}
    rows = [
        {"question": name, "method": method, "value": value, "low": low, "high": high} | about
        for method, answers in {"paths": found, "counting": counted(tube)}.items()
        for name, (value, low, high) in answers.items()
    ]
    return tube, entry, rows


def comparison(runs: pd.DataFrame, truths: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for name, (truth, noise) in truths.iterrows():
        for method, each in runs[runs["question"] == name].groupby("method", sort=False):
            held = (each["low"] <= truth) & (truth <= each["high"])
            nearly = (each["low"] <= truth + 2 * noise) & (truth - 2 * noise <= each["high"])
            width = (each["high"] - each["low"]).median()
            rows.append(
                {
                    "Question": name,
                    "Monte Carlo": f"{truth:,.4g} ± {noise:.{0 if noise >= 10 else 3}f}",
                    "Method": method,
                }
                | {"Mean": f"{each['value'].mean():,.4g}"}
                | {"RMS error": f"{np.sqrt(np.square(each['value'] - truth).mean()):.3g}"}
                | {"Median width": f"{width:.3g}" if np.isfinite(width) else "no upper limit"}
                | {"Holds": f"{held.sum()} of {len(held)}", "Within noise": f"{nearly.sum()} of {len(held)}"}
            )
    return pd.DataFrame(rows)


def summary(runs: pd.DataFrame, tube: snp.Tube, check: MonteCarlo) -> str:
    seeds, seen, every = runs.drop_duplicates("seed"), check.entered[-1], check.entered_finely[-1]
    shares = np.array(list(check.by_gap.values()))
    gaps = pd.DataFrame(
        {
            "Gap, s": GAPS,
            "Seen in the sphere, %": 100 * shares,
            "Entries missed, %": 100 * (1 - shares / every),
        }
    )
    first, count = seeds.iloc[0], len(check.paths)
    return f"""# Close approach to the Moon

From `python studies/approach.py --seeds {len(seeds)} --checks {count}`.

A craft is to pass 480 km above the Moon. Its last fix, 60 hours earlier, has errors of 10 km and 1 m/s on each axis.
How likely is it to come within 200 km of the surface? From {BUDGET} runs, each reported at {len(HOURS)} times, the \
first seed
answers {first["value"]:.2f} %, with a 95 % interval from {first["low"]:.2f} to {first["high"]:.2f} %. Its method:

> {tube.method}

![The approach](approach.png)

## Against Monte Carlo and counting

Each of {len(seeds)} seeds is held against {count:,} plain runs, whose standard error follows the ±. They cannot
measure an error below that. "Holds" counts the 95 % intervals that contain the Monte Carlo's value, and "Within
noise" those that come within two standard errors of it. Entry by a given time is from `first_entry`, and the
quantile is the upper edge of the fan chart.

Counting uses the same runs, with exact binomial intervals. It omits those that were placed on purpose, which
leaves {np.count_nonzero(tube.runs.weights)} on the first seed. With all {BUDGET} drawn independently, its error in
the first row would be {100 * np.sqrt(seen * (1 - seen) / BUDGET):.2f}.

{markdown_table(comparison(runs, check.truths()))}

A seed takes {seeds["seconds"].median():.0f} s of processor time, and the Monte Carlo {check.seconds:.0f} s. \
Warnings were given on {(seeds["warnings"] > 0).sum()} of the {len(seeds)} seeds.

## What is not seen

Entry between two reported times is missed, and no interval allows for it. The times here are 90 s apart for 15
minutes on each side of periapsis. They miss {100 * (1 - seen / every):.1f} % of the entries that the Monte Carlo shows
when it is reported every 10 s. Evenly spaced times, with one at the planned periapsis, would give:

{markdown_table(gaps, {"Seen in the sphere, %": ".3f", "Entries missed, %": ".1f"})}

The Moon is a point mass, so the {100 * check.impacts:.2f} % of runs that would hit its surface fly on.
"""


def draw(tube: snp.Tube, entry: pd.DataFrame, runs: pd.DataFrame, check: MonteCarlo, path: Path) -> None:
    figure, ((flyby, fan), (first, risks)) = panels(2, 2, (5.6, 4.4))
    flyby.add_patch(Circle((0, 0), RADIUS, color="0.85", zorder=0))
    flyby.add_patch(Circle((0, 0), KEEP_OUT.radius, fill=False, color=COLOURS[1], linewidth=0.8))
    flyby.text(0, 0, "Moon and\nkeep-out\nsphere", ha="center", va="center", fontsize=8)
    snp.plots.plot_tube(tube, ("x", "y"), [-1, -0.5, 0, 0.5, 1], flyby, masses=(0.5, 0.99))
    flyby.set(xlim=(-7000, 9000), xlabel="x, km", ylabel="y, km", aspect="equal")
    flyby.set_xticks([-4000, 0, 4000, 8000])
    flyby.set_title(f"The cloud from {BUDGET} runs, by hours from periapsis")

    snp.plots.plot_fan(tube, "z", runs=4, ax=fan)
    fan.set(
        xlabel="Hours from periapsis",
        ylabel="z, km",
        title="Out of the plane, the flyby focuses and then spreads",
    )

    close = entry[entry["time"].abs() <= CLOSE[-1]].set_index("time") * 100
    minutes = 60 * close.index
    first.fill_between(
        minutes, close["low"], close["high"], step="post", alpha=0.2, lw=0, label="95 % interval"
    )
    first.step(minutes, close["value"], where="post", color=COLOURS[0], label=f"from {BUDGET} runs")
    first.plot(60 * HOURS, 100 * check.entered, "k.", markersize=4, label="Monte Carlo")
    first.plot(60 * FINE, 100 * check.entered_finely, "k", linewidth=0.6, label="Monte Carlo, every 10 s")
    first.set(xlim=minutes[[0, -1]], ylim=(0, None), xlabel="Minutes from periapsis", ylabel="Has entered, %")
    first.set_title("The time of first entry")
    first.legend(frameon=False, fontsize=8, loc="best")

    risks.axhline(100 * check.entered[-1], color="k", linewidth=0.8, label="Monte Carlo")
    for j, (method, rows) in enumerate(runs[runs["question"] == RISK].groupby("method", sort=False)):
        reach = [rows["value"] - rows["low"], rows["high"] - rows["value"]]
        risks.errorbar(rows["seed"] + j / 4, rows["value"], reach, fmt=".", color=COLOURS[j], label=method)
    top = 1.15 * risks.get_ylim()[1]
    risks.set(xticks=runs["seed"].unique(), xlabel="Seed", ylabel="Chance of entry, %", ylim=(0, top))
    risks.set_title("The same runs, with 95 % intervals")
    risks.legend(frameon=False, fontsize=8, ncols=3, loc="upper center")
    snp.plots.save_figure(figure, path)


if __name__ == "__main__":
    parser = parser_for("approach", __doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--checks", type=int, default=10**5)
    options = parsed(parser)
    shown, entries, answered = trial(0)
    table = pd.DataFrame(answered + [row for seed in range(1, options.seeds) for row in trial(seed)[2]])
    write_runs(options.output, table, digits=5)
    reference = MonteCarlo(options.checks)
    write_summary(options.output, summary(table, shown, reference))
    draw(shown, entries, table, reference, options.output / "approach.png")
