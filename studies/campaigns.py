"""The two worked campaigns, each checked against plain Monte Carlo; and what a run costs beside its command.

python studies/campaigns.py --output build/results/campaigns

The circuit needs ngspice, and the rocket needs RocketPy.
"""

import shutil
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from publishing import parsed, parser_for, write_summary
from scipy import stats

import snpcvx as snp
from snpcvx._parallel import completed
from snpcvx.campaign.description import Campaign
from snpcvx.campaign.folder import REPORT, RUNS, Folder
from snpcvx.campaign.layout import Layout
from snpcvx.campaign.simulator import Model, Simulator
from snpcvx.study.report import markdown_table

CAMPAIGNS = {name: Path(__file__).parent / name / f"{name}.toml" for name in ("filter", "rocket")}
TRIVIAL_RUNS = 1000
TRIVIAL = f"""
budget = {TRIVIAL_RUNS}
inputs = {{ a.distribution = "norm", b.distribution = "norm" }}
simulator = {{ command = ["cat", "deck"], templates = ["deck"] }}
outputs.y.pattern = 'y = (.+)'
regions.high = {{ lower = [2], upper = [inf] }}
"""


def one_run(model: Model, task: tuple[int, np.ndarray]) -> np.ndarray:
    return getattr(model(task[1], task[0]), "values", np.full((1, 1), np.nan))[0]


def plain_hits(path: Path, checks: int, jobs: int) -> dict[str, int]:
    """Count how many independent random runs lie in each region."""
    campaign = Campaign.read(path)
    layout = Layout(campaign.outputs, campaign.times)
    points = campaign.law.from_normal(np.random.default_rng(1).standard_normal((checks, campaign.law.rank)))
    with tempfile.TemporaryDirectory() as scratch, Folder.claimed(Path(scratch)) as folder:
        task = partial(one_run, Model(Simulator.read(campaign), layout, folder))
        rows = [row for _, row in completed(task, enumerate(points), jobs=jobs, progress=path.stem)]
    if failed := sum(not np.isfinite(row).all() for row in rows):
        raise SystemExit(f"{failed} of the runs that check {path.name} failed.")
    table, hits = np.array(rows), {}
    for name, zone in campaign.zones(layout.outputs).items():
        if zone.columns[0] in layout.numbers:
            states = table[:, None, [layout.numbers.index(each) for each in zone.columns]]
        else:
            window = zone.window(layout.times)
            states = layout.paths(table)[0][:, window][
                ..., [layout.states.index(each) for each in zone.columns]
            ]
        inside = zone.region.contains(states.reshape(-1, len(zone.columns))).reshape(checks, -1)
        hits[name] = int(inside.any(axis=1).sum())
    return hits


def checked(name: str, output: Path, checks: int, jobs: int) -> list[dict[str, object]]:
    with tempfile.TemporaryDirectory() as scratch:
        result = snp.run_campaign(CAMPAIGNS[name], scratch, jobs=jobs, progress=True)
        for file, kept in ((REPORT, f"{name}.html"), (RUNS, f"{name}.csv")):
            shutil.copy(result.folder / file, output / kept)
    rows = []
    for region, hits in plain_hits(CAMPAIGNS[name], checks, jobs).items():
        ours, (low, high) = result.regions[region], stats.binomtest(hits, checks).proportion_ci()
        rows.append(
            {
                "Campaign": name,
                "Region": region,
                "Runs": len(result.runs),
                "Probability": f"{ours.value:.2%} ({ours.low:.2%} to {ours.high:.2%})",
                "Monte Carlo": f"{hits / checks:.2%} ({low:.2%} to {high:.2%})",
                "Agrees": "yes" if low <= ours.value <= high else "no",
                "Width over Monte Carlo's": f"{(ours.high - ours.low) / (high - low):.2f}",
            }
        )
    return rows


def own_cost() -> tuple[float, float]:
    """Return the milliseconds a run of a whole campaign, report included, and those of its command alone."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "trivial.toml")).write_text(TRIVIAL)
        Path(scratch, "deck").write_text("y = {{ a + 0.3 * b * b }}\n")
        start = time.perf_counter()
        snp.run_campaign(path)
        middle = time.perf_counter()
        for _ in range(TRIVIAL_RUNS):
            subprocess.run(["cat", "deck"], cwd=scratch, stdout=subprocess.DEVNULL, check=True)
        return 1e3 * (middle - start) / TRIVIAL_RUNS, 1e3 * (time.perf_counter() - middle) / TRIVIAL_RUNS


def main() -> None:
    parser = parser_for("campaigns", __doc__)
    parser.add_argument("--checks", type=int, default=2000, help="plain runs for each campaign")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parsed(parser)
    warnings.simplefilter("ignore", snp.SnpWarning)  # The reports list them.
    rows = [row for name in CAMPAIGNS for row in checked(name, options.output, options.checks, options.jobs)]
    whole, bare = own_cost()
    parts = [
        "# Two campaigns on real simulators",
        "From `python studies/campaigns.py`. Each campaign is one command, such as `snpcvx run "
        "studies/filter/filter.toml`, and writes a report: [the filter's](filter.html), "
        "[the rocket's](rocket.html). The filter is a circuit in ngspice, and the "
        f"rocket flies in RocketPy. Each is checked by {options.checks:,} independent random runs. Intervals are of "
        "95 %, and an answer *agrees* if it lies within Monte Carlo's.",
        markdown_table(pd.DataFrame(rows), {}),
        f"A campaign of {TRIVIAL_RUNS:,} runs of `cat`, one at a time, takes {whole:.1f} ms a run, with its analysis "
        f"and report. That is {whole / bare:.0f} times the {bare:.1f} ms of starting the command alone.",
    ]
    write_summary(options.output, "\n\n".join(parts))


if __name__ == "__main__":
    main()
