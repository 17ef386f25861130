"""The time that snpcvx takes to start, beside `import scipy.stats`.

Run:  python studies/startup.py --output build/results/startup

Each command has a new interpreter, whose own start is included. The commands take turns, so that they share
any load on the machine.
"""

import os
import platform
import resource
import subprocess
import sys
import time
from importlib.metadata import version

import pandas as pd
from publishing import parsed, parser_for, write_runs, write_summary

from snpcvx.study.report import markdown_table

REFERENCE = "import scipy.stats"
COMMANDS = {
    REFERENCE: REFERENCE,
    "import snpcvx": "import snpcvx",
    "snpcvx --help": "from snpcvx.cli import main; raise SystemExit(main(['--help']))",
    "from snpcvx import Density": "from snpcvx import Density",
    "from snpcvx import estimate": "from snpcvx import estimate",
}
REPEATS = 5


def measure(code: str) -> dict[str, float]:
    def clocks() -> tuple[float, float]:
        return time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    wall, cpu = clocks()
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)
    return {"seconds": clocks()[0] - wall, "cpu_seconds": clocks()[1] - cpu}


def summary(runs: pd.DataFrame) -> str:
    least = runs.groupby("command", sort=False).min()
    ratios = least / least.loc[REFERENCE]
    table = pd.DataFrame(
        {"Seconds": least["seconds"], "Ratio": ratios["seconds"], "Ratio of CPU times": ratios["cpu_seconds"]}
    )
    versions = ", ".join(f"{name} {version(name)}" for name in ("snpcvx", "numpy", "scipy", "typer"))
    parts = [
        "# Start-up time",
        f"From `python studies/startup.py` on {os.cpu_count()} {platform.machine()} cores; Python "
        f"{platform.python_version()}, {versions}.\nA time is the least of {REPEATS}, and a ratio is to "
        f"`{REFERENCE}`. A layer loads when one of its names is first used,\nwhich the last two rows include.",
        markdown_table(table.rename_axis("Command").reset_index(), dict.fromkeys(table.columns, ".2f")),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    output = parsed(parser_for("startup", __doc__)).output
    measured = pd.DataFrame(
        {"command": name, **measure(code)} for _ in range(REPEATS) for name, code in COMMANDS.items()
    )
    write_runs(output, measured, digits=4)
    write_summary(output, summary(measured))
